"""The period that windows are cut at: the rig's, or one that is found in the stream and then followed by a clock."""

import logging
from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction
from functools import cache, partial
from math import hypot
from typing import NamedTuple

import numpy as np

from neurofri_hw.core.compiling import compiled
from neurofri_hw.core.threads import one_blas_thread
from neurofri_hw.fri.estimate import Estimate, Estimates, moved
from neurofri_hw.fri.inference.clock import FASTEST_CHANGE, REMEMBERED, Clock, carried_on
from neurofri_hw.fri.inference.following import IN_STEP, Follower
from neurofri_hw.fri.inference.tests import RISKS, ROUNDING, z_limit
from neurofri_hw.fri.periodic.cells import cells_for
from neurofri_hw.fri.periodic.comb import EXPLAINED, EXPLAINED_IN_FULL
from neurofri_hw.fri.periodic.search import APART, FASTEST, SAME_PERIOD, Periodicity, periodicities, sharing_pixels
from neurofri_hw.fri.periodic.spectrum import SURE_PERIODS, Signed
from neurofri_hw.fri.problem import Problem
from neurofri_hw.stream.buffer import EventBuffer
from neurofri_hw.stream.learning import PATIENCE
from neurofri_hw.stream.plan import Plan
from neurofri_hw.stream.windows import Decoded

SPANS_S = [2.0**n for n in range(-4, 6)]  # of the looks, each twice as long as the last
MOST_SEARCHED = 3_000_000  # a bound on memory and time: a look that holds more is the last
SLIGHT = 1e-6  # of a period: a smaller change is not worth the time that it takes to renew the problem
PARTS_OF_A_TICK = 1 << 48  # a followed period is rounded to these, so that a block's starts can be counted in int64
# The rest are empirical.
MOST_CHANGE_BETWEEN_LOOKS = 0.1  # the largest share that is put down to such a change
TRIES = 4  # of the strongest rates, for one that is near the rig's
LEEWAY = 1.5  # of its standard deviations, by which windows may lag behind the clock's period
HELD = 0.25  # of those, by which a period that moves no delay may be off the usual one before it is renewed
SEARCH_ERROR = 2e-4  # of the period: what a search may leave beyond its stated error, since it takes one harmonic
_log = logging.getLogger(__name__)


class Outcome(NamedTuple):
    """Of a search that has ended."""

    found: Periodicity | None
    end: int  # of its last look, in ticks


class PeriodSearch:
    """Looks at ever longer spans from one moment on. Their ends are fixed, so batches do not matter."""

    def __init__(self, buffer: EventBuffer, begin: int, problem: Problem, places: np.ndarray) -> None:
        """`places` holds the x and the y of each channel."""
        self._buffer, self._begin, self._problem, self._places = buffer, begin, problem, places
        self._spans = [round(span / problem.tick) for span in SPANS_S]
        self._earlier: Callable[[], Periodicity | None] = lambda: None  # the last look, made when it is asked for

    def advance(self, reached: int, final: bool, near: float | None) -> Outcome | None:
        """None while it needs more events. With `near`, only a period within a few times that one is taken."""
        while final or reached - self._begin >= self._spans[0]:
            wanted = self._spans.pop(0)
            span = min(wanted, reached - self._begin)
            end = self._begin + span
            is_last = span < wanted or not self._spans or self._buffer.count(self._begin, end) > MOST_SEARCHED
            look = cache(partial(self._look, span, near))
            can_confirm = near is None or span * self._problem.tick >= SURE_PERIODS * near * APART**-0.5
            found = look() if span > 0 and (is_last or can_confirm) else None
            if is_last or (found and self._is_confirmed(found, span * self._problem.tick, near)):
                return Outcome(found, max(end, self._begin + 1))
            self._earlier = look
        return None

    def _is_confirmed(self, found: Periodicity, seconds: float, near: float | None) -> bool:
        """Whether the last look, or the rig, agrees. The middles of two looks are a quarter of the longer apart."""
        change = min(FASTEST_CHANGE * seconds / 4, MOST_CHANGE_BETWEEN_LOOKS)
        allowed = SAME_PERIOD + change + z_limit(RISKS.interval) * found.rate.std * found.period
        if seconds < SURE_PERIODS * found.period:
            return False
        if near and abs(found.period / near - 1) < allowed:
            return True
        earlier = self._earlier()
        return earlier is not None and abs(found.period / earlier.period - 1) < allowed

    def _look(self, span: int, near: float | None) -> Periodicity | None:
        problem = self._problem
        inside = self._begin, self._begin + span
        times, on, channels = self._buffer.in_order(*inside, self._begin)
        if not len(times):
            return None
        events = Signed(times, 2 * on.view(np.int8) - 1, channels)
        counts = self._buffer.count_by_channel(self._buffer.pieces(*inside))
        cells = cells_for(self._places, counts.astype(np.int64))
        explained = EXPLAINED_IN_FULL if problem.filtered else EXPLAINED  # behind a kernel every harmonic counts
        fastest = FASTEST if problem.sensor.camera else np.inf
        rates = periodicities(events, span * problem.tick, [cells], RISKS.period, fastest, explained)
        if near is None:
            return next(rates, None)
        in_reach = (one for one in sharing_pixels(rates, TRIES, near) if APART**-0.5 < one.period / near < APART**0.5)
        return next((one for one in in_reach if one.alone or abs(one.period / near - 1) < SAME_PERIOD), None)


class Tracker:
    """Gives each window the period of its own moment. Times are in seconds, from the start of the search."""

    def __init__(self, found: Periodicity, folds: int, learns: bool, holds: bool = False) -> None:
        """With `holds`, the period stays as it is for as long as the clock allows, so that blocks can be long."""
        rate, drift = found.rate, found.rate.sure_drift
        period = 1 / (rate.hertz - drift * found.span / 2)
        std_at_the_start = hypot(rate.std, rate.drift_std * found.span / 2 if drift else 0.0)
        period_std = hypot(std_at_the_start * period, SEARCH_ERROR) * period
        self._follower = Follower(Clock(period, period_std, -drift * period**3, folds))
        self._usual, self._weight = found.period, period_std**-2  # the weighted mean of the clock's periods
        self._folds, self._holds = folds, holds
        self.is_locked = False  # whether any window has come where the clock expected it
        # By so many times its own error, a wrong period moves a delay. A fit that learns depends on it only by folding.
        self._sensitivity = (folds - 1) / 12**0.5 if learns else folds / 2

    def period_from(self, start: float, last: float = np.inf) -> float:
        """Of the window that starts then, after one that had the `last`."""
        clock = self._follower.clock
        state, middle = (clock.origin, clock.period, clock.drift), start + self._folds * clock.period / 2
        return _preferred(state, middle, clock.period_std, self._usual, last, self._holds, 0.0)

    def follow(self, estimate: Estimate, start: float, period: float) -> Estimate:
        """Learn from a window that was cut at this period. Returns it with the period's error in its error bars."""
        if estimate.status != "ok" or not len(estimate.delays):
            return estimate
        # Folding moves each delay to where it lies on average, which is in the window's middle period.
        middle = start + (self._folds - 1) // 2 * period
        ticks, _ = self._follower.follow_all(middle + estimate.delays[None], estimate.noise[None] ** 2)
        _, self._usual, self._weight = _averaged(ticks, self._usual, self._weight, np.empty(0), period, self._holds)
        clock, self.is_locked = self._follower.clock, self.is_locked or self._follower.ticks > 1
        if not self._sensitivity:
            return estimate
        error = hypot(clock.period_std, clock.period - period) * self._sensitivity
        return moved(estimate, estimate.delays, error)

    def follow_block(self, times: np.ndarray, variances: np.ndarray, ends: np.ndarray, period: float) -> int:
        """Learn from windows of one period each, up to one after which that is to change. Returns how many they are."""
        before = self._follower.saved()
        ticks, _ = self._follower.follow_all(times, variances)
        count, self._usual, self._weight = _averaged(ticks, self._usual, self._weight, ends, period, self._holds)
        if count < len(times):
            self._follower.restore(before)
            self._follower.follow_all(times[:count], variances[:count])
        self.is_locked = self.is_locked or IN_STEP in ticks["outcome"][:count]
        return count


@compiled
def _preferred(
    clock: tuple[float, float, float], time: float, std: float, usual: float, last: float, holds: bool, strict: float
) -> float:
    """The usual period as far as the clock allows, so that noise is not chased; or the `last`, if that is near enough.

    `clock` is its origin, period and drift. `strict` is a share of the period, by which "near enough" is narrowed.
    """
    then = carried_on(clock[0], clock[1], clock[2], time)[1]
    wanted, slack = min(max(usual, then - LEEWAY * std), then + LEEWAY * std), 0.0
    if holds:  # at the rim of what the clock allows, the period would be pushed on by every window
        wanted, slack = (usual, HELD * std) if abs(usual - then) < LEEWAY * std else (then, LEEWAY * std)
    return last if abs(wanted - last) <= max(slack, SLIGHT * wanted) - strict * wanted else wanted


@compiled
def _averaged(
    ticks: np.ndarray, usual: float, weight: float, ends: np.ndarray, cut_at: float, holds: bool
) -> tuple[int, float, float]:
    """Add each tick's period to the weighted mean, and stop at the first of these ends that asks for another period.

    Returns how many were added, the mean and its weight.
    """
    for n in range(len(ticks)):
        tick = ticks[n]
        weight = weight * (1 - 1 / REMEMBERED) + tick.period_std**-2
        usual += (tick.period - usual) * tick.period_std**-2 / weight
        if n < len(ends):
            clock, middle = (tick.origin, tick.period, tick.drift), ends[n] + tick.period / 2
            # In doubt the block ends, since `period_from` has the last word.
            if _preferred(clock, middle, tick.period_std, usual, cut_at, holds, ROUNDING) != cut_at:
                return n + 1, usual, weight
    return len(ticks), usual, weight


class Pace:
    """The period of the moment, in ticks, and the problem at that period.

    The rig's own period never changes. Any other is None until `seek` finds it, and again once it is lost.
    """

    def __init__(
        self, plan: Plan, ticks_per_second: int, buffer: EventBuffer, places: np.ndarray, learns: bool
    ) -> None:
        self.problem = plan.problem
        self.period = None if plan.period is None else plan.period * ticks_per_second
        self._rate, self._buffer, self._places = ticks_per_second, buffer, places
        self._folds, self._learns, self._near = plan.periods, learns, plan.near
        self._search: PeriodSearch | None = None
        self._tracker: Tracker | None = None
        self._origin = 0  # of the tracker's clock
        self._failures = self._patience = 0  # in windows
        self._tries = 0  # periods that were found since one was last followed

    def seek(self, begin: int, reached: int, final: bool) -> Outcome | None:
        """None while the search needs more events."""
        self._search = self._search or PeriodSearch(self._buffer, begin, self.problem, self._places)
        with one_blas_thread():
            outcome = self._search.advance(reached, final, self._near)
        if outcome is None:
            return None
        self._search = None
        if outcome.found:
            holds = self._learns and self._folds == 1 and not self.problem.learned  # the period then moves no delay
            self._tracker, self._origin = Tracker(outcome.found, self._folds, self._learns, holds), begin
            # A source that starts late in the search's span is found again and again, so each try waits longer.
            # A fit that learns is given the time to learn anew first.
            self._failures, self._patience = 0, PATIENCE * 2 ** (self._tries + self._learns)
            self._tries += 1
            self._renew(outcome.found.period)
            _log.debug("found a period of %.9g s at %.9g s", outcome.found.period, begin / self._rate)
        return outcome

    def period_at(self, start: int) -> Fraction | None:
        """Of the window that starts then."""
        if self._tracker:
            seconds = self._tracker.period_from((start - self._origin) / self._rate, self.problem.period)
            if seconds != self.problem.period:
                self._renew(seconds)
        return self.period

    def _renew(self, seconds: float) -> None:
        self.period = Fraction(round(seconds * self._rate * PARTS_OF_A_TICK), PARTS_OF_A_TICK)
        self.problem = replace(self.problem, period=seconds)

    def follow(self, window: Decoded) -> Estimate:
        """Learn from a fitted window. Returns its estimate with the period's error in the error bars."""
        if not self._tracker:
            return window.estimate
        start = (window.origin - self._origin) / self._rate
        estimate = self._tracker.follow(window.estimate, start, window.problem.period)
        self._note_the_lock(self._tracker)
        return estimate

    def follow_block(self, estimates: Estimates, origins: np.ndarray, ends: np.ndarray) -> int:
        """`follow`, for these `ok` windows up to a change of the period. Returns how many they are."""
        if not self._tracker:
            return len(origins)
        starts, ends = (origins - self._origin) / self._rate, (ends - self._origin) / self._rate
        times, variances = starts[:, None] + estimates.delays[: len(starts)], estimates.delay_noise[: len(starts)] ** 2
        count = self._tracker.follow_block(times, variances, ends, self.problem.period)
        self._note_the_lock(self._tracker)
        return count

    def count_block(self, windows: int) -> None:
        """`count`, for so many that are `ok`."""
        self._failures = max(self._failures - windows, 0)

    def _note_the_lock(self, tracker: Tracker) -> None:
        if tracker.is_locked:
            self._tries, self._near = 0, self._near and self.problem.period

    def count(self, verdict: Estimate) -> None:
        """With no kernel a window may fit at any period, so one that does outweighs only one that does not."""
        if not self._tracker:
            return
        if len(verdict.delays):
            self._failures = max(self._failures - 1, 0) if self._learns else 0
        self._failures += verdict.status not in ("gap", "ok")
        if self._failures >= self._patience:
            self.forget()

    def forget(self) -> None:
        self._search = None
        if self._tracker:
            self.period = self._tracker = None
