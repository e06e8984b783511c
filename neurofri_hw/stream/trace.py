"""A decoded window as something to draw."""

import numpy as np

from neurofri_hw.core.results import Trace
from neurofri_hw.fri.estimate import Estimate
from neurofri_hw.fri.no_kernel.arrivals import Arrivals
from neurofri_hw.fri.signals import Signal, TrigPolynomial
from neurofri_hw.stream.windows import Decoded

MOST_CHANNELS = 48
MOST_DRAWN = 4000
POINTS = 600
RATE_BINS = 300
EYE_BITS, EYE_POINTS = 400, 49


def trace_of(window: Decoded) -> Trace | None:
    if window.arrivals is not None:
        return _rates_of(window, window.arrivals)
    seen, period = window.observation, window.problem.period
    if seen is None or not len(seen.times):
        return None
    signal = int(np.argmax(np.diff(seen.signal_bounds) > 0))
    first, last = seen.signal_bounds[signal : signal + 2]
    counts = np.diff(seen.channel_bounds[first : last + 1])
    typical = (
        np.flatnonzero((counts >= np.median(counts)) & (counts <= 3 * np.median(counts)))
        if len(counts) > 4
        else np.arange(len(counts))
    )
    shown = first + typical[:: max(1, len(typical) // MOST_CHANNELS)][:MOST_CHANNELS]
    fit_times, fit = _curve(window, signal)
    columns: list[list[np.ndarray]] = [[], [], [], []]
    for row, channel in enumerate(shown):
        begin, end = seen.channel_bounds[channel : channel + 2]
        if sum(map(len, columns[0])) >= MOST_DRAWN:
            break
        times, signs = seen.times[begin:end], seen.polarities[begin:end]
        levels = np.cumsum(signs * seen.thresholds[channel, (signs > 0).astype(int)])
        folded = times % period if window.problem.repeats or window.problem.filtered else times
        if len(fit):
            apart = np.interp(folded, fit_times, fit) - levels
            # A camera's levels drift, since its ON and OFF thresholds differ.
            drifts = window.problem.sensor.camera and window.problem.filtered and np.ptp(times) > 0
            levels += np.polyval(np.polyfit(times, apart, 1), times) if drifts else np.median(apart)
        inside = np.flatnonzero((folded >= 0) & (folded < period))
        inside = inside[_extremes(levels[inside])]
        for column, values in zip(columns, (folded, signs > 0, np.full(len(times), row), levels)):
            column.append(values[inside])
    times, on, rows, levels = map(np.concatenate, columns)
    return Trace(window.result, times, on, rows, levels, fit_times, fit, pulses=callable(window.problem.model))


def _extremes(values: np.ndarray) -> np.ndarray:
    """Which to draw. Of too many, the lowest and the highest of each run, so that no wave is lost."""
    if len(values) <= MOST_DRAWN:
        return np.arange(len(values))
    run = -(-2 * len(values) // MOST_DRAWN)
    runs = np.pad(values, (0, -len(values) % run), "edge").reshape(-1, run)
    return np.unique(np.array([runs.argmin(axis=1), runs.argmax(axis=1)]) + run * np.arange(len(runs)))


def _curve(window: Decoded, signal: int) -> tuple[np.ndarray, np.ndarray]:
    """The fitted signal, at ascending times in the window."""
    problem, estimate = window.problem, window.estimate
    if not len(estimate.delays):
        return np.empty(0), np.empty(0)
    if estimate.curves is None:
        times = np.linspace(0, problem.period, POINTS)
        return times, _fit(window, signal, times)
    times, rows = estimate.curves()
    values = rows[signal]
    times = times % problem.period if problem.repeats or problem.filtered else times
    inside = np.argsort(times)[slice(*np.sort(times).searchsorted((0, problem.period)))]
    drawn = inside[_extremes(values[inside])]
    return times[drawn], values[drawn]


def _fit(window: Decoded, signal: int, times: np.ndarray) -> np.ndarray:
    problem, delays = window.problem, window.estimate.delays
    amplitudes = np.nan_to_num(window.estimate.amplitudes[signal])
    if problem.filtered:
        sums = np.exp(-2j * np.pi * np.outer(np.arange(len(problem.gains)), delays / problem.period)) @ amplitudes
        values = TrigPolynomial(problem.gains * sums, problem.period)(times)
        return np.log(np.maximum(1 + values - values.mean(), 0.03)) if problem.linear_light else values
    if problem.repeats:
        return Signal(problem.model, problem.period, delays, amplitudes)(times)
    return np.asarray((times[:, None] >= delays) @ amplitudes)  # steps that do not repeat


def _rates_of(window: Decoded, arrivals: Arrivals) -> Trace | None:
    """Each polarity's rate in bins, and the fitted rate over the same bins: ON forwards, then OFF backwards."""
    inside, period = arrivals.between(0, arrivals.folds * arrivals.period), arrivals.period
    if not len(inside.times):
        return None
    bins = min(RATE_BINS, max(RATE_BINS // 6, len(inside.times) // 8))
    centres, signs = (np.arange(bins) + 0.5) * (period / bins), np.array([[-1.0], [1.0]]) / arrivals.folds
    counts = [np.histogram(inside.times[inside.on == on] % period, bins, (0, period))[0] for on in (False, True)]
    seen, fit_times, fit = signs * counts * (bins / period), np.empty(0), np.empty(0)
    if window.estimate.rates is not None and window.estimate.status == "ok":
        finer = (np.arange(bins * 32) + 0.5) * (period / bins / 32)
        off, on = signs * window.estimate.rates(finer).reshape(2, bins, -1).mean(axis=2)
        fit_times, fit = np.append(centres, centres[::-1]), np.append(on, off[::-1])
    on_bins = np.repeat([False, True], bins)
    drawn = np.tile(centres, 2), on_bins, np.zeros(2 * bins), seen.ravel(), fit_times, fit
    return Trace(window.result, *drawn, rates=True, eye=_eye(window.estimate))


def _eye(estimate: Estimate) -> np.ndarray | None:
    """The signed rate from half a bit before each bit's start until half a bit after its end."""
    message = estimate.message
    if message is None or message.first_bit is None or estimate.curves is None:
        return None
    times, (rates,) = estimate.curves()
    places = np.arange(min(len(message.bits), EYE_BITS))[:, None] + np.linspace(-0.5, 1.5, EYE_POINTS)
    return np.asarray(np.interp(message.first_bit + places * message.bit, times, rates))
