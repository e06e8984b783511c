"""The trace that the events imply, in cells of equal length.

An event gives the signal's level at its own time, so a cell with events reads their mean level. In a silent cell the
signal is only known to be within a threshold of the last level, so its reading is a guess, with a variance of its own.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from neurofri_hw.fri.problem import Observation, Problem
from neurofri_hw.fri.templates.template import Template, is_periodic

MOST_TRACKS = 16  # of a signal; more of a camera's pixels would share their errors
MOST_LOST = 3.0  # an increment is taken for at most this many thresholds, with what the dead time hid
KEPT_SILENCE = 3  # pulse lengths to each side of an event. The rest is cut out, so the work grows with the events
SLIVER = 1e-6  # spans often end on a cell's very edge or middle. This much keeps rounding from deciding the side


class Points(NamedTuple):
    """The times at which a signal was read: its events, and the middle of each silent cell."""

    times: np.ndarray
    bounds: np.ndarray  # cell n owns the points [bounds[n], bounds[n + 1])


@dataclass(frozen=True, eq=False)
class Trace:
    """The arrays are signals x cells."""

    times: np.ndarray  # of the cells' middles
    levels: np.ndarray
    silent: np.ndarray
    points: list[Points]
    thresholds: np.ndarray  # one for each signal
    counts: np.ndarray | None  # a camera's events so far: its level drifts with them, since ON and OFF differ
    periodic: bool  # it is one period, and a pulse's tails may go round its ends

    def part(self, cells: slice) -> "Trace":
        bounds = [points.bounds[cells.start : cells.stop + 1] for points in self.points]
        points = [Points(every.times[own[0] : own[-1]], own - own[0]) for every, own in zip(self.points, bounds)]
        counts = None if self.counts is None else self.counts[:, cells]
        levels, silent = self.levels[:, cells], self.silent[:, cells]
        return replace(self, times=self.times[cells], levels=levels, silent=silent, points=points, counts=counts)

    def finer(self, times: np.ndarray) -> "Trace":
        """With no events, to read a fit at these times."""
        none = np.zeros((len(self.levels), len(times)))
        points = [Points(times, np.arange(len(times) + 1))] * len(self.levels)
        return replace(self, times=times, levels=none, silent=none == 0, points=points, counts=None)

    def cells(self, begin: float, end: float) -> slice:
        sliver = SLIVER * (end - begin)
        return slice(*self.times.searchsorted((begin - sliver, end + sliver)).tolist())


class _Track(NamedTuple):
    """One channel's events. Each period of a folded signal is a track of its own."""

    times: np.ndarray
    levels: np.ndarray  # before the first event, and after each
    span: tuple[float, float]  # that was watched
    channel: int
    earlier: int = 0  # events of the channel

    def guess(self, times: np.ndarray) -> np.ndarray:
        """The signal heads straight for the next level if that lies further on. Otherwise it turns, near the last."""
        passed = self.times.searchsorted(times)
        if len(self.times) < 2:
            return np.asarray(self.levels[passed])
        rising = np.diff(self.levels) > 0
        goes_on = np.concatenate(([False], rising[1:] == rising[:-1], [False]))[passed]
        return np.where(goes_on, np.interp(times, self.times, self.levels[1:]), self.levels[passed])


def trace_of(problem: Problem, seen: Observation, template: Template) -> Trace:
    """A periodic signal is folded onto one period, which starts where the signal is quietest."""
    channels = [list(_channels(problem, seen, signal)) for signal in range(seen.signals)]
    if not is_periodic(problem):
        return _in_cells(problem, seen, channels, template, seen.span)
    trace = _folded(problem, seen, channels, template, 0.0)
    if not len(trace.times):
        return trace
    power = ((trace.levels - np.median(trace.levels, axis=1, keepdims=True)) / trace.thresholds[:, None]) ** 2
    nearby = ndimage.gaussian_filter1d(power.sum(axis=0), template.cells / 2, mode="wrap")
    return _folded(problem, seen, channels, template, float(trace.times[nearby.argmin()]))


def _channels(problem: Problem, seen: Observation, signal: int) -> Iterator[_Track]:
    lag = 0.0 if problem.filtered else problem.time_constant
    for channel in _typical(seen, signal):
        mine = slice(*seen.channel_bounds[channel : channel + 2])
        steps = _steps(problem, seen, mine)
        if problem.sensor.camera and is_periodic(problem) and len(steps):
            steps -= steps.mean()  # a periodic signal comes back to its level, so what is left is drift
        levels = np.nan_to_num(seen.initial[channel]) + np.append(0, np.cumsum(steps))
        yield _Track(seen.times[mine] - lag, levels, seen.span, channel)


def _typical(seen: Observation, signal: int) -> list[int]:
    """A signal's channels; of many, those whose number of events is nearest the median, so that none is hot."""
    first, last = seen.signal_bounds[signal : signal + 2]
    counts = np.diff(seen.channel_bounds[first : last + 1])
    if len(counts) <= MOST_TRACKS:
        return list(range(first, last))
    typical = np.median(np.repeat(counts, np.minimum(counts, np.quantile(counts, 0.9).astype(int) + 1)))
    return sorted(first + np.argsort(np.abs(counts - typical), kind="stable")[:MOST_TRACKS])


def _steps(problem: Problem, seen: Observation, mine: slice) -> np.ndarray:
    """How far the signal moved up to each event. A pixel misses what it does in its dead time, at about that slope."""
    if seen.measured is not None and mine.stop > mine.start:
        return np.diff(seen.measured[mine], prepend=seen.measured[mine][0] - seen.steps[mine][0])
    steps = seen.steps[mine].astype(float)
    if problem.refractory:
        intervals = np.maximum(np.diff(seen.times[mine]), 1e-300)
        steps[1:] /= np.maximum(1 - problem.refractory / intervals, 1 / MOST_LOST)
    return steps


def _folded(problem: Problem, seen: Observation, channels: list[list[_Track]], template: Template, cut: float) -> Trace:
    period = problem.period
    first, last = np.floor((np.array(seen.span) - cut) / period).astype(int)

    def laps(track: _Track) -> Iterator[_Track]:
        for shift in period * np.arange(first, last + 1):
            begin, end = track.times.searchsorted((cut + shift, cut + shift + period))
            span = max(seen.span[0] - shift, cut), min(seen.span[1] - shift, cut + period)
            yield _Track(track.times[begin:end] - shift, track.levels[begin : end + 1], span, track.channel, begin)

    tracks = [[lap for track in signal for lap in laps(track)] for signal in channels]
    return _in_cells(problem, seen, tracks, template, (cut, cut + period))


def _in_cells(
    problem: Problem, seen: Observation, tracks: list[list[_Track]], template: Template, span: tuple[float, float]
) -> Trace:
    every = np.concatenate([np.empty(0), *(track.times for signal in tracks for track in signal)])
    edges = _kept_cells(every, template, span) * template.step
    times = edges + template.step / 2
    levels, counts = np.zeros((2, len(tracks), len(times)))
    silent, points, thresholds = np.ones(levels.shape, bool), [], np.ones(len(tracks))
    for signal, own in enumerate(tracks):
        event_times, event_levels = np.empty((2, 0))
        if own and len(times):
            event_times, event_levels, levels[signal], counts[signal] = _merged(own, times, problem.sensor.camera)
            thresholds[signal] = seen.thresholds[[track.channel for track in own]].mean()
        cells = np.maximum(edges.searchsorted(event_times, "right") - 1, 0)
        events = np.bincount(cells, minlength=len(times))
        silent[signal] = events == 0
        np.divide(np.bincount(cells, event_levels, len(times)), events, out=levels[signal], where=events > 0)
        read_at = np.sort(np.concatenate((event_times, times[silent[signal]])))
        points.append(Points(read_at, np.append(0, np.cumsum(np.maximum(events, 1)))))
    return Trace(
        times, levels, silent, points, thresholds, counts if problem.sensor.camera else None, is_periodic(problem)
    )


def _kept_cells(events: np.ndarray, template: Template, span: tuple[float, float]) -> np.ndarray:
    """The numbers of the cells that were watched and lie near an event."""
    busy, reach = np.unique(np.floor(events / template.step)), KEPT_SILENCE * template.cells
    first, last = np.floor(np.array(span) / template.step + (SLIVER, -SLIVER))
    runs = np.split(busy, 1 + np.flatnonzero(np.diff(busy) > 2 * reach)) if len(busy) else []
    kept = (np.arange(max(run[0] - reach, first), min(run[-1] + reach, last) + 1) for run in runs)
    return np.concatenate([np.empty(0), *kept])


def _merged(tracks: list[_Track], times: np.ndarray, drifts: bool) -> tuple[np.ndarray, ...]:
    """The events' times and levels, and in each cell the guessed level and the events so far.

    Channels see one signal, each from an offset of its own. That is found by laying each over the mean of all.
    """
    watching = np.array([(times >= track.span[0]) & (times <= track.span[1]) for track in tracks], float)
    watching[:, ~watching.any(axis=0)] = 1
    watching /= watching.sum(axis=0)
    guesses = np.array([track.guess(times) for track in tracks])
    so_far = np.array([track.earlier + track.times.searchsorted(times) for track in tracks])
    mean = (guesses * watching).sum(axis=0)
    event_times = np.concatenate([track.times for track in tracks])
    levels = np.concatenate([track.levels[1:] for track in tracks])
    channels = np.repeat([track.channel for track in tracks], [len(track.times) for track in tracks])
    for channel in np.unique(channels) if tracks[0].channel != tracks[-1].channel else ():
        mine = np.flatnonzero(channels == channel)
        apart = levels[mine] - np.interp(event_times[mine], times, mean)
        offset = np.vander(np.arange(len(mine)), 1 + drifts)
        levels[mine] -= offset @ np.linalg.lstsq(offset, apart)[0]
    return event_times, levels, mean, (so_far * watching).sum(axis=0)
