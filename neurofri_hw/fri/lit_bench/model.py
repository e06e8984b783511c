"""The unknowns of a bench, what is assumed of them, and the equations that the events give. Times are in periods.

A pixel sees I = room + flicker(t) + (1 - room) gain lamp(t), where the lamp is exp(f) or, driven linearly, 1 + f.
Each increment says that its response rose by one of its own thresholds.
"""

from typing import NamedTuple

import numpy as np

from neurofri_hw.fri.linalg import fill_harmonics
from neurofri_hw.fri.lit_bench.response import BY_DARKENING, BY_LAG, BY_LAMP_GAIN, BY_LIGHT, Light, Rises, respond
from neurofri_hw.fri.problem import Problem
from neurofri_hw.fri.series.camera.equations import Increments

MAINS_HZ = (100.0, 120.0)
MAINS_HARMONICS = 2
FLICKER_TERMS = 2 * MAINS_HARMONICS  # for each rate
# The vector of unknowns: the bench's, the flicker's, the series', and three for each pixel.
SENSITIVITY, IMBALANCE, DEAD_TIME, LAG, DARKENING, ROOM, STRETCH, ROUNDING, FLICKER = range(9)
SERIES = FLICKER + FLICKER_TERMS * len(MAINS_HZ)
OFF, ON, LAMP_GAIN, PER_PIXEL = range(4)  # all logarithms; the first two are of one over a threshold

NODES_PER_HARMONIC, NODES_PER_FLICKER, MOST_NODES = 64, 40, 8192  # in a period
RUN_IN = 1.0  # periods of the top harmonic, in which the lag forgets its start
LARGEST_LOG = 6.0
FLAT = 0.1  # of the usual slope: on a gentler one, an event is no longer moved in proportion to its noise


class Window(NamedTuple):
    """One signal's increments. Each of the bench's pixels has two groups of them, which may be empty."""

    data: Increments
    span: tuple[float, float]
    silence: np.ndarray  # information on the series


class Linearised(NamedTuple):
    errors: np.ndarray  # in thresholds
    shared: np.ndarray  # their derivatives by the unknowns that all pixels share
    by_threshold: np.ndarray
    by_lamp_gain: np.ndarray
    steepness: np.ndarray
    rises: Rises
    scales: np.ndarray  # from the response to signed thresholds


class Model:
    def __init__(self, problem: Problem, window: Window, middle: float) -> None:
        """The light's clock and the sensor's agree at `middle`."""
        assert problem.harmonics is not None
        self.window, self._linear, self._harmonics = window, problem.linear_light, problem.harmonics
        self.shared = SERIES + 2 * problem.harmonics
        self._known_lag = known_lag(problem)
        self.groups = np.repeat(np.arange(len(window.data.steps)), np.diff(window.data.groups))
        self.middle = middle
        flickers = np.outer(MAINS_HZ, np.arange(1, MAINS_HARMONICS + 1)).ravel() * problem.period
        nodes = max(NODES_PER_HARMONIC * problem.harmonics, min(NODES_PER_FLICKER * max(flickers[::2]), MOST_NODES))
        run_in = RUN_IN / problem.harmonics
        self._grid = np.arange(window.span[0] - run_in, window.span[1] + run_in / 2, 1 / nodes)
        self._flicker = waves(self._grid, flickers)

    def _light(self, unknowns: np.ndarray) -> Light:
        orders, room = np.arange(1, self._harmonics + 1), unknowns[ROOM]
        from_middle = self._grid - self.middle
        harmonics = np.empty((2 * self._harmonics + 1, len(self._grid)))
        fill_harmonics(self._grid + unknowns[STRETCH] * from_middle, self._harmonics, harmonics)
        basis = harmonics[1:].T
        # A second stage of the pixel rounds the signal off, or makes it ring.
        rounding = -np.repeat((orders / self._harmonics) ** 2, 2)
        passed, given = 1 + unknowns[ROUNDING] * rounding, unknowns[SERIES : self.shared]
        series = given * passed
        signal = basis @ series
        if self._linear:
            lamp, by_signal, by_room = 1 - room + signal, np.ones(len(signal)), -np.ones(len(signal))
        else:
            by_room = -np.exp(np.minimum(signal, LARGEST_LOG))
            lamp = by_signal = (room - 1) * by_room
        rooms, lamps = np.zeros((2, len(signal), self.shared - ROOM))
        rooms[:, 0], lamps[:, 0] = 1.0, by_room
        lamps[:, STRETCH - ROOM] = by_signal * (basis @ derivative_of(series)) * from_middle
        lamps[:, ROUNDING - ROOM] = by_signal * (basis @ (given * rounding))
        rooms[:, FLICKER - ROOM : SERIES - ROOM] = self._flicker
        lamps[:, SERIES - ROOM :] = by_signal[:, None] * basis * passed
        steady = room + self._flicker @ unknowns[FLICKER:SERIES]
        return Light(self._grid[0], self._grid[1] - self._grid[0], steady, lamp, rooms, lamps)

    def linearised(self, unknowns: np.ndarray) -> Linearised:
        data, own = self.window.data, unknowns[self.shared :].reshape(-1, PER_PIXEL)
        count = len(data.ends)
        # The lag at the mean intensity delays everything alike. Beyond the rig's cutoff, that counts as latency.
        times = np.stack((data.starts + unknowns[DEAD_TIME], data.ends)) + unknowns[LAG] - self._known_lag
        rises = Rises.blank(count, BY_LIGHT + self.shared - ROOM)
        gains, bounds = np.exp(own[:, LAMP_GAIN]), data.groups[::2].copy()
        respond(self._light(unknowns), gains, unknowns[LAG], unknowns[DARKENING], times, bounds, rises)
        signs = np.sign(data.steps)
        logs = unknowns[SENSITIVITY] + unknowns[IMBALANCE] * signs + own[:, OFF : ON + 1].ravel()
        scales = (np.exp(logs) / data.steps)[self.groups]
        thresholds = rises.sizes * scales
        shared = np.empty((count, self.shared))
        shared[:, ROOM:] = rises.derivatives[:, BY_LIGHT:]
        shared[:, DEAD_TIME] = -rises.slopes[0]
        shared[:, LAG] = rises.derivatives[:, BY_LAG]
        shared[:, DARKENING] = rises.derivatives[:, BY_DARKENING]
        shared[:, SENSITIVITY], shared[:, IMBALANCE] = rises.sizes, rises.sizes * signs[self.groups]
        shared *= scales[:, None]
        steepness = (rises.slopes**2).sum(axis=0) * scales**2
        return Linearised(
            thresholds - 1, shared, thresholds, rises.derivatives[:, BY_LAMP_GAIN] * scales, steepness, rises, scales
        )

    def normal(self, at: Linearised, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The information and the gradient. A pixel's own unknowns reach only its own increments."""
        groups, size = len(self.window.data.steps), self.shared
        pixels = self.groups // 2
        thresholds = size + PER_PIXEL * (np.arange(groups) // 2) + np.arange(groups) % 2
        gains = size + PER_PIXEL * (np.arange(groups) // 2) + LAMP_GAIN
        columns = np.column_stack((at.shared, at.errors))
        whole = np.zeros((size + PER_PIXEL * groups // 2,) * 2)
        gradient = np.zeros(len(whole))
        sums = (columns.T * weights) @ columns
        whole[:size, :size], gradient[:size] = sums[:-1, :-1], sums[:-1, -1]
        for places, derivative, owners in (
            (thresholds, at.by_threshold, self.groups),
            (gains[::2], at.by_lamp_gain, pixels),
        ):
            firsts = np.flatnonzero(np.diff(owners, prepend=-1))
            present = places[owners[firsts]]
            sums = np.add.reduceat(columns * (weights * derivative)[:, None], firsts)
            whole[present, :size], whole[:size, present], gradient[present] = sums[:, :-1], sums[:, :-1].T, sums[:, -1]
            whole[present, present] = np.add.reduceat(weights * derivative**2, firsts)
        mixed = np.bincount(self.groups, weights * at.by_threshold * at.by_lamp_gain, groups)
        whole[thresholds, gains] = whole[gains, thresholds] = mixed
        return whole, gradient

    def bias(self, at: Linearised, weights: np.ndarray, jitter: float) -> np.ndarray:
        """The gradient's mean at the right answer. `weights` are those of the errors, times their steady variance.

        Noise moves an event's time, and so also the derivatives that are taken at that time.
        """
        slopes = at.rises.slopes * at.scales
        pulls = jitter * slopes
        pulls[1] += slopes[1] / (slopes[1] ** 2 + FLAT**2 * np.median(slopes[1] ** 2))
        pulls *= weights
        through_light = np.einsum("si,sij->ij", pulls * at.scales, at.rises.slope_derivatives)
        sums, groups = through_light.sum(axis=0), len(self.window.data.steps)
        by_group = np.bincount(self.groups, (pulls * slopes).sum(axis=0), groups)
        shared = np.zeros(self.shared)
        shared[ROOM:], shared[LAG], shared[DARKENING] = sums[BY_LIGHT:], sums[BY_LAG], sums[BY_DARKENING]
        shared[SENSITIVITY], shared[IMBALANCE] = by_group.sum(), by_group @ np.sign(self.window.data.steps)
        by_gain = np.bincount(self.groups // 2, through_light[:, BY_LAMP_GAIN], groups // 2)
        return np.append(shared, np.column_stack((by_group.reshape(-1, 2), by_gain)))


def waves(times: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """A cosine and a sine for each frequency, with a row for each time."""
    return np.exp(2j * np.pi * np.outer(times, frequencies)).view(float)


def derivative_of(series: np.ndarray) -> np.ndarray:
    pairs = series.reshape(-1, 2)
    return np.asarray(pairs[:, ::-1] * [1, -1] * 2 * np.pi * np.arange(1, len(pairs) + 1)[:, None]).ravel()


def known_lag(problem: Problem) -> float:
    return 1 / (2 * np.pi * problem.cutoff * problem.period) if problem.cutoff else 0.0
