"""The last step of the camera fit over very many events: table look-ups and a histogram, no trigonometry per event."""

from typing import NamedTuple

import numpy as np

from neurofri_hw.core.compiling import compiled, inlined
from neurofri_hw.fri.linalg import fill_harmonics
from neurofri_hw.fri.series.camera.equations import Pixels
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
    weigh_group,
)

NODES_PER_HARMONIC = 128  # straight lines between nodes then miss the top harmonic by 3 parts in 10,000
# Between two nodes: the weighted residuals and the weights of the increments that start there, and that end there.
PULL = np.dtype([("starting", "f8"), ("start_weight", "f8"), ("ending", "f8"), ("end_weight", "f8")])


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


@compiled
def totals_of(
    pixels: Pixels, usable: np.ndarray, unknowns: np.ndarray, table: Responses, noise: Noise, lonely: np.ndarray
) -> Totals:
    """Sums over the usable pixels."""
    times, frequency, polarities, bounds, thresholds = pixels
    start_values, end_values, start_slopes, end_slopes = table.value[0], table.value[1], table.slope[0], table.slope[1]
    nodes, one = len(end_values) - 1, np.uint32(1)
    heard = np.empty(nodes)
    for node in range(nodes):
        heard[node] = not lonely[node * BINS_PER_HARMONIC // NODES_PER_HARMONIC]
    longest = 1
    for pixel in range(len(usable)):
        longest = max(longest, bounds[pixel + 1] - bounds[pixel])
    errors, steepness, weights = np.empty((3, 2, longest))  # of one pixel: a row for OFF, and one for ON
    slots, places, parts = np.empty(longest, np.uint32), np.empty(longest, np.uint32), np.empty(longest)
    offsets, filled = np.empty(2), np.empty(2, np.uint32)
    pulls, imbalance = np.zeros(nodes + 1, PULL), unknowns[IMBALANCE]
    mass = excess = nominal = by_imbalance = by_dead_time = 0.0
    for pixel in range(len(usable)):
        if not usable[pixel]:
            continue
        own, polarity = times[bounds[pixel] : bounds[pixel + 1]], polarities[bounds[pixel] : bounds[pixel + 1]]
        for i in range(len(own)):
            place = (own[i] * frequency - np.floor(own[i] * frequency)) * (nodes - 1e-9)
            places[i] = np.uint32(place)
            parts[i] = place - places[i]
        filled.fill(0)
        for i in range(1, len(own)):
            on, start, end = np.uint32(polarity[i] > 0), places[i - 1], places[i]
            after = end_values[end] + parts[i] * (end_values[end + one] - end_values[end])
            before = start_values[start] + parts[i - 1] * (start_values[start + one] - start_values[start])
            slot = slots[i] = filled[on]
            errors[on, slot] = after - before - imbalance - polarity[i] * thresholds[pixel, on]
            steepness[on, slot] = start_slopes[start] ** 2 + end_slopes[end] ** 2
            filled[on] = slot + one
        for side in range(2):
            count, step = filled[side], (2 * side - 1) * thresholds[pixel, side]
            offsets[side], _ = weigh_group(
                errors[side, :count], steepness[side, :count], weights[side, :count], step, noise, True
            )
        run_bias = FIRMNESS * noise.sigma**2 / (thresholds[pixel, 0] + thresholds[pixel, 1])  # as `threshold_bias`
        for i in range(1, len(own)):
            on, start, end = np.uint32(polarity[i] > 0), places[i - 1], places[i]
            weight, error = weights[on, slots[i]] * heard[start] * heard[end], errors[on, slots[i]]
            residual = weight * (error - offsets[on])
            by_imbalance -= residual
            by_dead_time -= residual * (start_slopes[start] + start_slopes[start + one]) / 2
            residual -= weight * (polarity[i - 1] + polarity[i]) * run_bias
            mass += weight
            excess += weight * polarity[i] * error
            nominal += weight * thresholds[pixel, on]
            pulls[start].starting += residual
            pulls[start].start_weight += weight
            pulls[end].ending += residual
            pulls[end].end_weight += weight
    gradient = _gradient(pulls, table, noise)
    gradient[IMBALANCE], gradient[DEAD_TIME] = by_imbalance, by_dead_time
    return Totals(gradient, mass, excess, nominal)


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
