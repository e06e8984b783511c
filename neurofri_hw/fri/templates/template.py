"""A pulse as the sensor sees it, and what the fit needs to know of it: how long it is, how fine, and how it rings."""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial

import numpy as np
from scipy import fft, ndimage

from neurofri_hw.fri.inference.noise import MAD_TO_SIGMA
from neurofri_hw.fri.problem import Problem
from neurofri_hw.fri.signals import MeasuredPulse, Model, TrigPolynomial, periodic_atom

Shape = Callable[[np.ndarray], np.ndarray]

SURVEY_POINTS = 4096
POINTS_PER_HARMONIC = 256  # of a filtered pulse's table, whose straight lines then err by under 1e-4
TAILS = 1e-3  # of the energy lies outside the pulse's length, at each end
KERNEL_TAILS = 0.02  # or up to this much, of what a kernel has spread, which rings on through the whole period
CELLS_PER_RISE = 1.25  # in the time that its steepest slope takes to reach its peak, which makes 8 in a cycle
FEWEST_CELLS, FINEST_CELLS = 16, 256  # in the pulse's length, unless it has more cycles than that resolves
CELLS_PER_CYCLE = 4.5  # at the least, of its median frequency
MOST_CYCLES = 200  # the work grows as their cube, and is then some seconds for each pulse
PADDING = 0.5  # of the pulse's length, to each side of it: the baseline is known from there
WIDEST = 3.0  # a pulse may be this many times wider or narrower than the template,
STILL_ALIKE = 0.5  # as long as the template explains this share of its energy
CLOSEST = 0.75  # two pulses whose envelopes overlap more than this are one pulse of another shape
RINGING = 0.45  # a side lobe of the autocorrelation above this makes a rival minimum


class Template:
    """One shape for all signals, or one for each. Arrays have a row for each shape, and times count from the delay."""

    def __init__(self, shapes: Sequence[Shape], support: tuple[float, float], period: float | None = None) -> None:
        """`support` is where the pulse itself is not zero. A kernel may have spread it over a `period`."""
        self.shapes = shapes
        surveyed = support if period is None else sum(support) / 2 + np.array([-0.5, 0.5]) * period
        self._fine, spacing = np.linspace(surveyed[0], surveyed[1], SURVEY_POINTS, retstep=True)
        values = np.array([shape(self._fine) for shape in shapes])
        self.peaks = np.abs(values).max(axis=1)
        self.peak_times = self._fine[np.abs(values).argmax(axis=1)]
        self.swings = np.maximum(values.max(axis=1), 0) - np.minimum(values.min(axis=1), 0)
        # The Hilbert transform is how a pulse changes with its phase.
        self._quadrature = _hilbert(values)

        unit = values / self.peaks[:, None]
        shares = [TAILS, KERNEL_TAILS, 0.25, 0.75, 1 - KERNEL_TAILS, 1 - TAILS]
        first, rises, early, late, falls, last = _quantiles(self._fine, (unit**2).sum(axis=0), shares)
        self.first = min(max(first, support[0]), rises)
        self.last = max(min(last, support[1]), falls, self.first + FEWEST_CELLS * spacing)
        self.length = self.last - self.first
        self.core = early, late  # half of the energy lies between these times

        power = (np.abs(fft.rfft(unit, 2 * SURVEY_POINTS)) ** 2).sum(axis=0)
        self.cycles = self.length * _quantiles(fft.rfftfreq(2 * SURVEY_POINTS, spacing), power, [1 / 2])[0]
        self.cells = _cells(unit, self.length / spacing, self.cycles)
        self.step = self.length / self.cells
        self.blur = max((late - early) / self.step, 1.0)  # in cells: the scale on which a wave's envelope changes

        # The samples are centred, so that a correlation with them peaks in the pulse's own cell.
        side = int(np.ceil(max(-self.first, self.last) / self.step))
        offsets = np.arange(-side, side + 1) * self.step
        in_cells = ndimage.uniform_filter1d(values, max(1, round(self.step / spacing)), mode="constant")
        self._samples = np.array([np.interp(offsets, self._fine, row, 0, 0) for row in in_cells])
        slopes = np.gradient(self._samples, axis=1)
        self.correlations = np.array([_autocorrelation(self._samples), _autocorrelation(slopes)])
        self.correlations /= self.correlations[..., :1]
        own = self.correlations[0]
        self.rival_lags = _side_lobes(own.mean(axis=0)) * self.step
        self.overlap = np.maximum.accumulate(np.abs(own).max(axis=0)[::-1])[::-1]  # by lag: 1 where two coincide
        turned = np.abs(_hilbert(np.concatenate((own[:, :0:-1], own), axis=1)))[:, 2 * side :]
        self.rings = len(self.rival_lags) > 0
        self.quadrature_overlap = turned.max(axis=0) * (not self.rings)
        envelope = np.minimum.accumulate(np.hypot(own, turned * self.rings).max(axis=0))
        self.resolution = float(np.interp(-CLOSEST, -envelope, np.arange(len(envelope)))) * self.step
        outline = np.pad(np.abs(self._samples / self.peaks[:, None]).max(axis=0), side)
        self.outline = ndimage.gaussian_filter1d(ndimage.maximum_filter1d(outline, self.cells // 4 * 2 + 1), self.blur)

        # Dilating a pulse about the centre of its slope's energy leaves its best delay where it is.
        steepness = ((slopes / self.peaks[:, None]) ** 2).sum(axis=0)
        self.anchor = float(steepness @ offsets / steepness.sum())

        self.most_dilation = _most_dilation(self._fine - self.anchor, unit)
        self.roughness = (
            _white_noise_in(self._samples[:, offsets.searchsorted(self.first) :][:, : self.cells]) / self.peaks
        )

        # The fit has a straight baseline of its own, so it sees the noise through the pulse less its trend.
        padding = PADDING * self.length
        fitted = np.arange(self.first - padding, self.last + padding, self.step)
        level = np.array([_less_its_trend(np.interp(fitted, offsets, row, 0, 0)) for row in self._samples])
        self.tap_correlation = _autocorrelation(level / (level**2).sum(axis=1, keepdims=True))

    def quadrature(self, shape: int, times: np.ndarray) -> np.ndarray:
        return np.asarray(np.interp(times, self._fine, self._quadrature[shape], 0, 0))

    def overlap_at(self, lags: np.ndarray) -> np.ndarray:
        return np.asarray(np.interp(np.abs(lags) / self.step, np.arange(len(self.overlap)), self.overlap, right=0))

    def matched(self, rows: np.ndarray) -> np.ndarray:
        """The matched filter: at each cell, the amplitude of the pulse that would best explain the rows."""
        return _correlated(rows, self._samples / (self._samples**2).sum(axis=1, keepdims=True))

    def placed(self, cells: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
        """The sum of pulses in these cells. `amplitudes` has a column for every cell."""
        spikes = np.zeros(amplitudes.shape)
        spikes[:, cells] = amplitudes[:, cells]
        return _correlated(spikes, self._samples[:, ::-1])


def _cells(shapes: np.ndarray, length: float, cycles: float) -> int:
    """How many a pulse of this many samples needs: enough for its steepest slope, and for each of its cycles."""
    # Finer detail than the finest cells is a measured shape's own noise.
    steepest = np.abs(np.diff(ndimage.uniform_filter1d(shapes, max(1, round(2 * length / FINEST_CELLS))))).max()
    for_slope = np.clip(CELLS_PER_RISE * steepest * length, FEWEST_CELLS, FINEST_CELLS)
    return int(max(for_slope, CELLS_PER_CYCLE * min(cycles, MOST_CYCLES)))


def _most_dilation(times: np.ndarray, shapes: np.ndarray) -> float:
    """The logarithm of the width up to which a dilated pulse is still like the template."""
    for dilation in np.linspace(0, np.log(WIDEST), 64)[1:]:
        narrower = np.array([np.interp(times * np.exp(dilation), times, shape, 0, 0) for shape in shapes])
        if (narrower * shapes).sum() ** 2 < STILL_ALIKE * (narrower**2).sum() * (shapes**2).sum():
            break
    return float(dilation)


def _white_noise_in(rows: np.ndarray) -> np.ndarray:
    """The lower of two bounds on its standard deviation. Ringing raises only the first, and edges the second."""
    from_bends = MAD_TO_SIGMA * np.median(np.abs(np.diff(rows, 2)), axis=1) / np.sqrt(6)
    taper = np.hanning(rows.shape[1])
    power = np.abs(fft.rfft(rows * taper)) ** 2 / (taper @ taper)
    from_spectrum = np.sqrt(np.median(power[:, power.shape[1] // 2 :], axis=1) / np.log(2))
    return np.asarray(np.minimum(from_bends, from_spectrum))


def _hilbert(rows: np.ndarray) -> np.ndarray:
    return np.asarray(fft.irfft(-1j * fft.rfft(rows, 4 * rows.shape[1]))[:, : rows.shape[1]])


def _correlated(rows: np.ndarray, taps: np.ndarray) -> np.ndarray:
    return np.array([ndimage.correlate1d(row, taps[n % len(taps)], mode="constant") for n, row in enumerate(rows)])


def _less_its_trend(row: np.ndarray) -> np.ndarray:
    places = np.linspace(-1, 1, len(row))
    return np.asarray(row - np.polyval(np.polyfit(places, row, 1), places))


def _quantiles(places: np.ndarray, density: np.ndarray, shares: list[float]) -> list[float]:
    cumulative = np.cumsum(density)
    return list(map(float, places[cumulative.searchsorted(np.array(shares) * cumulative[-1])]))


def _autocorrelation(rows: np.ndarray) -> np.ndarray:
    return np.array([np.correlate(row, row, "full")[len(row) - 1 :] for row in rows])


def _side_lobes(autocorrelation: np.ndarray) -> np.ndarray:
    """In cells, to both sides."""
    size = np.abs(autocorrelation)
    lobes = 1 + np.flatnonzero((size[1:-1] > size[:-2]) & (size[1:-1] >= size[2:]) & (size[1:-1] > RINGING))
    return np.concatenate((-lobes, lobes))


def is_periodic(problem: Problem) -> bool:
    """A causal kernel makes a one-off burst periodic too."""
    return problem.repeats or problem.filtered


@lru_cache(maxsize=8)
def template_of(problem: Problem) -> Template:
    pulses, period = problem.shapes or (problem.model,), problem.period
    ends = [_support(pulse) for pulse in pulses]
    support = float(np.min(ends)), float(np.max(ends))
    if problem.filtered:
        return Template([_filtered(problem.gains_of(one), period) for one in pulses], support, period)
    if not problem.repeats:
        return Template([one for one in pulses if callable(one)], support)
    shapes = [partial(periodic_atom, one, period=period) for one in pulses]
    return Template(shapes, support, period if support[1] - support[0] > period else None)


def _support(pulse: Model) -> tuple[float, float]:
    return (pulse.times[0], pulse.times[-1]) if isinstance(pulse, MeasuredPulse) else (-pulse.reach, pulse.reach)


def _filtered(gains: np.ndarray, period: float) -> Shape:
    times = np.linspace(0, period, POINTS_PER_HARMONIC * len(gains) + 1)
    values = TrigPolynomial(gains, period)(times)
    values -= np.median(values)  # a constant belongs to the baseline
    return lambda offsets: np.interp(offsets % period, times, values)
