"""The Fourier series from levels: for encoders whose errors do not add up from one event to the next."""

import numpy as np

from neurofri_hw.core.compiling import compiled, inlined
from neurofri_hw.fri.inference.tests import RISKS, ROUNDING, chi_squared_limit, z_limit
from neurofri_hw.fri.linalg import evaluate, fill_harmonics, orthogonalise, solve_upper
from neurofri_hw.fri.problem import Observation, Problem
from neurofri_hw.fri.series.fit import SeriesFit

ADC_ROUNDING = 12**-0.5  # in steps
FEWEST_RESIDUALS = 4  # with fewer, the noise cannot be measured and must be negligible
MOST_LEVEL_NOISE = 0.9  # in thresholds: noise of a whole one would make events by itself
BORROWED_LEVELS = 10  # a signal with few residuals of its own borrows so many from the others
MOST_CORRELATION = 0.9  # of neighbouring residuals, that the variances are inflated for
SMOOTH = 0.5  # the correlation of residuals two samples apart, from which on they are a signal and no noise
FRAIL_PIVOT, DEPENDENT = 1e-4, 1e-11  # beside the usual pivot, and beside the largest singular value
SIGMAS = z_limit(RISKS.misfit)

# What `_fit_signals` reports of each signal.
RANK, DOF, SQUARES, POWER, SLOPE, THRESHOLD, NEXT, LATER, SKEW, LEVERAGE, EVENTS, FRAIL, REPORTED = range(13)


@inlined
def _centre(columns: np.ndarray, first: int, last: int) -> None:
    for column in range(len(columns)):
        mean = 0.0
        for i in range(first, last):
            mean += columns[column, i]
        mean /= last - first
        for i in range(first, last):
            columns[column, i] -= mean


@compiled
def _fit_signals(
    phases: np.ndarray,
    polarities: np.ndarray,
    measured: np.ndarray,
    channel_bounds: np.ndarray,
    signal_bounds: np.ndarray,
    thresholds: np.ndarray,
    initial: np.ndarray,
    apart: float,
    factors: np.ndarray,
    targets: np.ndarray,
    reports: np.ndarray,
) -> None:
    size = factors.shape[1]
    for signal in range(len(factors)):
        channels = range(signal_bounds[signal], signal_bounds[signal + 1])
        begin, end = channel_bounds[signal_bounds[signal]], channel_bounds[signal_bounds[signal + 1]]
        count, report, phase = end - begin, reports[signal], phases[begin:end]
        basis, columns = np.empty((3, count)), np.empty((size + 1, count))
        fill_harmonics(phase, 1, basis)
        fill_harmonics(phase, size // 2, columns)
        offsets = 0
        for channel in channels:
            first, last = channel_bounds[channel] - begin, channel_bounds[channel + 1] - begin
            floating, steps = np.isnan(initial[channel]), 0
            for i in range(first, last):
                steps += polarities[begin + i]
                columns[size, i] = steps * thresholds[channel, 1] + (0.0 if floating else initial[channel])
                if len(measured):
                    columns[size, i] = measured[begin + i]
            report[THRESHOLD] += (last - first) * thresholds[channel, 1] / max(count, 1)
            if floating and last > first:
                _centre(columns, first, last)
                offsets += 1
        factor = np.zeros((size, size + 1))
        rank = orthogonalise(columns, size, factor)
        coefficients = np.empty(size)
        for j in range(size):
            coefficients[j] = targets[signal, j] = factor[j, size]
            report[FRAIL] += 0 < factor[j, j] < FRAIL_PIVOT * np.sqrt(count)
            report[POWER] += factor[j, size] ** 2 if j else 0.0
            for k in range(size):
                factors[signal, j, k] = factor[j, k]
        report[RANK], report[DOF], report[EVENTS] = rank, count - rank - offsets, count
        if rank - (factor[0, 0] != 0) < size - 1:  # a harmonic is not determined
            report[DOF] = -1
        solve_upper(factor, coefficients)

        # What a slightly different period would add to the fit: is the residual made of it?
        residual, skew = columns[size], np.empty((2, count))
        evaluate(coefficients[1:], basis, skew[1], skew[0])
        for i in range(count):
            report[SQUARES] += residual[i] ** 2
            report[SLOPE] += skew[0, i] ** 2
            skew[0, i] *= phase[i]
        for channel in channels:
            first, last = channel_bounds[channel] - begin, channel_bounds[channel + 1] - begin
            if np.isnan(initial[channel]) and last > first:
                _centre(skew, first, last)
            later = first
            for i in range(first, last - 1):
                report[NEXT] += residual[i] * residual[i + 1]
                while later < last and phase[later] <= phase[i] + apart:
                    later += 1
                report[LATER] += residual[i] * residual[later] if later < last else 0.0
        for j in range(size):
            overlap = 0.0
            for i in range(count):
                overlap += columns[j, i] * skew[0, i]
            for i in range(count):
                skew[0, i] -= overlap * columns[j, i]
        for i in range(count):
            report[SKEW] += skew[0, i] * residual[i]
            report[LEVERAGE] += skew[0, i] ** 2


@compiled
def _weigh(
    reports: np.ndarray, timing: float, board: bool, factors: np.ndarray, targets: np.ndarray
) -> tuple[np.ndarray, float, bool]:
    """Scale each signal's fit by its noise.

    Returns the reports summed (those that hold squares of levels, in units of the noise), the pooled variance in
    thresholds, and whether any signal's noise is well above what rounding explains.
    """
    totals, relative, noisy = np.zeros(reports.shape[1]), 0.0, False
    for report in reports:
        totals[RANK] += report[RANK]
        totals[DOF] += report[DOF]
        totals[EVENTS] += report[EVENTS]
        totals[FRAIL] += report[FRAIL]
        relative += report[SQUARES] / report[THRESHOLD] ** 2
    pooled, measured = relative / max(totals[DOF], 1), totals[DOF] >= FEWEST_RESIDUALS
    variances = np.empty(len(reports))
    for n, report in enumerate(reports):
        floor = (ROUNDING**2 * report[POWER] + timing * report[SLOPE]) / report[EVENTS]
        floor += board * (ADC_ROUNDING**2 / 2 if measured else 1.0)
        own = (report[SQUARES] + BORROWED_LEVELS * pooled * report[THRESHOLD] ** 2) / (report[DOF] + BORROWED_LEVELS)
        variances[n] = max(own * measured, floor)
        noisy |= variances[n] > 4 * floor
        for column in (SQUARES, NEXT, LATER, SKEW, LEVERAGE, POWER):
            totals[column] += report[column] / variances[n]
    correlation, inflation = min(totals[NEXT] / max(totals[SQUARES], 1e-300), MOST_CORRELATION), 1.0
    if correlation > 3 / np.sqrt(totals[EVENTS]):  # events made from the same samples share their errors
        inflation = (1 + correlation) / (1 - correlation)
    for n in range(len(reports)):
        scale = 1 / np.sqrt(variances[n] * inflation)
        for j in range(targets.shape[1]):
            targets[n, j] *= scale
            for k in range(targets.shape[1]):
                factors[n, j, k] *= scale
    return totals, pooled, noisy


def prepare() -> None:
    """Load or compile the stage that only a window with enough events reaches."""
    _weigh(np.ones((1, REPORTED)), 0.0, False, np.ones((1, 1, 1)), np.ones((1, 1)))


def fit_levels(problem: Problem, observation: Observation) -> SeriesFit:
    assert problem.harmonics is not None
    size, signals = 2 * problem.harmonics + 1, observation.signals
    factor, target, reports = np.empty((signals, size, size)), np.empty((signals, size)), np.zeros((signals, REPORTED))
    _fit_signals(
        observation.times / problem.period,
        observation.polarities,
        np.empty(0) if observation.measured is None else observation.levels,
        observation.channel_bounds,
        observation.signal_bounds,
        observation.thresholds,
        observation.initial,
        2 * problem.sample_interval / problem.period,
        factor,
        target,
        reports,
    )
    present = reports[:, DOF] >= 0
    if not present.all():
        factor, target, reports = factor[present], target[present], reports[present]
    if not len(reports):
        return SeriesFit(factor, target, present, 0, 0, np.nan)
    timing = (problem.tick / problem.period) ** 2 / 12 + 1e-32 * (observation.span[1] / problem.period) ** 2
    totals, pooled, noisy = _weigh(reports, timing, problem.sensor.sampled, factor, target)
    total = totals.tolist()
    dof = total[DOF] if total[DOF] >= FEWEST_RESIDUALS else np.inf
    unexplained = total[SQUARES] > problem.tolerance**2 * total[POWER] and (
        noisy if dof < np.inf else total[SQUARES] > chi_squared_limit(FEWEST_RESIDUALS, RISKS.misfit)
    )
    complaint = _complaint(problem, total, pooled) if unexplained else ""
    equations = _telling_equations(factor) if total[FRAIL] else int(total[RANK])
    return SeriesFit(factor, target, present, equations, dof, pooled**0.5, complaint)


def _telling_equations(factor: np.ndarray) -> int:
    """Channels that fire together differ by rounding alone. That raises the rank, but can refute no wrong signal."""
    strengths = np.linalg.svd(factor, compute_uv=False)
    return int((strengths > DEPENDENT * strengths[:, :1]).sum())


def _complaint(problem: Problem, total: list[float], pooled: float) -> str:
    """Whether a residual is more than noise."""
    squares, skew, leverage = total[SQUARES], total[SKEW], total[LEVERAGE]
    smooth = total[LATER] / squares > max(SMOOTH, SIGMAS / total[EVENTS] ** 0.5)
    if total[DOF] < FEWEST_RESIDUALS or pooled > MOST_LEVEL_NOISE**2 or smooth:
        return f"the levels stray {pooled**0.5:.2g} thresholds from any signal of this period"
    if leverage > 0 and skew**2 / leverage / squares > 1 - RISKS.false_alarm ** (2 / (total[DOF] - 1)):
        return f"the events fit a period near {problem.period / (1 + skew / leverage):.5g} s far better"
    return ""
