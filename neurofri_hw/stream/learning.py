"""When a fit of the events' rate learns: from the first windows, again as more come, and anew when it keeps failing."""

import logging
from collections import deque
from math import ceil

from neurofri_hw.core.threads import one_blas_thread
from neurofri_hw.fri.estimator import RateEstimator
from neurofri_hw.fri.no_kernel.arrivals import Arrivals
from neurofri_hw.stream.windows import Decoded

LESSON_S = 1.0  # results wait this long at the start, within these numbers of windows:
FEWEST_WINDOWS, MOST_WINDOWS = 4, 32
SHORT_LESSON = 8
MOST_EVENTS = 400_000  # in a lesson, unless its first two windows hold more
PATIENCE = 6  # windows in a row that are refused before the light is learned anew
FIRST_REVISION, LATEST_REVISION = 64, 2048  # ok windows; the wait grows fourfold each time
_log = logging.getLogger(__name__)


class Learner:
    """Windows come out in the order in which they went in, fitted if they have arrivals."""

    def __init__(self, light: RateEstimator, eager: bool = False) -> None:
        """With `eager`, a short lesson is tried first, since a clock that follows the period waits for the results."""
        self.light, self._eager = light, eager
        self._held: list[Decoded] = []
        self._recent: deque[Arrivals] = deque(maxlen=MOST_WINDOWS)  # ok windows with innovations
        self._taught = False
        self._failures = self._successes = 0
        self._revise_after = FIRST_REVISION

    def push(self, window: Decoded) -> list[Decoded]:
        if self._taught or (window.arrivals is None and not self._held):
            return [self._fitted(window)]
        self._held.append(window)
        first = self._held[0].arrivals
        assert first is not None
        wanted = min(max(ceil(LESSON_S / (first.period * first.folds)), FEWEST_WINDOWS), MOST_WINDOWS)
        events = sum(held.events for held in self._held)
        enough = len(self._held) >= wanted or (len(self._held) > 1 and events > MOST_EVENTS)
        enough = enough or (self._eager and len(self._held) == SHORT_LESSON and self._is_plain())
        return self.flush(final=False) if enough else []

    def _is_plain(self) -> bool:
        windows = [window.arrivals for window in self._held if window.arrivals is not None]
        self._learn(windows)
        return all(len(self.light.fit(window).delays) for window in windows)

    def flush(self, final: bool = True) -> list[Decoded]:
        """Learn from what is held, however little, and pass it on."""
        held, self._held = self._held, []
        if not held:
            return []
        self._learn([window.arrivals for window in held if window.arrivals is not None])
        _log.debug("learned the light from %d windows, starting with window %d", len(held), held[0].number)
        if self.light.wants_more and not final:  # a message may have begun just before the lesson ended
            half = max(n for n, window in enumerate(held[: len(held) // 2 + 1]) if window.arrivals is not None) or len(
                held
            )
            passed, self._held = [self._fitted(window) for window in held[:half]], held[half:]
            return passed
        self._recent.clear()
        self._taught, self._failures, self._successes, self._revise_after = True, 0, 0, FIRST_REVISION + len(held)
        if self._eager and len(held) <= SHORT_LESSON:
            self._revise_after = MOST_WINDOWS
        fitted = [self._fitted(window) for window in held]
        self._taught = self._failures < PATIENCE
        if not self._recent:  # there was nothing to learn, but a light may yet come
            self._taught &= self.light.is_undertrained
        return fitted

    def _learn(self, windows: list[Arrivals], anchored: bool = False) -> None:
        with one_blas_thread():
            self.light.learn(windows, anchored)

    def forget(self) -> None:
        self._taught = False

    def _fitted(self, window: Decoded) -> Decoded:
        if window.arrivals is None:
            return window
        estimate = self.light.fit(window.arrivals)
        if estimate.status != "ok" and self.light.is_undertrained and not self._failures:
            self._learn([*self._recent, window.arrivals], anchored=bool(self._recent))
            estimate = self.light.fit(window.arrivals)
        self._failures = 0 if estimate.status == "ok" else self._failures + 1
        self._taught &= self._failures < PATIENCE
        if len(estimate.delays):
            self._keep(window.arrivals, self.light.is_stale)
        window.estimate = estimate
        return window

    def _keep(self, arrivals: Arrivals, stale: bool) -> None:
        self._recent.append(arrivals)
        crowded = len(arrivals.times) * MOST_WINDOWS > MOST_EVENTS
        while crowded and len(self._recent) > 2 and sum(len(kept.times) for kept in self._recent) > 2 * MOST_EVENTS:
            self._recent.popleft()
        self._successes += 1
        if stale:
            self._recent = deque(list(self._recent)[-SHORT_LESSON:], MOST_WINDOWS)
            self._learn(list(self._recent), anchored=True)
            self._successes, self._revise_after = 0, MOST_WINDOWS
        elif self._successes >= self._revise_after:
            self._learn(list(self._recent), anchored=True)
            self._successes, self._revise_after = 0, min(4 * self._revise_after, LATEST_REVISION)
