"""A repeating signal's innovations over a run, in constant memory: their rate, their places and their scatter."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from neurofri_hw.core.results import Result
from neurofri_hw.fri.inference.clock import Clock
from neurofri_hw.fri.inference.following import FIRST, IN_STEP, MISSED, Follower, Tick
from neurofri_hw.fri.inference.rate import FEWEST_FOR_DRIFT, Rate, Stretch

BLOCK = 256  # windows that wait to be followed, and added to the sums, in one call
# A signal repeats if this share of its windows has one count, and they scatter by less than this share of a spacing.
USUAL_COUNT, STEADY = 0.7, 0.05
PERIOD_ERROR, MOST_SLIDE = 0.01, 0.05  # of a period: how far off a rig's may be, if a window's delays slide no more
MOST_STRETCHES = 32  # the longest are kept
LOOSEST = 0.05  # of a rate; with a larger error it is not given
AGREE = 3.0  # standard deviations; a stretch whose rate is so near to the longest one's is averaged with it


def follower_from(first: Result) -> Follower:
    error = min(PERIOD_ERROR, MOST_SLIDE / first.folds)
    return Follower(Clock(first.period_s, error * first.period_s, every=first.folds))


def _middle(result: Result, origin: float) -> float:
    """The start of the window's middle period, which folded delays count from."""
    return result.start_s - origin + (result.folds - 1) // 2 * result.period_s


def tick_of(follower: Follower, result: Result, origin: float) -> Tick | None:
    middle = _middle(result, origin)
    noises = result.delay_noise_s or result.delay_std_s
    return follower.follow([middle + delay for delay in result.delays_s], [noise**2 for noise in noises])


class Steadiness:
    """Of windows with one count. Where the signal need not repeat, its delays are taken from each window's start."""

    def __init__(self, first: Result, repeats: bool) -> None:
        self.count, self.period, self.windows, self.in_step = len(first.delays_s), first.period_s, 0, 0
        self._origin, self._follower = first.start_s, follower_from(first) if repeats else None
        self._learned = first.learned
        self._stretches: list[Stretch] = []
        self._waiting: list[list[Any]] = []  # a row for each: where its delays count from, then four fields
        self._first: np.ndarray | None = None  # the first row, which the others are taken from
        self._sums, self._products = np.zeros((5, self.count)), np.zeros((self.count, self.count))
        self._taken, self._scatter = 0, 0.0

    def add(self, result: Result) -> None:
        self.windows += 1
        noises, amplitudes = result.delay_noise_s or result.delay_std_s, result.amplitudes[0]
        if None in amplitudes:
            amplitudes = [amplitude or 0.0 for amplitude in amplitudes]
        self._waiting.append(
            [_middle(result, self._origin), *result.delays_s, *noises, *result.delay_std_s, *amplitudes]
        )
        if len(self._waiting) >= BLOCK:
            self._fold()

    def _followed(self, middles: np.ndarray, fields: np.ndarray) -> np.ndarray:
        """The windows that keep step, each with a row of lags above its fields, and its innovations in one order."""
        delays, noises, _, amplitudes = fields.transpose(1, 0, 2)
        if self._follower is None:
            self.in_step += len(fields)
            return np.concatenate((delays[:, None] / self.period, fields), axis=1)
        ticks, lags = self._follower.follow_all(middles[:, None] + delays, noises**2)
        seen = ticks["outcome"] != MISSED
        self.in_step += int(np.count_nonzero(ticks["outcome"] == IN_STEP)) + (not self._taken)
        sizes = np.log(np.abs(np.where(amplitudes[:, 0], amplitudes[:, 0], 1.0))) * self._learned
        counted = (ticks[name][seen].tolist() for name in ("outcome", "number", "time", "variance"))
        for outcome, number, time, variance, size in zip(*counted, sizes[seen].tolist()):
            if outcome == FIRST:
                self._begin_a_stretch(number, time)
            self._stretches[-1].add(number, time, variance, size)
        orders = (np.arange(self.count) + ticks["turn"][:, None]) % self.count
        return np.concatenate((lags[:, None], np.take_along_axis(fields, orders[:, None], axis=2)), axis=1)[seen]

    def _begin_a_stretch(self, number: int, time: float) -> None:
        if len(self._stretches) >= MOST_STRETCHES:
            self._stretches.remove(min(self._stretches, key=lambda stretch: stretch.ticks))
        self._stretches.append(Stretch(number, time))

    def _fold(self) -> None:
        if not self._waiting:
            return
        waiting, self._waiting = np.array(self._waiting), []
        rows = self._followed(waiting[:, 0], waiting[:, 1:].reshape(-1, 4, self.count))
        self._first = rows[0] if self._first is None else self._first
        lags, delays, noises, stds, amplitudes = rows.transpose(1, 0, 2)
        lags = (lags - self._first[0] + 0.5) % 1 - 0.5
        around = (delays - self._first[1] + self.period / 2) % self.period - self.period / 2
        self._sums += np.sum([lags, around, noises**2, stds**2, amplitudes], axis=1)
        self._products += lags.T @ lags
        self._scatter += len(rows) * self._follower.clock.scatter.std**2 if self._follower else 0.0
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
            return float(np.sqrt(max(variance, 0))) if taken > 2 else None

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
        rates = [(stretch, stretch.rate()) for stretch in self._stretches]
        measured = [(stretch, rate) for stretch, rate in rates if rate and rate.std < LOOSEST * rate.hertz]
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


def about_their_means(results: Sequence[Result]) -> tuple[list[Result], np.ndarray, np.ndarray] | None:
    """The windows of the usual count, each delay less its stretch's trend, and its noise. None unless they repeat."""
    found = [result for result in results if result.delays_s]
    counts = Counter(len(result.delays_s) for result in found).most_common(1)
    if not counts or counts[0][1] < max(USUAL_COUNT * len(found), 2):
        return None
    found = [result for result in found if len(result.delays_s) == counts[0][0]]
    follower = follower_from(found[0])
    followed = [(result, tick) for result in found if (tick := tick_of(follower, result, found[0].start_s))]
    if sum(not tick.is_first for _, tick in followed) < USUAL_COUNT * (len(found) - 1):
        return None
    found, ticks = [result for result, _ in followed], [tick for _, tick in followed]
    times, late = np.array([(tick.time, -tick.number) for tick in ticks]).T
    for stretch in np.split(np.arange(len(ticks)), [n for n, tick in enumerate(ticks) if n and tick.is_first]):
        terms = min(3 if len(stretch) >= FEWEST_FOR_DRIFT else 2, len(stretch))
        powers = np.vander(times[stretch] - times[stretch].mean(), terms)
        late[stretch] -= powers @ np.linalg.lstsq(powers, late[stretch])[0]
    lags = (np.array([tick.lags for tick in ticks]) - ticks[0].lags + 0.5) % 1 - 0.5
    noises = [[(r.delay_noise_s or r.delay_std_s)[k] for k in tick.order] for r, tick in followed]
    return found, follower.clock.period * (late[:, None] + lags - lags.mean(axis=0)), np.array(noises)
