"""Signal models: what one innovation looks like, in frequency and in time."""

from dataclasses import dataclass
from math import ceil, comb, factorial

import numpy as np
from numpy.typing import ArrayLike

FEWEST_IN_A_PULSE = 5  # samples


def bspline(x: np.ndarray, degree: int) -> np.ndarray:
    """The centred B-spline with unit knot spacing."""
    if degree == 0:
        return np.heaviside(0.5 - np.abs(x), 0.5)
    # Summing from the nearer end keeps cancellation small.
    inward = (degree + 1) / 2 - np.abs(x)
    terms = ((-1) ** k * comb(degree + 1, k) * np.maximum(inward - k, 0) ** degree for k in range(degree // 2 + 1))
    return sum(terms, np.zeros_like(inward)) / factorial(degree)


def bernoulli_polynomial(x: np.ndarray, degree: int) -> np.ndarray:
    """B_n(x) / n!: the zero-mean periodic function whose derivative is the one of the degree below."""
    polynomial = np.polynomial.Polynomial([1.0])
    for _ in range(degree):
        polynomial = polynomial.integ()
        polynomial -= polynomial.integ()(1.0)
    return np.asarray(polynomial(x))


@dataclass(frozen=True)
class Dirac:
    """Impulses. An amplitude is an area."""

    reach = 0.0

    def spectrum(self, frequency: np.ndarray) -> np.ndarray:
        return np.ones(np.shape(frequency), complex)


@dataclass(frozen=True)
class BSpline:
    """A centred B-spline pulse; `width` is the knot spacing."""

    degree: int
    width: float

    @property
    def reach(self) -> float:
        return self.width * (self.degree + 1) / 2

    def spectrum(self, frequency: np.ndarray) -> np.ndarray:
        return self.width * np.sinc(frequency * self.width) ** (self.degree + 1) + 0j

    def __call__(self, t: np.ndarray) -> np.ndarray:
        return bspline(t / self.width, self.degree)


@dataclass(frozen=True)
class Gaussian:
    """A Gaussian pulse of height 1; `width` is its standard deviation."""

    width: float

    @property
    def reach(self) -> float:
        return 8.5 * self.width  # where it falls below rounding

    def spectrum(self, frequency: np.ndarray) -> np.ndarray:
        return self.width * np.sqrt(2 * np.pi) * np.exp(-2 * (np.pi * frequency * self.width) ** 2) + 0j

    def __call__(self, t: np.ndarray) -> np.ndarray:
        return np.exp(-0.5 * (t / self.width) ** 2)


def cut_pulses(times: np.ndarray, rows: np.ndarray, begin: float, end: float) -> tuple[np.ndarray, np.ndarray]:
    """Each signal's part between two times, less the line through its ends. Time zero is at the largest value."""
    inside = (times >= begin) & (times <= end)
    if inside.sum() < FEWEST_IN_A_PULSE:
        raise ValueError(f"it holds no pulse; the trace runs from {times[0]:.6g} s to {times[-1]:.6g} s")
    times, rows, few = times[inside], rows[:, inside], max(1, int(inside.sum()) // 16)
    ends = [(times[part].mean(), rows[:, part].mean(axis=1, keepdims=True)) for part in (slice(few), slice(-few, None))]
    (early, low), (late, high) = ends
    rows = rows - low - (high - low) * (times - early) / (late - early)
    if not rows.any(axis=1).all():
        raise ValueError("it holds no pulse, only a straight line")
    return times - times[np.abs(rows).max(axis=0).argmax()], rows


@dataclass(frozen=True, eq=False)
class MeasuredPulse:
    """Straight lines through measured samples, zero outside them. A delay is the place of the samples' time zero."""

    times: np.ndarray
    values: np.ndarray

    @classmethod
    def cut_from(cls, times: np.ndarray, values: np.ndarray, begin: float, end: float) -> "MeasuredPulse":
        """The part of a trace between two times, less the line through its ends, with time zero at its peak."""
        offsets, rows = cut_pulses(times, values[None], begin, end)
        return cls(offsets, rows[0])

    @property
    def reach(self) -> float:
        return float(np.abs(self.times).max())

    def spectrum(self, frequency: np.ndarray) -> np.ndarray:
        step, rise = np.diff(self.times), np.diff(self.values)
        middle, mean = self.times[:-1] + step / 2, self.values[:-1] + rise / 2

        def transform(f: float) -> complex:
            x = np.pi * f * step
            small = np.abs(x) < 1e-3
            safe = np.where(small, 1.0, x)
            odd = np.where(small, x / 3 - x**3 / 30, (np.sin(safe) - safe * np.cos(safe)) / safe**2)
            return np.sum(step * np.exp(-2j * np.pi * f * middle) * (mean * np.sinc(f * step) - 0.5j * rise * odd))

        return np.array([transform(f) for f in np.ravel(frequency)]).reshape(np.shape(frequency))

    def __call__(self, t: np.ndarray) -> np.ndarray:
        return np.interp(t, self.times, self.values, left=0, right=0)


@dataclass(frozen=True)
class Spline:
    """A piecewise polynomial. An amplitude is the jump of derivative number `degree` at a knot."""

    degree: int
    reach = 0.0

    def spectrum(self, frequency: np.ndarray) -> np.ndarray:
        """Zero at zero frequency: there the signal has its mean, which the knots do not set."""
        omega = 2j * np.pi * np.where(frequency == 0, 1, frequency)
        return np.where(frequency == 0, 0, omega ** -(self.degree + 1))


Model = Dirac | BSpline | Gaussian | MeasuredPulse | Spline


def periodic_atom(model: Model, t: np.ndarray, period: float) -> np.ndarray:
    """One innovation of unit amplitude at time zero, repeated every period. Not defined for Diracs."""
    assert not isinstance(model, Dirac)
    phase = np.mod(t, period)
    if isinstance(model, Spline):
        return -(period**model.degree) * bernoulli_polynomial(phase / period, model.degree + 1)
    copies = ceil(model.reach / period)
    return sum((model(phase + n * period) for n in range(-copies, copies)), np.zeros_like(phase))


@dataclass(frozen=True, eq=False)
class TrigPolynomial:
    """A real trigonometric polynomial, from its Fourier coefficients X[0..M]."""

    coefficients: np.ndarray
    period: float

    def __call__(self, t: ArrayLike) -> np.ndarray:
        phasor = np.exp(2j * np.pi * np.mod(np.asarray(t, float) / self.period, 1))
        return 2 * np.polyval(self.coefficients[::-1], phasor).real - self.coefficients[0].real

    def derivative(self) -> "TrigPolynomial":
        omega = 2j * np.pi * np.arange(len(self.coefficients)) / self.period
        return TrigPolynomial(self.coefficients * omega, self.period)

    def turning_points(self) -> np.ndarray:
        """Times in [0, T) between which the polynomial is monotonic. Every extremum is among them."""
        slope = self.derivative()
        series = slope.coefficients.copy()
        series[np.abs(series) < 1e-15 * np.abs(series).max()] = 0
        # Roots off the unit circle are kept too: a spare cut is harmless, a missed one loses events.
        roots = np.roots(np.concatenate((series[:0:-1], series.conj())))
        rough = np.angle(roots) / (2 * np.pi) * self.period
        bend = slope.derivative()(rough)
        step = np.divide(slope(rough), bend, out=np.zeros_like(rough), where=bend != 0)
        return np.unique(np.mod(rough - np.where(np.abs(step) < 1e-6 * self.period, step, 0), self.period))

    def swing(self) -> float:
        """The maximum less the minimum."""
        return float(np.ptp(self(np.append(self.turning_points(), 0))))


@dataclass(frozen=True, eq=False)
class Signal:
    """A periodic signal with a finite rate of innovation.

    Args:
        model: What one innovation looks like.
        period: T.
        delays: In [0, T).
        amplitudes: One for each delay.
        mean: A constant that is added.
    """

    model: Model
    period: float
    delays: ArrayLike
    amplitudes: ArrayLike
    mean: float = 0.0

    def __post_init__(self) -> None:
        if not 0 < self.period < np.inf:
            raise ValueError(f"period is {self.period!r}; give a finite number above 0")
        delays, amplitudes = np.ravel(self.delays), np.ravel(self.amplitudes)
        if delays.shape != amplitudes.shape or not np.isfinite([delays, amplitudes]).all():
            raise ValueError("give a list of finite delays, and one finite amplitude for each")

    def filtered(self, harmonics: int) -> TrigPolynomial:
        """The signal behind any kernel that passes harmonics 0..M and cancels the rest."""
        frequency = np.arange(harmonics + 1) / self.period
        sums = np.exp(-2j * np.pi * np.outer(frequency, np.asarray(self.delays))) @ np.asarray(self.amplitudes, float)
        coefficients = self.model.spectrum(frequency) * sums / self.period
        coefficients[0] += self.mean
        return TrigPolynomial(coefficients, self.period)

    def __call__(self, t: ArrayLike) -> np.ndarray:
        """The waveform. Diracs need evenly spaced times: each puts its area in the nearest sample."""
        times = np.asarray(t, float)
        offsets = times[..., None] - np.asarray(self.delays, float)
        if not isinstance(self.model, Dirac):
            return periodic_atom(self.model, offsets, self.period) @ np.asarray(self.amplitudes, float) + self.mean
        if times.ndim != 1 or len(times) < 2:
            raise ValueError("Diracs have no value at a point: give an evenly spaced array of times")
        step = times[1] - times[0]
        return (np.mod(offsets + step / 2, self.period) < step) @ np.asarray(self.amplitudes, float) / step + self.mean
