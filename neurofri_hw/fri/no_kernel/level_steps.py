"""Steps on a board or an ideal encoder. Their events are not random: a step crosses its levels in one unbroken run."""

from typing import NamedTuple

import numpy as np

from neurofri_hw.fri.estimate import Estimate, no_innovations
from neurofri_hw.fri.estimator import Estimator
from neurofri_hw.fri.inference.tests import Diagnosis
from neurofri_hw.fri.problem import Observation, Problem

ROUNDING = 2e-15  # of a time, relative to the window
SETTLING = 3.0  # time constants of an RC filter: the longest pause within a step that still crosses a level
LEVEL_ERROR = 0.8  # in thresholds: each end of a step is known to one
FEWEST_ON_A_BOARD = 1.5  # events for each input; noise can tip a steady one over a single level
LONGEST_STEP = 4.0  # in pauses; a longer run is a ramp
FINEST = 1 / 2000  # of a period: steps of one sign nearer than this are one


class _Step(NamedTuple):
    delay: float
    spread: float
    members: np.ndarray


def longest_pause(problem: Problem) -> float:
    """Between two events of one step."""
    return 1.5 * problem.sample_interval + SETTLING * _time_constant(problem) + 2 * problem.tick


class StepEstimator(Estimator[Observation]):
    def margin(self, period: float) -> float:
        return 0.0 if self.problem.repeats else 8 * max(longest_pause(self.problem), FINEST * period)

    def fit(self, window: Observation) -> Estimate:
        return _fit(self.problem.at(window.period), window)


def _time_constant(problem: Problem) -> float:
    return 1 / (2 * np.pi * problem.cutoff) if problem.cutoff else 0.0


def _fit(problem: Problem, observation: Observation) -> Estimate:
    """With `repeats` false, the delays cover the whole span watched, margins included."""
    if not len(observation.times):
        if problem.count is None or not problem.repeats:
            return no_innovations(observation.signals)
        return Estimate("insufficient", "no events; check channels.regions or lower the threshold")
    folds = max(1, round(observation.span[1] / problem.period)) if problem.repeats else 1
    times = _unwrapped(observation.times, problem.period) if problem.repeats else observation.times
    inputs = np.maximum(np.diff(observation.signal_bounds), 1) * folds
    signals = observation.channel_signals[observation.channels]
    pause = longest_pause(problem) + ROUNDING * 100 * problem.period
    if not problem.sample_interval and not problem.cutoff:  # nothing says how fast a step is
        pause = max(pause, FINEST * problem.period)
    runs = _runs(times, observation.polarities, signals, pause)
    fewest = FEWEST_ON_A_BOARD if problem.sensor.sampled else 0.0
    runs = [run for run in runs if (np.bincount(signals[run], minlength=len(inputs)) > fewest * inputs).any()]
    ramps = [run for run in runs if np.ptp(times[run]) > LONGEST_STEP * pause]
    steps = [_timed(problem, observation, times, run) for run in runs]
    loose = 1 - sum(map(len, runs)) / len(times)
    if refusal := Diagnosis(unexplained=_unexplained(problem, observation, len(steps), bool(ramps))).refusal(loose):
        return refusal
    if not steps:
        return no_innovations(observation.signals)
    delays = np.array([step.delay for step in steps])
    delays = delays % problem.period % problem.period if problem.repeats else delays
    order = np.argsort(delays)
    sizes = [np.bincount(signals[s.members], observation.steps[s.members], len(inputs)) / inputs for s in steps]
    rounding = max(problem.tick, problem.sample_interval) / np.sqrt(12) + ROUNDING * problem.period
    spreads = np.array([step.spread for step in steps])[order]
    thresholds = np.resize(observation.thresholds[:, 1], len(observation.thresholds) + 1)[
        observation.signal_bounds[:-1]
    ]
    amplitude_std = np.repeat(LEVEL_ERROR * thresholds[:, None], len(steps), axis=1)
    delay_std = np.hypot(spreads, rounding)
    return Estimate("ok", "", delays[order], delay_std, np.array(sizes).T[:, order], amplitude_std, loose)


def _unwrapped(times: np.ndarray, period: float) -> np.ndarray:
    """Folded on the period, which is cut in its longest silence so that no step is."""
    phases = times % period
    ordered = np.sort(phases)
    cut = ordered[np.argmax(np.diff(ordered, prepend=ordered[-1] - period))]
    return np.where(phases < cut, phases + period, phases)


def _runs(times: np.ndarray, polarities: np.ndarray, signals: np.ndarray, pause: float) -> list[np.ndarray]:
    """The events of each step. One ends at a pause, or where a signal turns round."""
    order = np.argsort(times, kind="stable")
    cuts, heading, latest = [], dict[int, int](), -np.inf
    events = zip(times[order].tolist(), polarities[order].tolist(), signals[order].tolist())
    for place, (time, polarity, signal) in enumerate(events):
        if time - latest > pause or heading.get(signal, polarity) != polarity:
            cuts.append(place)
            heading = {}
        heading[signal], latest = polarity, time
    return np.split(order, cuts[1:])


def _timed(problem: Problem, observation: Observation, times: np.ndarray, run: np.ndarray) -> _Step:
    """A step with no filter is where its events are. Behind an RC filter each comes late, by how far it has got."""
    lag, estimates = _time_constant(problem), times[run].copy()
    if not lag:
        spread = float(estimates.std() / np.sqrt(len(run)))
        return _Step(float(estimates[0] + np.mean(estimates - estimates[0])), spread, run)
    shares = np.empty(len(run))
    for channel in np.unique(observation.channels[run]):
        mine = observation.channels[run] == channel
        shares[mine] = np.arange(1, mine.sum() + 1) / (mine.sum() + 1)
    estimates += lag * np.log1p(-shares)
    weights = (1 - shares) ** 4  # the late crossings are shallow, and depend on the step's exact size
    # The step starts up to two thresholds from its first level, which the events cannot show.
    return _Step(float(np.average(estimates, weights=weights)), lag * float(shares.min()) * LEVEL_ERROR, run)


def _unexplained(problem: Problem, observation: Observation, found: int, ramps: bool) -> str:
    count = problem.count
    if ramps:
        return 'the signal moves on a ramp; give sensor.cutoff, or set signal.model = "learned" if it has no edge'
    if count is not None and problem.repeats and found != count:
        return f"{found} edges stand out, not {count}; check signal.count and signal.period"
    onward = (np.diff(observation.polarities) == 0) & (np.diff(observation.channels) == 0)
    if not found and onward.sum() > 4 * len(observation.initial):
        return 'the signal moves but no edge stands out; check signal.model, or set it to "learned"'
    return ""
