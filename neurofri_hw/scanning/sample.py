"""The first moments of a source, to look for lights in."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import replace
from math import ceil

import numpy as np

from neurofri_hw.core.events import LATEST_TICK, EventBatch, SourceInfo, join

SCAN_S = 2.0
MOST_SCANNED = 8_000_000  # that are held to be scanned
GROWTH = 16  # room that is never written to costs no memory, while each move costs a copy
# So many events are stale if the wait after them is this long, and so many times what the next ones take.
MOST_STALE, USUAL_EVENTS, STALE_S, STALE_RATIO = 64, 500, 0.25, 4


def gather(batches: Iterable[EventBatch], info: SourceInfo, seconds: float) -> list[EventBatch]:
    """The first batches of a source, enough to scan."""
    taken, count, first = [], 0, None
    for batch in batches:
        taken.append(batch)
        count += len(batch)
        first = (int(batch.t[0]) if len(batch) else batch.reached) if first is None else first
        elapsed = 0 if batch.reached is None or first is None else batch.reached - first
        if count >= MOST_SCANNED or elapsed >= seconds * info.ticks_per_second:
            break
    return taken


class Gathered:
    """Batches on one clock, joined as they come, so that their events are never held twice."""

    def __init__(self) -> None:
        self._room, self._count = EventBatch.of(), 0
        self._marks: list[EventBatch] = []

    def add(self, batch: EventBatch) -> None:
        start, end = self._count, self._count + len(batch)
        has_levels = self._room.level is not None
        if end > len(self._room) or (batch.level is not None and not has_levels):
            self._grow(max(end, min(GROWTH * end, MOST_SCANNED)), has_levels or batch.level is not None)
        _copy(batch, self._room.select(slice(start, end)))
        self._marks.append(
            EventBatch.of(triggers=batch.triggers, gaps=batch.gaps, until=batch.until, restart=batch.restart)
        )
        self._count = end

    def _grow(self, size: int, with_levels: bool) -> None:
        t, x, y, on = (np.empty(size, kind) for kind in (np.int64, np.int16, np.int16, np.bool_))
        room, held = EventBatch(t, x, y, on, np.empty(size) if with_levels else None), slice(self._count)
        _copy(self._room.select(held), room.select(held))
        self._room = room

    def joined(self) -> EventBatch:
        events = self._room.select(slice(self._count))
        return replace(join(self._marks), t=events.t, x=events.x, y=events.y, on=events.on, level=events.level)


def _copy(batch: EventBatch, room: EventBatch) -> None:
    room.t[:], room.x[:], room.y[:], room.on[:] = batch.t, batch.x, batch.y, batch.on
    if room.level is not None:
        room.level[:] = np.nan if batch.level is None else batch.level


def on_one_clock(batches: list[EventBatch]) -> EventBatch:
    """The longest run of them between restarts of the clock."""
    cuts = [0, *(n for n, batch in enumerate(batches) if n and batch.restart), len(batches)]
    return max((join(batches[a:b]) if b > a else EventBatch.of() for a, b in itertools.pairwise(cuts)), key=len)


def sample_of(batches: list[EventBatch], info: SourceInfo, seconds: float) -> EventBatch:
    """The longest run of them on one clock, cut to length."""
    events = on_one_clock(batches)
    end = int(events.t[:1].sum()) + min(ceil(seconds * info.ticks_per_second), LATEST_TICK)
    return events.select(slice(0, min(MOST_SCANNED, int(events.t.searchsorted(end)))))


def without_a_stale_start(batches: Iterable[EventBatch], info: SourceInfo) -> Iterator[EventBatch]:
    """A camera's buffer often holds a few old events, long before the rest or on another clock. They are no signal."""
    batches, held = iter(batches), list[EventBatch]()
    for batch in batches if info.height > 1 and not info.live else ():
        held.append(batch)
        if sum(map(len, held)) > MOST_STALE + USUAL_EVENTS:
            break
    times = np.concatenate([np.empty(0, np.int64), *(batch.t[: MOST_STALE + USUAL_EVENTS + 1] for batch in held)])
    stale = 0
    if len(times) > MOST_STALE + USUAL_EVENTS:
        steps, usual = np.diff(times[: MOST_STALE + 1]), times[MOST_STALE + USUAL_EVENTS] - times[MOST_STALE]
        jumps = np.flatnonzero((steps < 0) | (steps > max(STALE_RATIO * usual, STALE_S * info.ticks_per_second)))
        stale = int(jumps[-1]) + 1 if len(jumps) else 0
    for batch in held:
        if not stale or stale < len(batch):
            yield replace(batch.select(slice(stale, None)), restart=False) if stale else batch
        stale = max(stale - len(batch), 0)
    yield from batches
