"""The noise of a camera's increments: its size, the robust weights, the times without it, and sandwich variances."""

from typing import NamedTuple

import numpy as np

from neurofri_hw.core.compiling import inlined, subroutine
from neurofri_hw.core.quads import LANES, load, quad, store
from neurofri_hw.fri.inference.tests import OUTLIER_SIGMAS
from neurofri_hw.fri.linalg import add_multiple, dot, sum_of
from neurofri_hw.fri.series.camera.equations import Equations
from neurofri_hw.fri.series.camera.increments import Increments
from neurofri_hw.fri.series.camera.model import SENSITIVITY, Response

# Two means over Gaussian residuals r under the Geman-McClure weights: of the slope of the weighted residual, over that
# of the weight; and of the root of |r|, in roots of sigma.
MEAN_SLOPE, MEAN_ROOT = 0.8, 0.785
FIRST_PASS = 0.3  # of a threshold: until a pixel's own threshold is known, nothing nearer than this is an outlier
# A pixel whose threshold comes out beyond these shares of the nominal one is hot, or lit by something else.
LEAST_THRESHOLD, MOST_THRESHOLD = 0.4, 2.5
FEWEST_TO_SPLIT = 100  # increments on gentle slopes and on steep ones, to measure the jitter from their difference
LEAST_STEADY_SHARE = 1 / 3  # of the noise on gentle slopes that is not jitter
FLAT = 0.07  # of the RMS slope: on a gentler one, an event is no longer moved in proportion to its noise
FINEST_NOISE = 1e-4  # in thresholds


class Noise(NamedTuple):
    """A residual's variance is sigma^2 (1 + jitter slope^2)."""

    sigma: float
    jitter: float
    mismatch: float  # the spread of thresholds among pixels, as a share


@inlined
def weigh_group(
    errors: np.ndarray, steepness: np.ndarray, weights: np.ndarray, step: float, noise: Noise, screen: bool
) -> tuple[float, float]:
    """Robust weights for one pixel's increments of one polarity, whose nominal size is `step`.

    Returns how far the pixel's threshold is from nominal, and the share of the group's mean that this takes up.
    With `screen`, a pixel whose threshold is implausible gets no weight.
    """
    prior = (noise.sigma / (noise.mismatch * step)) ** 2  # in increments
    offset, mass = sum_of(errors) / (len(errors) + prior), 0.0
    for width in (max(OUTLIER_SIGMAS * noise.sigma, FIRST_PASS * abs(step)), OUTLIER_SIGMAS * noise.sigma):
        total = mass = 0.0
        for i in range(len(errors)):
            variance = 1 + noise.jitter * steepness[i]
            spread = variance + ((errors[i] - offset) / width) ** 2
            weights[i] = variance / (spread * spread)  # Geman-McClure
            total += weights[i] * errors[i]
            mass += weights[i]
        offset = total / (mass + prior)
    if screen and not LEAST_THRESHOLD < 1 + offset / step < MOST_THRESHOLD:
        weights.fill(0.0)
    return offset, 1 - np.sqrt(prior / (mass + prior))


@subroutine
def weigh(data: Increments, noise: Noise, screen: bool, equations: Equations) -> None:
    """Fit each pixel's two thresholds, and weigh each increment by what is then left of its error."""
    design, steepness, weights, residuals, shares, _ = equations
    groups, steps, errors = data.groups, data.steps, design[-1]
    for group in range(len(steps)):
        mine = slice(groups[group], groups[group + 1])
        offset, shares[group] = weigh_group(errors[mine], steepness[mine], weights[mine], steps[group], noise, screen)
        for i in range(groups[group], groups[group + 1]):
            residuals[i] = errors[i] - offset


@subroutine
def measured_noise(equations: Equations, dof: float, threshold: float, noise: Noise) -> Noise:
    """From the mean root of |residual|, which resists outliers and needs no sort. Jitter shows on the steep slopes."""
    _, steepness, weights, residuals, _, _ = equations
    count = len(residuals)
    typical = sum_of(steepness) / count
    mass = slopes = roots = 0.0, 0.0  # each for the gentle increments, then for the steep ones
    for i in range(count):
        weight = weights[i] * (1 + noise.jitter * steepness[i])
        gentle, steep = (0.0, weight) if steepness[i] > typical else (weight, 0.0)
        root = np.sqrt(abs(residuals[i]))
        mass = mass[0] + gentle, mass[1] + steep
        slopes = slopes[0] + gentle * steepness[i], slopes[1] + steep * steepness[i]
        roots = roots[0] + gentle * root, roots[1] + steep * root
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


@subroutine
def expected_times(data: Increments, start: Response, end: Response, residuals: np.ndarray, noise: Noise) -> Increments:
    """Where the increments would have begun and ended with no noise, as far as their residuals show it."""
    starts, ends, flat = np.empty(len(residuals)), np.empty(len(residuals)), 0.0
    for i in range(len(residuals)):
        flat += FLAT**2 * end.slope[i] ** 2 / len(residuals)
    for i in range(len(residuals)):
        before, after = start.slope[i], end.slope[i]
        variance = 1 + noise.jitter * (before**2 + after**2)
        reach = OUTLIER_SIGMAS * noise.sigma * np.sqrt(variance)
        share = min(max(residuals[i], -reach), reach) / variance
        starts[i] = data.starts[i] + share * noise.jitter * before
        ends[i] = data.ends[i] - share * (noise.jitter * after + after / (after**2 + flat))
    return Increments(starts, ends, data.carried, data.groups, data.steps, data.span, data.witness)


@subroutine
def shorten_derivatives(data: Increments, equations: Equations) -> None:
    """Nearly the design at the expected times, and far quicker: along a slope, derivatives grow with the increment."""
    design, count = equations.design, len(data.ends)
    shares = np.empty(count)
    for i in range(count):
        shares[i] = 1 - min(max(equations.residuals[i] * data.carried[i], -1.0), 1.0)
    for row in range(SENSITIVITY, len(design) - 1):
        for i in range(0, count, LANES):
            store(design[row], i, count, load(design[row], i, count) * load(shares, i, count))


@subroutine
def sandwich_variance(design: np.ndarray, clusters: np.ndarray, count: int, factor: np.ndarray, first: int) -> float:
    """The cluster-robust estimate: the residual variance that would scatter the series as these clusters do.

    It holds however the errors within a cluster are correlated. The series' unknowns begin at `first`.
    """
    size, errors, squares = len(design) - 2, design[-1], 0.0
    scores, sums = np.empty((size, count)), np.empty(LANES * count)
    for unknown in range(0, size, LANES):
        a, b = design[unknown], design[min(unknown + 1, size)]
        c, d = design[min(unknown + 2, size)], design[min(unknown + 3, size)]
        sums.fill(0.0)
        for i in range(len(clusters)):
            place = LANES * clusters[i]
            added = errors[i] * quad(a[i], b[i], c[i], d[i])
            store(sums, place, place + LANES, load(sums, place, place + LANES) + added)
        for lane in range(min(LANES, size - unknown)):
            for cluster in range(count):
                scores[unknown + lane, cluster] = sums[LANES * cluster + lane]
    for j in range(size):  # forward substitution for all clusters at once, with zero for a dependent column
        scale = 1 / factor[j, j] if factor[j, j] != 0 else 0.0
        for k in range(j + 1, size):
            add_multiple(scores[k], -factor[j, k] * scale, scores[j])
        if j >= first:
            squares += scale**2 * dot(scores[j], scores[j])
    return squares / (size - first - 1)
