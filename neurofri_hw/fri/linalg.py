"""Compiled building blocks for small least-squares problems. BLAS costs more to call than these take to run.

Matrices hold one *column* of the mathematical matrix in each row, so the long loops are contiguous.
"""

from math import factorial
from typing import Any

import numpy as np

from neurofri_hw.core.compiling import inlined, subroutine
from neurofri_hw.core.quads import LANES, load, store, total, totals, zero

# Taylor's series of cos x and of sin(x) / x in x^2, highest power first. Up to pi / 4 they are exact to rounding.
COSINE, SINE = (np.array([(-1) ** n / factorial(2 * n + odd) for n in range(8, -1, -1)]) for odd in (0, 1))
GRAM_BLOCK = 256  # elements of each column, so that a hundred columns stay in the processor's cache


@inlined
def _cos_and_sin(phase: float) -> tuple[float, float]:
    """With no branch and no call, so that a loop over it is vectorised."""
    phase -= np.rint(phase)
    quarters = np.rint(4 * phase)
    angle = 2 * np.pi * (phase - quarters / 4)
    cos = sin = 0.0
    for n in range(len(COSINE)):
        cos, sin = cos * angle**2 + COSINE[n], sin * angle**2 + SINE[n]
    sin *= angle
    quarters_cos, quarters_sin = 1 - abs(quarters), quarters * (2 - abs(quarters))
    return cos * quarters_cos - sin * quarters_sin, sin * quarters_cos + cos * quarters_sin


@inlined
def phasors(basis: np.ndarray, row: int, i: int) -> Any:
    """A quad of cosines from this row of `fill_harmonics`, and the quad of their sines."""
    return load(basis[row], i, basis.shape[1]), load(basis[row + 1], i, basis.shape[1])


@inlined
def turned(phasor: Any, by: Any) -> Any:
    """The cosine and sine of the sum of two angles. Making a harmonic so is quicker than reading it from memory."""
    return phasor[0] * by[0] - phasor[1] * by[1], phasor[1] * by[0] + phasor[0] * by[1]


@subroutine
def fill_harmonics(phases: np.ndarray, harmonics: int, out: np.ndarray) -> None:
    """Rows 0..2M of `out` become 1, cos, sin, cos 2, sin 2, ... of the phases (in periods)."""
    count, ones, cosines, sines = len(phases), out[0], out[1], out[2]
    for i in range(count):
        ones[i] = 1.0
        cosines[i], sines[i] = _cos_and_sin(phases[i])
    for row in range(3, 2 * harmonics, 2):
        for i in range(0, count, LANES):
            cos, sin = turned(phasors(out, row - 2, i), phasors(out, 1, i))
            store(out[row], i, count, cos)
            store(out[row + 1], i, count, sin)


@inlined
def dot(first: np.ndarray, second: np.ndarray) -> float:
    count, sums = len(first), zero()
    for i in range(0, count, LANES):
        sums = sums + load(first, i, count) * load(second, i, count)
    return total(sums)


@inlined
def add_multiple(row: np.ndarray, multiple: float, other: np.ndarray) -> None:
    """row += multiple * other, as far as `other` reaches."""
    count = len(other)
    for i in range(0, count, LANES):
        store(row, i, count, load(row, i, count) + multiple * load(other, i, count))


@subroutine
def orthogonalise(columns: np.ndarray, pivots: int, factor: np.ndarray) -> int:
    """Modified Gram-Schmidt in place, on the first `pivots` columns; returns their rank.

    The remaining columns are left as residuals. `factor` (pivots x columns) receives R.
    """
    count, length = columns.shape
    rank = 0
    for j in range(pivots):
        pivot = columns[j]
        original = square = dot(pivot, pivot)
        for k in range(j):
            original += factor[k, j] * factor[k, j]
            factor[j, k] = 0.0
        independent = square > 1e-28 * original
        rank += independent
        factor[j, j] = np.sqrt(square) if independent else 0.0
        scale = 1 / factor[j, j] if independent else 0.0
        for i in range(0, length, LANES):
            store(pivot, i, length, scale * load(pivot, i, length))
        for k in range(j + 1, count):
            factor[j, k] = dot(pivot, columns[k])
        for k in range(j + 1, count):
            add_multiple(columns[k], -factor[j, k], pivot)
    return rank


@inlined
def _with_products(sums: Any, three: Any, column: np.ndarray, i: int, stop: int) -> Any:
    values = load(column, i, stop)
    return sums[0] + three[0] * values, sums[1] + three[1] * values, sums[2] + three[2] * values


@subroutine
def gram(columns: np.ndarray, out: np.ndarray) -> None:
    """The upper triangle of `out` becomes the columns' inner products.

    Three columns meet four at a time: their twelve sums, and what is loaded for them, just fill 16 registers.
    """
    (height, width), length = out.shape, columns.shape[1]
    for first in range(0, max(length, 1), GRAM_BLOCK):
        stop = min(first + GRAM_BLOCK, length)
        last = stop - stop % LANES  # the main loop has only whole quads, and so no branch
        for edge in range(width, 0, -LANES):  # from the right, so that what is left over meets the fewest rows
            k = max(edge - LANES, 0)
            p, q = columns[k], columns[min(k + 1, edge - 1)]
            r, s = columns[min(k + 2, edge - 1)], columns[min(k + 3, edge - 1)]
            for j in range(0, min(edge, height), 3):
                j1, j2 = min(j + 1, height - 1), min(j + 2, height - 1)
                a, b, c = columns[j], columns[j1], columns[j2]
                three, none = (load(a, last, stop), load(b, last, stop), load(c, last, stop)), (zero(), zero(), zero())
                ps, qs = _with_products(none, three, p, last, stop), _with_products(none, three, q, last, stop)
                rs, ss = _with_products(none, three, r, last, stop), _with_products(none, three, s, last, stop)
                for i in range(first, last, LANES):
                    end = i + LANES
                    three = load(a, i, end), load(b, i, end), load(c, i, end)
                    ps, qs = _with_products(ps, three, p, i, end), _with_products(qs, three, q, i, end)
                    rs, ss = _with_products(rs, three, r, i, end), _with_products(ss, three, s, i, end)
                of_a, of_b = totals(ps[0], qs[0], rs[0], ss[0]), totals(ps[1], qs[1], rs[1], ss[1])
                of_c = totals(ps[2], qs[2], rs[2], ss[2])
                if first:
                    of_a, of_b = of_a + load(out[j], k, edge), of_b + load(out[j1], k, edge)
                    of_c = of_c + load(out[j2], k, edge)
                store(out[j], k, edge, of_a)
                store(out[j1], k, edge, of_b)
                store(out[j2], k, edge, of_c)


@subroutine
def cholesky(matrix: np.ndarray, pivots: int) -> int:
    """Turn the upper triangle of a Gram matrix into what `orthogonalise` would give; returns the rank."""
    rank, width = 0, matrix.shape[1]
    for j in range(pivots):
        row, original, scale = matrix[j], matrix[j, j], 0.0
        for stop in range(width, j, -2 * LANES):  # from the right, so that what is left over lies below the diagonal
            i = max(stop - 2 * LANES, 0)
            square, left, right = original, load(row, i, stop), load(row, i + LANES, stop)
            for k in range(j):
                weight = matrix[k, j]
                square -= weight * weight
                left = left - weight * load(matrix[k], i, stop)
                right = right - weight * load(matrix[k], i + LANES, stop)
            if stop == width and square > 1e-14 * original:
                rank, scale = rank + 1, 1 / np.sqrt(square)
            store(row, i, stop, scale * left)
            store(row, i + LANES, stop, scale * right)
    for j in range(pivots):
        for i in range(0, j, LANES):
            store(matrix[j], i, j, zero())
    return rank


@inlined
def solve_upper(factor: np.ndarray, vector: np.ndarray) -> None:
    """vector <- R^-1 vector, with zero for each dependent column."""
    for j in range(len(vector) - 1, -1, -1):
        solved = vector[j] = vector[j] * (1 / factor[j, j]) if factor[j, j] != 0 else 0.0
        for k in range(j):
            vector[k] -= factor[k, j] * solved


@inlined
def solve_lower(factor: np.ndarray, vector: np.ndarray) -> None:
    """vector <- R^-T vector, with zero for each dependent column."""
    for j in range(len(vector)):
        left = vector[j]
        for k in range(j):
            left -= factor[k, j] * vector[k]
        vector[j] = left / factor[j, j] if factor[j, j] != 0 else 0.0


@subroutine
def evaluate(coefficients: np.ndarray, basis: np.ndarray, values: np.ndarray, slopes: np.ndarray) -> None:
    """A series without its constant, and its derivative by phase. It needs only the first harmonic of the basis."""
    for i in range(0, len(values), LANES):
        phasor = first = phasors(basis, 1, i)
        value = slope = zero()
        harmonic = 0.0
        for j in range(len(coefficients) // 2):
            a, b, harmonic = coefficients[2 * j], coefficients[2 * j + 1], harmonic + 1
            value = value + a * phasor[0] + b * phasor[1]
            slope = slope + harmonic * (b * phasor[0] - a * phasor[1])
            phasor = turned(phasor, first)
        store(values, i, len(values), value)
        store(slopes, i, len(values), 2 * np.pi * slope)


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
