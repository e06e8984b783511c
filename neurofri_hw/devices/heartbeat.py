"""A camera says nothing while nothing moves. To close windows in silence, its clock is carried on by the host's."""

from collections.abc import Callable
from dataclasses import replace

from neurofri_hw.core.events import MICROSECONDS, EventBatch, Gap

ALLOWANCE_S = 0.5  # for events that are still on their way
CLOCK_TOLERANCE = 1e-3


class Heartbeat:
    def __init__(self, clock: Callable[[], float], warn: Callable[[str, int], None]) -> None:
        self._clock, self._warn = clock, warn
        self._last: tuple[int, float] | None = None  # an event's time, and the host's when it came
        self._promised: int | None = None

    def mark(self, batch: EventBatch) -> EventBatch:
        if len(batch):
            first, promised, self._promised = int(batch.t[0]), self._promised, None
            self._last = int(batch.t[-1]), self._clock()
            if promised is None or first >= promised:
                return batch
            self._warn("events came so late that their windows had already closed as silent", 1)
            return replace(batch, gaps=(*batch.gaps, Gap(first, promised, "the source stalled")))
        if self._last is None or (silence := self._clock() - self._last[1] - ALLOWANCE_S) <= 0:
            return batch
        self._promised = self._last[0] + int(silence * (1 - CLOCK_TOLERANCE) * MICROSECONDS)
        return replace(batch, until=self._promised)
