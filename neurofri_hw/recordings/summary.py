"""What a source holds, in a few numbers."""

from collections.abc import Iterable
from fractions import Fraction
from typing import Any

import numpy as np

from neurofri_hw.core.events import MICROSECONDS, EventBatch, SourceInfo
from neurofri_hw.recordings.timing import Timing


def summarise(batches: Iterable[EventBatch], info: SourceInfo) -> dict[str, Any]:
    events = on = x = y = triggers = gaps = width = height = 0
    first = last = None
    timing = Timing(info) if info.height > 1 else None
    for batch in batches:
        if timing:
            timing.see(batch)
        triggers, gaps = triggers + len(batch.triggers), gaps + len(batch.gaps) + batch.restart
        if len(batch):
            events, on = events + len(batch), on + int(np.count_nonzero(batch.on))
            x, y = x + int(batch.x.sum(dtype=np.int64)), y + int(batch.y.sum(dtype=np.int64))
            width, height = max(width, int(batch.x.max()) + 1), max(height, int(batch.y.max()) + 1)
            first, last = int(batch.t[0]) if first is None else first, int(batch.t[-1])
    first, last = (
        None if t is None else round(Fraction(t * MICROSECONDS, info.ticks_per_second)) for t in (first, last)
    )
    return {
        "format": info.format,
        "sensor": info.sensor,
        "width": info.width if info.size_known else width,
        "height": info.height if info.size_known else height,
        "events": events,
        "on": on,
        "first_us": first,
        "last_us": last,
        "mean_x": x / events if events else None,
        "mean_y": y / events if events else None,
        "triggers": triggers,
        "gaps": gaps,
        "settings": info.settings,
        "timing": timing.facts() if timing else None,
    }


def activity(events: EventBatch, info: SourceInfo) -> np.ndarray:
    """Each pixel's number of events."""
    seen = int(events.x.max(initial=0)) + 1, int(events.y.max(initial=0)) + 1
    width, height = (info.width, info.height) if info.size_known else seen
    return np.bincount(events.y.astype(int) * width + events.x, minlength=width * height).reshape(height, width)
