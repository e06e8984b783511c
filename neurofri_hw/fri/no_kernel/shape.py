"""A repeating light of unknown shape: each polarity's rate over a period is learned, then shifted to fit each window.

A delay is the moment at which the light's fundamental is brightest. Here phases are in periods.
"""

from collections import deque
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from neurofri_hw.fri.estimate import Estimate, no_innovations, wrapped
from neurofri_hw.fri.inference.tests import ENDED_EARLY, Doubts
from neurofri_hw.fri.no_kernel import noise
from neurofri_hw.fri.no_kernel.arrivals import GROUPS, Arrivals, Layout
from neurofri_hw.fri.no_kernel.background import is_only_background
from neurofri_hw.fri.no_kernel.grain import grain_of, spread_out
from neurofri_hw.fri.no_kernel.light import REMEMBERED_FITS, Fitted
from neurofri_hw.fri.problem import Problem

BINS, MOST_HARMONICS = 256, 40
PHASES = (np.arange(BINS) + 0.5) / BINS
HARMONICS = np.arange(1, MOST_HARMONICS + 1)
PRESENT = 12.0  # times its noise's power, a harmonic belongs to the shape; chance gives that once in 160,000
MOST_SLIDE = 0.03  # of a period from one window to the next, while the shape is learned
NEEDED = 4.0  # standard deviations of the gain
WIDEST_ERROR = 0.06  # of a period
RIVAL = 7.0  # another delay within this much log-likelihood (odds of 1000 to 1) makes the answer ambiguous
DIMMEST = 0.1  # of the mean rate: no bin is trusted to be emptier
# The shape may leave this many times the usual misfit, or this share of its own power, whichever is more.
UNUSUAL, MOST_LEFT = 6.0, 0.5
WEAKEST_FUNDAMENTAL = 0.01  # of the strongest harmonic's power; with less, the true period is a fraction of this one
STEPS = 3
ADVICE = "raise window.periods or add pixels to channels.regions"


class _Fit(NamedTuple):
    phase: float
    variance: float  # of the phase, if the events were independent
    gains: np.ndarray  # OFF, ON
    gain_variance: float
    scores: np.ndarray  # how far one more event in each bin moves the phase
    gain_scores: np.ndarray  # and the mean gain
    rates: np.ndarray  # fitted events in each bin
    left: float  # chi-squared for each degree of freedom, in coarse bins
    power: float  # the same, of the shape itself
    rival: bool


class LearnedLight:
    sketchy = wants_more = False

    def __init__(self, problem: Problem, layout: Layout) -> None:
        self._problem, self._layout = problem, layout
        self._shape = np.zeros((2, MOST_HARMONICS), complex)  # harmonics of the counts in a bin: OFF, ON
        self._history: deque[tuple[float, float, np.ndarray, np.ndarray]] = deque(maxlen=REMEMBERED_FITS)

    def _bins(self, window: Arrivals) -> tuple[Arrivals, np.ndarray]:
        """The window's own events, and the bin of each: OFF bins first, then ON."""
        inside = spread_out(window, self.grain).between(0, window.folds * window.period)
        place = (inside.times * (BINS / window.period)).astype(int) % BINS
        return inside, place + BINS * inside.on

    def learn(self, windows: Sequence[Arrivals], anchored: bool = False) -> None:
        self.grain = grain_of(windows, self._problem.tick)
        windows = [window for window in windows if window.whole]
        binned = [self._bins(window) for window in windows]
        counts = np.array([_counts(place) for _, place in binned]).reshape(-1, 2, BINS)
        spectra = np.fft.rfft(counts)[..., HARMONICS] * np.exp(-1j * np.pi * HARMONICS / BINS)
        numbers = np.array([round((w.start - windows[0].start) / (w.period * w.folds)) for w in windows])
        self._shape = _averaged(spectra, counts, _steady_slide(spectra, numbers) * numbers)
        self._history.clear()
        if not self._shape.any():
            return
        for _ in range(2):
            fits = [self._fit(window) for window in counts]
            firm = np.array([self._is_needed(fit, 1.0) for fit in fits])
            if 2 * firm.sum() > len(fits):  # aligning windows that are mostly noise would make a shape of it
                phases = np.array([fit.phase for fit in fits])
                self._shape = _averaged(spectra[firm], counts[firm], phases[firm], self._shape)
        power = (np.abs(self._shape) ** 2).sum(axis=0)
        self._has_landmark = bool(power[0] > WEAKEST_FUNDAMENTAL * power.max())
        fundamental = (self._shape[1, 0] - self._shape[0, 0]) / 1j  # the light is the integral of ON less OFF
        self._shape *= np.exp(-1j * np.angle(fundamental) * HARMONICS)
        fits = [self._fit(window) for window in counts]
        self._usual_misfit = max(1.0, float(np.median([fit.left for fit in fits])))
        self._windows_seen = len(fits)
        gains = [self._gains(*one, fit) for one, fit in zip(binned, fits)]
        self._gain_unit = float(np.abs(np.mean([gain for gain, _ in gains], axis=0)).mean()) or 1.0
        for window, one, fit in zip(windows, binned, fits):
            self._remember(window, *one, fit)
        self._measure_noise(windows[-1])

    def _curves(self, phase: float) -> tuple[np.ndarray, np.ndarray]:
        """The shape in each bin with its landmark at this phase, and the derivative by the phase."""
        spectrum = np.zeros((2, 2, BINS // 2 + 1), complex)
        spectrum[0][:, HARMONICS] = self._shape * np.exp(-2j * np.pi * HARMONICS * (phase - 0.5 / BINS))
        spectrum[1][:, HARMONICS] = spectrum[0][:, HARMONICS] * (-2j * np.pi * HARMONICS)
        shape, slope = np.fft.irfft(spectrum)
        return shape, slope

    def _fit(self, counts: np.ndarray) -> _Fit:
        """Fisher scoring for rate = level + trend * phase + gain * shape(phase - delay), in each polarity."""
        means = np.maximum(counts.mean(axis=1, keepdims=True), 1 / BINS)
        phase, rival = self._best_shift(counts, means)
        rates, gains = np.repeat(means, BINS, axis=1), np.ones(2)
        design = np.zeros((7, 2, BINS))
        for side in range(2):
            design[3 + side, side], design[5 + side, side] = 1.0, PHASES - 0.5
        for step in range(STEPS + 1):
            shape, slope = self._curves(phase)
            design[0] = np.maximum(gains, 0.1 * gains.max(initial=1e-3))[:, None] * slope
            design[1, 0], design[2, 1] = shape
            columns = design.reshape(len(design), -1)
            weighted = columns / np.maximum(rates, DIMMEST * means).ravel()
            normal = weighted @ columns.T
            covariance = np.linalg.inv(normal + np.diag(1e-9 * normal.diagonal() + 1e-12))
            scores = covariance @ weighted
            solution = scores @ counts.ravel()
            gains, rates = solution[1:3], (solution[1:] @ columns[1:]).reshape(2, BINS)
            phase += float(np.clip(solution[0], -WIDEST_ERROR, WIDEST_ERROR)) * (step > 0)
        shares = (shape**2 / np.maximum(rates, DIMMEST * means)).sum(axis=1)
        shares /= shares.sum()
        coarse = partial(np.add.reduceat, indices=np.arange(0, BINS, BINS // 16), axis=1)
        spread = np.maximum(coarse(np.maximum(rates, DIMMEST * means)), 1.0)
        left, power = ((coarse(part) ** 2 / spread).mean() for part in (counts - rates, gains[:, None] * shape))
        gain_variance = float(shares @ covariance[1:3, 1:3] @ shares)
        gain = np.array([shares @ gains, *gains])
        return _Fit(
            phase % 1, covariance[0, 0], gain, gain_variance, scores[0], shares @ scores[1:3], rates, left, power, rival
        )

    def _best_shift(self, counts: np.ndarray, means: np.ndarray) -> tuple[float, bool]:
        """The peak of the correlation with the shape, and whether another peak is nearly as likely."""
        products = np.zeros(BINS // 2 + 1, complex)
        own = np.fft.rfft(counts)[:, HARMONICS] * np.exp(-1j * np.pi * HARMONICS / BINS)
        products[HARMONICS] = (own * self._shape.conj() / means).sum(axis=0)
        energy = 2 * float((np.abs(self._shape) ** 2 / means).sum()) / BINS
        likelihood = np.maximum(np.fft.irfft(products), 0) ** 2 / (2 * energy)
        best = int(np.argmax(likelihood))
        close = likelihood > likelihood[best] - RIVAL
        separate_peaks = int((close & ~np.roll(close, 1)).sum())
        return best / BINS, separate_peaks > 1

    @staticmethod
    def _is_needed(fit: _Fit, factor: float) -> bool:
        return bool(fit.gains[0] > NEEDED * np.sqrt(fit.gain_variance * factor))

    def _gains(self, inside: Arrivals, place: np.ndarray, fit: _Fit) -> tuple[np.ndarray, np.ndarray]:
        """Each signal's part of the gain, and its error."""
        signals, scores = self._layout.signal_of[inside.channels], fit.gain_scores[place]
        gains, squares = (np.bincount(signals, part, self._layout.signals) for part in (scores, scores**2))
        return gains, np.sqrt(squares + fit.gain_variance / max(len(place), 1))

    def _remember(self, window: Arrivals, inside: Arrivals, place: np.ndarray, fit: _Fit) -> None:
        if self._is_needed(fit, 1.0):
            groups = self._layout.group_of[inside.channels]
            pulls, members = np.bincount(groups, fit.scores[place], GROUPS), np.bincount(groups, minlength=GROUPS)
            pulls -= pulls.sum() * members / max(len(place), 1)
            self._history.append((window.start + fit.phase * window.period, fit.variance, pulls, members))

    def _measure_noise(self, latest: Arrivals) -> None:
        period, length = latest.period, latest.period * latest.folds
        self._measured_at = latest.start + length * min(max(len(self._history), 1), REMEMBERED_FITS / 2)
        self._budget = noise.Budget(1.0, self.grain.size**2 / 12, 0.0)
        if self._history:
            times, variances, pulls, members = map(np.array, zip(*self._history))
            power = (np.abs(self._shape) ** 2).sum(axis=0)
            rise = period / (np.pi * np.sqrt(power @ HARMONICS**2 / power.sum()))  # as a sinusoid's at half height
            groups = noise.disagreement(pulls, members, variances)
            scatter = noise.scatter_about_period(times, length, period / 3)
            self._budget = noise.budget(variances.mean() * period**2, groups, scatter, rise, self.grain.size, True)
            stated = self._budget.factor * variances.mean() * period**2 + self._budget.changing + self._budget.fixed
            wander = noise.wander(noise.scatter_about_bits(times, period, np.inf), stated, rise)
            self._budget = self._budget._replace(fixed=self._budget.fixed + wander)

    def fit(self, window: Arrivals) -> Fitted:
        if not window.whole:
            return Fitted(Estimate("insufficient", ENDED_EARLY))
        inside, place = self._bins(window)
        if not self._shape.any():
            if is_only_background(inside.times, inside.on, window.period * window.folds, self.grain.size):
                return Fitted(no_innovations(self._layout.signals, 1.0 if len(place) else None))
            return Fitted(Estimate("misfit", "the light varies but no shape repeats; check signal.period"))
        fit = self._fit(_counts(place))
        rates = partial(_rates, fit.rates * (BINS / window.period), window.period)
        changing = self._budget.factor * fit.variance * window.period**2 + self._budget.changing
        unexplained = bool(fit.left > max(UNUSUAL * self._usual_misfit, MOST_LEFT * fit.power))
        doubts = Doubts(
            "the events have another shape than before; check signal.period and channels.regions" * unexplained,
            f"the light is lost in the noise; {ADVICE}" * (not self._is_needed(fit, max(self._budget.factor, 1.0))),
            f"the events barely constrain the delay; {ADVICE}" * bool(changing > (WIDEST_ERROR * window.period) ** 2),
            "the shape fits about as well at another delay; check that signal.period is the shortest"
            * (fit.rival or not self._has_landmark),
        )
        if refusal := doubts.refusal():
            return Fitted(refusal, rates)
        if not self._history or window.start > self._history[-1][0] - window.period / 2:
            self._remember(window, inside, place, fit)
            if window.start >= self._measured_at:
                self._measure_noise(window)
        gains, gain_std = (part[:, None] / self._gain_unit for part in self._gains(inside, place, fit))
        stds = np.sqrt([changing * (1 + 1 / self._windows_seen) + self._budget.fixed, changing])
        delays = np.array([fit.phase * window.period])
        background = float(np.clip(fit.rates.min(axis=1).sum() * BINS / max(len(place), 1), 0, 1))
        return Fitted(Estimate("ok", "", delays, stds[:1], gains, gain_std, background, stds[1:]), rates)


def _counts(place: np.ndarray) -> np.ndarray:
    return np.bincount(place, minlength=2 * BINS).reshape(2, BINS).astype(float)


def _steady_slide(spectra: np.ndarray, numbers: np.ndarray) -> float:
    """By how much of a period the shape moves from one window to the next, as a period slightly off makes it."""
    if len(spectra) < 2:
        return 0.0
    slides, low = np.linspace(-MOST_SLIDE, MOST_SLIDE, 61), HARMONICS[:4]
    turns = np.exp(2j * np.pi * slides[:, None, None] * numbers[:, None] * low)
    return float(slides[(np.abs(np.einsum("swh,wph->sph", turns, spectra[..., low - 1])) ** 2).sum((1, 2)).argmax()])


def _averaged(
    spectra: np.ndarray, counts: np.ndarray, phases: np.ndarray, otherwise: np.ndarray | None = None
) -> np.ndarray:
    """The windows' mean once each is moved back by its phase, up to the last harmonic that stands out of the noise."""
    shape = np.zeros((2, MOST_HARMONICS), complex)
    if len(spectra):
        aligned = spectra * np.exp(2j * np.pi * wrapped(phases, 1.0)[:, None, None] * HARMONICS)
        mean = aligned.mean(axis=0)
        by_chance = np.maximum(counts.sum(axis=2).mean(axis=0), 1)[:, None]
        variance = np.maximum(aligned.var(axis=0), by_chance) / len(spectra)
        power = np.abs(mean) ** 2
        present = (power > PRESENT * variance).any(axis=0)
        if present.any():
            top = HARMONICS[present][-1]
            # The taper keeps a sharp shape, whose harmonics go on past the last, from ringing.
            taper = np.cos(np.pi / 2 * HARMONICS / (MOST_HARMONICS + 1)) * (top >= HARMONICS)
            shape = mean * taper * power / (power + variance)
    return shape if shape.any() or otherwise is None else otherwise


def _rates(rates: np.ndarray, period: float, times: np.ndarray) -> np.ndarray:
    return np.array([np.interp(times / period, PHASES, row) for row in np.maximum(rates, 0)])


def light(problem: Problem, layout: Layout) -> LearnedLight:
    return LearnedLight(problem, layout)


def margin(problem: Problem) -> float:
    return 0.0
