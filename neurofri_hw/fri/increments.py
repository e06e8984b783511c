"""The Fourier series from increments: for cameras, whose lost events and unequal thresholds make levels drift.

Each event says that the response moved by one threshold between the end of the last dead time and now. The fit is
Gauss-Newton with robust weights, over the series, every pixel's two thresholds, the dead time, and (for linear light)
the curvature of the logarithm.
"""

from concurrent.futures import ThreadPoolExecutor
from os import cpu_count

import numpy as np

from neurofri_hw.fri.crowd import gradient_of_all
from neurofri_hw.fri.linalg import cholesky, compiled, evaluate, fill_harmonics, solve_lower, solve_upper
from neurofri_hw.fri.pixel_model import (
    CURVATURE,
    DEAD_TIME,
    FIRMNESS,
    IMBALANCE,
    JITTER,
    MISMATCH,
    SERIES,
    SIGMA,
    respond,
    usable_pixels,
    weigh_group,
)
from neurofri_hw.fri.problem import Observation, Problem
from neurofri_hw.fri.series import SeriesFit

PILOT_EVENTS = 6000  # beyond this many, a sample of the pixels is iterated and all of them take the last step
MOST_ITERATIONS = 25
LONGEST_LOG_STEP = 0.6
SPARE_INCREMENTS = 6
MOST_NOISE = 0.35  # in thresholds
SHARED_ERROR, SHARED_BIAS = 1.5e-4, 0.15  # in thresholds; and in thresholds for a noise of 1, growing with its square
MOST_STRETCH = 0.004  # a smaller error in the period is within a camera's tolerance

# What is reported of each signal.
DOF, NOISE, VARIANCE, INLIERS, PIXELS, MASS, GAIN, STRETCH, LEVERAGE, REPORTED = range(10)


@compiled
def _gather(
    phases: np.ndarray, polarities: np.ndarray, bounds: np.ndarray, thresholds: np.ndarray, chosen: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Increments in groups: each chosen pixel's OFF ones, then its ON ones.

    Each has a start, an end, and whether it carries on in the direction of the one before.
    """
    total = pixels = 0
    for pixel in range(len(chosen)):
        total += (bounds[pixel + 1] - bounds[pixel] - 1) * chosen[pixel]
        pixels += chosen[pixel]
    ends, groups, steps = np.empty((3, total)), np.zeros(2 * pixels + 1, np.int64), np.empty(2 * pixels)
    filled = group = 0
    for pixel in range(len(chosen)):
        for on in range(2 * chosen[pixel]):
            for i in range(bounds[pixel] + 1, bounds[pixel + 1]):
                if polarities[i] == 2 * on - 1:
                    ends[0, filled], ends[1, filled] = phases[i - 1], phases[i]
                    ends[2, filled] = polarities[i - 1] == polarities[i]
                    filled += 1
            steps[group] = (2 * on - 1) * thresholds[pixel, on]
            group += 1
            groups[group] = filled
    return ends, groups, steps


@compiled
def _linearise(
    unknowns: np.ndarray,
    lag: float,
    linear: bool,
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
    for column in range(SERIES, size):
        before, after, out = basis[0, column - SERIES + 1], basis[1, column - SERIES + 1], design[column]
        for i in range(count):
            out[i] = work[5, i] * after[i] - work[4, i] * before[i]
    for i in range(count):
        slope_before, slope_after = work[0, i] * work[4, i], work[1, i] * work[5, i]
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

    `carried` is 1 over the signed threshold for increments that carry on a run, and otherwise 0.
    """
    count = len(weights)
    bias[CURVATURE] = (carried * design[CURVATURE] * weights).sum() * FIRMNESS * noise[SIGMA] ** 2
    for column in range(SERIES, len(bias)):
        harmonic, sine = (column - SERIES) // 2 + 1, (column - SERIES) % 2
        before, after, mine = basis[0, 2 * harmonic - sine], basis[1, 2 * harmonic - sine], design[column]
        runs = jitter = 0.0
        for i in range(count):
            runs += carried[i] * mine[i] * weights[i]
            jitter += weights[i] * (work[2, i] * before[i] + work[3, i] * after[i])
        bias[column] = runs + noise[JITTER] * jitter * 2 * np.pi * harmonic * (2 * sine - 1)
        bias[column] *= FIRMNESS * noise[SIGMA] ** 2


@compiled
def _silence_prior(ends: np.ndarray, dead_time: float, spread: float, harmonics: int) -> np.ndarray:
    """While a pixel is silent the signal stays within a threshold of where it was. Nothing else holds the series there.

    Takes one pixel's increments, and returns the information that this gives on the series' coefficients.
    """
    spacing, size = 1 / (4 * harmonics + 2), 2 * harmonics
    information, basis, pair = np.zeros((size, size)), np.empty((size + 1, 2)), np.empty(2)
    for i in range(ends.shape[1]):
        pair[0] = ends[0, i] + dead_time
        points = min(int((ends[1, i] - pair[0]) / spacing), 4 * harmonics + 2)
        for point in range(points):
            pair[1] = pair[0] + (point + 1) / (points + 1) * min(ends[1, i] - pair[0], 1.0)
            fill_harmonics(pair, harmonics, basis)
            for j in range(size):
                change = (basis[j + 1, 1] - basis[j + 1, 0]) / spread**2
                for k in range(size):
                    information[j, k] += change * (basis[k + 1, 1] - basis[k + 1, 0])
    return information


@compiled
def _shorten(step: np.ndarray, basis: np.ndarray, work: np.ndarray) -> None:
    """The logarithm is steep in the dark, where a full step would overshoot."""
    evaluate(step[SERIES:], basis[1], work[2], work[3])
    longest = abs(step[CURVATURE]) * 2
    for i in range(work.shape[1]):
        longest = max(longest, abs(work[2, i] * work[5, i]))
    for j in range(len(step)):
        step[j] *= min(1.0, LONGEST_LOG_STEP / longest)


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
def _iterate(
    ends: np.ndarray,
    groups: np.ndarray,
    steps: np.ndarray,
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
    work, weights, roots, residuals = np.zeros((8, count)), np.ones(count), np.empty(count), np.empty(count)
    work[4:6].fill(1.0)
    step, bias, carried = np.empty(size), np.zeros(size), np.empty(count)
    for group in range(len(steps)):
        for i in range(groups[group], groups[group + 1]):
            carried[i] = ends[2, i] / steps[group]
    fill_harmonics(ends[1], harmonics, basis[1])
    linear, periods = priors[1, CURVATURE] > 1e-6, max(1.0, ends[1].max() - ends[0].min())
    spread = threshold * np.sqrt(periods) * (2.5 if linear else 1.2)
    silence = _silence_prior(ends[:, : groups[2]], priors[0, DEAD_TIME], spread, harmonics)
    built_for, noise[SIGMA] = np.inf, threshold
    mass = squares = firmness = inliers = 0.0
    for iteration in range(MOST_ITERATIONS):
        if abs(unknowns[DEAD_TIME] - built_for) * harmonics > 0.004:
            built_for = unknowns[DEAD_TIME]
            fill_harmonics(ends[0] + built_for, harmonics, basis[0])
        _linearise(unknowns, unknowns[DEAD_TIME] - built_for, linear, ends, basis, work, design)
        errors, steepness, earlier = design[size + 1], work[0], noise[SIGMA]
        shares = np.zeros(len(steps))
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
            first, last = groups[group], groups[group + 1]
            weight, root = weights[first:last], roots[first:last]
            group_mass = weight.sum() + 1e-300
            for column in range(size + 2):
                mine, total = design[column, first:last], 0.0
                for i in range(last - first):
                    total += weight[i] * mine[i]
                gauge[column] += total * np.sign(steps[group])
                taken = shares[group] * total / group_mass
                for i in range(last - first):
                    mine[i] = (mine[i] - taken) * root[i]
        # The gauge holds the mean threshold at nominal: without it, a smaller signal would always fit better.
        for j in range(size + 1):
            left = design[j]
            for k in range(j, size + 2):
                right, overlap = design[k], 0.0
                for i in range(count):
                    overlap += left[i] * right[i]
                normal[j, k] = overlap + gauge[j] * gauge[k] / mass
        for j in range(SERIES, size):
            for k in range(SERIES, size):
                held = silence[j - SERIES, k - SERIES] * noise[SIGMA] ** 2
                normal[j, k] += held * (k >= j)
                normal[j, size + 1] += held * unknowns[k]
        for j in range(SERIES):
            stiffness = (noise[SIGMA] / priors[1, j]) ** 2
            normal[j, j] += stiffness
            normal[j, size + 1] += stiffness * (unknowns[j] - priors[0, j])
        cholesky(normal, size + 1)
        moved, step[:] = 0.0, bias
        solve_lower(normal, step)
        for j in range(size):
            step[j] = normal[j, size + 1] - step[j]
            moved += step[j] ** 2
        solve_upper(normal, step)
        if linear:
            _shorten(step, basis, work)
        for j in range(size):
            unknowns[j] -= step[j]
        unknowns[CURVATURE] = min(max(unknowns[CURVATURE], 0.2), 5.0)
        if iteration > 2 and moved < 2 * noise[SIGMA] ** 2 and noise[SIGMA] > 0.8 * earlier:
            break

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


@compiled
def _fit_signals(
    phases: np.ndarray,
    polarities: np.ndarray,
    channel_bounds: np.ndarray,
    signal_bounds: np.ndarray,
    thresholds: np.ndarray,
    priors: np.ndarray,
    mismatch: float,
    fitted: np.ndarray,
    factors: np.ndarray,
    reports: np.ndarray,
) -> None:
    size = fitted.shape[1]
    normal, gauge, noise = np.zeros((size + 1, size + 2)), np.empty(size + 2), np.empty(3)
    for signal in range(len(fitted)):
        first, last = signal_bounds[signal], signal_bounds[signal + 1]
        bounds, own, unknowns, report = (
            channel_bounds[first : last + 1],
            thresholds[first:last],
            fitted[signal],
            reports[signal],
        )
        usable = usable_pixels(polarities, bounds)
        events = pixels = 0
        for pixel in range(len(usable)):
            events += (bounds[pixel + 1] - bounds[pixel]) * usable[pixel]
            pixels += usable[pixel]
        share, owed = max(max(PILOT_EVENTS, 20 * size) / max(events, 1), 16 / max(pixels, 1)), 0.5
        pilot = np.zeros(len(usable), np.bool_)
        for pixel in range(len(usable)):
            owed += share * usable[pixel]
            pilot[pixel] = usable[pixel] and owed >= 1
            owed -= pilot[pixel]
        for j in range(SERIES):
            unknowns[j] = priors[0, j]
        noise[JITTER], noise[MISMATCH] = 0.0, mismatch
        ends, groups, steps = _gather(phases, polarities, bounds, own, pilot)
        _iterate(ends, groups, steps, priors, unknowns, noise, normal, gauge, report)
        growth = 1.0
        if share < 1 and report[VARIANCE] > 0:
            gradient = np.empty(size)
            mass, report[GAIN] = gradient_of_all(
                phases, polarities, bounds, own, usable, unknowns, priors[1, CURVATURE] > 1e-6, noise, gradient
            )
            growth = mass / report[MASS]
            solve_lower(normal, gradient)
            solve_upper(normal, gradient)
            for j in range(size):
                unknowns[j] -= gradient[j] / (growth * FIRMNESS)  # weights alone make too short a step
                report[GAIN] -= gradient[j] / (growth * FIRMNESS) * gauge[j]
            report[PIXELS] = pixels
        if report[VARIANCE] > 0:
            # Every pixel departs from the model in the same way, so beyond some number more of them do not help.
            shared = (SHARED_ERROR**2 + (SHARED_BIAS * report[NOISE] ** 2) ** 2) * own[0, 1] ** 2 * report[MASS]
            scale = 1 / np.sqrt(report[VARIANCE] / growth + shared)
            for j in range(SERIES, size):
                for k in range(j, size):
                    factors[signal, j - SERIES + 1, k - SERIES + 1] = normal[j, k] * scale


_helpers = ThreadPoolExecutor(thread_name_prefix="increments")


def fit_pixels(problem: Problem, observation: Observation) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each signal's unknowns, the factor of its series' information, and its report."""
    assert problem.harmonics is not None
    size, signals, period = 2 * problem.harmonics + 1, observation.signals, problem.period
    dead_time = (problem.refractory or 0) / period
    doubt = 0.02 / problem.harmonics
    if problem.refractory is not None:
        doubt = min(doubt, 0.05 * dead_time + 2e-6 / period if problem.calibrated else 0.5 * dead_time + 2e-5 / period)
    mismatch = 0.05 if problem.calibrated else 0.15
    priors = np.array([[0, dead_time, 1], [2 * mismatch * observation.thresholds[:64].mean(), doubt, 1e-9]])
    priors[1, CURVATURE] = 0.3 if problem.linear_light else 1e-9
    fitted, factor = np.zeros((signals, SERIES + size - 1)), np.zeros((signals, size, size))
    reports, phases = np.zeros((signals, REPORTED)), observation.times / period

    def fit(first: int, last: int) -> None:
        _fit_signals(
            phases,
            observation.polarities,
            observation.channel_bounds,
            observation.signal_bounds[first : last + 1],
            observation.thresholds,
            priors,
            mismatch,
            fitted[first:last],
            factor[first:last],
            reports[first:last],
        )

    if signals < 64:
        fit(0, signals)
    else:
        cuts = np.linspace(0, signals, min(cpu_count() or 1, 8) * 2 + 1).astype(int)
        list(_helpers.map(fit, cuts[:-1], cuts[1:]))
    return fitted, factor, reports


def fit_increments(problem: Problem, observation: Observation) -> SeriesFit:
    if not len(observation.times):
        return SeriesFit(np.empty((0, 0, 0)), np.empty((0, 0)), np.zeros(observation.signals, bool), 0, 0, np.nan)
    fitted, factor, reports = fit_pixels(problem, observation)
    enough = reports[:, DOF] > 0
    present = enough & (reports[:, NOISE] < MOST_NOISE) & (reports[:, INLIERS] > 0.55) & (reports[:, GAIN] > 0.5)
    complaint = ""
    if present.sum() < 0.75 * enough.sum():
        complaint = "the pixels' increments match no signal of this period"
    present &= np.diagonal(factor, axis1=1, axis2=2)[:, 1:].all(axis=1)
    if not present.all():
        fitted, factor, reports = fitted[present], factor[present], reports[present]
    if not len(reports):
        return SeriesFit(factor, factor[:, 0], present, 0, 0, np.nan, complaint)
    stretch, leverage = (1 / reports[:, VARIANCE]) @ reports[:, [STRETCH, LEVERAGE]]
    allowed = MOST_STRETCH + problem.tolerance * problem.period_tracked / 3
    if leverage > 0 and abs(stretch) / leverage > max(allowed + 2 / np.sqrt(leverage), 5 / np.sqrt(leverage)):
        complaint = f"the events fit a period near {problem.period / (1 + stretch / leverage):.5g} s far better"
    # Noise in the times that are regressed on shrinks the series; the mean threshold shows by how much.
    target = (factor[:, :, 1:] @ (fitted[:, SERIES:] / reports[:, [GAIN]])[..., None])[..., 0]
    mismatch = 0.02 if problem.calibrated else 0.1
    return SeriesFit(
        factor,
        target,
        present,
        factor.shape[0] * (factor.shape[1] - 1),
        float(reports[:, DOF].sum()),
        float(np.sqrt((reports[:, NOISE] ** 2).mean())),
        complaint,
        np.hypot(mismatch / np.sqrt(2 * reports[:, [PIXELS]]), 0.003),
        abs(stretch) / leverage / 2 if stretch**2 > 12 * leverage > 0 else 0.0,
    )
