"""The compiled building blocks against NumPy, at every length that leaves part of a quad over."""

import numpy as np
import pytest

from neurofri_hw.core.compiling import compiled
from neurofri_hw.core.quads import LANES
from neurofri_hw.fri import linalg

GUARD = 7.0


@compiled
def harmonics_of(phases, out):
    linalg.fill_harmonics(phases, len(out) // 2, out)


@compiled
def factor_of(columns, out, solved):
    linalg.gram(columns, out)
    rank = linalg.cholesky(out, len(out))
    for j in range(len(out)):
        solved[j] = out[j, -1]
    linalg.solve_upper(out, solved)
    return rank


def guarded(*shape):
    """An array, and what follows it in memory."""
    block = np.full(np.prod(shape) + 2 * LANES, GUARD)
    return block[: -2 * LANES].reshape(shape), block[-2 * LANES :]


@pytest.mark.parametrize("count", [0, 1, 2, 3, 4, 2001])
def test_the_harmonics_are_exact_to_rounding(count):
    phases, (out, beyond) = np.linspace(-3, 3.125, count), guarded(7, count)
    harmonics_of(phases, out)
    pi = 4 * np.arctan(np.longdouble(1))
    angles = 2 * pi * np.outer([1, 2, 3], (phases - np.rint(phases)).astype(np.longdouble))
    errors = np.abs([out[1::2] - np.cos(angles), out[2::2] - np.sin(angles)])
    assert (errors < 3e-16 * np.array([[1], [2], [3]]) + 10 * np.finfo(np.longdouble).eps).all()
    assert (out[0] == 1).all() and (beyond == GUARD).all()


@pytest.mark.parametrize("length", [21, 22, 23, 24, 2 * linalg.GRAM_BLOCK + 1])
def test_the_normal_equations_solve_least_squares(length):
    for size in range(1, 14):
        (columns, after), (out, beyond), solved = guarded(size + 1, length), guarded(size, size + 1), np.empty(size)
        columns[:], after[:], out[:] = np.random.default_rng(size).normal(size=columns.shape), np.nan, np.nan
        assert factor_of(columns, out, solved) == size and (beyond == GUARD).all()
        expected = np.linalg.qr(columns.T, mode="r")[:size]
        assert out == pytest.approx(expected * np.sign(expected.diagonal())[:, None], abs=1e-11)
        assert solved == pytest.approx(np.linalg.lstsq(columns[:-1].T, columns[-1])[0], abs=1e-11)


def test_a_dependent_column_is_left_out():
    columns, out, solved = np.random.default_rng(0).normal(size=(7, 30)), np.empty((6, 7)), np.empty(6)
    columns[4] = columns[0] - columns[2]
    assert factor_of(columns, out, solved) == 5 and not out[4].any() and solved[4] == 0
    assert np.delete(solved, 4) == pytest.approx(np.linalg.lstsq(columns[[0, 1, 2, 3, 5]].T, columns[6])[0])
