"""One signal's fit to its pixels' increments.

Each event says that the response moved by one threshold between the end of the last dead time and now. The fit is
Gauss-Newton with robust weights, over the series, every pixel's two thresholds, the dead time, the lag in the dark,
and (for linear light) the curvature of the logarithm.
"""

import numpy as np

from neurofri_hw.core.compiling import compiled
from neurofri_hw.fri.linalg import cholesky, evaluate, fill_harmonics, gram, solve_lower, solve_upper
from neurofri_hw.fri.series.camera.pixel_model import (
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

MOST_ITERATIONS = 40
UNSETTLED = 30  # a last step of this much chi-squared means that the fit has not converged
LONGEST_LOG_STEP = 0.6
SPARE_INCREMENTS = 6
LOOSE = 1e-3  # a direction with this share of the mean information is held by little but the silences

# What is reported of each signal.
DOF, NOISE, VARIANCE, INLIERS, PIXELS, MASS, GAIN, STRETCH, LEVERAGE, REPORTED = range(10)


@compiled
def _linearise(
    unknowns: np.ndarray,
    lag: float,
    linear: bool,
    threshold: float,
    ends: np.ndarray,
    basis: np.ndarray,
    work: np.ndarray,
    design: np.ndarray,
) -> None:
    """Fill `design` with the increments' derivatives, then a column for a wrong period, then the increments.

    `lag` is how much longer the dead time is than the one in `basis`. Row 0 of `work` is left as slope squared,
    and rows 2 and 3 as slope times gain at each end.
    """
    size, count = len(unknowns), ends.shape[1]
    slopes, values, gains, bends = work[0:2], work[2:4], work[4:6], work[6:8]
    for side in range(2):
        evaluate(unknowns[SERIES:], basis[side], values[side], slopes[side])
        if linear:
            respond(values[side], unknowns[CURVATURE], gains[side], bends[side])
        for i in range(count):
            slopes[side, i] *= gains[side, i]
        lag_in_the_dark(values[side], slopes[side], unknowns[DIM_LAG], threshold, work[8 + 3 * side : 11 + 3 * side])
    for i in range(count):  # rows 9 and 12 become the derivatives by the series' value, 10 and 13 by its slope
        work[9, i], work[10, i] = work[9, i] * work[4, i], (work[10, i] + lag) * work[4, i]
        work[12, i], work[13, i] = work[12, i] * work[5, i], work[13, i] * work[5, i]
    for column in range(SERIES, size):
        row, sine = column - SERIES + 1, (column - SERIES) % 2
        other, omega = row + 1 - 2 * sine, 2 * np.pi * ((row + 1) // 2) * (2 * sine - 1)
        for i in range(count):
            by_slope = work[13, i] * basis[1, other, i] - work[10, i] * basis[0, other, i]
            design[column, i] = work[12, i] * basis[1, row, i] - work[9, i] * basis[0, row, i] + omega * by_slope
    for i in range(count):
        slope_before, slope_after, design[DIM_LAG, i] = work[0, i], work[1, i], work[11, i] - work[8, i]
        design[IMBALANCE, i], design[DEAD_TIME, i], design[CURVATURE, i] = -1.0, -slope_before, work[7, i] - work[6, i]
        design[size, i] = slope_after * ends[1, i] - slope_before * ends[0, i]
        design[size + 1, i] = work[3, i] - work[2, i] - lag * slope_before - unknowns[IMBALANCE]
        work[0, i] = slope_before**2 + slope_after**2
        work[2, i], work[3, i] = slope_before * work[4, i], slope_after * work[5, i]


@compiled
def _update_noise(
    residuals: np.ndarray, steepness: np.ndarray, weights: np.ndarray, dof: float, noise: np.ndarray
) -> None:
    count, typical = len(residuals), steepness.sum() / len(residuals)
    sums = np.zeros((2, 3))  # for gentle and for steep increments: weight, steepness, root of the residual's size
    for i in range(count):
        variance, side = 1 + noise[JITTER] * steepness[i], int(steepness[i] > typical)
        weight = weights[i] * variance
        sums[side, 0] += weight
        sums[side, 1] += weight * steepness[i]
        sums[side, 2] += weight * np.sqrt(abs(residuals[i]))
    # The mean root of |r| resists outliers and needs no sort. For Gaussian r, so weighted, it is 0.785 root sigma.
    noise[JITTER] = 0.0
    variance = ((sums[0, 2] + sums[1, 2]) / (sums[0, 0] + sums[1, 0]) / 0.785) ** 4
    if min(sums[0, 0], sums[1, 0]) > 100:
        gentle, steep = (sums[0, 2] / sums[0, 0] / 0.785) ** 4, (sums[1, 2] / sums[1, 0] / 0.785) ** 4
        rate = (steep - gentle) / (sums[1, 1] / sums[1, 0] - sums[0, 1] / sums[0, 0])
        if rate > 0:
            variance = max(gentle - rate * sums[0, 1] / sums[0, 0], gentle / 3)
            noise[JITTER] = rate / variance
    noise[SIGMA] = np.sqrt(variance * count / dof)


@compiled
def _bias(
    basis: np.ndarray,
    work: np.ndarray,
    design: np.ndarray,
    weights: np.ndarray,
    carried: np.ndarray,
    noise: np.ndarray,
    bias: np.ndarray,
) -> None:
    """What the gradient holds on average, at the truth, because noise moves the times that are regressed on.

    Row 0 of `bias` is for noise in the thresholds, and row 1 for jitter. `carried` is 1 over the signed threshold for
    increments that carry on a run, and otherwise 0.
    """
    count = len(weights)
    bias[0, CURVATURE] = (carried * design[CURVATURE] * weights).sum() * FIRMNESS * noise[SIGMA] ** 2
    for column in range(SERIES, bias.shape[1]):
        harmonic, sine = (column - SERIES) // 2 + 1, (column - SERIES) % 2
        before, after, mine = basis[0, 2 * harmonic - sine], basis[1, 2 * harmonic - sine], design[column]
        runs = jitter = 0.0
        for i in range(count):
            runs += carried[i] * mine[i] * weights[i]
            jitter += weights[i] * (work[2, i] * before[i] + work[3, i] * after[i])
        bias[0, column] = runs * FIRMNESS * noise[SIGMA] ** 2
        bias[1, column] = noise[JITTER] * jitter * 2 * np.pi * harmonic * (2 * sine - 1) * FIRMNESS * noise[SIGMA] ** 2


@compiled
def _keep_firm_part(bias: np.ndarray, normal: np.ndarray) -> None:
    """Jitter's bias is approximate. Where the series is loosely held, its error would do more harm than good."""
    damped, loose, ridge = normal.copy(), bias.copy(), 0.0
    for j in range(SERIES, len(bias)):
        ridge += LOOSE * normal[j, j] / (len(bias) - SERIES)
    for j in range(SERIES, len(bias)):
        damped[j, j] += ridge
    cholesky(damped, len(bias))
    solve_lower(damped, loose)
    solve_upper(damped, loose)
    for j in range(SERIES, len(bias)):
        bias[j] -= ridge * loose[j]


@compiled
def _silence_prior(marks: np.ndarray, dead_time: float, spread: float, harmonics: int) -> np.ndarray:
    """While a pixel is silent the signal stays within a threshold of where it was. Nothing else holds the series there.

    `marks` holds the window's start, one pixel's events and the window's end. Returns the information that the
    silences between them give on the series' coefficients.
    """
    per_period, size, total = 4 * harmonics + 2, 2 * harmonics, 0
    points = np.empty(len(marks) - 1, np.int64)
    for i in range(len(points)):
        points[i] = max(0, int(min(marks[i + 1] - marks[i] - dead_time, 1.0) * per_period))
        total += points[i]
    pairs, basis, filled = np.empty((2, total)), np.empty((2, size + 1, total)), 0
    for i in range(len(points)):
        awake = marks[i] + dead_time
        for point in range(points[i]):
            pairs[0, filled] = awake if i else marks[1]
            pairs[1, filled] = awake + (point + 1) / (points[i] + 1) * min(marks[i + 1] - awake, 1.0)
            filled += 1
    fill_harmonics(pairs[0], harmonics, basis[0])
    fill_harmonics(pairs[1], harmonics, basis[1])
    changes, information = basis[1, 1:], np.empty((size, size))
    for j in range(size):
        for i in range(total):
            changes[j, i] = (changes[j, i] - basis[0, j + 1, i]) / spread
    gram(changes, information)
    for j in range(size):
        for k in range(j):
            information[j, k] = information[k, j]
    return information


@compiled
def _shorten(step: np.ndarray, basis: np.ndarray, work: np.ndarray) -> bool:
    """The logarithm is steep in the dark, where a full step would overshoot. Returns whether it would have."""
    evaluate(step[SERIES:], basis[1], work[2], work[3])
    longest = abs(step[CURVATURE]) * 2
    for i in range(work.shape[1]):
        longest = max(longest, abs(work[2, i] * work[5, i]))
    for j in range(len(step)):
        step[j] *= min(1.0, LONGEST_LOG_STEP / longest)
    return longest > LONGEST_LOG_STEP


@compiled
def _pixel_scatter(design: np.ndarray, groups: np.ndarray, normal: np.ndarray) -> float:
    """The residual variance that the pixels' disagreement implies, however each one's errors are correlated."""
    size, pixels = len(normal) - 1, len(groups) // 2
    score, total = np.empty(size), 0.0
    for pixel in range(pixels):
        first, last = groups[2 * pixel], groups[2 * pixel + 2]
        residual = design[size + 1, first:last]
        for column in range(size):
            mine, overlap = design[column, first:last], 0.0
            for i in range(last - first):
                overlap += mine[i] * residual[i]
            score[column] = overlap
        solve_lower(normal, score)
        for column in range(SERIES, size):
            total += score[column] ** 2
    return total / (size - SERIES - 1) * pixels / (pixels - 1)


@compiled
def fit_signal(
    ends: np.ndarray,
    groups: np.ndarray,
    steps: np.ndarray,
    marks: np.ndarray,
    priors: np.ndarray,
    unknowns: np.ndarray,
    noise: np.ndarray,
    normal: np.ndarray,
    gauge: np.ndarray,
    report: np.ndarray,
) -> None:
    """Fit one signal. `priors` holds the nuisances' means and deviations; `normal` receives the triangular factor."""
    size, count, harmonics = len(unknowns), ends.shape[1], (len(unknowns) - SERIES) // 2
    dof = count - (size - SERIES) - 1 - min(len(steps), count / 3)
    if dof < SPARE_INCREMENTS:
        return
    threshold = np.abs(steps).sum() / len(steps)
    basis, design = np.empty((2, 2 * harmonics + 1, count)), np.empty((size + 2, count))
    work, weights, roots, residuals = np.zeros((14, count)), np.ones(count), np.empty(count), np.empty(count)
    work[4:6].fill(1.0)
    step, bias, carried = np.empty(size), np.zeros((2, size)), np.empty(count)
    for group in range(len(steps)):
        for i in range(groups[group], groups[group + 1]):
            carried[i] = ends[2, i] / steps[group]
    fill_harmonics(ends[1], harmonics, basis[1])
    linear, periods = priors[1, CURVATURE] > 1e-6, max(1.0, marks[-1] - marks[0])
    spread = threshold * np.sqrt(periods) * (2.5 if linear else 1.2)
    silence = _silence_prior(marks, priors[0, DEAD_TIME], spread, harmonics)
    built_for, noise[SIGMA], far = np.inf, threshold, False  # far from the answer, the timings would mislead
    shares, mass, squares, firmness, inliers = np.zeros(len(steps)), 0.0, 0.0, 0.0, 0.0
    for iteration in range(MOST_ITERATIONS):
        if abs(unknowns[DEAD_TIME] - built_for) * harmonics > 0.004:
            built_for = unknowns[DEAD_TIME]
            fill_harmonics(ends[0] + built_for, harmonics, basis[0])
        _linearise(unknowns, unknowns[DEAD_TIME] - built_for, linear, threshold, ends, basis, work, design)
        errors, steepness, earlier = design[size + 1], work[0], noise[SIGMA]
        # Twice: the first pass measures the noise, and the second weighs by it.
        for attempt in range(2):
            for group in range(len(steps)):
                first, last = groups[group], groups[group + 1]
                for i in range(first, last):
                    errors[i] -= steps[group] * (1 - attempt)
                if iteration:
                    offset, shares[group] = weigh_group(
                        errors[first:last],
                        steepness[first:last],
                        weights[first:last],
                        steps[group],
                        noise,
                        iteration > 1,
                    )
                    for i in range(first, last):
                        residuals[i] = errors[i] - offset
            if iteration and not attempt:
                _update_noise(residuals, steepness, weights, dof, noise)
                noise[SIGMA] = max(noise[SIGMA], 1e-4 * threshold)
        if not noise[SIGMA] < 10 * threshold:
            report[DOF], report[NOISE] = dof, np.inf
            return

        mass = squares = firmness = inliers = 0.0
        for i in range(count):
            kept = weights[i] * (1 + noise[JITTER] * steepness[i])
            roots[i] = np.sqrt(weights[i])
            mass += weights[i]
            inliers += kept
            firmness += kept * (4 * np.sqrt(kept) - 3)
            squares += weights[i] * kept * residuals[i] ** 2 if iteration else 0.0
        if iteration > 1:
            _bias(basis, work, design, weights, carried, noise, bias)
        gauge.fill(0.0)
        for group in range(len(steps)):  # each pixel's own thresholds take up most of its groups' means
            first, last, sign = np.uint64(groups[group]), np.uint64(groups[group + 1]), np.sign(steps[group])
            share = shares[group] / (weights[first:last].sum() + 1e-300)
            for column in range(size + 2):
                total = 0.0
                for place in range(first, last):
                    total += weights[place] * design[column, place]
                gauge[column] += total * sign
                for place in range(first, last):
                    design[column, place] = (design[column, place] - share * total) * roots[place]
        # The gauge holds the mean threshold at nominal: without it, a smaller signal would always fit better.
        gram(design, normal)
        for j in range(size + 1):
            for k in range(j, size + 2):
                normal[j, k] += gauge[j] / mass * gauge[k]
        for j in range(SERIES, size):
            pull, variance = 0.0, noise[SIGMA] ** 2
            for k in range(size - SERIES):
                normal[j, SERIES + k] += silence[j - SERIES, k] * variance
                pull += silence[j - SERIES, k] * unknowns[SERIES + k]
            normal[j, size + 1] += pull * variance
        for j in range(SERIES):
            stiffness = (noise[SIGMA] / priors[1, j]) ** 2 * (1e4 if far and j in (DEAD_TIME, DIM_LAG) else 1)
            normal[j, j] += stiffness
            normal[j, size + 1] += stiffness * (unknowns[j] - priors[0, j])
        if iteration > 1 and noise[JITTER]:
            _keep_firm_part(bias[1], normal)
        cholesky(normal, size + 1)
        moved = 0.0
        for j in range(size):
            step[j] = bias[0, j] + bias[1, j]
        solve_lower(normal, step)
        for j in range(size):
            step[j] = normal[j, size + 1] - step[j]
            moved += step[j] ** 2
        solve_upper(normal, step)
        held, far = far, linear and _shorten(step, basis, work)
        for j in range(size):
            unknowns[j] -= step[j]
        reach = 6 * priors[1, DEAD_TIME]
        unknowns[DEAD_TIME] = min(max(unknowns[DEAD_TIME], -reach), priors[0, DEAD_TIME] + reach)
        unknowns[DIM_LAG] = min(max(unknowns[DIM_LAG], -priors[1, DIM_LAG]), 4 * priors[1, DIM_LAG])
        unknowns[CURVATURE] = min(max(unknowns[CURVATURE], 0.2), 5.0)
        if iteration > 1 and not held and moved < 2 * noise[SIGMA] ** 2 and noise[SIGMA] > 0.8 * earlier:
            break
    if not moved < UNSETTLED * noise[SIGMA] ** 2:
        report[DOF], report[NOISE] = dof, np.inf
        return

    variance = squares / inliers * count / dof
    if len(steps) >= 16:
        variance = _pixel_scatter(design, groups, normal)
    report[VARIANCE] = max(variance * (inliers / max(firmness, 0.1 * inliers)) ** 2, (1e-4 * threshold) ** 2)
    report[DOF], report[NOISE], report[INLIERS] = dof, np.sqrt(squares / mass) / threshold, inliers / count
    report[PIXELS], report[MASS] = len(steps) / 2, mass
    report[GAIN] = 1 + gauge[size + 1] / (mass * threshold)
    for j in range(size):
        gauge[j] /= mass * threshold  # now the gain's derivative
        report[GAIN] -= gauge[j] * step[j]
    report[STRETCH], report[LEVERAGE] = -normal[size, size + 1] * normal[size, size], normal[size, size] ** 2
