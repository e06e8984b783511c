"""What the fit needs to know of a pulse's shape: how long it is, how fine, and where it nearly matches itself."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from neurofri_hw.fri.signals import BSpline, Gaussian, MeasuredPulse

Pulse = BSpline | Gaussian | MeasuredPulse

SURVEY_POINTS = 4097
TAILS = 1e-4  # of the energy may lie outside the pulse's length, at each end
CORE_TAILS = 0.25
STEPS_PER_RADIAN = 2.5  # of the pulse's RMS frequency: about 16 steps to a cycle
RINGING = 0.45  # a side lobe of the autocorrelation above this makes a rival minimum


@dataclass(frozen=True, eq=False)
class Template:
    shape: Callable[[np.ndarray], np.ndarray]
    first: float  # nearly all of its energy lies between these two times
    last: float
    core: tuple[float, float]  # and half of it between these
    step: float  # samples this far apart resolve it
    swing: float
    taps: np.ndarray  # correlating samples with these gives an amplitude, whatever the baseline's level and slope
    tap_offset: int  # of the first tap, in steps
    rival_lags: np.ndarray
    _overlap: tuple[np.ndarray, np.ndarray]

    @property
    def length(self) -> float:
        return self.last - self.first

    def slope(self, times: np.ndarray) -> np.ndarray:
        nudge = self.step / 8
        return (self.shape(times + nudge) - self.shape(times - nudge)) / (2 * nudge)

    def widening(self, times: np.ndarray) -> np.ndarray:
        """How the pulse changes as it is stretched about the middle of its core."""
        return -(times - sum(self.core) / 2) * self.slope(times)

    def overlap(self, lags: np.ndarray) -> np.ndarray:
        """The envelope of the autocorrelation: 1 where two pulses coincide, and 0 where they are apart."""
        return np.interp(np.abs(lags), *self._overlap, right=0)


@lru_cache(maxsize=8)
def template_of(pulse: Pulse) -> Template:
    ends = (pulse.times[0], pulse.times[-1]) if isinstance(pulse, MeasuredPulse) else (-pulse.reach, pulse.reach)
    fine = np.linspace(ends[0], ends[1], SURVEY_POINTS)
    values = pulse(fine)
    energy = np.cumsum(values**2)
    first, last = fine[energy.searchsorted(np.array([TAILS, 1 - TAILS]) * energy[-1])]
    core = tuple(fine[energy.searchsorted(np.array([CORE_TAILS, 1 - CORE_TAILS]) * energy[-1])])
    last = max(last, first + fine[1] - fine[0])
    frequency = np.sqrt((np.diff(values, prepend=0, append=0) ** 2).sum() / energy[-1]) / (fine[1] - fine[0])
    step = float(np.clip(1 / (STEPS_PER_RADIAN * frequency), (last - first) / 1000, (last - first) / 16))
    padding = (last - first) / 4  # from which the baseline is known
    places = np.arange(np.floor((first - padding) / step), np.ceil((last + padding) / step) + 1)
    samples = pulse(places * step)
    taps = samples - np.polyval(np.polyfit(places - places.mean(), samples, 1), places - places.mean())
    match = np.abs(np.correlate(samples, samples, "full")[len(samples) - 1 :]) / (samples @ samples)
    lobes = 1 + np.flatnonzero((match[1:-1] > match[:-2]) & (match[1:-1] >= match[2:]) & (match[1:-1] > RINGING))
    envelope = np.maximum.accumulate(match[::-1])[::-1]
    overlap = np.arange(len(match)) * step, envelope
    lags = np.concatenate((-lobes, lobes)) * step
    swing = float(np.ptp(np.append(values, 0)))
    return Template(pulse, first, last, core, step, swing, taps / (taps @ samples), int(places[0]), lags, overlap)
