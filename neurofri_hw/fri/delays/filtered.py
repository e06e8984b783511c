"""The fit behind a kernel: events to a Fourier series, and that to judged delays."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from neurofri_hw.fri.delays import least_squares
from neurofri_hw.fri.delays.judge import CHECK_MODEL, Judge
from neurofri_hw.fri.estimate import Estimate, no_innovations
from neurofri_hw.fri.problem import Observation, Problem
from neurofri_hw.fri.series import levels
from neurofri_hw.fri.series.camera import increments
from neurofri_hw.fri.series.camera.pilots import WarmStart
from neurofri_hw.fri.signals import MeasuredPulse, Model, TrigPolynomial
from neurofri_hw.fri.verdict import ENDED_EARLY

WHOLE = 0.85  # of a period: a file ends at its last event, a little before the period does
TEMPLATE_ERROR = 0.05  # of the RMS, by which real pulses may differ from a measured one
POINTS_PER_HARMONIC = 64


def margin(problem: Problem) -> float:
    return 0.0


def prepare(problem: Problem) -> None:
    """Load or compile now what the later stages of a fit would."""
    (increments if problem.sensor.camera else levels).prepare()
    factors, targets, gains, place = np.eye(3)[None], np.ones((1, 3)), np.ones(2, complex), np.zeros(1)
    least_squares.descend(factors, targets, gains, np.zeros((1, 1)), 1, False)
    least_squares.next_delay(factors, targets, gains, place, place)
    least_squares.signal_costs(factors, targets, gains, place)
    least_squares.precision(factors, targets, gains, place)


def fit(
    problem: Problem, observation: Observation, previous: np.ndarray | None, pixels: WarmStart | None = None
) -> Estimate:
    """The model as given is tried first. A measured pulse that it does not fit is then allowed its clutter."""
    estimate = _as_given(problem, observation, previous, pixels)
    if not problem.measured_pulse or estimate.status not in ("misfit", "ill_conditioned"):
        return estimate
    pulse = _compact_pulse(problem.model, problem.period, problem.gains.tobytes())
    if pulse and problem.repeats and observation.span[1] - observation.span[0] > WHOLE * problem.period:
        from neurofri_hw.fri.no_kernel.pulses import verdict as pulses  # rarely needed, and slow to import

        return pulses.fit(replace(problem, model=pulse), observation)
    return _as_given(replace(problem, template_error=TEMPLATE_ERROR), observation, previous, pixels)


@lru_cache(maxsize=8)
def _compact_pulse(model: Model, period: float, gains: bytes) -> MeasuredPulse | None:
    """The pulse as the sensor sees it, if the kernel leaves it far shorter than the period.

    It can then be fitted in time as if there were no kernel, on whichever harmonics hold its energy.
    """
    coefficients = np.frombuffer(gains, complex)
    times = period * np.linspace(-0.5, 0.5, POINTS_PER_HARMONIC * len(coefficients))
    values = TrigPolynomial(coefficients, period)(times)
    values -= np.median(values)
    inside = np.abs(times) <= min(2 * model.reach, period / 4)
    if (values[~inside] ** 2).sum() > TEMPLATE_ERROR**2 / 4 * (values**2).sum():
        return None
    return MeasuredPulse(times[inside], values[inside])


def _as_given(
    problem: Problem, observation: Observation, previous: np.ndarray | None, pixels: WarmStart | None
) -> Estimate:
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
    whole = observation.span[1] - observation.span[0] > WHOLE * problem.period
    if series.equations and not series.complaint:
        start = None if previous is None else previous / problem.period
        estimate = Judge(problem, series, whole).estimate(start)
        if estimate.status == "misfit" and not problem.spline and series.knows_the_mean:
            # A constant baseline is ordinary, but knowing that there is none helps so much that it is tried first.
            floating = Judge(problem, series.without_the_mean(), whole).estimate(start)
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
