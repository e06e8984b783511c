"""What only the next or the last window can tell: that a signal does repeat, or that an edge was already reported."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from neurofri_hw.core.compiling import compiled, inlined
from neurofri_hw.fri.estimate import Estimate, Estimates, chosen, moved, pair_delays
from neurofri_hw.fri.estimator import Estimator
from neurofri_hw.fri.inference.tests import RISKS, WILD_SIGMAS, Diagnosis, z_limit
from neurofri_hw.fri.problem import MOST_CLOCK_ERROR, MOST_SKEW, Problem
from neurofri_hw.stream.plan import Plan
from neurofri_hw.stream.windows import Decoded

MISFIT_Z = z_limit(RISKS.misfit)
LENGTH_ROUNDING = 1e-15  # of a window's length, in float64
# These are empirical.
MOST_SLIDE = 0.015  # of a period, by which an edge may move from one window to the next, beyond its errors
MOST_PARTIAL_SLIDE = MOST_SLIDE / 10  # and to a partial window, which fits a wrong period more easily
UNEVEN_SLIDE = 1 / 4  # of their common slide, by which a wrong period may move delays apart
SHARED_MARGIN = 1 / 8  # of the estimator's margin: within this of a border, two windows report the same innovation

_UNCONFIRMED = Diagnosis(scarce="the source ended in this window; record for longer")
_UNREPEATED = Diagnosis(
    unexplained="the neighbouring windows hold other edges; check signal.period, or set signal.repeats = false"
)


class NeighbourCheck:
    """Sets each fitted window beside the one that ended where it starts."""

    def __init__(self, plan: Plan, estimator: Estimator[Any]) -> None:
        self._plan, self._estimator = plan, estimator
        self._last: tuple[int, float, Estimate] | None = None  # its start and length in ticks, and its own estimate

    def forget(self) -> None:
        self._last = None

    def checked(self, window: Decoded) -> Estimate:
        plan, problem, estimate = self._plan, window.problem, window.estimate
        if window.observation is None and window.arrivals is None:
            self.forget()
        elif plan.may_slide:
            earlier = self._before(window)
            return _sliding(earlier, estimate, problem, plan.periods).refusal(estimate.residual) or estimate
        elif not problem.repeats and not problem.filtered:
            length, tolerance = problem.period * plan.periods, SHARED_MARGIN * self._estimator.margin(problem.period)
            own = _own(self._before(window).delays - length, estimate, length, tolerance)
            is_counted = plan.triggered or not problem.spline  # a keyed light's edges never are
            return _miscounted(own, problem.count if is_counted else None).refusal() or own
        return estimate

    def _before(self, window: Decoded) -> Estimate:
        """The adjoining window's estimate, which is empty if there is none. This window then takes its place."""
        own_length = window.problem.period * self._plan.periods_spanned * window.ticks_per_second
        last, self._last = self._last, (window.origin, own_length, window.estimate)
        if last is not None:
            start, length, estimate = last
            if abs(window.origin - start - length) < 2 + LENGTH_ROUNDING * length:  # each start is rounded to a tick
                return estimate
        return Estimate("gap")


def _sliding(earlier: Estimate, estimate: Estimate, problem: Problem, periods: int) -> Diagnosis:
    """A window cut where the signal is quiet fits a wrong period too. Its delays then all slide from the last one's."""
    if not 1 < len(earlier.delays) == len(estimate.delays):
        return Diagnosis()
    order, slides = pair_delays(estimate.delays, earlier.delays, problem.period)
    common, stds = float(np.median(slides)), np.hypot(earlier.delay_std, estimate.delay_std[order])
    together = (np.abs(slides - common) < MISFIT_Z * stds + UNEVEN_SLIDE * abs(common)).all()
    allowed = (MOST_CLOCK_ERROR if problem.sensor.camera else MOST_SKEW) * problem.period * periods
    common_std = float(np.median(stds)) / 2**0.5  # the median of two slides; that of more is no larger
    if not together or abs(common) <= max(allowed, MISFIT_Z * common_std):
        return Diagnosis()
    sliding = f"the delays slide as if the period were {problem.period + common / periods:.5g} s"
    return Diagnosis(unexplained=f'{sliding}; give that as signal.period, or "auto"')


def _miscounted(estimate: Estimate, count: int | None) -> Diagnosis:
    found = len(estimate.delays)
    if estimate.status != "ok" or count in (None, found):
        return Diagnosis()
    return Diagnosis(unexplained=f'the window holds {found} innovations, not {count}; set signal.count = "auto"')


def _own(left_over: np.ndarray, estimate: Estimate, length: float, tolerance: float) -> Estimate:
    """Windows overlap by their margins. Each innovation goes to the first window that finds it before its own end.

    `left_over` holds the last window's delays, timed from its end.
    """
    if estimate.status != "ok":
        return estimate
    seen = estimate.delays
    mine = seen >= 0
    for index in np.flatnonzero(np.abs(seen) < tolerance) if len(left_over) else ():
        nearest = left_over[np.argmin(np.abs(left_over - seen[index]))]
        if abs(nearest - seen[index]) < tolerance:  # both windows saw it: the earlier one's word stands
            mine[index] = nearest >= 0
    inside = np.maximum(seen, 0)  # an earlier delay is moved to the border, which adds to its error
    return chosen(moved(estimate, inside, inside - seen), mine & (seen < length))


class RepeatCheck:
    """With no kernel, any run of edges fits any period. So a window is `ok` only if a neighbour agrees with it."""

    def __init__(self) -> None:
        self._last: Decoded | None = None
        self._is_waiting = False  # the last window, for one that agrees with it
        self._seen = 0

    def push(self, window: Decoded) -> list[Decoded]:
        """Returns the windows whose verdict now stands."""
        last, self._last = self._last, window
        self._seen += 1
        agree, settled = last is not None and _agree(last, window), []
        if self._is_waiting and last is not None:
            is_the_only_whole_one = self._seen == 2 and window.partial
            settled.append(last if agree or is_the_only_whole_one else _refused(last))
        self._is_waiting = not agree and len(window.estimate.delays) > 0
        if not self._is_waiting:
            settled.append(window)
        return settled

    def agreeing(self, estimates: Estimates, period: float) -> tuple[int, bool]:
        """How many of these next windows can pass with none refused; and whether the first agrees with the last."""
        delays, stds, amplitudes = estimates.delays, estimates.delay_std, estimates.amplitudes
        last, allowed = self._last and self._last.estimate, MOST_SLIDE * period
        if last and len(last.delays) == delays.shape[1]:
            before = last.delays, last.delay_std, np.ascontiguousarray(last.amplitudes)
            if count := _agreeing(*before, delays, stds, amplitudes, period, allowed):
                return count, True
        if self._is_waiting or not len(delays):
            return 0, False
        before = delays[0], stds[0], amplitudes[0]
        return 1 + _agreeing(*before, delays[1:], stds[1:], amplitudes[1:], period, allowed), False

    def push_block(self, windows: list[Decoded], first_agrees: bool) -> list[Decoded]:
        """`push`, for windows that are `agreeing`."""
        waited = [self._last] if self._is_waiting and self._last else []
        self._last, self._seen = windows[-1], self._seen + len(windows)
        self._is_waiting = len(windows) == 1 and not first_agrees
        return [] if self._is_waiting else waited + windows

    def finish(self) -> Iterator[Decoded]:
        if self._is_waiting and self._last is not None:
            yield self._last if self._seen == 1 else _refused(self._last)


def _refused(window: Decoded) -> Decoded:
    refusal = _UNCONFIRMED.refusal() if window.partial else _UNREPEATED.refusal(window.estimate.residual)
    assert refusal is not None
    return window.with_estimate(refusal)


def _agree(first: Decoded, second: Decoded) -> bool:
    a, b, period = first.estimate, second.estimate, second.problem.period
    if not len(a.delays) or len(a.delays) != len(b.delays):
        return False
    allowed = (MOST_PARTIAL_SLIDE if second.partial else MOST_SLIDE) * period
    earlier = a.delays, a.delay_std, np.ascontiguousarray(a.amplitudes)
    later = b.delays[None], b.delay_std[None], np.ascontiguousarray(b.amplitudes[None])
    return bool(_agreeing(*earlier, *later, period, allowed))


@compiled
def _agreeing(
    last_delays: np.ndarray,
    last_std: np.ndarray,
    last_amplitudes: np.ndarray,
    delays: np.ndarray,
    stds: np.ndarray,
    amplitudes: np.ndarray,
    period: float,
    allowed: float,
) -> int:
    """How many windows in a row are like the one before. `delays`, `stds` and `amplitudes` have a row for each."""
    for n in range(len(delays)):
        turn, slides = slides_between(last_delays, delays[n], period)
        if not _are_alike(slides, turn, allowed, last_std, stds[n], last_amplitudes, amplitudes[n]):
            return n
        last_delays, last_std, last_amplitudes = delays[n], stds[n], amplitudes[n]
    return len(delays)


@compiled
def slides_between(earlier: np.ndarray, later: np.ndarray, period: float) -> tuple[int, np.ndarray]:
    """`pair_delays`, for thousands of windows a second. `earlier[n]` goes with `later[n + turn]`."""
    count, best_turn, least = len(earlier), 0, np.inf
    slides = np.empty((count, count))
    for turn in range(count):
        squares = 0.0
        for n in range(count):
            slides[turn, n] = (later[(n + turn) % count] - earlier[n] + period / 2) % period - period / 2
            squares += slides[turn, n] ** 2
        if squares < least:
            best_turn, least = turn, squares
    return best_turn, slides[best_turn]


@inlined
def _are_alike(
    slides: np.ndarray,
    turn: int,
    allowed: float,
    earlier_std: np.ndarray,
    later_std: np.ndarray,
    earlier_amplitudes: np.ndarray,
    later_amplitudes: np.ndarray,
) -> bool:
    """Whether each innovation has kept its place and its sign."""
    for n in range(len(slides)):
        partner, likeness = (n + turn) % len(slides), 0.0
        for signal in range(len(earlier_amplitudes)):
            product = earlier_amplitudes[signal, n] * later_amplitudes[signal, partner]
            likeness += 0.0 if np.isnan(product) else product
        std = np.sqrt(earlier_std[n] ** 2 + later_std[partner] ** 2)
        if not (abs(slides[n]) < WILD_SIGMAS * std + allowed and likeness > 0):
            return False
    return True
