"""A loss whose place among the events is only roughly known."""

from collections.abc import Callable
from dataclasses import replace

from neurofri_hw.core.events import EventBatch, Gap


class Losses:
    """A queue that overflows may drop its oldest entries or its newest.

    So the gap runs from the last event before the batch in which the loss is noticed, to the first one after that.
    """

    def __init__(self, warn: Callable[[str, int], None]) -> None:
        self._warn, self._reason, self._fresh = warn, "", False
        self._latest: int | None = None

    def begin(self, reason: str) -> None:
        self._warn(f"{reason}; the windows around that are gaps", 1)
        self._reason, self._fresh = reason, True

    def mark(self, batch: EventBatch) -> EventBatch:
        fresh, self._fresh = self._fresh, False
        if not len(batch):
            return batch
        first, last = int(batch.t[0]), int(batch.t[-1])
        begin, self._latest = first if self._latest is None else self._latest, last
        if not self._reason:
            return batch
        gap = Gap(begin, max(begin, last if fresh else first), self._reason)
        self._reason = self._reason if fresh else ""
        return replace(batch, gaps=(*batch.gaps, gap))
