"""What only the next or the last window can tell: that a signal does repeat, or that an edge was already reported."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from neurofri_hw.core.compiling import compiled
from neurofri_hw.fri.estimate import Estimate, pair_delays
from neurofri_hw.fri.problem import MOST_CLOCK_ERROR, MOST_STRETCH
from neurofri_hw.stream.windows import Decoded

MOST_SLIDE = 0.015  # of a period, from one window to the next
SLIDE_SIGMAS = 6.0  # and so much more for the delays' errors


def chosen(estimate: Estimate, which: np.ndarray) -> Estimate:
    return replace(
        estimate,
        delays=estimate.delays[which],
        delay_std=estimate.delay_std[which],
        delay_noise=estimate.noise[which],
        amplitudes=estimate.amplitudes[:, which],
        amplitude_std=estimate.amplitude_std[:, which],
        match=None if estimate.match is None else estimate.match[which],
    )


class RepeatCheck:
    """With no kernel, any stretch of edges fits any period. So a window is `ok` only if a neighbour agrees with it."""

    def __init__(self) -> None:
        self._last: Decoded | None = None
        self._held = False
        self._seen = 0

    def push(self, window: Decoded) -> list[Decoded]:
        """Returns the windows whose verdict now stands."""
        last, held, self._last, self._seen = self._last, self._held, window, self._seen + 1
        agree, settled = last is not None and _agree(last, window), []
        if held and last is not None:
            settled.append(last if agree or (self._seen == 2 and window.partial) else _refused(last))
        self._held = not agree and len(window.estimate.delays) > 0
        if not self._held:
            settled.append(window)
        return settled

    def finish(self) -> Iterator[Decoded]:
        if self._held and self._last is not None:
            yield self._last if self._seen == 1 else _refused(self._last)


def _agree(first: Decoded, second: Decoded) -> bool:
    a, b, period = first.estimate, second.estimate, second.problem.period
    if not len(a.delays) or len(a.delays) != len(b.delays):
        return False
    turn, slides = slides_between(a.delays, b.delays, period)
    allowed = MOST_SLIDE * period / (10 if second.partial else 1)
    return _are_alike(slides, turn, allowed, a.delay_std, b.delay_std, a.amplitudes, b.amplitudes)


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


@compiled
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
        doubt = np.sqrt(earlier_std[n] ** 2 + later_std[partner] ** 2)
        if not (abs(slides[n]) < SLIDE_SIGMAS * doubt + allowed and likeness > 0):
            return False
    return True


def _refused(window: Decoded) -> Decoded:
    if window.partial:
        return replace(window, estimate=Estimate("insufficient", "the source ended in this window; record for longer"))
    reason = "the neighbouring windows hold other edges; check signal.period, or set signal.repeats = false"
    return replace(window, estimate=Estimate("misfit", reason, residual=window.estimate.residual))


class SlideCheck:
    """A window cut where the signal is quiet fits a wrong period too. Its delays then all slide from the last one's."""

    def __init__(self, periods: int, camera: bool) -> None:
        self._periods, self._last = periods, Estimate("gap")
        self._allowed = MOST_CLOCK_ERROR if camera else MOST_STRETCH

    def checked(self, estimate: Estimate, period: float, adjoining: bool) -> Estimate:
        last, self._last = self._last, estimate
        if not adjoining or not 1 < len(last.delays) == len(estimate.delays):
            return estimate
        order, slides = pair_delays(estimate.delays, last.delays, period)
        common, doubts = float(np.median(slides)), np.hypot(last.delay_std, estimate.delay_std[order])
        alike = (np.abs(slides - common) < 4 * doubts + abs(common) / 4).all()
        if alike and abs(common) > max(self._allowed * period * self._periods, 3 * float(np.median(doubts))):
            sliding = f"the delays slide as if the period were {period + common / self._periods:.5g} s"
            return Estimate("misfit", f'{sliding}; give that as signal.period, or "auto"', residual=estimate.residual)
        return estimate


class BorderKeeper:
    """Windows overlap by their margins. Each innovation goes to the first window that finds it before its own end."""

    def __init__(self) -> None:
        self._left_over = np.empty(0)  # what the last window saw beyond its end, timed from there

    def own(self, estimate: Estimate, length: float, tolerance: float, adjoining: bool) -> Estimate:
        delays, left_over = estimate.delays, self._left_over if adjoining else np.empty(0)
        seen, self._left_over = delays, delays - length
        if estimate.status != "ok":
            return estimate
        mine = seen >= 0
        for index in np.flatnonzero(np.abs(seen) < tolerance) if len(left_over) else ():
            nearest = left_over[np.argmin(np.abs(left_over - seen[index]))]
            if abs(nearest - seen[index]) < tolerance:  # both windows saw it: the earlier one's word stands
                mine[index] = nearest >= 0
        estimate = chosen(estimate, mine & (seen < length))
        inside = np.maximum(estimate.delays, 0)
        stds = (np.hypot(std, inside - estimate.delays) for std in (estimate.delay_std, estimate.noise))
        return replace(estimate, delays=inside, delay_std=next(stds), delay_noise=next(stds))
