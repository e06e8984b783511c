"""Compiled building blocks for small least-squares problems. BLAS costs more to call than these take to run.

Matrices hold one *column* of the mathematical matrix in each row, so the long loops are contiguous.
"""

from typing import Any

import numpy as np

from neurofri_hw.core.compiling import compiled, inlined


@compiled
def fill_harmonics(phases: np.ndarray, harmonics: int, out: np.ndarray) -> None:
    """Rows 0..2M of `out` become 1, cos, sin, cos 2, sin 2, ... of the phases (in periods)."""
    for i in range(len(phases)):
        angle = 2 * np.pi * (phases[i] - np.rint(phases[i]))
        out[0, i], out[1, i], out[2, i] = 1.0, np.cos(angle), np.sin(angle)
    cos, sin = out[1], out[2]
    for row in range(3, 2 * harmonics, 2):
        last_cos, last_sin, next_cos, next_sin = out[row - 2], out[row - 1], out[row], out[row + 1]
        for i in range(len(phases)):
            next_cos[i] = last_cos[i] * cos[i] - last_sin[i] * sin[i]
            next_sin[i] = last_sin[i] * cos[i] + last_cos[i] * sin[i]


@inlined
def orthogonalise(columns: np.ndarray, pivots: int, factor: np.ndarray) -> int:
    """Modified Gram-Schmidt in place, on the first `pivots` columns; returns their rank.

    The remaining columns are left as residuals. `factor` (pivots x columns) receives R.
    """
    count, length = columns.shape
    rank = 0
    for j in range(pivots):
        square = 0.0
        for i in range(length):
            square += columns[j, i] * columns[j, i]
        original = square
        for k in range(j):
            original += factor[k, j] * factor[k, j]
            factor[j, k] = 0.0
        independent = square > 1e-28 * original
        rank += independent
        factor[j, j] = np.sqrt(square) if independent else 0.0
        scale = 1 / factor[j, j] if independent else 0.0
        pivot = columns[j]
        for i in range(length):
            pivot[i] *= scale
        for k in range(j + 1, count):
            other = columns[k]
            overlap = 0.0
            for i in range(length):
                overlap += pivot[i] * other[i]
            factor[j, k] = overlap
            for i in range(length):
                other[i] -= overlap * pivot[i]
    return rank


@inlined
def gram(columns: np.ndarray, out: np.ndarray) -> None:
    """The upper triangle of `out` becomes the columns' inner products.

    Eight at a time, so that each value loaded is used more than once.
    """
    last = out.shape[1] - 1
    for j in range(0, len(out), 2):
        j1 = min(j + 1, len(out) - 1)
        for k in range(j, last + 1, 4):
            k1, k2, k3 = min(k + 1, last), min(k + 2, last), min(k + 3, last)
            a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = 0.0
            for i in range(columns.shape[1]):
                a, b = columns[j, i], columns[j1, i]
                c0, c1, c2, c3 = columns[k, i], columns[k1, i], columns[k2, i], columns[k3, i]
                a0, a1, a2, a3 = a0 + a * c0, a1 + a * c1, a2 + a * c2, a3 + a * c3
                b0, b1, b2, b3 = b0 + b * c0, b1 + b * c1, b2 + b * c2, b3 + b * c3
            out[j, k], out[j, k1], out[j, k2], out[j, k3] = a0, a1, a2, a3
            out[j1, k], out[j1, k1], out[j1, k2], out[j1, k3] = b0, b1, b2, b3


@inlined
def cholesky(matrix: np.ndarray, pivots: int) -> int:
    """Turn the upper triangle of a Gram matrix into what `orthogonalise` would give; returns the rank."""
    rank, last = 0, matrix.shape[1] - 1
    for j in range(pivots):
        original, scale = matrix[j, j], 0.0
        for i in range(j, last + 1, 4):  # four sums at once, since each is too short to vectorise
            i1, i2, i3 = min(i + 1, last), min(i + 2, last), min(i + 3, last)
            s0, s1, s2, s3 = matrix[j, i], matrix[j, i1], matrix[j, i2], matrix[j, i3]
            for k in range(j):
                weight = matrix[k, j]
                s0, s1 = s0 - weight * matrix[k, i], s1 - weight * matrix[k, i1]
                s2, s3 = s2 - weight * matrix[k, i2], s3 - weight * matrix[k, i3]
            if i == j and s0 > 1e-14 * original:
                rank, scale = rank + 1, 1 / np.sqrt(s0)
            matrix[j, i], matrix[j, i1], matrix[j, i2], matrix[j, i3] = s0 * scale, s1 * scale, s2 * scale, s3 * scale
        for k in range(j):
            matrix[j, k] = 0.0
    return rank


@inlined
def solve_upper(factor: np.ndarray, vector: np.ndarray) -> None:
    """vector <- R^-1 vector, with zero for each dependent column."""
    for j in range(len(vector) - 1, -1, -1):
        total = vector[j]
        for k in range(j + 1, len(vector)):
            total -= factor[j, k] * vector[k]
        vector[j] = total / factor[j, j] if factor[j, j] != 0 else 0.0


@inlined
def solve_lower(factor: np.ndarray, vector: np.ndarray) -> None:
    """vector <- R^-T vector, with zero for each dependent column."""
    for j in range(len(vector)):
        total = vector[j]
        for k in range(j):
            total -= factor[k, j] * vector[k]
        vector[j] = total / factor[j, j] if factor[j, j] != 0 else 0.0


@inlined
def evaluate(coefficients: np.ndarray, basis: np.ndarray, values: np.ndarray, slopes: np.ndarray) -> None:
    """A series without its constant, and its derivative by phase, from the rows of `fill_harmonics`."""
    for i in range(len(values)):
        values[i] = slopes[i] = 0.0
    for harmonic in range(1, len(coefficients) // 2 + 1):
        a, b, omega = coefficients[2 * harmonic - 2], coefficients[2 * harmonic - 1], 2 * np.pi * harmonic
        cos, sin = basis[2 * harmonic - 1], basis[2 * harmonic]
        for i in range(len(values)):
            values[i] += a * cos[i] + b * sin[i]
            slopes[i] += omega * (b * cos[i] - a * sin[i])


@inlined
def sum_of(values: np.ndarray) -> Any:
    """Numba's own reductions are slow to compile, and make every later run import SciPy's linear algebra."""
    result = 0
    for i in range(len(values)):
        result += values[i]
    return result


@inlined
def place_of_most(values: np.ndarray) -> int:
    place = 0
    for i in range(len(values)):
        place = i if values[i] > values[place] else place
    return place
