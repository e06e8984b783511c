"""The events of a sample, by place: where pixels blink, and where they follow a given period."""

from collections.abc import Iterator
from functools import cached_property
from itertools import islice
from typing import Literal, NamedTuple

import numpy as np
from scipy import ndimage, special

from neurofri_hw.core.compiling import compiled
from neurofri_hw.core.events import EventBatch, SourceInfo
from neurofri_hw.fri.inference.tests import RISKS
from neurofri_hw.fri.periodic.cells import Cells, cells_for
from neurofri_hw.fri.periodic.periodogram import ZOOM, add_lines
from neurofri_hw.fri.periodic.search import Periodicity, shows_pooled
from neurofri_hw.fri.periodic.spectrum import SURE_PERIODS, Signed
from neurofri_hw.stream.plan import Region

MOST_REGIONS, MOST_BLINKING = 32, 8  # these bound the cost of a scan
# The rest are empirical, from simulated scenes and from real recordings.
FINER, ACROSS = 4, 16  # times as fine as the usual cells; and how many coarse ones span the sensor
LEAKING = 0.9  # hot pixels and leaks fire one way, and often at a steady rate; a light that blinks goes both ways
LEANING, ODD = 0.25, 3.0  # or they lean that way by this share, and so many times as far as any neighbour
MANY = 10  # events, to tell that
BODY, PATCH_BODY = 0.35, 0.2  # of the peak response, where a light's region ends, and a moving thing's
GLOW = 0.2  # of the strongest light's: what is fainter at the same rate is its glow or reflection
REGULAR = 1.2  # turns a period: the pixels of a light itself go both ways in most
LIVELIEST = 0.95  # this quantile of a region's pixels stands for those that see its source best
FEWEST_TURNS = 6  # of a pixel that blinks
STANDS_OUT = 1.5  # times what chance gives, the excess power of a place that is counted to a source
ONE_SIDED = 0.25  # the share of a keyed light's events that is left when ON and OFF cancel within each bit
HALVES_AGREE = 0.3  # the correlation of a keyed light's two halves, bit by bit
MOST_EDGES = 32  # in a period; more are a message that happens to repeat
IN_PHASE = 0.5  # the coherence of pixels that see one light


class Place(NamedTuple):
    """Where a source is, and how the pixels there see it."""

    region: Region
    kind: Literal["lamp", "motion", "glow"]  # they follow it together; each in its own phase; or only on average


@compiled
def _tally(x: np.ndarray, y: np.ndarray, on: np.ndarray, tallies: np.ndarray) -> None:
    """For each pixel: its OFF events, its ON events, its changes of polarity, and its last sign. They share a line of
    the cache."""
    for i in range(len(on)):
        row, column, sign = np.uint16(y[i]), np.uint16(x[i]), 2 * on[i] - 1
        tallies[row, column, np.uint8(on[i])] += 1
        tallies[row, column, 2] += tallies[row, column, 3] == -sign
        tallies[row, column, 3] = sign


@compiled
def _select(
    t: np.ndarray, x: np.ndarray, y: np.ndarray, on: np.ndarray, mask: np.ndarray, rate: float, kept: Signed
) -> None:
    """The events of these pixels, in seconds from the first of all. `kept` has room for just so many."""
    times, signs, pixels = kept
    count = np.uint64(0)
    for i in range(len(t)):
        if count == len(times):
            break
        row, column = np.uint16(y[i]), np.uint16(x[i])
        times[count], signs[count], pixels[count] = (t[i] - t[0]) / rate, 2 * on[i] - 1, row * mask.shape[1] + column
        count += np.uint64(mask[row, column])


def _columns(events: EventBatch) -> list[np.ndarray]:
    """All of one kind of array, so that the loops over them are compiled once."""
    return [np.require(column, requirements=("C", "W")) for column in (events.t, events.x, events.y, events.on)]


def tallies_of(events: EventBatch) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Images of the events, of those that are ON, and of how often each pixel changed polarity."""
    tallies = np.zeros((int(events.y.max()) + 1, int(events.x.max()) + 1, 4), np.int32)
    _, x, y, on = _columns(events)
    _tally(x, y, on, tallies)
    return tallies[..., 0] + tallies[..., 1], tallies[..., 1], tallies[..., 2]


def _leaking(counts: np.ndarray, ons: np.ndarray) -> np.ndarray:
    """Pixels that fire one way, or do so beside what they see and far more than their neighbours."""
    net, around = np.abs(2 * ons - counts), np.arange(9).reshape(3, 3) != 4
    is_odd = (net > LEANING * counts) & (net > ODD * ndimage.maximum_filter(net, footprint=around, mode="constant"))
    return np.asarray((net >= MANY) & (is_odd | (net >= LEAKING * counts)))


class Scene:
    def __init__(self, events: EventBatch, info: SourceInfo) -> None:
        counts, ons, turns = tallies_of(events)  # passing motion makes many events but few turns
        self.shape: tuple[int, int] = counts.shape[0], counts.shape[1]
        self.whole: Region = (0, 0, info.width, info.height)
        self.camera, self.span = info.height > 1, int(events.t[-1] - events.t[0] + 1) / info.ticks_per_second
        sound = ~_leaking(counts, ons) | (not self.camera)
        self._places = np.indices(self.shape, np.int32)[::-1].reshape(2, -1)
        self.counts, self.turns = counts * sound, turns * sound
        self._columns, self._ticks_per_second = _columns(events), info.ticks_per_second

    @cached_property
    def events(self) -> Signed:
        return self.inside(np.ones(self.shape, bool))

    def mask(self, region: Region, margin: int = 0) -> np.ndarray:
        x, y, width, height = region
        mask = np.zeros(self.shape, bool)
        mask[max(y - margin, 0) : y + height + margin, max(x - margin, 0) : x + width + margin] = True
        return mask

    def inside(self, mask: np.ndarray) -> Signed:
        count = int(self.counts[mask].sum())
        kept = Signed(np.empty(count), np.empty(count, np.int8), np.empty(count, np.int32))
        t, x, y, on = self._columns
        _select(t, x, y, on, mask & (self.counts > 0), float(self._ticks_per_second), kept)
        return kept

    def count_in(self, region: Region) -> int:
        return int(self.within(self.counts, region).sum())

    def cellings(self, mask: np.ndarray) -> list[Cells]:
        """Cells that hold most of what happens there, and finer ones where pixels turn most, for a small rotor."""
        coarse = cells_for(self._places, (self.counts * mask).ravel())
        if coarse.side < FINER:
            return [coarse]
        return [coarse, cells_for(self._places, (self.turns * mask).ravel(), coarse.side // FINER)]

    def coarse_cells(self) -> Cells:
        return cells_for(self._places, self.counts.ravel(), -(-max(self.shape) // ACROSS))

    def blinking(self) -> list[Region]:
        """Where pixels keep turning, regularly or not."""
        return list(islice(self._blobs(self.turns * (self.turns >= FEWEST_TURNS), faintest=0.0), MOST_BLINKING))

    def lines(self, events: Signed, found: Periodicity) -> tuple[np.ndarray, np.ndarray]:
        """Each pixel's Fourier coefficient at the leading harmonic, and its count, in the span that showed it."""
        pixels = np.arange(self.counts.size, dtype=np.int32)
        sums, counts = np.zeros((len(pixels), 1), complex), np.zeros(len(pixels), np.int64)
        add_lines(events.until(found.span), pixels, found.leading / found.period, 0.0, np.inf, sums, counts)
        return sums.reshape(self.shape), counts.reshape(self.shape)

    def places(self, events: Signed, found: Periodicity) -> list[Place]:
        """The sources of this period. Where no pixel sees one directly, it is the light of the whole scene."""
        line, counts = self.lines(events, found)
        # Events at random give each pixel a power equal to its count, with as large a standard deviation.
        excess = np.abs(line) ** 2 - counts
        blobs = self._blobs(np.sqrt(np.maximum(excess, 0)) * (excess > STANDS_OUT * counts), GLOW)
        if not self.camera:
            return [Place(region, "lamp") for region in blobs]
        if found.moves_on:  # so it needs room beyond the pixels where it is now
            busy = _around(_patch(ndimage.uniform_filter(counts * 1.0, 3 * found.side, mode="constant"), found.side))
            reach = _around(self.mask(busy, max(busy[2:]) // 2))
            is_moving = self.is_noticed(busy, found.period) and not self.switches_as_one(busy, found.period)
            return [Place(reach, "motion")] if is_moving else []
        brightest = next(blobs, None)
        is_direct = bool(brightest and self.is_followed(brightest, found.period))
        # A line that shows only when all pixels are pooled has no cells, unless some pixels follow it by themselves.
        if (found.side or is_direct) and (patch := self._moving(line, counts, found.side or 1, found.period)):
            return [Place(patch, "motion")]
        if brightest and is_direct:
            return [Place(one, "lamp") for one in (brightest, *blobs) if self.is_followed(one, found.period)]
        # A scene's light is steady, so a line that a longer span loses came of something else.
        spans = {found.span, min(ZOOM * found.span, self.span)}
        is_steady = all(shows_pooled(events, line.size, found, span) for span in spans)
        return [Place(self.whole, "glow")] if is_steady else []

    def _moving(self, line: np.ndarray, counts: np.ndarray, side: int, period: float) -> Region | None:
        """The area that holds most of a line's power, if its cells see it in different phases."""
        cells, strength = self.carried(line, counts, side)
        if not strength.any():
            return None
        body = _patch(strength, side)
        is_in_phase = abs(cells[body].sum()) >= IN_PHASE * np.abs(cells[body]).sum()
        return None if is_in_phase or not self.is_noticed(_around(body), period) else _around(body)

    @staticmethod
    def carried(line: np.ndarray, counts: np.ndarray, side: int) -> tuple[np.ndarray, np.ndarray]:
        """The coefficient of the cell around each pixel, and the size of the line nearby where that stands out."""
        cells, chance = (ndimage.uniform_filter(one, side, mode="constant") * side**2 for one in (line, counts * 1.0))
        power, chance = (ndimage.uniform_filter(one, 3 * side, mode="constant") for one in (np.abs(cells) ** 2, chance))
        excess = power - chance
        return cells, np.sqrt(np.maximum(excess, 0)) * (excess > STANDS_OUT * np.maximum(chance, 1))

    def is_followed(self, region: Region, period: float) -> bool:
        return self.turns_in(region) >= REGULAR * self.span / period

    def is_noticed(self, region: Region, period: float) -> bool:
        """Whether any pixels see a rhythm for themselves, at least once in as many periods as make it sure."""
        return bool(self.turns_in(region, LIVELIEST) * SURE_PERIODS >= self.span / period)

    def switches_as_one(self, region: Region, bit: float) -> bool:
        """Whether the two halves of a region rise and fall together, as in one light and not in noise or motion."""
        times, signs, pixels = self.inside(self.mask(region))
        along = np.unravel_index(pixels, self.shape)[region[2] >= region[3]]
        is_later, bins = along > along.mean(), np.unique((times / bit).astype(np.int64), return_inverse=True)[1]
        first, second = (np.bincount(bins, signs * half) for half in (~is_later, is_later))
        if np.abs(first + second).sum() < ONE_SIDED * len(signs):
            return False
        products = first * second
        by_chance = -special.ndtri(RISKS.clock) * np.sqrt(products @ products)
        return bool(products.sum() > max(by_chance, HALVES_AGREE * np.sqrt((first @ first) * (second @ second))))

    def turns_in(self, region: Region, quantile: float = 0.75) -> float:
        """How often the livelier pixels of a region turned."""
        return float(np.quantile(self.within(self.turns, region), quantile))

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
            lit = body & (response >= BODY * smooth[peak])
            skirt = smooth[body].max() > smooth[peak]  # of a brighter light, which is listed already
            unspent[ndimage.maximum_filter(body, 5)] = 0
            if lit.sum() > 1 and not skirt:  # one pixel alone is more often a faulty one than a light
                yield _around(lit)


def _patch(strength: np.ndarray, side: int) -> np.ndarray:
    """The connected area that holds most of it. Gaps of about a cell do not part it."""
    body = strength > PATCH_BODY * strength.max()
    labels, _ = ndimage.label(ndimage.maximum_filter(body, 2 * side + 3))
    return np.asarray(body & (labels == np.argmax(np.bincount(labels[body], strength[body]))))


def _around(mask: np.ndarray) -> Region:
    rows, columns = np.nonzero(mask)
    x, y = int(columns.min()), int(rows.min())
    return x, y, int(columns.max()) - x + 1, int(rows.max()) - y + 1
