"""The noise of a trace, measured in what its pulses leave over, and the errors that follow from it.

It has two parts. Grain is made of faint copies of the pulse, as are scatterers and a template that is slightly off,
so it moves a delay most. The rest is white. Both come from the residual's moments (Rao's MINQUE).
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from neurofri_hw.fri.no_kernel.noise import Measured
from neurofri_hw.fri.no_kernel.pulses.group import Group, Neighbourhood
from neurofri_hw.fri.no_kernel.pulses.template import Template

GRAIN_SPACING = 2.0  # in steps of the template
FEWEST_DOF = 3.0
WILD_SIGMAS, WILD_SHARE = 6.0, 2e-4  # an error this large may be this common


class Moments(NamedTuple):
    """Two sums of squares of the residual, and what each is expected to be for unit grain and for unit white noise."""

    observed: np.ndarray
    expected: np.ndarray
    grain_dof: float
    white_dof: float

    def plus(self, other: "Moments") -> "Moments":
        return Moments(*(mine + theirs for mine, theirs in zip(self, other)))  # type: ignore[operator]

    @property
    def strengths(self) -> np.ndarray:
        """The variances of the grain and of the white noise."""
        both = np.linalg.lstsq(self.expected / self._scales[:, None], self.observed / self._scales)[0]
        if both.min() >= 0:
            return both
        alone = self.observed[0] / np.maximum(self.expected[0], 1e-300)
        return np.asarray(alone * (both >= both.max()))

    @property
    def all_grain(self) -> float:
        """The variance of the grain, if there were no white noise."""
        return float(self.observed[1] / max(self.expected[1, 0], 1e-300))

    @property
    def _scales(self) -> np.ndarray:
        return np.asarray(np.abs(self.expected).sum(axis=1) + 1e-300)


class Sensitivity(NamedTuple):
    """Variances for unit grain (row 0) and unit white noise (row 1)."""

    moments: Moments
    delays: np.ndarray  # 2 x K
    amplitudes: np.ndarray  # 2 x signals x K

    def errors(self, pooled: Moments, widen: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """The standard deviations of the delays and of the amplitudes.

        A group has few residuals of its own, so it is never taken to be quieter than all groups together.
        """
        widened = np.ones(2)
        if widen:
            widened = np.array([_widening(max(dof, FEWEST_DOF)) for dof in (pooled.grain_dof, pooled.white_dof)])
        # Few residuals cannot tell grain from white noise, so the errors are also worked out as if all were grain.
        both = np.maximum(pooled.strengths, (pooled.strengths + self.moments.strengths) / 2) * widened
        grain = pooled.all_grain * widened[0]
        delays = np.maximum(both @ self.delays, grain * self.delays[0])
        amplitudes = np.maximum(np.tensordot(both, self.amplitudes, 1), grain * self.amplitudes[0])
        return np.sqrt(delays), np.sqrt(amplitudes)


def _widening(dof: float) -> float:
    """Of a variance measured with few degrees of freedom, so that neither 95 % intervals nor wild errors fail."""
    return max(Measured(1.0, dof).widened, float(special.stdtrit(dof, 1 - WILD_SHARE / 2) / WILD_SIGMAS) ** 2)


def sensitivity(template: Template, around: Neighbourhood, group: Group) -> Sensitivity:
    count, signals = len(group.delays), len(group.solutions)
    observed, expected, dofs = np.zeros(2), np.zeros((2, 2)), np.zeros(2)
    normal, pulls = np.zeros((count, count)), np.zeros((2, count, count))
    direct, couplings = np.zeros((2, signals, count)), np.zeros((signals, count, count))
    for signal, (rows, solution) in enumerate(zip(around.rows, group.solutions)):
        if not solution.firm.any():
            direct[:, signal] = np.nan
            continue
        places = np.arange(
            rows.times[0] - template.last, rows.times[-1] - template.first, GRAIN_SPACING * template.step
        )
        # Only what is firm shows the noise, and only that follows it.
        grain = template.shape(rows.times[:, None] - places) * (solution.roots * solution.firm)[:, None]
        inverse = np.linalg.pinv(solution.design, 1e-10)
        couplings[signal] = (inverse @ solution.slopes)[:count]
        loose = solution.slopes - solution.design @ (inverse @ solution.slopes)
        normal += loose.T @ loose
        for part, (by_delay, by_amplitude) in enumerate(
            ((loose.T @ grain, inverse[:count] @ grain), (loose.T * solution.firm, inverse[:count] * solution.firm))
        ):
            pulls[part] += by_delay @ by_delay.T
            direct[part, signal] = (by_amplitude**2).sum(axis=1)
        # A pulse that is only wider than the template is not moved by that, so its width is no part of the noise.
        widths = template.widening(rows.times[:, None] - group.delays) * solution.roots[:, None]
        fitted = np.hstack((solution.design, solution.slopes * template.step, widths))[solution.firm]
        basis, strengths, _ = np.linalg.svd(fitted, full_matrices=False)
        basis = basis[:, strengths > 1e-6 * strengths[0]]
        grain, residual = grain[solution.firm], solution.residual[solution.firm]
        grain, residual = grain - basis @ (basis.T @ grain), residual - basis @ (basis.T @ residual)
        gram, spare = grain.T @ grain, len(residual) - basis.shape[1]
        observed += residual @ residual, ((grain.T @ residual) ** 2).sum()
        expected += [[gram.trace(), spare], [(gram**2).sum(), gram.trace()]]
        dofs += gram.trace() ** 2 / max((gram**2).sum(), 1e-300), spare
    spread = np.linalg.inv(normal + np.diag(1e-12 * normal.diagonal() + 1e-150))
    covariances = spread @ pulls @ spread
    carried = np.einsum("sjk,pkl,sjl->psj", couplings, covariances, couplings)
    delays = np.diagonal(covariances, axis1=1, axis2=2)
    return Sensitivity(Moments(observed, expected, *dofs), np.abs(delays), direct + np.abs(carried))
