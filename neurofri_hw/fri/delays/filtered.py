"""The fit behind a kernel: events to a Fourier series, and that to judged delays."""

from dataclasses import replace

import numpy as np

from neurofri_hw.fri.delays import least_squares
from neurofri_hw.fri.delays.judge import CHECK_MODEL, Judge
from neurofri_hw.fri.estimate import Estimate, no_innovations
from neurofri_hw.fri.estimator import Estimator
from neurofri_hw.fri.inference.tests import ENDED_EARLY, RISKS, Diagnosis, chi_squared_limit
from neurofri_hw.fri.problem import Observation, Problem
from neurofri_hw.fri.series import levels
from neurofri_hw.fri.series.fit import SeriesFit

WATCHED = 0.99  # of a period, to say that nothing happened in it
# A pixel that follows a signal has more increments than this, and turns round at a share of them between these two.
# Leaks never turn, and noise does at half of its events or more.
FEWEST_INCREMENTS, LEAST_TURNING, MOST_TURNING = 3, 0.05, 0.45
MOST_SPLITS = 3  # innovations in the series, for each pulse that the fit in clutter sees
# The last is among them because short pulses leave long silences, where nothing determines the series.
_MAY_BE_CLUTTER = ("misfit", "ill_conditioned", "insufficient")


class SeriesEstimator(Estimator[Observation]):
    """For a sensor whose levels do not drift. It starts each search from the last window's delays."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._previous: np.ndarray | None = None

    def prepare(self) -> None:
        if not self.problem.sensor.camera:
            levels.prepare()
        factors, targets, gains, place = np.eye(3)[None], np.ones((1, 3)), np.ones(2, complex), np.zeros(1)
        least_squares.descend(factors, targets, gains, np.zeros((1, 1)), 1, False)
        least_squares.next_delay(factors, targets, gains, place, place)
        least_squares.signal_costs(factors, targets, gains, place)
        least_squares.precision(factors, targets, gains, place)

    def fit(self, window: Observation) -> Estimate:
        problem = self.problem.at(window.period)
        return self.remembered(self.judged(problem, window, levels.fit_levels(problem, window)))

    def remembered(self, found: Estimate) -> Estimate:
        if found.status == "ok":
            self._previous = found.delays
        return found

    def judged(self, problem: Problem, window: Observation, series: SeriesFit) -> Estimate:
        """The series is tried first, to within the sensor's own noise. Pulses that it refuses may lie in clutter."""
        if not callable(problem.model):
            return _from_the_series(problem, window, series, self._previous)
        if problem.shapes:  # the series has one spectrum for all signals
            return _in_clutter(problem, window)
        if problem.count is None:
            # Enough innovations would fit any clutter. So the series may only split the pulses that stand out of it.
            cluttered = _in_clutter(problem, window)
            found = len(cluttered.delays)
            exact = _from_the_series(
                problem, window, series, self._previous, MOST_SPLITS * found + 1 if found else None
            )
            return cluttered if found and exact.status in _MAY_BE_CLUTTER else exact
        exact = _from_the_series(problem, window, series, self._previous)
        if exact.status not in _MAY_BE_CLUTTER:
            return exact
        cluttered, one_more = _in_clutter(problem, window), replace(problem, count=problem.count + 1)
        if cluttered.status == "ok" and _from_the_series(one_more, window, series).status == "ok":
            # Two pulses that the sensor's noise tells apart may be too close for the fit in clutter.
            return replace(exact, reason=f"the signal holds more than {problem.count} innovations; raise signal.count")
        return cluttered if cluttered.status in ("ok", "misfit") else exact


def _in_clutter(problem: Problem, window: Observation) -> Estimate:
    """Behind the kernel a pulse is only another shape, so it is fitted in time as if there were no kernel."""
    from neurofri_hw.fri.templates.pulses import PulseEstimator  # slow to import

    if not window.is_whole:
        return Estimate("insufficient", ENDED_EARLY)
    # Each period holds the same clutter, so earlier ones have nothing to teach.
    return PulseEstimator(problem).fit(replace(window, period=problem.period))


def _from_the_series(
    problem: Problem,
    window: Observation,
    series: SeriesFit,
    previous: np.ndarray | None = None,
    most: int | None = None,
) -> Estimate:
    """`most` bounds a count that is not given."""
    if refusal := _diagnosis(problem, window, series).refusal(series.noise if series.complaint else None):
        return refusal
    if not series.equations or series.complaint:
        return no_innovations(window.signals)
    start = None if previous is None else previous / problem.period
    estimate = Judge(problem, series, window.is_whole).estimate(start, most)
    if estimate.status != "misfit" or problem.spline or not series.knows_the_mean:
        return estimate
    # A constant baseline is ordinary, but knowing that there is none helps so much that it is tried first.
    floating = Judge(problem, series.without_the_mean(), window.is_whole).estimate(start, most)
    return estimate if floating.status in ("misfit", "ambiguous") and problem.count != problem.harmonics else floating


def _diagnosis(problem: Problem, window: Observation, series: SeriesFit) -> Diagnosis:
    """What is wrong before any delay is sought."""
    if problem.usable_harmonics < (problem.count or 1):
        harmonic = problem.usable_harmonics + 1
        if harmonic > (problem.harmonics or 0):
            return Diagnosis(scarce="the kernel passes fewer harmonics than there are innovations; raise them")
        return Diagnosis(loose=f"the pulse's spectrum vanishes at harmonic {harmonic}; use a narrower pulse")
    if series.equations and not series.complaint:
        return Diagnosis()
    if series.complaint and not window.is_whole:
        return Diagnosis(scarce=ENDED_EARLY)
    if problem.count is None and _is_flat(problem, window):
        return Diagnosis()
    if series.complaint:
        return Diagnosis(unexplained=f"{series.complaint}; {CHECK_MODEL}")
    reason = f"{len(window.times)} events do not determine {problem.harmonics} harmonics"
    return Diagnosis(scarce=f"{reason}; lower the threshold, add channels or raise window.periods")


def _is_flat(problem: Problem, window: Observation) -> bool:
    """Whether the events are what a steady input gives: none, a level that dithers, or pixels firing at random."""
    if window.span[1] < WATCHED * problem.period:
        return False
    turns = (np.diff(window.polarities) != 0)[np.diff(window.channels) == 0]
    if not problem.sensor.camera:
        return bool(turns.all())
    assert problem.harmonics is not None
    bins = 4 * problem.harmonics  # twice the Nyquist rate
    sums = np.bincount((window.times / problem.period * bins).astype(int) % bins, window.polarities, bins)
    unevenness = ((sums - sums.mean()) ** 2).sum() / max(len(window.times) / bins, 1)
    is_sparse = len(turns) <= FEWEST_INCREMENTS * max(len(np.unique(window.channels)), 1)
    follows_a_signal = not is_sparse and LEAST_TURNING < turns.mean() < MOST_TURNING
    return bool(unevenness < chi_squared_limit(bins, RISKS.false_alarm) and not follows_a_signal)
