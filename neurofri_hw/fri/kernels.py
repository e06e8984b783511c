"""Sampling kernels. Each passes harmonics -M..M of the period with gain 1 and cancels all others."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from neurofri_hw.fri.signals import TrigPolynomial, bspline


@dataclass(frozen=True)
class SmsKernel:
    """Sum of modulated splines, `order` + 1 periods long. Order 0 is the sum of sincs."""

    period: float
    harmonics: int
    order: int = 0

    def __call__(self, t: ArrayLike) -> np.ndarray:
        carriers = TrigPolynomial(np.ones(self.harmonics + 1) / self.period, self.period)
        return bspline(np.asarray(t, float) / self.period, self.order) * carriers(t)

    def spectrum(self, frequency: ArrayLike) -> np.ndarray:
        offsets = np.asarray(frequency, float)[..., None] * self.period - np.arange(-self.harmonics, self.harmonics + 1)
        return (np.sinc(offsets) ** (self.order + 1)).sum(axis=-1)


@dataclass(frozen=True)
class SincKernel:
    """The ideal low-pass filter, cut off half-way between harmonics M and M + 1."""

    period: float
    harmonics: int

    @property
    def bandwidth(self) -> float:
        return (2 * self.harmonics + 1) / self.period

    def __call__(self, t: ArrayLike) -> np.ndarray:
        return self.bandwidth * np.sinc(self.bandwidth * np.asarray(t, float))

    def spectrum(self, frequency: ArrayLike) -> np.ndarray:
        return np.heaviside(self.bandwidth / 2 - np.abs(np.asarray(frequency, float)), 0.5)
