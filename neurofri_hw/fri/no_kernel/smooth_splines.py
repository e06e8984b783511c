"""Repeating ramps and smoother splines with no kernel. They are continuous, so each increment samples them directly:

    polarity = sum over k of a_k (h(end - tau_k) - h(start - tau_k)) / threshold + imbalance + noise

This is a free-knot spline regression, by variable projection. Knots are added and removed stepwise, by F-tests.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from neurofri_hw.fri.estimate import Estimate, no_innovations, wrapped
from neurofri_hw.fri.estimator import Estimator
from neurofri_hw.fri.inference.noise import MAD_TO_SIGMA
from neurofri_hw.fri.inference.projection import Design, Solution, minimise
from neurofri_hw.fri.inference.tests import (
    NEEDLESS,
    OUTLIER_SIGMAS,
    RISKS,
    RIVAL_LOG_ODDS,
    RIVAL_SIGMAS,
    Diagnosis,
    chi_squared_limit,
    student_widening,
)
from neurofri_hw.fri.problem import Observation, Problem
from neurofri_hw.fri.sensors import MOST_NOISE
from neurofri_hw.fri.signals import Spline, periodic_atom

# These bound the time that a window takes.
MOST_INCREMENTS, MOST_IN_ALL = 1500, 6000  # for each signal, and for all of them; more are subsampled
MOST_KNOTS = 32
KNOT_PLACES = 400  # places in a period at which a new knot is tried
OVERSHOOT = 2  # knots that are added beyond those needed
REWEIGHTINGS = 3  # of robust weights
CONVERGED = 0.01  # in chi-squared: a step of a tenth of a standard deviation is not taken

SPARE_FOR_NOISE = 5  # increments beyond the unknowns, from which the noise is measured
FEWEST_IN_A_PIECE = 3  # events: two give its slope, and the third checks it
# What is assumed of the sensors. These are empirical, from the emulators.
MOST_EXACT_NOISE = 0.02  # in thresholds, RMS, of an ideal encoder's increment
LARGEST_THRESHOLD = 2.5  # of a channel, over the nominal one, with the fit's own error
INDEPENDENT_PER_KNOT = 50  # increments. A camera's pixels share their errors of response, so more stop helping
GAIN_STD = 0.02  # of a camera's amplitudes, from its unequal thresholds


class _Fit(NamedTuple):
    solution: Solution
    weights: np.ndarray

    @property
    def delays(self) -> np.ndarray:
        return self.solution.nonlinear

    @property
    def amplitudes(self) -> np.ndarray:
        return self.solution.linear[:, : len(self.delays)]

    @property
    def cost(self) -> float:
        return self.solution.cost

    @property
    def dof(self) -> int:
        return max(round(self.weights.sum()) - len(self.delays) - self.solution.linear.size, 1)

    @property
    def noise(self) -> float:
        """The RMS error of an increment, in thresholds."""
        return float(np.sqrt(self.cost / self.dof))


class _Regression:
    """A window's increments. The arrays have a row for each signal, padded with increments of no weight."""

    def __init__(self, problem: Problem, window: Observation) -> None:
        assert isinstance(problem.model, Spline)
        self.problem, self._window, self._degree = problem, window, problem.model.degree
        self.most_noise = MOST_EXACT_NOISE if problem.sensor.exact else MOST_NOISE
        later, self.present = _increments(window)
        self.sparsest = int(self.present.sum(axis=1).min())
        self.most_knots = (self.sparsest - SPARE_FOR_NOISE) // 2
        ends = window.times[later]
        starts = np.minimum(window.times[later - 1] + (problem.refractory or 0), ends)
        self._spans = np.stack((starts, ends)) - problem.time_constant
        self._thresholds = np.abs(window.steps[later])
        self._polarities = window.polarities[later].astype(float)
        self._grid = np.linspace(0, problem.period, KNOT_PLACES, endpoint=False)
        self._candidates = self._changes(self._degree, self._grid)

    def _changes(self, degree: int, delays: np.ndarray) -> np.ndarray:
        """Of a unit innovation at each delay, over each increment, in thresholds."""
        before, after = periodic_atom(Spline(degree), self._spans[..., None] - delays, self.problem.period)
        return np.asarray((after - before) / self._thresholds[..., None])

    def _design(self, delays: np.ndarray) -> Design:
        """A camera's ON and OFF thresholds differ, which is one more column."""
        imbalance = np.ones((*self.present.shape, int(self.problem.sensor.camera)))
        columns = np.concatenate((self._changes(self._degree, delays), imbalance), axis=2)
        return Design(columns, -self._changes(self._degree - 1, delays), np.arange(len(delays)))

    def fit(self, delays: np.ndarray, weights: np.ndarray) -> _Fit:
        unbounded = np.full(len(delays), np.inf)
        longest = np.full(len(delays), self.problem.period / MOST_KNOTS)
        negligible = CONVERGED / weights.sum()
        solution = minimise(
            self._design, self._polarities, weights, delays, (-unbounded, unbounded), longest, negligible
        )
        return _Fit(solution, weights)

    def with_one_more(self, fit: _Fit) -> _Fit:
        """The new knot starts where it lowers the cost most."""
        roots = np.sqrt(fit.weights)[..., None]
        basis = np.linalg.qr(roots * fit.solution.design.columns)[0]
        candidates = roots * self._candidates
        candidates -= basis @ (basis.mT @ candidates)
        matches = (candidates * roots * fit.solution.residual[..., None]).sum(axis=1)
        gains = matches**2 / ((candidates**2).sum(axis=1) + 1e-300)
        return self.fit(np.append(fit.delays, self._grid[gains.sum(axis=0).argmax()]), fit.weights)

    def with_one_fewer(self, fit: _Fit) -> _Fit:
        """Without the knot whose amplitudes have the lowest z-scores."""
        return self.fit(np.delete(fit.delays, self._wald_statistics(fit).argmin()), fit.weights)

    def alternatives(self, fit: _Fit) -> Iterator[_Fit]:
        """With each knot in turn taken out, and put where it is then most needed."""
        for knot in range(len(fit.delays)):
            yield self.with_one_more(self.fit(np.delete(fit.delays, knot), fit.weights))

    def relocated(self, fit: _Fit) -> _Fit:
        """Greedy choices go wrong where knots overlap, so the alternatives are tried while that helps."""
        for _ in fit.delays:
            better = next((one for one in self.alternatives(fit) if self.is_better(one, fit, RISKS.suspect)), None)
            if better is None:
                break
            fit = better
        return fit

    def reweighted(self, fit: _Fit) -> _Fit:
        residual = fit.solution.residual
        scale = (
            OUTLIER_SIGMAS * MAD_TO_SIGMA * np.median(np.abs(residual[self.present])) + self.problem.sensor.tolerance
        )
        return self.fit(fit.delays, self.present / (1 + (residual / scale) ** 2) ** 2)

    def _variance(self, fit: _Fit) -> float:
        """That of independent increments which would say as much. What is over the sensor's noise is misfit."""
        sensor = self.problem.sensor
        variance = max(min(fit.noise, self.most_noise), sensor.tolerance * sensor.exact) ** 2
        if sensor.camera:  # the design effect
            variance *= max(self.present.sum() / (INDEPENDENT_PER_KNOT * len(fit.delays)), 1)
        return variance

    def _limit(self, fit: _Fit, risk: float) -> float:
        """The F quantile for one knot, which has a delay and an amplitude in each signal."""
        return chi_squared_limit(1 + len(self.present), risk, fit.dof)

    def is_better(self, fit: _Fit, other: _Fit, risk: float) -> bool:
        """Whether it gains more than noise does with one knot, and than the sensor's own distortion could."""
        distortion = self.problem.sensor.tolerance**2 * fit.weights.sum()
        return bool(other.cost - fit.cost > max(self._limit(fit, risk) * self._variance(fit), distortion))

    def variances(self, fit: _Fit) -> tuple[np.ndarray, np.ndarray]:
        """Of the delays and of the amplitudes."""
        delays, linear = fit.solution.variances(fit.weights / self._variance(fit))
        return np.abs(delays), np.abs(linear[:, : len(delays)])

    def _wald_statistics(self, fit: _Fit) -> np.ndarray:
        return np.asarray((fit.amplitudes**2 / self.variances(fit)[1]).sum(axis=0))

    def has_a_needless_knot(self, fit: _Fit) -> bool:
        return bool(self._wald_statistics(fit).min() < self._limit(fit, RISKS.needless))

    def has_a_sparse_piece(self, fit: _Fit) -> bool:
        period, count = self.problem.period, len(fit.delays)
        pieces = np.sort(fit.delays % period).searchsorted(np.unique(self._spans[1, self.present] % period))
        return bool(np.bincount(pieces % count, minlength=count).min() < FEWEST_IN_A_PIECE)

    def has_a_rival(self, fit: _Fit) -> bool:
        """Whether an alternative that lies outside the error bars fits about as well."""
        period, reach = self.problem.period, RIVAL_SIGMAS * np.sqrt(self.variances(fit)[0])
        for other in self.alternatives(fit):
            apart = np.abs(wrapped(fit.delays[:, None] - other.delays, period)).min(axis=1)
            as_good = other.cost - fit.cost < 2 * RIVAL_LOG_ODDS * self._variance(fit)
            if as_good and (apart > reach).any() and not self.breaks_a_silence(other):
                return True
        return False

    def breaks_a_silence(self, fit: _Fit) -> bool:
        """Whether the fit moves so far, between events, that there would have been another.

        A camera's pixels may lose events, or not see the light, so there it must happen in most.
        """
        problem, window = self.problem, self._window
        events, begins, ends = _silences(window, problem.refractory or 0)
        times = np.linspace(begins, ends, 4, endpoint=False) - problem.time_constant
        atoms = periodic_atom(problem.model, times[..., None] - fit.delays, problem.period)
        channels = window.channels[events]
        levels = np.vecdot(atoms, fit.amplitudes[window.channel_signals[channels]]) / np.abs(window.steps[events])
        broken = np.abs(levels - levels[0]).max(axis=0) > LARGEST_THRESHOLD
        share = np.isin(channels, channels[broken]).mean()
        return bool(share > 1 / 2 if problem.sensor.camera else share > 0)


def _silences(window: Observation, refractory: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """In a subsample of the channels: the event that each adjoins, the end that lies at that event, and the other."""
    active = np.unique(window.channels)
    events = np.flatnonzero(np.isin(window.channels, active[:: 1 + len(window.times) // MOST_IN_ALL]))
    times, channels = window.times[events], window.channels[events]
    first, last = np.diff(channels, prepend=-1) > 0, np.diff(channels, append=-1) != 0
    following = np.where(last, window.span[1], np.roll(times, -1))
    near = np.append(np.minimum(times + refractory, following), times[first])
    far = np.append(following, np.full(first.sum(), window.span[0]))
    return np.append(events, events[first]), near, far


def _increments(window: Observation) -> tuple[np.ndarray, np.ndarray]:
    """The event that ends each, with a row for each signal; and which entries are not padding."""
    later = 1 + np.flatnonzero(np.diff(window.channels) == 0)
    most = min(MOST_INCREMENTS * window.signals, MOST_IN_ALL)
    if len(later) > most:
        later = np.sort(np.random.default_rng(0).choice(later, most, replace=False))
    counts = np.bincount(window.channel_signals[window.channels[later]], minlength=window.signals)
    present = np.arange(counts.max()) < counts[:, None]
    padded = np.ones(present.shape, int)
    padded[present] = later
    return padded, present


class SplineEstimator(Estimator[Observation]):
    def fit(self, window: Observation) -> Estimate:
        problem = self.problem.at(window.period)
        regression = _Regression(problem, window)
        if problem.count is None and regression.present.sum() <= len(np.unique(window.channels)):
            return no_innovations(window.signals)
        if refusal := _scarcity(regression).refusal():
            return refusal
        fit = _search(regression, problem.count)
        return _diagnosis(regression, fit).refusal(fit.noise) or _estimate(regression, fit)


def _scarcity(regression: _Regression) -> Diagnosis:
    if regression.most_knots >= (regression.problem.count or 1):
        return Diagnosis()
    remedy = "lower the threshold or raise window.periods"
    return Diagnosis(scarce=f"only {regression.sparsest} increments in a signal; {remedy}")


def _search(regression: _Regression, count: int | None) -> _Fit:
    """Forward selection that overshoots, since an early knot may stand in for two. Then backward elimination."""
    fit, needed = regression.fit(np.empty(0), regression.present.astype(float)), count or 1
    while len(fit.delays) < min(needed + OVERSHOOT, regression.most_knots):
        before, fit = fit, regression.with_one_more(fit)
        if count is None and regression.is_better(fit, before, RISKS.suspect):
            needed = min(len(fit.delays), MOST_KNOTS)
    while len(fit.delays) > (count or 1):
        fewer = regression.with_one_fewer(fit)
        if count is None and regression.is_better(fit, fewer, RISKS.needless):
            fewer = regression.relocated(fewer)
            if regression.is_better(fit, fewer, RISKS.needless):
                break
        fit = fewer
    fit = regression.relocated(fit)
    if regression.problem.sensor.camera:
        for _ in range(REWEIGHTINGS):
            fit = regression.reweighted(fit)
    return fit


def _diagnosis(regression: _Regression, fit: _Fit) -> Diagnosis:
    if fit.noise > regression.most_noise:
        return Diagnosis(unexplained=f"the increments stray {fit.noise:.2g} thresholds from the fit; check [signal]")
    if regression.is_better(regression.with_one_more(fit), fit, RISKS.misfit):
        return Diagnosis(unexplained=f"the signal holds more than {len(fit.delays)} innovations; raise signal.count")
    if regression.has_a_sparse_piece(fit):
        return Diagnosis(loose="a piece of the spline holds too few events to place its knots; lower the threshold")
    if regression.breaks_a_silence(fit):
        return Diagnosis(unexplained="the fit moves where the sensor was silent; check [signal]")
    if regression.has_a_needless_knot(fit):
        return Diagnosis(needless=NEEDLESS)
    if regression.has_a_rival(fit):
        return Diagnosis(rival="a knot fits about as well elsewhere; lower the threshold or raise window.periods")
    return Diagnosis()


def _estimate(regression: _Regression, fit: _Fit) -> Estimate:
    delay_std, amplitude_std = (np.sqrt(student_widening(fit.dof) * one) for one in regression.variances(fit))
    if regression.problem.sensor.camera:  # noise in the times, which are regressed on, attenuates the amplitudes
        amplitude_std = np.hypot(amplitude_std, fit.amplitudes * (fit.noise**2 + GAIN_STD))
    delays = fit.delays % regression.problem.period
    order = np.argsort(delays)
    amplitudes = fit.amplitudes[:, order]
    return Estimate("ok", "", delays[order], delay_std[order], amplitudes, amplitude_std[:, order], fit.noise)
