"""A window's events in time order: what a model of their rate is fitted to."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

GROUPS = 16  # pixels are dealt into this many groups, whose disagreement measures the noise
SIGNS = (-1, 1)  # OFF, ON: the order of everything that is kept by polarity
_GOLDEN = (5**0.5 - 1) / 2  # its multiples spread any rectangle of pixels evenly over the groups


class Layout(NamedTuple):
    """The channels, which are the same in every window."""

    signal_of: np.ndarray  # int32, for each channel
    group_of: np.ndarray  # int8, for each channel
    thresholds: np.ndarray  # a row per signal: the mean OFF and ON thresholds
    places: np.ndarray  # each channel's x, and its y

    @classmethod
    def of(cls, signal_bounds: np.ndarray, channel_thresholds: np.ndarray, places: np.ndarray) -> Self:
        sizes = np.diff(signal_bounds)
        groups = np.arange(signal_bounds[-1]) * _GOLDEN % 1 * GROUPS
        thresholds = np.add.reduceat(channel_thresholds, signal_bounds[:-1]) / sizes[:, None]
        signals = np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)
        return cls(signals, groups.astype(np.int8), thresholds, places)

    @property
    def signals(self) -> int:
        return len(self.thresholds)


@dataclass(frozen=True, eq=False)
class Arrivals:
    times: np.ndarray  # float64 seconds from the window's start, ascending
    on: np.ndarray  # bool
    channels: np.ndarray  # int32
    span: tuple[float, float]  # the time that was watched, margins included
    start: float  # of the window, in seconds from the first window's
    period: float
    folds: int = 1  # periods in the window

    @cached_property
    def by_polarity(self) -> tuple[tuple[np.ndarray, np.ndarray], ...]:
        """The times and channels of the OFF events, then those of the ON events."""
        return tuple((self.times[mine], self.channels[mine]) for mine in (~self.on, self.on))

    @property
    def whole(self) -> bool:
        """Whether the source lasted to the window's end."""
        return self.span[1] >= self.folds * self.period

    def between(self, begin: float, end: float) -> Self:
        first, last = self.times.searchsorted((begin, end))
        return replace(
            self,
            times=self.times[first:last],
            on=self.on[first:last],
            channels=self.channels[first:last],
            span=(max(begin, self.span[0]), min(end, self.span[1])),
        )

    def folded(self) -> Self:
        """The window's periods laid over each other, and continued for half a period on each side."""
        if self.folds == 1:
            return self
        inside = self.between(0, self.folds * self.period)
        phases = inside.times % self.period
        order = np.argsort(phases, kind="stable")
        laps = np.concatenate([phases[order] + lap * self.period for lap in (-1, 0, 1)])
        thrice = np.tile(order, 3)
        span = (-self.period, 2 * self.period)
        tiled = replace(self, times=laps, on=inside.on[thrice], channels=inside.channels[thrice], span=span)
        return tiled.between(-self.period / 2, 1.5 * self.period)


@dataclass(frozen=True, eq=False)
class Block:
    """Consecutive windows of one period each. They share their events, whose times are still the source's ticks."""

    ticks: np.ndarray
    on: np.ndarray
    channels: np.ndarray
    tick: float  # in seconds
    period: float
    # These have a row for each window.
    origins: np.ndarray  # its start, in ticks
    shares: np.ndarray  # the first of its events and the one after its last, margins included
    spans: np.ndarray  # as in `Arrivals`
    starts: np.ndarray

    @classmethod
    def empty(cls) -> Self:
        events = np.empty(0, np.int64), np.empty(0, bool), np.empty(0, np.int32)
        windows = np.empty(0, np.int64), np.empty((0, 2), np.int64), np.empty((0, 2)), np.empty(0)
        return cls(*events, 1.0, 1.0, *windows)

    def __len__(self) -> int:
        return len(self.origins)

    def __getitem__(self, n: int) -> Arrivals:
        own, (begin, end) = slice(*self.shares[n].tolist()), self.spans[n].tolist()
        times = (self.ticks[own] - self.origins[n]) * self.tick
        return Arrivals(times, self.on[own], self.channels[own], (begin, end), float(self.starts[n]), self.period)
