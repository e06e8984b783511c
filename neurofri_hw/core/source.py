"""The base of every source: whatever a device or file delivers, the batches that leave it are safe to use."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Self

import numpy as np

from neurofri_hw.core.events import LATEST_TICK, EventBatch, Gap, SourceInfo

REORDER_LIMIT_S = 100e-6  # sensors swap neighbouring stamps by a few ticks; more than this is another clock
STRAY_LIMITS = 10


class Source:
    """Subclasses set `info` and supply `_read`. Coordinates come out inside the sensor, and time never runs back
    except across a batch marked `restart`."""

    info: SourceInfo

    def __init__(self) -> None:
        self._counts: dict[str, int] = {}
        self._latest: int | None = None

    def _read(self) -> Iterator[EventBatch]:
        raise NotImplementedError

    def warn(self, message: str, count: int = 0) -> None:
        """Note a fault once; with a count, the totals add up."""
        self._counts[message] = self._counts.get(message, 0) + count

    @property
    def warnings(self) -> list[str]:
        return [f"{message} (count: {n})" if n else message for message, n in list(self._counts.items())]

    @property
    def progress(self) -> float | None:
        return None

    def __iter__(self) -> Iterator[EventBatch]:
        for batch in self._read():
            if len(batch):
                yield from self._in_order(self._inside_sensor(batch))
            else:
                self._latest = None if batch.restart else self._latest
                yield batch

    def close(self) -> None:
        pass

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _inside_sensor(self, batch: EventBatch) -> EventBatch:
        x, y = batch.x.view(np.uint16), batch.y.view(np.uint16)
        if x.max() < self.info.width and y.max() < self.info.height:
            return batch
        inside = (x < self.info.width) & (y < self.info.height)
        size = f"{self.info.width}x{self.info.height}"
        self.warn(f"events outside the {size} sensor were left out", len(batch) - int(inside.sum()))
        return batch.select(inside)

    def _in_order(self, batch: EventBatch) -> Iterator[EventBatch]:
        t = batch.t
        if not len(t):
            yield batch
            return
        previous = int(t[0]) if batch.restart or self._latest is None else self._latest
        if t[0] >= previous > -LATEST_TICK and t[-1] < LATEST_TICK and not (t[1:] < t[:-1]).any():
            self._latest = int(t[-1])
            yield batch
            return
        possible = (t > -LATEST_TICK) & (t < LATEST_TICK)
        if not possible.all():
            self.warn("events with impossible times were left out", len(t) - int(possible.sum()))
            yield from self._in_order(batch.select(possible))
            return
        limit = max(1, round(REORDER_LIMIT_S * self.info.ticks_per_second))
        if (strays := _strays(t, previous, limit)).any():
            self.warn("single events whose times contradict their neighbours' were left out", int(strays.sum()))
            yield from self._in_order(batch.select(~strays))
            return
        resets = np.flatnonzero(t < np.concatenate(([previous], t[:-1])) - limit).tolist()
        if resets:
            self.warn("the clock stepped back or was reset; the windows at each step are gaps", len(resets))
        pending = list(batch.triggers)
        for index, (begin, end) in enumerate(pairwise([0, *resets, len(t)])):
            part = batch.select(slice(begin, end))
            times = np.maximum.accumulate(part.t if index else np.maximum(part.t, previous))
            if nudged := int((times != part.t).sum()):
                self.warn("events stamped just before the one ahead of them were given its time", nudged)
            last = index == len(resets)
            taken = len(pending) if last else _triggers_before_reset(pending, times)
            mine, pending = pending[:taken], pending[taken:]
            gaps: tuple[Gap, ...] = () if index else batch.gaps
            self._latest = int(times[-1]) if len(times) else self._latest
            restart = bool(index) or batch.restart
            until = batch.until if last else None
            yield replace(part, t=times, triggers=tuple(mine), gaps=gaps, until=until, restart=restart)


def _strays(times: np.ndarray, previous: int, limit: int) -> np.ndarray:
    """One spoilt stamp, far from two neighbours that agree, is no reset of the clock."""
    before, own, after = np.append(previous, times[:-2])[: len(times) - 1], times[:-1], times[1:]
    outside = np.maximum(own - after, before - own)
    return np.append((after >= before) & (outside > STRAY_LIMITS * limit) & (outside > 2 * (after - before)), False)


def _triggers_before_reset(triggers: list[int], times: np.ndarray) -> int:
    """How many of the triggers, which are in the order they came, belong with these events."""
    earlier = -LATEST_TICK
    for index, time in enumerate(triggers):
        if not len(times) or not max(earlier, times[0]) <= time <= times[-1]:
            return index
        earlier = time
    return len(triggers)
