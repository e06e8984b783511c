"""Where on the sensor the events were at a given time."""

import base64
from collections import deque
from collections.abc import Iterator
from math import ceil
from typing import Any, NamedTuple

import numpy as np

from neurofri_hw.core.events import LATEST_TICK, EventBatch, SourceInfo

WIDEST_PICTURE = 640  # pixels; a larger sensor is binned
# A batch is thinned to this many events a second, but never to fewer than the second number.
SAMPLED_RATE, FEWEST_SAMPLED = 400_000, 2000
# A decoder gives a window long after its events while it is learning, so this much of the past is kept.
MOST_EVENTS, MOST_STRIPS = 1_000_000, 1000
BRIGHTEST = 0.995  # this quantile of the active pixels is white, so that a hot pixel does not darken the rest
FEWEST_FOR_WHITE = 4  # events


class Strip(NamedTuple):
    """A sample of one batch."""

    times: np.ndarray
    pixels: np.ndarray  # of the picture, counted row by row
    every: int  # events that each one stands for
    reached: int
    restart: bool


class Film:
    """The latest events of a whole sensor. One thread adds to it, and any may take `strips`."""

    def __init__(self, info: SourceInfo) -> None:
        self._rate, self._binning = info.ticks_per_second, binning(info.width, info.height)
        self._shape = ceil(info.height / self._binning), ceil(info.width / self._binning)
        self._recent: deque[Strip] = deque()
        self._held, self._restart = 0, False
        self.strips: tuple[Strip, ...] = ()
        self.weight = 0  # of all that was ever added, in events

    def add(self, batch: EventBatch) -> None:
        self._restart |= batch.restart
        if batch.reached is None:
            return
        seconds = (int(batch.t[-1]) - int(batch.t[0])) / self._rate if len(batch) else 0
        every = max(1, ceil(len(batch) / max(FEWEST_SAMPLED, seconds * SAMPLED_RATE)))
        rows, columns = (places[::every].astype(np.int32) // self._binning for places in (batch.y, batch.x))
        strip = Strip(batch.t[::every].copy(), rows * self._shape[1] + columns, every, batch.reached, self._restart)
        self._recent.append(strip)
        self._held, self._restart = self._held + len(rows), False
        while len(self._recent) > 1 and (self._held > MOST_EVENTS or len(self._recent) > MOST_STRIPS):
            self._held -= len(self._recent.popleft().times)
        self.strips = tuple(self._recent)
        self.weight += len(rows) + len(self.strips)

    def exposed(self, strips: tuple[Strip, ...], middle: int | None, seconds: float) -> dict[str, Any]:
        """The picture and the events a second, for so long around a time in ticks. With no time, for the latest."""
        length = min(ceil(seconds * self._rate), LATEST_TICK)
        end = (strips[-1].reached if strips else 0) if middle is None else middle + length // 2
        begin, end = max(end - length, -LATEST_TICK), min(end, LATEST_TICK)
        counts, watched = np.zeros(self._shape[0] * self._shape[1]), list[int]()
        for strip in _touching(strips, begin, end):
            first, last = strip.times.searchsorted((begin, end + 1))
            np.add.at(counts, strip.pixels[first:last], float(strip.every))
            watched += [*strip.times[:1].tolist(), strip.reached]
        span = min(max(watched), end) - max(min(watched), begin) if watched else 0
        rate = float(counts.sum()) * self._rate / span if span > 0 else 0.0
        return {"picture": grey(counts.reshape(self._shape)), "rate": rate}


def _touching(strips: tuple[Strip, ...], begin: int, end: int) -> Iterator[Strip]:
    """If the clock has passed these times more than once, those of the last time."""
    found = False
    for strip in reversed(strips):
        if strip.reached >= begin and (strip.times[0] if len(strip.times) else strip.reached) <= end:
            found = True
            yield strip
        if found and (strip.restart or strip.reached < begin):
            return


def binning(width: int, height: int) -> int:
    return ceil(max(width, height) / WIDEST_PICTURE)


def grey(counts: np.ndarray) -> dict[str, Any]:
    white = max(float(np.quantile(counts[counts > 0], BRIGHTEST)) if counts.any() else 0, FEWEST_FOR_WHITE)
    return picture(255 * np.sqrt(np.minimum(counts / white, 1)))


def picture(values: np.ndarray) -> dict[str, Any]:
    """A byte for each pixel."""
    return {"size": values.shape[::-1], "data": base64.b64encode(values.astype(np.uint8).tobytes()).decode()}
