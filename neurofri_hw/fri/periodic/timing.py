"""A pattern's phase from window to window, followed by a clock. Phases and lags are in periods."""

import numpy as np

from neurofri_hw.fri.inference.clock import COUNTABLE, Clock
from neurofri_hw.fri.inference.following import Follower
from neurofri_hw.fri.no_kernel.arrivals import Arrivals
from neurofri_hw.fri.periodic.match import Expectation, Match

LOCKED = 4  # ticks, after which the clock says where the next is to be expected: one more than its state has terms


class Timing:
    def __init__(self, clock: Clock, lag: float = 0.0) -> None:
        """The clock ticks `lag` after a delay: near the events' centre, so its period's error cannot feed back."""
        self.clock, self._follower, self._lag = clock, Follower(clock), lag

    def follow(self, window: Arrivals, fit: Match, variance: float) -> None:
        lag = self._lag + round(fit.centre - fit.phase - self._lag)
        time = window.start + self._moment(window, fit, lag) * window.period
        self._follower.follow([time], [variance * window.period**2])

    def expected(self, window: Arrivals, dispersion: float) -> Expectation:
        """`dispersion` is that which the pixels show. The scatter about the clock may add to it."""
        dispersion = max(dispersion * self.clock.scatter.jitter, 1.0)
        gone, period, phase_std = self.clock.ahead(window.start + window.folds / 2 * window.period)
        if self._follower.ticks < LOCKED or phase_std > COUNTABLE * period:
            return Expectation(dispersion=dispersion)
        phase = (window.folds / 2 - gone - self._lag) % 1
        return Expectation(phase, float(np.hypot(phase_std, self.clock.scatter.std)) / period, dispersion)

    def delay(self, window: Arrivals, fit: Match) -> float:
        """In seconds. Folding moves a delay to where it lies on average, which is in the window's middle period."""
        middle = (window.folds - 1) // 2
        phase = self._moment(window, fit, middle) - middle
        return (self._moment(window, fit, middle - np.floor(phase)) - middle) % 1 * window.period

    def _moment(self, window: Arrivals, fit: Match, lag: float) -> float:
        """When the source was `lag` past the window's first delay, in periods of the window.

        The events show the phase at their centre. From there it goes on at the source's period, not the window's.
        """
        period = window.period
        if self._follower.ticks >= LOCKED:
            period = self.clock.ahead(window.start + fit.centre * window.period)[1]
        return fit.centre + (fit.phase + lag - fit.centre) * period / window.period
