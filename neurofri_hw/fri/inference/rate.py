"""The mean rate of a stretch of a clock's ticks, with an error that holds whether or not the clock wanders.

    ticks = origin + rate * t + drift * t^2 / 2 + a random walk + white noise

This is fitted by generalised least squares for each of several sizes of the walk, and the fits are averaged by their
restricted likelihoods. The scale of the noise is fitted too.
"""

from math import hypot
from typing import NamedTuple

import numpy as np
from scipy import special

from neurofri_hw.fri.inference.clock import MOST_JITTER
from neurofri_hw.fri.inference.tests import RISKS, student_widening, z_limit

TREND_Z = z_limit(RISKS.trend)
STEADY_PRIOR = 0.8  # the prior probability of no walk
WALKS = np.append(0, 10.0 ** np.arange(0.5, 9))  # its variance over the stretch, beside that of the ticks' mean
STATED_DOF = 1.0  # the stated variances count as so many measurements of the scale
FEWEST_FOR_DRIFT = 8  # ticks, which leave five degrees of freedom beside a quadratic
MOST_BLOCKS = 128  # a bound on memory, and on the size of the eigenproblem
# These two were measured on simulated pixels.
# Of a period: how well the moment is known to which a changing rate belongs, since pixels answer late.
TIMING_STD = 0.005
LATENCY = 0.02  # of a period: about how far a pattern's events move as its amplitude changes e-fold


class Rate(NamedTuple):
    hertz: float  # at the middle of the stretch
    std: float
    drift: float = 0.0  # in hertz a second
    drift_std: float = np.inf

    @property
    def sure_drift(self) -> float:
        return self.drift if abs(self.drift) > TREND_Z * self.drift_std else 0.0


def mean_rate(ticks: np.ndarray, times: np.ndarray, variances: np.ndarray) -> Rate:
    """Of two ticks or more, by their numbers."""
    length, terms = float(np.ptp(ticks)), 3 if len(ticks) >= FEWEST_FOR_DRIFT else 2
    elapsed = float(times[-1] - times[0])
    x, weights = (times - times[0]) / elapsed, variances**-0.5 * elapsed / length
    walk = np.minimum.outer(x, x) * np.outer(weights, weights) / (weights @ weights)
    sizes, modes = np.linalg.eigh(walk)
    design = modes.T @ (np.vander(x - 0.5, terms, increasing=True) * weights[:, None])
    lags = modes.T @ ((ticks - ticks[0] - length * x) * weights)
    precisions = 1 / (1 + WALKS[:, None] * np.maximum(sizes, 0))
    normals = np.einsum("wn,ni,nj->wij", precisions, design, design)
    covariances = np.linalg.inv(normals)
    fits = np.einsum("wij,wj->wi", covariances, (precisions * lags) @ design)
    dof = len(ticks) - terms + STATED_DOF
    scales = ((precisions * (lags - fits @ design.T) ** 2).sum(axis=1) + STATED_DOF) / dof
    evidence = (np.log(precisions).sum(axis=1) - np.linalg.slogdet(normals)[1] - dof * np.log(scales)) / 2
    priors = np.where(WALKS, (1 - STEADY_PRIOR) / (len(WALKS) - 1), STEADY_PRIOR)
    could_be_counted = WALKS / (weights @ weights) <= MOST_JITTER**2 * length
    shares = special.softmax(np.where(could_be_counted, evidence + np.log(priors), -np.inf))
    mean = shares @ fits
    each_fit = scales[:, None] * covariances.diagonal(axis1=1, axis2=2) + (fits - mean) ** 2
    stds = np.sqrt(student_widening(max(dof, 2)) * (shares @ each_fit))
    hertz, std = float(length + mean[1]) / elapsed, float(stds[1]) / elapsed
    return Rate(hertz, std, *(2 * float(one[2]) / elapsed**2 for one in (mean, stds) if terms > 2))


class Stretch:
    """Ticks that one clock has counted through. Memory is bounded, since neighbours are averaged as they grow many."""

    def __init__(self, tick: int, time: float) -> None:
        self.begin = self.end = time
        self.ticks, self._first, self._per_block = 0, tick, 1
        self._blocks: list[list[float]] = []  # each one's sums of the weights, and of the weighted ticks, times, sizes

    def add(self, tick: int, time: float, variance: float, size: float = 0.0) -> None:
        """`size` is the logarithm of the amplitude, where pixels answer a weaker signal later."""
        if self.ticks % self._per_block == 0:
            if len(self._blocks) == MOST_BLOCKS:
                self._blocks = np.reshape(self._blocks, (-1, 2, 4)).sum(axis=1).tolist()
                self._per_block *= 2
            self._blocks.append([0.0] * 4)
        block = self._blocks[-1]
        block[0] += 1 / variance
        block[1] += (tick - self._first) / variance
        block[2] += (time - self.begin) / variance
        block[3] += size / variance
        self.ticks, self.end = self.ticks + 1, time

    def rate(self) -> Rate | None:
        weights, ticks, times, sizes = np.transpose(self._blocks)
        ticks, times, sizes = ticks / weights, times / weights, sizes / weights
        if not np.ptp(ticks) > 0:
            return None
        rate = mean_rate(ticks, times, 1 / weights)
        to_the_middle = (self.end - self.begin - times[0] - times[-1]) / 2
        # What fades or swells slides steadily in phase. That cannot be told from the rate, so it is allowed for.
        trend = np.polyfit(times, sizes, 1)
        fades = abs(trend[0]) * np.ptp(times) > TREND_Z * np.std(sizes - np.polyval(trend, times))
        slide = LATENCY * trend[0] if fades else 0.0
        std = hypot(rate.std, slide, rate.drift * TIMING_STD / rate.hertz)
        return rate._replace(hertz=float(rate.hertz + rate.drift * to_the_middle), std=std)
