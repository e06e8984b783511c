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
SUMS = np.dtype([(name, "f8") for name in ("mass", "excess", "nominal", "by_imbalance", "by_dead_time")])


Table = tuple[m.Response, m.Response]


class Totals(NamedTuple):
    pulls: np.ndarray  # from each node to the next: the weighted residuals that start there, and those that end there
    by_imbalance: float  # the derivative of the robust cost
    by_dead_time: float
    mass: float  # the sum of the weights
    excess: float  # of the increments over their nominal size, weighted
    nominal: float


def tabulated(unknowns: np.ndarray, model: m.Model) -> Table:
    """The response a dead time after each of some even nodes over a period, and that at each."""
    harmonics = (len(unknowns) - m.DARK) // 2
    nodes, omegas = NODES_PER_HARMONIC * harmonics, 2j * np.pi * np.arange(harmonics + 1)
    spectra = np.append(0, unknowns[m.DARK :].view(complex).conj() / 2) * _delay_factors(unknowns)
    series = np.fft.irfft([spectra, spectra * omegas], nodes, norm="forward")
    values, slopes = np.append(series, series[..., :1], axis=-1)
    start, end = (_response_to(values[side], slopes[side], unknowns, model) for side in range(2))
    return start, end


def _delay_factors(unknowns: np.ndarray) -> np.ndarray:
    """What moves each harmonic from a node to an increment's start, and to its end."""
    harmonics = np.arange((len(unknowns) - m.DARK) // 2 + 1)
    return np.exp(2j * np.pi * np.outer([unknowns[m.DEAD_TIME], 0], harmonics))


@compiled
def _response_to(values: np.ndarray, slopes: np.ndarray, unknowns: np.ndarray, model: m.Model) -> m.Response:
    response = m.blank_response(m.DARK, 0, len(values))
    for i in range(len(values)):
        response.value[i], response.slope[i] = values[i], slopes[i]
    m.respond(unknowns, model, 0.0, response)
    return response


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
    pulls, sums = np.zeros((len(nodes), 2), np.float32), np.zeros(1, SUMS)
    for pixel in range(len(usable)):
        if not usable[pixel]:
            continue
        first, last = bounds[pixel], bounds[pixel + 1]
        look_up(times[first:last], frequency, polarities[first:last], nodes, buffers)
        own = Sides(Single(thresholds[pixel, 0]), Single(thresholds[pixel, 1]))
        _add_pixel(buffers, last - first - 1, own, unknowns[m.IMBALANCE], noise, sums[0])
        for i in range(last - first):
            node, starting, ending = buffers.nodes[i], buffers.residuals[i + 1], buffers.residuals[i]
            pulls[node, 0], pulls[node, 1] = pulls[node, 0] + starting, pulls[node, 1] + ending
    found = sums[0]
    return Totals(pulls, found.by_imbalance, found.by_dead_time, found.mass, found.excess, found.nominal)


def gradient_of(totals: Totals, unknowns: np.ndarray, table: Table) -> np.ndarray:
    """Of the robust cost. What fell between two nodes acts half on each."""
    gradient = np.zeros(len(unknowns))
    for response, pulls, factors in zip(table, totals.pulls.T * [[-1], [1]], _delay_factors(unknowns)):
        forces = (pulls + np.roll(pulls, 1)) / 2
        gradient[: m.DARK] += response.by_nuisance[:, :-1] @ forces
        spectrum = np.fft.rfft(forces * response.by_series[:-1])[: len(factors)]
        gradient[m.DARK :] += (spectrum.conj() * factors)[1:].view(float)
    gradient[m.IMBALANCE], gradient[m.DEAD_TIME] = totals.by_imbalance, totals.by_dead_time
    return gradient
