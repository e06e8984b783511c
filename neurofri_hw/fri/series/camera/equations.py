"""The increments' equations, linearised, and with each pixel's own unknowns eliminated from them."""

from typing import NamedTuple

import numpy as np

from neurofri_hw.core.compiling import inlined
from neurofri_hw.fri.linalg import sum_of
from neurofri_hw.fri.series.camera.increments import Increments
from neurofri_hw.fri.series.camera.model import DEAD_TIME, GAIN, IMBALANCE, LIT, MAINS_SKEW, SENSITIVITY, Response


class Equations(NamedTuple):
    # A row for each unknown's derivative, one for that by the period, and one for the errors.
    design: np.ndarray
    steepness: np.ndarray  # the squared slopes at both ends
    weights: np.ndarray
    residuals: np.ndarray  # the errors, less each pixel's own threshold
    shares: np.ndarray  # of each group's mean, that its threshold takes up
    gain_gauges: np.ndarray  # what the pixel's gain does to each group's threshold, as in `eliminate_thresholds`


@inlined
def blank_equations(unknowns: int, data: Increments) -> Equations:
    count = len(data.ends)
    design = np.empty((unknowns + 2, count))
    shares, gain_gauges = np.zeros((2, len(data.steps)))
    return Equations(design, np.empty(count), np.ones(count), np.zeros(count), shares, gain_gauges)


@inlined
def fill_errors(imbalance: float, data: Increments, start: Response, end: Response, equations: Equations) -> None:
    errors, steepness = equations.design[-1], equations.steepness
    for i in range(len(errors)):
        errors[i] = end.value[i] - start.value[i] - imbalance
        steepness[i] = start.slope[i] ** 2 + end.slope[i] ** 2
    for group in range(len(data.steps)):
        for i in range(data.groups[group], data.groups[group + 1]):
            errors[i] -= data.steps[group]


@inlined
def differentiate(data: Increments, start: Response, end: Response, design: np.ndarray) -> None:
    """Fill in all rows of the design but the errors."""
    count, nuisances, period_row = len(data.ends), len(end.by_nuisance), len(design) - 2
    for unknown in range(nuisances, period_row):
        row = unknown - nuisances + 1
        sine = (row + 1) % 2
        partner = row + 1 - 2 * sine  # a cosine's slope is made of its sine, and the other way round
        omega = 2 * np.pi * ((row + 1) // 2) * (2 * sine - 1)
        for i in range(count):
            through_value = end.by_value[i] * end.basis[row, i] - start.by_value[i] * start.basis[row, i]
            through_slope = end.by_slope[i] * end.basis[partner, i] - start.by_slope[i] * start.basis[partner, i]
            design[unknown, i] = through_value + omega * through_slope
    for unknown in range(SENSITIVITY, nuisances):
        for i in range(count):
            design[unknown, i] = end.by_nuisance[unknown, i] - start.by_nuisance[unknown, i]
    for i in range(count):
        design[IMBALANCE, i] = -1.0
        design[DEAD_TIME, i] = -start.slope[i]
        design[period_row, i] = end.slope[i] * data.ends[i] - start.slope[i] * data.starts[i]
    for i in range(count if nuisances == LIT else 0):  # the mains do not follow the lamp's clock
        design[period_row, i] -= design[MAINS_SKEW, i]


@inlined
def eliminate_thresholds(data: Increments, equations: Equations, gauge: np.ndarray) -> None:
    """Take out of each row of the design what the pixels' own thresholds take up, and scale it by the weights.

    `gauge` receives each row's weighted sum in the direction of the events: what it does to the mean threshold.
    """
    design, _, weights, _, shares, gain_gauges = equations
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
            if row == GAIN:
                gain_gauges[group] = total * sign
            for i in range(first, last):
                design[row, i] = (design[row, i] - share * total) * roots[i]


@inlined
def eliminate_gains(
    data: Increments,
    equations: Equations,
    log_gains: np.ndarray,
    precision: float,
    gauge: np.ndarray,
    pulls: np.ndarray,
) -> float:
    """The same for the pixels' gains, whose prior has this precision. Returns the evidence that they differ.

    Row p of `pulls` receives the regression of each row of the design on pixel p's gain, for the back-substitution.
    The evidence is the sum of squares that they explain beyond one common gain. Over the variance, it is chi-squared.
    """
    design, evidence, total_overlap, total_information = equations.design, 0.0, 0.0, 1e-300
    for pixel in range(len(pulls)):
        mine = design[:, data.groups[2 * pixel] : data.groups[2 * pixel + 2]]
        own_gauge = equations.gain_gauges[2 * pixel] + equations.gain_gauges[2 * pixel + 1]
        gauge[-1] -= own_gauge * log_gains[pixel]
        column, information = mine[GAIN].copy(), 1e-300
        for i in range(len(column)):
            information += column[i] ** 2
        # The prior is one more equation. This share of a regression on the others gives the same normal equations.
        share = (1 - np.sqrt(precision / (information + precision))) / information
        for i in range(len(column)):
            mine[-1, i] -= column[i] * log_gains[pixel]  # the errors at the prior's mean
        for row in range(len(design)):
            overlap = 0.0
            for i in range(len(column)):
                overlap += column[i] * mine[row, i]
            for i in range(len(column)):
                mine[row, i] -= share * overlap * column[i]
            pulls[pixel, row] = overlap / (information + precision)
            gauge[row] -= own_gauge * pulls[pixel, row]
        evidence += overlap**2 / information
        total_overlap, total_information = total_overlap + overlap, total_information + information
    return evidence - total_overlap**2 / total_information
