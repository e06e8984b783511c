"""A repeating signal's rate through a whole run, thinned out so that memory does not grow."""

from typing import NamedTuple

from neurofri_hw.core.results import Result
from neurofri_hw.fri.inference.following import Follower
from neurofri_hw.report.steadiness import follower_from, tick_of

MOST_POINTS = 2000  # more than a picture has pixels across
FOLLOWED = 0.5  # the share of the windows with innovations that keep a clock's step, if they repeat


class Point(NamedTuple):
    """What the clock knew after one window."""

    time_s: float  # on the source's clock
    hertz: float
    std: float
    stretch: int  # counts the clock's fresh starts, so that a break outlives the thinning


class RateHistory:
    """Takes one source's results in their order. Whenever it is full, it drops every other point."""

    def __init__(self) -> None:
        self.begin_s = self.end_s = 0.0
        self.blades: int | None = None
        self._follower: Follower | None = None
        self._kept: list[Point] = []
        self._latest: Point | None = None
        self._windows = self._found = self._in_step = self._stretch = 0
        self._every = 1

    def add(self, result: Result) -> None:
        if not self._windows:
            self.begin_s, self.blades = result.start_s, result.blades
        self._windows, self.end_s = self._windows + 1, result.start_s + result.folds * result.period_s
        if not (result.repeats and result.delays_s):
            return
        self._follower, self._found = self._follower or follower_from(result), self._found + 1
        tick, clock = tick_of(self._follower, result, self.begin_s), self._follower.clock
        if tick and tick.is_first:  # one tick says nothing of a rate
            self._stretch += 1
        elif tick:
            self._keep(
                Point(self.begin_s + tick.time, 1 / clock.period, clock.period_std / clock.period**2, self._stretch)
            )

    def _keep(self, point: Point) -> None:
        if self._in_step % self._every == 0:
            if len(self._kept) == MOST_POINTS:
                self._kept, self._every = self._kept[::2], 2 * self._every
            self._kept.append(point)
        self._in_step, self._latest = self._in_step + 1, point

    @property
    def points(self) -> list[Point]:
        """Up to the latest. There are none if the signal does not repeat."""
        if self._latest is None or self._in_step < FOLLOWED * self._found:
            return []
        return self._kept if self._kept[-1] is self._latest else [*self._kept, self._latest]
