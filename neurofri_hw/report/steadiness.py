"""A repeating signal's innovations over a run, in constant memory: their rate, their places and their scatter."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from neurofri_hw.core.results import Result
from neurofri_hw.fri.inference.clock import Clock
from neurofri_hw.fri.inference.following import Follower, Tick
from neurofri_hw.fri.inference.rate import Rate, Stretch

BLOCK = 256  # rows that wait to be added to the sums
# A signal repeats if this share of its windows has one count, and they scatter by less than this share of a spacing.
USUAL_COUNT, STEADY = 0.7, 0.05
PERIOD_ERROR, MOST_SLIDE = 0.01, 0.05  # of a period: how far off a rig's may be, if a window's delays slide no more
MOST_STRETCHES = 32  # the longest are kept
AGREE = 3.0  # standard deviations; a stretch whose rate is so near to the longest one's is averaged with it


def _follower_from(first: Result) -> Follower:
    error = min(PERIOD_ERROR, MOST_SLIDE / first.folds)
    return Follower(Clock(first.period_s, error * first.period_s, every=first.folds))


def _tick(follower: Follower, result: Result, origin: float) -> Tick | None:
    middle = result.start_s - origin + (result.folds - 1) // 2 * result.period_s
    noises = result.delay_noise_s or result.delay_std_s
    return follower.follow([middle + delay for delay in result.delays_s], [noise**2 for noise in noises])


class Steadiness:
    """Of windows with one count. Where the signal need not repeat, its delays are taken from each window's start."""

    def __init__(self, first: Result, repeats: bool) -> None:
        self.count, self.period, self.windows, self.in_step = len(first.delays_s), first.period_s, 0, 0
        self._origin, self._follower = first.start_s, _follower_from(first) if repeats else None
        self._stretches: list[Stretch] = []
        self._rows: list[list[float]] = []
        self._first: np.ndarray | None = None  # the first row, which the others are taken from
        self._sums, self._products = np.zeros((5, self.count)), np.zeros((self.count, self.count))
        self._taken, self._scatter = 0, 0.0

    def add(self, result: Result) -> None:
        self.windows += 1
        order, lags = list(range(self.count)), [delay / self.period for delay in result.delays_s]
        if self._follower:
            if (tick := _tick(self._follower, result, self._origin)) is None:
                return
            self._count_in(tick)
            order, lags = tick.order, tick.lags
        self.in_step += not self._follower or self.windows == 1 or self._follower.ticks > 1
        fields = result.delays_s, result.delay_noise_s or result.delay_std_s, result.delay_std_s, result.amplitudes[0]
        self._rows.append(lags + [field[k] or 0.0 for field in fields for k in order])
        if len(self._rows) >= BLOCK:
            self._fold()

    def _count_in(self, tick: Tick) -> None:
        if not tick.is_first:
            self._stretches[-1].add(tick.number, tick.time, tick.variance)
            return
        if len(self._stretches) >= MOST_STRETCHES:
            self._stretches.remove(min(self._stretches, key=lambda stretch: stretch.ticks))
        self._stretches.append(Stretch(tick.number, tick.time, tick.variance))

    def _fold(self) -> None:
        if not self._rows:
            return
        rows, self._rows = np.reshape(self._rows, (-1, 5, self.count)), []
        self._first = rows[0] if self._first is None else self._first
        lags, delays, noises, stds, amplitudes = rows.transpose(1, 0, 2)
        lags = (lags - self._first[0] + 0.5) % 1 - 0.5
        around = (delays - self._first[1] + self.period / 2) % self.period - self.period / 2
        self._sums += np.sum([lags, around, noises**2, stds**2, amplitudes], axis=1)
        self._products += lags.T @ lags
        self._scatter += len(rows) * self._follower.clock.scatter**2 if self._follower else 0.0
        self._taken += len(rows)

    def facts(self) -> dict[str, Any]:
        self._fold()
        assert self._first is not None
        taken, rates = self._taken, self._rates()
        period = 1 / rates["rate_hz"] if rates else self.period
        lags, around, noises, stds, amplitudes = self._sums / taken
        covariance = (self._products - taken * np.outer(lags, lags)) / max(taken - 1, 1) * period**2

        def scatter(weights: np.ndarray) -> float | None:
            """What all innovations share is the scatter about the clock."""
            variance = weights @ covariance @ weights + weights.sum() ** 2 * self._scatter / taken
            return float(np.sqrt(max(variance, 0))) if taken > (2 if self._follower else 1) else None

        each, places = np.eye(self.count), (self._first[0] + lags) * period
        innovations = [
            {
                "delay_s": float((self._first[1, k] + around[k]) % self.period),
                "scatter_s": scatter(each[k]),
                "noise_s": float(np.sqrt(noises[k])),
                "std_s": float(np.sqrt(stds[k])),
                "amplitude": float(amplitudes[k]),
            }
            for k in range(self.count)
        ]
        # A distance's error: what changes averages out over the windows, and the rest does not.
        variances = np.maximum(stds - noises, 0) + noises / taken
        pairs = [(k, (k + 1) % self.count) for k in range(self.count - (not rates or self.count < 2))]
        distances = [
            {"from": k, "to": later, "distance_s": float((places[later] - places[k]) % period)}
            | {"std_s": float(np.sqrt(variances[k] + variances[later])), "scatter_s": scatter(each[later] - each[k])}
            for k, later in pairs
        ]
        return {"innovations": innovations, "distances": distances} | rates

    def _rates(self) -> dict[str, Any]:
        measured = [(stretch, rate) for stretch in self._stretches if (rate := stretch.rate())]
        if not measured:
            return {}
        longest, its = max(measured, key=lambda pair: pair[0].ticks)
        hertz, std = _averaged([rate for _, rate in measured], its)
        stretches = [
            {"from_s": self._origin + one.begin, "to_s": self._origin + one.end}
            | {"rate_hz": rate.hertz, "rate_std_hz": rate.std}
            for one, rate in measured
        ]
        facts: dict[str, Any] = {"rate_hz": hertz, "rate_std_hz": std, "stretches": stretches}
        if np.isfinite(its.drift_std):
            ppm = 1e6 * (longest.end - longest.begin) / its.hertz
            facts |= {"drift_ppm": ppm * its.drift, "drift_std_ppm": ppm * its.drift_std}
        return facts


def _averaged(rates: list[Rate], leading: Rate) -> tuple[float, float]:
    """Those that agree with the leading one. The error grows by Birge's ratio if they agree only barely."""
    agreeing = [one[:2] for one in rates if abs(one.hertz - leading.hertz) <= AGREE * np.hypot(one.std, leading.std)]
    values, stds = np.transpose(agreeing)
    weights = stds**-2.0
    mean = float(weights @ values / weights.sum())
    birge = max(float(weights @ (values - mean) ** 2) / max(len(values) - 1, 1), 1)
    return mean, float(np.sqrt(birge / weights.sum()))


class Course(NamedTuple):
    """The windows that a clock followed, for drawing."""

    results: list[Result]
    ticks: list[Tick]
    hertz: np.ndarray  # what the clock knew after each
    stds: np.ndarray


def course_of(results: Sequence[Result]) -> Course | None:
    """Of the windows of the usual count. None if they do not repeat."""
    found = [result for result in results if result.delays_s]
    counts = Counter(len(result.delays_s) for result in found).most_common(1)
    if not counts or counts[0][1] < max(USUAL_COUNT * len(found), 2):
        return None
    found = [result for result in found if len(result.delays_s) == counts[0][0]]
    follower, rows = _follower_from(found[0]), []
    for result in found:
        if tick := _tick(follower, result, found[0].start_s):
            rows.append((result, tick, follower.clock.period, follower.clock.period_std))
    if sum(not row[1].is_first for row in rows) < USUAL_COUNT * (len(found) - 1):
        return None
    kept, ticks, periods, stds = zip(*rows)
    return Course(list(kept), list(ticks), 1 / np.array(periods), np.array(stds) / np.square(periods))


def about_their_means(results: Sequence[Result]) -> tuple[list[Result], np.ndarray, np.ndarray] | None:
    """The windows that a clock followed, each delay less its stretch's trend, and its noise."""
    if (course := course_of(results)) is None:
        return None
    found, ticks, period = course.results, course.ticks, 1 / float(np.mean(course.hertz))
    numbers, common = np.array([(tick.number, tick.time) for tick in ticks]).T
    for stretch in np.split(np.arange(len(ticks)), [n for n, tick in enumerate(ticks) if n and tick.is_first]):
        powers = np.vander(numbers[stretch] - numbers[stretch].mean(), min(2 + (len(stretch) > 8), len(stretch)))
        common[stretch] -= powers @ np.linalg.lstsq(powers, common[stretch])[0]
    lags = (np.array([tick.lags for tick in ticks]) - ticks[0].lags + 0.5) % 1 - 0.5
    noises = [[(r.delay_noise_s or r.delay_std_s)[k] for k in tick.order] for r, tick in zip(found, ticks)]
    return found, common[:, None] + period * (lags - lags.mean(axis=0)), np.array(noises)
