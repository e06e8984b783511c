"""The bounded queue between capture and decoding. Putting never waits: when it is full, its events become a gap."""

import threading
from collections import deque
from dataclasses import replace

from neurofri_hw.core.events import EventBatch, Gap, join

MOST_EVENTS = 8_000_000
BATCH_WEIGHT = 64  # a batch's own memory, in events
SENT_AT_ONCE = 1 << 18
MOST_MARKS = 100_000
BEHIND = "decoding fell behind; use smaller channels.regions, or record now and decode later"


class Backlog:
    def __init__(self, most: int = MOST_EVENTS, reason: str = BEHIND) -> None:
        self.reason = reason
        self._most, self._weight, self._ended = most, 0, False
        self._batches: deque[EventBatch] = deque()
        self._changed = threading.Condition()
        self.dropped = 0

    def put(self, batch: EventBatch) -> None:
        with self._changed:
            if self._batches and not len(batch) and not (batch.triggers or batch.gaps or batch.restart):
                if batch.until is not None:  # a heartbeat needs no place of its own
                    self._batches[-1] = replace(self._batches[-1], until=batch.until)
                return
            if self._weight + len(batch) > self._most:
                self._shed()
            self._batches.append(batch)
            self._weight += len(batch) + BATCH_WEIGHT
            self._changed.notify()

    def end(self) -> None:
        with self._changed:
            self._ended = True
            self._changed.notify()

    def take(self) -> EventBatch | None:
        """Waits for a batch; None after the end."""
        with self._changed:
            self._changed.wait_for(lambda: self._batches or self._ended)
            run = self._run(SENT_AT_ONCE)
        return join(run) if run else None

    def _run(self, most: float) -> list[EventBatch]:
        """The oldest batches, up to the next restart."""
        run, weight = list[EventBatch](), 0
        while self._batches and weight < most and not (run and self._batches[0].restart):
            run.append(self._batches.popleft())
            weight += len(run[-1]) + BATCH_WEIGHT
        self._weight -= weight
        return run

    def _shed(self) -> None:
        stubs = []
        while run := self._run(float("inf")):
            self.dropped += sum(map(len, run))
            ends = [int(time) for batch in run if len(batch) for time in batch.t[[0, -1]]]
            ends += [time for batch in run for gap in batch.gaps for time in gap[:2]]
            triggers = tuple(time for batch in run for time in batch.triggers)[-MOST_MARKS:]
            gaps = (Gap(min(ends), max(ends), self.reason),) if ends else ()
            until = max((batch.reached for batch in run if batch.reached is not None), default=None)
            stubs.append(EventBatch.of(triggers=triggers, gaps=gaps, until=until, restart=run[0].restart))
        self._batches.extend(stubs[-MOST_MARKS:])
        self._weight = BATCH_WEIGHT * len(self._batches)
