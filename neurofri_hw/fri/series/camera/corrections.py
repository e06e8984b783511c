"""What plain least squares on increments leaves out: that noise moves the times, and that silences say something."""

import numpy as np

from neurofri_hw.core.compiling import compiled, inlined
from neurofri_hw.fri.linalg import cholesky, fill_harmonics, gram, solve_lower, solve_upper, sum_of
from neurofri_hw.fri.series.camera.equations import Equations, Increments
from neurofri_hw.fri.series.camera.pixel_model import CURVATURE, FIRMNESS, SERIES, Noise, Responses

LOOSE = 1e-3  # a direction with this share of the mean information is held by little but the silences


@inlined
def threshold_bias(data: Increments, equations: Equations, noise: Noise, bias: np.ndarray) -> None:
    """What the gradient holds on average, at the truth, because a noisy threshold moves the time regressed on."""
    design, weights, carried = equations.design, equations.weights, data.carried
    for unknown in range(len(bias)):
        total = 0.0
        for i in range(len(weights) if unknown == CURVATURE or unknown >= SERIES else 0):
            total += carried[i] * design[unknown, i] * weights[i]
        bias[unknown] = total * FIRMNESS * noise.sigma**2


@inlined
def jitter_bias(responses: Responses, weights: np.ndarray, noise: Noise, bias: np.ndarray) -> None:
    """The same, because the time stamps jitter."""
    basis, slope, gain = responses.basis, responses.slope, responses.gain
    bias.fill(0.0)
    for unknown in range(SERIES, len(bias) if noise.jitter else 0):
        harmonic, sine = (unknown - SERIES) // 2 + 1, (unknown - SERIES) % 2
        partner, omega = 2 * harmonic - sine, 2 * np.pi * harmonic * (2 * sine - 1)
        total = 0.0
        for side in range(2):
            for i in range(len(weights)):
                total += weights[i] * slope[side, i] * gain[side, i] * basis[side, partner, i]
        bias[unknown] = noise.jitter * total * omega * FIRMNESS * noise.sigma**2


@inlined
def keep_firm_part(bias: np.ndarray, normal: np.ndarray) -> None:
    """Jitter's bias is approximate. Where the series is loosely held, its error would do more harm than good."""
    size, ridge = len(bias), 0.0
    for j in range(SERIES, size):
        ridge += LOOSE * normal[j, j] / (size - SERIES)
    damped, loose = normal.copy(), bias.copy()
    for j in range(SERIES, size):
        damped[j, j] += ridge
    cholesky(damped, size)
    solve_lower(damped, loose)
    solve_upper(damped, loose)
    for j in range(SERIES, size):
        bias[j] -= ridge * loose[j]


@compiled
def silence_prior(marks: np.ndarray, dead_time: float, spread: float, harmonics: int) -> np.ndarray:
    """While a pixel is silent the signal stays within a threshold of where it was. Nothing else holds the series there.

    `marks` holds the window's start, one pixel's events and the window's end. Returns the information that the
    silences between them give on the series' coefficients, if the signal strays by `spread` in each.
    """
    size = 2 * harmonics
    per_period = 2 * (size + 1)  # twice the Nyquist rate
    points = np.empty(len(marks) - 1, np.int64)
    for i in range(len(points)):
        points[i] = max(0, int(min(marks[i + 1] - marks[i] - dead_time, 1.0) * per_period))
    total = sum_of(points)
    anchors, moments, filled = np.empty(total), np.empty(total), 0
    for i in range(len(points)):
        awake = marks[i] + dead_time
        for point in range(points[i]):
            anchors[filled] = awake if i else marks[1]
            moments[filled] = awake + (point + 1) / (points[i] + 1) * min(marks[i + 1] - awake, 1.0)
            filled += 1
    at_anchors, at_moments = np.empty((size + 1, total)), np.empty((size + 1, total))
    fill_harmonics(anchors, harmonics, at_anchors)
    fill_harmonics(moments, harmonics, at_moments)
    changes, information = at_moments[1:], np.empty((size, size))
    for j in range(size):
        for i in range(total):
            changes[j, i] = (changes[j, i] - at_anchors[j + 1, i]) / spread
    gram(changes, information)
    for j in range(size):
        for k in range(j):
            information[j, k] = information[k, j]
    return information
