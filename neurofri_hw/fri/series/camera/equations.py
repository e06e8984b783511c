"""The equations of one signal's increments: gathered from the events, linearised, and weighed."""

from typing import NamedTuple

import numpy as np

from neurofri_hw.core.compiling import compiled, inlined
from neurofri_hw.fri.linalg import sum_of
from neurofri_hw.fri.series.camera.pixel_model import (
    CURVATURE,
    DEAD_TIME,
    DIM_LAG,
    IMBALANCE,
    SERIES,
    Noise,
    Responses,
    bin_of,
    weigh_group,
)

MEAN_ROOT = 0.785  # of |r| over root sigma, for Gaussian r under the robust weights
FEWEST_TO_SPLIT = 100  # increments on gentle slopes and on steep ones, to measure the jitter from their difference
LEAST_STEADY_SHARE = 1 / 3  # of the noise on gentle slopes that is not jitter
FINEST_NOISE = 1e-4  # in thresholds


class Pixels(NamedTuple):
    """The events of one signal."""

    times: np.ndarray
    frequency: float  # turns times into phases
    polarities: np.ndarray
    bounds: np.ndarray  # pixel p owns events [bounds[p], bounds[p + 1])
    thresholds: np.ndarray  # a row per pixel: OFF, ON


class Increments(NamedTuple):
    """In groups: each pixel's OFF ones, then its ON ones. Times are in periods."""

    starts: np.ndarray
    ends: np.ndarray
    carried: np.ndarray  # 1 over the signed threshold if it goes the way of the one before, and otherwise 0
    groups: np.ndarray  # group g owns increments [groups[g], groups[g + 1])
    steps: np.ndarray  # each group's nominal, signed threshold


class Equations(NamedTuple):
    # A row for each unknown's derivative, one for that by the period, and one for the errors.
    design: np.ndarray
    steepness: np.ndarray  # the squared slopes at both ends
    weights: np.ndarray
    residuals: np.ndarray  # the errors, less each pixel's own threshold
    shares: np.ndarray  # of each group's mean, that its threshold takes up


@compiled
def gather(pixels: Pixels, chosen: np.ndarray, lonely: np.ndarray) -> Increments:
    """The chosen pixels' increments, without those that start or end in a lonely stretch."""
    times, frequency, polarities, bounds, thresholds = pixels
    total = count = 0
    for pixel in range(len(chosen)):
        total += (bounds[pixel + 1] - bounds[pixel] - 1) * chosen[pixel]
        count += chosen[pixel]
    starts, ends, carried = np.empty(total), np.empty(total), np.empty(total)
    groups, steps = np.zeros(2 * count + 1, np.int64), np.empty(2 * count)
    filled = group = 0
    for pixel in range(len(chosen)):
        for on in range(2 * chosen[pixel]):
            sign = 2 * on - 1
            steps[group] = sign * thresholds[pixel, on]
            for i in range(bounds[pixel] + 1, bounds[pixel + 1]):
                if polarities[i] == sign:
                    start = starts[filled] = times[i - 1] * frequency
                    end = ends[filled] = times[i] * frequency
                    carried[filled] = (polarities[i - 1] == sign) / steps[group]
                    filled += not (lonely[bin_of(start, len(lonely))] or lonely[bin_of(end, len(lonely))])
            group += 1
            groups[group] = filled
    return Increments(starts[:filled], ends[:filled], carried[:filled], groups, steps)


@inlined
def blank_equations(unknowns: int, data: Increments) -> Equations:
    count = len(data.ends)
    design = np.empty((unknowns + 2, count))
    return Equations(design, np.empty(count), np.ones(count), np.zeros(count), np.zeros(len(data.steps)))


@inlined
def linearise(imbalance: float, later: float, data: Increments, responses: Responses, equations: Equations) -> None:
    """`later` is how much longer the dead time is than the one that the responses' starts were taken at."""
    basis, value, slope, gain, by_curvature, by_lag, by_value, by_slope = responses
    starts, ends, _, groups, steps = data
    design, steepness = equations.design, equations.steepness
    stretch_row, error_row = len(design) - 2, len(design) - 1
    for i in range(len(ends)):
        by_slope[0, i] += later * gain[0, i]
    for unknown in range(SERIES, stretch_row):
        row = unknown - SERIES + 1
        sine = (row + 1) % 2
        partner = row + 1 - 2 * sine  # a cosine's slope is made of its sine, and the other way round
        omega = 2 * np.pi * ((row + 1) // 2) * (2 * sine - 1)
        for i in range(len(ends)):
            through_value = by_value[1, i] * basis[1, row, i] - by_value[0, i] * basis[0, row, i]
            through_slope = by_slope[1, i] * basis[1, partner, i] - by_slope[0, i] * basis[0, partner, i]
            design[unknown, i] = through_value + omega * through_slope
    for i in range(len(ends)):
        design[IMBALANCE, i] = -1.0
        design[DEAD_TIME, i] = -slope[0, i]
        design[CURVATURE, i] = by_curvature[1, i] - by_curvature[0, i]
        design[DIM_LAG, i] = by_lag[1, i] - by_lag[0, i]
        design[stretch_row, i] = slope[1, i] * ends[i] - slope[0, i] * starts[i]
        design[error_row, i] = value[1, i] - value[0, i] - later * slope[0, i] - imbalance
        steepness[i] = slope[0, i] ** 2 + slope[1, i] ** 2
    for group in range(len(steps)):
        for i in range(groups[group], groups[group + 1]):
            design[error_row, i] -= steps[group]


@inlined
def weigh(data: Increments, noise: Noise, screen: bool, equations: Equations) -> None:
    """Fit each pixel's two thresholds, and weigh each increment by what is then left of its error."""
    design, steepness, weights, residuals, shares = equations
    groups, steps, errors = data.groups, data.steps, design[-1]
    for group in range(len(steps)):
        mine = slice(groups[group], groups[group + 1])
        offset, shares[group] = weigh_group(errors[mine], steepness[mine], weights[mine], steps[group], noise, screen)
        for i in range(groups[group], groups[group + 1]):
            residuals[i] = errors[i] - offset


@inlined
def measured_noise(equations: Equations, dof: float, threshold: float, noise: Noise) -> Noise:
    """From the mean root of |residual|, which resists outliers and needs no sort. Jitter shows on the steep slopes."""
    _, steepness, weights, residuals, _ = equations
    count = len(residuals)
    typical = sum_of(steepness) / count
    mass, slopes, roots = np.zeros((3, 2))  # each for the gentle increments, then for the steep ones
    for i in range(count):
        steep = int(steepness[i] > typical)
        weight = weights[i] * (1 + noise.jitter * steepness[i])
        mass[steep] += weight
        slopes[steep] += weight * steepness[i]
        roots[steep] += weight * np.sqrt(abs(residuals[i]))
    variance = ((roots[0] + roots[1]) / (mass[0] + mass[1]) / MEAN_ROOT) ** 4
    jitter = 0.0
    if min(mass[0], mass[1]) > FEWEST_TO_SPLIT:
        on_gentle = (roots[0] / mass[0] / MEAN_ROOT) ** 4
        on_steep = (roots[1] / mass[1] / MEAN_ROOT) ** 4
        growth = (on_steep - on_gentle) / (slopes[1] / mass[1] - slopes[0] / mass[0])
        if growth > 0:
            variance = max(on_gentle - growth * slopes[0] / mass[0], LEAST_STEADY_SHARE * on_gentle)
            jitter = growth / variance
    return Noise(max(np.sqrt(variance * count / dof), FINEST_NOISE * threshold), jitter, noise.mismatch)


@inlined
def eliminate_thresholds(data: Increments, equations: Equations, gauge: np.ndarray) -> None:
    """Take out of each row of the design what the pixels' own thresholds take up, and scale it by the weights.

    `gauge` receives each row's weighted sum in the direction of the events: what it does to the mean threshold.
    """
    design, _, weights, _, shares = equations
    groups, steps, roots = data.groups, data.steps, np.sqrt(weights)
    gauge.fill(0.0)
    for group in range(len(steps)):
        first, last = np.uint64(groups[group]), np.uint64(groups[group + 1])  # unsigned indices need no wrapping
        sign = np.sign(steps[group])
        share = shares[group] / (sum_of(weights[first:last]) + 1e-300)
        for row in range(len(design)):
            total = 0.0
            for i in range(first, last):
                total += weights[i] * design[row, i]
            gauge[row] += total * sign
            for i in range(first, last):
                design[row, i] = (design[row, i] - share * total) * roots[i]
