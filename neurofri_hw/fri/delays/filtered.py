"""The fit behind a kernel: events to a Fourier series, and that to judged delays."""

from dataclasses import replace

import numpy as np

from neurofri_hw.fri.delays import least_squares
from neurofri_hw.fri.delays.judge import CHECK_MODEL, Judge
from neurofri_hw.fri.estimate import Estimate, no_innovations
from neurofri_hw.fri.estimator import Estimator
from neurofri_hw.fri.inference.tests import ENDED_EARLY
from neurofri_hw.fri.problem import Observation, Problem
from neurofri_hw.fri.series import levels
from neurofri_hw.fri.series.camera import increments
from neurofri_hw.fri.series.camera.pilots import WarmStart

WHOLE = 0.85  # of a period: a file ends at its last event, a little before the period does
MOST_SPLITS = 3  # innovations in the series, for each pulse that the fit in clutter sees
# The last is among them because short pulses leave long silences, where nothing determines the series.
_MAY_BE_CLUTTER = ("misfit", "ill_conditioned", "insufficient")


class SeriesEstimator(Estimator[Observation]):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._previous: np.ndarray | None = None
        self._pixels = WarmStart()

    def prepare(self) -> None:
        prepare(self.problem)

    def fit(self, window: Observation) -> Estimate:
        found = fit(self.problem.at(window.period), window, self._previous, self._pixels)
        self._previous = found.delays if found.status == "ok" else self._previous
        return found


def prepare(problem: Problem) -> None:
    (increments if problem.sensor.camera else levels).prepare()
    factors, targets, gains, place = np.eye(3)[None], np.ones((1, 3)), np.ones(2, complex), np.zeros(1)
    least_squares.descend(factors, targets, gains, np.zeros((1, 1)), 1, False)
    least_squares.next_delay(factors, targets, gains, place, place)
    least_squares.signal_costs(factors, targets, gains, place)
    least_squares.precision(factors, targets, gains, place)


def fit(
    problem: Problem, observation: Observation, previous: np.ndarray | None, pixels: WarmStart | None = None
) -> Estimate:
    """The series is fitted first, to within the sensor's own noise. Pulses that it refuses may lie in clutter."""
    if not callable(problem.model):
        return _as_given(problem, observation, previous, pixels)
    if problem.shapes:  # the series has one spectrum for all signals
        return _in_clutter(problem, observation)
    if problem.count is None:
        return _with_any_count(problem, observation, previous, pixels)
    exact = _as_given(problem, observation, previous, pixels)
    if exact.status not in _MAY_BE_CLUTTER:
        return exact
    cluttered = _in_clutter(problem, observation)
    if cluttered.status == "ok" and _as_given(replace(problem, count=problem.count + 1), observation).status == "ok":
        # Two pulses that the sensor's noise tells apart may be too close for the fit in clutter.
        return replace(exact, reason=f"the signal holds more than {problem.count} innovations; raise signal.count")
    return cluttered if cluttered.status in ("ok", "misfit") else exact


def _with_any_count(
    problem: Problem, observation: Observation, previous: np.ndarray | None, pixels: WarmStart | None
) -> Estimate:
    """Enough innovations would fit any clutter. So the series may only split the pulses that stand out of it."""
    cluttered = _in_clutter(problem, observation)
    found = len(cluttered.delays)
    exact = _as_given(problem, observation, previous, pixels, MOST_SPLITS * found + 1 if found else None)
    return cluttered if found and exact.status in _MAY_BE_CLUTTER else exact


def _is_whole(problem: Problem, observation: Observation) -> bool:
    return observation.span[1] - observation.span[0] > WHOLE * problem.period


def _in_clutter(problem: Problem, observation: Observation) -> Estimate:
    """Behind the kernel a pulse is only another shape, so it is fitted in time as if there were no kernel."""
    from neurofri_hw.fri.templates.pulses import PulseEstimator  # slow to import

    if not _is_whole(problem, observation):
        return Estimate("insufficient", ENDED_EARLY)
    # Each period holds the same clutter, so earlier ones have nothing to teach.
    return PulseEstimator(problem).fit(observation)


def _as_given(
    problem: Problem,
    observation: Observation,
    previous: np.ndarray | None = None,
    pixels: WarmStart | None = None,
    most: int | None = None,
) -> Estimate:
    """`most` bounds a count that is not given."""
    if problem.usable_harmonics < (problem.count or 1):
        harmonic = problem.usable_harmonics + 1
        if harmonic > (problem.harmonics or 0):
            return Estimate("insufficient", "the kernel passes fewer harmonics than there are innovations; raise them")
        return Estimate(
            "ill_conditioned", f"the pulse's spectrum vanishes at harmonic {harmonic}; use a narrower pulse"
        )
    if problem.sensor.camera:
        series = increments.fit_increments(problem, observation, pixels)
    else:
        series = levels.fit_levels(problem, observation)
    whole = _is_whole(problem, observation)
    if series.equations and not series.complaint:
        start = None if previous is None else previous / problem.period
        estimate = Judge(problem, series, whole).estimate(start, most)
        if estimate.status == "misfit" and not problem.spline and series.knows_the_mean:
            # A constant baseline is ordinary, but knowing that there is none helps so much that it is tried first.
            floating = Judge(problem, series.without_the_mean(), whole).estimate(start, most)
            return (
                estimate
                if floating.status in ("misfit", "ambiguous") and problem.count != problem.harmonics
                else floating
            )
        return estimate
    if series.complaint and not whole:
        return Estimate("insufficient", ENDED_EARLY)
    if problem.count is None and _is_flat(problem, observation):
        return no_innovations(observation.signals)
    if series.complaint:
        return Estimate("misfit", f"{series.complaint}; {CHECK_MODEL}", residual=series.noise)
    reason = f"{len(observation.times)} events do not determine {problem.harmonics} harmonics"
    return Estimate("insufficient", f"{reason}; lower the threshold, add channels or raise window.periods")


def _is_flat(problem: Problem, observation: Observation) -> bool:
    """Whether the events are what a steady input gives: none, a level that dithers, or pixels firing at random."""
    if observation.span[1] < 0.99 * problem.period:
        return False
    if not problem.sensor.camera:
        return not (np.diff(observation.polarities)[np.diff(observation.channels) == 0] == 0).any()
    bins = 4 * (problem.harmonics or 8)
    place = (observation.times / problem.period * bins).astype(int) % bins
    sums = np.bincount(place, observation.polarities, bins)
    unevenness = ((sums - sums.mean()) ** 2).sum() / max(len(place) / bins, 1)
    runs = (np.diff(observation.polarities.astype(int)) != 0)[np.diff(observation.channels) == 0]
    sparse = len(place) <= 4 * max(len(np.unique(observation.channels)), 1) or not 0.05 < runs.mean() < 0.45
    return bool(unevenness < bins + 6 * np.sqrt(2 * bins) and sparse)
