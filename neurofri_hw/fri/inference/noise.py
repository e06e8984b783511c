"""Stationary coloured noise, measured where there is no signal: a Blackman-Tukey estimate from a series with gaps."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import fft

# A measured spectrum has dips that are only chance, and a fit would trust those frequencies without bound.
# So no frequency counts as quieter than white noise with this share of the variance.
WHITE_FLOOR = 0.02
MAD_TO_SIGMA = 1.4826  # for Gaussian noise


@dataclass(frozen=True, eq=False)
class Noise:
    """Sums of lagged products, which add up from window to window."""

    products: np.ndarray  # signals x lags
    pairs: np.ndarray  # how many products each lag holds

    @classmethod
    def measure(cls, residual: np.ndarray, quiet: np.ndarray, lags: int) -> Self:
        """From the `quiet` samples of a residual that has a row for each signal."""
        size = fft.next_fast_len(len(quiet) + lags)
        power = np.abs(fft.rfft(np.vstack((residual * quiet, quiet)), size)) ** 2
        sums = fft.irfft(power, size)[:, :lags]
        return cls(sums[:-1], sums[-1])

    @property
    def samples(self) -> float:
        return float(self.pairs[0])

    def pooled_with(self, earlier: "Noise | None", most_samples: float) -> "Noise":
        """Earlier windows count for at most `most_samples`, so that noise which changes is followed."""
        if earlier is None:
            return self
        weight = most_samples / max(earlier.samples, most_samples)
        return Noise(self.products + weight * earlier.products, self.pairs + weight * earlier.pairs)

    @cached_property
    def autocovariance(self) -> np.ndarray:
        """Signals x lags, and zero beyond them. Its spectrum is positive at every frequency."""
        lags = len(self.pairs)
        hann = np.cos(np.pi / 2 * np.arange(lags) / lags) ** 2
        estimate = hann * self.products / np.maximum(self.pairs, 1)
        spectrum = 2 * fft.rfft(estimate, 8 * lags).real - estimate[:, :1]
        # Gaps can make the spectrum negative. White noise that lifts it keeps the lags finite.
        estimate[:, 0] += WHITE_FLOOR * estimate[:, 0] + np.maximum(-spectrum.min(axis=1), 0)
        return np.asarray(estimate)

    def covariance(self, samples: int) -> np.ndarray:
        """Of so many samples in a row, for each signal."""
        return toeplitz(self.autocovariance, samples)

    def through(self, own: np.ndarray) -> tuple[np.ndarray, float]:
        """The standard deviation behind each signal's filter, and the degrees of freedom that it is known with.

        `own` holds the autocorrelation of each filter's taps, from lag 0 on.
        """
        lags = min(own.shape[1], len(self.pairs))
        terms = own[:, :lags] * self.autocovariance[:, :lags]
        variances = 2 * terms.sum(axis=1) - terms[:, 0]
        correlation_length = 2 * ((own / own[:, :1]) ** 2).sum(axis=1).max() - 1
        return np.sqrt(np.maximum(variances, 0)), self.samples / correlation_length


def toeplitz(autocovariance: np.ndarray, samples: int) -> np.ndarray:
    """A symmetric Toeplitz matrix for each row, with zeros beyond its last lag."""
    padded = np.concatenate((autocovariance, np.zeros((len(autocovariance), 1))), axis=1)
    lags = np.abs(np.arange(samples)[:, None] - np.arange(samples))
    return padded[:, np.minimum(lags, autocovariance.shape[1])]
