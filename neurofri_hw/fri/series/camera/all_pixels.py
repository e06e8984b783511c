"""The last step of the camera fit over very many events: table look-ups and a histogram, no trigonometry per event."""

from typing import Any, NamedTuple

import numpy as np

from neurofri_hw.core.compiling import compiled, inlined
from neurofri_hw.fri.series.camera import model as m
from neurofri_hw.fri.series.camera.increments import BINS_PER_HARMONIC, Pixels
from neurofri_hw.fri.series.camera.noise import MEAN_SLOPE, Noise
from neurofri_hw.fri.series.camera.simd import (
    NODE,
    ONE,
    ZERO,
    Buffers,
    Sides,
    Single,
    blank_buffers,
    look_up,
    of_side,
    padded,
    weigh_pixel,
)

NODES_PER_HARMONIC = 128  # straight lines between nodes then miss the top harmonic by 3 parts in 10,000
# Between two nodes: the weighted residuals of the increments that start there, and of those that end there.
PULL = np.dtype([("starting", "f4"), ("ending", "f4")])
SUMS = np.dtype([(name, "f8") for name in ("mass", "excess", "nominal", "by_imbalance", "by_dead_time")])


Table = tuple[m.Response, m.Response]


class Totals(NamedTuple):
    gradient: np.ndarray  # of the robust cost
    mass: float  # the sum of the weights
    excess: float  # of the increments over their nominal size, weighted
    nominal: float


@compiled
def tabulated(unknowns: np.ndarray, model: m.Model) -> Table:
    """The response a dead time after each of some even nodes over a period, and that at each."""
    harmonics = (len(unknowns) - m.DARK) // 2
    phases = np.arange(NODES_PER_HARMONIC * harmonics + 1) / (NODES_PER_HARMONIC * harmonics)
    table = m.blank_response(m.DARK, harmonics, len(phases)), m.blank_response(m.DARK, harmonics, len(phases))
    for side in range(2):
        m.set_moments(phases + unknowns[m.DEAD_TIME] * (1 - side), unknowns, model, table[side])
        m.respond(unknowns, model, 0.0, table[side])
    return table


@inlined
def _nodes(table: Table, lonely: np.ndarray) -> np.ndarray:
    start, end = table
    nodes = np.empty(len(end.value) - 1, NODE)
    for n in range(len(nodes)):
        node = nodes[n]
        node.start, node.start_rise = start.value[n], start.value[n + 1] - start.value[n]
        node.end, node.end_rise = end.value[n], end.value[n + 1] - end.value[n]
        node.start_slope = (start.slope[n] + start.slope[n + 1]) / 2
        node.end_slope = (end.slope[n] + end.slope[n + 1]) / 2
        node.heard = not lonely[n * BINS_PER_HARMONIC // NODES_PER_HARMONIC]
    return nodes


@inlined
def _add_pixel(buffers: Buffers, count: int, thresholds: Sides, imbalance: float, noise: Noise, sums: Any) -> None:
    """Leaves the weighted residuals in the buffers."""
    offsets, plausible = weigh_pixel(buffers, count, thresholds, imbalance, noise)
    run_bias = Single(
        2 * MEAN_SLOPE * noise.sigma**2 / (thresholds.off + thresholds.on)
    )  # the mean of what `shorten_derivatives` does
    mass = excess = nominal = by_imbalance = by_dead_time = ZERO
    for i in range(1, padded(count) + 1):
        on, error = buffers.on[i], buffers.errors[i]
        weight = buffers.weights[i] * buffers.heard[i - 1] * buffers.heard[i] * of_side(plausible, on)
        residual = weight * (error - of_side(offsets, on))
        by_imbalance -= residual
        by_dead_time -= residual * buffers.start_slopes[i - 1]
        buffers.residuals[i] = residual - weight * (buffers.on[i - 1] + on - ONE) * run_bias * buffers.variances[i]
        mass += weight
        excess += weight * (on + on - ONE) * error
        nominal += weight * of_side(thresholds, on)
    buffers.residuals[count + 1] = 0  # nothing starts at the last event
    sums.mass, sums.excess, sums.nominal = sums.mass + mass, sums.excess + excess, sums.nominal + nominal
    sums.by_imbalance, sums.by_dead_time = sums.by_imbalance + by_imbalance, sums.by_dead_time + by_dead_time


@compiled
def totals_of(
    pixels: Pixels, usable: np.ndarray, unknowns: np.ndarray, table: Table, noise: Noise, lonely: np.ndarray
) -> Totals:
    """Sums over the usable pixels."""
    times, frequency, polarities, bounds, thresholds, _ = pixels
    longest = 1
    for pixel in range(len(usable)):
        longest = max(longest, bounds[pixel + 1] - bounds[pixel])
    nodes, buffers = _nodes(table, lonely), blank_buffers(longest)
    pulls, sums = np.zeros(len(nodes) + 1, PULL), np.zeros(1, SUMS)
    for pixel in range(len(usable)):
        if not usable[pixel]:
            continue
        first, last = bounds[pixel], bounds[pixel + 1]
        look_up(times[first:last], frequency, polarities[first:last], nodes, buffers)
        own = Sides(Single(thresholds[pixel, 0]), Single(thresholds[pixel, 1]))
        _add_pixel(buffers, last - first - 1, own, unknowns[m.IMBALANCE], noise, sums[0])
        for i in range(last - first):
            pull = pulls[buffers.nodes[i]]
            pull.starting += buffers.residuals[i + 1]
            pull.ending += buffers.residuals[i]
    gradient = _gradient(pulls, table)
    gradient[m.IMBALANCE], gradient[m.DEAD_TIME] = sums[0].by_imbalance, sums[0].by_dead_time
    return Totals(gradient, sums[0].mass, sums[0].excess, sums[0].nominal)


@inlined
def _gradient(pulls: np.ndarray, table: Table) -> np.ndarray:
    """What fell between two nodes acts half on each."""
    coefficients = len(table[0].basis) - 1
    gradient = np.zeros(m.DARK + coefficients)
    for node in range(len(pulls) - 1):
        for response, force in ((table[0], -pulls[node].starting / 2), (table[1], pulls[node].ending / 2)):
            for near in range(node, node + 2):
                for nuisance in (m.SENSITIVITY, m.LAG):
                    gradient[nuisance] += force * response.by_nuisance[nuisance, near]
                for j in range(coefficients):
                    gradient[m.DARK + j] += force * response.by_series[near] * response.basis[j + 1, near]
    return gradient
