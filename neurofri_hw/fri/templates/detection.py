"""A first look at a trace with a matched filter: where its peaks are, and the noise between them.

It is a constant-false-alarm-rate detector with censoring: the noise is measured away from the peaks that it finds.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from neurofri_hw.fri.inference.noise import MAD_TO_SIGMA, Noise
from neurofri_hw.fri.inference.tests import detection_limit
from neurofri_hw.fri.problem import Problem
from neurofri_hw.fri.templates.group import Pulses
from neurofri_hw.fri.templates.template import Template
from neurofri_hw.fri.templates.trace import Trace

BASELINE_LENGTHS = 3  # of the pulse: a running median this long passes under one
NOISE_LAGS = 2  # pulse lengths, over which the noise's autocovariance is measured
FAINTEST = 2.5  # thresholds of swing. Under two, a pulse may make no event at all
SKIRT = 0.25  # of a pulse's amplitude: a smaller peak beside it may be its shape's error, and is left to the search
QUIET_SHARE = 0.2  # where pulses fill a trace, its noise is measured in this share of it, the furthest from them
REMEMBERED_LENGTHS = 32  # of the pulse: earlier windows count for this much noise at the most
# A trace that is hardly longer than its pulse has next to no noise to measure, and Student's limit then has no bound.
# With this many degrees of freedom it is 12 standard deviations.
FEWEST_DOF = 6
MOST_ROUNDS = 8


class Levels(NamedTuple):
    """The noise, and for each signal the amplitudes that follow from it."""

    noise: Noise
    visible: np.ndarray  # which is sure to make events
    noticeable: np.ndarray  # which would be significant if the noise were known exactly
    significant: np.ndarray  # which noise reaches only as a false alarm
    worth_fitting: np.ndarray  # which is both, and matters to the user
    sign: int

    def standing(self, amplitudes: np.ndarray) -> np.ndarray:
        """For each column of amplitudes: how many times it is worth fitting, in the signal where it is most so."""
        return np.asarray((_heights(amplitudes, self.sign) / self.worth_fitting[:, None]).max(axis=0))


class FirstLook(NamedTuple):
    peaks: Pulses
    levels: Levels
    baseline: np.ndarray


def first_look(
    problem: Problem, template: Template, trace: Trace, earlier: Noise | None, fitted: np.ndarray | None = None
) -> FirstLook:
    """`earlier` is the noise of earlier windows. `fitted` is the sum of the pulses, once they have been fitted."""

    def measured(no_noise: float) -> tuple[Noise, np.ndarray]:
        noise, baseline = _censored(problem, template, trace, no_noise, fitted)
        return noise.pooled_with(earlier, REMEMBERED_LENGTHS * template.cells), baseline

    # The user knows that what reaches the least amplitude is no noise, unless that is plainly set within the noise.
    noise, baseline = measured(problem.least_amplitude or np.inf)
    if 0 < problem.least_amplitude < noise.through(template.tap_correlation)[0].min():
        noise, baseline = measured(np.inf)

    deviation, dof = noise.through(template.tap_correlation)
    hidden = trace.thresholds / template.peaks  # noise can be this much larger than its events show
    significant = detection_limit(max(dof, FEWEST_DOF), len(deviation)) * deviation + hidden
    noticeable, visible = detection_limit(np.inf, len(deviation)) * deviation + hidden, _visible(template, trace)
    # One that is too faint to report is fitted all the same if it could disturb one that is not.
    worth_fitting = np.maximum(np.maximum(significant, visible), problem.least_amplitude / 2)
    matched = template.matched(trace.levels - baseline)
    cells = _peaks(template, matched / worth_fitting[:, None], problem.sign)
    peaks = Pulses(trace.times[cells], np.zeros(len(cells)), matched[:, cells])
    return FirstLook(peaks, Levels(noise, visible, noticeable, significant, worth_fitting, problem.sign), baseline)


def _visible(template: Template, trace: Trace) -> np.ndarray:
    return np.asarray(FAINTEST * trace.thresholds / template.swings)


def _censored(
    problem: Problem, template: Template, trace: Trace, no_noise: float, fitted: np.ndarray | None
) -> tuple[Noise, np.ndarray]:
    """The noise and the baseline, away from all that stands out of the noise or reaches the amplitude `no_noise`.

    It starts from every visible peak, since a trace that is full of pulses would otherwise pass for noise. Each round
    hands those back to the noise that do not stand out of it.
    """
    visible, baseline = _visible(template, trace), running_median(trace.levels, BASELINE_LENGTHS * template.cells)
    detrended = trace.levels - baseline
    cells = _peaks(template, template.matched(detrended) / visible[:, None], problem.sign)
    # The matched filter may be blind to a wave of another shape, so the cells' own heights count too.
    usual = MAD_TO_SIGMA * np.median(np.abs(detrended), axis=1)
    tallest = np.minimum(detection_limit(np.inf) * usual, no_noise * template.peaks) + FAINTEST * trace.thresholds
    for _ in range(MOST_ROUNDS):
        tall = (np.abs(detrended) > tallest[:, None]).any(axis=0)
        quiet = _away_from(template, cells, tall, trace.periodic)
        baseline = running_median(trace.levels, BASELINE_LENGTHS * template.cells, quiet)
        detrended = trace.levels - baseline
        matched = template.matched(detrended)
        left = detrended - template.placed(cells, matched)
        if fitted is not None:
            left = trace.levels - fitted
            left -= running_median(left, BASELINE_LENGTHS * template.cells, quiet)
        noise = Noise.measure(left, quiet, NOISE_LAGS * template.cells)
        limit = np.minimum(detection_limit(np.inf) * noise.through(template.tap_correlation)[0], no_noise)
        before, cells = cells, _peaks(template, matched / np.maximum(limit, visible)[:, None], sign=0)
        if np.array_equal(before, cells):
            break
    return noise, baseline


def running_median(rows: np.ndarray, cells: int, quiet: np.ndarray | None = None) -> np.ndarray:
    """Over so many cells. With `quiet`, over those alone, and with straight lines across the others."""
    every = np.arange(rows.shape[1])
    known = every if quiet is None else every[quiet]
    size = min(cells, len(known)) // 2 * 2 + 1
    return np.array([np.interp(every, known, ndimage.median_filter(row[known], size)) for row in rows])


def _heights(amplitudes: np.ndarray, sign: int) -> np.ndarray:
    return sign * amplitudes if sign else np.abs(amplitudes)


def _away_from(template: Template, peaks: np.ndarray, tall: np.ndarray, periodic: bool) -> np.ndarray:
    """Whether each cell is away from the pulses at these peaks, and from the tall cells."""
    size = len(tall)
    if not periodic:  # a pulse that an end of the trace has cut makes no peak
        peaks = np.concatenate(([0], peaks, [size - 1]))
    begins, ends = (np.clip(peaks + round(end / template.step), 0, size) for end in (template.first, template.last))
    covered = np.cumsum(np.bincount(begins, minlength=size + 1) - np.bincount(ends, minlength=size + 1))[:-1]
    nearness = ndimage.correlate1d(covered + tall, np.ones(template.cells // 2 * 2 + 1))
    rank = int(QUIET_SHARE * size)
    return np.asarray(nearness <= np.partition(nearness, rank)[rank])


def _peaks(template: Template, scores: np.ndarray, sign: int) -> np.ndarray:
    """The cells where some signal's score peaks above 1: in order of size, each clear of the larger ones' shadows."""
    strongest = np.take_along_axis(scores, _heights(scores, sign).argmax(axis=0)[None], axis=0)[0]
    heights, reach = _heights(strongest, sign), len(template.overlap) - 1
    # The lobes of a ringing pulse are one peak, that of their envelope.
    cycle = 2 * round(np.abs(template.rival_lags).min() / template.step) if template.rings else 0
    tops = np.flatnonzero((heights > 1) & (heights >= ndimage.maximum_filter1d(heights, 2 * cycle + 3)))
    # A pulse shadows what its own response could be, with an error of its shape. One of its phase adds a mirrored lobe.
    lags = np.abs(np.arange(-reach, reach + 1))
    alike = template.overlap[lags] + SKIRT * template.outline
    mirrored = alike + template.quadrature_overlap[lags]
    shadows, found = np.zeros((2, len(heights) + 2 * reach)), []
    for top in tops[np.argsort(-heights[tops], kind="stable")].tolist():
        side = int(strongest[top] > 0)
        if (clear := heights[top] - shadows[side, top + reach]) > 1:
            shadows[side, top : top + len(lags)] += clear * alike
            shadows[1 - side, top : top + len(lags)] += clear * mirrored
            found.append(top)
    return np.sort(np.array(found, int))
