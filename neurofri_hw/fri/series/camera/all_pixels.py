"""The last step of the camera fit over very many events: table look-ups and a histogram, no trigonometry per event."""

import numpy as np

from neurofri_hw.core.compiling import compiled
from neurofri_hw.fri.linalg import evaluate, fill_harmonics
from neurofri_hw.fri.series.camera.pixel_model import (
    BINS_PER_HARMONIC,
    CURVATURE,
    DEAD_TIME,
    DIM_LAG,
    FIRMNESS,
    IMBALANCE,
    JITTER,
    SERIES,
    SIGMA,
    lag_in_the_dark,
    respond,
    weigh_group,
)

NODES_PER_HARMONIC = 128  # straight lines between nodes then miss the top harmonic by 3 parts in 10,000


@compiled
def gradient_of_all(
    times: np.ndarray,
    frequency: float,
    polarities: np.ndarray,
    bounds: np.ndarray,
    thresholds: np.ndarray,
    usable: np.ndarray,
    unknowns: np.ndarray,
    linear: bool,
    threshold: float,
    noise: np.ndarray,
    lonely: np.ndarray,
) -> np.ndarray:
    """Sums over the usable pixels: the robust cost's gradient, then the weights, the increments' excess over their
    nominal size, and that size."""
    harmonics = (len(unknowns) - SERIES) // 2
    nodes = NODES_PER_HARMONIC * harmonics
    basis, tables = np.empty((2, 2 * harmonics + 1, nodes + 1)), np.zeros((2, 7, nodes + 1))
    for side in range(2):  # side 0 is read at an increment's first event, and holds what follows the dead time
        values, slopes, gains, bends = tables[side, 0], tables[side, 1], tables[side, 2], tables[side, 3]
        fill_harmonics(np.arange(nodes + 1) / nodes + unknowns[DEAD_TIME] * (1 - side), harmonics, basis[side])
        evaluate(unknowns[SERIES:], basis[side], values, slopes)
        gains.fill(1.0)
        if linear:
            respond(values, unknowns[CURVATURE], gains, bends)
        for node in range(nodes + 1):
            slopes[node] *= gains[node]
        lag_in_the_dark(values, slopes, unknowns[DIM_LAG], threshold, tables[side, 4:])
    heard = np.empty(nodes)
    for node in range(nodes):
        heard[node] = not lonely[node * BINS_PER_HARMONIC // NODES_PER_HARMONIC]
    longest = 1
    for pixel in range(len(usable)):
        longest = max(longest, bounds[pixel + 1] - bounds[pixel])
    errors, steepness, weights = np.empty((2, longest)), np.empty((2, longest)), np.empty((2, longest))
    slots, places, parts = np.empty(longest, np.uint32), np.empty(longest, np.uint32), np.empty(longest)
    offsets, filled = np.empty(2), np.empty(2, np.uint32)
    # For each node: the weighted residual and the weight, of increments that start there and of those that end there.
    pull, variance = np.zeros((nodes + 1, 4)), FIRMNESS * noise[SIGMA] ** 2
    start_values, start_slopes, end_values, end_slopes = tables[0, 0], tables[0, 1], tables[1, 0], tables[1, 1]
    mass = signed = nominal = imbalance = dead_time = 0.0
    one = np.uint32(1)
    for pixel in range(len(usable)):
        if not usable[pixel]:
            continue
        phase, polarity = times[bounds[pixel] : bounds[pixel + 1]], polarities[bounds[pixel] : bounds[pixel + 1]]
        for i in range(len(phase)):
            place = (phase[i] * frequency - np.floor(phase[i] * frequency)) * (nodes - 1e-9)
            places[i] = np.uint32(place)
            parts[i] = place - places[i]
        filled.fill(0)
        run_bias = variance / (thresholds[pixel, 0] + thresholds[pixel, 1])
        for i in range(1, len(phase)):
            on, start, end = np.uint32(polarity[i] > 0), places[i - 1], places[i]
            after = end_values[end] + parts[i] * (end_values[end + one] - end_values[end])
            before = start_values[start] + parts[i - 1] * (start_values[start + one] - start_values[start])
            slot = slots[i] = filled[on]
            errors[on, slot] = after - before - unknowns[IMBALANCE] - polarity[i] * thresholds[pixel, on]
            steepness[on, slot] = start_slopes[start] ** 2 + end_slopes[end] ** 2
            filled[on] = slot + one
        for side in range(2):
            count, step = filled[side], (2 * side - 1) * thresholds[pixel, side]
            offsets[side], _ = weigh_group(
                errors[side, :count], steepness[side, :count], weights[side, :count], step, noise, True
            )
        for i in range(1, len(phase)):
            on, start, end = np.uint32(polarity[i] > 0), places[i - 1], places[i]
            weight, error = weights[on, slots[i]] * heard[start] * heard[end], errors[on, slots[i]]
            residual = weight * (error - offsets[on])
            imbalance -= residual
            dead_time -= residual * (start_slopes[start] + start_slopes[start + one]) / 2
            residual -= weight * (polarity[i - 1] + polarity[i]) * run_bias
            mass += weight
            signed += weight * polarity[i] * error
            nominal += weight * thresholds[pixel, on]
            pull[start, 0] += residual
            pull[start, 1] += weight
            pull[end, 2] += residual
            pull[end, 3] += weight
    gradient = np.zeros(len(unknowns) + 3)
    gradient[-3], gradient[-2], gradient[-1] = mass, signed, nominal
    gradient[IMBALANCE], gradient[DEAD_TIME] = imbalance, dead_time
    for node in range(nodes):  # what fell between two nodes acts half-way between them
        starting, ending = pull[node, 0] / 2, pull[node, 2] / 2
        for near in range(node, node + 2):
            gradient[CURVATURE] += ending * tables[1, 3, near] - starting * tables[0, 3, near]
            gradient[DIM_LAG] += ending * tables[1, 4, near] - starting * tables[0, 4, near]
            for row in range(1, 2 * harmonics + 1):
                change = (
                    ending * tables[1, 2, near] * basis[1, row, near]
                    - starting * tables[0, 2, near] * basis[0, row, near]
                )
                gradient[SERIES + row - 1] += change
            for side in range(2):
                jitter = pull[node, 1 + 2 * side] * tables[side, 1, near] * tables[side, 2, near]
                jitter *= np.pi * variance * noise[JITTER]
                for harmonic in range(1, harmonics + 1):
                    gradient[SERIES + 2 * harmonic - 2] += jitter * harmonic * basis[side, 2 * harmonic, near]
                    gradient[SERIES + 2 * harmonic - 1] -= jitter * harmonic * basis[side, 2 * harmonic - 1, near]
    return gradient
