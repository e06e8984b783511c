"""`signal.model = "learned"`: a pattern is learned for each cell of pixels, then shifted and scaled to fit each window.

The cells are the signals of a MIMO problem with one delay: the moment at which the pattern's fundamental is brightest.
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from neurofri_hw.fri.estimate import Estimate, no_innovations
from neurofri_hw.fri.estimator import RateEstimator
from neurofri_hw.fri.inference.clock import COUNTABLE, Clock
from neurofri_hw.fri.inference.following import Follower
from neurofri_hw.fri.inference.tests import ENDED_EARLY, RISKS, Diagnosis
from neurofri_hw.fri.no_kernel import noise
from neurofri_hw.fri.no_kernel.arrivals import Arrivals, Layout
from neurofri_hw.fri.no_kernel.background import CLUSTERING, is_only_background
from neurofri_hw.fri.no_kernel.noise import REMEMBERED_FITS
from neurofri_hw.fri.no_kernel.quantisation import Quantisation, quantisation_of, spread_out
from neurofri_hw.fri.periodic.cells import cells_for, pooled
from neurofri_hw.fri.periodic.lesson import MOST_SLIDE, Lesson
from neurofri_hw.fri.periodic.match import Expectation, Match, coefficients, match
from neurofri_hw.fri.periodic.pattern import HARMONICS, Pattern, shifts
from neurofri_hw.fri.problem import Problem

WIDEST_ERROR = 0.06  # of a period
# The pattern may leave this many times the usual misfit, or this share of its own power, whichever is more.
UNUSUAL, MOST_LEFT = 6.0, 0.5
DISCORDANT = 2.0  # times their usual discord, from which on the cells widen their own window's error
WEAKEST_FUNDAMENTAL = 0.01  # of the strongest harmonic's power; with less, the true period is a fraction of this one
LOCKED = 4  # ticks, after which the clock says where the next is to be expected
STALE = 0.7  # of the lesson's gain. With less for a while, what moves has changed its look, or the light has dimmed
ADVICE = "raise window.periods or add pixels to channels.regions"
LOST = f"the light is lost in the noise; {ADVICE}"


class PatternEstimator(RateEstimator):
    def __init__(self, problem: Problem, layout: Layout) -> None:
        super().__init__(problem, layout)
        self._grain = Quantisation(problem.tick, problem.tick)
        self._cells = pooled(len(layout.signal_of))
        self._pattern: Pattern | None = None
        self._lesson: dict[float, Match] = {}  # by the windows' starts
        self._history: deque[Match] = deque(maxlen=REMEMBERED_FITS)
        self._follower = Follower(Clock(problem.period, problem.period))
        self._lag = 0.0  # periods, from a delay to the clock's tick
        self._factor = self._discord = self._misfit = self._scale = 1.0  # the usual ones, and the amplitude of gain 1
        self._unit: float | None = None  # the size of a pattern whose amplitude is 1, as the first lesson set it
        self._windows_seen = self._unmeasured = 1
        self._gains, self._taught_gain = deque[float](maxlen=LOCKED), 0.0  # the latest, and the lesson's mean

    def _own(self, window: Arrivals) -> Arrivals:
        return spread_out(window, self._grain).between(0, window.folds * window.period)

    def learn(self, windows: Sequence[Arrivals], anchored: bool = False) -> None:
        """A source may come and go, so once it has been learned, a lesson that hardly shows it changes nothing."""
        self._grain, self._lesson = quantisation_of(windows, self.problem.tick), {}
        if not (windows := [self._own(window) for window in windows if window.whole]):
            return
        old, cells = self._pattern if anchored else None, self._cells
        if old is None:
            channels = np.concatenate([window.channels for window in windows])
            cells = cells_for(self.layout.places, np.bincount(channels, minlength=len(cells.of)))
        lesson = Lesson(windows, cells, self.layout)
        phases = lesson.phases_by(old) if old else lesson.phases()
        if phases is None or (pattern := lesson.pattern(phases)) is None:
            self._cells = self._cells if self._pattern else cells
            return
        landmark = 0.0 if old else self._landmark(pattern, windows, phases)
        pattern = pattern.shifted(landmark)
        fits = lesson.cross_matched(phases + landmark, pattern)
        is_firm = 2 * sum(fit.is_needed() for fit in fits) > len(fits)
        if self._unit is not None and not is_firm:
            return
        self._cells, self._pattern, self._windows_seen = cells, pattern, len(windows)
        gains = np.mean([fit.gains[0] for fit in fits], axis=0)
        if self._unit is None and is_firm:
            self._unit = pattern.size * float(np.abs(gains).mean() / gains.sum())
        self._scale = pattern.size / (self._unit or pattern.size) / (float(gains.sum()) if is_firm else 1.0)
        self._taught_gain = float(gains.sum()) if is_firm else 0.0
        self._gains.clear()
        self._misfit = max(1.0, float(np.median([fit.left for fit in fits])))
        if old is None:
            self._begin(windows, fits)

    def _landmark(self, pattern: Pattern, windows: Sequence[Arrivals], phases: np.ndarray) -> float:
        """Motion has no brightest moment, so a new pattern of it takes over the last one's phase, or the clock's."""
        if self._pattern is None or (pattern.is_a_light and self._pattern.is_a_light):
            return pattern.brightest
        fits = [match(window, self._pattern, self._cells, self.layout, Expectation()) for window in windows]
        targets = [(fit.phase, not self._doubts(fit).refusal()) for fit in fits]
        if 2 * sum(is_firm for _, is_firm in targets) < len(targets):
            targets = [(one.phase, np.isfinite(one.std)) for one in map(self._expected, windows)]
        target, weights = np.transpose(targets)
        common = weights @ np.exp(2j * np.pi * (target - phases))
        return float(np.angle(common) / (2 * np.pi)) if common else pattern.brightest

    def _begin(self, windows: Sequence[Arrivals], fits: list[Match]) -> None:
        """The noise and the clock start from the lesson, so that its own windows have the benefit of both."""
        self._history.clear()
        self._history.extend(filter(Match.is_needed, fits))
        self._measure_noise()
        period, folds = windows[0].period, windows[0].folds
        self._follower = Follower(Clock(period, MOST_SLIDE * period / folds, every=folds))
        self._lag = fits[len(fits) // 2].centre - fits[len(fits) // 2].phase
        for window, fit in zip(windows, fits):
            if not self._doubts(fit).refusal():
                self._follow(window, fit)
        self._lesson = {window.start: fit for window, fit in zip(windows, fits)}

    def _moment(self, window: Arrivals, fit: Match, lag: float) -> float:
        """When the source was `lag` periods past the window's first delay, in periods of the window.

        The events show the phase at their centre. From there it goes on at the source's period, not the window's.
        """
        is_locked = self._follower.ticks >= LOCKED
        period = (
            self._follower.clock.ahead(window.start + fit.centre * window.period)[1] if is_locked else window.period
        )
        return fit.centre + (fit.phase + lag - fit.centre) * period / window.period

    def _delay(self, window: Arrivals, fit: Match) -> float:
        """Folding moves a delay to where it lies on average, which is in the window's middle period."""
        middle = (window.folds - 1) // 2
        phase = self._moment(window, fit, middle) - middle
        return (self._moment(window, fit, middle - np.floor(phase)) - middle) % 1 * window.period

    def _measure_noise(self) -> None:
        self._unmeasured, self._factor = min(max(len(self._history), 1), REMEMBERED_FITS // 2), 1.0
        if self._history:
            members = np.array([fit.members for fit in self._history])
            pulls = np.array([fit.pulls for fit in self._history])
            pulls -= pulls.sum(axis=1, keepdims=True) * members / members.sum(axis=1, keepdims=True)
            groups = noise.disagreement(pulls, members, np.array([fit.variance for fit in self._history]))
            self._factor = groups.widened if groups else 1.0
            self._discord = max(float(np.median([fit.discord for fit in self._history])), 1e-9)

    def _variance(self, fit: Match) -> float:
        """Of the phase, as far as the pixels show it."""
        return self._factor * fit.variance * max(fit.discord / self._discord / DISCORDANT, 1)

    def _follow(self, window: Arrivals, fit: Match) -> None:
        """The clock ticks near the events' centre, where an error of its own period cannot feed back into it."""
        lag = self._lag + round(fit.centre - fit.phase - self._lag)
        time = window.start + self._moment(window, fit, lag) * window.period
        self._follower.follow([time], [self._variance(fit) * window.period**2])

    def _expected(self, window: Arrivals) -> Expectation:
        clock, dispersion = self._follower.clock, max(self._factor * self._follower.clock.scatter.jitter, 1.0)
        gone, period, phase_std = clock.ahead(window.start + window.folds / 2 * window.period)
        if self._follower.ticks < LOCKED or phase_std > COUNTABLE * period:
            return Expectation(dispersion=dispersion)
        phase = (window.folds / 2 - gone - self._lag) % 1
        return Expectation(phase, float(np.hypot(phase_std, clock.scatter.std)) / period, dispersion)

    def _doubts(self, fit: Match) -> Diagnosis:
        assert self._pattern is not None
        powers, doubts = self._pattern.powers, Diagnosis()
        if fit.left > max(UNUSUAL * self._misfit, MOST_LEFT * fit.power):
            why = "the events have another shape than before; check signal.period and channels.regions"
            doubts = doubts._replace(unexplained=why)
        if not fit.is_needed(max(self._factor, 1.0)):
            doubts = doubts._replace(needless=LOST)
        if self._variance(fit) > WIDEST_ERROR**2:
            doubts = doubts._replace(loose=f"the events barely constrain the delay; {ADVICE}")
        if fit.rival or powers[1] < WEAKEST_FUNDAMENTAL * powers.max():
            why = "the shape fits about as well at another delay; check that signal.period is the shortest"
            doubts = doubts._replace(rival=why)
        return doubts

    def fit(self, window: Arrivals) -> Estimate:
        if not window.whole:
            return Estimate("insufficient", ENDED_EARLY)
        window, pattern = self._own(window), self._pattern
        if pattern is None:
            return self._with_no_pattern(window)
        taught = self._lesson.pop(window.start, None)
        fit = taught or match(window, pattern, self._cells, self.layout, self._expected(window))
        rates = partial(_rates, pattern, fit, window)
        if refusal := self._doubts(fit).refusal():
            return replace(refusal, rates=rates)
        if not taught:
            self._follow(window, fit)
            self._history.append(fit)
            self._unmeasured -= 1
            if not self._unmeasured:
                self._measure_noise()
        stds = window.period * np.sqrt(self._variances(fit, window.period))
        gains, gain_std = self._scale * fit.gains[0, :, None], self._scale * np.sqrt(fit.gains[1, :, None])
        delays = np.array([self._delay(window, fit)])
        self._gains.append(fit.gain)
        return Estimate("ok", "", delays, stds[:1], gains, gain_std, pattern.background, stds[1:], rates=rates)

    @property
    def is_stale(self) -> bool:
        return len(self._gains) == LOCKED and max(self._gains) < STALE * self._taught_gain

    def _variances(self, fit: Match, period: float) -> tuple[float, float]:
        """Of the phase in all, and of its noise. What all pixels share shows only in the scatter about the clock."""
        assert self._pattern is not None
        own, scatter, powers = self._variance(fit), self._follower.clock.scatter, self._pattern.powers
        rise = 1 / (np.pi * np.sqrt(powers @ HARMONICS[: len(powers)] ** 2 / powers.sum()))  # as a sinusoid's
        grain = self._grain.size / period
        rounding = grain**2 / 12 * min(1.0, grain / rise) ** 2  # it averages out over a front that is longer than it
        scattered = own * max(noise.Measured(scatter.jitter, max(scatter.dof, 2)).widened, 1)
        return scattered * (1 + 1 / self._windows_seen) + rounding, own

    def _with_no_pattern(self, window: Arrivals) -> Estimate:
        """A rotor hardly changes the pooled rate, so each cell has to be steady too."""
        if self.problem.period_tracked:  # its period was found, so the source is there
            return Estimate("ill_conditioned", LOST)
        seen = coefficients(window, self._cells, 2)
        events = seen[..., 0].real.sum(axis=1)
        rayleigh = float((np.abs(seen[:, 1, 1] - seen[:, 0, 1]) ** 2 / np.maximum(events, 1)).sum())
        is_steady = 2 * rayleigh <= CLUSTERING * special.chdtri(
            2 * max(int(np.count_nonzero(events)), 1), RISKS.false_alarm
        )
        if is_steady and is_only_background(window.times, window.on, window.period * window.folds, self._grain.size):
            return no_innovations(self.layout.signals, 1.0 if len(window.times) else None)
        return Estimate("misfit", "the light varies but no shape repeats; check signal.period")


def _rates(pattern: Pattern, fit: Match, window: Arrivals, times: np.ndarray) -> np.ndarray:
    """Of all cells together."""
    harmonics = 2 * fit.gain * pattern.expected.sum(axis=0)
    harmonics[:, 0] = np.bincount(window.on, minlength=2)
    waves = shifts(times / window.period - fit.phase, harmonics.shape[1])
    return np.asarray(np.maximum((harmonics @ waves.T).real, 0) / window.period)
