"""The last step of the camera fit over very many events: table look-ups and a histogram, no trigonometry per event."""

from typing import Any, NamedTuple

import numpy as np

from neurofri_hw.core.compiling import compiled, inlined
from neurofri_hw.fri.linalg import fill_harmonics
from neurofri_hw.fri.series.camera.equations import Pixels
from neurofri_hw.fri.series.camera.lanes import (
    NODE,
    ONE,
    ZERO,
    Lanes,
    Sides,
    Single,
    blank_lanes,
    look_up,
    of_side,
    padded,
    weigh_pixel,
)
from neurofri_hw.fri.series.camera.pixel_model import (
    BINS_PER_HARMONIC,
    CURVATURE,
    DEAD_TIME,
    DIM_LAG,
    FIRMNESS,
    IMBALANCE,
    SERIES,
    Noise,
    Responses,
    blank_responses,
    respond,
)

NODES_PER_HARMONIC = 128  # straight lines between nodes then miss the top harmonic by 3 parts in 10,000
# Between two nodes: the weighted residuals and the weights of the increments that start there, and that end there.
PULL = np.dtype([("starting", "f4"), ("start_weight", "f4"), ("ending", "f4"), ("end_weight", "f4")])
SUMS = np.dtype([(name, "f8") for name in ("mass", "excess", "nominal", "by_imbalance", "by_dead_time")])


class Totals(NamedTuple):
    gradient: np.ndarray  # of the robust cost
    mass: float  # the sum of the weights
    excess: float  # of the increments over their nominal size, weighted
    nominal: float


@compiled
def tabulated(unknowns: np.ndarray, linear: bool, threshold: float) -> Responses:
    """The responses at even nodes over a period. The starts' are those a dead time after the node."""
    harmonics = (len(unknowns) - SERIES) // 2
    nodes = NODES_PER_HARMONIC * harmonics
    table, phases = blank_responses(harmonics, nodes + 1), np.arange(nodes + 1) / nodes
    fill_harmonics(phases + unknowns[DEAD_TIME], harmonics, table.basis[0])
    fill_harmonics(phases, harmonics, table.basis[1])
    respond(unknowns, linear, threshold, table)
    return table


@inlined
def _nodes(table: Responses, lonely: np.ndarray) -> np.ndarray:
    value, slope = table.value, table.slope
    nodes = np.empty(value.shape[1] - 1, NODE)
    for n in range(len(nodes)):
        node = nodes[n]
        node.start, node.start_rise = value[0, n], value[0, n + 1] - value[0, n]
        node.end, node.end_rise = value[1, n], value[1, n + 1] - value[1, n]
        node.start_slope, node.end_slope = (slope[0, n] + slope[0, n + 1]) / 2, (slope[1, n] + slope[1, n + 1]) / 2
        node.heard = not lonely[n * BINS_PER_HARMONIC // NODES_PER_HARMONIC]
    return nodes


@inlined
def _add_pixel(lanes: Lanes, count: int, thresholds: Sides, imbalance: float, noise: Noise, sums: Any) -> None:
    """Leaves the final weights and the weighted residuals in the lanes."""
    offsets, plausible = weigh_pixel(lanes, count, thresholds, imbalance, noise)
    run_bias = Single(2 * FIRMNESS * noise.sigma**2 / (thresholds.off + thresholds.on))  # as in `threshold_bias`
    mass = excess = nominal = by_imbalance = by_dead_time = ZERO
    for i in range(1, padded(count) + 1):
        on, error = lanes.on[i], lanes.errors[i]
        weight = lanes.weights[i] = lanes.weights[i] * lanes.heard[i - 1] * lanes.heard[i] * of_side(plausible, on)
        residual = weight * (error - of_side(offsets, on))
        by_imbalance -= residual
        by_dead_time -= residual * lanes.start_slopes[i - 1]
        lanes.residuals[i] = residual - weight * (lanes.on[i - 1] + on - ONE) * run_bias
        mass += weight
        excess += weight * (on + on - ONE) * error
        nominal += weight * of_side(thresholds, on)
    lanes.weights[count + 1] = lanes.residuals[count + 1] = 0  # nothing starts at the last event
    sums.mass, sums.excess, sums.nominal = sums.mass + mass, sums.excess + excess, sums.nominal + nominal
    sums.by_imbalance, sums.by_dead_time = sums.by_imbalance + by_imbalance, sums.by_dead_time + by_dead_time


@compiled
def totals_of(
    pixels: Pixels, usable: np.ndarray, unknowns: np.ndarray, table: Responses, noise: Noise, lonely: np.ndarray
) -> Totals:
    """Sums over the usable pixels."""
    times, frequency, polarities, bounds, thresholds = pixels
    longest = 1
    for pixel in range(len(usable)):
        longest = max(longest, bounds[pixel + 1] - bounds[pixel])
    nodes, lanes = _nodes(table, lonely), blank_lanes(longest)
    pulls, sums = np.zeros(len(nodes) + 1, PULL), np.zeros(1, SUMS)
    for pixel in range(len(usable)):
        if not usable[pixel]:
            continue
        first, last = bounds[pixel], bounds[pixel + 1]
        look_up(times[first:last], frequency, polarities[first:last], nodes, lanes)
        own = Sides(Single(thresholds[pixel, 0]), Single(thresholds[pixel, 1]))
        _add_pixel(lanes, last - first - 1, own, unknowns[IMBALANCE], noise, sums[0])
        for i in range(last - first):
            pull = pulls[lanes.nodes[i]]
            pull.starting += lanes.residuals[i + 1]
            pull.start_weight += lanes.weights[i + 1]
            pull.ending += lanes.residuals[i]
            pull.end_weight += lanes.weights[i]
    gradient = _gradient(pulls, table, noise)
    gradient[IMBALANCE], gradient[DEAD_TIME] = sums[0].by_imbalance, sums[0].by_dead_time
    return Totals(gradient, sums[0].mass, sums[0].excess, sums[0].nominal)


@inlined
def _gradient(pulls: np.ndarray, table: Responses, noise: Noise) -> np.ndarray:
    """What fell between two nodes acts half on each. The bias of jitter is taken off, as in `jitter_bias`."""
    basis, _, slope, gain, by_curvature, by_lag, _, _ = table
    harmonics = basis.shape[1] // 2
    gradient = np.zeros(SERIES + 2 * harmonics)
    jitter = np.pi * FIRMNESS * noise.sigma**2 * noise.jitter
    for node in range(len(pulls) - 1):
        pull = pulls[node]
        for side, force, weight in ((0, -pull.starting / 2, pull.start_weight), (1, pull.ending / 2, pull.end_weight)):
            for near in range(node, node + 2):
                gradient[CURVATURE] += force * by_curvature[side, near]
                gradient[DIM_LAG] += force * by_lag[side, near]
                along = force * gain[side, near]
                across = jitter * weight * slope[side, near] * gain[side, near]
                for harmonic in range(1, harmonics + 1):
                    cos, sin = basis[side, 2 * harmonic - 1, near], basis[side, 2 * harmonic, near]
                    gradient[SERIES + 2 * harmonic - 2] += along * cos + across * harmonic * sin
                    gradient[SERIES + 2 * harmonic - 1] += along * sin - across * harmonic * cos
    return gradient
