"""From the Fourier fit to innovations, with the tests that a window must pass to be called `ok`."""

from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy import special

from neurofri_hw.fri.delays import precision
from neurofri_hw.fri.estimate import Estimate, no_innovations, pair_delays
from neurofri_hw.fri.problem import Problem
from neurofri_hw.fri.search import Landscape, Minima
from neurofri_hw.fri.series import SeriesFit

SEARCH_AGAIN = 0.02  # a residual this unlikely sends the search wider
REJECT = 1e-4  # and one this unlikely is a misfit
FALSE_INNOVATION = 1e-7  # the chance that noise passes for an innovation at a given place
RIVAL = 14.0  # another minimum within this much chi-squared (odds of 1000 to 1) makes the answer ambiguous
WIDEST_ERROR = 0.1  # of the kernel's main lobe; beyond it a standard deviation no longer describes the error
CHECK_MODEL = "check signal.count, signal.period, signal.model and kernel.harmonics"


@lru_cache(maxsize=4096)
def chi_squared_limit(dof: int, noise_dof: float, chance: float) -> float:
    """The value exceeded with this chance, when the noise it is scaled by was itself measured."""
    if dof <= 0:
        return 1.0
    return float(special.chdtri(dof, chance) if noise_dof > 1e4 else dof * special.fdtri(dof, noise_dof, 1 - chance))


class Judge:
    def __init__(self, problem: Problem, series: SeriesFit) -> None:
        self.problem, self.series, self.landscape = problem, series, Landscape(problem, series)
        self.allowance = problem.tolerance**2 * self.landscape.power

    def estimate(self, previous: np.ndarray | None) -> Estimate:
        """`previous` holds the last window's delays, in periods."""
        if self.problem.count is not None:
            return self._verdict(self._search(self.problem.count, previous))
        if previous is not None and len(previous):
            again = self._verdict(self._search(len(previous), previous))
            if again.status == "ok":
                return again
        cost = float((self.landscape.target**2).sum())
        if cost <= self._limit(0, REJECT):
            return no_innovations(len(self.series.present), self.series.noise)
        verdict = Estimate("misfit", "no number of innovations fits; raise kernel.harmonics or check the period")
        for count in range(1 + self.problem.spline, self.landscape.usable + 1):
            if self.landscape.dof(count) < 1:
                break
            verdict = self._verdict(self._search(count, None))
            if verdict.status != "misfit":
                break
        return verdict

    def _limit(self, count: int, chance: float) -> float:
        return chi_squared_limit(self.landscape.dof(count), self.series.noise_dof, chance)

    def _search(self, count: int, previous: np.ndarray | None) -> Minima:
        enough, found = self._limit(count, SEARCH_AGAIN), None
        if previous is not None and len(previous) == count:
            found = self.landscape.polish(previous[None])
            # With few equations to spare, a wrong minimum passes the test too easily to skip looking for rivals.
            if found.costs[0] <= enough and self.landscape.dof(count) >= 3:
                return found
        found = self.landscape.explore(count, found)
        return found if found.costs[0] <= enough else self.landscape.explore_widely(count, found)

    def _verdict(self, found: Minima) -> Estimate:
        cost, delays = float(found.costs[0]), found.delays[0]
        count, dof, noise_dof = len(delays), self.landscape.dof(len(delays)), self.series.noise_dof
        measured = np.isfinite(noise_dof)
        residual = self.series.noise * (np.sqrt((noise_dof + cost) / (noise_dof + max(dof, 0))) if measured else 1)
        refusal = Estimate("misfit", residual=float(residual))
        if dof < 1:
            reason = "several signals fit these events exactly; raise kernel.harmonics or give the sensor's first level"
            return replace(refusal, status="ambiguous", reason=reason)
        if cost > self._limit(count, REJECT):
            share = np.sqrt(cost / max(self.landscape.power, 1e-300))
            if cost > self._limit(count, REJECT) + self.allowance:
                return replace(
                    refusal, reason=f"{count} innovations leave {share:.2g} of the signal unexplained; {CHECK_MODEL}"
                )
            if self._one_more_explains(cost, delays):
                return replace(refusal, reason=f"the signal holds more than {count} innovations; raise signal.count")

        # A residual that the noise does not explain is error too, and is known only from the spare equations.
        excess = cost > self._limit(count, SEARCH_AGAIN) or not measured
        scale = max(cost / dof, 1.0) if excess else 1.0
        scale_dof = dof if scale > 1 else noise_dof
        amplitudes, variances, delay_variances = precision(
            self.landscape.factor, self.landscape.target, self.landscape.gains, delays
        )
        widening = scale * chi_squared_limit(1, scale_dof, 0.05) / chi_squared_limit(1, np.inf, 0.05)
        delay_std = np.sqrt(delay_variances * widening) + 1e-16
        strength = (amplitudes**2 / np.maximum(variances, 1e-300)).sum(axis=0).min() / scale
        if not strength > chi_squared_limit(len(amplitudes), noise_dof, FALSE_INNOVATION):
            reason = "an innovation is lost in the noise or too near another; lower signal.count or the threshold"
            return replace(refusal, status="ill_conditioned", reason=reason)
        if not delay_std.max() < WIDEST_ERROR / (2 * len(self.landscape.gains) - 1):
            reason = "the events barely constrain a delay; lower the threshold or raise window.periods"
            return replace(refusal, status="ill_conditioned", reason=reason)
        for rival in found.delays[1:][found.costs[1:] < cost + RIVAL * widening]:
            if (np.abs(pair_delays(rival, delays, 1.0)[1]) > 6 * delay_std + 1e-12).any():
                reason = "two different signals fit about as well; raise kernel.harmonics or lower the threshold"
                return replace(refusal, status="ambiguous", reason=reason)
        period = self.problem.period
        amplitude_std = np.sqrt(variances * widening + (amplitudes * self.series.gain_std) ** 2)
        present, reason = self.series.present, ""
        if not present.all():
            reason = f"{int((~present).sum())} of {len(present)} signals have too few events and no amplitudes"
            amplitudes, amplitude_std = _spread(amplitudes, present), _spread(amplitude_std, present)
        return Estimate("ok", reason, delays * period, delay_std * period, amplitudes, amplitude_std, refusal.residual)

    def _one_more_explains(self, cost: float, delays: np.ndarray) -> bool:
        """Whether a residual small enough to pass as the sensor's imperfection is in fact a weak innovation."""
        spare = self.landscape.dof(len(delays) + 1)
        if spare < 1 or len(delays) >= self.landscape.usable or cost < 1e-18 * self.landscape.power:
            return False
        added = self.landscape.dof(len(delays)) - spare
        left = self.landscape.polish(self.landscape.extended(delays)[None]).costs[0]
        chance = bool(cost - left > max(left / spare, 1.0) * chi_squared_limit(added, spare, 1e-3))
        return chance and left < cost / 4


def _spread(rows: np.ndarray, present: np.ndarray) -> np.ndarray:
    full = np.full((len(present), rows.shape[1]), np.nan)
    full[present] = rows
    return full
