"""The ideal neuromorphic encoder and its inverse, the t-transform."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from neurofri_hw.fri.signals import TrigPolynomial

MOST_EVENTS = 50_000_000


class Events(NamedTuple):
    """One channel's events. `initial` is f(t_0), or None where the sensor does not report it.

    `levels`, where the signal's value at each event was measured, take the place of the t-transform.
    """

    times: np.ndarray
    polarities: np.ndarray
    threshold: float
    initial: float | None = None
    levels: np.ndarray | None = None


def t_transform(polarities: ArrayLike, threshold: float, initial: float = 0.0) -> np.ndarray:
    """The signal's value at each event.

    Args:
        polarities: +1 or -1 for each event.
        threshold: C.
        initial: f(t_0).
    """
    return initial + threshold * np.cumsum(polarities)


def encode(
    signal: TrigPolynomial,
    threshold: float,
    start: float = 0.0,
    stop: float | None = None,
    initial: float | None = None,
) -> Events:
    """Every event in (start, stop], one period by default, exact to rounding.

    Args:
        signal: The signal behind the kernel.
        threshold: C.
        start: When the encoder starts.
        stop: When it stops.
        initial: Its reference at `start`: by default the signal's value there.
    """
    if not isinstance(signal, TrigPolynomial):
        raise ValueError("the signal must be behind a kernel; give signal.filtered(harmonics)")
    if not np.isfinite([start, stop or 0, initial or 0]).all() or (stop is not None and stop < start):
        raise ValueError("start, stop and initial must be finite, with stop after start")
    stop = start + signal.period if stop is None else stop
    periods = np.arange(np.floor(start / signal.period), np.floor(stop / signal.period) + 1)
    turns = (periods[:, None] * signal.period + signal.turning_points()).ravel()
    cuts = np.concatenate(([start], turns[(turns > start) & (turns < stop)], [stop]))
    return encode_monotonic(signal, cuts, threshold, initial)


def encode_monotonic(
    signal: Callable[[np.ndarray], np.ndarray], cuts: np.ndarray, threshold: float, initial: float | None = None
) -> Events:
    """Encode a function that is monotonic between consecutive `cuts`."""
    if not 0 < threshold < np.inf:
        raise ValueError("the threshold must be positive and finite")
    values = signal(cuts)
    initial = float(values[0]) if initial is None else initial
    piece, polarities = _crossings((values[1:] - initial) / threshold)
    levels = t_transform(polarities, threshold, initial)
    low, high = cuts[piece], cuts[piece + 1]
    for _ in range(64):  # bisection cannot leave its bracket, however flat the crossing
        middle = (low + high) / 2
        passed = (signal(middle) - levels) * polarities >= 0
        low, high = np.where(passed, low, middle), np.where(passed, middle, high)
    return Events(high, polarities, threshold, initial)


def encode_samples(times: ArrayLike, values: ArrayLike, threshold: float) -> Events:
    """The ideal encoder's events for a sampled trace, with straight lines between its samples.

    Args:
        times: Of the samples, rising.
        values: One for each time. The encoder starts from the first.
        threshold: C, in the values' unit.

    Raises:
        ValueError: If the samples are not finite, or the threshold gives more events than memory would hold.
    """
    times, values = np.asarray(times, float), np.asarray(values, float)
    if times.ndim != 1 or times.shape != values.shape or len(times) < 2:
        raise ValueError("give two or more times, and as many values")
    if not (np.isfinite(times).all() and np.isfinite(values).all() and (np.diff(times) > 0).all()):
        raise ValueError("the times must rise, and times and values be finite")
    if not 0 < threshold < np.inf:
        raise ValueError("the threshold must be positive")
    heights = (values - values[0]) / threshold
    if not np.abs(np.diff(heights)).sum() < MOST_EVENTS + len(heights):
        raise ValueError(f"the threshold gives over {MOST_EVENTS} events; raise it")
    # Only a sample that lies between other levels than the one before it can move the reference.
    movers = 1 + np.flatnonzero((np.diff(np.floor(heights)) != 0) | (np.diff(np.ceil(heights)) != 0))
    piece, polarities = _crossings(heights[movers])
    after, crossed = movers[piece], np.cumsum(polarities)
    share = (crossed - heights[after - 1]) / (heights[after] - heights[after - 1])
    return Events(times[after - 1] + share * (times[after] - times[after - 1]), polarities, threshold, float(values[0]))


def _crossings(heights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For a signal that goes straight from 0 to each of these heights in turn: each event's piece and polarity."""
    # The reference trails the signal like a part with backlash.
    reference = [0]
    for height in heights.tolist():
        reference.append(min(max(reference[-1], int(height // 1)), -int(-height // 1)))
    moves = np.diff(reference)
    piece = np.repeat(np.arange(len(moves)), np.abs(moves))
    return piece, np.sign(moves)[piece].astype(np.int8)
