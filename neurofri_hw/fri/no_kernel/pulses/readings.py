"""Events as readings of a trace: its level at each event, and the band that it kept to in each silence."""

from collections.abc import Iterator

import numpy as np

from neurofri_hw.fri.problem import Observation, Problem

READING = np.dtype(
    [
        ("time", "f8"),
        ("level", "f8"),  # in a silence, a guess
        ("low", "f8"),  # the band
        ("high", "f8"),
        ("silent", "?"),
        ("share", "f8"),  # of a step, that it stands for
        ("count", "f8"),  # of the channel's events so far
        ("threshold", "f8"),
        ("channel", "i8"),  # each has an offset of its own
        ("signal", "i8"),
    ],
    align=True,
)

MOST_CHANNELS = 16  # of a signal; more of a camera's pixels would share their errors
CAMERA_BAND = 1.5  # in nominal thresholds, since a pixel's own may be larger
MOST_LOST = 3.0  # an increment is taken for at most this many thresholds, with what the dead time hid
LEAST_SHARE = 1e-3


def stretches(problem: Problem, observation: Observation, step: float, reach: float) -> Iterator[np.ndarray]:
    """The readings around each run of events, in time order. A silence is read only within `reach` of an event.

    So the work grows with the events, and not with the time that they span.
    """
    channels = list(_channels(problem, observation, reach))
    every = np.sort(np.concatenate([np.empty(0), *(channel.times for channel in channels)]))
    for run in np.split(every, 1 + np.flatnonzero(np.diff(every) > 2 * reach)) if len(every) else ():
        grid = np.arange(np.floor((run[0] - reach) / step), np.ceil((run[-1] + reach) / step) + 1) * step
        parts = [channel.readings(number, grid, step) for number, channel in enumerate(channels)]
        readings = np.frombuffer(b"".join(part.tobytes() for part in parts), READING)
        yield readings[np.argsort(readings["time"], kind="stable")]


class _Channel:
    def __init__(
        self, times: np.ndarray, steps: np.ndarray, band: float, signal: int, span: tuple[float, float]
    ) -> None:
        self.times, self.band, self.signal, self.span = times, band, signal, span
        self.levels = np.append(0, np.cumsum(steps))  # before the first event, and after each

    def readings(self, number: int, grid: np.ndarray, step: float) -> np.ndarray:
        first, last = self.times.searchsorted((grid[0], grid[-1]))
        grid = grid[(grid >= self.span[0]) & (grid <= self.span[1])]
        passed, around = self.times.searchsorted(grid), np.concatenate(([-np.inf], self.times, [np.inf]))
        since, until = grid - around[passed], around[passed + 1] - grid
        silent = np.minimum(since, until) > step / 2
        grid, passed, since, until = grid[silent], passed[silent], since[silent], until[silent]
        held, coming = self.levels[passed], self.levels[np.minimum(passed + 1, len(self.times))]
        # The signal heads for the next level, but only just before it gets there.
        nearing = np.clip(1 - until / np.minimum(since + until, 4 * step), 0, 1)
        readings = np.zeros(last - first + len(grid), READING)
        events, silences = readings[: last - first], readings[last - first :]
        events["time"], events["count"] = self.times[first:last], np.arange(first, last) + 1
        events["level"] = events["low"] = events["high"] = self.levels[first + 1 : last + 1]
        gaps = np.minimum(np.diff(around[first : last + 2]) / step, 1)
        events["share"] = np.maximum((gaps[1:] + gaps[:-1]) / 2, LEAST_SHARE)
        silences["time"], silences["count"], silences["silent"], silences["share"] = grid, passed, True, 1.0
        silences["level"] = held + nearing * (coming - held)
        silences["low"], silences["high"] = held - self.band, held + self.band
        readings["channel"], readings["signal"], readings["threshold"] = number, self.signal, self.band
        return readings


def _channels(problem: Problem, seen: Observation, reach: float) -> Iterator[_Channel]:
    """A repeating signal's periods count as further channels, each continued past both ends of the period."""
    lag = 1 / (2 * np.pi * problem.cutoff) if problem.cutoff and not problem.filtered else 0.0
    laps = int(np.ceil(seen.span[1] / problem.period - 1e-6)) if problem.repeats else 1
    beyond = int(np.ceil(3 * reach / problem.period)) if problem.repeats else 0
    for signal in range(seen.signals):
        chosen = _typical(seen, signal, max(1, MOST_CHANNELS // laps))
        for channel in chosen:
            mine = slice(*seen.channel_bounds[channel : channel + 2])
            times, steps = seen.times[mine] - lag, _steps(problem, seen, mine)
            band = float(seen.thresholds[channel].mean()) * (CAMERA_BAND if problem.sensor.camera else 1)
            for shift in problem.period * np.arange(-beyond, min(laps, MOST_CHANNELS) + beyond):
                begin, end = seen.span[0] - shift, seen.span[1] - shift
                if problem.repeats:
                    begin, end = max(begin, -3 * reach), min(end, problem.period + 3 * reach)
                kept = (times - shift >= begin - lag) & (times - shift <= end)
                if end > begin:
                    yield _Channel(times[kept] - shift, steps[kept], band, signal, (begin, end - lag))


def _typical(seen: Observation, signal: int, most: int) -> np.ndarray:
    """A signal's channels; of many, those whose number of events is nearest the median, so that none is hot."""
    first, last = seen.signal_bounds[signal : signal + 2]
    counts = np.diff(seen.channel_bounds[first : last + 1])
    if len(counts) <= most:
        return np.arange(first, last)
    typical = np.median(np.repeat(counts, np.minimum(counts, np.quantile(counts, 0.9).astype(int) + 1)))
    return first + np.sort(np.argsort(np.abs(counts - typical), kind="stable")[:most])


def _steps(problem: Problem, seen: Observation, mine: slice) -> np.ndarray:
    """How far the signal moved up to each event. A pixel misses what it does in its dead time, at about that slope."""
    if seen.measured is not None and mine.stop > mine.start:
        return np.diff(seen.measured[mine], prepend=seen.measured[mine][0] - seen.steps[mine][0])
    steps = seen.steps[mine].astype(float)
    if problem.refractory:
        intervals = np.maximum(np.diff(seen.times[mine]), 1e-300)
        steps[1:] /= np.maximum(1 - problem.refractory / intervals, 1 / MOST_LOST)
    return steps
