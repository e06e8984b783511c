"""`period = "auto"`: finding the period in a stream, then following it with a clock."""

from dataclasses import replace

import numpy as np

from neurofri_hw.fri.estimate import Estimate
from neurofri_hw.fri.inference.clock import FASTEST_CHANGE, REMEMBERED, Clock
from neurofri_hw.fri.inference.following import Follower
from neurofri_hw.fri.inference.tests import RISKS
from neurofri_hw.fri.periodic.cells import cells_for
from neurofri_hw.fri.periodic.comb import EXPLAINED, EXPLAINED_IN_FULL
from neurofri_hw.fri.periodic.search import APART, FASTEST, Periodicity, periodicities, sharing_pixels
from neurofri_hw.fri.periodic.spectrum import Signed
from neurofri_hw.fri.problem import Problem
from neurofri_hw.stream.buffer import EventBuffer

SPANS_S = [2.0**n for n in range(-4, 6)]
SURE_PERIODS = 7
SAME_PERIOD = 0.01  # two looks agree within this share, and their errors, and what the rate may have changed by
MOST_EVENTS = 3_000_000
TRIES = 4  # of the strongest rates, for one that is near the rig's
LEEWAY = 1.5  # of its standard deviations, by which windows may lag behind the clock's period
SEARCH_ERROR = 2e-4  # of the period: what a search may leave beyond its stated error, since it takes one harmonic
PATIENCE = 6  # windows that fail, on balance, before the period is sought again


class PeriodSearch:
    """Looks at ever longer stretches from one moment on. Their ends are fixed, so batches do not matter."""

    def __init__(self, buffer: EventBuffer, begin: int, problem: Problem, places: np.ndarray) -> None:
        """`places` holds the x and the y of each channel."""
        self._buffer, self._begin, self._problem, self._places = buffer, begin, problem, places
        self._spans = [round(span / problem.tick) for span in SPANS_S]
        self._earlier: Periodicity | None = None
        self.found: Periodicity | None = None
        self.gave_up_at: int | None = None

    def advance(self, reached: int, final: bool, near: float | None) -> None:
        """With `near`, only a period within a few times that one is taken."""
        while self.found is None and self.gave_up_at is None:
            span = min(self._spans[0], reached - self._begin)
            last_chance = span < self._spans[0]
            if last_chance and not final:
                return
            self._spans.pop(0)
            last_chance |= not self._spans or self._buffer.count(self._begin, self._begin + span) > MOST_EVENTS
            found = self._look(span, near) if span > 0 else None
            if found and (last_chance or self._is_confirmed(found, span * self._problem.tick, near)):
                self.found = found
            elif last_chance:
                self.gave_up_at = self._begin + max(span, 1)
            self._earlier = found

    def _is_confirmed(self, found: Periodicity, seconds: float, near: float | None) -> bool:
        """A short look may hold too few periods to show any but a harmonic."""
        allowed = SAME_PERIOD + min(FASTEST_CHANGE * seconds / 4, 0.1) + 2 * found.rate.std * found.period
        others = (self._earlier and self._earlier.period, near)
        agrees = any(other and abs(found.period / other - 1) < allowed for other in others)
        return agrees and seconds >= SURE_PERIODS * found.period

    def _look(self, span: int, near: float | None) -> Periodicity | None:
        problem = self._problem
        times, on, channels = self._buffer.in_order(self._begin, self._begin + span, self._begin)
        if not len(times):
            return None
        events = Signed(times, 2 * on.astype(np.int8) - 1, channels)
        cells = cells_for(self._places, np.bincount(channels, minlength=self._places.shape[1]))
        explained = EXPLAINED_IN_FULL if problem.filtered else EXPLAINED  # behind a kernel every harmonic counts
        fastest = FASTEST if problem.sensor.camera else np.inf
        rates = periodicities(events, span * problem.tick, [cells], RISKS.period, fastest, explained)
        if near is None:
            return next(rates, None)
        in_reach = (one for one in sharing_pixels(rates, TRIES) if APART**-0.5 < one.period / near < APART**0.5)
        return next((one for one in in_reach if one.alone or abs(one.period / near - 1) < SAME_PERIOD), None)


class Tracker:
    """Gives each window the period of its own moment. Times are in seconds, from the start of the search."""

    def __init__(self, found: Periodicity, folds: int, learns: bool, patience: int) -> None:
        rate = found.rate
        drift = rate.sure_drift
        period = 1 / (rate.hertz - drift * found.span / 2)
        at_the_start = np.hypot(rate.std, rate.drift_std * found.span / 2 if drift else 0.0)
        period_std = float(np.hypot(at_the_start * period, SEARCH_ERROR)) * period
        self._usual, self._weight = found.period, period_std**-2  # the weighted mean of the clock's periods
        self._follower = Follower(Clock(period, period_std, -drift * period**3, folds))
        self._folds, self._patience, self._failures, self.has_followed = folds, patience, 0, False
        self._learns = learns
        # By so many times its own error, a wrong period moves a delay. A fit that learns depends on it only by folding.
        self._stretches = (folds - 1) / 12**0.5 if learns else folds / 2

    def is_lost_after(self, verdict: Estimate) -> bool:
        """With no kernel a window may fit at any period, so one that does outweighs only one that does not."""
        if len(verdict.delays):
            self._failures = max(self._failures - 1, 0) if self._learns else 0
        self._failures += verdict.status not in ("gap", "ok")
        return self._failures >= self._patience

    def period_from(self, start: float) -> float:
        """Of the window that starts then: the usual one as far as the clock allows, so that noise is not chased."""
        clock = self._follower.clock
        period, leeway = clock.ahead(start + self._folds * clock.period / 2)[1], LEEWAY * clock.period_std
        return min(max(self._usual, period - leeway), period + leeway)

    def follow(self, estimate: Estimate, start: float, period: float) -> Estimate:
        """Learn from a window that was cut at this period. Returns it with the period's error in its error bars."""
        if estimate.status != "ok" or not len(estimate.delays):
            return estimate
        # Folding moves each delay to where it lies on average, which is in the window's middle period.
        middle = start + (self._folds - 1) // 2 * period
        tick = self._follower.follow((middle + estimate.delays).tolist(), (estimate.noise**2).tolist())
        self.has_followed |= bool(tick and not tick.is_first)
        clock = self._follower.clock
        weight = clock.period_std**-2
        self._weight = self._weight * (1 - 1 / REMEMBERED) + weight
        self._usual += (clock.period - self._usual) * weight / self._weight
        if not self._stretches:
            return estimate
        error = float(np.hypot(clock.period_std, clock.period - period)) * self._stretches
        return replace(
            estimate, delay_std=np.hypot(estimate.delay_std, error), delay_noise=np.hypot(estimate.noise, error)
        )
