"""The events of a sample, by place: where pixels blink, and where they follow a given period."""

from collections.abc import Iterator
from itertools import islice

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


@compiled
def _count_turns(pixels: np.ndarray, on: np.ndarray, turns: np.ndarray) -> None:
    last = np.full(len(turns), -1, np.int8)
    for i in range(len(pixels)):
        turns[pixels[i]] += last[pixels[i]] == 1 - on[i]
        last[pixels[i]] = on[i]


@compiled
def _add_lines(
    times: np.ndarray, signs: np.ndarray, owners: np.ndarray, hertz: float, turn: np.ndarray, sums: np.ndarray
) -> None:
    """Each owner's Fourier coefficient at one frequency. `turn` tabulates a cycle."""
    for i in range(len(times)):
        sums[owners[i]] += signs[i] * turn[np.int64(times[i] * hertz * len(turn) + 0.5) & (len(turn) - 1)]


class Scene:
    def __init__(self, events: EventBatch, info: SourceInfo) -> None:
        self.shape = int(events.y.max()) + 1, int(events.x.max()) + 1
        self.whole: Region = (0, 0, info.width, info.height)
        self.camera, self.tick = info.height > 1, 1 / info.ticks_per_second
        pixels = events.y.astype(np.int32) * self.shape[1] + events.x
        counts, ons = (np.bincount(pixels, weights, np.prod(self.shape)) for weights in (None, events.on))
        keep = ((np.abs(2 * ons - counts) < ONE_WAY * counts) | (counts < MANY) | (not self.camera))[pixels]
        self.span = (events.t[-1] - events.t[0] + 1) / info.ticks_per_second
        self.times = (events.t[keep] - events.t[0]) / info.ticks_per_second
        self.signs, self.pixels = 2.0 * events.on[keep] - 1, pixels[keep]
        self.x, self.y = events.x[keep], events.y[keep]
        self.counts = np.bincount(self.pixels, minlength=len(counts)).reshape(self.shape)
        # How often each pixel changed polarity. Passing motion makes many events but few turns.
        self.turns = np.zeros(self.shape, np.int64)
        _count_turns(self.pixels, events.on[keep], self.turns.ravel())

    def inside(self, region: Region) -> np.ndarray:
        x, y, width, height = region
        return np.flatnonzero((self.x >= x) & (self.x < x + width) & (self.y >= y) & (self.y < y + height))

    def cells(self) -> Iterator[np.ndarray | slice]:
        """The events of the whole scene, and of the cells that turn most often."""
        yield slice(None)
        rows, columns = np.indices(self.shape).reshape(2, -1)
        for side, most in CELLS.items() if self.camera else [(1, MOST_REGIONS)]:
            cell_of = rows // side * (self.shape[1] // side + 1) + columns // side
            turns = np.bincount(cell_of, self.turns.ravel())
            ranks = np.minimum(np.argsort(np.argsort(-turns, kind="stable")), most)
            rank = ranks.astype(np.uint8)[cell_of][self.pixels]
            order = np.argsort(rank, kind="stable")
            yield from np.split(order, np.cumsum(np.bincount(rank, minlength=most))[:most])[:most]

    def blinking(self) -> list[Region]:
        """Where pixels keep turning, regularly or not."""
        return list(islice(self._blobs(self.turns * (self.turns >= FEWEST_TURNS), faintest=0.0), MOST_BLINKING))

    def following(self, cell: Periodicity) -> list[Region]:
        """The lights of this period. Where no pixel sees one directly, it is the light of the whole scene."""
        strongest = [h for h in np.argsort(-cell.harmonics)[:HARMONICS_USED] if cell.harmonics[h] > 0]
        lines = np.zeros((len(strongest), self.counts.size), complex)
        for harmonic, sums in zip(strongest, lines):
            _add_lines(self.times, self.signs, self.pixels, harmonic / cell.period, _TURN, sums)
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
