"""The first stage's result: all that a window's events say about each signal's Fourier series."""

from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True, eq=False)
class SeriesFit:
    """For coefficients c = (1, cos, sin, cos 2, ...) of signal s, |target[s] - factor[s] c|^2 is chi-squared.

    Each factor is upper triangular. Where the constant term is unknown, its first row and column are zero.
    Only signals with enough events appear.
    """

    factor: np.ndarray
    target: np.ndarray
    present: np.ndarray  # which of the observation's signals these are
    equations: int  # how many coefficients are determined, over all signals
    noise_dof: float  # how many residuals the noise was measured from; infinite if it was assumed
    noise: float  # RMS residual in thresholds
    complaint: str = ""  # why no series of this period fits, if none does
    gain_std: np.ndarray | float = 0.0  # the relative error of each signal's scale: thresholds are only nominal
    changing_share: float = 1.0  # of the errors, as standard deviations: the rest is the same in every window
    widening: float = 1.0  # of the error bars' variances, for an error that no residual shows. It eases no test
    skew: float = 0.0  # the share by which the events would have the period shorter
    skew_std: float = np.inf
    is_deconvolved: bool = False  # the sensor's low-pass filter has been undone

    @classmethod
    def of_nothing(cls, signals: int, complaint: str = "") -> "SeriesFit":
        return cls(np.empty((0, 0, 0)), np.empty((0, 0)), np.zeros(signals, bool), 0, 0, np.nan, complaint)

    @property
    def knows_the_mean(self) -> bool:
        return bool(self.factor[:, 0, 0].any())

    def without_the_mean(self) -> "SeriesFit":
        """The constant term comes first in a triangular factor, so dropping its equation marginalises it."""
        factor, target = self.factor.copy(), self.target.copy()
        factor[:, 0], target[:, 0] = 0, 0
        equations = self.equations - int(np.count_nonzero(self.factor[:, 0, 0]))
        return replace(self, factor=factor, target=target, equations=equations)

    def without(self, strays: np.ndarray) -> "SeriesFit":
        present, kept = self.present.copy(), ~strays
        present[present] = kept
        equations = self.equations // len(kept) * int(kept.sum())
        gain_std = np.broadcast_to(self.gain_std, (len(kept), 1))[kept]
        factor, target = self.factor[kept], self.target[kept]
        return replace(self, factor=factor, target=target, present=present, equations=equations, gain_std=gain_std)
