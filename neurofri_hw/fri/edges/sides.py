"""What a light's events show of each polarity's edges before any is timed: how long they last, and whether they are edges."""

from collections.abc import Sequence

import numpy as np

from neurofri_hw.fri.edges.search import SIDE, find_edges
from neurofri_hw.fri.edges.timer import Guessed
from neurofri_hw.fri.inference.tests import RISKS
from neurofri_hw.fri.no_kernel.arrivals import Arrivals, Layout

SHORTEST_WIDTH = 8e-6  # a pixel's own jitter, in the best light
SAMPLED_EVENTS = 256  # of a window, from which the width is measured
FAINTEST = 0.12  # of a typical edge's events; less is a pixel's overshoot or a local disturbance
FAINTEST_OF_OTHER_SIGN = 0.04
# An edge is brief: the densest half of its events take no more than this share of the time from one to the next. A
# sinusoid's take an eighth or more, and a ramp's nearly half.
BRIEF = 0.1
PIXEL_TIME = 100e-6  # beside what a pixel itself needs
LONGEST_SPACING = 0.05  # that is counted for a light that does not repeat: what is slower may be motion
WHOLE = 0.98  # of a response's events lie within its length


def guessed(window: Arrivals, layout: Layout, sides: np.ndarray, grain: float) -> Guessed:
    edges = find_edges(
        window.times, window.on, window.channels, layout.signal_of, layout.signals, sides, grain, *window.span
    )
    return Guessed(window, edges)


def learn_sides(windows: Sequence[Arrivals], layout: Layout, grain: float, repeats: bool) -> tuple[np.ndarray, bool]:
    """Of `SIDE`; and whether the light also moves on ramps. Edges and background are found in turn."""
    watched, sides = sum(window.span[1] - window.span[0] for window in windows), np.zeros(2, SIDE)
    for number, side in enumerate(sides):
        side["width"] = side["length"] = _matched_width(windows, number, grain)
        side["background"] = _quiet_rate(windows, number, watched)
    sides["evidence"] = np.log(windows[0].period / sides["width"] / RISKS.false_edge)
    found = [guessed(window, layout, sides, grain) for window in windows]
    typical = np.array([_typical_count(found, number) for number in range(2)])
    sides["fewest"] = np.maximum(FAINTEST * typical, FAINTEST_OF_OTHER_SIGN * typical.max())
    found, ramps = [guessed(window, layout, sides, grain) for window in windows], False
    for number, side in enumerate(sides):
        densest_half, side["length"], spacing = _extents(found, number, side["width"], side["background"])
        if densest_half - grain > BRIEF * (spacing if repeats else min(spacing, LONGEST_SPACING)) + PIXEL_TIME:
            side["fewest"], ramps = np.inf, True
    found = [guessed(window, layout, sides, grain) for window in windows]
    sides["background"] = [_rate_between(found, number, watched) for number in range(2)]
    return sides, ramps


def _matched_width(windows: Sequence[Arrivals], side: int, grain: float) -> float:
    """That which best raises an event's neighbours above their mean number, by the pair correlation."""
    longest = windows[0].period / 4
    widths = np.geomspace(min(max(SHORTEST_WIDTH, 1.5 * grain), longest), longest, 32)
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
    """From the gap between events that a typical moment lies in."""
    ends = (np.concatenate((window.span[:1], window.by_polarity[side][0], window.span[1:])) for window in windows)
    gaps = np.sort(np.concatenate([np.diff(times) for times in ends]))
    # Of Poisson gaps, those under 1.68 times their mean take up half of the time.
    return float(min(1.68 / gaps[np.cumsum(gaps).searchsorted(gaps.sum() / 2)], len(gaps) / watched))


def _typical_count(found: Sequence[Guessed], side: int) -> float:
    """That of the edge which the median event is in."""
    counts = np.sort(np.concatenate([edges["events"][edges["kind"] == side] for _, edges in found]))
    return float(counts[np.cumsum(counts).searchsorted(counts.sum() / 2)]) if len(counts) else 0.0


def _extents(found: Sequence[Guessed], side: int, width: float, background: float) -> tuple[float, float, float]:
    """The time that the densest half of a response takes, its whole length, and the usual time from one to the next."""
    offsets, followed, watched, edges_seen = [np.empty(0)], [np.empty(0)], 0.0, 0
    for window, edges in found:
        starts, times = np.sort(edges["delay"][edges["kind"] == side]) - width, window.by_polarity[side][0]
        watched, edges_seen = watched + window.span[1] - window.span[0], edges_seen + len(starts)
        if len(starts):
            times = times[times >= starts[0]]
            offsets.append(times - starts[starts.searchsorted(times, "right") - 1])
            followed.append(np.diff(starts, append=window.span[1]))
    if not edges_seen:
        return 0.0, width, np.inf
    offset, ends = np.sort(np.concatenate(offsets)), np.sort(np.concatenate(followed))
    passed = ends.searchsorted(offset)
    exposure = np.append(0, np.cumsum(ends))[passed] + offset * (len(ends) - passed)
    # The response has ended once no more comes than twice the background, which is itself not known well.
    excess = np.arange(1, len(offset) + 1) - 2 * background * exposure
    excess = np.maximum.accumulate(excess[: excess.argmax() + 1])
    total, marks = max(excess[-1], 1.0), np.linspace(0.01, 0.49, 13)
    early, late = (np.interp(total * shares, excess, offset[: len(excess)]) for shares in (marks, marks + 0.5))
    length = float(np.interp(WHOLE * total, excess, offset[: len(excess)]))
    return float((late - early).min()), max(length, 2 * width), watched / edges_seen


def _rate_between(found: Sequence[Guessed], side: int, watched: float) -> float:
    """Of the events outside the edges' stretches. One more is counted, so that it is never zero."""
    outside, quiet = 1, watched
    for window, edges in found:
        times, mine = window.by_polarity[side][0], edges[edges["side"] == side]
        outside += len(times) - int((times.searchsorted(mine["end"]) - times.searchsorted(mine["begin"])).sum())
        quiet -= float((mine["end"] - mine["begin"]).sum())
    return max(outside, 1) / max(quiet, watched / 20)
