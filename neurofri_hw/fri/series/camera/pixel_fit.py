"""One signal's fit to its pixels' increments, by Gauss-Newton with robust weights.

The unknowns are the series, every pixel's two thresholds, the dead time, the lag in the dark, and (for linear light)
the curvature of the logarithm. docs/method.md, "The camera fit", lists the steps of `fit_signal` in order.
"""

from typing import NamedTuple

import numpy as np

from neurofri_hw.core.compiling import inlined
from neurofri_hw.fri.linalg import cholesky, evaluate, fill_harmonics, gram, solve_lower, solve_upper
from neurofri_hw.fri.series.camera.corrections import jitter_bias, keep_firm_part, silence_prior, threshold_bias
from neurofri_hw.fri.series.camera.equations import (
    FINEST_NOISE,
    Equations,
    Increments,
    blank_equations,
    eliminate_thresholds,
    linearise,
    measured_noise,
    weigh,
)
from neurofri_hw.fri.series.camera.pixel_model import (
    CURVATURE,
    DEAD_TIME,
    DIM_LAG,
    IMBALANCE,
    SERIES,
    Noise,
    Responses,
    blank_responses,
    respond,
)

MOST_ITERATIONS = 40
SETTLED, UNSETTLED = 2, 30  # chi-squared of a step: the fit stops below the first, and has failed above the second
STEADY_NOISE = 0.8  # and goes on while the noise falls below this share of the last
WILD_NOISE = 10.0  # in thresholds
LONGEST_LOG_STEP = 0.6  # of the intensity
HELD = 1e4  # times its prior's stiffness holds an unknown still
SPARE_INCREMENTS = 6
STALE_BASIS = 0.004  # of the top harmonic's period: a dead time that has moved less is followed to first order
SILENCE_SPREAD, LINEAR_SILENCE_SPREAD = 1.2, 2.5  # in thresholds; a bright linear light strays further unseen
FEWEST_FOR_SCATTER = 8  # pixels, to take the noise from their disagreement
LEAST_FIRMNESS = 0.1
# How far the nuisances may go, in deviations of their priors; and the curvature's own limits.
DEAD_TIME_REACH, LAG_REACH = 6.0, 4.0
LEAST_CURVATURE, MOST_CURVATURE = 0.2, 5.0

REPORT = np.dtype(
    [
        ("dof", "f8"),
        ("noise", "f8"),  # RMS, in thresholds; infinite if the fit failed
        ("variance", "f8"),  # that scales the factor
        ("inliers", "f8"),  # their share
        ("pixels", "f8"),
        ("mass", "f8"),  # the sum of the weights
        ("gain", "f8"),  # the mean threshold that the fit implies, over the nominal one
        ("stretch", "f8"),  # over the leverage: by what share the period is off
        ("leverage", "f8"),
        ("sigma", "f8"),
        ("jitter", "f8"),
    ]
)


class Priors(NamedTuple):
    """Of the nuisances."""

    means: np.ndarray
    deviations: np.ndarray
    mismatch: float
    linear: bool


class Fits(NamedTuple):
    """A row for each signal."""

    unknowns: np.ndarray
    factors: np.ndarray  # triangular, of the normal equations with the period's column and the errors' appended
    gauges: np.ndarray  # the derivatives of the gain
    reports: np.ndarray


class _Sums(NamedTuple):
    mass: float
    squares: float
    inliers: float
    firmness: float  # the summed slopes of the weighted residuals


@inlined
def _sums(equations: Equations, noise: Noise) -> _Sums:
    _, steepness, weights, residuals, _ = equations
    mass = squares = inliers = firmness = 0.0
    for i in range(len(weights)):
        kept = weights[i] * (1 + noise.jitter * steepness[i])
        mass += weights[i]
        squares += weights[i] * kept * residuals[i] ** 2
        inliers += kept
        firmness += kept * (4 * np.sqrt(kept) - 3)  # the derivative of r / (1 + r^2)^2
    return _Sums(mass, squares, inliers, firmness)


@inlined
def _mean_threshold(steps: np.ndarray) -> float:
    total = 0.0
    for step in steps:
        total += abs(step)
    return total / len(steps)


@inlined
def _hold_the_gain(normal: np.ndarray, gauge: np.ndarray, mass: float) -> None:
    """The mean threshold is held at nominal: otherwise a smaller signal would always fit better."""
    for j in range(len(normal)):
        for k in range(j, len(gauge)):
            normal[j, k] += gauge[j] / mass * gauge[k]


@inlined
def _add_priors(
    normal: np.ndarray, unknowns: np.ndarray, priors: Priors, silence: np.ndarray, variance: float, hold_timing: bool
) -> None:
    size = len(unknowns)
    for j in range(SERIES, size):
        pull = 0.0
        for k in range(size - SERIES):
            normal[j, SERIES + k] += silence[j - SERIES, k] * variance
            pull += silence[j - SERIES, k] * unknowns[SERIES + k]
        normal[j, size + 1] += pull * variance
    for j in range(SERIES):
        stiffness = variance / priors.deviations[j] ** 2 * (HELD if hold_timing and j in (DEAD_TIME, DIM_LAG) else 1)
        normal[j, j] += stiffness
        normal[j, size + 1] += stiffness * (unknowns[j] - priors.means[j])


@inlined
def _solve(factor: np.ndarray, bias: np.ndarray, more_bias: np.ndarray, step: np.ndarray) -> float:
    """The step that brings the gradient to its bias. Returns the fall in the cost that it promises."""
    size, promised = len(step), 0.0
    for j in range(size):
        step[j] = bias[j] + more_bias[j]
    solve_lower(factor, step)
    for j in range(size):
        step[j] = factor[j, size + 1] - step[j]
        promised += step[j] ** 2
    solve_upper(factor, step)
    return promised


@inlined
def _shorten(step: np.ndarray, responses: Responses) -> bool:
    """The logarithm is steep in the dark, where a full step would overshoot. Returns whether it would have."""
    gain = responses.gain[1]
    change, unused = np.empty((2, len(gain)))
    evaluate(step[SERIES:], responses.basis[1], change, unused)
    longest = 2 * abs(step[CURVATURE])
    for i in range(len(gain)):
        longest = max(longest, abs(change[i] * gain[i]))
    for j in range(len(step)):
        step[j] *= min(1.0, LONGEST_LOG_STEP / longest)
    return longest > LONGEST_LOG_STEP


@inlined
def _take(step: np.ndarray, priors: Priors, unknowns: np.ndarray) -> None:
    for j in range(len(step)):
        unknowns[j] -= step[j]
    reach, lag = DEAD_TIME_REACH * priors.deviations[DEAD_TIME], priors.deviations[DIM_LAG]
    unknowns[DEAD_TIME] = min(max(unknowns[DEAD_TIME], -reach), priors.means[DEAD_TIME] + reach)
    unknowns[DIM_LAG] = min(max(unknowns[DIM_LAG], -lag), LAG_REACH * lag)
    unknowns[CURVATURE] = min(max(unknowns[CURVATURE], LEAST_CURVATURE), MOST_CURVATURE)


@inlined
def _pixel_scatter(design: np.ndarray, groups: np.ndarray, factor: np.ndarray) -> float:
    """The residual variance that the pixels' disagreement implies, however each one's errors are correlated."""
    size, pixels = len(factor) - 1, len(groups) // 2
    score, total = np.empty(size), 0.0
    for pixel in range(pixels):
        mine = slice(groups[2 * pixel], groups[2 * pixel + 2])
        errors = design[size + 1, mine]
        for unknown in range(size):
            derivatives, overlap = design[unknown, mine], 0.0
            for i in range(len(errors)):
                overlap += derivatives[i] * errors[i]
            score[unknown] = overlap
        solve_lower(factor, score)
        for unknown in range(SERIES, size):
            total += score[unknown] ** 2
    return total / (size - SERIES - 1) * pixels / (pixels - 1)


@inlined
def _report(data: Increments, design: np.ndarray, sums: _Sums, step: np.ndarray, fits: Fits, signal: int) -> None:
    factor, gauge, report = fits.factors[signal], fits.gauges[signal], fits.reports[signal]
    size, count, threshold = len(step), len(data.ends), _mean_threshold(data.steps)
    report.pixels = len(data.steps) / 2
    variance = sums.squares / sums.inliers * count / report.dof
    if report.pixels >= FEWEST_FOR_SCATTER:
        variance = _pixel_scatter(design, data.groups, factor)
    robustness = (sums.inliers / max(sums.firmness, LEAST_FIRMNESS * sums.inliers)) ** 2  # what the weights cost
    report.variance = max(variance * robustness, (FINEST_NOISE * threshold) ** 2)
    report.noise = np.sqrt(sums.squares / sums.mass) / threshold
    report.inliers = sums.inliers / count
    report.mass = sums.mass
    report.gain = 1 + gauge[size + 1] / (sums.mass * threshold)
    for j in range(size):
        gauge[j] /= sums.mass * threshold
        report.gain -= gauge[j] * step[j]
    report.stretch = -factor[size, size + 1] * factor[size, size]
    report.leverage = factor[size, size] ** 2


@inlined
def fit_signal(data: Increments, marks: np.ndarray, priors: Priors, fits: Fits, signal: int) -> None:
    """Fill this signal's row of `fits`. `marks` is as in `silence_prior`.

    Its unknowns hold the start. If that is the last window's answer, its report holds that window's sigma.
    """
    unknowns, normal, gauge = fits.unknowns[signal], fits.factors[signal], fits.gauges[signal]
    report, size, count = fits.reports[signal], len(unknowns), len(data.ends)
    harmonics = (size - SERIES) // 2
    fitted_thresholds = min(len(data.steps), count / 3)  # with few increments each, their prior does most of the work
    dof = count - 2 * harmonics - 1 - fitted_thresholds
    known_sigma, report.sigma = report.sigma, 0.0
    if dof < SPARE_INCREMENTS:
        return
    report.dof, report.noise = dof, np.inf
    threshold = _mean_threshold(data.steps)
    responses, equations = blank_responses(harmonics, count), blank_equations(size, data)
    step, bias, timing_bias = np.zeros((3, size))
    fill_harmonics(data.ends, harmonics, responses.basis[1])
    periods = max(1.0, marks[-1] - marks[0])
    spread = threshold * np.sqrt(periods) * (LINEAR_SILENCE_SPREAD if priors.linear else SILENCE_SPREAD)
    silence = silence_prior(marks, priors.means[DEAD_TIME], spread, harmonics)
    noise = Noise(known_sigma or threshold, 0.0, priors.mismatch)
    rough_steps = 1 if known_sigma else 2
    basis_dead_time = np.inf
    far = False  # from the answer, where the timings would mislead
    for iteration in range(MOST_ITERATIONS):
        if abs(unknowns[DEAD_TIME] - basis_dead_time) * harmonics > STALE_BASIS:
            basis_dead_time = unknowns[DEAD_TIME]
            fill_harmonics(data.starts + basis_dead_time, harmonics, responses.basis[0])
        respond(unknowns, priors.linear, threshold, responses)
        linearise(unknowns[IMBALANCE], unknowns[DEAD_TIME] - basis_dead_time, data, responses, equations)
        last_sigma, near = noise.sigma, iteration >= rough_steps
        if iteration:  # the first step is plain least squares: weights would hold a changed signal at its start
            weigh(data, noise, near, equations)
            noise = measured_noise(equations, dof, threshold, noise)
            weigh(data, noise, near, equations)
        if not noise.sigma < WILD_NOISE * threshold:
            return
        sums = _sums(equations, noise)
        if near:
            threshold_bias(data, equations, noise, bias)
            jitter_bias(responses, equations.weights, noise, timing_bias)
        eliminate_thresholds(data, equations, gauge)
        gram(equations.design, normal)
        _hold_the_gain(normal, gauge, sums.mass)
        _add_priors(normal, unknowns, priors, silence, noise.sigma**2, far)
        if near and noise.jitter:
            keep_firm_part(timing_bias, normal)
        cholesky(normal, size + 1)
        promised = _solve(normal, bias, timing_bias, step) / noise.sigma**2
        timing_was_held = far
        far = priors.linear and _shorten(step, responses)
        _take(step, priors, unknowns)
        if near and not timing_was_held and promised < SETTLED and noise.sigma > STEADY_NOISE * last_sigma:
            break
    if promised < UNSETTLED:
        report.sigma, report.jitter = noise.sigma, noise.jitter
        _report(data, equations.design, sums, step, fits, signal)
