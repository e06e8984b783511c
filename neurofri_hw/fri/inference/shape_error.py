"""A real wave is not its template. The difference is noise, in proportion to the wave and local to it.

Near a least-squares fit, the residual of each signal is a linear mixed model:

    r = X b + Z u + n + s e

X holds the signal's own unknowns (amplitudes, baseline), and Z those that the signals share (delays, widths, phases).
n is the stationary noise, and e is noise under the wave's envelope. The size s of that, and the spreads of the widths
and of the phases, are not known. They are summed over a grid of hypotheses, and everything else is Gaussian and is
integrated in closed form. That gives the fit's evidence (its marginal likelihood) and its mean squared errors.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from neurofri_hw.fri.inference.noise import toeplitz
from neurofri_hw.fri.inference.tests import RISKS, WILD_SIGMAS

# The hypotheses. Each is as likely as any other beforehand, so the priors are flat in the logarithm.
SIZES = np.array([0, 0.005, 0.015, 0.03, 0.06, 0.12, 0.25, 0.5, 1.0])  # s, as a share of the wave's RMS
# The spectrum of e: the shares of its variance that are as coarse as the pulse, as fine as its slope, and white.
SPECTRA = np.array([[0.999, 0, 0.001], [0.29, 0.7, 0.01]])
WIDTH_SPREADS = np.array([1e-5, 0.05, 0.4])  # standard deviations of the logarithm of a width
CLIPPING_SPREADS = np.array([1e-5, 0.02, 0.5])  # of the share that a peak loses. It goes with the width's
PHASE_SPREADS = np.array([1e-5, 0.2, 0.7])  # and of a phase, in radians
HYPOTHESES = (len(SPECTRA) * len(SIZES), len(WIDTH_SPREADS) * len(PHASE_SPREADS))
_SHARED_SPREADS = np.array(
    [(1, width, phase, clip) for width, clip in zip(WIDTH_SPREADS, CLIPPING_SPREADS) for phase in PHASE_SPREADS]
)

# The share of a stream's waves that are unlike the rest: hardly any, or they are of all sorts. This too is learned.
ODD_SHARES = np.array([0.01, 0.5])[:, None, None]
ODD_SHARE_PRIOR = np.array([0.8, 0.2])[:, None, None]
PHASE_PRIOR = np.array([0.8, 0.1, 0.1])  # most streams keep their phase
REMEMBERED_WAVES = 64
LEAST_NOISE = 1e-10  # beside the largest error of the shape, as a variance: less is lost to rounding


class Linearised(NamedTuple):
    """A fit, with each column scaled so that its unknown has a prior of unit variance, or of unit spread."""

    own: np.ndarray  # signals x rows x unknowns
    own_values: np.ndarray  # signals x unknowns: how far the fit has each from the mean of its prior
    shared: np.ndarray  # signals x rows x 4K: the delays, then the widths, the phases and the clipping
    shared_values: np.ndarray
    residual: np.ndarray  # signals x rows


@dataclass(frozen=True, eq=False)
class Posterior:
    """Under each of the `HYPOTHESES`, which are the first two axes. Unknowns are in the units of `Linearised`."""

    log_likelihood: np.ndarray
    shift: np.ndarray  # from the fit to the posterior mean of the shared unknowns
    covariance: np.ndarray
    # The signals' own unknowns given the shared ones. These do not depend on the second axis.
    own_covariance: np.ndarray
    own_response: np.ndarray  # their shift is the last column, less the others times the shared shift

    @property
    def log_evidence(self) -> float:
        return _log_mean(self.log_likelihood)

    def probabilities(self, log_prior: np.ndarray | float = 0.0) -> np.ndarray:
        return _normalised(self.log_likelihood + log_prior)

    def squared_errors(self, probabilities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of the fit's own and shared unknowns: each one's variance, plus its squared distance from the mean."""
        variances = np.abs(np.diagonal(self.covariance, axis1=2, axis2=3))
        # An unlikely hypothesis may put the truth far away. No more than the risk may lie beyond a wild error.
        tail = np.minimum(RISKS.wild / np.maximum(probabilities[..., None], 1e-300), 1)
        reaches = np.abs(self.shift) - special.ndtri(tail) * np.sqrt(variances + 1e-300)
        furthest = reaches.max(axis=(0, 1), initial=0)
        shared = np.maximum(np.tensordot(probabilities, variances + self.shift**2, 2), (furthest / WILD_SIGMAS) ** 2)
        coupling, alone = self.own_response[:, None, :, :, :-1], self.own_response[:, None, :, :, -1]
        own = (alone - (coupling @ self.shift[:, :, None, :, None])[..., 0]) ** 2
        own += np.vecdot(coupling @ self.covariance[:, :, None], coupling)
        own += np.diagonal(self.own_covariance, axis1=2, axis2=3)[:, None]
        return np.abs(np.tensordot(probabilities, own, 2)), shared


class WaveNoise:
    """The noise of some rows under each hypothesis. It depends on the data alone, so all fits of them share it."""

    def __init__(
        self, stationary: np.ndarray, wave: np.ndarray, envelope: np.ndarray, correlations: np.ndarray
    ) -> None:
        """Each argument has a row for each signal.

        Args:
            stationary: The covariance of n.
            wave: The data less their baseline.
            envelope: Their local RMS.
            correlations: The autocorrelations of the pulse and of its slope, by lag. One row may serve all signals.
        """
        signals, rows = envelope.shape
        local = SIZES[-1] ** 2 * envelope[:, :, None] * envelope[:, None, :]
        coarse, fine = (toeplitz(one, rows) * local for one in correlations)
        white = np.eye(rows) * local
        # What is in proportion to the wave as a whole is its amplitude, and no error of its shape.
        direction = wave / np.maximum(np.linalg.norm(wave, axis=1, keepdims=True), 1e-300)
        across = np.eye(rows) - direction[:, :, None] * direction[:, None, :]
        coarse, fine = across @ coarse @ across, across @ fine @ across
        self._stationary, self._largest = stationary, np.tensordot(SPECTRA, (coarse, fine, white), 1)
        # One basis makes both covariances diagonal, and so their sum for every size.
        totals = stationary + self._largest
        bases, shares = np.empty(totals.shape), np.empty(totals.shape[:-1])
        for kind, signal in np.ndindex(len(SPECTRA), signals):
            pencil = stationary[signal], totals[kind, signal]
            shares[kind, signal], bases[kind, signal] = linalg.eigh(*pencil, check_finite=False)
        log_volumes = np.linalg.slogdet(totals)[1].sum(axis=1)
        shares = np.clip(shares, LEAST_NOISE, 1)[:, None]
        variances = shares + (1 - shares) * (SIZES[:, None, None] / SIZES[-1]) ** 2
        self._bases, self._precisions = bases, 1 / variances
        self._log_determinants = (np.log(variances).sum(axis=(2, 3)) + log_volumes[:, None]).ravel()

    def variances(self, filters: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
        """Of weighted sums of the rows (signals x sums x rows), averaged over the hypotheses."""
        sizes = probabilities.sum(axis=1).reshape(len(SPECTRA), -1) @ (SIZES / SIZES[-1]) ** 2
        covariance = self._stationary + np.tensordot(sizes, self._largest, 1)
        return np.asarray(np.vecdot(filters @ covariance, filters).sum(axis=0))

    def posterior(self, fit: Linearised) -> Posterior:
        own = fit.own.shape[2]
        rotated = self._bases.mT @ np.concatenate((fit.own, fit.shared, fit.residual[..., None]), axis=2)
        normal = (rotated.mT[:, None] * self._precisions[:, :, :, None]) @ rotated[:, None]
        normal = normal.reshape(-1, *normal.shape[2:])
        _add_prior(normal, np.ones(own), fit.own_values)

        # Integrate out each signal's own unknowns, which leaves a Schur complement.
        own_covariance = np.linalg.inv(normal[..., :own, :own])
        own_response = own_covariance @ normal[..., :own, own:]
        reduced = (normal[..., own:, own:] - normal[..., own:, :own] @ own_response).sum(axis=1)
        deviance = self._log_determinants - np.linalg.slogdet(own_covariance)[1].sum(axis=1)

        # Then the shared ones, under each pair of spreads.
        precisions = np.repeat(_SHARED_SPREADS**-2.0, len(fit.shared_values) // 4, axis=1)
        reduced = np.repeat(reduced[:, None], len(precisions), axis=1)
        _add_prior(reduced, precisions, fit.shared_values)
        covariance = np.linalg.inv(reduced[..., :-1, :-1])
        shift = (covariance @ reduced[..., :-1, -1:])[..., 0]
        chi_squared = reduced[..., -1, -1] - np.vecdot(shift, reduced[..., :-1, -1])
        occam = -np.linalg.slogdet(covariance)[1] - np.log(precisions).sum(axis=1)
        return Posterior(
            -(deviance[:, None] + occam + chi_squared) / 2, shift, covariance, own_covariance, own_response
        )


def _add_prior(normal: np.ndarray, precisions: np.ndarray, values: np.ndarray) -> None:
    """To normal equations whose last column is the residual: each of the first unknowns is pulled to zero."""
    first = np.arange(values.shape[-1])
    normal[..., first, first] += precisions
    normal[..., first, -1] -= precisions * values
    normal[..., -1, first] -= precisions * values
    normal[..., -1, -1] += (precisions * values**2).sum(axis=-1)


class Population:
    """What a stream's waves have shown of the hypotheses. One wave has too few residuals to tell them apart."""

    def __init__(self) -> None:
        self._votes = np.zeros((len(ODD_SHARES), *HYPOTHESES))  # the log-likelihood of each as the usual one

    def learn(self, wave: Posterior) -> None:
        if_usual = np.log1p(-ODD_SHARES) + wave.log_likelihood - wave.log_evidence
        self._votes = self._votes * (1 - 1 / REMEMBERED_WAVES) + np.logaddexp(if_usual, np.log(ODD_SHARES))

    @property
    def log_prior(self) -> np.ndarray:
        usual = _normalised(self._votes + np.log(ODD_SHARE_PRIOR * np.tile(PHASE_PRIOR, len(WIDTH_SPREADS))))
        return np.asarray(np.log(((1 - ODD_SHARES) * usual).sum(axis=0) + (ODD_SHARES * usual).sum() / usual[0].size))


def _normalised(logarithms: np.ndarray) -> np.ndarray:
    weights = np.exp(logarithms - logarithms.max())
    return np.asarray(weights / weights.sum())


def _log_mean(logarithms: np.ndarray) -> float:
    return float(logarithms.max() + np.log(np.exp(logarithms - logarithms.max()).mean()))
