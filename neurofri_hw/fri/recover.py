"""One window in, one judged estimate out: picks the fit that suits the sensor and the signal."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from neurofri_hw.fri import paper
from neurofri_hw.fri.encoder import Events
from neurofri_hw.fri.estimate import Estimate, no_innovations, pair_delays
from neurofri_hw.fri.problem import Method, Observation, Problem, SensorType
from neurofri_hw.fri.signals import Model, Spline

WHOLE = 0.85  # of a period: a file ends at its last event, a little before the period does


def recover(
    signals: Sequence[Sequence[Events]],
    model: Model,
    period: float,
    count: int | None,
    harmonics: int,
    *,
    sensor: SensorType = "ideal",
    method: Method = "auto",
) -> Estimate:
    """Delays and amplitudes, with error bars and a status. Each signal is a list of the channels that saw it.

    A `count` of None is chosen from the data.
    """
    return solve(Problem(model, period, count, harmonics, sensor), Observation.of(signals, period), method)


def solve(
    problem: Problem, observation: Observation, method: Method = "auto", previous: np.ndarray | None = None
) -> Estimate:
    """`previous` holds an earlier window's delays, to start from."""
    # The fits are imported here because Numba and SciPy take most of a second to load.
    if problem.filtered:
        estimate = _filtered(problem, observation, previous)
    elif problem.model == Spline(0):
        from neurofri_hw.fri.no_kernel.edges import fit_edges

        estimate = fit_edges(problem, observation)
    else:
        from neurofri_hw.fri.no_kernel.unfiltered import fit_unfiltered

        estimate = fit_unfiltered(problem, observation)
    return _by_the_paper(problem, observation, estimate) if method == "paper" and len(estimate.delays) else estimate


def margin(problem: Problem) -> float:
    """How far beyond a window's ends the events are needed, in seconds."""
    if problem.repeats or problem.filtered:
        return 0.0
    if problem.model == Spline(0):
        from neurofri_hw.fri.no_kernel.edges import resolution

        return 8 * resolution(problem)
    return min(2 * problem.model.reach, 2 * problem.period)


def prepare(problem: Problem) -> None:
    """Load or compile now what the later stages of a fit would."""
    if problem.filtered:
        from neurofri_hw.fri.delays import judge  # noqa: F401
        from neurofri_hw.fri.delays import least_squares as delays
        from neurofri_hw.fri.series import levels
        from neurofri_hw.fri.series.camera import increments

        (increments if problem.sensor == "dvs" else levels).prepare()
        factors, targets, gains, place = np.eye(3)[None], np.ones((1, 3)), np.ones(2, complex), np.zeros(1)
        delays.descend(factors, targets, gains, np.zeros((1, 1)))
        delays.next_delay(factors, targets, gains, place, place)
        delays.signal_costs(factors, targets, gains, place)
        delays.precision(factors, targets, gains, place)


def _filtered(problem: Problem, observation: Observation, previous: np.ndarray | None) -> Estimate:
    from neurofri_hw.fri.delays.judge import CHECK_MODEL, ENDED_EARLY, Judge

    if problem.usable_harmonics < (problem.count or 1):
        harmonic = problem.usable_harmonics + 1
        if harmonic > (problem.harmonics or 0):
            return Estimate("insufficient", "the kernel passes fewer harmonics than there are innovations; raise them")
        return Estimate(
            "ill_conditioned", f"the pulse's spectrum vanishes at harmonic {harmonic}; use a narrower pulse"
        )
    if problem.sensor == "dvs":
        from neurofri_hw.fri.series.camera.increments import fit_increments

        series = fit_increments(problem, observation)
    else:
        from neurofri_hw.fri.series.levels import fit_levels

        series = fit_levels(problem, observation)
    whole = observation.span[1] - observation.span[0] > WHOLE * problem.period
    if series.equations and not series.complaint:
        return Judge(problem, series, whole).estimate(None if previous is None else previous / problem.period)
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
    if problem.sensor != "dvs":
        return not (np.diff(observation.polarities)[np.diff(observation.channels) == 0] == 0).any()
    bins = 4 * (problem.harmonics or 8)
    place = (observation.times / problem.period * bins).astype(int) % bins
    sums = np.bincount(place, observation.polarities, bins)
    unevenness = ((sums - sums.mean()) ** 2).sum() / max(len(place) / bins, 1)
    runs = (np.diff(observation.polarities.astype(int)) != 0)[np.diff(observation.channels) == 0]
    sparse = len(place) <= 4 * max(len(np.unique(observation.channels)), 1) or not 0.05 < runs.mean() < 0.45
    return bool(unevenness < bins + 6 * np.sqrt(2 * bins) and sparse)


def _by_the_paper(problem: Problem, observation: Observation, best: Estimate) -> Estimate:
    """Algorithm 1's numbers. It cannot judge them, so their distance from the best fit counts as their error."""
    as_written = replace(problem, count=len(best.delays), cutoff=None, sample_interval=0.0)
    if np.isnan(best.amplitudes).any():
        return Estimate("insufficient", "a signal has too few events; lower the threshold or use --method auto")
    delays, amplitudes = paper.solve(as_written, observation)
    order, errors = pair_delays(delays, best.delays, problem.period)
    worst = np.abs(errors).max() / problem.period
    if not worst < 0.05 / (2 * len(problem.gains) - 1):
        reason = f"Algorithm 1 is {worst:.2g} of a period from the best fit; use --method auto"
        return Estimate("misfit", reason, residual=best.residual)
    back = np.argsort(order)
    delay_std = np.hypot(best.delay_std, errors)[back]
    amplitude_std = np.hypot(best.amplitude_std, amplitudes[:, order] - best.amplitudes)[:, back]
    return replace(best, delays=delays, delay_std=delay_std, amplitudes=amplitudes, amplitude_std=amplitude_std)
