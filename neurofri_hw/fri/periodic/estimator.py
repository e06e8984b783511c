"""`signal.model = "learned"`: a pattern is learned for each cell of pixels, then shifted and scaled to fit each window.

The cells are the signals of a MIMO problem with one delay: the moment at which the pattern's fundamental is brightest.
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from neurofri_hw.fri.estimate import Estimate, no_innovations
from neurofri_hw.fri.estimator import RateEstimator
from neurofri_hw.fri.inference.clock import Clock
from neurofri_hw.fri.inference.tests import ENDED_EARLY, RISKS, Diagnosis, chi_squared_limit, student_widening
from neurofri_hw.fri.no_kernel.arrivals import Arrivals, Layout
from neurofri_hw.fri.no_kernel.background import CLUSTERING, is_only_background
from neurofri_hw.fri.no_kernel.quantisation import Quantisation, quantisation_of, spread_out
from neurofri_hw.fri.periodic.cells import Cells, cells_for, pooled
from neurofri_hw.fri.periodic.match import Expectation, Match, coefficients, match
from neurofri_hw.fri.periodic.noise import PhaseNoise
from neurofri_hw.fri.periodic.pattern import Pattern, shifts
from neurofri_hw.fri.periodic.timing import Timing
from neurofri_hw.fri.periodic.training import LARGEST_TRIED_SLIDE, TrainingSet, are_significant
from neurofri_hw.fri.problem import Problem

# These are empirical, from simulated lights and rotors.
MOST_PHASE_STD = 0.06  # of a period: the largest standard deviation that is reported
UNUSUAL, MOST_LEFT = 6.0, 0.5  # a residual may be so many times the usual one, or this share of the pattern's power
WEAKEST_FUNDAMENTAL = 0.01  # of the strongest harmonic's power; with less, the true period is a fraction of this one
STALE, STALE_WINDOWS = 0.7, 4  # with under this share of the training set's gain for so long, the source has changed

ADVICE = "raise window.periods or add pixels to channels.regions"
LOST = f"the light is lost in the noise; {ADVICE}"
_OTHER_SHAPE = "the events have another shape than before; check signal.period and channels.regions"
_LOOSE = f"the events barely constrain the delay; {ADVICE}"
_RIVAL = "the shape fits about as well at another delay; check that signal.period is the shortest"


@dataclass(frozen=True, eq=False)
class Learned:
    """What a training set showed."""

    pattern: Pattern
    windows: int  # how many it held
    residual: float  # the usual one, as chi-squared for each degree of freedom
    gain: float  # the mean, or 0 if that was not significant
    unit: float | None  # the size of a pattern whose amplitude is 1, as the first significant training set had it

    @property
    def scale(self) -> float:
        """The amplitude of a gain of 1."""
        return self.pattern.size / self.unit / self.gain if self.unit else 1.0


class PatternEstimator(RateEstimator):
    def __init__(self, problem: Problem, layout: Layout) -> None:
        super().__init__(problem, layout)
        self._quantisation = Quantisation(problem.tick, problem.tick)
        self._cells = pooled(len(layout.signal_of))
        self._learned: Learned | None = None
        self._noise = PhaseNoise()
        self._timing = Timing(Clock(problem.period, problem.period))
        self._training_fits: dict[float, Match] = {}  # cross-validated, by the windows' starts
        self._latest_gains = deque[float](maxlen=STALE_WINDOWS)

    def learn(self, windows: Sequence[Arrivals], anchored: bool = False) -> None:
        """A source may come and go, so once it is learned, a training set that hardly shows it changes nothing."""
        self._quantisation, self._training_fits = quantisation_of(windows, self.problem.tick), {}
        if not (windows := [self._own(window) for window in windows if window.whole]):
            return
        old = self._learned
        anchor = old.pattern if old and anchored else None
        cells = self._cells if anchor else self._cells_for(windows)
        if old is None:
            self._cells = cells
        training = TrainingSet(windows, cells, self.layout)
        phases = training.phases_by(anchor) if anchor else training.phases()
        if phases is None or (pattern := training.pattern(phases)) is None:
            return
        origin = 0.0 if anchor else self._origin(pattern, windows, phases)
        pattern = pattern.shifted(origin)
        fits = training.cross_validated(phases + origin, pattern)
        unit = old.unit if old else None
        if unit and not are_significant(fits):
            return
        self._cells, self._learned = cells, _learned_from(pattern, fits, unit)
        self._latest_gains.clear()
        if anchor is None:
            self._start_from(self._learned, windows, fits)

    @property
    def is_stale(self) -> bool:
        if self._learned is None or len(self._latest_gains) < STALE_WINDOWS:
            return False
        return max(self._latest_gains) < STALE * self._learned.gain

    def fit(self, window: Arrivals) -> Estimate:
        if not window.whole:
            return Estimate("insufficient", ENDED_EARLY)
        window, learned = self._own(window), self._learned
        if learned is None:
            return self._with_no_pattern(window)
        trained = self._training_fits.pop(window.start, None)
        fit = trained or match(window, learned.pattern, self._cells, self.layout, self._expected(window))
        rates = partial(_rates, learned.pattern, fit, window)
        if refusal := self._refusal(learned, fit):
            return replace(refusal, rates=rates)
        if not trained:
            self._timing.follow(window, fit, self._noise.variance(fit))
            self._noise.add(fit)
        self._latest_gains.append(fit.gain)
        stds = window.period * np.sqrt(self._variances(learned, fit, window.period))
        gains, gain_std = learned.scale * fit.gains[0, :, None], learned.scale * np.sqrt(fit.gains[1, :, None])
        delays, background = np.array([self._timing.delay(window, fit)]), learned.pattern.background
        return Estimate("ok", "", delays, stds[:1], gains, gain_std, background, stds[1:], rates=rates)

    def _own(self, window: Arrivals) -> Arrivals:
        return spread_out(window, self._quantisation).between(0, window.folds * window.period)

    def _cells_for(self, windows: Sequence[Arrivals]) -> Cells:
        channels = np.concatenate([window.channels for window in windows])
        return cells_for(self.layout.places, np.bincount(channels, minlength=len(self.layout.signal_of)))

    def _expected(self, window: Arrivals) -> Expectation:
        return self._timing.expected(window, self._noise.dispersion)

    def _origin(self, pattern: Pattern, windows: Sequence[Arrivals], phases: np.ndarray) -> float:
        """Motion has no brightest moment, so a new pattern of it takes over the last one's phase, or the clock's."""
        old = self._learned
        if old is None or (pattern.is_a_light and old.pattern.is_a_light):
            return pattern.brightest
        fits = [match(window, old.pattern, self._cells, self.layout, Expectation()) for window in windows]
        targets = [(fit.phase, not self._refusal(old, fit)) for fit in fits]
        if 2 * sum(is_ok for _, is_ok in targets) < len(targets):
            targets = [(one.phase, np.isfinite(one.std)) for one in map(self._expected, windows)]
        target, weights = np.transpose(targets)
        common = weights @ np.exp(2j * np.pi * (target - phases))
        return float(np.angle(common) / (2 * np.pi)) if common else pattern.brightest

    def _start_from(self, learned: Learned, windows: Sequence[Arrivals], fits: list[Match]) -> None:
        """The noise and the clock start from the training set, so that its own windows have the benefit of both."""
        period, folds, middle = windows[0].period, windows[0].folds, fits[len(fits) // 2]
        self._noise = PhaseNoise(filter(Match.is_significant, fits))
        self._timing = Timing(
            Clock(period, LARGEST_TRIED_SLIDE * period / folds, every=folds), middle.centre - middle.phase
        )
        for window, fit in zip(windows, fits):
            if not self._refusal(learned, fit):
                self._timing.follow(window, fit, self._noise.variance(fit))
        self._training_fits = {window.start: fit for window, fit in zip(windows, fits)}

    def _refusal(self, learned: Learned, fit: Match) -> Estimate | None:
        powers = learned.pattern.powers
        return Diagnosis(
            unexplained=_OTHER_SHAPE if fit.residual > max(UNUSUAL * learned.residual, MOST_LEFT * fit.power) else "",
            needless="" if fit.is_significant(max(self._noise.dispersion, 1.0)) else LOST,
            loose=_LOOSE if self._noise.variance(fit) > MOST_PHASE_STD**2 else "",
            rival=_RIVAL if fit.rival or powers[1] < WEAKEST_FUNDAMENTAL * powers.max() else "",
        ).refusal()

    def _variances(self, learned: Learned, fit: Match, period: float) -> tuple[float, float]:
        """Of the phase in all, and of its noise. What all pixels share shows only in the scatter about the clock."""
        own, scatter = self._noise.variance(fit), self._timing.clock.scatter
        scattered = own * max(scatter.jitter * student_widening(max(scatter.dof, 2)), 1)
        step = self._quantisation.size / period
        rounding = step**2 / 12 * min(1.0, step / learned.pattern.rise) ** 2  # it averages out over a longer front
        return scattered * (1 + 1 / learned.windows) + rounding, own

    def _with_no_pattern(self, window: Arrivals) -> Estimate:
        """A rotor hardly changes the pooled rate, so each cell has to pass Rayleigh's test too."""
        if self.problem.period_tracked:  # its period was found, so the source is there
            return Estimate("ill_conditioned", LOST)
        seen = coefficients(window, self._cells, 2)
        events = seen[..., 0].real.sum(axis=1)
        rayleigh = 2 * float((np.abs(seen[:, 1, 1] - seen[:, 0, 1]) ** 2 / np.maximum(events, 1)).sum())
        is_steady = rayleigh <= CLUSTERING * chi_squared_limit(2 * int(np.count_nonzero(events)), RISKS.false_alarm)
        length = window.period * window.folds
        if is_steady and is_only_background(window.times, window.on, length, self._quantisation.size):
            return no_innovations(self.layout.signals, 1.0 if len(window.times) else None)
        return Estimate("misfit", "the light varies but no shape repeats; check signal.period")


def _learned_from(pattern: Pattern, fits: list[Match], unit: float | None) -> Learned:
    residual = max(1.0, float(np.median([fit.residual for fit in fits])))
    if not are_significant(fits):
        return Learned(pattern, len(fits), residual, 0.0, None)
    gains = np.mean([fit.gains[0] for fit in fits], axis=0)
    unit = unit or pattern.size * float(np.abs(gains).mean() / gains.sum())
    return Learned(pattern, len(fits), residual, float(gains.sum()), unit)


def _rates(pattern: Pattern, fit: Match, window: Arrivals, times: np.ndarray) -> np.ndarray:
    """Of all cells together."""
    harmonics = 2 * fit.gain * pattern.expected.sum(axis=0)
    harmonics[:, 0] = np.bincount(window.on, minlength=2)
    waves = shifts(times / window.period - fit.phase, harmonics.shape[1])
    return np.asarray(np.maximum((harmonics @ waves.T).real, 0) / window.period)
