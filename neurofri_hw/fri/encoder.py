"""The ideal neuromorphic encoder and its inverse, the t-transform."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from neurofri_hw.fri.signals import TrigPolynomial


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
    """The signal's value at each event."""
    return initial + threshold * np.cumsum(polarities)


def encode(
    signal: TrigPolynomial,
    threshold: float,
    start: float = 0.0,
    stop: float | None = None,
    initial: float | None = None,
) -> Events:
    """Every event in (start, stop], one period by default, exact to rounding.

    `initial` is the encoder's reference at `start`: by default the signal's value there.
    """
    stop = start + signal.period if stop is None else stop
    periods = np.arange(np.floor(start / signal.period), np.floor(stop / signal.period) + 1)
    turns = (periods[:, None] * signal.period + signal.turning_points()).ravel()
    cuts = np.concatenate(([start], turns[(turns > start) & (turns < stop)], [stop]))
    return encode_monotonic(signal, cuts, threshold, initial)


def encode_monotonic(
    signal: Callable[[np.ndarray], np.ndarray], cuts: np.ndarray, threshold: float, initial: float | None = None
) -> Events:
    """Encode a function that is monotonic between consecutive `cuts`."""
    if not threshold > 0:
        raise ValueError("the threshold must be positive")
    values = signal(cuts)
    initial = float(values[0]) if initial is None else initial
    # The reference trails the signal like a part with backlash.
    reference = [0]
    for height in ((values[1:] - initial) / threshold).tolist():
        reference.append(min(max(reference[-1], int(height // 1)), -int(-height // 1)))
    moves = np.diff(reference)
    piece = np.repeat(np.arange(len(moves)), np.abs(moves))
    polarities = np.sign(moves)[piece].astype(np.int8)
    levels = t_transform(polarities, threshold, initial)
    low, high = cuts[piece], cuts[piece + 1]
    for _ in range(64):  # bisection cannot leave its bracket, however flat the crossing
        middle = (low + high) / 2
        passed = (signal(middle) - levels) * polarities >= 0
        low, high = np.where(passed, low, middle), np.where(passed, middle, high)
    return Events(high, polarities, threshold, initial)
