"""Following a repeating signal's innovations with a clock: which cycle each is in, and when the count is lost."""

from collections.abc import Sequence
from itertools import pairwise
from math import hypot
from typing import NamedTuple

from neurofri_hw.fri.inference.clock import COUNTABLE, Clock

MOST_MISSES = 3  # ticks in a row that the clock does not expect, after which it starts again from them. Empirical
LEAST_VARIANCE = 1e-60  # in s², only so that an exact delay has a finite weight


class Tick(NamedTuple):
    """The moment that a window's innovations have in common: that of the first, as all of them give it."""

    number: int
    time: float
    variance: float
    order: list[int]  # for each innovation that is followed, its place among the window's
    lags: list[float]  # and how far it lies from the tick, in periods
    is_first: bool  # of a run of ticks through which the cycles are counted


class Follower:
    """The innovations keep the places in the period that they had in the first window."""

    def __init__(self, clock: Clock) -> None:
        self.clock, self.number, self.ticks = clock, 0, 0
        self._places: list[float] = []
        self._shares: list[float] = []
        self._order: list[int] = []  # the last window's
        self._clear = 0.0  # half the least distance between places. Within that, no other order can be better
        self._misses = 0

    def follow(self, times: Sequence[float], variances: Sequence[float]) -> Tick | None:
        """Takes a window's innovations, in ascending order. None if they are not where the clock has them."""
        clock = self.clock
        if len(times) != len(self._places):
            self._misses += 1
            return self._start(times, variances) if self._misses >= MOST_MISSES or not self._places else None
        gone, period, phase_std = clock.ahead(times[0])
        if phase_std > COUNTABLE * period or gone < -1:
            return self._start(times, variances)
        order, offsets = self._paired([gone + (time - times[0]) / period for time in times])
        steps = round(gone + (times[order[0]] - times[0]) / period - offsets[0])
        clock.move(steps)
        self.number += steps
        offset = sum(share * one for share, one in zip(self._shares, offsets))
        time = clock.origin + offset * clock.period
        variance = sum(share**2 * variances[k] for share, k in zip(self._shares, order))
        if abs(offset) > 2 * COUNTABLE or not clock.expects(time, variance, steps):
            self._misses += 1
            return self._start(times, variances) if self._misses >= MOST_MISSES else None
        clock.tick(time, variance)
        self._misses, self.ticks = 0, self.ticks + 1
        lags = [place + one - offset for place, one in zip(self._places, offsets)]
        return Tick(self.number, time, variance, order, lags, False)

    def _paired(self, phases: list[float]) -> tuple[list[int], list[float]]:
        """Which goes with each place, and how late it is. One may have gone over the window's border."""
        order, offsets = self._order, self._offsets(phases, self._order)
        if max(map(abs, offsets)) > self._clear:
            turns = ([(k + turn) % len(phases) for k in range(len(phases))] for turn in range(len(phases)))
            self._order = order = min(turns, key=lambda turn: hypot(*self._offsets(phases, turn)))
            offsets = self._offsets(phases, order)
        return order, offsets

    def _offsets(self, phases: list[float], order: list[int]) -> list[float]:
        return [(phases[k] - place + 0.5) % 1 - 0.5 for k, place in zip(order, self._places)]

    def _start(self, times: Sequence[float], variances: Sequence[float]) -> Tick:
        clock, count = self.clock, len(times)
        phases, order = [(time - times[0]) / clock.period for time in times], list(range(count))
        if count == len(self._places):  # each innovation keeps its identity, as far as their spacing shows it
            pairs = (self._paired([phase - first for phase in phases]) for first in phases)
            order = min(pairs, key=lambda pair: hypot(*pair[1]))[0]
        self._places = [(phases[k] - phases[order[0]]) % 1 for k in order]
        self._order, self._clear = order, min(b - a for a, b in pairwise([*sorted(self._places), 1])) / 2
        weights = [1 / max(variances[k], LEAST_VARIANCE) for k in order]
        self._shares = [weight / sum(weights) for weight in weights]
        if self.ticks:
            clock.forget_the_drift()
        clock.jump(times[order[0]])
        clock.tick(times[order[0]], 1 / sum(weights))
        self._misses, self.number, self.ticks = 0, self.number + 1, 1
        return Tick(self.number, times[order[0]], 1 / sum(weights), order, self._places, True)
