"""What the camera fit assumes about a pixel: its response, its lag, its thresholds and its outliers.

Each event says that the pixel's response r moved by one threshold since the end of its last dead time:

    r(t_m) - r(t_(m-1) + dead time) = p_m C + imbalance + noise
"""

from typing import NamedTuple

import numpy as np

from neurofri_hw.core.compiling import compiled, inlined
from neurofri_hw.fri.linalg import evaluate, sum_of

# Places in the vector of unknowns. The series' 2M coefficients follow the nuisances, so that a triangular factor's
# last rows hold the series with the nuisances marginalised.
IMBALANCE, DEAD_TIME, CURVATURE, DIM_LAG, SERIES = range(5)

OUTLIER = 4.0  # residuals beyond this many sigma lose most of their weight
FIRST_PASS = 0.3  # of a threshold: until a pixel's own threshold is known, nothing nearer than this is an outlier
FIRMNESS = 0.8  # the slope of a weighted residual, over its weight, for Gaussian noise
# A pixel whose threshold comes out beyond these shares of the nominal one is hot, or lit by something else.
LEAST_THRESHOLD, MOST_THRESHOLD = 0.4, 2.5
BINS_PER_HARMONIC = 8  # of the period, for finding where the pixels are silent
COARSEST = 0.3  # a nominal threshold above this is in some other unit than the natural logarithm
DARKEST = 0.03  # of the mean intensity; the logarithm goes on as a straight line below it
DEEPEST = 2.5  # natural logarithms from the mean; the lag's growth is not followed further
ONE_WAY = 0.8  # a pixel with this share more events of one polarity follows no periodic signal
SLOWEST, FASTEST = 1 / 4, 5.0  # of the typical pixel's rate
MOST_VOTES = 64  # events that count towards the typical rate, so that no hot pixel outvotes the rest


class Noise(NamedTuple):
    """A residual's variance is sigma^2 (1 + jitter slope^2)."""

    sigma: float
    jitter: float
    mismatch: float  # the spread of thresholds among pixels, as a share


class Responses(NamedTuple):
    """The pixel's response at some moments, and its derivatives. Row 0 is for increments' starts, row 1 their ends."""

    basis: np.ndarray  # the harmonics at each moment
    value: np.ndarray
    slope: np.ndarray  # by the phase, before the lag
    gain: np.ndarray  # by the series' value, before the lag
    by_curvature: np.ndarray
    by_lag: np.ndarray
    by_value: np.ndarray  # of the series
    by_slope: np.ndarray  # of the series


@inlined
def blank_responses(harmonics: int, moments: int) -> Responses:
    value, slope, gain, by_curvature, by_lag, by_value, by_slope = np.zeros((7, 2, moments))
    gain.fill(1.0)
    basis = np.empty((2, 2 * harmonics + 1, moments))
    return Responses(basis, value, slope, gain, by_curvature, by_lag, by_value, by_slope)


@inlined
def bin_of(phase: float, bins: int) -> int:
    return min(int((phase - np.floor(phase)) * bins), bins - 1)


@inlined
def respond(unknowns: np.ndarray, linear: bool, threshold: float, responses: Responses) -> None:
    """Fill in all of `responses` from its basis."""
    basis, value, slope, gain, by_curvature, by_lag, by_value, by_slope = responses
    curvature, lag = unknowns[CURVATURE], unknowns[DIM_LAG]
    in_logarithms = min(1.0, COARSEST / threshold)
    for side in range(2):
        evaluate(unknowns[SERIES:], basis[side], value[side], slope[side])
        for i in range(value.shape[1] if linear else 0):  # the response is log(1 + k f) / k
            intensity = 1 + curvature * value[side, i]
            lit = max(intensity, DARKEST)
            logarithm = (np.log(lit) + (intensity - lit) / lit) / curvature
            gain[side, i] = 1 / lit
            by_curvature[side, i] = (value[side, i] / lit - logarithm) / curvature
            value[side, i] = logarithm
            slope[side, i] /= lit
        # A photoreceptor's lag goes as one over the intensity. `lag` is that at the mean of the logarithm, and only
        # the departure from it is added, since a constant lag just delays the signal.
        for i in range(value.shape[1]):
            eighth = min(max(value[side, i] * in_logarithms, -DEEPEST), DEEPEST) / 8
            darkness = (1 - eighth + eighth * eighth / 2) ** 8  # exp(-value), but this vectorises
            by_lag[side, i] = (1 - darkness) * slope[side, i]
            by_value[side, i] = (1 + lag * darkness * in_logarithms * slope[side, i]) * gain[side, i]
            by_slope[side, i] = lag * (1 - darkness) * gain[side, i]
            value[side, i] += lag * by_lag[side, i]


@inlined
def weigh_group(
    errors: np.ndarray, steepness: np.ndarray, weights: np.ndarray, step: float, noise: Noise, screen: bool
) -> tuple[float, float]:
    """Robust weights for one pixel's increments of one polarity, whose nominal size is `step`.

    Returns how far the pixel's threshold is from nominal, and the share of the group's mean that this takes up.
    With `screen`, a pixel whose threshold is implausible gets no weight.
    """
    prior = (noise.sigma / (noise.mismatch * step)) ** 2  # in increments
    total = mass = 0.0
    for i in range(len(errors)):
        total += errors[i]
    offset = total / (len(errors) + prior)
    for width in (max(OUTLIER * noise.sigma, FIRST_PASS * abs(step)), OUTLIER * noise.sigma):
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


@compiled
def usable_pixels(polarities: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Pixels that fire both ways, at a rate like their neighbours'."""
    usable = np.zeros(len(bounds) - 1, np.bool_)
    votes = np.zeros(64)  # for each half octave of a pixel's number of events
    for pixel in range(len(usable)):
        mine = polarities[bounds[pixel] : bounds[pixel + 1]]
        balance = 0
        for i in range(len(mine)):
            balance += mine[i]
        usable[pixel] = abs(balance) < ONE_WAY * len(mine)
        if usable[pixel]:
            votes[int(2 * np.log2(len(mine)))] += min(len(mine), MOST_VOTES)
    to_median, half_octave = sum_of(votes) / 2, 0
    while to_median > votes[half_octave]:
        to_median -= votes[half_octave]
        half_octave += 1
    typical = 2 ** ((half_octave + 0.5) / 2)
    for pixel in range(len(usable)):
        usable[pixel] &= SLOWEST * typical <= bounds[pixel + 1] - bounds[pixel] <= FASTEST * typical
    return usable
