"""Algorithm 1 of the paper in plain NumPy, with its SIMO and MIMO forms. It does not judge its own answer."""

from collections.abc import Sequence

import numpy as np

from neurofri_hw.fri import arguments
from neurofri_hw.fri.encoder import Events
from neurofri_hw.fri.problem import Observation, Problem
from neurofri_hw.fri.signals import Model


def two_sided(coefficients: np.ndarray) -> np.ndarray:
    """Harmonics -M..M of a real signal, from 0..M along the last axis."""
    return np.concatenate((coefficients[..., :0:-1].conj(), coefficients), axis=-1)


def toeplitz(sums: np.ndarray, columns: int) -> np.ndarray:
    """Rows of consecutive entries of the last axis, in descending order."""
    return sums[..., np.arange(columns - 1, sums.shape[-1])[:, None] - np.arange(columns)]


def block_annihilation(sums: np.ndarray, count: int, period: float = 1.0) -> np.ndarray:
    """The delays shared by sums of `count` exponentials. `sums` has a row per signal, over consecutive harmonics.

    Args:
        sums: Each row holds sum_k a_k exp(-j l w tau_k) for 2K or more consecutive l.
        count: K.
        period: T, which the delays come out in the unit of.
    """
    arguments.whole("count", count, np.shape(sums)[-1] - 1)
    arguments.positive("period", period)
    arguments.finite("the sums", sums)
    stacked = toeplitz(np.atleast_2d(sums), count + 1).reshape(-1, count + 1)
    annihilator = np.linalg.svd(stacked, full_matrices=len(stacked) <= count)[2][-1].conj()
    roots = np.roots(annihilator)
    roots = np.append(roots, np.ones(count - len(roots)))  # a filter that starts with zeros has roots at infinity
    return np.sort(np.mod(-np.angle(roots) / (2 * np.pi), 1) % 1 * period)


def algorithm_1(
    signals: Sequence[Sequence[Events]], model: Model, period: float, count: int, harmonics: int
) -> tuple[np.ndarray, np.ndarray]:
    """Delays, and amplitudes with a row per signal. Each signal is a list of the channels that saw it.

    The answer is not judged: `recover(..., method="paper")` gives the same numbers with a status.

    Args:
        signals: A list of signals, each a list of the channels that saw it: [[a, b]] is SIMO, and [[a], [b]] MIMO.
        model: What one innovation looks like.
        period: T, in the unit of the events' times.
        count: K.
        harmonics: M, the highest that the kernel passes.
    """
    arguments.recovery(signals, model, period, count, harmonics)
    arguments.whole("count", count, harmonics)
    return solve(Problem(model, period, count, harmonics), Observation.of(signals, period))


def solve(problem: Problem, observation: Observation) -> tuple[np.ndarray, np.ndarray]:
    assert problem.count is not None and problem.harmonics is not None
    count, harmonics, usable = problem.count, problem.harmonics, problem.usable_harmonics
    fits = [fourier_coefficients(observation, s, problem.period, harmonics) for s in range(observation.signals)]
    coefficients = np.array([fit[0] for fit in fits])[:, : usable + 1]
    sums = two_sided(coefficients / np.where(problem.gains == 0, 1, problem.gains)[: usable + 1])
    for row, (_, mean_known) in zip(sums, fits):
        if problem.spline:
            row[usable] = 0
        elif not mean_known or problem.vanishing[0]:
            row[usable] = zeroth_sum(row, count)
    delays = block_annihilation(sums, count, problem.period)
    vandermonde = np.exp(-2j * np.pi * np.outer(np.arange(-usable, usable + 1), delays / problem.period))
    return delays, np.linalg.lstsq(vandermonde, sums.T)[0].real.T


def fourier_coefficients(
    observation: Observation, signal: int, period: float, harmonics: int
) -> tuple[np.ndarray, bool]:
    """X[0..M] from the stacked channels of one signal, and whether X[0] is known."""
    events = slice(*observation.channel_bounds[observation.signal_bounds[signal : signal + 2]])
    channels = observation.channels[events]
    matrix = np.exp(2j * np.pi * np.outer(observation.times[events] / period, np.arange(-harmonics, harmonics + 1)))
    system = np.column_stack((matrix, observation.levels[events]))
    floating = np.isnan(observation.initial[channels])
    if floating.any():  # an unknown f(t_0) is an offset of the channel: take it out of both sides
        _, starts, counts = np.unique(channels, return_index=True, return_counts=True)
        system -= floating[:, None] * np.repeat(np.add.reduceat(system, starts) / counts[:, None], counts, axis=0)
    return np.linalg.lstsq(system[:, :-1], system[:, -1])[0][harmonics:], not floating.all()


def zeroth_sum(sums: np.ndarray, count: int) -> float:
    """The missing middle term that gives the Toeplitz matrix rank K: minus its most nearly repeated eigenvalue."""
    harmonics = len(sums) // 2
    hollow = toeplitz(sums, harmonics + 1)
    np.fill_diagonal(hollow, 0)
    clusters = np.lib.stride_tricks.sliding_window_view(np.linalg.eigvalsh(hollow), harmonics + 1 - count)
    return -float(clusters[np.argmin(np.ptp(clusters, axis=1))].mean())
