"""What was watched and what was lost, and cutting a window's events out of that. Times are in the source's ticks."""

from dataclasses import replace
from math import ceil, inf

import numpy as np

from neurofri_hw.core.events import LATEST_TICK, Gap
from neurofri_hw.fri.no_kernel.arrivals import Arrivals, Block
from neurofri_hw.stream.buffer import EventBuffer
from neurofri_hw.stream.plan import Plan
from neurofri_hw.stream.windows import Decoded, Span


class Timeline:
    """One unbroken run of the source's clock."""

    def __init__(self, after_reset: bool = False) -> None:
        self.after_reset = after_reset
        self.watched_from = 0
        self.reached: int | None = None  # None until the clock's first reading
        self.forgotten = -LATEST_TICK  # nothing is kept of what came before
        self.first_loss = -inf if after_reset else inf
        self._gaps: list[Gap] = []

    def reach(self, time: int) -> int:
        """Returns the latest reading so far."""
        self.reached = time if self.reached is None else max(time, self.reached)
        return self.reached

    def lose(self, *gaps: Gap) -> None:
        for gap in gaps:
            self._gaps.append(gap)
            self.first_loss = min(gap.start, self.first_loss)

    def loss_in(self, begin: int, end: int) -> str:
        """The reason for the first gap that touches this span, if any does."""
        inside = [gap for gap in self._gaps if gap.start < end and gap.end >= begin]
        return min(inside).reason if inside else ""

    def whole_until(self, begin: int) -> int:
        """How far a span from then on may reach, with no gap in it."""
        return min((gap.start for gap in self._gaps if gap.end >= begin), default=LATEST_TICK)

    def forget_before(self, time: int) -> None:
        self.forgotten = max(self.forgotten, time)
        self._gaps = [gap for gap in self._gaps if gap.end >= self.forgotten]


class Cutter:
    """Gives a window its events: in time order for a fit of their rate, and otherwise by channel."""

    def __init__(self, plan: Plan, ticks_per_second: int, buffer: EventBuffer, in_order: bool) -> None:
        self._plan, self.ticks_per_second, self._buffer, self._in_order = plan, ticks_per_second, buffer, in_order
        self._epoch: int | None = None  # the first window's start

    def fill(self, window: Decoded, span: Span, margin: int, reached: int, timeline: Timeline) -> None:
        plan, rate, origin, period = self._plan, self.ticks_per_second, window.origin, window.problem.period
        begin, end = span.first - margin, span.end + margin
        if plan.settled:
            reach = ceil(window.problem.model.reach * rate)
            begin, end = origin + ceil(plan.settled[0] * period * rate) + reach, span.end - reach
        end = max(begin, min(end, reached + 1))
        if self._epoch is None:
            self._epoch = origin
        start = (origin - self._epoch) / rate

        if self._in_order:
            watched_from, watched_to = (max(begin, timeline.watched_from) - origin) / rate, (end - origin) / rate
            if not window.partial:
                watched_to = max(watched_to, period * plan.periods)
            events = self._buffer.in_order(begin, end, origin)
            window.arrivals = Arrivals(*events, (watched_from, watched_to), start, period, plan.periods)
        else:
            # Levels that are counted from the first event are wrong for good once any event is lost.
            levels_are_known = plan.initial is None or timeline.first_loss >= end
            observation, window.channels = self._buffer.cut(begin, end, origin, period, levels_are_known)
            window.observation = replace(observation, start=start) if plan.may_slide else observation

    def block(
        self, origins: np.ndarray, firsts: np.ndarray, margin: int, period: float, timeline: Timeline
    ) -> tuple[Block, np.ndarray]:
        """As `fill` would, for whole windows from `Grid.spans`. Also gives the number of events inside each."""
        assert self._epoch is not None, "the first window is never in a block"
        rate, watched = self.ticks_per_second, np.empty((len(origins), 2), np.int64)
        watched[:, 0], watched[:, 1] = firsts[:-1] - margin, firsts[1:] + margin
        ticks, on, channels = self._buffer.in_ticks(int(watched[0, 0]), int(watched[-1, 1]))
        spans = (np.maximum(watched, timeline.watched_from) - origins[:, None]) / rate
        starts, inside = (origins - self._epoch) / rate, ticks.searchsorted(firsts)
        block = Block(ticks, on, channels, 1 / rate, period, origins, ticks.searchsorted(watched), spans, starts)
        return block, inside[1:] - inside[:-1]
