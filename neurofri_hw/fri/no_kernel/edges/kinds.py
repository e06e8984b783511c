"""Learning the kinds of edge that a light has, each with its response, and telling an edge from a ramp."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from neurofri_hw.core.compiling import compiled
from neurofri_hw.fri.no_kernel.arrivals import Arrivals, Layout
from neurofri_hw.fri.no_kernel.edges.bursts import Seen
from neurofri_hw.fri.no_kernel.edges.curve import curves_of
from neurofri_hw.fri.no_kernel.edges.edge_fit import EDGE, fit_edges, joined
from neurofri_hw.fri.no_kernel.edges.response import Response, Sighting, first_scale, learn_response
from neurofri_hw.fri.no_kernel.noise import is_regular

ROUNDS = 2  # of aligning the edges and learning their response again
FITTED_LEAD = 3.0  # in scales: how far ahead of a burst, and past it, its events are fitted
LONGEST_LEAD = 1 / 6  # of a period, so that a broad burst is not fitted with the one before it
ENOUGH_BURSTS = 400  # more would not improve a response
MOST_SPLITS = 2  # so that each polarity has at most four kinds
# An edge's distribution may be this far from its kind's, and further by what chance gives few events.
MISFIT, MISFIT_BY_CHANCE = 0.3, 1.6
# A burst is an edge if it is front-loaded: half of its events come in this much of its length (a decay gives 0.23,
# a ramp or a hump 0.5);
FRONT_LOADED = 0.33
# or if each pixel's events take up no more than this much of the time from one such burst to the next,
BRIEF = 0.2
PIXEL_TIME = 150e-6  # beside what a pixel itself needs;
# or, where it keeps no rhythm that would make it a flicker, if it is over too soon to be motion.
QUICK = 2e-3
EARLY_MIDDLE_LATE = (0.05, 0.5, 0.95)  # the shares of its events that mark the length of a burst
QUARTILES_TO_ENDS = 1.645 / 0.674  # as for a Gaussian
LONGEST_DECAY = 0.6  # of a period
BUMP = 6.0  # times the rate of the ramp under it
FEWEST_TO_SPACE = 6  # bursts of a keyed light, to know the time between them


@dataclass(frozen=True, eq=False)
class Kind:
    side: int
    response: Response
    events: float  # in a typical burst
    length: float  # from a burst's start to its last event
    offset: float  # from a burst's start to its delay
    reach: float  # how far from there the delay is sought
    longest_lead: float
    seen: int  # how many edges it was learned from
    ramp: bool = False
    brief: bool = True  # even by the stricter measure that a lone edge beside a ramp must meet

    @property
    def lead(self) -> float:
        return min(FITTED_LEAD * self.response.scale, self.longest_lead)


KIND = np.dtype(
    [(name, "i8") for name in ("side", "ramp", "repeats")]
    + [(name, "f8") for name in ("events", "length", "offset", "lead", "reach", "rise", "scale")]
)


class Table(NamedTuple):
    """The kinds, as compiled code takes them."""

    kinds: np.ndarray  # of KIND
    curves: np.ndarray  # of CURVE

    @classmethod
    def of(cls, kinds: Sequence[Kind], repeats: bool) -> "Table":
        rows = [
            (k.side, k.ramp, repeats, k.events, k.length, k.offset, k.lead, k.reach, k.response.rise, k.response.scale)
            for k in kinds
        ]
        return cls(np.array(rows, KIND), curves_of([kind.response for kind in kinds]))

    def laid_out(self, seen: Seen) -> np.ndarray:
        return _lay_out(seen.bursts, self.kinds, seen.backgrounds, *seen.arrivals.span)

    def fit(self, window: Arrivals, layout: Layout, edges: np.ndarray) -> None:
        fit_edges(window.times, window.on, window.channels, layout.group_of, self.kinds, self.curves, edges)


@compiled
def _lay_out(bursts: np.ndarray, kinds: np.ndarray, backgrounds: np.ndarray, begin: float, end: float) -> np.ndarray:
    """An edge for each burst, with the kind nearest in size, and its own part of the stretch that was watched.

    The kind is -1 if the burst is mixed or its polarity has none.
    """
    edges = np.zeros(len(bursts), EDGE)
    for n in range(len(bursts)):
        burst, edge, nearest = bursts[n], edges[n], np.inf
        edge.side, edge.kind, edge.background, edge.delay = burst.side, -1, backgrounds[burst.side], burst.start
        for number in range(len(kinds)):
            apart = abs(np.log(burst.events / kinds[number].events))
            if kinds[number].side == burst.side and apart < nearest and not burst.mixed:
                edge.kind, nearest = number, apart
    last_end = np.full(2, -np.inf)
    for n in range(len(bursts)):
        burst, edge = bursts[n], edges[n]
        if edge.kind >= 0:
            kind = kinds[edge.kind]
            edge.delay += kind.offset
            halfway = (last_end[burst.side] + burst.start) / 2  # from the last burst, whose tail is not this one's
            edge.begin = max(burst.start - kind.lead, min(halfway, burst.start - kind.lead / 6), begin)
            edge.end = min(burst.start + kind.length + kind.lead, end)
            for later in range(n + 1, len(bursts)):
                other = edges[later].kind
                if other >= 0 and not kinds[other].ramp and bursts[later].start > burst.middle:
                    cut = bursts[later].start - kinds[other].rise / 2
                    # A repeating burst that outlasts the next edge does so every time, as part of its shape.
                    if cut > burst.late or bursts[later].side == burst.side or not kind.repeats:
                        edge.end = min(edge.end, max(cut, burst.late))
                    break
        if not burst.mixed:
            last_end[burst.side] = burst.end
    return edges


class _Lesson:
    """The edges of several windows side by side. Only those that lie well inside a window are learned from."""

    def __init__(self, windows: Sequence[Seen], layout: Layout, finest: float, repeats: bool) -> None:
        self.repeats = repeats
        self.windows, self.layout, self.finest = windows, layout, finest
        self.longest_lead = max(LONGEST_LEAD * windows[0].arrivals.period, 2 * finest)
        self.bursts = np.concatenate([window.bursts for window in windows])
        self.window_of = np.repeat(np.arange(len(windows)), [len(window.bursts) for window in windows])
        begins, ends, periods = np.array([(*w.arrivals.span, w.arrivals.period) for w in windows])[self.window_of].T
        starts, lengths = self.bursts["start"], self.bursts["late"] - self.bursts["start"] + finest
        own = (starts >= 0) & (starts < periods)
        self.usable = own & (starts - lengths > begins) & (starts + 2 * lengths < ends)
        for side in range(2):
            mine = self.bursts["side"] == side
            if not self.usable[mine].any():
                self.usable |= mine & (own if own[mine].any() else True)

    def first_kind(self, members: np.ndarray) -> Kind:
        bursts, sightings = self.bursts[members], []
        for burst, number in zip(bursts, self.window_of[members]):
            ahead = burst["middle"] - burst["start"] + self.finest
            begin, end = burst["start"] - ahead, burst["end"] + self.finest
            sightings.append(self._sighting(number, burst["side"], begin, end, burst["start"], burst["events"]))
        response, offset = learn_response(sightings, min(first_scale(sightings), self.longest_lead), self.finest)
        length = float(np.quantile(bursts["end"] - bursts["start"], 0.8))
        events = float(np.median(bursts["events"]))
        reach = min(FITTED_LEAD * response.scale, self.longest_lead)
        return Kind(int(bursts["side"][0]), response, events, length, offset, reach, self.longest_lead, len(bursts))

    def _sighting(self, number: int, side: int, begin: float, end: float, delay: float, size: float) -> Sighting:
        window = self.windows[number]
        times = window.arrivals.by_polarity[side][0]
        first, last = times.searchsorted((begin, end))
        return Sighting(times[first:last] - delay, begin - delay, end - delay, window.backgrounds[side], size)

    def fitted(self, kinds: Sequence[Kind]) -> np.ndarray:
        table = Table.of(kinds, self.repeats)
        each = [table.laid_out(window) for window in self.windows]
        for window, edges in zip(self.windows, each):
            table.fit(window.arrivals, self.layout, edges)
        return joined(each)

    def improved(self, kind: Kind, edges: np.ndarray, members: np.ndarray) -> Kind:
        members = members & self.usable & np.isfinite(edges["variance"])
        if not members.any():
            return kind
        mine = edges[members]
        columns = mine["begin"], mine["end"], mine["delay"], mine["size"]
        sightings = [self._sighting(n, kind.side, *row) for n, *row in zip(self.window_of[members], *columns)]
        response, moved = learn_response(sightings, min(kind.response.rise, self.longest_lead), self.finest)
        offsets = mine["delay"] + moved - self.bursts["start"][members]
        offset = float(np.median(offsets))
        reach = max(2 * response.scale, 2 * float(np.quantile(np.abs(offsets - offset), 0.95)))
        return replace(kind, response=response, offset=offset, reach=min(reach, self.longest_lead), seen=len(mine))

    def refined(self, kinds: list[Kind]) -> tuple[list[Kind], np.ndarray]:
        for _ in range(ROUNDS):
            edges = self.fitted(kinds)
            kinds = [self.improved(kind, edges, edges["kind"] == n) for n, kind in enumerate(kinds)]
        return kinds, self.fitted(kinds)

    def halves(self, members: np.ndarray) -> list[np.ndarray]:
        """These bursts in two lots, of smaller and of larger ones; or in one, if their sizes are alike."""
        sizes = np.log(self.bursts["events"])
        low, high = np.quantile(sizes[members], (0.1, 0.9))
        smaller = sizes < (low + high) / 2
        lots = [members & smaller, members & ~smaller]
        return lots if high - low > np.log(1.3) and all(lot.any() for lot in lots) else [members]

    def classified(self, kind: Kind, edges: np.ndarray, members: np.ndarray) -> Kind:
        if not members.any():
            return kind
        spreads = [np.array([kind.response.quantile(share) for share in EARLY_MIDDLE_LATE])]
        if self.repeats:
            if self._rides_a_ramp(kind):
                return replace(kind, ramp=True)
            spreads += self._spread_in_a_pixel(kind.side, edges, members)
        early, middle, late = np.array(spreads).T
        spacing, regular = self._rhythm(kind.side)
        decays = middle - early < FRONT_LOADED * (late - early)
        decays &= (late - early < LONGEST_DECAY * spacing) | (not regular)
        length = float((late - early).min()) - self.finest
        sharp = decays.any() or (not regular and length < QUICK)
        ramp = not sharp and length > BRIEF * spacing + PIXEL_TIME
        return replace(kind, ramp=ramp, brief=bool(sharp) or length <= BRIEF * spacing / 2 + PIXEL_TIME)

    def _rhythm(self, side: int) -> tuple[float, bool]:
        """The usual time from one burst of this polarity to the next, 0 if unknown, and whether it is regular."""
        period, mine = self.windows[0].arrivals.period, self.bursts["side"] == side
        starts = self.bursts["start"]
        owned = mine & (starts >= 0) & (starts < period)
        if self.repeats:
            return period / max(round(owned.sum() / len(self.windows)), 1), True
        window_starts = np.array([window.arrivals.start for window in self.windows])
        intervals = np.diff((window_starts[self.window_of] + starts)[owned])
        if len(intervals) < FEWEST_TO_SPACE:
            return 0.0, False
        return float(np.median(intervals)), is_regular(intervals)

    def _rides_a_ramp(self, kind: Kind) -> bool:
        """Pixels that start a ramp together cross their first thresholds together, which makes a bump on it."""
        backgrounds = np.mean([window.backgrounds for window in self.windows], axis=0)
        own, other = backgrounds[kind.side], backgrounds[1 - kind.side]
        low = kind.events * kind.response.density.max() < BUMP * own
        return bool(low and (own - other) * self.windows[0].arrivals.period > kind.events and own > 2 * other)

    def _spread_in_a_pixel(self, side: int, edges: np.ndarray, members: np.ndarray) -> list[np.ndarray]:
        """The burst as each pixel sees it, if most events come from pixels that answer most edges.

        A screen's rows, for one, do not switch together.
        """
        offsets, channels = [], []
        for edge, number in zip(edges[members], self.window_of[members]):
            times, owners = self.windows[number].arrivals.by_polarity[side]
            first, last = times.searchsorted((edge["begin"], edge["end"]))
            offsets.append(times[first:last] - edge["delay"])
            channels.append(owners[first:last])
        _, pixel, counts = np.unique(np.concatenate(channels), return_inverse=True, return_counts=True)
        offset = np.concatenate(offsets)
        regular = counts[pixel] >= max(members.sum() / 2, FEWEST_TO_SPACE)
        if 2 * regular.sum() <= len(offset):
            return []
        medians = offset[np.lexsort((offset, pixel))][np.cumsum(counts) - (counts + 1) // 2]
        # The quartiles stand for the ends, which a pixel's background and the next edge would move.
        return [np.quantile((offset - medians[pixel])[regular], (0.25, 0.5, 0.75)) * QUARTILES_TO_ENDS]


def learn_kinds(windows: Sequence[Seen], layout: Layout, finest: float, repeats: bool) -> list[Kind]:
    """One kind for each polarity, split by size for as long as steps of different sizes have different shapes."""
    windows = [window._replace(bursts=window.bursts[~window.bursts["mixed"]]) for window in windows]
    if not any(len(window.bursts) for window in windows):
        return []
    if not repeats:
        enough = np.cumsum([len(window.bursts) for window in windows]).searchsorted(ENOUGH_BURSTS)
        windows = windows[: int(enough) + 1]
    lesson = _Lesson(windows, layout, finest, repeats)
    lots = [lesson.usable & (lesson.bursts["side"] == side) for side in range(2)]
    for _ in range(MOST_SPLITS + 1):
        kinds, edges = lesson.refined([lesson.first_kind(lot) for lot in lots if lot.any()])
        members = [lesson.usable & (edges["kind"] == number) for number in range(len(kinds))]
        strained = edges["misfit"] > MISFIT / 2 + MISFIT_BY_CHANCE / np.sqrt(np.maximum(edges["events"], 1))
        lots = [
            half
            for lot in members
            if lot.any()
            for half in (lesson.halves(lot) if strained[lot].mean() > 0.1 else [lot])
        ]
        if len(lots) <= len(kinds):
            break
    return [lesson.classified(kind, edges, lot) for kind, lot in zip(kinds, members)]
