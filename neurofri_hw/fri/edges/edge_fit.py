"""The likeliest delay of each edge, for events that come at the rate b + a h(t - delay) until the next edge."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from neurofri_hw.core.compiling import compiled, inlined
from neurofri_hw.fri.edges.curve import area_until, density_at
from neurofri_hw.fri.edges.response import KNOTS_PER_SCALE
from neurofri_hw.fri.inference.tests import RIVAL_LOG_ODDS
from neurofri_hw.fri.no_kernel.arrivals import GROUPS

EDGE = np.dtype(
    [
        ("side", "i8"),  # 0 for OFF, 1 for ON
        ("kind", "i8"),  # its side, or below 0 if it is not to be timed
        ("begin", "f8"),  # the interval whose events are fitted
        ("end", "f8"),
        ("background", "f8"),
        ("delay", "f8"),  # a guess, until it is fitted
        ("variance", "f8"),  # if the events were independent
        ("rival", "f8"),  # how far off the farthest delay lies that fits about as well
        ("moved", "f8"),  # how far off it may be for having been moved into the window
        ("events", "f8"),  # above the background
        ("size", "f8"),  # a: the same, had the burst not been cut off
        ("misfit", "f8"),  # the largest distance between the events' distribution and the fitted one
        ("pulls", "f8", (GROUPS,)),  # how far each group of pixels moves the delay
        ("members", "f8", (GROUPS,)),  # each group's events
    ],
    align=True,
)

SCAN_EVENTS = 48  # the scan reads an even sample of this many
MISFIT_EVENTS = 24
SCAN_POINTS = 25
STRAYS = 0.02  # the share of a burst's events that may fall anywhere
FEWEST_OWN = 0.1  # the share of its events that an edge keeps, however high the background is
MOST_STEPS = 12
LARGEST_PRODUCT = 1e200


class _Interval(NamedTuple):
    begin: float
    end: float
    floor: float  # the rate that does not move with the edge
    events: float  # those that do


@inlined
def _size(curve: Any, interval: _Interval, delay: float) -> float:
    inside = area_until(curve, interval.end - delay) - area_until(curve, interval.begin - delay)
    return interval.events / max(inside, STRAYS)


@inlined
def _log_likelihood(
    times: np.ndarray, stride: int, curve: Any, interval: _Interval, delay: float, rates: np.ndarray
) -> float:
    """Of every `stride`th event, with `a` such that the rate adds up to their number.

    `rates` receives the rate at each, over the floor.
    """
    height = _size(curve, interval, delay) / interval.floor
    total, product = 0.0, 1.0  # a logarithm costs as much as all the rest, so it is taken of many rates at once
    for i in range(stride // 2, len(times), stride):
        rates[i] = 1 + height * density_at(curve, times[i] - delay)
        product *= rates[i]
        if product > LARGEST_PRODUCT:
            total, product = total + np.log(product), 1.0
    return float(total + np.log(product))


@inlined
def _scan(
    times: np.ndarray, curve: Any, interval: _Interval, guess: float, reach: float, rates: np.ndarray
) -> tuple[float, float, float]:
    """The mean and variance of the delay's posterior within `reach` of the guess, and the farthest rival."""
    stride = 1 + (len(times) - 1) // SCAN_EVENTS
    offsets, heights = np.empty(SCAN_POINTS), np.empty(SCAN_POINTS)
    top = -np.inf
    for point in range(SCAN_POINTS):
        offsets[point] = reach * (2 * point / (SCAN_POINTS - 1) - 1)
        heights[point] = stride * _log_likelihood(times, stride, curve, interval, guess + offsets[point], rates)
        if point != SCAN_POINTS // 2 and not interval.begin < guess + offsets[point] < interval.end:
            heights[point] = -np.inf  # a front outside the interval would have shown in the events there
        top = max(top, heights[point])
    total = mean = square = rival = 0.0
    for point in range(SCAN_POINTS):
        weight = np.exp(heights[point] - top)
        total += weight
        mean += weight * offsets[point]
        square += weight * offsets[point] ** 2
    mean /= total
    for point in range(SCAN_POINTS):
        if heights[point] > top - RIVAL_LOG_ODDS:
            rival = max(rival, abs(offsets[point] - mean))
    return guess + mean, square / total - mean**2, rival


@inlined
def _climb(times: np.ndarray, curve: Any, interval: _Interval, delay: float, rates: np.ndarray) -> tuple[float, float]:
    """Newton's method over all events; returns the maximum and the curvature there.

    Rows 0 and 1 of `rates` are left with the rates one knot before it and one knot after.
    """
    nudge, curvature = curve.scale / KNOTS_PER_SCALE, 0.0
    for _ in range(MOST_STEPS):
        here = _log_likelihood(times, 1, curve, interval, delay, rates[0])
        before = _log_likelihood(times, 1, curve, interval, delay - nudge, rates[0])
        after = _log_likelihood(times, 1, curve, interval, delay + nudge, rates[1])
        slope, curvature = (after - before) / (2 * nudge), (2 * here - before - after) / nudge**2
        step = slope / max(curvature, abs(slope) / (2 * nudge), 1e-300)  # never more than two knots
        delay += step
        if abs(step) < nudge / 4:
            break
    return delay, curvature


@inlined
def _misfit(times: np.ndarray, curve: Any, interval: _Interval, delay: float) -> float:
    """The Kolmogorov-Smirnov distance, on a sample of the events."""
    size, before = _size(curve, interval, delay), area_until(curve, interval.begin - delay)
    whole, worst = interval.events + interval.floor * (interval.end - interval.begin), 0.0
    for i in range(0, len(times), 1 + len(times) // MISFIT_EVENTS):
        moving = size * (area_until(curve, times[i] - delay) - before)
        worst = max(
            worst, abs((moving + interval.floor * (times[i] - interval.begin)) / whole - (i + 0.5) / len(times))
        )
    return worst


@inlined
def _fit_edge(
    times: np.ndarray, groups: np.ndarray, curve: Any, reach: float, rates: np.ndarray, edge: Any, roughly: Any
) -> None:
    """In place, within `reach` of its guess. The events are its own, and `rates` is room for two rows of them."""
    length = edge.end - edge.begin
    edge.events = max(len(times) - edge.background * length, FEWEST_OWN * len(times))
    interval = _Interval(edge.begin, edge.end, edge.background + STRAYS * edge.events / length, edge.events)
    edge.delay, edge.variance, edge.rival = _scan(times, curve, interval, edge.delay, reach, rates[0])
    if roughly:
        return
    top, curvature = _climb(times, curve, interval, edge.delay, rates)
    spacing = 2 * reach / (SCAN_POINTS - 1)
    # With few events the likelihood is skewed and the posterior says more. With many, the scan is too coarse.
    if curvature > 0 and (len(times) > SCAN_EVENTS or edge.variance < (spacing / 2) ** 2):
        edge.delay, edge.variance = top, 1 / curvature
        edge.rival = max(edge.rival - 2 * spacing, 0.0)
    else:
        edge.variance += spacing**2 / 12
    edge.size = _size(curve, interval, edge.delay)
    edge.misfit = _misfit(times, curve, interval, edge.delay)
    changes, mean_change = rates[0], 0.0
    for i in range(len(times)):
        changes[i] = np.log(rates[1, i] / rates[0, i])
        mean_change += changes[i] / len(times)
    for i in range(len(times)):
        score = (changes[i] - mean_change) * KNOTS_PER_SCALE / (2 * curve.scale)
        edge.pulls[groups[i]] += score * edge.variance
        edge.members[groups[i]] += 1


@compiled
def fit_edges(
    times: np.ndarray,
    on: np.ndarray,
    channels: np.ndarray,
    group_of: np.ndarray,
    offsets: np.ndarray,
    reaches: np.ndarray,
    curves: np.ndarray,
    edges: np.ndarray,
    roughly: bool | np.bool_,
) -> None:
    """Fit them in place, or `roughly` only scan. `offsets`, `reaches` and `curves` are those of a `Timer`."""
    own, groups, rates = np.empty(len(times) + 1), np.empty(len(times) + 1, np.int8), np.empty((2, len(times)))
    first = 0
    for edge in edges:
        if edge.kind < 0:
            continue
        edge.delay += offsets[edge.kind]
        edge.pulls[:] = edge.members[:] = 0
        while first > 0 and times[first - 1] >= edge.begin:
            first -= 1
        while first < len(times) and times[first] < edge.begin:
            first += 1
        count, event = 0, first
        while event < len(times) and times[event] < edge.end:
            own[count], groups[count] = times[event], group_of[channels[event]]
            count += on[event] == edge.side
            event += 1
        if count:
            _fit_edge(own[:count], groups, curves[edge.kind], reaches[edge.kind], rates, edge, roughly)
        else:
            edge.variance, edge.misfit = np.inf, 1.0


def joined(edges: Iterable[np.ndarray]) -> np.ndarray:
    """`np.concatenate`, which is slow to compare the fields of each array."""
    return np.frombuffer(b"".join(part.tobytes() for part in edges), EDGE)
