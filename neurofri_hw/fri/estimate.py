"""The answer for one window."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from typing import Literal, NamedTuple

import numpy as np

Status = Literal["ok", "insufficient", "ambiguous", "ill_conditioned", "misfit", "gap"]


class Message(NamedTuple):
    """What a keyed light said in a window. Times are in seconds."""

    bits: str  # those that begin in it, as 0, 1 (lit) and ?
    first_bit: float | None
    bit: float
    bit_std: float
    data: list[int | None] | None  # the bytes of the frames that end in it, if there is a framing


@dataclass(frozen=True, eq=False)
class Estimate:
    """Delays in seconds, ascending; amplitudes with a row per signal. The arrays are empty unless it is `ok`."""

    status: Status
    reason: str = ""
    delays: np.ndarray = field(default_factory=lambda: np.empty(0))
    delay_std: np.ndarray = field(default_factory=lambda: np.empty(0))
    amplitudes: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    amplitude_std: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    residual: float | None = None  # RMS, in thresholds
    delay_noise: np.ndarray | None = None  # the part of `delay_std` that changes from window to window; None: all
    match: np.ndarray | None = None  # of each pulse: the share of the wave's energy there that its shape explains
    unexplained: tuple[tuple[float, float], ...] = ()  # from and to, of each wave that is not reported
    curves: Callable[[], tuple[np.ndarray, ...]] | None = None  # for drawing: gives times, and each signal's fit
    message: Message | None = None
    # For drawing: the fitted rates of OFF and of ON events at given times, in events a second over all folds.
    rates: Callable[[np.ndarray], np.ndarray] | None = None

    @property
    def noise(self) -> np.ndarray:
        return self.delay_std if self.delay_noise is None else self.delay_noise


class Estimates(NamedTuple):
    """The `ok` answers for consecutive windows of one signal. Each array has a row for each window."""

    delays: np.ndarray
    delay_std: np.ndarray
    delay_noise: np.ndarray
    amplitudes: np.ndarray  # windows x signals x innovations
    amplitude_std: np.ndarray
    residuals: np.ndarray
    is_cut_short: bool  # the window after these is not plainly `ok`
    rates: Callable[[int, np.ndarray], np.ndarray]  # as in `Estimate`, for one of the windows
    accept: Callable[[int], None]  # tells the estimator that so many of them stand, and it may learn from those

    def of(self, n: int) -> Estimate:
        delays, amplitudes = (self.delays[n], self.delay_std[n]), (self.amplitudes[n], self.amplitude_std[n])
        residual, rates = float(self.residuals[n]), partial(self.rates, n)
        return Estimate("ok", "", *delays, *amplitudes, residual, self.delay_noise[n], rates=rates)


def no_innovations(signals: int, residual: float | None = None) -> Estimate:
    """The signal is flat, to within what the sensor can see."""
    none = np.empty((signals, 0))
    return Estimate("ok", amplitudes=none, amplitude_std=none, residual=residual)


def chosen(estimate: Estimate, which: np.ndarray) -> Estimate:
    """With these of its innovations, in this order."""
    return replace(
        estimate,
        delays=estimate.delays[which],
        delay_std=estimate.delay_std[which],
        delay_noise=estimate.noise[which],
        amplitudes=estimate.amplitudes[:, which],
        amplitude_std=estimate.amplitude_std[:, which],
        match=None if estimate.match is None else estimate.match[which],
    )


def moved(estimate: Estimate, delays: np.ndarray, errors: np.ndarray | float) -> Estimate:
    """With other delays, which have these errors beside their own."""
    delay_std, delay_noise = np.hypot(estimate.delay_std, errors), np.hypot(estimate.noise, errors)
    return replace(estimate, delays=delays, delay_std=delay_std, delay_noise=delay_noise)


def wrapped(difference: np.ndarray, period: float) -> np.ndarray:
    """Differences of delays, taken the short way round."""
    return (difference + period / 2) % period - period / 2


def pair_delays(found: np.ndarray, reference: np.ndarray, period: float) -> tuple[np.ndarray, np.ndarray]:
    """For two ascending lists of one length: which of `found` goes with each of `reference`, and how far off it is."""
    count = len(reference)
    if not count:
        return np.empty(0, int), np.empty(0)
    rotations = _rotations(count)
    errors = wrapped(found[rotations] - reference, period)
    best = np.vecdot(errors, errors).argmin()
    return rotations[best], errors[best]


@lru_cache(maxsize=64)
def _rotations(count: int) -> np.ndarray:
    rotations = (np.arange(count)[:, None] + np.arange(count)) % count
    rotations.setflags(write=False)
    return np.asarray(rotations)
