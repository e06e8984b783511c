"""A pulse's shape, learned from a sampled trace of which nothing is known.

The trace is band-passed at every octave, and the band in which it is both large and sparse shows where its pulses are.
Those that are like each other are aligned, and their median is the template.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, special

from neurofri_hw.fri.inference.noise import MAD_TO_SIGMA
from neurofri_hw.fri.inference.tests import detection_limit
from neurofri_hw.fri.templates.template import RINGING

FEWEST_SAMPLES, MOST_SAMPLES = 64, 1 << 21  # a longer trace is looked at piece by piece
OCTAVES = 4  # a band's coarse edge, in times its fine one
STRONGEST = 5  # so many peaks stand for a band, so that one glitch does not
FAINTEST_PEAK = 0.2  # of those: a lower peak is not learned from
OUTLIERS = 0.05  # strong waves that are fewer than this share of the faint ones are taken for artefacts
MOST_TRAINING_PULSES = 128  # that are learned from
SAME_KIND = 0.8  # the correlation of two pulses of one kind
FOOT = 0.08  # of a pulse's height, or of its steepest slope: where it ends
RAIL = 0.03  # of the trace's range
AT_ONCE = 0.002  # of the trace: a wave that comes so soon was there from its start
PILE_UP = 3.0  # times as many samples within that of a limit as in the next band. Equal rounded peaks give 2.4
ONE_SIGN = 0.9  # of the pulses. The few that point the other way are then some other wave
RETURNS = 0.3  # of its height. A wave that ends further from where it began is a step
FEWEST_POINTS, USUAL_POINTS = 48, 256  # of a template. It has more only if its band needs them
NO_WAVE = 1e-3  # of a pulse: in a trace with no noise, less than this is no wave
SKEWED, FEWEST_IN_A_TRAIN = 0.3, 5  # pulses that fill a trace stand out by skewing it, as noise and sinusoids do not


class Learned(NamedTuple):
    """Times are in samples."""

    offsets: np.ndarray  # from the pulse's largest value
    shapes: np.ndarray  # a row for each signal, with the size of a typical pulse
    signals: np.ndarray  # which of the trace's these are: the others do not show the pulse
    pulses: int  # that it is the median of
    one_sign: bool  # whether all of the pulses point its way, and it does not ring
    noise: np.ndarray  # each of these signals' standard deviation from sample to sample
    clutter: float  # the amplitude that the rest of the trace reaches only as a false alarm
    waves: np.ndarray  # the amplitudes of all that stand above that


class _Peaks(NamedTuple):
    places: np.ndarray  # the highest first
    scale: int  # of their band, in samples
    sparsity: float
    stand_out: bool


def learn_pulse(rows: np.ndarray) -> Learned | None:
    """From evenly spaced samples, with a row for each signal. None if they hold no pulse."""
    pieces = np.array_split(rows, -(-rows.shape[1] // MOST_SAMPLES), axis=1)
    return next(filter(None, map(_learned_from, pieces)), None) if rows.shape[1] >= FEWEST_SAMPLES else None


def _learned_from(rows: np.ndarray) -> Learned | None:
    """The signal whose peaks stand out most leads, and the others are cut at its pulses."""
    found = [(_peaks_of(row), number) for number, row in enumerate(rows) if np.ptp(row)]
    found.sort(key=lambda one: -one[0].sparsity)
    return next(filter(None, (_commonest(rows, leader, peaks) for peaks, leader in found[:STRONGEST])), None)


def _commonest(rows: np.ndarray, leader: int, peaks: _Peaks) -> Learned | None:
    """The pulse at these peaks, unless they are a few artefacts among a great many fainter pulses."""
    strongest = _around(rows, leader, peaks)
    if not peaks.stand_out or len(peaks.places) >= FEWEST_IN_A_TRAIN:
        return strongest
    taken = np.isin(np.arange(rows.shape[1]), peaks.places)
    rest = _in_the_best_band(rows[leader], ndimage.maximum_filter1d(taken, 8 * OCTAVES * peaks.scale + 1))
    fainter = _around(rows, leader, rest) if rest.stand_out else None
    return fainter if fainter and len(peaks.places) < OUTLIERS * fainter.pulses else strongest


def _peaks_of(row: np.ndarray) -> _Peaks:
    """The strongest wave of many traces is a transmit burst. So a wave that looks like one is a last resort."""
    shunned = _at_a_rail(row) | _at_a_rail(-row) | _in_an_opening_burst(row)
    peaks = _in_the_best_band(row, shunned)
    return peaks if peaks.stand_out or not shunned.any() else _in_the_best_band(row, np.zeros(len(row), bool))


def _in_an_opening_burst(row: np.ndarray) -> np.ndarray:
    """Whether each sample lies in the trace's largest wave, if the trace begins with that and it soon dies down."""
    size = np.abs(row - np.median(row))
    envelope = ndimage.maximum_filter1d(size[: len(row) // 4], int(AT_ONCE * len(row)) * 2 + 1)
    end = np.argmin(envelope > FAINTEST_PEAK * size.max())
    return np.asarray((np.arange(len(row)) < end) & (size.argmax() < end))


def _at_a_rail(row: np.ndarray) -> np.ndarray:
    """Whether each sample is at an upper limit. Samples pile up there, as they do not under a rounded peak."""
    depth = (row.max() - row) / (RAIL * np.ptp(row))
    piled_up = (depth < 1).sum() > PILE_UP * (((depth >= 1) & (depth < 2)).sum() + 1)
    return np.asarray((depth < 1) & piled_up & (row.max() - np.median(row) > np.ptp(row) / 4))


def _band(row: np.ndarray, scale: int) -> np.ndarray:
    def smoothed(size: int) -> np.ndarray:
        return np.asarray(ndimage.uniform_filter1d(ndimage.uniform_filter1d(row, size | 1), size | 1))

    return smoothed(scale) - smoothed(OCTAVES * scale)


def _separate_peaks(size: np.ndarray, scale: int) -> np.ndarray:
    """The lobes of one pulse lie within its band's coarse edge of each other."""
    tops = np.flatnonzero((size == ndimage.maximum_filter1d(size, 4 * OCTAVES * scale + 1)) & (size > 0))
    tops = tops[np.diff(tops, prepend=-np.inf) > OCTAVES * scale]
    return np.asarray(tops[np.argsort(-size[tops], kind="stable")])


def _in_the_best_band(row: np.ndarray, shunned: np.ndarray) -> _Peaks:
    distance = ndimage.distance_transform_cdt(~shunned) if shunned.any() else np.full(len(row), np.inf)
    best, best_score = _Peaks(np.empty(0, int), 1, 0.0, False), 0.0
    for scale in (1 << octave for octave in range(max(1, int(np.log2(len(row) / (8 * OCTAVES)))))):
        size = np.abs(_band(row, scale))
        places = _separate_peaks(size, scale)
        places = places[distance[places] > 4 * OCTAVES * scale]
        height = size[places[:STRONGEST]].sum() / STRONGEST
        sparsity = height / max(size.mean(), 1e-300)
        # Finer bands hold only a pulse's edges, and coarser ones the baseline, which is not sparse.
        if height * sparsity > best_score:
            places = places[size[places] > FAINTEST_PEAK * height]
            # The highest of many samples of noise is high too, so the risk is shared among them.
            limit = detection_limit(np.inf, len(row) // scale) * MAD_TO_SIGMA * np.median(size)
            clear = places[size[places] > limit]
            best = _Peaks(clear if len(clear) else places, scale, sparsity, bool(len(clear)))
            best_score = height * sparsity
    return best


def _in_waves(size: np.ndarray, peaks: _Peaks) -> tuple[np.ndarray, np.ndarray]:
    """The highest peak of each unbroken wave, and the wave's length. Peaks that fill the trace are a wave each."""
    if not peaks.stand_out:
        return peaks.places, np.zeros(len(peaks.places), int)
    envelope = ndimage.maximum_filter1d(size, OCTAVES * peaks.scale + 1)
    waves = ndimage.label(envelope >= size[peaks.places[-1]])[0]
    places = peaks.places[np.sort(np.unique(waves[peaks.places], return_index=True)[1])]
    return places, np.bincount(waves)[waves[places]]


def _fills_the_trace(row: np.ndarray, pulses: int, scale: int) -> bool:
    centred = row - ndimage.uniform_filter1d(row, 8 * OCTAVES * scale)
    return pulses >= FEWEST_IN_A_TRAIN and bool(abs((centred**3).mean()) > SKEWED * centred.std() ** 3)


def _around(rows: np.ndarray, leader: int, peaks: _Peaks) -> Learned | None:
    if not len(peaks.places):
        return None
    band = _band(rows[leader], peaks.scale)
    every, lengths = _in_waves(np.abs(band), peaks)
    length = int(np.median(lengths))
    near = max(2 * OCTAVES * peaks.scale, length // 2)
    places, amplitudes = _aligned(band, every[:: -(-len(every) // MOST_TRAINING_PULSES)], near)
    if not (peaks.stand_out or _fills_the_trace(rows[leader], len(places), peaks.scale)):
        return None
    # The pulse's tail may be far longer than its band shows, but it ends before the next pulse.
    spacing = np.median(np.diff(np.sort(every))) if len(every) > 2 else len(band) / 2
    reach = int(min(8 * near, max(0.75 * spacing, near / 2)))
    # Where most pulses overlap others, their median is no pulse. The sharpest wave is then the likeliest to be one.
    alone = every[:1].astype(float), np.ones(1)
    found = (_cut_at(rows, leader, peaks, at, sizes, reach) for at, sizes in ((places, amplitudes), alone))
    return next(filter(None, found), None)


def _cut_at(
    rows: np.ndarray, leader: int, peaks: _Peaks, places: np.ndarray, amplitudes: np.ndarray, reach: int
) -> Learned | None:
    row, whole = rows[leader], np.arange(-reach, reach + 1)
    if (ends := _ends(_median_pulse(row, places, amplitudes, whole)[0], peaks.scale)) is None:
        return None
    first, last = whole[list(ends)]
    spacing = max(1, min(peaks.scale / 2, (last - first) / USUAL_POINTS))
    offsets = np.linspace(first, last, max(round((last - first) / spacing) + 1, FEWEST_POINTS))
    smooth = ndimage.uniform_filter1d(rows, int(offsets[1] - offsets[0]) | 1)
    shapes, spreads = map(np.array, zip(*(_median_pulse(one, places, amplitudes, offsets) for one in smooth)))
    few = len(offsets) // 16
    shapes -= np.linspace(shapes[:, :few].mean(axis=1), shapes[:, -few:].mean(axis=1), len(offsets), axis=1)
    noise = MAD_TO_SIGMA * np.median(np.abs(np.diff(rows, 2)), axis=1) / np.sqrt(6)
    errors = np.maximum(spreads, noise) * np.sqrt(np.pi / 2 / len(places))  # of a median
    shown = np.abs(shapes).max(axis=1) > detection_limit(np.inf, len(offsets)) * errors
    signals = np.flatnonzero(shown | (np.arange(len(rows)) == leader))

    shape = np.interp(np.arange(first, last + 1), offsets, shapes[leader])
    rings = min(shape.max(), -shape.min()) > RINGING * np.abs(shape).max()
    one_sign = bool(len(places) >= FEWEST_IN_A_TRAIN and (amplitudes > 0).mean() > ONE_SIGN and not rings)
    clutter, waves = _above_the_clutter(row, shape) if peaks.stand_out else (0.0, np.empty(0))
    top = offsets[np.abs(shapes[leader]).argmax()]
    return Learned(offsets - top, shapes[signals], signals, len(places), one_sign, noise[signals], clutter, waves)


def _cut(row: np.ndarray, places: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """A row for each place. Cubic splines join the samples, since straight lines would flatten a fast pulse."""
    return np.asarray(ndimage.map_coordinates(row, [places[:, None] + offsets], mode="nearest"))


def _aligned(band: np.ndarray, places: np.ndarray, near: int) -> tuple[np.ndarray, np.ndarray]:
    """The places and the relative amplitudes of the waves that are like the most typical one, the medoid."""
    waves = _cut(band, places, np.arange(-near, near + 1))
    norms = np.linalg.norm(waves, axis=1)
    spectra = fft.rfft(waves / norms[:, None], 4 * near + 2)

    def correlations(number: int) -> np.ndarray:
        return np.roll(fft.irfft(spectra * spectra[number].conj()), near, axis=1)[:, : 2 * near + 1]

    medoid = max(range(len(places)), key=lambda number: np.abs(correlations(number)).max(axis=1) ** 2 @ np.sqrt(norms))
    with_medoid = correlations(medoid)
    lags = np.abs(with_medoid[:, 1:-1]).argmax(axis=1) + 1
    before, at, after = (with_medoid[np.arange(len(places)), lags + step] for step in (-1, 0, 1))
    fractions = np.clip((before - after) / (2 * (before - 2 * at + after) + 1e-300), -1, 1)  # a parabola's vertex
    alike, amplitudes = np.abs(at) > SAME_KIND, at * norms
    amplitudes *= np.sign(np.median(amplitudes[alike])) or 1
    return (places + lags - near + fractions)[alike], amplitudes[alike] / np.median(np.abs(amplitudes[alike]))


def _median_pulse(
    row: np.ndarray, places: np.ndarray, amplitudes: np.ndarray, offsets: np.ndarray
) -> tuple[np.ndarray, float]:
    """And the typical standard deviation of the pulses about it."""
    waves = _cut(row, places, offsets)
    waves = (waves - np.median(waves, axis=1, keepdims=True)) / amplitudes[:, None]
    median = np.median(waves, axis=0)
    return median, float(MAD_TO_SIGMA * np.median(np.abs(waves - median)))


def _ends(pulse: np.ndarray, scale: int) -> tuple[int, int] | None:
    """Where a pulse in the middle of these samples begins to rise, and where it is back at that level."""
    smooth = ndimage.uniform_filter1d(pulse, scale | 1)
    middle, lobe = len(pulse) // 2, 2 * scale + 1

    def foot(size: np.ndarray) -> int:
        """Of values that lead away from the pulse: the first that is low, for as long as a lobe; or else the lowest."""
        envelope = ndimage.maximum_filter1d(size, lobe)
        highest = int(size[: OCTAVES * lobe // 2].argmax())
        low = np.flatnonzero(envelope[highest:] < FOOT * size[highest])
        return highest + int(low[0] if len(low) else envelope[highest:].argmin())

    first = middle - foot(np.abs(np.gradient(smooth))[middle::-1])
    risen = np.abs(smooth - smooth[first])
    last = middle + foot(risen[middle:])
    if (
        last - first < 2
        or risen[max(last - scale, first) : last + scale + 1].max() > RETURNS * risen[first : last + 1].max()
    ):
        return None
    padding = max((last - first) // 8, 1)
    return max(first - padding, 0), min(last + padding, len(pulse) - 1)


def _above_the_clutter(row: np.ndarray, shape: np.ndarray) -> tuple[float, np.ndarray]:
    """The clutter's limit behind the matched filter, and the peaks above it."""
    taps = shape - shape.mean()
    size = fft.next_fast_len(len(row) + len(taps))
    matched = fft.irfft(fft.rfft(row, size) * fft.rfft(taps[::-1], size), size)[len(taps) : len(row)] / (taps @ taps)
    if not len(heights := np.abs(matched)):
        return 0.0, heights
    # The quietest quarter, since pulses may cover much of the rest.
    limit = detection_limit(np.inf) * np.quantile(heights, 1 / 4) / special.ndtri(1 / 2 + 1 / 8)
    tops = heights == ndimage.maximum_filter1d(heights, 2 * len(taps) + 1)
    return float(limit), heights[tops & (heights > max(limit, NO_WAVE))]
