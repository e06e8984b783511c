"""Every signal's fit. Where a signal has very many events, a pilot of its pixels is iterated and all take one step."""

import numpy as np

from neurofri_hw.core.compiling import compiled, inlined
from neurofri_hw.core.threads import in_parts
from neurofri_hw.fri.linalg import place_of_most, sum_of
from neurofri_hw.fri.problem import Observation, Problem
from neurofri_hw.fri.series.camera.all_pixels import Totals, tabulated, totals_of
from neurofri_hw.fri.series.camera.corrections import LOOSE
from neurofri_hw.fri.series.camera.equations import Pixels, gather
from neurofri_hw.fri.series.camera.pixel_fit import REPORT, Fits, Priors, fit_signal
from neurofri_hw.fri.series.camera.pixel_model import (
    BINS_PER_HARMONIC,
    CURVATURE,
    DEAD_TIME,
    DIM_LAG,
    FIRMNESS,
    IMBALANCE,
    SERIES,
    Noise,
    bin_of,
    usable_pixels,
)

PILOT_EVENTS, PILOT_EVENTS_PER_UNKNOWN, PILOT_PIXELS = 6000, 20, 16  # a pilot has at least these
FEWEST_WITNESSES = 12  # pixels, to tell that an event stands alone
LONELY_SHARE, LONELY_EVENTS = 0.04, 2.0  # of the mean rate, or so many: fewer in three bins stand alone
SIGNALS_FOR_THREADS, EVENTS_FOR_THREADS = 64, 150_000
SIGNALS_FOR_WARM_START = 64
WORTH_KEEPING = 0.2  # the most noise, in thresholds, of a fit that the next window starts from
NOISE_JUMP = 2.0  # times the last window's
# What is assumed before the events say more.
MISMATCH, CALIBRATED_MISMATCH = 0.15, 0.05  # of thresholds among pixels
DEAD_TIME_DOUBT, CALIBRATED_DEAD_TIME_DOUBT = (0.5, 20e-6), (0.05, 2e-6)  # a share of it, and seconds
LONGEST_TIMING = 0.02  # of the top harmonic's period: beyond it, a dead time or a lag is not a small correction
TYPICAL_CUTOFF = 2000.0
CURVATURE_DOUBT, NO_DOUBT = 0.3, 1e-9


@compiled
def mark_lonely(pixels: Pixels, chosen: np.ndarray, lonely: np.ndarray) -> None:
    """Mark the stretches of the period in which almost no pixel fires.

    An event there is noise, yet no other contradicts it: the series would bend to fit it, unseen by robust weights.
    """
    times, frequency, _, bounds, _ = pixels
    if sum_of(chosen) < FEWEST_WITNESSES:
        return
    bins = len(lonely)
    counts = np.zeros(bins)
    for pixel in range(len(chosen)):
        for i in range(bounds[pixel], bounds[pixel + 1] if chosen[pixel] else 0):
            counts[bin_of(times[i] * frequency, bins)] += 1
    few = max(LONELY_EVENTS, LONELY_SHARE * 3 * sum_of(counts) / bins)
    for place in range(bins):
        lonely[place] = counts[place - 1] + counts[place] + counts[(place + 1) % bins] <= few


@inlined
def _thin_out(chosen: np.ndarray, bounds: np.ndarray, unknowns: int) -> None:
    """Keep an even sample of the chosen pixels, as large as a pilot needs."""
    events = pixels = 0
    for pixel in range(len(chosen)):
        events += (bounds[pixel + 1] - bounds[pixel]) * chosen[pixel]
        pixels += chosen[pixel]
    wanted = max(PILOT_EVENTS, PILOT_EVENTS_PER_UNKNOWN * unknowns)
    share, owed = max(wanted / max(events, 1), PILOT_PIXELS / max(pixels, 1)), 0.5
    for pixel in range(len(chosen)):
        owed += share * chosen[pixel]
        chosen[pixel] &= owed >= 1
        owed -= chosen[pixel]


@compiled
def marks_of(pixels: Pixels, chosen: np.ndarray, span: tuple[float, float]) -> np.ndarray:
    """The phases of the window's start, the first chosen pixel's events and the window's end."""
    witness = place_of_most(chosen)
    first = pixels.bounds[witness]
    marks = np.empty(2 + (pixels.bounds[witness + 1] - first if sum_of(chosen) else 0))
    marks[0], marks[-1] = span[0] * pixels.frequency, span[1] * pixels.frequency
    for i in range(len(marks) - 2):
        marks[i + 1] = pixels.times[first + i] * pixels.frequency
    return marks


@compiled
def _fit_pilots(
    everything: Pixels,
    signal_bounds: np.ndarray,
    span: tuple[float, float],
    priors: Priors,
    fits: Fits,
    usable: np.ndarray,
    lonely: np.ndarray,
) -> None:
    times, frequency, polarities, bounds, thresholds = everything
    for signal in range(len(lonely)):
        first, last = signal_bounds[signal], signal_bounds[signal + 1]
        pixels = Pixels(times, frequency, polarities, bounds[first : last + 1], thresholds[first:last])
        pilot = usable_pixels(polarities, pixels.bounds)
        for pixel in range(len(pilot)):
            usable[first + pixel] = pilot[pixel]
        _thin_out(pilot, pixels.bounds, fits.unknowns.shape[1])
        mark_lonely(pixels, pilot, lonely[signal])
        data, marks, report = gather(pixels, pilot, lonely[signal]), marks_of(pixels, pilot, span), fits.reports[signal]
        while True:
            last_sigma = report.sigma
            fit_signal(data, marks, priors, fits, signal)
            if not last_sigma or 0 < report.sigma < NOISE_JUMP * last_sigma:
                break
            report.sigma = 0.0  # the last window may have misled it, so it starts afresh
            for unknown in range(fits.unknowns.shape[1]):
                fits.unknowns[signal, unknown] = priors.means[unknown] if unknown < SERIES else 0.0


def dead_time_prior(problem: Problem) -> tuple[float, float]:
    """Its mean and its deviation, in periods."""
    assert problem.harmonics is not None
    longest, mean = LONGEST_TIMING / problem.harmonics, (problem.refractory or 0) / problem.period
    share, seconds = CALIBRATED_DEAD_TIME_DOUBT if problem.calibrated else DEAD_TIME_DOUBT
    return mean, longest if problem.refractory is None else min(longest, share * mean + seconds / problem.period)


def priors_of(problem: Problem, observation: Observation) -> Priors:
    """Times are in periods."""
    assert problem.harmonics is not None
    mismatch = CALIBRATED_MISMATCH if problem.calibrated else MISMATCH
    means, deviations = np.zeros(SERIES), np.empty(SERIES)
    means[DEAD_TIME], deviations[DEAD_TIME] = dead_time_prior(problem)
    deviations[IMBALANCE] = 2 * mismatch * observation.thresholds[:64].mean()  # a sample is quicker, and enough
    means[CURVATURE], deviations[CURVATURE] = 1.0, CURVATURE_DOUBT if problem.linear_light else NO_DOUBT
    time_constant = 1 / (2 * np.pi * (problem.cutoff or TYPICAL_CUTOFF) * problem.period)
    deviations[DIM_LAG] = min(2 * time_constant, LONGEST_TIMING / problem.harmonics)
    return Priors(means, deviations, mismatch, problem.linear_light)


class WarmStart:
    """Where a stream has many signals, each starts from its fit of the last window, which saves two steps of five."""

    def __init__(self) -> None:
        self._unknowns, self._sigmas = np.empty((0, 0)), np.empty(0)

    def give(self, fits: Fits) -> None:
        if fits.unknowns.shape == self._unknowns.shape and len(self._sigmas) >= SIGNALS_FOR_WARM_START:
            fitted = self._sigmas > 0
            fits.unknowns[fitted], fits.reports["sigma"] = self._unknowns[fitted], self._sigmas

    def keep(self, fits: Fits) -> None:
        self._unknowns, self._sigmas = fits.unknowns, fits.reports["sigma"] * (fits.reports["noise"] < WORTH_KEEPING)


def fit_pixels(problem: Problem, seen: Observation, start: WarmStart) -> tuple[Fits, np.ndarray]:
    """Also returns how many times more information each signal has than its pilot."""
    assert problem.harmonics is not None
    size, signals, priors = SERIES + 2 * problem.harmonics, seen.signals, priors_of(problem, seen)
    factors, gauges = np.zeros((signals, size + 1, size + 2)), np.zeros((signals, size + 2))
    fits = Fits(np.zeros((signals, size)), factors, gauges, np.zeros(signals, REPORT))
    fits.unknowns[:, :SERIES] = priors.means
    start.give(fits)
    usable = np.zeros(len(seen.initial), bool)
    lonely = np.zeros((signals, BINS_PER_HARMONIC * problem.harmonics), bool)
    everything = Pixels(seen.times, 1 / problem.period, seen.polarities, seen.channel_bounds, seen.thresholds)

    def fit(part: slice) -> None:
        bounds, rows = seen.signal_bounds[part.start : part.stop + 1], Fits(*(array[part] for array in fits))
        _fit_pilots(everything, bounds, seen.span, priors, rows, usable, lonely[part])

    in_parts(fit, signals, signals >= SIGNALS_FOR_THREADS)
    growth, counts = np.ones(signals), np.diff(np.append(0, usable.cumsum())[seen.signal_bounds])
    for signal in np.flatnonzero((fits.reports["pixels"] < counts) & (fits.reports["variance"] > 0)).tolist():
        first, last = seen.signal_bounds[signal : signal + 2]
        pixels = _some(everything, slice(first, last))
        totals = _totals(pixels, usable[first:last], priors, fits, signal, lonely[signal])
        growth[signal] = _step_with_all(totals, fits, signal)
    fits.reports["pixels"] = counts
    start.keep(fits)
    return fits, growth


def _some(pixels: Pixels, part: slice) -> Pixels:
    return pixels._replace(bounds=pixels.bounds[part.start : part.stop + 1], thresholds=pixels.thresholds[part])


def _totals(pixels: Pixels, usable: np.ndarray, priors: Priors, fits: Fits, signal: int, lonely: np.ndarray) -> Totals:
    unknowns, report = fits.unknowns[signal], fits.reports[signal]
    table = tabulated(unknowns, priors.linear, float(pixels.thresholds.mean()))
    noise = Noise(float(report["sigma"]), float(report["jitter"]), priors.mismatch)

    def sums(part: slice) -> Totals:
        return totals_of(_some(pixels, part), usable[part], unknowns, table, noise, lonely)

    parts = in_parts(sums, len(usable), pixels.bounds[-1] - pixels.bounds[0] > EVENTS_FOR_THREADS)
    return Totals(*(np.sum(column, axis=0) for column in zip(*parts)))


def _step_with_all(totals: Totals, fits: Fits, signal: int) -> float:
    """One Newton step on all pixels' gradient, with the pilot's curvature. Returns the growth in information."""
    report, size = fits.reports[signal], len(totals.gradient)
    factor = fits.factors[signal, :size, :size]
    if not totals.mass > 0 or not factor.diagonal().all():
        report["inliers"] = 0
        return 1.0
    growth = float(totals.mass / report["mass"])
    normal, series = factor.T @ factor, np.arange(SERIES, size)
    # In a long silence the series is so loosely held that the tables' rounding would move it: there the pilot stands.
    normal[series, series] += LOOSE * normal[series, series].mean()
    step = np.linalg.solve(normal, totals.gradient) / (growth * FIRMNESS)  # weights alone make too short a step
    fits.unknowns[signal] -= step
    report["gain"] = 1 + totals.excess / totals.nominal - step @ fits.gauges[signal, :size]
    return growth


def prepare() -> None:
    """Load or compile the stage that only a window with very many events reaches."""
    nothing = Pixels(np.empty(0), 1.0, np.empty(0, np.int8), np.zeros(1, np.int64), np.ones((0, 2)))
    unknowns, lonely = np.ones(SERIES + 2), np.zeros(BINS_PER_HARMONIC, bool)
    totals_of(nothing, np.empty(0, bool), unknowns, tabulated(unknowns, False, 1.0), Noise(1.0, 1.0, 1.0), lonely)
