"""The events of a sample, by place: where pixels blink, and where they follow a given period."""

from collections.abc import Iterator
from itertools import islice, pairwise
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from neurofri_hw.core.compiling import compiled
from neurofri_hw.core.events import EventBatch, SourceInfo
from neurofri_hw.stream.plan import Region
from neurofri_hw.stream.spectrum import Periodicity

CELLS = {8: 200, 32: 24}  # the sides of the cells that are searched for a period, and how many of each
ONE_WAY = 0.9  # hot pixels and leaks fire one way, and often at a steady rate; a light that blinks goes both ways
MANY = 10  # events, to tell that
BODY = 0.35  # of a light's peak response, where its region ends
GLOW = 0.2  # of the strongest light's: what is fainter at the same rate is its glow or reflection
MOST_REGIONS, MOST_BLINKING = 32, 8
REGULAR = 1.2  # turns a period: the pixels of a light itself go both ways in most
MOST_OF_IT = 0.7  # of the whole scene's line: a faint patch that holds as much is a light of its own
FEWEST_TURNS = 6
HARMONICS_USED = 3
_TURN = np.exp(2j * np.pi * np.arange(1024) / 1024)


class Signed(NamedTuple):
    """Events in time order."""

    times: np.ndarray
    signs: np.ndarray  # int8


@compiled
def _tally(pixels: np.ndarray, on: np.ndarray, counts: np.ndarray, ons: np.ndarray, turns: np.ndarray) -> None:
    last = np.full(len(turns), -1, np.int8)
    for i in range(len(pixels)):
        pixel = np.uint32(pixels[i])
        counts[pixel] += 1
        ons[pixel] += on[i]
        turns[pixel] += last[pixel] == 1 - on[i]
        last[pixel] = on[i]


@compiled
def _deal(events: Signed, pixels: np.ndarray, lot_of: np.ndarray, places: np.ndarray, dealt: Signed) -> None:
    """Each event goes to the next place of its pixel's lot, if that is not -1."""
    for i in range(len(pixels)):
        lot = lot_of[np.uint32(pixels[i])]
        if lot >= 0:
            place = places[lot]
            dealt.times[place], dealt.signs[place] = events.times[i], events.signs[i]
            places[lot] = place + 1


@compiled
def add_lines(events: Signed, owners: np.ndarray, hertz: float, sums: np.ndarray) -> None:
    """Each owner's Fourier coefficient at one frequency."""
    times, signs = events
    for i in range(len(times)):
        step = np.int64(times[i] * hertz * len(_TURN) + 0.5) & (len(_TURN) - 1)
        half_turn = (signs[i] < 0) * (len(_TURN) // 2)
        sums[np.uint32(owners[i])] += _TURN[np.uint32(step ^ half_turn)]


class Scene:
    def __init__(self, events: EventBatch, info: SourceInfo) -> None:
        self.shape = int(events.y.max()) + 1, int(events.x.max()) + 1
        self.whole: Region = (0, 0, info.width, info.height)
        self.camera, self.span = info.height > 1, (events.t[-1] - events.t[0] + 1) / info.ticks_per_second
        pixels, on = events.y * np.int32(self.shape[1]), np.ascontiguousarray(events.on)
        pixels += events.x
        # `turns` is how often each pixel changed polarity. Passing motion makes many events but few turns.
        counts, ons, turns = tallies = np.zeros((3, *self.shape), np.int32)
        _tally(pixels, on, *tallies.reshape(3, -1))
        sound = (np.abs(2 * ons - counts) < ONE_WAY * counts) | (counts < MANY) | (not self.camera)
        self.counts, self.turns = counts * sound, turns * sound
        kept = slice(None) if sound.all() else sound.ravel()[pixels]
        times = np.subtract(events.t[kept], events.t[0], out=np.empty(self.counts.sum()))
        times /= info.ticks_per_second
        self.events, self._pixels = Signed(times, 2 * on[kept].astype(np.int8) - 1), pixels[kept]

    def _lots(self, lot_of: np.ndarray, lots: int) -> list[Signed]:
        """The events of each lot of pixels. `lot_of` is an image, with -1 for a pixel that is in none."""
        sizes = np.bincount(lot_of.ravel() + 1, self.counts.ravel(), lots + 1)[1:].astype(int)
        bounds = np.append(0, np.cumsum(sizes))
        dealt = Signed(np.empty(bounds[-1]), np.empty(bounds[-1], np.int8))
        _deal(self.events, self._pixels, lot_of.astype(np.int16).ravel(), bounds[:-1].copy(), dealt)
        return [Signed(dealt.times[first:last], dealt.signs[first:last]) for first, last in pairwise(bounds)]

    def inside(self, region: Region) -> Signed:
        if self.count_in(region) == len(self._pixels):
            return self.events
        lot_of = np.full(self.shape, -1)
        self.within(lot_of, region)[:] = 0
        return self._lots(lot_of, 1)[0]

    def count_in(self, region: Region) -> int:
        return int(self.within(self.counts, region).sum())

    def cells(self) -> Iterator[tuple[Region, Signed]]:
        """The whole scene, and the cells that turn most often."""
        yield self.whole, self.events
        rows, columns = np.indices(self.shape)
        for side, most in CELLS.items() if self.camera else [(1, MOST_REGIONS)]:
            across = self.shape[1] // side + 1
            cell_of = rows // side * across + columns // side
            order = np.argsort(-np.bincount(cell_of.ravel(), self.turns.ravel()), kind="stable")
            ranks, chosen = np.argsort(order), order[:most].tolist()
            lots = self._lots(np.where(ranks < most, ranks, -1)[cell_of], len(chosen))
            yield from zip([(cell % across * side, cell // across * side, side, side) for cell in chosen], lots)
            del lots  # before the next are made

    def blinking(self) -> list[Region]:
        """Where pixels keep turning, regularly or not."""
        return list(islice(self._blobs(self.turns * (self.turns >= FEWEST_TURNS), faintest=0.0), MOST_BLINKING))

    def following(self, cell: Periodicity) -> list[Region]:
        """The lights of this period. Where no pixel sees one directly, it is the light of the whole scene."""
        strongest = [h for h in np.argsort(-cell.harmonics)[:HARMONICS_USED] if cell.harmonics[h] > 0]
        lines = np.zeros((len(strongest), self.counts.size), complex)
        for harmonic, sums in zip(strongest, lines):
            add_lines(self.events, self._pixels, harmonic / cell.period, sums)
        power = (np.abs(lines) ** 2).sum(axis=0)
        # Events at random give each pixel a power equal to its count, with as large a standard deviation.
        excess = power.reshape(self.shape) / len(strongest) - self.counts
        blobs = self._blobs(np.sqrt(np.maximum(excess, 0)) * (excess > 1.5 * self.counts), GLOW)
        if not self.camera:
            return list(blobs)
        brightest = next(blobs, None)
        if brightest is None:
            return [self.whole]
        if self.turns_in(brightest) >= REGULAR * self.span / cell.period:
            return [brightest, *(one for one in blobs if self.turns_in(one) >= REGULAR * self.span / cell.period)]
        line = lines[0].reshape(self.shape)
        return [brightest if abs(self.within(line, brightest).sum()) > MOST_OF_IT * abs(line.sum()) else self.whole]

    def turns_in(self, region: Region) -> float:
        """How often the livelier pixels of a region turned."""
        return float(np.quantile(self.within(self.turns, region), 0.75))

    @staticmethod
    def within(image: np.ndarray, region: Region) -> np.ndarray:
        x, y, width, height = region
        return image[y : y + height, x : x + width]

    def _blobs(self, response: np.ndarray, faintest: float) -> Iterator[Region]:
        """Strongest first."""
        if not self.camera:
            inputs = np.argsort(-response[0], kind="stable")[:MOST_REGIONS]
            yield from ((int(x), 0, 1, 1) for x in inputs if response[0, x] > 0)
            return
        smooth = ndimage.uniform_filter(response.astype(float), 3, mode="constant")
        floor = max(faintest, 1e-3) * smooth.max()
        unspent = smooth.copy()
        for _ in range(MOST_REGIONS):
            peak = np.unravel_index(np.argmax(unspent), self.shape)
            if unspent[peak] <= floor:
                break
            labels, _ = ndimage.label(smooth >= BODY * smooth[peak], np.ones((3, 3)))
            body = labels == labels[peak]
            rows, columns = np.nonzero(body & (response >= BODY * smooth[peak]))
            skirt = smooth[body].max() > smooth[peak]  # of a brighter light, which is listed already
            unspent[ndimage.maximum_filter(body, 5)] = 0
            if len(rows) > 1 and not skirt:  # one pixel alone is more often a faulty one than a light
                x, y = int(columns.min()), int(rows.min())
                yield x, y, int(columns.max()) - x + 1, int(rows.max()) - y + 1
