"""Finding a period in events: the lines of their spectrum, and the one frequency whose harmonics they are.

Frequencies are in cycles per span here, so that a line is about one unit wide.
"""

from typing import NamedTuple

import numpy as np

from neurofri_hw.core.compiling import compiled

BINS = 1 << 14
PADDING = 2
HIGHEST = BINS / 4  # above this, the aliases of a sharp light's harmonics would pass for lines
CLOSER_LOOKS, ZOOM = 3, 16
FEWEST_PERIODS = 3.5
STEADY = 8  # periods; what is seen for fewer may be something that passes by
CLEAREST = 5.0  # beside such a thing, only lines within this factor of the best contrast are tried
FEWEST_EVENTS = 24
STANDS_OUT = 20.0  # times the mean power around it, for the strongest line; the others need a quarter of that
FAINTEST_LINE = 1e-3  # of the strongest one's power
AROUND = np.arange(-40, 41)  # the places whose troughs show the power around a line
LOWER_QUARTILE = 0.288  # of an exponential variable, over its mean
MOST_HARMONICS = 80
EXPLAINED = 0.85  # of the power that the best comb holds; the coarsest comb that holds as much is the fundamental
EXPLAINED_IN_FULL = 0.96
MANY_LINES = 3
FILLED = 0.5  # the share of a comb's teeth, up to the strongest line, that must hold a line
# How far a line may lie from its tooth: so much, and more for each time the anchor's frequency, up to a share of the
# spacing.
SLACK, SLACK_PER_ANCHOR, MOST_SLACK = 0.2, 0.03, 0.08
_TAPER = np.hanning(BINS)


class Periodicity(NamedTuple):
    period: float
    strength: float  # the lines' power, in standard deviations of what chance gives
    harmonics: np.ndarray  # the power at harmonics 0, 1, 2, ...


class _Lines(NamedTuple):
    frequencies: np.ndarray
    powers: np.ndarray
    firm: np.ndarray  # whether each stands out enough to show a period by itself
    contrasts: np.ndarray


class _Comb(NamedTuple):
    held: float
    firm_lines: int
    spacing: float
    harmonics: np.ndarray


def find_period(times: np.ndarray, signs: np.ndarray, span: float, explained: float = EXPLAINED) -> Periodicity | None:
    return next(iter(find_periods(times, signs, span, explained)), None)


def find_periods(times: np.ndarray, signs: np.ndarray, span: float, explained: float = EXPLAINED) -> list[Periodicity]:
    """The leading period and, if that is seen too few times to be steady, a faster one beside it.

    `times` ascend from 0 to `span`, and `signs` are int8.
    A clock's grain beats with the light, so lines near its rate are passed over.
    """
    grain, found = _lattice(times), list[Periodicity]()
    for _ in range(CLOSER_LOOKS):
        if found or len(times) < FEWEST_EVENTS:
            break
        power, chance = _spectrum(times, signs, span)
        highest = min(HIGHEST, span / (4 * grain) if grain else np.inf)
        lines = _lines(power, chance, highest)
        while len(found) < 2 and (comb := _coarsest_comb(lines, explained, beats=highest < HIGHEST)):
            strength = float(np.sqrt(2 * comb.harmonics.sum() / chance))
            found.append(Periodicity(float(span * BINS / (BINS - 1) / comb.spacing), strength, comb.harmonics))
            if comb.spacing >= STEADY:
                break
            # Motion has harmonics too, but on a floor of its own making. A light's lines stand clear of theirs.
            fast = lines.frequencies > STEADY * comb.spacing
            clear = lines.contrasts > lines.contrasts[fast].max(initial=0) / CLEAREST
            lines = _Lines(*(column[fast & clear] for column in lines))
        span /= ZOOM  # too fast for these bins, or nothing: look closer
        inside = slice(times.searchsorted(span))
        times, signs = times[inside], signs[inside]
    return found


def _lattice(times: np.ndarray) -> float:
    """The shortest step between distinct times, where most events share theirs."""
    steps = np.diff(times[:20_000])
    return float(steps[steps > 0].min()) if 0 < 2 * np.count_nonzero(steps) < len(steps) else 0.0


@compiled
def _bin(times: np.ndarray, signs: np.ndarray, per_second: float, taper: np.ndarray, rate: np.ndarray) -> float:
    """Sharing each event between two bins keeps fast edges from aliasing. Returns the sum of the squared tapers."""
    chance, first = 0.0, 0
    while first < len(times):
        whole = int(min(max(times[first] * per_second, 0.0), len(taper) - 1.0))
        net, later, end = 0.0, 0.0, first
        while end < len(times) and (end == first or whole <= times[end] * per_second < whole + 1):
            net += signs[end]
            later += signs[end] * (min(max(times[end] * per_second, 0.0), len(taper) - 1.0) - whole)
            end += 1
        rate[whole] += net - later
        rate[whole + 1] += later
        chance += taper[whole] ** 2 * (end - first)
        first = end
    return chance


def _spectrum(times: np.ndarray, signs: np.ndarray, span: float) -> tuple[np.ndarray, float]:
    """The power of ON less OFF, and what it would be if the polarities were random."""
    rate = np.zeros(BINS + 1)
    chance = _bin(times, signs, (BINS - 1) / span, _TAPER, rate)
    spectrum = np.fft.rfft((rate[:BINS] - rate.mean()) * _TAPER, PADDING * BINS)
    return spectrum.real**2 + spectrum.imag**2 + 1e-12, chance + 1e-12


def _lines(power: np.ndarray, chance: float, highest: float) -> _Lines:
    """A line is as narrow as the taper allows, and stands far above the troughs around it."""
    middle = power[1:-1]
    peaks = 1 + np.flatnonzero((middle > power[:-2]) & (middle >= power[2:]) & (middle > 1.5 * chance))
    peaks = peaks[peaks >= FEWEST_PERIODS * PADDING - 1]
    strongest = power[peaks].max(initial=0)
    peaks = peaks[(peaks <= highest * PADDING) & (power[peaks] > FAINTEST_LINE * strongest)]
    if not len(peaks) or (highest == HIGHEST and power[peaks].max() < strongest / 10):  # only aliases are left
        return _Lines(np.empty(0), np.empty(0), np.empty(0, bool), np.empty(0))
    peaks = peaks[np.argsort(-power[peaks], kind="stable")[: 8 * MOST_HARMONICS]]
    around = np.sort(power[np.clip(peaks[:, None] + AROUND, 0, len(power) - 1)], axis=1)
    contrast = power[peaks] / (around[:, len(AROUND) // 4] / LOWER_QUARTILE)
    shoulders = np.maximum(power[peaks - 3], power[peaks + 3])
    is_line = (contrast > STANDS_OUT / 4) & (shoulders < 0.3 * power[peaks]) & (power[peaks] > 3 * chance)
    firm = (contrast > STANDS_OUT) & (power[peaks] > 6 * chance)
    lines = peaks[is_line]
    left, top, right = (np.log(power[lines + step]) for step in (-1, 0, 1))
    return _Lines(
        (lines + 0.5 * (left - right) / (left - 2 * top + right)) / PADDING,
        power[lines],
        firm[is_line],
        contrast[is_line],
    )


@compiled
def _fit_comb(frequencies: np.ndarray, powers: np.ndarray, anchor: float, divisor: int, teeth: np.ndarray) -> float:
    """The spacing of the comb on whose `divisor`th tooth the anchor lies; 0 if too few teeth below it hold a line.

    `teeth` receives each line's tooth, or 0.
    """
    spacing = anchor / divisor
    for _ in range(2):
        moment = weight = 0.0
        for n in range(len(frequencies)):
            tooth = np.rint(frequencies[n] / spacing)
            slack = min(SLACK + SLACK_PER_ANCHOR * tooth / divisor, MOST_SLACK * spacing)
            teeth[n] = tooth if abs(frequencies[n] - tooth * spacing) < slack else 0
            moment += powers[n] * teeth[n] * frequencies[n]
            weight += powers[n] * teeth[n] ** 2
        spacing = moment / weight if weight else spacing
    holds_a_line, filled = np.zeros(divisor + 1, np.bool_), 0
    for tooth in teeth:
        if 0 < tooth <= divisor and not holds_a_line[tooth]:
            holds_a_line[tooth], filled = True, filled + 1
    return spacing if filled >= FILLED * divisor else 0.0


def _coarsest_comb(lines: _Lines, explained: float, beats: bool) -> _Comb | None:
    """The strongest line is some harmonic: try each."""
    if not lines.firm.any():
        return None
    frequencies, powers = lines.frequencies, lines.powers
    # A sharp light's events hold all harmonics alike. Weighed as in the light itself, the low ones lead.
    lowest = frequencies[lines.firm & (powers > 0.2 * powers[lines.firm].max())].min()
    weights = powers * np.minimum(1, lowest / frequencies) ** 2
    anchor, combs = float(frequencies[np.argmax(weights * lines.firm)]), []
    teeth = np.empty(len(frequencies), np.int64)
    for divisor in range(1, min(MOST_HARMONICS, int(anchor / FEWEST_PERIODS * 1.15)) + 1):
        if spacing := _fit_comb(frequencies, powers, anchor, divisor, teeth):
            mine = teeth > 0
            tooth = np.minimum(np.where(mine, teeth, np.rint(frequencies / spacing)), 4 * MOST_HARMONICS).astype(int)
            harmonics = np.bincount(tooth, powers * mine)
            combs.append(_Comb(float(weights @ mine), int((mine & lines.firm).sum()), spacing, harmonics))
    most = max(combs, key=lambda comb: comb.held, default=None)
    if most is None:
        return None
    for comb in combs:
        # Weak lines count too where there are many of them, unless they may be the clock's beats.
        many = not beats and most.firm_lines - comb.firm_lines >= MANY_LINES
        if comb.held >= (EXPLAINED_IN_FULL if many else explained) * most.held:
            return comb
    return None
