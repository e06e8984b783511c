"""The increments' equations, linearised, and with each pixel's own unknowns eliminated from them."""

from typing import NamedTuple

import numpy as np

from neurofri_hw.core.compiling import inlined, subroutine
from neurofri_hw.core.quads import LANES, load, store, total, zero
from neurofri_hw.fri.linalg import add_multiple, dot, phasors, sum_of, turned
from neurofri_hw.fri.series.camera.increments import Increments
from neurofri_hw.fri.series.camera.model import DEAD_TIME, GAIN, IMBALANCE, LIT, MAINS_SKEW, SENSITIVITY, Response

EXTRA_ROWS = 5  # of the equations, beyond one for each unknown


class Equations(NamedTuple):
    # A row for each unknown's derivative, one for that by the period, and one for the errors.
    design: np.ndarray
    steepness: np.ndarray  # the squared slopes at both ends
    weights: np.ndarray
    residuals: np.ndarray  # the errors, less each pixel's own threshold
    shares: np.ndarray  # of each group's mean, that its threshold takes up
    gain_gauges: np.ndarray  # what the pixel's gain does to each group's threshold, as in `eliminate_thresholds`


@inlined
def equations_in(rows: np.ndarray, groups: int) -> Equations:
    """Blank ones."""
    steepness, weights, residuals = rows[0], rows[1], rows[2]
    weights.fill(1.0)
    residuals.fill(0.0)
    return Equations(rows[3:], steepness, weights, residuals, np.zeros(groups), np.zeros(groups))


@subroutine
def fill_errors(imbalance: float, data: Increments, start: Response, end: Response, equations: Equations) -> None:
    errors, steepness = equations.design[-1], equations.steepness
    for i in range(len(errors)):
        errors[i] = end.value[i] - start.value[i] - imbalance
        steepness[i] = start.slope[i] ** 2 + end.slope[i] ** 2
    for group in range(len(data.steps)):
        for i in range(data.groups[group], data.groups[group + 1]):
            errors[i] -= data.steps[group]


@inlined
def _by_the_series(start: Response, end: Response, rows: np.ndarray) -> None:
    """A cosine's slope is made of its sine, and the other way round."""
    count = rows.shape[1]
    for i in range(0, count, LANES):
        before = first_before = phasors(start.basis, 1, i)
        after = first_after = phasors(end.basis, 1, i)
        by_value_before, by_slope_before = load(start.by_value, i, count), load(start.by_slope, i, count)
        by_value_after, by_slope_after = load(end.by_value, i, count), load(end.by_slope, i, count)
        omega = 0.0
        for j in range(len(rows) // 2):
            omega += 2 * np.pi
            at_start = turned(before, (by_value_before, omega * by_slope_before))
            at_end = turned(after, (by_value_after, omega * by_slope_after))
            store(rows[2 * j], i, count, at_end[0] - at_start[0])
            store(rows[2 * j + 1], i, count, at_end[1] - at_start[1])
            before, after = turned(before, first_before), turned(after, first_after)


@inlined
def _subtract(at_ends: np.ndarray, at_starts: np.ndarray, rows: np.ndarray) -> None:
    count = rows.shape[1]
    for j in range(len(at_ends)):
        for i in range(0, count, LANES):
            store(rows[j], i, count, load(at_ends[j], i, count) - load(at_starts[j], i, count))


@subroutine
def differentiate(data: Increments, start: Response, end: Response, slow: bool, design: np.ndarray) -> None:
    """Fill in all rows of the design but the errors. `slow` is the model's."""
    count, nuisances, period_row = len(data.ends), len(end.by_nuisance), len(design) - 2
    if slow:
        _subtract(end.basis[1:], start.basis[1:], design[nuisances:])
    else:
        _by_the_series(start, end, design[nuisances:period_row])
    _subtract(end.by_nuisance[SENSITIVITY:], start.by_nuisance[SENSITIVITY:], design[SENSITIVITY:])
    for i in range(count):
        design[IMBALANCE, i] = -1.0
        design[DEAD_TIME, i] = -start.slope[i]
        design[period_row, i] = end.slope[i] * data.ends[i] - start.slope[i] * data.starts[i]
    for i in range(count if nuisances == LIT else 0):  # the mains do not follow the lamp's clock
        design[period_row, i] -= design[MAINS_SKEW, i]


@subroutine
def eliminate_thresholds(data: Increments, equations: Equations, gauge: np.ndarray) -> None:
    """Take out of each row of the design what the pixels' own thresholds take up, and scale it by the weights.

    `gauge` receives each row's weighted sum in the direction of the events: what it does to the mean threshold.
    """
    design, _, weights, _, shares, gain_gauges = equations
    groups, steps, room = data.groups, data.steps, np.empty(len(weights) + len(shares))
    roots, parts = room[: len(weights)], room[len(weights) :]
    for i in range(len(roots)):
        roots[i] = np.sqrt(weights[i])
    for group in range(len(steps)):
        parts[group] = shares[group] / (sum_of(weights[groups[group] : groups[group + 1]]) + 1e-300)
    gauge.fill(0.0)
    for row in range(0, len(design), 2):  # their number is even, and two share the cost of these short loops
        upper, lower = design[row], design[row + 1]
        for group in range(len(steps)):
            first, last, upper_sums, lower_sums = groups[group], groups[group + 1], zero(), zero()
            for i in range(first, last, LANES):
                weight = load(weights, i, last)
                upper_sums = upper_sums + weight * load(upper, i, last)
                lower_sums = lower_sums + weight * load(lower, i, last)
            sums, sign = (total(upper_sums), total(lower_sums)), 1.0 if steps[group] > 0 else -1.0
            gauge[row] += sign * sums[0]
            gauge[row + 1] += sign * sums[1]
            if row // 2 == GAIN // 2:
                gain_gauges[group] = sign * sums[GAIN % 2]
            upper_mean, lower_mean = parts[group] * sums[0], parts[group] * sums[1]
            for i in range(first, last, LANES):
                root, above, below = load(roots, i, last), load(upper, i, last), load(lower, i, last)
                store(upper, i, last, (above - upper_mean) * root)
                store(lower, i, last, (below - lower_mean) * root)


@subroutine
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
        first, last = data.groups[2 * pixel], data.groups[2 * pixel + 2]
        own_gauge = equations.gain_gauges[2 * pixel] + equations.gain_gauges[2 * pixel + 1]
        gauge[-1] -= own_gauge * log_gains[pixel]
        column = np.empty(last - first)
        for i in range(len(column)):
            column[i] = design[GAIN, first + i]
        information = dot(column, column) + 1e-300
        # The prior is one more equation. This share of a regression on the others gives the same normal equations.
        share = (1 - np.sqrt(precision / (information + precision))) / information
        add_multiple(design[-1][first:], -log_gains[pixel], column)  # the errors at the prior's mean
        for row in range(len(design)):
            mine = design[row][first:]
            overlap = dot(column, mine)
            add_multiple(mine, -share * overlap, column)
            pulls[pixel, row] = overlap / (information + precision)
            gauge[row] -= own_gauge * pulls[pixel, row]
        evidence += overlap**2 / information
        total_overlap, total_information = total_overlap + overlap, total_information + information
    return evidence - total_overlap**2 / total_information
