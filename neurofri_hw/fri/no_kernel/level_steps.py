"""Steps on a board or an ideal encoder. Their events are not random: a step crosses its levels in one unbroken run."""

import numpy as np

from neurofri_hw.fri.estimate import Estimate, no_innovations
from neurofri_hw.fri.estimator import Estimator
from neurofri_hw.fri.inference.tests import NO_EVENTS, ROUNDING, Diagnosis
from neurofri_hw.fri.problem import Observation, Problem

LEVEL_STD = (2 / 3) ** 0.5  # in thresholds: each end of a step lies anywhere within one of the last event's level
SETTLING = 3.0  # time constants, in which an RC filter passes 95 % of a step
SAMPLING = 1.5  # sample intervals: a step may be split between neighbouring samples, but no further
CLOSEST_STEPS = 1 / 2000  # of a period: where nothing says how fast a step is, nearer ones of one sign count as one
SHORTEST_RAMP = 4.0  # in pauses; a longer run is a ramp. Empirical
# Noise can tip a board's steady input over a single level, and back.
FEWEST_ON_A_BOARD = 1.5  # events for each input, in a step
MOST_ONWARD = 4  # events for each input that go the way of the one before, in a window with no step. Empirical


def _longest_pause(problem: Problem) -> float:
    """Between two events of one step."""
    pause = SAMPLING * problem.sample_interval + SETTLING * problem.time_constant + 2 * problem.tick
    if problem.sample_interval or problem.cutoff:
        return pause
    return max(pause, CLOSEST_STEPS * problem.period)


class StepEstimator(Estimator[Observation]):
    def margin(self, period: float) -> float:
        if self.problem.repeats:
            return 0.0
        return 2 * SHORTEST_RAMP * max(_longest_pause(self.problem.at(period)), CLOSEST_STEPS * period)

    def fit(self, window: Observation) -> Estimate:
        """Of a signal that does not repeat, it also gives the steps in the margins."""
        problem = self.problem.at(window.period)
        times = _unwrapped(window.times, problem.period) if problem.repeats else window.times
        runs = _runs(window, times, _longest_pause(problem))
        if problem.sensor.sampled:
            fewest = FEWEST_ON_A_BOARD * _inputs(problem, window)
            runs = [run for run in runs if (_by_signal(window, run) > fewest).any()]
        left_over = 1 - sum(map(len, runs)) / len(times) if len(times) else None
        if refusal := _diagnosis(problem, window, [np.ptp(times[run]) for run in runs]).refusal(left_over):
            return refusal
        if not runs:
            return no_innovations(window.signals)

        delays, timing_std = np.array([_timed(problem, times[run], window.channels[run]) for run in runs]).T
        if problem.repeats:
            delays = delays % problem.period % problem.period  # twice, since -1e-17 % 1 is 1
        rounding = max(problem.tick, problem.sample_interval) / np.sqrt(12) + ROUNDING * problem.period
        order = np.argsort(delays)
        sums = np.array([_by_signal(window, runs[k], window.steps[runs[k]]) for k in order])
        amplitudes = (sums / _inputs(problem, window)).T
        thresholds = window.thresholds[:, 1].take(window.signal_bounds[:-1], mode="wrap")
        amplitude_std = np.repeat(LEVEL_STD * thresholds[:, None], len(runs), axis=1)
        delay_std = np.hypot(timing_std[order], rounding)
        return Estimate("ok", "", delays[order], delay_std, amplitudes, amplitude_std, left_over)


def _inputs(problem: Problem, window: Observation) -> np.ndarray:
    """How often each signal's step is seen: by each of its channels, in each period."""
    folds = max(1, round(window.span[1] / problem.period)) if problem.repeats else 1
    return np.asarray(np.maximum(np.diff(window.signal_bounds), 1) * folds)


def _by_signal(window: Observation, events: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
    """The sum of these events' values in each signal, or their number."""
    return np.bincount(window.channel_signals[window.channels[events]], values, window.signals)


def _unwrapped(times: np.ndarray, period: float) -> np.ndarray:
    """Folded on the period, which is cut in its longest silence so that no step is."""
    if not len(times):
        return times
    phases = times % period
    ordered = np.sort(phases)
    cut = ordered[np.argmax(np.diff(ordered, prepend=ordered[-1] - period))]
    return np.where(phases < cut, phases + period, phases)


def _runs(window: Observation, times: np.ndarray, pause: float) -> list[np.ndarray]:
    """The events of each step. One ends at a pause, or where a signal turns round."""
    order = np.argsort(times, kind="stable")
    signals = window.channel_signals[window.channels[order]]
    cuts, heading, latest = [], dict[int, int](), -np.inf
    events = zip(times[order].tolist(), window.polarities[order].tolist(), signals.tolist())
    for place, (time, polarity, signal) in enumerate(events):
        if time - latest > pause or heading.get(signal, polarity) != polarity:
            cuts.append(place)
            heading = {}
        heading[signal], latest = polarity, time
    return np.split(order, cuts)[1:]


def _timed(problem: Problem, times: np.ndarray, channels: np.ndarray) -> tuple[float, float]:
    """A step's delay and its standard deviation. An RC filter makes each event late, by how far the step has got."""
    lag = problem.time_constant
    if not lag:
        return float(times[0] + np.mean(times - times[0])), float(times.std() / np.sqrt(len(times)))
    shares = np.empty(len(times))
    for channel in np.unique(channels):
        mine = channels == channel
        shares[mine] = np.arange(1, mine.sum() + 1) / (mine.sum() + 1)
    weights = (1 - shares) ** 4  # the late crossings are shallow, and depend on the step's exact size
    estimates = times + lag * np.log1p(-shares)
    delay = np.average(estimates, weights=weights)
    sandwich = np.linalg.norm(weights * (estimates - delay)) / weights.sum()  # large if a stray event joined the run
    unseen = lag * shares.min() * LEVEL_STD  # the step starts up to two thresholds from its first level
    return float(delay), float(max(sandwich, unseen))


def _diagnosis(problem: Problem, window: Observation, lengths: list[float]) -> Diagnosis:
    """`lengths` says how long each run lasts."""
    count = problem.count if problem.repeats else None
    if count and not len(window.times):
        return Diagnosis(scarce=NO_EVENTS)
    if max(lengths, default=0) > SHORTEST_RAMP * _longest_pause(problem):
        remedy = 'give sensor.cutoff, or set signal.model = "learned" if it has no edge'
        return Diagnosis(unexplained=f"the signal moves on a ramp; {remedy}")
    if count and len(lengths) != count:
        remedy = "check signal.count and signal.period"
        return Diagnosis(unexplained=f"{len(lengths)} edges stand out, not {count}; {remedy}")
    onward = (np.diff(window.polarities) == 0) & (np.diff(window.channels) == 0)
    if not lengths and onward.sum() > MOST_ONWARD * len(window.initial):
        remedy = 'check signal.model, or set it to "learned"'
        return Diagnosis(unexplained=f"the signal moves but no edge stands out; {remedy}")
    return Diagnosis()
