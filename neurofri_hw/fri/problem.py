"""The two inputs of every fit: what is assumed, and what was observed."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate
from typing import Literal, Self

import numpy as np

from neurofri_hw.fri.encoder import Events, t_transform
from neurofri_hw.fri.keyed.serial import Frame
from neurofri_hw.fri.sensors import SENSORS, Sensor
from neurofri_hw.fri.signals import MeasuredPulse, Model, Spline

Method = Literal["auto", "paper"]

WHOLE = 0.85  # of a period: a file ends at its last event, a little before the period does
TRACKING_TOLERANCE = 0.01  # a period that is followed, not given, is never exact
MOST_CLOCK_ERROR = 0.008  # between a light and a camera; a ceramic resonator alone may be 0.5 % off
MOST_SKEW = 0.004  # a smaller error in the period is within the distortion that a filtered fit allows for


@dataclass(frozen=True)
class Problem:
    """Times are in seconds and frequencies in hertz."""

    model: Model
    period: float
    count: int | None  # None: choose it
    harmonics: int | None
    sensor: Sensor = SENSORS["ideal"]
    filtered: bool = True  # an alias-cancelling kernel stands before the sensor
    repeats: bool = True
    cutoff: float | None = None
    refractory: float | None = None
    linear_light: bool = False
    sample_interval: float = 0.0  # a board's, between samples of one input
    tick: float = 0.0
    period_tracked: bool = False
    calibrated: bool = False
    learned: bool = False  # the shape is unknown, so `model` says nothing
    least_amplitude: float = 0.0  # a fainter pulse is clutter
    sign: int = 0  # of every pulse, or 0 for either
    shapes: tuple[MeasuredPulse, ...] = ()  # one for each signal, where they differ. `model` is then the first
    bit_rate: float | Literal["auto"] | None = None  # of a keyed light, whose steps lie near a clock
    frame: Frame | None = None  # of its bytes
    clockless: bool = False  # a bit clock was sought already, and none was found
    folds: int = 1  # periods in a window
    blades: int | None = None  # periods in one revolution of a rotor

    def at(self, period: float) -> Self:
        """The same problem at the period of the moment."""
        return self if period == self.period else replace(self, period=period)

    @property
    def time_constant(self) -> float:
        """Of the sensor's low-pass filter, or 0 if it has none."""
        return 1 / (2 * np.pi * self.cutoff) if self.cutoff else 0.0

    @property
    def may_keep_a_clock(self) -> bool:
        return not (self.repeats or self.clockless)

    @property
    def tolerance(self) -> float:
        return max(self.sensor.tolerance, TRACKING_TOLERANCE * self.period_tracked)

    @property
    def spline(self) -> bool:
        return isinstance(self.model, Spline)

    @cached_property
    def steps(self) -> bool:
        return self.model == Spline(0)

    @cached_property
    def gains(self) -> np.ndarray:
        """Fourier coefficients 0..M of a unit innovation at time zero, as the comparator sees it."""
        return self.gains_of(self.model)

    def gains_of(self, model: Model) -> np.ndarray:
        assert self.harmonics is not None
        frequency = np.arange(self.harmonics + 1) / self.period
        gains = model.spectrum(frequency) / self.period
        if self.cutoff:
            gains /= 1 + 1j * frequency / self.cutoff
        # Interpolating between samples is a filter too.
        return gains * np.sinc(frequency * self.sample_interval) ** 2

    @cached_property
    def vanishing(self) -> np.ndarray:
        """Whether the model has no energy at each of the harmonics 0..M."""
        size = np.abs(self.gains)
        return np.zeros(len(size), bool) if self.spline else size <= 1e-10 * size.max()

    @cached_property
    def usable_harmonics(self) -> int:
        """How many harmonics from the first on carry energy, without a break."""
        return int(np.argmax(np.append(self.vanishing[1:], True)))


@dataclass(frozen=True, eq=False)
class Observation:
    """One window's events, grouped by channel and in time order within each. A signal's channels are adjacent."""

    times: np.ndarray  # float64 seconds from the window's start
    polarities: np.ndarray  # int8, +1 or -1
    channel_bounds: np.ndarray  # channel c owns events [bounds[c], bounds[c + 1])
    signal_bounds: np.ndarray  # signal s owns channels [bounds[s], bounds[s + 1])
    thresholds: np.ndarray  # a row per channel: OFF, ON
    initial: np.ndarray  # each channel's level before its first event, or NaN
    span: tuple[float, float]  # the stretch of time that was watched
    period: float
    measured: np.ndarray | None = None  # the level at each event, where it is not the t-transform
    names: np.ndarray | None = None  # each channel's number, where it keeps that from window to window; ascending
    start: float | None = None  # in seconds from the first window's, if the windows lie on a grid of the rig's period

    @classmethod
    def of(cls, signals: Sequence[Sequence[Events]], period: float) -> Self:
        channels = [channel for signal in signals for channel in signal]
        if any(len(c.times) != len(c.polarities) or np.less(c.times[1:], c.times[:-1]).any() for c in channels):
            raise ValueError("each channel needs ascending times and one polarity for each")
        times = np.concatenate([channel.times for channel in channels], dtype=np.float64)
        signs = [np.where(np.greater(channel.polarities, 0), np.int8(1), np.int8(-1)) for channel in channels]
        measured = None
        if any(channel.levels is not None for channel in channels):
            levels = [
                t_transform(own, c.threshold, c.initial or 0.0) if c.levels is None else c.levels
                for c, own in zip(channels, signs)
            ]
            measured = np.concatenate(levels)
        return cls(
            times,
            np.concatenate(signs),
            np.array([0, *accumulate(map(len, signs))]),
            np.array([0, *accumulate(map(len, signals))]),
            np.array([[channel.threshold] * 2 for channel in channels], float),
            np.array([np.nan if channel.initial is None else channel.initial for channel in channels], float),
            (0.0, float(max(period, times.max(initial=0)))),
            float(period),
            measured,
        )

    @property
    def is_whole(self) -> bool:
        return self.span[1] - self.span[0] > WHOLE * self.period

    @property
    def signals(self) -> int:
        return len(self.signal_bounds) - 1

    @cached_property
    def channels(self) -> np.ndarray:
        """Each event's channel."""
        return np.repeat(np.arange(len(self.initial)), np.diff(self.channel_bounds))

    @cached_property
    def channel_signals(self) -> np.ndarray:
        """Each channel's signal."""
        return np.repeat(np.arange(self.signals), np.diff(self.signal_bounds))

    @cached_property
    def steps(self) -> np.ndarray:
        """Each event's nominal change of level."""
        return self.polarities * self.thresholds[self.channels, (self.polarities > 0).astype(int)]

    @cached_property
    def levels(self) -> np.ndarray:
        """The t-transform, counted from zero in channels whose first level is unknown."""
        if self.measured is not None:
            return self.measured.astype(np.float64)
        running = np.concatenate(([0], np.cumsum(self.polarities, dtype=np.int64)))
        counts = running[1:] - running[self.channel_bounds[self.channels]]
        return np.nan_to_num(self.initial)[self.channels] + counts * self.thresholds[self.channels, 1]
