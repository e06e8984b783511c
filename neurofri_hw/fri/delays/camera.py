"""The estimator for a camera behind a kernel: the pixel's model gives the series, on the light's own clock."""

from dataclasses import replace
from math import hypot, isfinite
from typing import NamedTuple

import numpy as np

from neurofri_hw.fri.delays.filtered import SeriesEstimator
from neurofri_hw.fri.delays.judge import CHECK_MODEL
from neurofri_hw.fri.estimate import Estimate, chosen, moved, pair_delays
from neurofri_hw.fri.inference.tests import RISKS, chi_squared_limit, z_limit
from neurofri_hw.fri.problem import MOST_CLOCK_ERROR, Observation, Problem
from neurofri_hw.fri.series.camera import series as camera_series
from neurofri_hw.fri.series.camera import signals
from neurofri_hw.fri.series.camera.terms import TermSelector, culprit

INTERVAL_Z = z_limit(RISKS.interval)
MOST_REFITS = 3  # at a better period. Each one squares the error of the last
FAINT = 7  # events of a pixel: its first and its two thresholds use up three, and with few more another signal fits too
CROWDED_DEAD_TIMES, CROWDED_SHARE = 2.5, 0.3  # of the intervals, which are then saturated


class Cycle(NamedTuple):
    """The light's period on the sensor's clock, in seconds."""

    length: float
    std: float = 0.0

    def differs_from(self, other: "Cycle", risk: float = RISKS.false_alarm) -> bool:
        return abs(self.length - other.length) > z_limit(risk) * hypot(self.std, other.std)


class CameraEstimator(SeriesEstimator):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._last: tuple[float, Estimate] | None = None  # the start of the last window, and what it held
        self._ratio = 1.0  # of the light's period to the window's, in the last one
        self._selector = TermSelector()

    def prepare(self) -> None:
        super().prepare()
        signals.prepare()
        camera_series.prepare()

    def fit(self, window: Observation) -> Estimate:
        """At the last window's ratio of the clocks, and again if this window shows another."""
        period, slid = window.period, None
        wanted = period * self._ratio
        for _ in range(MOST_REFITS + 1):
            cycle = wanted
            found, own = self._fit_at(cycle, window)
            slid = slid or self._from_the_slide(found, window)
            # The slide shows the period far better than one window can, unless it is the signal itself that moves.
            best = slid if slid and not slid.differs_from(own) else own
            is_skewed = best.differs_from(Cycle(period))
            wanted = best.length if is_skewed and not self.problem.period_tracked else period
            if abs(wanted - cycle) <= INTERVAL_Z * best.std:
                break
        length, std = best if is_skewed else Cycle(cycle)
        if abs(length - period) > MOST_CLOCK_ERROR * period + INTERVAL_Z * std:
            better = f"the events fit a period near {length:.5g} s far better; {CHECK_MODEL}"
            found = Estimate("misfit", better, residual=found.residual)
        self._ratio = cycle / period if found.status == "ok" else 1.0
        self._last = None if window.start is None else (window.start, found)
        error = best.std if cycle != period and isfinite(best.std) else 0.0
        if best.differs_from(Cycle(cycle), RISKS.suspect):
            error += abs(best.length - cycle)
        # A delay errs by the period's error times its distance from the middle of the events, in periods.
        return self.remembered(_in_the_window(found, period, cycle, error / 2))

    def _fit_at(self, cycle: float, window: Observation) -> tuple[Estimate, Cycle]:
        """Also returns the period that the events of this window alone suggest."""
        problem = self.problem.at(cycle)
        pixels = signals.CameraWindow(problem, window)
        terms, fits = self._selector.fit(pixels)
        series = camera_series.series_of(pixels, terms, fits)
        found = self.judged(problem, window, series)
        events = pixels.usable_events.sum() / max(pixels.usable_pixels.sum(), 1)
        if len(found.delays) and events <= min(len(found.delays) + 2, FAINT):
            remedy = "brighten the lamp, shade the ambient light, or lower the threshold"
            faint = f"the light is too faint, with about {events:.0f} events in a pixel; {remedy}"
            found = Estimate("insufficient", faint, residual=found.residual)
        elif found.status != "ok" and (cause := _saturation(problem, window, found) or culprit(pixels, terms, fits)):
            found = replace(found, reason=f"{cause} ({found.reason.partition(';')[0]})")
        self._selector.remember(terms, fits, found.status == "ok")
        return found, Cycle(cycle / (1 + series.skew), series.skew_std * cycle if window.is_whole else np.inf)

    def _from_the_slide(self, found: Estimate, window: Observation) -> Cycle | None:
        """On a clock that is off, all delays move alike from one window to the next."""
        if self._last is None or window.start is None or not 0 < len(found.delays) == len(self._last[1].delays):
            return None
        periods, last = (window.start - self._last[0]) / window.period, self._last[1]
        order, slides = pair_delays(found.delays, last.delays, window.period * self._ratio)
        variances = last.delay_std**2 + found.delay_std[order] ** 2
        slide, std = float(np.average(slides, weights=1 / variances)), float((1 / variances).sum() ** -0.5)
        are_alike = ((slides - slide) ** 2 / variances).sum() <= chi_squared_limit(len(slides) - 1, RISKS.misfit)
        is_possible = abs(slide) < MOST_CLOCK_ERROR * window.period * periods
        return Cycle(window.period + slide / periods, std / periods) if are_alike and is_possible else None


def _in_the_window(found: Estimate, period: float, cycle: float, error: float) -> Estimate:
    """A window is not quite one of the light's cycles, so near its border an innovation comes twice, or never."""
    if not len(found.delays) or not (error or cycle != period):
        return found
    delays, overlap = found.delays % period, abs(cycle - period)
    is_near_the_border = np.minimum(delays, period - delays) < overlap + 2 * found.delay_std
    return chosen(moved(found, delays, np.hypot(error, overlap * is_near_the_border)), np.argsort(delays))


def _saturation(problem: Problem, window: Observation, found: Estimate) -> str:
    if found.status != "misfit" or not problem.refractory:
        return ""
    intervals = np.diff(window.times)[np.diff(window.channels) == 0]
    if np.count_nonzero(intervals < CROWDED_DEAD_TIMES * problem.refractory) <= CROWDED_SHARE * len(intervals):
        return ""
    return "the pixels are saturated, firing as fast as they can; lower the swing or raise the threshold"
