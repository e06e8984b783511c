"""The mean rate of a stretch of a clock's ticks, with an error that holds whether or not the clock wanders.

    time = origin + period * n + drift * n^2 / 2 + a random walk + white noise

This is fitted by generalised least squares for each of several sizes of the walk, and the fits are averaged by their
restricted likelihoods. The scale of the noise is fitted too.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

FEWEST_FOR_DRIFT = 8  # ticks
WALKS = np.append(0, 10.0 ** np.arange(0.5, 9))  # its variance over the stretch, beside that of the ticks' mean
STEADY_PRIOR = 0.8  # the probability of no walk
STATED_DOF = 1.0  # the stated variances count as so many measurements of the scale
MOST_BLOCKS = 128


class Rate(NamedTuple):
    hertz: float  # at the middle of the stretch
    std: float
    drift: float = 0.0  # in hertz a second
    drift_std: float = np.inf


def mean_rate(ticks: np.ndarray, times: np.ndarray, variances: np.ndarray) -> Rate:
    """Of two ticks or more, by their numbers."""
    length, terms = float(np.ptp(ticks)), 3 if len(ticks) >= FEWEST_FOR_DRIFT else 2
    x, weights = (ticks - ticks[0]) / length, variances**-0.5
    elapsed = times[-1] - times[0]
    walk = np.minimum.outer(x, x) * np.outer(weights, weights) / (weights @ weights)
    sizes, modes = np.linalg.eigh(walk)
    design = modes.T @ (np.vander(x - 0.5, terms, increasing=True) * weights[:, None])
    lags = modes.T @ ((times - times[0] - elapsed * x) * weights)
    precisions = 1 / (1 + WALKS[:, None] * np.maximum(sizes, 0))
    normals = np.einsum("wn,ni,nj->wij", precisions, design, design)
    covariances = np.linalg.inv(normals)
    fits = np.einsum("wij,wj->wi", covariances, (precisions * lags) @ design)
    dof = len(ticks) - terms + STATED_DOF
    scales = ((precisions * (lags - fits @ design.T) ** 2).sum(axis=1) + STATED_DOF) / dof
    evidence = (np.log(precisions).sum(axis=1) - np.linalg.slogdet(normals)[1] - dof * np.log(scales)) / 2
    priors = np.where(WALKS, (1 - STEADY_PRIOR) / (len(WALKS) - 1), STEADY_PRIOR)
    shares = special.softmax(evidence + np.log(priors))
    mean = shares @ fits
    student = special.stdtrit(max(dof, 2), 0.975) / special.ndtri(0.975)
    stds = student * np.sqrt(shares @ (scales[:, None] * covariances.diagonal(axis1=1, axis2=2) + (fits - mean) ** 2))
    duration = elapsed + mean[1]
    hertz = length / duration
    if terms == 2:
        return Rate(float(hertz), float(hertz * stds[1] / duration))
    per_term = 2 * hertz / duration**2
    return Rate(float(hertz), float(hertz * stds[1] / duration), float(-per_term * mean[2]), float(per_term * stds[2]))


class Stretch:
    """Ticks that one clock has counted through. Memory is bounded, since neighbours are averaged as they grow many."""

    def __init__(self, tick: int, time: float, variance: float) -> None:
        self.begin = self.end = time
        self.ticks, self._first, self._per_block = 0, tick, 1
        self._blocks: list[list[float]] = []  # each one's sums of the weights, and of the weighted ticks and times
        self.add(tick, time, variance)

    def add(self, tick: int, time: float, variance: float) -> None:
        if self.ticks % self._per_block == 0:
            if len(self._blocks) == MOST_BLOCKS:
                self._blocks = np.reshape(self._blocks, (-1, 2, 3)).sum(axis=1).tolist()
                self._per_block *= 2
            self._blocks.append([0.0, 0.0, 0.0])
        block = self._blocks[-1]
        block[0] += 1 / variance
        block[1] += (tick - self._first) / variance
        block[2] += (time - self.begin) / variance
        self.ticks, self.end = self.ticks + 1, time

    def rate(self) -> Rate | None:
        weights, ticks, times = np.transpose(self._blocks)
        return mean_rate(ticks / weights, times / weights, 1 / weights) if np.ptp(ticks / weights) > 0 else None
