"""Finding what repeats in a stretch of events: its fundamental, how that drifts, and their errors.

The stretch is looked at whole, and then in ever shorter first parts. A long look shows what is faint or slow, and a
short one what is fast or changes its rate. Each takes the pixels pooled, cell by cell in sum, and some cells alone.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from neurofri_hw.fri.inference.rate import Rate
from neurofri_hw.fri.periodic.cells import Cells
from neurofri_hw.fri.periodic.comb import EXPLAINED, coarsest_comb
from neurofri_hw.fri.periodic.look import (
    FEWEST_BINS,
    SAMPLED,
    WEAK,
    Look,
    lasts,
    look_from,
    looks_at,
    pooled_look,
    rate_of,
)
from neurofri_hw.fri.periodic.spectrum import (
    BINS_PER_CYCLE,
    FEWEST_PERIODS,
    Signed,
    spectra,
)

FASTEST = 25e3  # hertz; a camera's pixel follows nothing faster
POOLED_FIRST = 2.0  # pooling loses nothing of a light, and reaches higher harmonics. So its power counts for more
APART = 8.0  # two rates in the same pixels are told from harmonics and sidebands only if they differ by this factor
FAINTEST_BESIDE = 0.01  # and if the fainter has this share of the other's power
SIDEBANDS, CARRIER_HARMONICS = 0.1, 2  # they lie within this share of their carrier, which so many harmonics may show
CHANGING = 0.01  # the share by which a rate changes in a second. A lamp's changes less
FINE_GRID = 10e-6  # seconds; no pixel is fast enough to beat with stamps as fine as this
FEWEST_IN_A_PART = 4.5  # periods, in a look at only the first part
SIGMAS = 4.0


class Periodicity(NamedTuple):
    rate: Rate
    span: float  # of the look that showed it best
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
        return self.alone and abs(self.rate.sure_drift) * self.period > CHANGING

    @property
    def strength(self) -> float:
        """In standard deviations of what chance gives."""
        return float(np.sqrt(2 * self.harmonics.sum()))

    def slack(self, hertz: np.ndarray, span: float) -> np.ndarray:
        """How far from a harmonic its own line near this frequency may lie, in a look of this span."""
        moved = abs(self.rate.drift) * abs(span - self.span) / 2
        return np.asarray(1 / span + hertz * self.period * (SIGMAS * self.rate.std + moved))

    def explains(self, hertz: np.ndarray, span: float) -> np.ndarray:
        """Whether lines are its harmonics. Where the teeth of its comb run together, that cannot be said."""
        teeth, slack = np.maximum(np.rint(hertz * self.period), 1), self.slack(hertz, span)
        resolved = (teeth <= APART) | (slack * self.period < 1 / APART)
        return np.asarray(resolved & (np.abs(hertz - teeth / self.period) < slack))

    def may_share_pixels_with(self, stronger: "Periodicity") -> bool:
        ratio = max(self.period / stronger.period, stronger.period / self.period)
        return self.alone and ratio > APART and self.harmonics.max() > FAINTEST_BESIDE * stronger.harmonics.max()


def periodicities(
    events: Signed,
    span: float,
    cellings: Sequence[Cells],
    risk: float,
    fastest: float = np.inf,
    explained: float = EXPLAINED,
) -> Iterator[Periodicity]:
    """Strongest first, each from the lines that those before it leave. `risk` is that of a false line in an octave."""
    grain = _lattice(events.times)
    if grain:  # a grid of stamps beats with the light, so lines near its rate are passed over
        fastest = min(fastest, 1 / (4 * grain))
    looks = list(looks_at(events, span, cellings, risk, fastest))
    for look in (look for look in looks if look.span < span):  # what is that slow is for a longer look to show
        look.firm[look.lines.frequencies < FEWEST_IN_A_PART] = False
    while looks := [look for look in looks if look.firm.any()]:
        best = max(looks, key=_merit)
        comb = coarsest_comb(best.lines, best.firm, explained, beats=grain > FINE_GRID)
        leading = max(round(best.lines.frequencies[comb.anchor] / comb.spacing), 1)
        alone, is_lasting = bool(best.lines.alone[comb.anchor]), lasts(events, best, comb.anchor)
        rate = rate_of(events, best, comb.spacing / best.span, leading, comb.anchor) if is_lasting else None
        carrier = None if best.cells.size == 1 or (is_lasting and alone) else _carrier(events, best, comb.spacing, risk)
        moves_on = bool(carrier and not (rate and rate.std < carrier.std))
        rate = carrier if moves_on else rate
        found = rate and Periodicity(rate, best.span, comb.harmonics, leading, best.cells.side, alone, moves_on)
        best.firm[comb.anchor] = False
        if found:
            yield found
            looks = [_without(look, found) for look in looks]


def _carrier(events: Signed, look: Look, cycles: float, risk: float) -> Rate | None:
    """Where the pattern itself moves on, as on a stepping turntable, each cell holds only sidebands of the true rate.

    The count of all events, whatever their polarity, then has the line itself.
    """
    unsigned = events.unsigned()
    look = pooled_look(unsigned, look.span, len(look.cells.of), cycles * CARRIER_HARMONICS, risk**0.5)
    harmonics = np.clip(np.rint(look.lines.frequencies / cycles), 1, CARRIER_HARMONICS)
    near = look.firm & (np.abs(look.lines.frequencies / (harmonics * cycles) - 1) < SIDEBANDS)
    if not near.any():
        return None
    line = int(np.argmax(look.lines.clarities * near))
    return rate_of(
        unsigned, look, look.lines.frequencies[line] / harmonics[line] / look.span, int(harmonics[line]), line
    )


def in_the_counts(events: Signed, span: float, cells: Cells, risk: float) -> Periodicity | None:
    """The slow rate of something whose path varies, so that only when it passes each cell repeats, and not its edges.

    Such counts swell and fade with any motion, so only a line of high contrast and many periods is taken.
    """
    events = events.unsigned()
    look = look_from(spectra(events, cells, span, FEWEST_BINS), span, cells, FEWEST_BINS / BINS_PER_CYCLE / 2, risk)
    if not (look.firm & (look.lines.contrasts > FEWEST_PERIODS)).any():
        return None
    comb = coarsest_comb(look.lines, look.firm, EXPLAINED, beats=False)
    leading = max(round(look.lines.frequencies[comb.anchor] / comb.spacing), 1)
    rate = rate_of(events, look, comb.spacing / span, leading, comb.anchor)
    if rate is None or comb.spacing < 2 * FEWEST_PERIODS:
        return None
    return Periodicity(rate, span, comb.harmonics, leading, cells.side, True, moves_on=True)


def shows_pooled(events: Signed, pixels: int, found: Periodicity, span: float) -> bool:
    """Whether the line by which it was found stands out in a look of this span, when these events are pooled."""
    hertz = np.float64(found.leading * found.rate.hertz)
    lines = pooled_look(events, span, pixels, hertz * span, 1.0).lines
    near = np.abs(lines.frequencies / span - hertz) < found.slack(np.asarray(hertz), span)
    return bool((near & (lines.chances < WEAK * found.span / span)).any())


def sharing_pixels(found: Iterator[Periodicity], tries: int) -> list[Periodicity]:
    """The strongest, and those among the next few that cannot be its by-products."""
    kept: list[Periodicity] = []
    for _, one in zip(range(tries), found):
        if all(one.may_share_pixels_with(stronger) for stronger in kept):
            kept.append(one)
    return kept


def _merit(look: Look) -> float:
    """A steady line's power grows with the span, and a smeared one's does not. The square root lies between the two."""
    power = float(look.lines.powers[look.firm].max()) * (POOLED_FIRST if look.cells.size == 1 else 1)
    return power / float(np.sqrt(look.span))


def _without(look: Look, found: Periodicity) -> Look:
    others = ~found.explains(look.lines.frequencies / look.span, look.span)
    return look._replace(lines=look.lines.chosen(others), firm=look.firm[others])


def _lattice(times: np.ndarray) -> float:
    """The shortest step between distinct times, where most events share theirs."""
    steps = np.diff(times[:SAMPLED])
    return float(steps[steps > 0].min()) if 0 < 2 * np.count_nonzero(steps) < len(steps) else 0.0
