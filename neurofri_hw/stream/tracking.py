"""`period = "auto"`: finding the period in a stream, then following it as the two clocks drift."""

from collections import deque
from dataclasses import replace

import numpy as np

from neurofri_hw.fri.estimate import Estimate, pair_delays
from neurofri_hw.stream.buffer import EventBuffer
from neurofri_hw.stream.continuity import slides_between
from neurofri_hw.stream.spectrum import EXPLAINED, EXPLAINED_IN_FULL, find_period

SPANS_S = [2.0**n for n in range(-4, 6)]
SURE_PERIODS = 7
MOST_EVENTS = 6_000_000
SEARCH_ERROR = 1e-3  # of the period: what the search may leave with no kernel
REMEMBERED = 64  # windows
MOST_SLIDE = 0.25  # of a period; a delay that moves further has jumped
PATIENCE = 6  # windows in a row that fail before the period is sought again
AMPLE_EVENTS = 1_000_000  # of more, an even sample shows the period
FRESH_S = 0.02
REFITS = 8  # in the length of a steady line: one more point hardly moves it


class PeriodSearch:
    """Looks at ever longer stretches from one moment on. Their ends are fixed, so batches do not matter."""

    def __init__(self, buffer: EventBuffer, begin: int, ticks_per_second: int, filtered: bool) -> None:
        self._explained = EXPLAINED_IN_FULL if filtered else EXPLAINED  # behind a kernel every harmonic counts
        self._buffer, self._begin, self._rate = buffer, begin, ticks_per_second
        self._spans = [round(span * ticks_per_second) for span in SPANS_S]
        self._earlier: float | None = None
        self.period: float | None = None
        self.gave_up_at: int | None = None

    def advance(self, reached: int, final: bool) -> None:
        while self.period is None and self.gave_up_at is None:
            span = min(self._spans[0], reached - self._begin)
            last_chance = span < self._spans[0]
            if last_chance and not final:
                return
            self._spans.pop(0)
            last_chance |= not self._spans or self._buffer.count(self._begin, self._begin + span) > MOST_EVENTS // 2
            period = self._look(span) if span > 0 else None
            confirmed = period and self._earlier and abs(period / self._earlier - 1) < 0.01
            if period and (last_chance or (confirmed and span / self._rate >= SURE_PERIODS * period)):
                self.period = period
            elif last_chance:
                self.gave_up_at = self._begin + max(span, 1)
            self._earlier = period

    def _look(self, span: int) -> float | None:
        pieces = self._buffer.pieces(self._begin, self._begin + span)
        if not pieces:
            return None
        every = 1 + sum(len(piece.t) for piece in pieces) // AMPLE_EVENTS
        times = (np.concatenate([piece.t[::every] for piece in pieces]) - self._begin) / self._rate
        codes = np.concatenate([piece.codes[::every] for piece in pieces])
        signs = (2 * (codes & 1) - 1).astype(np.int8)
        found = find_period(times, signs, span / self._rate, self._explained)
        if found is None:  # signals of opposite sign cancel in the sum: try the busiest channel alone
            mine = codes >> 1 == np.argmax(np.bincount(codes >> 1))
            found = find_period(times[mine], signs[mine], span / self._rate, self._explained)
        return found.period if found else None


class PeriodTracker:
    """A locked loop: when the delays all slide from one window to the next, the period is off by that much."""

    def __init__(self, period: float, ticks_per_second: int) -> None:
        self._rate = ticks_per_second
        self.period, self._updates, self._failures = period, 0, 0
        self._last: tuple[int, np.ndarray] | None = None
        self._doubt = 2e-4 * period  # what the search leaves

    @property
    def lost(self) -> bool:
        return self._failures >= PATIENCE

    def follow(self, estimate: Estimate, start: int, periods: int) -> Estimate:
        """Learn from a window that began at the tick `start`; returns it with the period's doubt in its error bars."""
        if estimate.status != "ok" or not len(estimate.delays):
            self._failures += estimate.status not in ("gap", "ok")
            return estimate
        last, self._last, self._failures, used = self._last, (start, estimate.delays), 0, self.period
        if last is not None and len(last[1]) == len(estimate.delays):
            elapsed = (start - last[0]) / self._rate
            cycles = round(elapsed / used)
            slides = pair_delays(estimate.delays, last[1], used)[1]
            error = (elapsed + float(np.median(slides))) / max(cycles, 1) - used
            if cycles > 0 and abs(error) < 0.02 * used and np.ptp(slides) < 0.02 * used:
                self._updates += 1
                gain = max(0.3, 1 / (self._updates + 1))
                self._doubt = float(np.sqrt((1 - gain) * self._doubt**2 + gain * error**2))
                self.period += gain * error
        # A wrong period stretches the window, and folding moves each delay to where it lies on average.
        return _widened(estimate, self._doubt * periods / 2)


class SteadyTracker:
    """A straight line through the last windows' delays: for lights whose single windows are too noisy to steer by."""

    def __init__(self, period: float, ticks_per_second: int) -> None:
        self._rate = ticks_per_second
        self.period, self._found, self._failures = period, period, 0
        self._doubt, self._unused = SEARCH_ERROR * period, 0
        self._last: tuple[int, np.ndarray] | None = None
        self._line: deque[tuple[int, float]] = deque([(0, 0.0)], REMEMBERED)  # cycles, and the lag behind them

    @property
    def lost(self) -> bool:
        return self._failures >= 2 * PATIENCE

    def follow(self, estimate: Estimate, start: int, periods: int) -> Estimate:
        """Only folding makes a delay depend on the period, so only then does its doubt widen the error bars."""
        if estimate.status != "ok" or not len(estimate.delays):
            self._failures += estimate.status not in ("gap", "ok")
            return estimate
        last, self._last, self._failures = self._last, (start, estimate.delays), 0
        if last is not None and len(last[1]) == len(estimate.delays):
            elapsed = (start - last[0]) / self._rate
            slide = sum(slides_between(last[1], estimate.delays, self.period)[1].tolist()) / len(last[1])
            cycles = round(elapsed / self.period)
            if cycles > 0 and abs(slide) < MOST_SLIDE * self.period:
                count, lag = self._line[-1]
                self._line.append((count + cycles, lag + elapsed + slide - cycles * self._found))
                self._unused += 1
                if self._unused * REFITS >= len(self._line) and not self._is_fresh(cycles):
                    self._fit_line(float(estimate.noise.max()))
        return _widened(estimate, self._doubt * (periods - 1) / 12**0.5) if periods > 1 else estimate

    def _is_fresh(self, cycles: int) -> bool:
        """No clock drifts much within FRESH_S, so the line of a fast light may be renewed whole between two fits."""
        return len(self._line) == REMEMBERED > self._unused and self._unused * cycles * self.period < FRESH_S

    def _fit_line(self, noise: float) -> None:
        line, self._unused = np.array(self._line), 0
        cycles, lags = (line - line.mean(axis=0)).T
        spread = float(cycles @ cycles)
        slope = float(cycles @ lags) / spread
        scatter = (float(lags @ lags) - slope**2 * spread) / max(len(line) - 2, 1)
        variance, prior = max(noise**2, scatter) / spread, (SEARCH_ERROR * self._found) ** 2
        self.period = self._found + slope * prior / (prior + variance)
        self._doubt = (variance * prior / (prior + variance)) ** 0.5


def _widened(estimate: Estimate, by: float) -> Estimate:
    return replace(estimate, delay_std=np.hypot(estimate.delay_std, by), delay_noise=np.hypot(estimate.noise, by))
