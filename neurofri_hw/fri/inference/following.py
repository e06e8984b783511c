"""Following a repeating signal's innovations with a clock: which cycle each is in, and when the count is lost."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from neurofri_hw.core.compiling import compiled, inlined
from neurofri_hw.fri.inference.clock import COUNTABLE, Clock, ahead, expects, move, update

MOST_MISSES = 3  # ticks in a row that the clock does not expect, after which it starts again from them. Empirical
LEAST_VARIANCE = 1e-60  # in s², only so that an exact delay has a finite weight

# A window came where the clock expected it, or it did not, or the count of cycles was lost and starts anew with it.
IN_STEP, MISSED, FIRST = range(3)
TICK = np.dtype(
    [
        *((name, "i8") for name in ("outcome", "number", "turn")),  # the first innovation that is followed is at `turn`
        *((name, "f8") for name in ("time", "variance")),
        *((name, "f8") for name in ("origin", "period", "drift", "period_std")),  # of the clock, after this window
    ]
)


class Tick(NamedTuple):
    """The moment that a window's innovations have in common: that of the first, as all of them give it."""

    number: int
    time: float
    variance: float
    order: list[int]  # for each innovation that is followed, its place among the window's
    lags: list[float]  # and how far it lies from the tick, in periods
    is_first: bool  # of a run of ticks through which the cycles are counted


class _Innovations(NamedTuple):
    """Those that are followed."""

    places: np.ndarray  # in periods from the first
    shares: np.ndarray  # of the tick's weight
    clear: float  # half the least distance between places. Within that, no other order can be better


class Follower:
    """The innovations keep the places in the period that they had in the first window."""

    def __init__(self, clock: Clock) -> None:
        self.clock, self.number, self.ticks = clock, 0, 0
        self._followed = _Innovations(np.empty(0), np.empty(0), 0.0)
        self._turn = 0  # the last window's
        self._misses = 0

    def saved(self) -> tuple[Any, ...]:
        """All that it knows, for `restore`."""
        return self.clock.saved(), self.number, self.ticks, self._followed, self._turn, self._misses

    def restore(self, saved: tuple[Any, ...]) -> None:
        clock, self.number, self.ticks, self._followed, self._turn, self._misses = saved
        self.clock.restore(clock)

    def follow(self, times: Sequence[float], variances: Sequence[float]) -> Tick | None:
        """Takes a window's innovations, in ascending order. None if they are not where the clock has them."""
        ticks, lags = self.follow_all(np.array([times], float), np.array([variances], float))
        outcome, number, turn, time, variance, *_ = ticks.item(0)
        order = [(k + turn) % len(times) for k in range(len(times))]
        return None if outcome == MISSED else Tick(number, time, variance, order, lags[0].tolist(), outcome == FIRST)

    def follow_all(self, times: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same for a row of each of several windows. Returns their `TICK`s, and their lags."""
        ticks, lags, n = np.zeros(len(times), TICK), np.zeros(times.shape), 0
        while n < len(times):
            if times.shape[1] == len(self._followed.places):
                windows = times, variances, ticks, lags
                begin, state = n, (self.clock.bank, *self._followed, self.number, self._turn)
                n, self.number, self._turn, outcome = _keep_step(*state, *windows, begin)
                if n > begin:
                    self._misses, self.ticks = 0, self.ticks + n - begin
                if n == len(times):
                    break
            else:
                outcome = MISSED if len(self._followed.places) else FIRST
            self._misses += 1
            seen: tuple[Any, ...] = MISSED, self.number, 0, 0.0, 0.0
            if outcome == FIRST or self._misses >= MOST_MISSES:
                seen, lags[n] = self._start(times[n], variances[n]), self._followed.places
            ticks[n] = *seen, self.clock.origin, self.clock.period, self.clock.drift, self.clock.period_std
            n += 1
        return ticks, lags

    def _start(self, times: np.ndarray, variances: np.ndarray) -> tuple[int, int, int, float, float]:
        """Returns the first fields of its `TICK`."""
        clock, known = self.clock, self._followed.places
        phases, self._turn = (times - times[0]) / clock.period, 0
        turned = np.array([np.roll(phases, -turn) - phase for turn, phase in enumerate(phases)]) % 1
        if len(times) == len(known):  # each innovation keeps its identity, as far as their spacing shows it
            self._turn = int((((turned - known + 0.5) % 1 - 0.5) ** 2).sum(axis=1).argmin())
        places, weights = turned[self._turn], 1 / np.maximum(np.roll(variances, -self._turn), LEAST_VARIANCE)
        clear = min(later - earlier for earlier, later in pairwise([*sorted(places.tolist()), 1])) / 2
        self._followed = _Innovations(places, weights / weights.sum(), clear)
        time, variance = float(times[self._turn]), float(1 / weights.sum())
        if self.ticks:
            clock.forget_the_drift()
        clock.jump(time)
        clock.tick(time, variance)
        self._misses, self.number, self.ticks = 0, self.number + 1, 1
        return FIRST, self.number, self._turn, time, variance


@inlined
def _lateness(phases: np.ndarray, places: np.ndarray, turn: int, offsets: np.ndarray) -> tuple[float, float]:
    """Fills in how late each innovation is. Returns the largest of those, and the sum of their squares."""
    largest = squares = 0.0
    for k in range(len(places)):
        offsets[k] = (phases[(k + turn) % len(places)] - places[k] + 0.5) % 1 - 0.5
        largest, squares = max(largest, abs(offsets[k])), squares + offsets[k] ** 2
    return largest, squares


@inlined
def _paired(phases: np.ndarray, places: np.ndarray, clear: float, turn: int, offsets: np.ndarray) -> int:
    """Which goes with the first place. One may have gone over the window's border since the last `turn`."""
    if _lateness(phases, places, turn, offsets)[0] > clear:
        least = np.inf
        for other in range(len(places)):
            squares = _lateness(phases, places, other, offsets)[1]
            if squares < least:
                turn, least = other, squares
        _lateness(phases, places, turn, offsets)
    return turn


@compiled
def _keep_step(
    bank: Any,
    places: np.ndarray,
    shares: np.ndarray,
    clear: float,
    number: int,
    turn: int,
    times: np.ndarray,
    variances: np.ndarray,
    ticks: np.ndarray,
    lags: np.ndarray,
    begin: int,
) -> tuple[int, int, int, int]:
    """Follow windows up to one that is not in step. Returns its row, the tick's number, the turn and its outcome."""
    count, phases = len(places), np.empty(len(places))
    for n in range(begin, len(times)):
        gone, period, phase_std = ahead(bank, times[n, 0])
        if phase_std > COUNTABLE * period or gone < -1:
            return n, number, turn, FIRST
        for k in range(count):
            phases[k] = gone + (times[n, k] - times[n, 0]) / period
        offsets = lags[n]
        turn = _paired(phases, places, clear, turn, offsets)
        steps = np.rint(phases[turn] - offsets[0])
        move(bank, steps)
        number += int(steps)
        offset = variance = 0.0
        for k in range(count):
            offset += shares[k] * offsets[k]
            variance += shares[k] ** 2 * variances[n, (k + turn) % count]
        time = bank.mean[0] + offset * bank.mean[1]
        if abs(offset) > 2 * COUNTABLE or not expects(bank, time, variance, int(steps)):
            return n, number, turn, MISSED
        update(bank, 0.0, time, variance)
        for k in range(count):
            lags[n, k] += places[k] - offset
        tick = ticks[n]
        tick.outcome, tick.number, tick.turn, tick.time, tick.variance = IN_STEP, number, turn, time, variance
        tick.origin, tick.period, tick.drift = bank.mean[0], bank.mean[1], bank.mean[2]
        tick.period_std = np.sqrt(bank.covariance[1, 1])
    return len(times), number, turn, IN_STEP
