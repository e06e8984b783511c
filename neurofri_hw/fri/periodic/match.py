"""One window against a pattern: the delay that all cells share, the gain, and what each event adds to them.

Phases are in periods.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from neurofri_hw.core.compiling import compiled
from neurofri_hw.fri.inference.tests import RISKS, detection_limit
from neurofri_hw.fri.no_kernel.arrivals import GROUPS, Arrivals, Layout
from neurofri_hw.fri.periodic.cells import Cells
from neurofri_hw.fri.periodic.pattern import GRID, HARMONICS, Pattern, shifts
from neurofri_hw.fri.periodic.spectrum import power_of

BINS = 128  # places in a period to count events at: three or more in a cycle of any harmonic
NEWTON_STEPS = 3  # from the grid to the peak
JUDGED_HARMONICS = 8  # in which the residual is measured
CLUTTERED, CROWDED_EVENTS = 2.0, 3.0  # a cell is cluttered beyond so many times its usual events, and so many more
_SIGNIFICANT = detection_limit(np.inf)  # the z-score of a gain
_GRID = np.arange(GRID) / GRID
_BEFORE, _AFTER = np.roll(np.arange(GRID), 1), np.roll(np.arange(GRID), -1)


class Expectation(NamedTuple):
    """Of the delay, before the window is seen."""

    phase: float = 0.0
    std: float = np.inf
    dispersion: float = 1.0  # how many times less the events tell than independent ones would


class Match(NamedTuple):
    phase: float
    variance: float  # of the phase, if the events were independent
    centre: float  # the moment in the window at which the events, on average, show the phase
    gain: float
    gain_variance: float
    gains: np.ndarray  # each signal's part of the gain, and of its variance
    pulls: np.ndarray  # how far each group of pixels moves the phase
    members: np.ndarray  # and its number of events
    discord: float  # the variance that the cells' pulls show, over `variance`
    residual: float  # chi-squared for each degree of freedom
    power: float  # the same, of the pattern itself
    rival: bool  # another delay is about as probable

    def is_significant(self, dispersion: float = 1.0) -> bool:
        return self.gain > _SIGNIFICANT * (self.gain_variance * dispersion) ** 0.5


@lru_cache(maxsize=4)
def _waves(count: int) -> np.ndarray:
    """The Fourier transform from the bins to so many harmonics, as a real matrix."""
    waves = np.exp(-2j * np.pi * np.outer(np.arange(BINS) / BINS, HARMONICS[:count]))
    return np.asarray(waves.astype(np.complex64).view(np.float32))


@compiled
def _count(places: np.ndarray, on: np.ndarray, channels: np.ndarray, cell_of: np.ndarray, counts: np.ndarray) -> None:
    """Each event is shared between two bins, so that a sharp edge is not rounded to one."""
    for i in range(len(places)):
        whole, row = np.int64(places[i]), np.uint32(2 * cell_of[np.uint32(channels[i])] + on[i])
        counts[row, np.uint32(whole % BINS)] += whole + 1 - places[i]
        counts[row, np.uint32((whole + 1) % BINS)] += places[i] - whole


def coefficients(window: Arrivals, cells: Cells, count: int = len(HARMONICS)) -> np.ndarray:
    """Cells x polarities x harmonics, of a window's own events."""
    counts = np.zeros((2 * cells.size, BINS), np.float32)
    _count(window.times * (BINS / window.period), window.on, window.channels, cells.of, counts)
    return np.asarray((counts @ _waves(count)).view(np.complex64).reshape(cells.size, 2, count))


@compiled
def _add_scores(
    places: np.ndarray,
    on: np.ndarray,
    channels: np.ndarray,
    owners: tuple[np.ndarray, np.ndarray, np.ndarray],
    tables: np.ndarray,
    by_cell: np.ndarray,
    by_group: np.ndarray,
    by_signal: np.ndarray,
) -> tuple[float, float]:
    """`tables` holds the filter and its slope in each bin. Returns the sum of the squared slopes, and their centre."""
    cell_of, group_of, signal_of = owners
    squares, moment = 1e-300, 0.0
    for i in range(len(places)):
        channel, whole = np.uint32(channels[i]), np.int64(places[i])
        cell, group, signal = np.uint32(cell_of[channel]), np.uint32(group_of[channel]), np.uint32(signal_of[channel])
        row, later = np.uint32(2 * cell + on[i]), places[i] - whole
        before, after = np.uint32(whole % BINS), np.uint32((whole + 1) % BINS)
        value = (1 - later) * tables[0, row, before] + later * tables[0, row, after]
        slope = (1 - later) * tables[1, row, before] + later * tables[1, row, after]
        by_cell[cell] += slope
        by_group[0, group] += slope
        by_group[1, group] += 1
        by_signal[0, signal] += value
        by_signal[1, signal] += value * value
        squares += slope * slope
        moment += slope * slope * places[i]
    return squares, moment / squares / BINS


@compiled
def _products(seen: np.ndarray, filter_: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each harmonic, summed over the cells and polarities."""
    products = np.zeros(filter_.shape[2], np.complex128)
    for cell in range(len(filter_)):
        for side in range(2):
            for h in range(len(products)):
                products[h] += weights[cell] * (seen[cell, side, h] * filter_[cell, side, h].conjugate())
    return products


@compiled
def _moved(filter_: np.ndarray, weights: np.ndarray, turn: np.ndarray) -> np.ndarray:
    """The harmonics of the filter at the window's phase, then those of its slope: a row for each cell and polarity."""
    moved = np.empty((2, 2 * len(filter_), len(turn)), np.complex64)
    for row in range(2 * len(filter_)):
        for h in range(len(turn)):
            value = weights[row // 2] * filter_[row // 2, row % 2, h] * turn[h].conjugate()
            moved[0, row, h], moved[1, row, h] = value, value * (2j * np.pi * h)
    return moved


def match(window: Arrivals, pattern: Pattern, cells: Cells, layout: Layout, expected: Expectation) -> Match:
    count = pattern.filter.shape[2]
    seen = coefficients(window, cells, max(count, JUDGED_HARMONICS + 1))
    events, learned, weights = seen[..., 0].real, pattern.by_cell, np.ones(cells.size)
    if not pattern.is_common:  # a faint light shows in the events of whatever moves, but a rotor is only hidden by them
        usual = CLUTTERED * learned.events + CROWDED_EVENTS
        weights = np.minimum(1, usual / np.maximum(events[:, 0] + events[:, 1], 1))
    products, own = _products(seen, learned.filter, weights), weights @ learned.own_products
    chance, angular = float((weights**2 @ (events * learned.energies)).sum()) / 2, 2 * np.pi * HARMONICS[:count]
    phase, rival = _likeliest(products, max(chance, 1e-300), expected)
    phase = _peak(products, phase)
    turn, energy = shifts(phase, count), float(own.real.sum())
    gain = float((products * turn).real.sum()) / energy
    # Each of the two measures of the peak's sharpness can be small by chance, but hardly both.
    curvature = max(float((products * turn).real @ angular**2), gain * float(own.real @ angular**2) / 2, 1e-150)
    tables = _moved(learned.filter, weights, turn).view(np.float32) @ _waves(count).T
    by_cell, by_group, by_signal = np.zeros(cells.size), np.zeros((2, GROUPS)), np.zeros((2, layout.signals))
    owners, places = (cells.of, layout.group_of, layout.signal_of), window.times * (BINS / window.period)
    squares, centre = _add_scores(places, window.on, window.channels, owners, tables, by_cell, by_group, by_signal)
    gains = by_signal / [[energy], [energy**2]]
    fitted = gain * pattern.expected[..., : JUDGED_HARMONICS + 1] * turn[: JUDGED_HARMONICS + 1].conj()
    return Match(
        (phase - _peak(own, 0.0)) % 1,
        min(squares / curvature**2, 1.0) if len(places) else 1.0,
        centre,
        gain,
        float(gains[1].sum()) + 1e-300,
        gains,
        -by_group[0] / curvature,
        by_group[1],
        float(by_cell @ by_cell) / squares,
        *_residual(seen[..., : JUDGED_HARMONICS + 1], fitted, pattern.is_common),
        rival,
    )


def _likeliest(products: np.ndarray, chance: float, expected: Expectation) -> tuple[float, bool]:
    """The most probable peak of the correlation, and whether another of its order is nearly as probable."""
    correlation = np.fft.irfft(products, GRID) * (GRID / 2)
    peaks = np.flatnonzero((correlation >= correlation[_BEFORE]) & (correlation > correlation[_AFTER]))
    if not len(peaks):
        return 0.0, True
    odds = np.maximum(correlation[peaks], 0) ** 2 / (2 * chance * expected.dispersion)
    apart, std = (_GRID[peaks] - expected.phase + 0.5) % 1 - 0.5, max(expected.std, 1 / GRID)
    odds += np.log(RISKS.jump + np.exp(-((apart / std) ** 2) / 2) / (std * np.sqrt(2 * np.pi)))
    best = peaks[odds.argmax()]
    rivals = (odds > odds.max() + np.log(RISKS.rival)) & (correlation[peaks] > correlation[best] / 2)
    return float(_GRID[best]), bool(rivals.sum() > 1)


@compiled
def _peak(products: np.ndarray, phase: float) -> float:
    for _ in range(NEWTON_STEPS):
        slope = curvature = 0.0
        for h in range(len(products)):
            angular = 2 * np.pi * h
            turned = products[h] * np.exp(1j * angular * phase)
            slope, curvature = slope - turned.imag * angular, curvature + turned.real * angular**2
        phase += min(max(slope / max(curvature, 1e-300), -2 / GRID), 2 / GRID)
    return phase


def _residual(seen: np.ndarray, fitted: np.ndarray, pooled: bool) -> tuple[float, float]:
    """The power of the residual and that of the fit, each beside what counting gives."""
    residual = seen.astype(complex)
    residual[..., : fitted.shape[2]] -= fitted
    if pooled:
        seen, fitted, residual = (one.sum(axis=0) for one in (seen, fitted, residual))
    events = np.maximum(seen[..., :1].real, 1)
    terms = max(int(np.count_nonzero(seen[..., 0])), 1) * JUDGED_HARMONICS
    unexplained, power = (float((power_of(one[..., 1:]) / events).sum()) / terms for one in (residual, fitted))
    return unexplained, power
