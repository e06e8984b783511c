"""Finding a period in events: the lines of their spectrum, and the one frequency whose harmonics they are."""

from typing import NamedTuple

import numpy as np

BINS = 1 << 14
PADDING = 2
FEWEST_PERIODS = 3.5
FEWEST_EVENTS = 24
STANDS_OUT = 20.0  # times the mean power around it
MOST_HARMONICS = 80
EXPLAINED = 0.95  # of the power that the best comb holds; the coarsest comb that holds as much is the fundamental


class Periodicity(NamedTuple):
    period: float
    strength: float  # the lines' power, in standard deviations of what chance gives
    harmonics: np.ndarray  # the power at harmonics 0, 1, 2, ...


def find_period(times: np.ndarray, signs: np.ndarray, span: float) -> Periodicity | None:
    """`times` run from 0 to `span`, in any unit."""
    for _ in range(3):
        if len(times) < FEWEST_EVENTS:
            break
        found = _find(times, signs, span)
        if found and found.period > 8 * span / BINS:
            return found
        span /= 32  # too fast for these bins, or nothing: look closer
        times, signs = times[times < span], signs[times < span]
    return None


def _find(times: np.ndarray, signs: np.ndarray, span: float) -> Periodicity | None:
    place = times * ((BINS - 1) / span)
    whole = place.astype(int)
    # Sharing each event between two bins keeps fast edges from aliasing.
    rate = np.bincount(whole, signs * (1 - place + whole), BINS + 1) + np.bincount(
        whole + 1, signs * (place - whole), BINS + 1
    )
    taper = np.hanning(BINS)
    power = np.abs(np.fft.rfft((rate[:BINS] - rate.mean()) * taper, PADDING * BINS)) ** 2 + 1e-12
    chance = float((taper[whole] ** 2).sum()) + 1e-12  # the power if the polarities were random
    middle = power[1:-1]
    peaks = 1 + np.flatnonzero((middle > power[:-2]) & (middle >= power[2:]) & (middle > 1.5 * chance))
    peaks = peaks[(peaks >= FEWEST_PERIODS * PADDING - 1) & (power[peaks] > 1e-3 * power[peaks].max(initial=0))]
    peaks = peaks[np.argsort(-power[peaks])[: 4 * MOST_HARMONICS]]
    # A line is as narrow as the taper allows, and stands far above the troughs around it.
    troughs = np.sort(power[np.clip(peaks[:, None] + np.arange(-40, 41), 0, len(power) - 1)], axis=1)[:, 20]
    near = np.maximum(power[peaks - 3], power[np.minimum(peaks + 3, len(power) - 1)])
    contrast = power[peaks] / (troughs / 0.288)  # the lower quartile of an exponential variable is 0.288 of its mean
    lines = peaks[(contrast > STANDS_OUT / 4) & (near < 0.3 * power[peaks]) & (power[peaks] > 3 * chance)]
    if not len(lines) or not ((contrast > STANDS_OUT) & (power[peaks] > 6 * chance) & np.isin(peaks, lines)).any():
        return None
    left, top, right = (np.log(power[lines + step]) for step in (-1, 0, 1))
    frequencies = (lines + 0.5 * (left - right) / (left - 2 * top + right)) / PADDING  # in cycles per span
    comb = _coarsest_comb(frequencies, power[lines])
    if comb is None:
        return None
    fundamental, harmonics = comb
    strength = float(np.sqrt(2 * harmonics.sum() / chance))
    return Periodicity(span * BINS / (BINS - 1) / fundamental, strength, harmonics)


def _coarsest_comb(frequencies: np.ndarray, powers: np.ndarray) -> tuple[float, np.ndarray] | None:
    """The lines come strongest first. The strongest is some harmonic: try each."""
    combs = []
    for divisor in range(1, MOST_HARMONICS + 1):
        spacing = frequencies[0] / divisor
        if spacing < FEWEST_PERIODS:
            break
        for _ in range(2):
            numbers = np.rint(frequencies / spacing)
            slack = np.minimum(0.2 + 0.03 * numbers / divisor, 0.08 * spacing)
            weights = powers * ((np.abs(frequencies - numbers * spacing) < slack) & (numbers > 0))
            spacing = float(weights @ (numbers * frequencies) / (weights @ numbers**2)) if weights.any() else spacing
        combs.append((spacing, np.bincount(np.minimum(numbers, 4 * MOST_HARMONICS).astype(int), weights)))
    best = max((harmonics.sum() for _, harmonics in combs), default=0)
    if best < 0.6 * powers.sum():
        return None
    return next(comb for comb in combs if comb[1].sum() >= EXPLAINED * best)
