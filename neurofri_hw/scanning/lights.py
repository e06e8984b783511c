"""Finding what blinks: periods cell by cell, then for each period the pixels that follow it."""

import itertools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from neurofri_hw.core.events import EventBatch, SourceInfo, join
from neurofri_hw.core.results import PeriodicSource
from neurofri_hw.stream.spectrum import Periodicity, find_period

CELL = 8
MOST_CELLS = 400
MOST_EVENTS = 4_000_000
MOST_SOURCES = 16
MOST_PERIODS = 6
EDGE = 0.35  # of a source's peak response, where its region ends
SHORTEST_TICKS = 16  # a faster period is the clock's or the readout's
PATCH = 256  # pixels; strength counts no more of them, so that a lamp outranks the wall that it lights
SURE = 7.0  # standard deviations


class Found(NamedTuple):
    source: PeriodicSource
    harmonics: np.ndarray  # the power at each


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


def scan(events: EventBatch, info: SourceInfo) -> list[Found]:
    """Strongest first."""
    if len(events) < 2 or events.t[0] == events.t[-1]:
        return []
    scene = _Scene(events, info)
    cells = sorted(scene.periodic_cells(), key=lambda found: -found.strength)
    periods: list[float] = []
    found: list[Found] = []
    for cell in cells:
        if len(periods) < MOST_PERIODS and all(abs(cell.period / period - 1) > 0.02 for period in periods):
            periods.append(cell.period)
            for region in scene.regions(cell):
                if not any(_overlap(region, other.source.region) for other in found):
                    found += scene.confirm(region, cell.period)
    return sorted(found, key=lambda one: -one.source.strength)[:MOST_SOURCES]


def _overlap(a: tuple[int, int, int, int], b: tuple[int, int, int, int]) -> bool:
    return all(a[n] < b[n] + b[n + 2] and b[n] < a[n] + a[n + 2] for n in (0, 1))


class _Scene:
    def __init__(self, events: EventBatch, info: SourceInfo) -> None:
        self.shape = int(events.y.max()) + 1, int(events.x.max()) + 1
        self.camera, self.tick = info.height > 1, 1 / info.ticks_per_second
        pixels = events.y.astype(np.int64) * self.shape[1] + events.x
        counts, ons = (np.bincount(pixels, weights, np.prod(self.shape)) for weights in (None, events.on))
        # Hot pixels and leaks fire one way, and often at a steady rate. A light that blinks goes both ways.
        keep = ((np.abs(2 * ons - counts) < 0.9 * counts) | (not self.camera))[pixels]
        self.span = (events.t[-1] - events.t[0] + 1) / info.ticks_per_second
        self.times = (events.t[keep] - events.t[0]) / info.ticks_per_second
        self.signs, self.pixels = 2.0 * events.on[keep] - 1, pixels[keep]
        self.x, self.y = events.x[keep], events.y[keep]

    def periodic_cells(self) -> list[Periodicity]:
        side = CELL if self.camera else 1
        cells = (self.y // side).astype(np.int64) * self.shape[1] + self.x // side
        order = np.argsort(cells, kind="stable")
        groups = np.split(order, 1 + np.flatnonzero(np.diff(cells[order])))
        busiest = sorted(groups, key=len, reverse=True)
        # The busiest, and an even sample of the rest, so that motion elsewhere does not hide a dim light.
        chosen = busiest[:MOST_CELLS] + busiest[MOST_CELLS :: 1 + len(busiest) // (4 * MOST_CELLS)]
        return [found for mine in chosen if (found := find_period(self.times[mine], self.signs[mine], self.span))]

    def regions(self, cell: Periodicity) -> list[tuple[int, int, int, int]]:
        from scipy import ndimage

        size = int(np.prod(self.shape))
        counts, power = np.bincount(self.pixels, minlength=size), np.zeros(size)
        strongest = [harmonic for harmonic in np.argsort(-cell.harmonics)[:3] if cell.harmonics[harmonic] > 0]
        for harmonic in strongest:
            angle = (2 * np.pi * (self.times * (harmonic / cell.period) % 1)).astype(np.float32)
            power += sum(np.bincount(self.pixels, self.signs * part(angle), size) ** 2 for part in (np.cos, np.sin))
        # Events at random give each pixel a power equal to its count.
        excess, variance = (power / len(strongest) - counts).reshape(self.shape), counts.reshape(self.shape) ** 2.0
        if not self.camera:
            return [(int(x), 0, 1, 1) for x in np.flatnonzero(excess[0] > 3 * np.sqrt(variance[0]))[: 4 * MOST_SOURCES]]
        response = np.sqrt(np.maximum(excess, 0)) * (excess > 1.5 * np.sqrt(variance))
        smooth = ndimage.uniform_filter(response, 3, mode="constant")
        regions: list[tuple[int, int, int, int]] = []
        floor = 0.05 * smooth.max()
        for _ in range(3 * MOST_SOURCES):
            peak = np.unravel_index(np.argmax(smooth), self.shape)
            if smooth[peak] <= floor:
                break
            labels, _ = ndimage.label(smooth >= EDGE * smooth[peak], np.ones((3, 3)))
            body = labels == labels[peak]
            rows, columns = np.nonzero(body & (response >= EDGE * smooth[peak]))
            smooth[ndimage.binary_dilation(body, iterations=3)] = 0
            if len(rows) > 1:  # one pixel alone is more often a faulty one than a light
                x, y = int(columns.min()), int(rows.min())
                regions.append((x, y, int(columns.max()) - x + 1, int(rows.max()) - y + 1))
        return regions

    def confirm(self, region: tuple[int, int, int, int], period: float) -> list[Found]:
        """The region's own period, if it has one that this period's harmonics belong to."""
        x, y, width, height = region
        mine = (self.x >= x) & (self.x < x + width) & (self.y >= y) & (self.y < y + height)
        own = find_period(self.times[mine], self.signs[mine], self.span)
        if own is None or own.strength < SURE or own.period < SHORTEST_TICKS * self.tick:
            return []
        ratio = max(own.period / period, period / own.period)
        if abs(ratio / round(ratio) - 1) > 0.02:
            return []
        every = round(ratio) if own.period > period else 1
        if own.harmonics[::every].sum() < 0.75 * own.harmonics.sum():  # its cycles do differ from one to the next
            every = 1
        strength = own.strength * min(1.0, PATCH / (width * height)) ** 0.5
        return [Found(PeriodicSource(region, own.period / every, strength), own.harmonics[::every])]
