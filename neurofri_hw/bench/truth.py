"""Laying a decoded window beside the stimulus that caused it."""

from bisect import bisect_left
from fractions import Fraction
from functools import partial
from math import ceil, remainder

import numpy as np

from neurofri_hw.core.results import Comparison, Result
from neurofri_hw.fri.estimate import pair_delays
from neurofri_hw.fri.problem import MOST_CLOCK_ERROR
from neurofri_hw.report.summary import summarise
from neurofri_hw.rig.schema import Rig
from neurofri_hw.stimulus.signal import Stimulus

CAMERA_LATENCY_S = 1e-3


class Truth:
    """Triggers say when each cycle of the stimulus began. Without them, the best-fitting moment is taken."""

    def __init__(
        self, rig: Rig, stimulus: Stimulus, triggers: list[int], ticks_per_second: int, results: list[Result]
    ) -> None:
        assert stimulus.delays is not None
        self._stimulus, self._delays, self._triggers, self._rate = stimulus, stimulus.delays, triggers, ticks_per_second
        camera, expect = rig.sensor.kind.camera, rig.expect
        self._latency = CAMERA_LATENCY_S * camera if expect.latency is None else expect.latency
        self._any_gain = camera if expect.any_gain is None else expect.any_gain
        self._border = self._latency + (expect.delay_error or 1e-3 * stimulus.period)
        self._repeats, self._triggered = rig.signal.repeats, rig.window.start == "trigger"
        self._folded, self._stretch = rig.window.periods, None
        if len(triggers) > 1 and (
            cycles := round((spacing := float(np.median(np.diff(triggers))) / self._rate) / stimulus.cycle)
        ):
            self._stretch = spacing / cycles / stimulus.cycle  # the light's clock against the sensor's
        elif camera and self._repeats:
            self._stretch = _stretch_of(results, stimulus.period)

    def compare(self, result: Result, start: Fraction) -> Comparison:
        found = np.array(result.delays_s)
        stretch = self._stretch or (result.period_s / self._stimulus.period if self._repeats else 1.0)
        if self._triggers:
            nearest = max(bisect_left(self._triggers, start * self._rate + 1) - 1, 0)
            origin = float(Fraction(self._triggers[nearest], self._rate) - start)
            return self._at(result, origin, stretch, self._latency)
        origins = (found[:1, None] - stretch * self._delays).ravel().tolist()
        trials = [self._at(result, origin, stretch, np.inf) for origin in origins]
        if not trials:  # nothing was found, so there is nothing to align
            return self._at(result, 0.0, stretch, 0.0) if self._repeats else _nothing(result)
        return min(trials, key=lambda trial: _badness(trial, result.period_s))

    def _at(self, result: Result, origin: float, stretch: float, latency: float) -> Comparison:
        found, period, cycle = np.array(result.delays_s), result.period_s, stretch * self._stimulus.cycle
        times, which = (origin + stretch * self._delays) % cycle, np.arange(len(self._delays))
        if not self._repeats:
            laps = np.arange(-1, ceil(period / cycle) + 1)
            times, which = (times + cycle * laps[:, None]).ravel(), np.tile(which, len(laps))
            # What lies on a border may fairly be reported on either side of it.
            seen = np.zeros(len(times), bool)
            if len(found):
                apart = found[:, None] - times
                lag = np.median(np.take_along_axis(apart, np.abs(apart).argmin(axis=1)[:, None], axis=1))
                seen[np.abs(apart - np.clip(lag, -self._border, self._border)).argmin(axis=1)] = True
                seen &= np.abs(apart).min(axis=0) <= self._border
            inside = np.minimum(times, period - times)
            keep = (inside > self._border) | (seen & (inside >= -self._border))
            if result.partial:
                keep &= times <= found.max(initial=-np.inf) + self._border
            times, which = times[keep], which[keep]
        times, which = np.sort(times), which[np.argsort(times)]
        known = self._stimulus.amplitudes
        wanted = np.full((len(result.amplitudes), len(times)), np.nan) if known is None else known[:, which]
        gains, comparison = np.ones(len(wanted)), partial(Comparison, result, remainder(origin, cycle), times, wanted)
        if len(times) != len(found) or not len(found):
            return comparison(np.empty(0, int), np.empty(0), 0.0, 0.0, gains)
        order, errors = pair_delays(found, times, period) if self._repeats else (np.arange(len(found)), found - times)
        common = float(
            np.clip(np.average(errors, weights=np.array(result.delay_std_s)[order] ** -2), -latency, latency)
        )
        errors = errors - common
        got = np.array(result.amplitudes, float)[:, order]
        if known is None:
            return comparison(order, errors, common, 0.0, gains)
        if got.shape != wanted.shape:
            return comparison(order, errors, common, np.inf, gains)
        if self._any_gain:
            gains = np.abs((got * wanted).sum(axis=1)) / np.maximum((got**2).sum(axis=1), 1e-300)
        off = np.abs(gains[:, None] * got - wanted).max(axis=1) / np.maximum(np.abs(wanted).max(axis=1), 1e-300)
        return comparison(order, errors, common, float(np.nan_to_num(off).max()), gains)


def _stretch_of(results: list[Result], period: float) -> float | None:
    """With no triggers, the light's clock shows only in how the delays slide."""
    for light in summarise(results).lights:
        if light["rate_hz"] and abs((stretch := 1 / (light["rate_hz"] * period)) - 1) < MOST_CLOCK_ERROR:
            return float(stretch)
    return None


def _nothing(result: Result) -> Comparison:
    rows, none = len(result.amplitudes), np.empty(0)
    return Comparison(result, 0.0, none, np.empty((rows, 0)), none.astype(int), none, 0.0, 0.0, np.ones(rows))


def _badness(trial: Comparison, period: float) -> float:
    if len(trial.true_delays) != len(trial.result.delays_s):
        return np.inf
    return float(np.abs(trial.delay_errors).max() / period + 0.01 * min(trial.amplitude_error, 10))


def worst_sigmas(rig: Rig, comparisons: list[Comparison]) -> float:
    """The largest delay error of one run, in standard deviations.

    A camera that sees steps has a latency of its own for each sign, which the error bars leave out.
    """
    paired = [comparison for comparison in comparisons if len(comparison.order)]
    if not paired:
        return 0.0
    errors = np.concatenate([one.delay_errors for one in paired])
    stds = np.concatenate([np.array(one.result.delay_std_s)[one.order] for one in paired])
    if rig.sensor.kind.camera and rig.signal.degree == 0 and not rig.filtered:
        rising = np.concatenate([np.array(one.result.amplitudes[0], float)[one.order] > 0 for one in paired])
        allowed = CAMERA_LATENCY_S if rig.expect.latency is None else rig.expect.latency
        for mine in (rising, ~rising):
            errors[mine] -= np.clip(np.median(errors[mine]), -allowed, allowed) if mine.any() else 0.0
    return float(np.abs(errors / stds).max())
