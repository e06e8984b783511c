"""The first moments of a source, to look for lights in."""

import itertools
from collections.abc import Iterable

from neurofri_hw.core.events import EventBatch, SourceInfo, join

SCAN_S = 2.0
MOST_EVENTS = 4_000_000


def gather(batches: Iterable[EventBatch], info: SourceInfo, seconds: float) -> list[EventBatch]:
    """The first batches of a source, enough to scan."""
    taken, count, first = [], 0, None
    for batch in batches:
        taken.append(batch)
        count += len(batch)
        first = (int(batch.t[0]) if len(batch) else batch.reached) if first is None else first
        elapsed = 0 if batch.reached is None or first is None else batch.reached - first
        if count >= MOST_EVENTS or elapsed >= seconds * info.ticks_per_second:
            break
    return taken


def sample_of(batches: list[EventBatch], info: SourceInfo, seconds: float) -> EventBatch:
    """The longest stretch of them on one clock, cut to length."""
    cuts = [0, *(n for n, batch in enumerate(batches) if n and batch.restart), len(batches)]
    events = max((join(batches[a:b]) for a, b in itertools.pairwise(cuts)), key=len)
    elapsed = (events.t - events.t[:1].sum()) / info.ticks_per_second
    return events.select(slice(0, min(MOST_EVENTS, int(elapsed.searchsorted(seconds)))))
