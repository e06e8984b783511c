"""The Fourier series from levels: for encoders whose errors do not add up from one event to the next."""

import numpy as np

from neurofri_hw.fri.linalg import compiled, evaluate, fill_harmonics, orthogonalise, solve_upper
from neurofri_hw.fri.problem import Observation, Problem
from neurofri_hw.fri.series import SeriesFit

ROUNDING = 2e-15  # of a level, relative to the signal
ADC_ROUNDING = 12**-0.5  # in steps
FEWEST_RESIDUALS = 4  # with fewer, the noise cannot be measured and must be negligible
MOST_NOISE = 0.9  # in thresholds

# What `_fit_signals` reports of each signal.
RANK, DOF, SQUARES, POWER, SLOPE, THRESHOLD, NEXT, LATER, STRETCH, LEVERAGE, EVENTS = range(11)


@compiled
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
        basis, columns = np.empty((size, count)), np.empty((size + 1, count))
        fill_harmonics(phase, size // 2, basis)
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
            report[POWER] += factor[j, size] ** 2 if j else 0.0
            for k in range(size):
                factors[signal, j, k] = factor[j, k]
        report[RANK], report[DOF], report[EVENTS] = rank, count - rank - offsets, count
        solve_upper(factor, coefficients)

        # What a slightly different period would add to the fit: is the residual made of it?
        residual, stretch = columns[size], np.empty((2, count))
        evaluate(coefficients[1:], basis, stretch[1], stretch[0])
        for i in range(count):
            report[SQUARES] += residual[i] ** 2
            report[SLOPE] += stretch[0, i] ** 2
            stretch[0, i] *= phase[i]
        for channel in channels:
            first, last = channel_bounds[channel] - begin, channel_bounds[channel + 1] - begin
            if np.isnan(initial[channel]) and last > first:
                _centre(stretch, first, last)
            later = first
            for i in range(first, last - 1):
                report[NEXT] += residual[i] * residual[i + 1]
                while later < last and phase[later] <= phase[i] + apart:
                    later += 1
                report[LATER] += residual[i] * residual[later] if later < last else 0.0
        for j in range(size):
            overlap = 0.0
            for i in range(count):
                overlap += columns[j, i] * stretch[0, i]
            for i in range(count):
                stretch[0, i] -= overlap * columns[j, i]
        for i in range(count):
            report[STRETCH] += stretch[0, i] * residual[i]
            report[LEVERAGE] += stretch[0, i] ** 2


def fit_levels(problem: Problem, observation: Observation) -> SeriesFit:
    assert problem.harmonics is not None
    size, signals = 2 * problem.harmonics + 1, observation.signals
    factor, target, reports = (
        np.empty((signals, size, size)),
        np.empty((signals, size)),
        np.zeros((signals, EVENTS + 1)),
    )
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
    present = (reports[:, DOF] >= 0) & (reports[:, RANK] - (factor[:, 0, 0] != 0) == size - 1)
    if not present.all():
        factor, target, reports = factor[present], target[present], reports[present]
    if not len(reports):
        return SeriesFit(factor, target, present, 0, 0, np.nan)

    report = reports.T
    total = reports.sum(axis=0).tolist()
    dof, events = total[DOF], total[EVENTS]
    timing = (problem.tick / problem.period) ** 2 / 12 + 1e-32 * (observation.span[1] / problem.period) ** 2
    floor = (ROUNDING**2 * report[POWER] + timing * report[SLOPE]) / report[EVENTS]
    measured = dof >= FEWEST_RESIDUALS
    if problem.sensor == "board":
        floor += ADC_ROUNDING**2 / 2 if measured else 1.0
    relative = report[SQUARES] / report[THRESHOLD] ** 2
    pooled = float(relative.sum()) / max(dof, 1)
    # A signal with few residuals of its own borrows from the others.
    variance = (relative + 10 * pooled) / (report[DOF] + 10) * report[THRESHOLD] ** 2 if measured else 0.0
    variance = np.maximum(variance, floor)

    squares, next_one, later, stretch, leverage, power = (1 / variance) @ reports[:, _TESTED]
    complaint, inflation = "", 1.0
    if squares > 0:
        correlation = min(next_one / squares, 0.9)
        if correlation > 3 / np.sqrt(events):  # events made from the same samples share their errors
            inflation = (1 + correlation) / (1 - correlation)
        unexplained = squares > problem.tolerance**2 * power and (variance > 4 * floor if measured else squares > 25)
        if np.any(unexplained):
            stretched = stretch**2 / leverage / squares if leverage > 0 else 0.0
            if not measured or pooled > MOST_NOISE**2 or later / squares > max(0.5, 4 / np.sqrt(events)):
                complaint = f"the levels stray {np.sqrt(pooled):.2g} thresholds from any signal of this period"
            elif stretched > 1 - 1e-5 ** (2 / (dof - 1)):
                period = problem.period / (1 + stretch / leverage)
                complaint = f"the events fit a period near {period:.5g} s far better"
    scale = 1 / np.sqrt(variance * inflation)
    return SeriesFit(
        factor * scale[:, None, None],
        target * scale[:, None],
        present,
        int(total[RANK]),
        dof if measured else np.inf,
        np.sqrt(pooled),
        complaint,
    )


_TESTED = np.array([SQUARES, NEXT, LATER, STRETCH, LEVERAGE, POWER])
