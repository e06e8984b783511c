"""From the Fourier fit to innovations, with the tests that a window must pass to be called `ok`."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from neurofri_hw.fri.delays.least_squares import precision, signal_costs
from neurofri_hw.fri.delays.search import Landscape, Minima
from neurofri_hw.fri.estimate import Estimate, no_innovations, pair_delays
from neurofri_hw.fri.inference.tests import (
    ENDED_EARLY,
    NEEDLESS,
    RISKS,
    RIVAL_LOG_ODDS,
    RIVAL_SIGMAS,
    WILD_SIGMAS,
    Diagnosis,
    chi_squared_limit,
    student_widening,
)
from neurofri_hw.fri.problem import Problem
from neurofri_hw.fri.series.fit import SeriesFit

# A fit is close to linear if each amplitude has this z-score: its Jacobian then changes by a tenth over its error.
LINEAR_Z = 10.0
# Of `Landscape.weakest_z`. From the first on, changing a tenth of the series costs more than a rival may, and from the
# second on, changing a quarter does: a rival then differs in an innovation or two, and is sought only nearby.
NO_RIVAL_Z, NEAR_RIVAL_Z = (np.sqrt(2 * RIVAL_LOG_ODDS) / share for share in (0.1, 0.25))
WIDEST_ERROR = 0.4  # of the kernel's main lobe; beyond it a standard deviation no longer describes the error
FEWEST_SPARE = 3  # equations; with fewer, a wrong minimum passes the test of the residual too easily
CROWD, CROWD_EXCESS = 200, 1.3  # with so many spare equations, the noise is known no better than this factor
MOST_STRAYS = 0.08  # the share of a camera's signals that may be left out for not fitting the others' delays
STRAY_EXCESS = 1.5  # a single pixel's noise is known no better than this factor
FAINTEST_INNOVATION = 0.1  # of the sensor's distortion, in power: a fainter innovation cannot be told from that
EXPLAINS = 3.0  # times what it leaves: the least that a further innovation must explain, where the rest is distortion
# Two close innovations can trade distance for amplitude. Empirically, an amplitude's error grows as 1 / (1 - this / z),
TRADE_Z, MOST_TRADE = 1.5, 1 / 0.15  # up to this factor.
EXACT = 1e-7  # in thresholds: no wrong model fits so well
DELAY_ROUNDING = 3e-16  # of a delay, in periods
CHECK_MODEL = "check signal.count, signal.period, signal.model and kernel.harmonics"


class Fit(NamedTuple):
    """Delays are in periods."""

    delays: np.ndarray
    delay_variances: np.ndarray
    amplitudes: np.ndarray
    variances: np.ndarray
    z_scores: np.ndarray  # each innovation's amplitude in standard deviations, over all signals


class Judge:
    """`whole` says that a whole period was watched."""

    def __init__(self, problem: Problem, series: SeriesFit, whole: bool = True) -> None:
        self.problem, self.whole = replace(problem, cutoff=None) if series.is_deconvolved else problem, whole
        self._screened = not problem.sensor.camera or len(series.target) * MOST_STRAYS < 1
        self._as_before = False  # the last window's delays fit, and those were searched for rivals then
        self._widest_error = WIDEST_ERROR / (2 * len(problem.gains) - 1)  # in periods
        self._take(series)

    def _take(self, series: SeriesFit) -> None:
        self.series, self.landscape = series, Landscape(self.problem, series)
        self.allowance = self.problem.tolerance**2 * self.landscape.power
        self.faintest = FAINTEST_INNOVATION * self.allowance

    def estimate(self, previous: np.ndarray | None, most: int | None = None) -> Estimate:
        """`previous` holds the last window's delays, in periods. `most` bounds a count that is not given."""
        found = self._estimate(previous, min(most or self.landscape.usable, self.landscape.usable))
        exact = self.problem.sensor.exact and self.series.noise < EXACT
        if self.whole or exact or found.status == "ambiguous":
            return found
        # Part of a period can be fitted by a wrong model too, so it is trusted only where it confirms the last window.
        if found.status == "ok" and previous is not None and 0 < len(previous) == len(found.delays):
            moved = pair_delays(previous * self.problem.period, found.delays, self.problem.period)[1]
            if (np.abs(moved) < RIVAL_SIGMAS * found.delay_std).all():
                return found
        return Estimate("insufficient", ENDED_EARLY)

    def _estimate(self, previous: np.ndarray | None, most: int) -> Estimate:
        if self.problem.count is not None:
            return self._verdict(self._search(self.problem.count, previous))
        if previous is not None and len(previous):
            again = self._verdict(self._search(len(previous), previous, rounds=0))
            if again.status == "ok":
                return again
        cost = float((self.landscape.target**2).sum())
        if cost <= self._limit(0, RISKS.misfit):
            return no_innovations(len(self.series.present), self.series.noise)
        verdict = Estimate("misfit", "no number of innovations fits; raise kernel.harmonics or check the period")
        for count in range(1 + self.problem.spline, most + 1):
            if self.landscape.dof(count) < 1:
                break
            verdict = self._verdict(self._search(count, None, rounds=1))
            if verdict.status != "misfit":
                break
        return verdict

    def best_delays(self, previous: np.ndarray | None = None) -> np.ndarray:
        """The best that can be said, whether or not it deserves to be called `ok`."""
        assert self.problem.count is not None
        return self._settled(self._search(self.problem.count, previous))[1].delays

    def _limit(self, count: int, risk: float) -> float:
        return chi_squared_limit(self.landscape.dof(count), risk, self.series.noise_dof)

    def _drop_strays(self, delays: np.ndarray) -> bool:
        """Among many pixels a few are always spoilt by noise. Acts once, and only at delays that suit the rest."""
        if self._screened:
            return False
        land = self.landscape
        costs, dof = (
            signal_costs(land.factor, land.target, land.gains, delays),
            land.dof(len(delays)) // len(land.target),
        )
        strays = costs > STRAY_EXCESS * chi_squared_limit(dof, RISKS.misfit)
        self._screened = bool(strays.mean() <= MOST_STRAYS)
        if self._screened and strays.any():
            self._take(self.series.without(strays))
        return self.landscape is not land

    def _search(self, count: int, previous: np.ndarray | None, rounds: int = 3) -> Minima:
        if previous is not None and len(previous) == count:
            self._drop_strays(previous)
        found = self._lowest(count, previous, rounds)
        return self.landscape.polish(found.delays[:3]) if self._drop_strays(found.delays[0]) else found

    def _lowest(self, count: int, previous: np.ndarray | None, rounds: int) -> Minima:
        dof, found, self._as_before = self.landscape.dof(count), None, False
        enough = max(self._limit(count, RISKS.suspect), CROWD_EXCESS * dof if dof > CROWD else 0)
        if previous is not None and len(previous) == count:
            found = self.landscape.polish(previous[None])
            moved = np.abs(pair_delays(found.delays[0], previous, 1.0)[1]).max()
            if found.costs[0] <= enough and dof >= FEWEST_SPARE and moved < self._widest_error:
                self._as_before = True
                return found
        found = self.landscape.explore(count, found)
        for seed in range(rounds):
            if found.costs[0] <= enough:
                break
            found, enough = (
                self.landscape.explore_widely(count, found, seed),
                self._limit(count, RISKS.misfit) + self.allowance,
            )
        return found

    def _fit_at(self, delays: np.ndarray) -> Fit:
        land = self.landscape
        amplitudes, variances, delay_variances = precision(land.factor, land.target, land.gains, delays)
        excess = (amplitudes**2 / np.maximum(variances, 1e-300)).sum(axis=0) - (len(amplitudes) - 1)
        z_scores = np.sqrt(np.maximum(excess, 0)) * np.isfinite(delay_variances)
        return Fit(delays, delay_variances, amplitudes, variances, z_scores)

    def _settled(self, found: Minima) -> tuple[Minima, Fit]:
        """A weak fit may have rivals, and is far from linear: search wider, and widen its error bars."""
        fit = self._fit_at(found.delays[0])
        plain = self.whole and self.landscape.dof(len(fit.delays)) >= FEWEST_SPARE
        if fit.z_scores.min() >= LINEAR_Z and plain:
            if self._as_before or self.landscape.weakest_z >= NO_RIVAL_Z:
                return found, fit
            if self.landscape.weakest_z >= NEAR_RIVAL_Z:
                found = self.landscape.explore_nearby(found)
                if _stands_alone(found, fit):
                    return found, fit
        found = self.landscape.explore_widely(len(fit.delays), found, seed=len(found.costs))
        best = self._fit_at(found.delays[0])
        if best.z_scores.min() >= LINEAR_Z:
            return found, best
        fit = self._fit_at(self.landscape.restrained(found))
        moved = pair_delays(self.landscape.polish(fit.delays[None]).delays[0], fit.delays, 1.0)[1]
        trade = 1 / np.maximum(1 - TRADE_Z / np.maximum(fit.z_scores, TRADE_Z), 1 / MOST_TRADE) ** 2
        return found, fit._replace(delay_variances=fit.delay_variances + moved**2 / 2, variances=fit.variances * trade)

    def _verdict(self, found: Minima) -> Estimate:
        count, noise_dof = found.delays.shape[1], self.series.noise_dof
        dof, measured, cost = self.landscape.dof(count), np.isfinite(noise_dof), float(found.costs[0])
        residual = self.series.noise * (((noise_dof + cost) / (noise_dof + max(dof, 0))) ** 0.5 if measured else 1)
        if dof < 1:
            remedy = "raise kernel.harmonics, lower the threshold, or give sensor.initial"
            diagnosis = Diagnosis(rival=f"several signals fit exactly; {remedy}")
        else:
            diagnosis = Diagnosis(unexplained=self._misfit(cost, found.delays[0]))
        if refusal := diagnosis.refusal(residual):
            return refusal
        found, fit = self._settled(found)
        cost = float(found.costs[0])

        # A residual that the noise does not explain is error too, and is known only from the spare equations.
        excess = cost > self._limit(count, RISKS.suspect) or not measured
        scale = max(cost / dof, 1.0) if excess else 1.0
        scale_dof = dof if scale > 1 else noise_dof
        widening = scale * student_widening(scale_dof) * self.series.widening
        delay_std = np.sqrt(fit.delay_variances * widening) + DELAY_ROUNDING
        if refusal := self._diagnosis(found, fit, delay_std, scale, widening).refusal(residual):
            return refusal
        amplitudes, period = fit.amplitudes, self.problem.period
        amplitude_std = np.sqrt(fit.variances * widening + (amplitudes * self.series.gain_std) ** 2)
        present, reason = self.series.present, ""
        if not present.all():
            reason = f"{int((~present).sum())} of {len(present)} signals have no amplitudes: too few events, or no fit"
            amplitudes, amplitude_std = _spread(amplitudes, present), _spread(amplitude_std, present)
        delays, delay_std = fit.delays * period, delay_std * period
        changing = delay_std * self.series.changing_share
        # Every harmonic holds a part of every pulse, so the series has one match for all.
        match = np.full(count, max(1 - cost / self.landscape.power, 0.0)) if callable(self.problem.model) else None
        return Estimate("ok", reason, delays, delay_std, amplitudes, amplitude_std, residual, changing, match)

    def _diagnosis(self, found: Minima, fit: Fit, delay_std: np.ndarray, scale: float, widening: float) -> Diagnosis:
        cost = float(found.costs[0])
        if not self._each_is_needed(fit, cost, scale):
            return Diagnosis(needless=NEEDLESS)
        if not delay_std.max() < self._widest_error:
            return Diagnosis(loose="the events barely constrain a delay; lower the threshold or raise window.periods")
        if _has_rival(found, fit.delays, WILD_SIGMAS * delay_std, cost + 2 * RIVAL_LOG_ODDS * widening):
            advice = "raise kernel.harmonics or lower the threshold"
            return Diagnosis(rival=f"two different signals fit about as well; {advice}")
        return Diagnosis()

    def _misfit(self, cost: float, delays: np.ndarray) -> str:
        count = len(delays)
        if cost > self._limit(count, RISKS.misfit) + self.allowance:
            share = np.sqrt(cost / max(self.landscape.power, 1e-300))
            return f"{count} innovations leave {share:.2g} of the signal unexplained; {CHECK_MODEL}"
        if cost > self._limit(count, RISKS.suspect) and self._one_more_explains(cost, delays):
            return f"the signal holds more than {count} innovations; raise signal.count"
        return ""

    def _each_is_needed(self, fit: Fit, cost: float, scale: float) -> bool:
        """Whether the fit is clearly worse without any one innovation, however the others move."""
        signals, count = fit.amplitudes.shape
        clearly = scale * chi_squared_limit(signals, RISKS.needless, self.series.noise_dof) + self.faintest
        weak = np.flatnonzero(fit.z_scores**2 + signals - 1 < max(clearly, LINEAR_Z**2))
        if not len(weak) or self.series.noise < EXACT:  # without noise, a weak innovation means a singular fit
            return not len(weak)
        if count == 1:
            return float((self.landscape.target**2).sum()) > cost + clearly
        fewer = np.array([np.delete(fit.delays, k) for k in weak])
        return bool(self.landscape.polish(fewer).costs[0] > cost + clearly)

    def _one_more_explains(self, cost: float, delays: np.ndarray) -> bool:
        """Whether a residual small enough to pass as noise or as the sensor's imperfection is a weak innovation."""
        spare = self.landscape.dof(len(delays) + 1)
        if spare < 1 or len(delays) >= self.landscape.usable or cost < max(self.faintest, 2 * spare * (spare > CROWD)):
            return False
        added = self.landscape.dof(len(delays)) - spare
        left = self.landscape.polish(self.landscape.extended(delays)[None]).costs[0]
        clearly = max(
            chi_squared_limit(added, RISKS.false_alarm, self.series.noise_dof) + self.faintest, EXPLAINS * left
        )
        if left > chi_squared_limit(spare, RISKS.suspect, self.series.noise_dof):
            clearly = max(clearly, left / spare * chi_squared_limit(added, RISKS.rival, spare))
        return bool(cost - left > clearly)


def _has_rival(found: Minima, delays: np.ndarray, reach: np.ndarray, dearest: float) -> bool:
    """Whether a minimum that costs less than `dearest` has a delay out of `reach` of its own among these."""
    if len(found.costs) == 1:
        return False
    cheap, reach = found.delays[found.costs < dearest], reach + 1e-12
    others = cheap[(np.abs(cheap - delays) > reach).any(axis=1)]  # most are the same minimum, found again
    return any((np.abs(pair_delays(other, delays, 1.0)[1]) > reach).any() for other in others)


def _stands_alone(found: Minima, fit: Fit) -> bool:
    """Whether no other minimum comes within three times the cost that makes a rival."""
    return not _has_rival(found, fit.delays, np.sqrt(fit.delay_variances), found.costs[0] + 3 * 2 * RIVAL_LOG_ODDS)


def _spread(rows: np.ndarray, present: np.ndarray) -> np.ndarray:
    full = np.full((len(present), rows.shape[1]), np.nan)
    full[present] = rows
    return full
