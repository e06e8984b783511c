"""Finding what repeats in a span of events: its fundamental, how that drifts, and their errors.

A periodogram is taken of the whole span, and then of ever shorter first parts. A long one shows what is faint or slow,
and a short one what is fast or changes its rate. The pixels are taken pooled, cell by cell in sum, and in single cells.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from neurofri_hw.fri.inference.rate import Rate
from neurofri_hw.fri.inference.tests import RISKS, z_limit
from neurofri_hw.fri.periodic.cells import Cells
from neurofri_hw.fri.periodic.comb import EXPLAINED, Comb, coarsest_comb
from neurofri_hw.fri.periodic.periodogram import (
    FEWEST_BINS,
    SAMPLED,
    SUPPORTING_RISK,
    Periodogram,
    lasts,
    periodogram_from,
    periodograms_of,
    pooled_periodogram,
    rate_of,
)
from neurofri_hw.fri.periodic.spectrum import (
    BINS_PER_CYCLE,
    FEWEST_PERIODS,
    SURE_PERIODS,
    Signed,
    spectra,
)

FASTEST = 25e3  # hertz; a camera's pixel follows nothing faster
FINE_GRID = 10e-6  # seconds; no pixel is fast enough to beat with stamps as fine as this
RATE_Z = z_limit(RISKS.misfit)  # standard deviations, by which two measurements of one rate may differ
# These are empirical.
SAME_PERIOD = 0.01  # the share by which they may differ beyond that. A lamp's rate changes by less in a second
POOLED_FIRST = 2.0  # pooling loses nothing of a light, and reaches higher harmonics. So its power counts for more
APART = 8.0  # two rates in the same pixels are told from harmonics and sidebands only if they differ by this factor
SIDEBANDS, CARRIER_HARMONICS = 0.1, 2  # they lie within this share of their carrier, which so many harmonics may show


class Periodicity(NamedTuple):
    rate: Rate
    span: float  # of the periodogram that showed it best
    harmonics: np.ndarray  # the power at harmonics 0, 1, 2, ..., in units of what chance gives one cell
    leading: int  # the harmonic by which it was found
    side: int  # of the cells in which it was found, or 0 if they were pooled
    alone: bool  # no line near that one is nearly as strong
    moves_on: bool = False  # no cell keeps its phase, so it shows only in the count of all events

    @property
    def period(self) -> float:
        return 1 / self.rate.hertz

    @property
    def is_changing(self) -> bool:
        return self.alone and abs(self.rate.sure_drift) * self.period > SAME_PERIOD

    @property
    def strength(self) -> float:
        """In standard deviations of what chance gives."""
        return float(np.sqrt(2 * self.harmonics.sum()))

    def slack(self, hertz: np.ndarray, span: float) -> np.ndarray:
        """How far from a harmonic its own line near this frequency may lie, in a periodogram of this span."""
        moved = abs(self.rate.drift) * abs(span - self.span) / 2
        return np.asarray(1 / span + hertz * self.period * (RATE_Z * self.rate.std + moved))

    def explains(self, hertz: np.ndarray, span: float) -> np.ndarray:
        """Whether lines are its harmonics. Where the teeth of its comb run together, that cannot be said."""
        teeth, slack = np.maximum(np.rint(hertz * self.period), 1), self.slack(hertz, span)
        resolved = (teeth <= APART) | (slack * self.period < 1 / APART)
        return np.asarray(resolved & (np.abs(hertz - teeth / self.period) < slack))

    def may_share_pixels_with(self, stronger: "Periodicity") -> bool:
        ratio = max(self.period / stronger.period, stronger.period / self.period)
        return self.alone and ratio > APART


def periodicities(
    events: Signed,
    span: float,
    cellings: Sequence[Cells],
    risk: float,
    fastest: float = np.inf,
    explained: float = EXPLAINED,
) -> "Periodicities":
    """Strongest first, each from the lines that those before it leave. `risk` is that of a false line in an octave."""
    step = _lattice(events.times)
    if step:  # a grid of stamps beats with the light, so lines near its rate are passed over
        fastest = min(fastest, 1 / (4 * step))
    periodograms = list(periodograms_of(events, span, cellings, risk, fastest))
    for one in periodograms:
        if one.span < span:  # what is that slow is for a longer one to show
            one.significant[one.lines.frequencies < SURE_PERIODS] = False
    return Periodicities(events, periodograms, risk, explained, beats=step > FINE_GRID)


class Periodicities(Iterator[Periodicity]):
    """Each is measured only when it is asked for, since that takes a pass over the events."""

    def __init__(self, events: Signed, left: list[Periodogram], risk: float, explained: float, beats: bool) -> None:
        self._events, self._left, self._risk, self._explained, self._beats = events, left, risk, explained, beats

    def __next__(self) -> Periodicity:
        while left := [one for one in self._left if one.significant.any()]:
            best = max(left, key=_merit)
            comb = coarsest_comb(best.lines, best.significant, self._explained, self._beats)
            best.significant[comb.anchor] = False
            if found := _measured(self._events, best, comb, self._risk):
                self._left = [_without(one, found) for one in left]
                return found
        raise StopIteration

    @property
    def any_may_be_alone(self) -> bool:
        """Of those that are still to come."""
        return any((one.significant & one.lines.alone).any() for one in self._left)


def _measured(events: Signed, periodogram: Periodogram, comb: Comb, risk: float) -> Periodicity | None:
    """From the cells' phases if they last, or from the count of all events if that shows the rate better."""
    alone, is_lasting = bool(periodogram.lines.alone[comb.anchor]), lasts(events, periodogram, comb.anchor)
    rate, moves_on = None, False
    if is_lasting:
        rate = rate_of(events, periodogram, comb.spacing / periodogram.span, comb.leading, comb.anchor)
    if periodogram.cells.size > 1 and not (is_lasting and alone):
        carrier = _carrier(events, periodogram, comb.spacing, risk)
        if carrier and (rate is None or carrier.std <= rate.std):
            rate, moves_on = carrier, True
    if rate is None:
        return None
    return Periodicity(rate, periodogram.span, comb.harmonics, comb.leading, periodogram.cells.side, alone, moves_on)


def _carrier(events: Signed, periodogram: Periodogram, cycles: float, risk: float) -> Rate | None:
    """Where the pattern itself moves on, as on a stepping turntable, each cell holds only sidebands of the true rate.

    The count of all events, whatever their polarity, then has the line itself.
    """
    unsigned = events.unsigned()
    span, pixels = periodogram.span, len(periodogram.cells.of)
    pooled = pooled_periodogram(unsigned, span, pixels, cycles * CARRIER_HARMONICS, risk**0.5)
    frequencies = pooled.lines.frequencies
    harmonics = np.clip(np.rint(frequencies / cycles), 1, CARRIER_HARMONICS)
    near = pooled.significant & (np.abs(frequencies / (harmonics * cycles) - 1) < SIDEBANDS)
    if not near.any():
        return None
    line = int(np.argmax(pooled.lines.clarities * near))
    return rate_of(unsigned, pooled, frequencies[line] / harmonics[line] / span, int(harmonics[line]), line)


def in_the_counts(events: Signed, span: float, cells: Cells, risk: float) -> Periodicity | None:
    """The slow rate of something whose path varies, so that only when it passes each cell repeats, and not its edges.

    Such counts swell and fade with any motion, so only a line of high contrast and many periods is taken.
    """
    events = events.unsigned()
    rows = spectra(events, cells, span, FEWEST_BINS)
    periodogram = periodogram_from(rows, span, cells, FEWEST_BINS / BINS_PER_CYCLE / 2, risk)
    if not (periodogram.significant & (periodogram.lines.contrasts > FEWEST_PERIODS)).any():
        return None
    comb = coarsest_comb(periodogram.lines, periodogram.significant, EXPLAINED, beats=False)
    rate = rate_of(events, periodogram, comb.spacing / span, comb.leading, comb.anchor)
    if rate is None or comb.spacing < SURE_PERIODS:
        return None
    return Periodicity(rate, span, comb.harmonics, comb.leading, cells.side, True, moves_on=True)


def shows_pooled(events: Signed, pixels: int, found: Periodicity, span: float) -> bool:
    """Whether the line by which it was found stands out in a periodogram of this span, when these events are pooled."""
    hertz = np.float64(found.leading * found.rate.hertz)
    lines = pooled_periodogram(events, span, pixels, hertz * span, 1.0).lines
    near = np.abs(lines.frequencies / span - hertz) < found.slack(np.asarray(hertz), span)
    return bool((near & (lines.chances < SUPPORTING_RISK * found.span / span)).any())


def sharing_pixels(found: Periodicities, tries: int, near: float | None = None) -> list[Periodicity]:
    """The strongest, and those among the next few that cannot be its by-products."""
    strongest = next(found, None)
    return [strongest, *further_rates(strongest, found, tries - 1, near)] if strongest else []


def further_rates(
    strongest: Periodicity, found: Periodicities, tries: int, near: float | None = None
) -> list[Periodicity]:
    """Lone lines far from all stronger rates. One at the period `near`, which was expected, need not be far."""
    kept = [strongest]
    for _ in range(tries):
        if not found.any_may_be_alone or (one := next(found, None)) is None:
            break
        is_expected = near is not None and one.alone and abs(one.period / near - 1) < SAME_PERIOD
        if is_expected or all(one.may_share_pixels_with(stronger) for stronger in kept):
            kept.append(one)
    return kept[1:]


def _merit(periodogram: Periodogram) -> float:
    """A steady line's power grows with the span, and a smeared one's does not. The square root lies between the two."""
    merit = float(periodogram.lines.powers[periodogram.significant].max() / np.sqrt(periodogram.span))
    return POOLED_FIRST * merit if periodogram.cells.size == 1 else merit


def _without(periodogram: Periodogram, found: Periodicity) -> Periodogram:
    others = ~found.explains(periodogram.lines.frequencies / periodogram.span, periodogram.span)
    return periodogram._replace(lines=periodogram.lines.chosen(others), significant=periodogram.significant[others])


def _lattice(times: np.ndarray) -> float:
    """The shortest step between distinct times, where most events share theirs."""
    steps = np.diff(times[:SAMPLED])
    return float(steps[steps > 0].min()) if 0 < 2 * np.count_nonzero(steps) < len(steps) else 0.0
