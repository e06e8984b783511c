"""One pixel's increments, read from a table and weighed as `weigh_group` does it, with SIMD instructions.

A pixel has only some dozens of events. So both polarities share each loop, every loop is padded to whole vectors, and
all is in single precision, which is still far finer than the table. Increment i ends at event i.
"""

from typing import Any, NamedTuple

import numpy as np

from neurofri_hw.core.compiling import inlined
from neurofri_hw.fri.inference.tests import OUTLIER_SIGMAS
from neurofri_hw.fri.series.camera.noise import FIRST_PASS, LEAST_THRESHOLD, MOST_THRESHOLD, Noise

SIMD_WIDTH = 32
Single: Any = np.float32
ZERO, ONE, TINY = Single(0), Single(1), Single(1e-15)  # a plain number would turn a loop to double precision
# The response from one node to the next, as an increment's start and as its end. `heard` is 0 in a lonely bin.
_NODE_FIELDS = ("start", "start_rise", "start_slope", "end", "end_rise", "end_slope", "heard")
NODE = np.dtype([(name, "f4") for name in _NODE_FIELDS])


class Sides(NamedTuple):
    off: float
    on: float


class Buffers(NamedTuple):
    """Room for the events of one pixel after another."""

    nodes: np.ndarray
    parts: np.ndarray  # of the way to the next node
    on: np.ndarray  # 0 or 1
    starts: np.ndarray  # the response a dead time after the event
    ends: np.ndarray  # and at the event
    start_slopes: np.ndarray
    end_slopes: np.ndarray
    heard: np.ndarray
    errors: np.ndarray
    variances: np.ndarray  # over sigma^2; 0 in the padding
    weights: np.ndarray
    residuals: np.ndarray


@inlined
def blank_buffers(events: int) -> Buffers:
    rows = np.zeros((11, events + SIMD_WIDTH + 1), np.float32)
    parts, on, starts, ends, start_slopes, end_slopes, heard, errors, variances, weights, residuals = rows
    nodes = np.empty(events, np.uint32)
    return Buffers(
        nodes, parts, on, starts, ends, start_slopes, end_slopes, heard, errors, variances, weights, residuals
    )


@inlined
def padded(increments: int) -> int:
    return (increments + SIMD_WIDTH - 1) // SIMD_WIDTH * SIMD_WIDTH


@inlined
def of_side(sides: Sides, on: float) -> float:
    return sides.off + on * (sides.on - sides.off)


@inlined
def look_up(times: np.ndarray, frequency: float, polarities: np.ndarray, table: np.ndarray, buffers: Buffers) -> None:
    for i in range(len(times)):
        place = (times[i] * frequency - np.floor(times[i] * frequency)) * (len(table) - 1e-9)
        buffers.nodes[i], buffers.parts[i], buffers.on[i] = np.int32(place), place - np.floor(place), polarities[i] > 0
    for i in range(len(times)):
        node, part = table[buffers.nodes[i]], buffers.parts[i]
        buffers.starts[i], buffers.ends[i] = node.start + part * node.start_rise, node.end + part * node.end_rise
        buffers.start_slopes[i], buffers.end_slopes[i], buffers.heard[i] = node.start_slope, node.end_slope, node.heard


@inlined
def _errors(buffers: Buffers, count: int, expected: Sides, jitter: float) -> tuple[Sides, Sides]:
    """Returns the sums of the errors, and their numbers."""
    total = on_total = ons = ZERO
    for i in range(1, padded(count) + 1):
        real, on = Single(np.int32(i) <= np.int32(count)), buffers.on[i]
        error = buffers.errors[i] = real * (buffers.ends[i] - buffers.starts[i - 1] - of_side(expected, on))
        before, after = buffers.start_slopes[i - 1], buffers.end_slopes[i]
        buffers.variances[i] = real * (ONE + jitter * (before * before + after * after))
        total, on_total, ons = total + error, on_total + on * error, ons + on * real
    return Sides(total - on_total, on_total), Sides(Single(count) - ons, ons)


@inlined
def _reweigh(buffers: Buffers, count: int, offsets: Sides, narrowness: Sides) -> tuple[Sides, Sides]:
    """Returns the weighted sums of the errors, and the sums of the weights."""
    total = on_total = mass = on_mass = ZERO
    for i in range(1, padded(count) + 1):
        on, error, variance = buffers.on[i], buffers.errors[i], buffers.variances[i]
        distance = (error - of_side(offsets, on)) * of_side(narrowness, on)
        spread = variance + distance * distance + TINY
        weight = buffers.weights[i] = variance / (spread * spread)  # Geman-McClure
        total, on_total = total + weight * error, on_total + on * weight * error
        mass, on_mass = mass + weight, on_mass + on * weight
    return Sides(total - on_total, on_total), Sides(mass - on_mass, on_mass)


@inlined
def weigh_pixel(buffers: Buffers, count: int, thresholds: Sides, imbalance: float, noise: Noise) -> tuple[Sides, Sides]:
    """Fill in the errors and weights. Returns how far each threshold is from nominal, and 1 if that is plausible."""
    off, on = thresholds
    expected = Sides(Single(imbalance - off), Single(imbalance + on))
    priors = Sides(
        Single((noise.sigma / (noise.mismatch * off)) ** 2), Single((noise.sigma / (noise.mismatch * on)) ** 2)
    )
    offsets = _means(_errors(buffers, count, expected, Single(noise.jitter)), priors)
    width = OUTLIER_SIGMAS * noise.sigma
    for least in (FIRST_PASS, 0.0):
        narrowness = Sides(Single(1 / max(width, least * off)), Single(1 / max(width, least * on)))
        offsets = _means(_reweigh(buffers, count, offsets, narrowness), priors)
    off_plausible = LEAST_THRESHOLD < 1 - offsets.off / off < MOST_THRESHOLD
    on_plausible = LEAST_THRESHOLD < 1 + offsets.on / on < MOST_THRESHOLD
    return offsets, Sides(Single(off_plausible), Single(on_plausible))


@inlined
def _means(sums: tuple[Sides, Sides], priors: Sides) -> Sides:
    """The priors count as so many increments with no error."""
    totals, masses = sums
    return Sides(totals.off / (masses.off + priors.off), totals.on / (masses.on + priors.on))
