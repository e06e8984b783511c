"""What the events show of each polarity's bursts before any is timed: how long they last, and if they are edges."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from neurofri_hw.fri.edges.search import LEAD, SIDE, find_edges
from neurofri_hw.fri.edges.timer import Guessed
from neurofri_hw.fri.edges.verdict import RISEN
from neurofri_hw.fri.inference.tests import RISKS
from neurofri_hw.fri.no_kernel.arrivals import Arrivals, Layout

SHORTEST_WIDTH = 8e-6  # a pixel's own jitter, in the best light
SURROUNDINGS = 8.0  # widths
LONGEST = 0.25  # of a period: the most that the width and the surroundings each take
SAMPLED_EVENTS = 256  # of a window, from which the width is measured
FAINTEST_EDGE = 0.12  # of a typical edge's events; less is a pixel's overshoot or a local disturbance
FAINTEST_OF_OTHER_SIGN = 0.04
# An edge is brief: the densest half of its events take no more than this share of the time from one to the next. A
# sinusoid's take a ninth to a sixth once it spans four thresholds, and a ramp's nearly half.
BRIEF = 0.1
PIXEL_TIME = 100e-6  # beside what a pixel itself needs
LONGEST_SPACING = 0.05  # that is counted for a light that does not repeat: what is slower may be motion
# Pixels that start a ramp together cross their first thresholds together, which makes a bump on it. An edge's rate is
# more than this many times that between the edges.
BUMP = 6.0
FEWEST_ANSWERS = 6  # events of a pixel, to know when it fires
QUIET_GAP = 2.69  # of their mean: Poisson gaps that are longer take up a quarter of the time, as (1 + x) exp(-x) = 1/4
WIDTHS = 32  # that are tried
LEAST_QUIET = 0.05  # of the time, over which the background's events are taken to have come
WITHIN_LENGTH = 0.98  # of a response's events lie within its length
_HALVES = np.linspace(0.01, 0.49, 13) + np.array([[0], [0.5]])  # shares of a response that are half of it apart


def guessed(window: Arrivals, layout: Layout, sides: np.ndarray, time_step: float) -> Guessed:
    edges = find_edges(
        window.times, window.on, window.channels, layout.signal_of, layout.signals, sides, time_step, *window.span
    )
    return Guessed(window, edges)


def learn_sides(windows: Sequence[Arrivals], layout: Layout, time_step: float, repeats: bool) -> np.ndarray:
    """Of `SIDE`. Edges and background are found in turn."""
    watched, sides = sum(window.span[1] - window.span[0] for window in windows), np.zeros(2, SIDE)
    for number, side in enumerate(sides):
        side["width"] = side["length"] = _matched_width(windows, number, time_step)
        side["background"] = _quiet_rate(windows, number, watched)
    sides["surroundings"] = np.minimum(SURROUNDINGS * sides["width"], LONGEST * windows[0].period)
    sides["evidence"] = np.log(windows[0].period / sides["width"] / RISKS.false_edge)
    found = [guessed(window, layout, sides, time_step) for window in windows]
    typical = np.array([_typical_count(found, number) for number in range(2)])
    sides["fewest"] = np.maximum(FAINTEST_EDGE * typical, FAINTEST_OF_OTHER_SIGN * typical.max())
    found = [guessed(window, layout, sides, time_step) for window in windows]
    for number, side in enumerate(sides):
        if not (pool := _Pool.of(found, number, side["width"])).edges:
            continue
        plain = typical[number] > BUMP * _rate_between(found, number, watched) * side["width"]
        densest_half, side["length"] = pool.extents(RISEN * pool.late_rate if plain else sides["background"].min())
        spacing, side["length"] = watched / (pool.edges + 1), max(side["length"], 2 * side["width"])
        densest_half = min(densest_half, pool.densest_half_in_a_pixel()) if repeats else densest_half
        if (
            densest_half - time_step
            > BRIEF * min(spacing, windows[0].period if repeats else LONGEST_SPACING) + PIXEL_TIME
        ):
            side["fewest"] = np.inf
    if not repeats:  # a repeating light's edge is vouched for by coming again
        sides["evidence"] *= [_dispersion(found, number, sides) for number in range(2)]
    found = [guessed(window, layout, sides, time_step) for window in windows]
    sides["background"] = [_rate_between(found, number, watched) for number in range(2)]
    return sides


def _matched_width(windows: Sequence[Arrivals], side: int, time_step: float) -> float:
    """That which best raises an event's neighbours above their mean number, by the pair correlation."""
    longest = LONGEST * windows[0].period
    widths = np.geomspace(min(max(SHORTEST_WIDTH, 1.5 * time_step), longest), longest, WIDTHS)
    excess = np.zeros(len(widths))
    for window in windows:
        times, (begin, end) = window.by_polarity[side][0], window.span
        firsts = np.arange(0, len(times), 1 + len(times) // SAMPLED_EVENTS)
        if len(firsts):
            neighbours = times.searchsorted(times[firsts, None] + widths) - firsts[:, None] - 1
            excess += len(times) * (neighbours.mean(axis=0) - widths * (len(times) - 1) / (end - begin))
    # The square root would be best against a background. The cube root takes in more of an edge that has none.
    return float(widths[np.argmax(excess / np.cbrt(widths))])


def _quiet_rate(windows: Sequence[Arrivals], side: int, watched: float) -> float:
    """From the gaps between events that the quietest quarter of the time lies in."""
    ends = (np.concatenate((window.span[:1], window.by_polarity[side][0], window.span[1:])) for window in windows)
    gaps = np.sort(np.concatenate([np.diff(times) for times in ends]))
    return float(min(QUIET_GAP / gaps[np.cumsum(gaps).searchsorted(3 / 4 * gaps.sum())], len(gaps) / watched))


def _typical_count(found: Sequence[Guessed], side: int) -> float:
    """That of the edge which the median event is in."""
    counts = np.sort(np.concatenate([edges["events"][edges["kind"] == side] for _, edges in found]))
    return float(counts[np.cumsum(counts).searchsorted(counts.sum() / 2)]) if len(counts) else 0.0


class _Pool(NamedTuple):
    """One polarity's events, each timed from just before the last edge of that polarity."""

    offsets: np.ndarray
    channels: np.ndarray
    followed: np.ndarray  # for how long each edge was, until the next

    @classmethod
    def of(cls, found: Sequence[Guessed], side: int, width: float) -> "_Pool":
        offsets, channels, followed = [np.empty(0)], [np.empty(0, int)], [np.empty(0)]
        for window, edges in found:
            starts, (times, owners) = np.sort(edges["delay"][edges["kind"] == side]) - width, window.by_polarity[side]
            last = starts.searchsorted(times, "right") - 1
            offsets.append(times[last >= 0] - starts[last[last >= 0]])
            channels.append(owners[last >= 0])
            followed.append(np.diff(starts, append=window.span[1]))
        return cls(*map(np.concatenate, (offsets, channels, followed)))

    @property
    def edges(self) -> int:
        return len(self.followed)

    @property
    def late_rate(self) -> float:
        """Events a second, once half of the usual time to the next edge has passed."""
        half = self.followed @ self.followed / self.followed.sum() / 2
        return float((1 + np.count_nonzero(self.offsets > half)) / np.maximum(self.followed - half, 0).sum())

    def extents(self, floor: float) -> tuple[float, float]:
        """The time that the densest half of the response takes, and its whole length, above this rate."""
        offsets, ends = np.sort(self.offsets), np.sort(self.followed)
        passed = ends.searchsorted(offsets)
        exposure = np.append(0, np.cumsum(ends))[passed] + offsets * (len(ends) - passed)
        excess = np.arange(1, len(offsets) + 1) - floor * exposure
        excess = np.maximum.accumulate(excess[: excess.argmax() + 1])
        times = np.interp(np.append(_HALVES, WITHIN_LENGTH) * max(excess[-1], 1.0), excess, offsets[: len(excess)])
        return float(np.diff(times[:-1].reshape(2, -1), axis=0).min()), float(times[-1])

    def densest_half_in_a_pixel(self) -> float:
        """The rows of a screen, for one, do not switch together. Infinite unless most pixels answer most edges."""
        _, pixel, counts = np.unique(self.channels, return_inverse=True, return_counts=True)
        regular = counts[pixel] >= max(self.edges / 2, FEWEST_ANSWERS)
        if 2 * regular.sum() <= len(regular):
            return np.inf
        medians = self.offsets[np.lexsort((self.offsets, pixel))][np.cumsum(counts) - (counts + 1) // 2]
        return float(np.diff(np.quantile((self.offsets - medians[pixel])[regular], _HALVES), axis=0).min())


def _between(guessed: Guessed, side: int) -> tuple[np.ndarray, float]:
    """The events outside the edges' intervals, and for how long those were watched."""
    (window, edges), times = guessed, guessed.window.by_polarity[side][0]
    mine = edges[edges["side"] == side]
    inside = mine["begin"].searchsorted(times, "right") > np.sort(mine["end"]).searchsorted(times, "right")
    return times[~inside], window.span[1] - window.span[0] - float((mine["end"] - mine["begin"]).sum())


def _rate_between(found: Sequence[Guessed], side: int, watched: float) -> float:
    """One more event is counted, so that it is never zero."""
    times, quiet = zip(*(_between(one, side) for one in found))
    return float((1 + sum(map(len, times))) / max(sum(quiet), LEAST_QUIET * watched))


def _dispersion(found: Sequence[Guessed], side: int, sides: np.ndarray) -> float:
    """The variance of the background's count within a width, over a Poisson count's. Motion comes in clusters."""
    events, excess, width = 1, 0.0, sides["width"][side]
    for window, edges in found:
        times, own = window.by_polarity[side][0], sides[edges["side"]]
        begins, ends = np.sort(edges["delay"] - LEAD * own["width"]), np.sort(edges["delay"] + own["length"])
        begins, ends = np.append(begins, window.span[1]), np.append(window.span[0], ends)
        clear = times[begins.searchsorted(times + 2 * width) + 1 == ends.searchsorted(times - 2 * width)]
        # A cluster gives an event more neighbours within a width than in the next. Looking both ways cancels a slope.
        counts = np.diff(times.searchsorted(clear + width * np.array([[-2], [-1], [1], [2]])), axis=0).sum(axis=1)
        events, excess = events + len(clear), excess + counts[1] - len(clear) - counts[0] - counts[2]
    return 1 + max(excess, 0) / events
