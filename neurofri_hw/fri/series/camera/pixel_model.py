"""What both passes of the camera fit assume about a pixel: its response, its thresholds, its outliers."""

import numpy as np

from neurofri_hw.core.compiling import compiled

# The unknowns. The series' 2M coefficients follow the nuisances, so that they come out of a factor marginalised.
IMBALANCE, DEAD_TIME, CURVATURE, DIM_LAG, SERIES = range(5)
# The noise model: the scale of a residual, the share that grows with slope squared, the spread of thresholds.
SIGMA, JITTER, MISMATCH = range(3)
OUTLIER = 4.0  # residuals beyond this many sigma lose most of their weight
FIRMNESS = 0.8  # the slope of a weighted residual, over its weight, for Gaussian noise
BINS_PER_HARMONIC = 8  # of the period, for finding where the pixels are silent
COARSEST = 0.3  # a nominal threshold above this is in some other unit than the natural logarithm
DARKEST = 0.03  # of the mean intensity; the logarithm goes on as a straight line below it


@compiled
def bin_of(phase: float, bins: int) -> int:
    return min(int((phase - np.floor(phase)) * bins), bins - 1)


@compiled
def respond(values: np.ndarray, curvature: float, gains: np.ndarray, bends: np.ndarray) -> None:
    """values <- log(1 + k values) / k, with its derivatives by the value and by k."""
    for i in range(len(values)):
        intensity = 1 + curvature * values[i]
        lit = max(intensity, DARKEST)
        logarithm = (np.log(lit) + (intensity - lit) / lit) / curvature
        gains[i], bends[i] = 1 / lit, (values[i] / lit - logarithm) / curvature
        values[i] = logarithm


@compiled
def lag_in_the_dark(values: np.ndarray, slopes: np.ndarray, lag: float, threshold: float, by: np.ndarray) -> None:
    """A photoreceptor's lag goes as one over the intensity. Adds to `values` what that does beyond a constant lag.

    `lag` is the lag at the mean of the logarithm. The rows of `by` receive the derivatives by it, by the value and by
    the slope.
    """
    scale = min(1.0, COARSEST / threshold)
    for i in range(len(values)):
        step = min(max(values[i] * scale, -2.5), 2.5) / 8
        darkness = (1 - step + step * step / 2) ** 8  # stands for exp(-8 step)
        by[0, i], by[2, i] = (1 - darkness) * slopes[i], lag * (1 - darkness)
        by[1, i] = 1 + lag * darkness * scale * slopes[i]
        values[i] += lag * by[0, i]


@compiled
def weigh_group(
    errors: np.ndarray, steepness: np.ndarray, weights: np.ndarray, step: float, noise: np.ndarray, screen: bool
) -> tuple[float, float]:
    """Robust weights for one pixel's increments of one polarity, whose nominal size is `step`.

    Returns how far the pixel's threshold is from nominal, and the share of the group's mean that this takes up.
    """
    prior = (noise[SIGMA] / (noise[MISMATCH] * step)) ** 2
    total = 0.0
    for i in range(len(errors)):
        total += errors[i]
    offset, mass = total / (len(errors) + prior), 0.0
    for width in (max(OUTLIER * noise[SIGMA], 0.3 * abs(step)), OUTLIER * noise[SIGMA]):
        total = mass = 0.0
        for i in range(len(errors)):
            variance = 1 + noise[JITTER] * steepness[i]
            spread = variance + ((errors[i] - offset) / width) ** 2
            weights[i] = variance / (spread * spread)
            total += weights[i] * errors[i]
            mass += weights[i]
        offset = total / (mass + prior)
    if screen and not 0.4 < 1 + offset / step < 2.5:  # it fires, but not for this signal: hot, or lit by something else
        weights.fill(0.0)
    return offset, 1 - np.sqrt(prior / (mass + prior))


@compiled
def usable_pixels(polarities: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Pixels that fire both ways, at a rate like their neighbours'."""
    usable, tally = np.zeros(len(bounds) - 1, np.bool_), np.zeros(64)
    for pixel in range(len(usable)):
        count, balance = bounds[pixel + 1] - bounds[pixel], 0
        mine = polarities[bounds[pixel] : bounds[pixel + 1]]
        for i in range(count):
            balance += mine[i]
        usable[pixel] = abs(balance) < 0.8 * count
        if usable[pixel]:
            tally[int(2 * np.log2(count))] += min(count, 64)  # capped, so that no hot pixel outvotes the rest
    half, octave = tally.sum() / 2, 0
    while half > tally[octave]:
        half -= tally[octave]
        octave += 1
    typical = 2 ** (octave / 2 + 0.25)
    for pixel in range(len(usable)):
        usable[pixel] &= typical / 4 <= bounds[pixel + 1] - bounds[pixel] <= typical * 5
    return usable
