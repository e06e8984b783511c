"""One signal's fit to its pixels' increments: Gauss-Newton with iteratively reweighted least squares."""

from typing import Any, NamedTuple

import numpy as np

from neurofri_hw.core.compiling import inlined, subroutine
from neurofri_hw.core.quads import LANES
from neurofri_hw.fri.linalg import add_multiple, cholesky, dot, evaluate, gram, solve_upper, sum_of
from neurofri_hw.fri.series.camera import model as m
from neurofri_hw.fri.series.camera.equations import (
    EXTRA_ROWS,
    Equations,
    differentiate,
    eliminate_gains,
    eliminate_thresholds,
    equations_in,
    fill_errors,
)
from neurofri_hw.fri.series.camera.increments import BINS_PER_HARMONIC, Increments, bin_of
from neurofri_hw.fri.series.camera.long_lag import respond_slowly
from neurofri_hw.fri.series.camera.noise import (
    FINEST_NOISE,
    MEAN_SLOPE,
    Noise,
    expected_times,
    measured_noise,
    sandwich_variance,
    shorten_derivatives,
    weigh,
)
from neurofri_hw.fri.series.camera.priors import Priors, silence_prior

MOST_ITERATIONS = 40
CONVERGED, UNCONVERGED = 2, 30  # chi-squared of a step: the fit stops below the first, and has failed above the second
STEADY_NOISE = 0.8  # and goes on while the noise falls below this share of the last
WILD_NOISE = 10.0  # in thresholds
LONGEST_LOG_STEP = 0.6  # of the intensity
STIFF = 1e6  # times its information keeps an unknown still
SPARE_INCREMENTS = 6
STALE_BASIS = 0.004  # in cycles of the top harmonic: a dead time that has moved less is followed to first order
MANY_PIXELS = 8  # so many give a sandwich variance, and average the noise so far that its bias must be undone exactly
LEAST_MEAN_SLOPE = 0.1

REPORT = np.dtype(
    [
        ("dof", "f8"),
        ("noise", "f8"),  # RMS, in thresholds; infinite if the fit failed
        ("variance", "f8"),  # that scales the factor, if the pixels' errors are independent
        ("variance_in_time", "f8"),  # the same, if they are independent only from one bin of the period to the next
        ("bins", "f8"),  # how many of those hold events
        ("inliers", "f8"),  # their share
        ("pixels", "f8"),
        ("mass", "f8"),  # the sum of the weights
        ("scale", "f8"),  # the mean threshold that the fit implies, over the nominal one
        ("skew", "f8"),  # the share by which the events would have the period shorter
        ("skew_information", "f8"),
        ("spot_evidence", "f8"),  # as `eliminate_gains` gives it
        ("sigma", "f8"),
        ("jitter", "f8"),
    ]
)


class Fits(NamedTuple):
    """A row for each signal."""

    unknowns: np.ndarray
    log_gains: np.ndarray  # of the pixels in the subsample. A dark room has none
    factors: np.ndarray  # triangular, of the normal equations with the period's column and the errors' appended
    gauges: np.ndarray  # the derivatives of the scale
    reports: np.ndarray

    @property
    def coefficients(self) -> int:
        """Of the series."""
        return int(self.unknowns.shape[1]) - (m.LIT if self.log_gains.shape[1] else m.DARK)


@inlined
def _mean_threshold(steps: np.ndarray) -> float:
    mean = 0.0
    for group in range(len(steps)):
        mean += abs(steps[group]) / len(steps)
    return mean


@subroutine
def _add_prior(normal: np.ndarray, offsets: np.ndarray, information: np.ndarray, first: int, variance: float) -> None:
    """A Gaussian prior on the unknowns from `first` on, which lie at these offsets from its mean."""
    for j in range(len(offsets)):
        add_multiple(normal[first + j][first:], variance, information[j])
        normal[first + j, -1] += variance * dot(offsets, information[j])


@subroutine
def _fix_the_scale(normal: np.ndarray, gauge: np.ndarray, mass: float) -> None:
    """The mean threshold stays at nominal: otherwise a smaller signal would always fit better."""
    for j in range(len(normal)):
        first = j - j % LANES
        add_multiple(normal[j][first:], gauge[j] / mass, gauge[first:])


@inlined
def _solve(factor: np.ndarray, step: np.ndarray) -> float:
    """Returns the fall in the cost that the step promises."""
    promised = 0.0
    for j in range(len(step)):
        step[j] = factor[j, -1]
        promised += step[j] ** 2
    solve_upper(factor, step)
    return promised


@subroutine
def _shorten(step: np.ndarray, unknowns: np.ndarray, slow: bool, response: m.Response) -> bool:
    """The logarithm is steep in the dark, where a full step would overshoot. Returns whether it would have."""
    first = len(response.by_nuisance)
    change, unused = np.empty(len(response.value)), np.empty(len(response.value))
    if slow:
        change.fill(0.0)
        for j in range(first, len(step)):
            add_multiple(change, step[j], response.basis[j - first + 1])
    else:
        evaluate(step[first:], response.basis, change, unused)
    longest = 2 * abs(step[m.SENSITIVITY])
    if first == m.LIT:
        longest = max(longest, abs(step[m.AMBIENT]) / (1 - unknowns[m.AMBIENT]))
    if slow:
        longest = max(longest, abs(step[m.LAG]) / unknowns[m.LAG])
    for i in range(len(change)):
        longest = max(longest, abs(change[i] * response.by_series[i] * unknowns[m.SENSITIVITY]))
    for j in range(len(step)):
        step[j] *= min(1.0, LONGEST_LOG_STEP / longest)
    return longest > LONGEST_LOG_STEP


@inlined
def _take(step: np.ndarray, priors: Priors, unknowns: np.ndarray, pressed: np.ndarray) -> None:
    """`pressed` marks each nuisance that the step would have taken beyond its limits."""
    for j in range(len(unknowns)):
        unknowns[j] -= step[j]
    for j in range(len(pressed)):
        pressed[j] = not priors.least[j] <= unknowns[j] <= priors.most[j]
        unknowns[j] = min(max(unknowns[j], priors.least[j]), priors.most[j])


@inlined
def _follow_with_gains(step: np.ndarray, pulls: np.ndarray, log_gains: np.ndarray) -> None:
    for pixel in range(len(pulls)):
        change = -pulls[pixel, -1] - log_gains[pixel]
        for j in range(len(step)):
            change += pulls[pixel, j] * step[j]
        log_gains[pixel] += min(max(change, -LONGEST_LOG_STEP), LONGEST_LOG_STEP)


@inlined
def _report_sandwiches(data: Increments, design: np.ndarray, factor: np.ndarray, first: int, report: Any) -> None:
    """Pixels are independent unless the read-out or the model errs, which they then do at the same moments."""
    size, pixels, clusters = len(design) - 2, int(report.pixels), np.empty(len(data.ends), np.int64)
    for pixel in range(pixels):
        clusters[data.groups[2 * pixel] : data.groups[2 * pixel + 2]] = pixel
    report.variance = sandwich_variance(design, clusters, pixels, factor, first) * pixels / (pixels - 1)
    occupied = np.zeros(BINS_PER_HARMONIC * (size - first) // 2, np.bool_)
    for i in range(len(clusters)):
        clusters[i] = bin_of(data.ends[i], len(occupied))
        occupied[clusters[i]] = True
    report.bins = sum_of(occupied)
    report.variance_in_time = sandwich_variance(design, clusters, len(occupied), factor, first)


@subroutine
def _report(data: Increments, equations: Equations, noise: Noise, fits: Fits, signal: int) -> None:
    factor, gauge, report = fits.factors[signal], fits.gauges[signal], fits.reports[signal]
    size, count, threshold = len(factor) - 1, len(data.ends), _mean_threshold(data.steps)
    design, steepness, weights, residuals, _, _ = equations
    mass = squares = inliers = slopes = 0.0
    for i in range(count):
        kept = weights[i] * (1 + noise.jitter * steepness[i])
        mass += weights[i]
        squares += weights[i] * kept * residuals[i] ** 2
        inliers += kept
        slopes += kept * (4 * np.sqrt(kept) - 3)  # the derivative of r / (1 + r^2)^2
    report.sigma, report.jitter, report.pixels = noise.sigma, noise.jitter, len(data.steps) / 2
    report.mass, report.inliers, report.noise = mass, inliers / count, np.sqrt(squares / mass) / threshold
    report.variance = squares / inliers * count / report.dof
    step = np.empty(size + 1)  # with the period set free as well
    _solve(factor, step)
    report.skew, report.skew_information = -step[size] / MEAN_SLOPE, factor[size, size] ** 2
    if report.pixels >= MANY_PIXELS:
        for j in range(size + 1):
            add_multiple(design[-1], -step[j], design[j])
        _report_sandwiches(data, design, factor, m.LIT if fits.log_gains.size else m.DARK, report)
    robustness = (inliers / max(slopes, LEAST_MEAN_SLOPE * inliers)) ** 2  # what the weights cost an M-estimator
    report.variance = max(report.variance * robustness, (FINEST_NOISE * threshold) ** 2)
    report.variance_in_time *= robustness
    report.scale = 1 + gauge[size + 1] / (mass * threshold)
    _solve(factor, step[:size])
    for j in range(size):
        gauge[j] /= mass * threshold
        report.scale -= gauge[j] * step[j]


@subroutine
def _evaluate(unknowns: np.ndarray, model: m.Model, data: Increments, start: m.Response, end: m.Response) -> None:
    """The response at both ends of each increment. The bases are dear, so they are kept for as long as they serve."""
    if model.slow:
        respond_slowly(unknowns, model, data, start, end)
        return
    are_moved = len(end.flicker_basis) > 0  # the rate of the mains is fitted
    for i in range(len(data.ends)):
        are_moved |= data.ends[i] != end.times[i]
    if are_moved:
        m.set_moments(data.ends, unknowns, model, end)
    later = data.starts[0] + unknowns[m.DEAD_TIME] - start.times[0]
    if are_moved or abs(later) * ((len(unknowns) - len(end.by_nuisance)) // 2) > STALE_BASIS:
        m.set_moments(data.starts + unknowns[m.DEAD_TIME], unknowns, model, start)
        later = 0.0
    for response, shift in ((start, later), (end, 0.0)):
        m.sum_series(unknowns, response)
        m.respond(unknowns, model, shift, response)


@inlined
def _workspace(data: Increments, nuisances: int, size: int, harmonics: int) -> tuple[m.Response, m.Response, Equations]:
    """In one block: an allocator gives several large ones back to the system, which then has to clear them again."""
    each = m.response_rows(nuisances, harmonics)
    rows = np.empty((2 * each + size + EXTRA_ROWS, len(data.ends)))
    start = m.response_in(rows[:each], nuisances, harmonics)
    end = m.response_in(rows[each : 2 * each], nuisances, harmonics)
    return start, end, equations_in(rows[2 * each :], len(data.steps))


@subroutine
def fit_signal(data: Increments, model: m.Model, priors: Priors, once: bool, fits: Fits, signal: int) -> None:
    """Fill this signal's row of `fits`. With `once`, take a single step from a fit that has converged.

    Its unknowns hold the start. If that is the answer of another fit, its report holds the noise of that fit.
    """
    unknowns, normal, gauge = fits.unknowns[signal], fits.factors[signal], fits.gauges[signal]
    report, size, count, first = fits.reports[signal], len(unknowns), len(data.ends), len(priors.least)
    means, information = priors.means[signal % len(priors.means)], priors.information[signal % len(priors.means)]
    harmonics, log_gains = (size - first) // 2, fits.log_gains[signal, : len(data.steps) // 2]
    fitted_thresholds = min(len(data.steps), count / 3)  # with few increments each, their prior does most of the work
    dof = count - 2 * harmonics - 1 - fitted_thresholds
    known_sigma, report.sigma = report.sigma, 0.0
    normal.fill(0.0)
    if dof < SPARE_INCREMENTS:
        return
    report.dof, report.noise = dof, np.inf
    threshold = _mean_threshold(data.steps)
    start, end, equations = _workspace(data, first, size, harmonics if model.slow else 1)
    pulls = np.empty((len(log_gains), size + 2))
    step = np.zeros(size + once)  # a single step frees the period too, so that no term stands in for a clock's skew
    still = np.zeros(first, np.bool_)
    silence = silence_prior(data, means[m.DEAD_TIME], priors.silence * threshold, harmonics)
    noise = Noise(known_sigma or threshold, report.jitter if known_sigma else 0.0, priors.mismatch)
    rough_steps = 0 if once else 1 if known_sigma else 2
    far = False  # far from the answer, the timings would mislead
    for iteration in range(1 if once else MOST_ITERATIONS):
        for pixel in range(len(log_gains)):
            mine = slice(data.groups[2 * pixel], data.groups[2 * pixel + 2])
            start.gain[mine] = end.gain[mine] = np.exp(log_gains[pixel])
        _evaluate(unknowns, model, data, start, end)
        fill_errors(unknowns[m.IMBALANCE], data, start, end, equations)
        last_sigma, near = noise.sigma, iteration >= rough_steps
        if iteration or once:  # the first step is plain least squares: weights would hold a changed signal at its start
            weigh(data, noise, near, equations)
            noise = measured_noise(equations, dof, threshold, noise)
            noise = Noise(max(noise.sigma, priors.least_noise * threshold), noise.jitter, noise.mismatch)
            weigh(data, noise, near, equations)
        if not noise.sigma < WILD_NOISE * threshold:
            return
        # Noise moves the very times that are regressed on. The design at the expected times is free of it, so it serves
        # as an instrumental variable.
        is_exact, at = near and len(data.steps) >= 2 * MANY_PIXELS, data
        if is_exact:
            at = expected_times(data, start, end, equations.residuals, noise)
            _evaluate(unknowns, model, at, start, end)
        differentiate(at, start, end, model.slow, equations.design)
        if near and not is_exact:
            shorten_derivatives(data, equations)
        eliminate_thresholds(data, equations, gauge)
        spot_precision = (noise.sigma / priors.spot) ** 2
        report.spot_evidence = eliminate_gains(data, equations, log_gains, spot_precision, gauge, pulls)
        gram(equations.design, normal)
        _fix_the_scale(normal, gauge, sum_of(equations.weights))
        _add_prior(normal, unknowns[:first] - means, information, 0, noise.sigma**2)
        _add_prior(normal, unknowns[first:], silence, first, noise.sigma**2)
        for j in range(first):
            normal[j, j] *= STIFF if still[j] else 1.0
        cholesky(normal, size + 1)
        promised = _solve(normal, step) / noise.sigma**2
        timing_was_held = far
        far = (model.linear or first == m.LIT) and not once and _shorten(step, unknowns, model.slow, end)
        _take(step, priors, unknowns, still)
        _follow_with_gains(step, pulls, log_gains)
        still[m.DEAD_TIME] |= far
        still[m.LAG] |= far
        if near and not timing_was_held and promised < CONVERGED and noise.sigma > STEADY_NOISE * last_sigma:
            break
    _report(data, equations, noise, fits, signal)
    if not (once or promised < UNCONVERGED):
        report.noise = np.inf
