"""Following a repeating signal's innovations from window to window, in constant memory."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from neurofri_hw.core.results import Result

BLOCK = 256  # rows that wait to be folded into the triangular factor
TREND = 3  # terms: a phase, a rate and a drift
FEWEST_FOR_DRIFT = 8
# A signal repeats if this share of its windows has one count, and they scatter by less than this share of a spacing.
USUAL_COUNT, STEADY = 0.7, 0.05


class Follower:
    """Of windows with one count. Each innovation's time is fitted against the number of periods gone by."""

    def __init__(self, first: Result) -> None:
        self.count, self.period, self.windows = len(first.delays_s), first.period_s, 0
        self._origin, self.cycle, self._last_start = first.start_s, 0, first.start_s
        self._last = list(first.delays_s)  # each innovation's time, less the whole periods
        self._start = first.delays_s[0]
        self._rows: list[list[float]] = []
        self._factor: np.ndarray = np.empty((0, TREND + self.count))
        self._details: list[list[float]] = []
        self._first_delays, self._sums = np.array(first.delays_s), np.zeros((4, self.count))

    def add(self, result: Result) -> tuple[list[float], list[int]]:
        """Returns each innovation's time less the whole periods, and its place among the result's."""
        period, count = self.period, self.count
        if result.start_s < self._last_start:  # the clock was reset, so the time between is unknown
            self._origin = result.start_s + result.delays_s[0] - self._last[0] - (self.cycle + 1) * period
        times, self._last_start = [result.start_s - self._origin + delay for delay in result.delays_s], result.start_s

        def moves(turn: int) -> list[float]:
            return [
                (times[(k + turn) % count] - last + period / 2) % period - period / 2
                for k, last in enumerate(self._last)
            ]

        turn, moved = 0, moves(0)
        if max(map(abs, moved)) > period / count / 8:  # one may have gone over the window's border
            turn = min(range(count), key=lambda turn: sum(move**2 for move in moves(turn)))
            moved = moves(turn)
        order = [(k + turn) % count for k in range(count)]
        self._last = [last + move for last, move in zip(self._last, moved)]
        self.cycle, self.windows = round((times[turn] - self._last[0]) / period), self.windows + 1
        # One that has gone over the border belongs to another cycle, and has slid by one more period's worth.
        slide = (self._last[0] - self._start) / max(self.cycle, 1)
        own = [last - slide * (round((times[k] - last) / period) - self.cycle) for k, last in zip(order, self._last)]
        self._rows.append([1.0, self.cycle, self.cycle**2 / 2, *own])
        fields = result.delays_s, result.delay_noise_s or result.delay_std_s, result.delay_std_s, result.amplitudes[0]
        self._details.append([field[k] or 0.0 for field in fields for k in order])
        if len(self._rows) >= BLOCK:
            self._fold()
        return own, order

    def _fold(self) -> None:
        if self._rows:
            self._factor = np.asarray(np.linalg.qr(np.vstack((self._factor, self._rows)), "r"))
            delays, noises, stds, amplitudes = np.reshape(self._details, (-1, 4, self.count)).transpose(1, 0, 2)
            around = (delays - self._first_delays + self.period / 2) % self.period - self.period / 2
            self._sums += np.sum([around, noises**2, stds**2, amplitudes], axis=1)
            self._rows, self._details = [], []

    def facts(self) -> dict[str, Any]:
        self._fold()
        terms = TREND if self.windows >= FEWEST_FOR_DRIFT else min(self.windows, 2)
        around, noises, stds, amplitudes = self._sums / self.windows
        factor, times = self._factor[:terms, :terms], self._factor[:, TREND:]
        shares = 1 / np.maximum(noises, 1e-60)
        shares /= shares.sum()
        inverse = np.zeros((TREND, terms))
        inverse[:terms] = np.linalg.pinv(factor)
        trend, means = inverse @ times[:terms] @ shares, times[0] / factor[0, 0]
        at_the_middle = np.array([0, 1, self.cycle / 2])
        period = self.period + at_the_middle @ trend

        def scatter(weights: np.ndarray) -> float | None:
            spare = self.windows - terms
            return float(np.linalg.norm(times[terms:] @ weights) / np.sqrt(spare)) if spare > 0 else None

        each = np.eye(self.count)
        innovations = [
            {"delay_s": float((self._first_delays[k] + around[k]) % self.period), "scatter_s": scatter(each[k])}
            | {
                "noise_s": float(np.sqrt(noises[k])),
                "std_s": float(np.sqrt(stds[k])),
                "amplitude": float(amplitudes[k]),
            }
            for k in range(self.count)
        ]
        # A distance's error: what changes averages out over the windows, and the rest does not.
        variances = np.maximum(stds - noises, 0) + noises / self.windows
        pairs = [(k, (k + 1) % self.count) for k in range(self.count - (self.windows < 2 or self.count < 2))]
        distances = [
            {"from": k, "to": later, "distance_s": float((means[later] - means[k]) % period)}
            | {"std_s": float(np.sqrt(variances[k] + variances[later])), "scatter_s": scatter(each[later] - each[k])}
            for k, later in pairs
        ]
        facts: dict[str, Any] = {"innovations": innovations, "distances": distances}
        noise = scatter(shares) or float(np.sqrt(shares**2 @ noises))
        if self.windows > 1:
            rate_std = noise * np.linalg.norm(at_the_middle @ inverse) / period**2
            facts |= {"rate_hz": float(1 / period), "rate_std_hz": float(rate_std)}
        if terms == TREND:
            ppm = 1e6 * self.cycle / period
            facts |= {
                "drift_ppm": float(-ppm * trend[2]),
                "drift_std_ppm": float(ppm * noise * np.linalg.norm(inverse[2])),
            }
        return facts


def about_their_means(results: Sequence[Result]) -> tuple[list[Result], np.ndarray, np.ndarray] | None:
    """The windows of the usual count, each delay less its steady trend, and its noise. None if they do not repeat."""
    found = [result for result in results if result.delays_s]
    counts = Counter(len(result.delays_s) for result in found).most_common(1)
    if not counts or counts[0][1] < max(USUAL_COUNT * len(found), 2):
        return None
    found = [result for result in found if len(result.delays_s) == counts[0][0]]
    follower, cycles, times, noises = Follower(found[0]), [], [], []
    for result in found:
        own, order = follower.add(result)
        cycles.append(follower.cycle)
        times.append(own)
        noises.append([(result.delay_noise_s or result.delay_std_s)[k] for k in order])
    offsets, middle = np.array(times) - np.mean(times, axis=0), np.array(cycles) - np.mean(cycles)
    offsets -= middle[:, None] * (middle @ offsets.mean(axis=1)) / max(middle @ middle, 1)  # the rate's own error
    steady = offsets.std(axis=0) < np.maximum(STEADY * follower.period / follower.count, 3 * np.mean(noises, axis=0))
    return (found, offsets, np.array(noises)) if steady.all() else None
