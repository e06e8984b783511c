"""The Fourier series from increments: for cameras, whose lost events and unequal thresholds make levels drift."""

from typing import NamedTuple

import numpy as np

from neurofri_hw.core.compiling import compiled
from neurofri_hw.core.threads import in_parts
from neurofri_hw.fri.problem import MOST_STRETCH, Observation, Problem
from neurofri_hw.fri.series.camera.all_pixels import gradient_of_all
from neurofri_hw.fri.series.camera.pixel_fit import (
    DOF,
    GAIN,
    INLIERS,
    LEVERAGE,
    LOOSE,
    MASS,
    NOISE,
    PIXELS,
    REPORTED,
    STRETCH,
    VARIANCE,
    fit_signal,
)
from neurofri_hw.fri.series.camera.pixel_model import (
    BINS_PER_HARMONIC,
    FIRMNESS,
    MISMATCH,
    SERIES,
    bin_of,
    usable_pixels,
)
from neurofri_hw.fri.series.fit import SeriesFit

PILOT_EVENTS = 6000  # beyond this many, a sample of the pixels is iterated and all of them take the last step
MOST_NOISE = 0.35  # in thresholds
SHARED_ERROR, SHARED_BIAS = 1.5e-4, 0.15  # in thresholds; and in thresholds for a noise of 1, growing with its square
TYPICAL_CUTOFF = 2000.0
FEWEST_WITNESSES = 12  # pixels, to tell that an event stands alone
BORROWED_DOF = 40  # what the other signals' noise counts for, beside a signal's own residuals


class _Fits(NamedTuple):
    """A row for each signal."""

    unknowns: np.ndarray
    normals: np.ndarray  # triangular factors
    gauges: np.ndarray  # the derivative of the mean threshold
    noises: np.ndarray
    reports: np.ndarray
    lonely: np.ndarray


@compiled
def _mark_lonely(
    times: np.ndarray, frequency: float, bounds: np.ndarray, chosen: np.ndarray, lonely: np.ndarray
) -> None:
    """Mark the stretches of the period in which almost no pixel fires.

    An event there is noise, yet no other contradicts it: the series would bend to fit it, unseen by robust weights.
    """
    bins, pixels = len(lonely), chosen.sum()
    if pixels < FEWEST_WITNESSES:
        return
    counts = np.zeros(bins)
    for pixel in range(len(chosen)):
        for i in range(bounds[pixel], bounds[pixel + 1] if chosen[pixel] else 0):
            counts[bin_of(times[i] * frequency, bins)] += 1
    few = max(2.0, 0.04 * 3 * counts.sum() / bins)
    for place in range(bins):
        lonely[place] = counts[place - 1] + counts[place] + counts[(place + 1) % bins] <= few


@compiled
def _gather(
    times: np.ndarray,
    frequency: float,
    polarities: np.ndarray,
    bounds: np.ndarray,
    thresholds: np.ndarray,
    chosen: np.ndarray,
    lonely: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Increments in groups: each chosen pixel's OFF ones, then its ON ones.

    Each has a start, an end, and whether it carries on in the direction of the one before.
    """
    total = pixels = 0
    for pixel in range(len(chosen)):
        total += (bounds[pixel + 1] - bounds[pixel] - 1) * chosen[pixel]
        pixels += chosen[pixel]
    ends, groups, steps = np.empty((3, total)), np.zeros(2 * pixels + 1, np.int64), np.empty(2 * pixels)
    filled = group = 0
    for pixel in range(len(chosen)):
        for on in range(2 * chosen[pixel]):
            for i in range(bounds[pixel] + 1, bounds[pixel + 1]):
                if polarities[i] == 2 * on - 1:
                    start, end = times[i - 1] * frequency, times[i] * frequency
                    ends[0, filled], ends[1, filled], ends[2, filled] = start, end, polarities[i - 1] == polarities[i]
                    filled += not (lonely[bin_of(start, len(lonely))] or lonely[bin_of(end, len(lonely))])
            steps[group] = (2 * on - 1) * thresholds[pixel, on]
            group += 1
            groups[group] = filled
    return np.ascontiguousarray(ends[:, :filled]), groups, steps


@compiled
def _fit_pilots(
    times: np.ndarray,
    frequency: float,
    polarities: np.ndarray,
    channel_bounds: np.ndarray,
    signal_bounds: np.ndarray,
    thresholds: np.ndarray,
    span: tuple[float, float],
    priors: np.ndarray,
    usable: np.ndarray,
    unknowns: np.ndarray,
    normals: np.ndarray,
    gauges: np.ndarray,
    noises: np.ndarray,
    reports: np.ndarray,
    lonely: np.ndarray,
) -> None:
    for n in range(len(unknowns)):
        first, last = signal_bounds[n], signal_bounds[n + 1]
        bounds = channel_bounds[first : last + 1]
        pilot, events, pixels = usable_pixels(polarities, bounds), 0, 0
        for pixel in range(len(pilot)):
            events += (bounds[pixel + 1] - bounds[pixel]) * pilot[pixel]
            pixels += pilot[pixel]
            usable[first + pixel] = pilot[pixel]
        share, owed = max(max(PILOT_EVENTS, 20 * unknowns.shape[1]) / max(events, 1), 16 / max(pixels, 1)), 0.5
        for pixel in range(len(pilot)):
            owed += share * pilot[pixel]
            pilot[pixel] &= owed >= 1
            owed -= pilot[pixel]
        _mark_lonely(times, frequency, bounds, pilot, lonely[n])
        ends, groups, steps = _gather(times, frequency, polarities, bounds, thresholds[first:last], pilot, lonely[n])
        witness = np.argmax(pilot) if pixels else 0
        marks = np.empty(2 + (bounds[witness + 1] - bounds[witness] if pixels else 0))
        marks[0], marks[-1] = span[0] * frequency, span[1] * frequency
        for i in range(len(marks) - 2):
            marks[i + 1] = times[bounds[witness] + i] * frequency
        fit_signal(ends, groups, steps, marks, priors, unknowns[n], noises[n], normals[n], gauges[n], reports[n])


@compiled
def _scaled_series(
    normals: np.ndarray,
    unknowns: np.ndarray,
    scales: np.ndarray,
    gains: np.ndarray,
    factors: np.ndarray,
    targets: np.ndarray,
) -> None:
    """The factor and target of each series, with the nuisances marginalised and no constant term."""
    size = targets.shape[1]
    for n in range(len(normals)):
        for j in range(1, size):
            for k in range(j, size):
                factors[n, j, k] = normals[n, j + SERIES - 1, k + SERIES - 1] * scales[n]
                targets[n, j] += factors[n, j, k] * unknowns[n, k + SERIES - 1] / gains[n]


def _priors(problem: Problem, observation: Observation, mismatch: float) -> np.ndarray:
    """The nuisances' means, then their deviations."""
    assert problem.harmonics is not None
    period, doubt = problem.period, 0.02 / problem.harmonics
    dead_time = (problem.refractory or 0) / period
    if problem.refractory is not None:
        doubt = min(doubt, 0.05 * dead_time + 2e-6 / period if problem.calibrated else 0.5 * dead_time + 2e-5 / period)
    imbalance = 2 * mismatch * observation.thresholds[:64].mean()
    lag = min(2 / (2 * np.pi * (problem.cutoff or TYPICAL_CUTOFF) * period), 0.02 / problem.harmonics)
    return np.array([[0, dead_time, 1, 0], [imbalance, doubt, 0.3 if problem.linear_light else 1e-9, lag]])


def _fit_pixels(problem: Problem, seen: Observation) -> tuple[_Fits, np.ndarray]:
    """Also returns how many times more information each signal has than its pilot."""
    assert problem.harmonics is not None
    size, mismatch = SERIES + 2 * problem.harmonics, 0.05 if problem.calibrated else 0.15
    shapes = (size,), (size + 1, size + 2), (size + 2,), (3,), (REPORTED,)
    unknowns, normals, gauges, noises, reports = (np.zeros((seen.signals, *shape)) for shape in shapes)
    lonely = np.zeros((seen.signals, BINS_PER_HARMONIC * problem.harmonics), bool)
    fits, priors = _Fits(unknowns, normals, gauges, noises, reports, lonely), _priors(problem, seen, mismatch)
    fits.unknowns[:, :SERIES], fits.noises[:, MISMATCH] = priors[0], mismatch
    usable, events = np.zeros(len(seen.initial), bool), (seen.times, 1 / problem.period, seen.polarities)

    def fit(part: slice) -> None:
        bounds = seen.signal_bounds[part.start : part.stop + 1]
        _fit_pilots(
            *events, seen.channel_bounds, bounds, seen.thresholds, seen.span, priors, usable, *(a[part] for a in fits)
        )

    in_parts(fit, seen.signals, seen.signals >= 64)
    growth, pixels = np.ones(seen.signals), np.diff(np.append(0, usable.cumsum())[seen.signal_bounds])
    for signal in np.flatnonzero((fits.reports[:, PIXELS] < pixels) & (fits.reports[:, VARIANCE] > 0)).tolist():
        growth[signal] = _step_with_all(problem, seen, signal, usable, _Fits(*(array[signal] for array in fits)))
    fits.reports[:, PIXELS] = pixels
    return fits, growth


def _step_with_all(problem: Problem, seen: Observation, signal: int, usable: np.ndarray, fit: _Fits) -> float:
    first, last = seen.signal_bounds[signal : signal + 2]
    bounds, size = seen.channel_bounds[first : last + 1], len(fit.unknowns)
    threshold = float(seen.thresholds[first:last].mean())

    def sums(part: slice) -> np.ndarray:
        pixels = bounds[part.start : part.stop + 1], seen.thresholds[first:last][part], usable[first:last][part]
        events = seen.times, 1 / problem.period, seen.polarities
        return gradient_of_all(*events, *pixels, fit.unknowns, problem.linear_light, threshold, fit.noises, fit.lonely)

    total = np.sum(in_parts(sums, last - first, bounds[-1] - bounds[0] > 150_000), axis=0)
    (mass, excess, nominal), factor = total[size:], fit.normals[:size, :size]
    if not mass > 0 or not factor.diagonal().all():
        fit.reports[INLIERS] = 0
        return 1.0
    growth = float(mass / fit.reports[MASS])
    normal, series = factor.T @ factor, np.arange(SERIES, size)
    # In a long silence the series is so loosely held that the tables' rounding would move it: there the pilot stands.
    normal[series, series] += LOOSE * normal[series, series].mean()
    step = np.linalg.solve(normal, total[:size]) / (growth * FIRMNESS)  # weights alone make too short a step
    fit.unknowns[:] -= step
    fit.reports[GAIN] = 1 + excess / nominal - step @ fit.gauges[:size]
    return growth


def prepare() -> None:
    """Load or compile the stages that only some windows reach."""
    none, unknowns = np.empty(0), np.ones(SERIES + 2)
    gradient_of_all(
        none,
        1.0,
        np.empty(0, np.int8),
        np.zeros(1, np.int64),
        np.ones((0, 2)),
        none > 0,
        unknowns,
        False,
        1.0,
        unknowns,
        np.zeros(BINS_PER_HARMONIC, bool),
    )
    _scaled_series(np.empty((0, 0, 0)), np.empty((0, 0)), none, none, np.empty((0, 0, 0)), np.empty((0, 0)))


def fit_increments(problem: Problem, observation: Observation) -> SeriesFit:
    none = np.empty((0, 0, 0)), np.empty((0, 0)), np.zeros(observation.signals, bool), 0, 0, np.nan
    if not len(observation.times):
        return SeriesFit(*none)
    (unknowns, normals, _, _, reports, _), growth = _fit_pixels(problem, observation)
    enough = reports[:, DOF] > 0
    present = enough & (reports[:, NOISE] < MOST_NOISE) & (reports[:, INLIERS] > 0.55) & (reports[:, GAIN] > 0.5)
    complaint = ""
    if present.sum() < 0.75 * enough.sum():
        complaint = "the pixels' increments match no signal of this period"
    present &= np.diagonal(normals, axis1=1, axis2=2)[:, SERIES:-1].all(axis=1)
    if not present.any():
        return SeriesFit(*none, complaint)
    if not present.all():
        unknowns, normals, reports, growth = unknowns[present], normals[present], reports[present], growth[present]
    report, threshold = reports.T, observation.thresholds[observation.signal_bounds[:-1][present], 1]
    # A signal with few residuals of its own may look far quieter than it is, so it borrows from the others.
    own, borrowed = report[VARIANCE] / threshold**2, min(BORROWED_DOF, report[DOF].sum() - report[DOF].max())
    variance = (own * report[DOF] + borrowed * np.quantile(own, 0.7)) / (report[DOF] + borrowed)
    variance = np.maximum(variance, own) * threshold**2
    stretch, leverage = (1 / variance) @ reports[:, [STRETCH, LEVERAGE]]
    allowed = MOST_STRETCH + problem.tolerance * problem.period_tracked / 3
    # Where the pixels are quiet at the window's ends, the period is loosely held and this test is biased.
    sigmas = 5 if leverage > 1e6 else 12
    if leverage > 0 and abs(stretch) / leverage > max(allowed + 2 / np.sqrt(leverage), sigmas / np.sqrt(leverage)):
        complaint = f"the events fit a period near {problem.period / (1 + stretch / leverage):.5g} s far better"
    # Every pixel departs from the model in the same way, so beyond some number more of them do not help.
    shared = (SHARED_ERROR**2 + (SHARED_BIAS * report[NOISE] ** 2) ** 2) * threshold**2 * report[MASS]
    # Noise in the times that are regressed on shrinks the series; the mean threshold shows by how much.
    size = unknowns.shape[1] - SERIES + 1
    factor, target = np.zeros((len(reports), size, size)), np.zeros((len(reports), size))
    _scaled_series(normals, unknowns, (variance / growth + shared) ** -0.5, report[GAIN].copy(), factor, target)
    return SeriesFit(
        factor,
        target,
        present,
        factor.shape[0] * (factor.shape[1] - 1),
        float(report[DOF].sum()),
        float(np.sqrt((report[NOISE] ** 2).mean())),
        complaint,
        np.hypot((0.02 if problem.calibrated else 0.1) / np.sqrt(2 * reports[:, [PIXELS]]), 0.003),
        abs(stretch) / leverage / 2 if stretch**2 > sigmas**2 / 2 * leverage > 0 else 0.0,
        float(np.sqrt(np.mean(variance / (variance + growth * shared)))),
    )
