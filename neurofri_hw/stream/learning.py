"""Fitting the windows, and when a fit of the events' rate learns: at first, as more come, and when it keeps failing."""

import logging
from collections import deque
from collections.abc import Iterable, Sequence
from math import ceil

from neurofri_hw.core.threads import one_blas_thread
from neurofri_hw.fri.estimator import Estimator, RateEstimator
from neurofri_hw.fri.no_kernel.arrivals import Arrivals
from neurofri_hw.fri.problem import Observation
from neurofri_hw.stream.windows import Decoded

# These trade the wait for the first results, and the time spent learning, against what is learned. All are empirical.
TRAINING_S = 1.0  # the length of a training set, within these numbers of windows:
FEWEST_WINDOWS, MOST_WINDOWS = 4, 32
SHORT_TRAINING = 8  # windows, where a clock waits for the results or the source is changing
MOST_TRAINING_EVENTS = 400_000  # in a training set, unless its first two windows hold more
PATIENCE = 6  # refused windows, after which what was learned or found is given up
FIRST_REVISION, LATEST_REVISION = 64, 2048  # ok windows until it is learned again; the wait grows fourfold each time
LATEST_REVISION_S = 8.0  # or so long, for a fast light, whose pixels' response changes no sooner than a slow one's
_log = logging.getLogger(__name__)


class Fitter:
    """For an estimator that needs no training set. Each window comes out at once."""

    def __init__(self, estimator: Estimator[Observation]) -> None:
        self._estimator = estimator

    def push(self, window: Decoded) -> list[Decoded]:
        if window.observation is not None:
            with one_blas_thread():
                window.estimate = self._estimator.fit(window.observation)
        return [window]

    def flush(self) -> list[Decoded]:
        return []

    def forget(self) -> None:
        pass


class Learner:
    """Windows wait until they make a training set. They come out in order, fitted if they have arrivals."""

    def __init__(self, estimator: RateEstimator, eager: bool) -> None:
        """With `eager`, a short training set is tried first, since a clock that follows the period waits for it."""
        self._estimator, self._eager = estimator, eager
        self._waiting: list[Decoded] = []
        self._recent: deque[Decoded] = deque(maxlen=MOST_WINDOWS)  # ok windows with innovations
        self._trained = False
        self._failures = 0  # in a row
        self._successes, self._revise_after = 0, FIRST_REVISION

    def push(self, window: Decoded) -> list[Decoded]:
        if self._trained or (window.arrivals is None and not self._waiting):
            return [self._fitted(window)]
        self._waiting.append(window)
        if self._has_enough():
            return self.flush(final=False)
        if self._eager and len(self._waiting) == SHORT_TRAINING:
            return self._try_early()
        return []

    def flush(self, final: bool = True) -> list[Decoded]:
        """Learn from the windows that wait, however few, and pass them on."""
        windows, self._waiting = self._waiting, []
        if not windows:
            return []
        self._learn(_arrivals(windows))
        _log.debug("learned the light from %d windows, starting with window %d", len(windows), windows[0].number)
        if self._estimator.wants_more and not final:  # a message may have begun just before the training set ended
            middle = max(n for n in range(len(windows) // 2 + 1) if windows[n].arrivals is not None)
            if middle:
                windows, self._waiting = windows[:middle], windows[middle:]
            return [self._fitted(window) for window in windows]
        self._start_counting(len(windows))
        fitted = [self._fitted(window) for window in windows]
        # Where there was nothing to learn, a light may yet come.
        self._trained = self._failures < PATIENCE and (bool(self._recent) or self._estimator.is_undertrained)
        return fitted

    def forget(self) -> None:
        self._trained = False

    @property
    def room(self) -> int:
        """How many `ok` windows may be fitted as a block before it learns again. While windows keep failing, none."""
        return self._revise_after - self._successes if self._trained and self._failures <= 1 else 0

    def keep_block(self, windows: Sequence[Decoded]) -> None:
        """These were fitted as a block, for which there was room."""
        self._failures = 0
        self._keep(windows)

    def _has_enough(self) -> bool:
        first, count = self._waiting[0].arrivals, len(self._waiting)
        assert first is not None
        wanted = min(max(ceil(TRAINING_S / (first.period * first.folds)), FEWEST_WINDOWS), MOST_WINDOWS)
        return count >= wanted or (count > 1 and sum(window.events for window in self._waiting) > MOST_TRAINING_EVENTS)

    def _try_early(self) -> list[Decoded]:
        """The short training set is enough if each of its own windows then has an answer."""
        training_set = _arrivals(self._waiting)
        self._learn(training_set)
        for window in self._waiting:
            if window.arrivals is not None:
                window.estimate = self._estimator.fit(window.arrivals)
                if not len(window.estimate.delays):
                    return []
        windows, self._waiting = self._waiting, []
        self._start_counting(len(windows))
        self._recent.extend(window for window in windows if window.arrivals is not None)
        self._trained, self._successes = True, len(training_set)
        return windows

    def _start_counting(self, training_windows: int) -> None:
        is_short = self._eager and training_windows <= SHORT_TRAINING
        self._revise_after = MOST_WINDOWS if is_short else FIRST_REVISION + training_windows
        self._failures = self._successes = 0
        self._recent.clear()

    def _learn(self, windows: list[Arrivals], anchored: bool = False) -> None:
        with one_blas_thread():
            self._estimator.learn(windows, anchored)

    def _fitted(self, window: Decoded) -> Decoded:
        if window.arrivals is None:
            return window
        estimate = self._estimator.fit(window.arrivals)
        if estimate.status != "ok" and self._estimator.is_undertrained and not self._failures:
            self._learn([*self._training_set(), window.arrivals], anchored=bool(self._recent))
            estimate = self._estimator.fit(window.arrivals)
        self._failures = 0 if estimate.status == "ok" else self._failures + 1
        self._trained &= self._failures < PATIENCE
        if len(estimate.delays):
            self._keep([window])
        window.estimate = estimate
        return window

    def _keep(self, windows: Sequence[Decoded]) -> None:
        """Add them to the next training set, and learn from that if it is due."""
        recent = self._recent
        recent.extend(windows[-MOST_WINDOWS:])
        if windows[-1].watched_events * MOST_WINDOWS > MOST_TRAINING_EVENTS:
            self._trim()
        self._successes += len(windows)
        if self._estimator.is_stale:
            while len(recent) > SHORT_TRAINING:
                recent.popleft()
            self._revise(next_after=MOST_WINDOWS)
        elif self._successes >= self._revise_after:
            last = recent[-1].arrivals
            assert last is not None
            longest = max(LATEST_REVISION, round(LATEST_REVISION_S / (last.period * last.folds)))
            self._revise(next_after=min(4 * self._revise_after, longest))

    def _trim(self) -> None:
        recent = self._recent
        while len(recent) > 2 and sum(kept.watched_events for kept in recent) > 2 * MOST_TRAINING_EVENTS:
            recent.popleft()

    def _training_set(self) -> list[Arrivals]:
        self._trim()
        return _arrivals(self._recent)

    def _revise(self, next_after: int) -> None:
        self._learn(self._training_set(), anchored=True)
        self._successes, self._revise_after = 0, next_after


def _arrivals(windows: Iterable[Decoded]) -> list[Arrivals]:
    return [window.arrivals for window in windows if window.arrivals is not None]
