"""The pixels that a bench is learned on, and their increments in each window."""

import numpy as np

from neurofri_hw.fri.lit_bench.model import Window
from neurofri_hw.fri.problem import Observation, Problem
from neurofri_hw.fri.series.camera.corrections import silence_prior
from neurofri_hw.fri.series.camera.equations import Pixels, gather
from neurofri_hw.fri.series.camera.pilots import mark_lonely, marks_of
from neurofri_hw.fri.series.camera.pixel_model import BINS_PER_HARMONIC, COARSEST, usable_pixels

MOST_PIXELS = 64
SILENCE_SPREAD = 2.5  # in thresholds


def _names(seen: Observation) -> np.ndarray:
    return np.arange(len(seen.initial)) if seen.names is None else seen.names


def chosen_pixels(seen: Observation, signal: int, most: int) -> np.ndarray:
    """An even sample of those that follow the light."""
    first, last = seen.signal_bounds[signal : signal + 2]
    usable = first + np.flatnonzero(usable_pixels(seen.polarities, seen.channel_bounds[first : last + 1]))
    spaced = np.linspace(0, len(usable), min(len(usable), most), endpoint=False).astype(int)
    return np.asarray(_names(seen)[usable[spaced]])


def unit_of(seen: Observation) -> float:
    """How many of the thresholds' unit make a natural logarithm."""
    return max(1.0, float(seen.thresholds[:MOST_PIXELS].mean()) / COARSEST)


def window_of(problem: Problem, seen: Observation, names: np.ndarray) -> Window:
    assert problem.harmonics is not None
    places = np.minimum(_names(seen).searchsorted(names), len(seen.initial) - 1)
    fired = _names(seen)[places] == names
    starts, counts = seen.channel_bounds[places], np.diff(seen.channel_bounds)[places] * fired
    bounds = np.append(0, np.cumsum(counts))
    events = np.repeat(starts - bounds[:-1], counts) + np.arange(bounds[-1])
    thresholds = seen.thresholds[places] / unit_of(seen)
    pixels = Pixels(seen.times[events], 1 / problem.period, seen.polarities[events], bounds, thresholds)
    lonely = np.zeros(BINS_PER_HARMONIC * problem.harmonics, bool)
    mark_lonely(pixels, fired, lonely)
    data = gather(pixels, fired, lonely)
    # A pixel that is silent in this window keeps its place, with two empty groups.
    sizes = np.zeros((len(names), 2), np.int64)
    sizes[fired] = np.diff(data.groups).reshape(-1, 2)
    data = data._replace(groups=np.append(0, np.cumsum(sizes)), steps=(thresholds * [-1, 1]).ravel())
    marks = marks_of(pixels, fired & (counts >= np.median(counts)), seen.span)
    spread = SILENCE_SPREAD * float(thresholds.mean()) * np.sqrt(max(1.0, marks[-1] - marks[0]))
    return Window(data, (marks[0], marks[-1]), silence_prior(marks, 0.0, spread, problem.harmonics))
