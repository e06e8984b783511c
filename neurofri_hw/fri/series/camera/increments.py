"""Which of a camera's events are fitted, and their increments: from one event of a pixel to its next."""

from typing import NamedTuple

import numpy as np

from neurofri_hw.core.compiling import compiled, inlined, subroutine
from neurofri_hw.fri.linalg import place_of_most, sum_of

ONE_WAY = 0.8  # a pixel with this share more events of one polarity follows no periodic signal
# Of the typical pixel's rate: a pixel beyond them is dead, hot or lit by something else.
LEAST_RATE, MOST_RATE = 1 / 4, 5.0
MOST_VOTES = 64  # events that count towards the typical rate, so that no hot pixel outvotes the rest
HALF_OCTAVES = 64  # of a pixel's number of events
# A subsample has at least so many events, so many for each harmonic, and so many pixels.
SUBSAMPLE_EVENTS, SUBSAMPLE_EVENTS_PER_HARMONIC, SUBSAMPLE_PIXELS = 6000, 40, 16
BINS_PER_HARMONIC = 8  # of the period, for finding where the pixels are silent
FEWEST_WITNESSES = 12  # pixels, to tell that an event stands alone
LONELY_SHARE, LONELY_EVENTS = 0.04, 2.0  # of the mean rate, or so many: fewer in three bins stand alone


class Pixels(NamedTuple):
    times: np.ndarray
    frequency: float  # turns times into periods
    polarities: np.ndarray
    bounds: np.ndarray  # pixel p owns events [bounds[p], bounds[p + 1])
    thresholds: np.ndarray  # a row per pixel: OFF, ON
    span: tuple[float, float]  # that was watched, in periods


class Selection(NamedTuple):
    usable: np.ndarray  # for each pixel
    sampled: np.ndarray  # for each pixel: it is in the subsample that the fit iterates on
    lonely: np.ndarray  # for each signal, and each bin of the period: almost no pixel fires there


class Increments(NamedTuple):
    """In groups: each pixel's OFF ones, then its ON ones. Times are in periods."""

    starts: np.ndarray
    ends: np.ndarray
    carried: np.ndarray  # 1 over the signed threshold if it goes the way of the one before, and otherwise 0
    groups: np.ndarray  # group g owns increments [groups[g], groups[g + 1])
    steps: np.ndarray  # each group's nominal, signed threshold
    span: tuple[float, float]
    witness: np.ndarray  # the times of the first pixel's events, which show its silences


@inlined
def bin_of(phase: float, bins: int) -> int:
    return min(int((phase - np.floor(phase)) * bins), bins - 1)


@compiled
def part_of(pixels: Pixels, first: int, last: int) -> Pixels:
    times, frequency, polarities, bounds, thresholds, span = pixels
    return Pixels(times, frequency, polarities, bounds[first : last + 1], thresholds[first:last], span)


@inlined
def _mark_usable(pixels: Pixels, usable: np.ndarray) -> None:
    """Pixels that fire both ways, at a rate like their neighbours'."""
    bounds, votes = pixels.bounds, np.zeros(HALF_OCTAVES)
    for pixel in range(len(usable)):
        mine = pixels.polarities[bounds[pixel] : bounds[pixel + 1]]
        usable[pixel] = abs(sum_of(mine)) < ONE_WAY * len(mine)
        if usable[pixel]:
            votes[int(2 * np.log2(len(mine)))] += min(len(mine), MOST_VOTES)
    to_median, half_octave = sum_of(votes) / 2, 0
    while to_median > votes[half_octave]:
        to_median -= votes[half_octave]
        half_octave += 1
    typical = 2 ** ((half_octave + 0.5) / 2)
    for pixel in range(len(usable)):
        usable[pixel] &= LEAST_RATE * typical <= bounds[pixel + 1] - bounds[pixel] <= MOST_RATE * typical


@inlined
def _subsample(bounds: np.ndarray, usable: np.ndarray, harmonics: int, sampled: np.ndarray) -> None:
    """Evenly, from the usable pixels."""
    events = 0
    for pixel in range(len(usable)):
        events += (bounds[pixel + 1] - bounds[pixel]) * usable[pixel]
    wanted = max(SUBSAMPLE_EVENTS, SUBSAMPLE_EVENTS_PER_HARMONIC * harmonics)
    share, owed = max(wanted / max(events, 1), SUBSAMPLE_PIXELS / max(sum_of(usable), 1)), 0.5
    for pixel in range(len(usable)):
        owed += share * usable[pixel]
        sampled[pixel] = usable[pixel] and owed >= 1
        owed -= sampled[pixel]


@inlined
def _mark_lonely(pixels: Pixels, sampled: np.ndarray, lonely: np.ndarray) -> None:
    """An event where no other pixel fires is noise, yet nothing contradicts it: the series would bend to fit it."""
    if sum_of(sampled) < FEWEST_WITNESSES:
        return
    bins, bounds = len(lonely), pixels.bounds
    counts = np.zeros(bins)
    for pixel in range(len(sampled)):
        for i in range(bounds[pixel], bounds[pixel + 1] if sampled[pixel] else 0):
            counts[bin_of(pixels.times[i] * pixels.frequency, bins)] += 1
    few = max(LONELY_EVENTS, LONELY_SHARE * 3 * sum_of(counts) / bins)
    for place in range(bins):
        lonely[place] = counts[place - 1] + counts[place] + counts[(place + 1) % bins] <= few


@compiled
def select(everything: Pixels, signal_bounds: np.ndarray, harmonics: int) -> Selection:
    usable, sampled = np.zeros((2, len(everything.thresholds)), np.bool_)
    lonely = np.zeros((len(signal_bounds) - 1, BINS_PER_HARMONIC * harmonics), np.bool_)
    for signal in range(len(lonely)):
        first, last = signal_bounds[signal], signal_bounds[signal + 1]
        pixels = part_of(everything, first, last)
        _mark_usable(pixels, usable[first:last])
        _subsample(pixels.bounds, usable[first:last], harmonics, sampled[first:last])
        _mark_lonely(pixels, sampled[first:last], lonely[signal])
    return Selection(usable, sampled, lonely)


@subroutine
def gather(pixels: Pixels, sampled: np.ndarray, lonely: np.ndarray) -> Increments:
    """The increments of the subsample, without those that start or end in a lonely bin."""
    times, frequency, polarities, bounds, thresholds, span = pixels
    total, count = 0, sum_of(sampled)
    for pixel in range(len(sampled)):
        total += (bounds[pixel + 1] - bounds[pixel] - 1) * sampled[pixel]
    starts, ends, carried = np.empty(total), np.empty(total), np.empty(total)
    groups, steps = np.zeros(2 * count + 1, np.int64), np.empty(2 * count)
    filled = group = 0
    for pixel in range(len(sampled)):
        for on in range(2 * sampled[pixel]):
            sign = 2 * on - 1
            steps[group] = sign * thresholds[pixel, on]
            for i in range(bounds[pixel] + 1, bounds[pixel + 1]):
                if polarities[i] == sign:
                    start = starts[filled] = times[i - 1] * frequency
                    end = ends[filled] = times[i] * frequency
                    carried[filled] = (polarities[i - 1] == sign) / steps[group]
                    filled += not (lonely[bin_of(start, len(lonely))] or lonely[bin_of(end, len(lonely))])
            group += 1
            groups[group] = filled
    first = place_of_most(sampled)
    witness = times[bounds[first] : bounds[first + 1] if count else 0] * frequency
    return Increments(starts[:filled], ends[:filled], carried[:filled], groups, steps, span, witness)
