"""Finding what repeats in a stretch of events: its fundamental, how that drifts, and their errors.

The stretch is looked at whole, and then in ever shorter first parts. A long look shows what is faint or slow, and a
short one what is fast or changes its rate. Each takes the pixels pooled, cell by cell in sum, and some cells alone.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from neurofri_hw.core.compiling import compiled
from neurofri_hw.fri.inference.rate import Rate, mean_rate
from neurofri_hw.fri.periodic.cells import Cells, pooled
from neurofri_hw.fri.periodic.comb import EXPLAINED, coarsest_comb
from neurofri_hw.fri.periodic.pattern import CLUSTERING
from neurofri_hw.fri.periodic.spectrum import (
    BINS_PER_CYCLE,
    FEWEST_PERIODS,
    INDEPENDENT,
    Lines,
    Signed,
    clearest_rows,
    lines_in,
    spectra,
)

ZOOM, MOST_LOOKS = 4, 8  # each look is so many times shorter than the last
FEWEST_EVENTS = 24
FEWEST_BINS, CELL_BINS, POOLED_BINS, BINS_PER_EVENT = 1 << 8, 1 << 11, 1 << 16, 16
CELLS_ALONE = 3
WEAK = 1e-2  # the chance of a line that may support a comb, though it could not show one by itself
FAINTEST = 1e-3  # of the strongest line's power
POOLED_FIRST = 2.0  # pooling loses nothing of a light, and reaches higher harmonics. So its power counts for more
APART = 8.0  # two rates in the same pixels are told from harmonics and sidebands only if they differ by this factor
FAINTEST_BESIDE = 0.01  # and if the fainter has this share of the other's power
FEWEST_PARTS, MOST_PARTS, CLEAR_PART = 4, 16, 8.0  # of a look, and the signal-to-noise ratio that each part needs
COUNTABLE = 0.4  # cycles: the most error in the number that a look holds
SIDEBANDS, CARRIER_HARMONICS = 0.1, 2  # they lie within this share of their carrier, which so many harmonics may show
LASTING_PARTS, LASTING = (
    8,
    0.35,
)  # parts of a look; those half a look apart need this share of a steady line's coherence
CHANGING = 0.01  # the share by which a rate changes in a second. A lamp's changes less
PHASES, SAMPLED = 12, 20_000  # places in a period, and events, to find its quietest
FINE_GRID = 10e-6  # seconds; no pixel is fast enough to beat with stamps as fine as this
SIGMAS = 4.0
_TURN = np.exp(2j * np.pi * np.arange(1024) / 1024)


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


class _Look(NamedTuple):
    span: float
    cells: Cells
    lines: Lines
    firm: np.ndarray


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
    looks = list(_looks(events, span, cellings, risk, fastest))
    while looks := [look for look in looks if look.firm.any()]:
        best = max(looks, key=_merit)
        comb = coarsest_comb(best.lines, best.firm, explained, beats=grain > FINE_GRID)
        leading = max(round(best.lines.frequencies[comb.anchor] / comb.spacing), 1)
        alone, lasts = bool(best.lines.alone[comb.anchor]), _lasts(events, best, comb.anchor)
        rate = _rate(events, best, comb.spacing / best.span, leading, comb.anchor) if lasts else None
        carrier = None if best.cells.size == 1 or (lasts and alone) else _carrier(events, best, comb.spacing, risk)
        moves_on = bool(carrier and not (rate and rate.std < carrier.std))
        rate = carrier if moves_on else rate
        found = rate and Periodicity(rate, best.span, comb.harmonics, leading, best.cells.side, alone, moves_on)
        best.firm[comb.anchor] = False
        if found:
            yield found
            looks = [_without(look, found) for look in looks]


def _lasts(events: Signed, look: _Look, line: int) -> bool:
    """Whether the cells keep their phases through the look.

    What passes by shows every cell the same few edges, and the ripple that those leave in the summed spectra is no
    noise. But it has little contrast, and no cell is in phase with itself much later.
    """
    if look.lines.contrasts[line] > FEWEST_PERIODS:
        return True
    sums = _coefficients(
        events, look, look.lines.frequencies[line] / look.span, look.span / LASTING_PARTS, LASTING_PARTS
    )
    far = np.triu(np.ones((LASTING_PARTS, LASTING_PARTS)), LASTING_PARTS // 2)
    by_cell = np.vecdot(sums @ far, sums).real
    steady = far.sum() * INDEPENDENT * look.lines.powers[line] / LASTING_PARTS**2
    chance = -special.ndtri(WEAK) * np.sqrt(CLUSTERING * by_cell @ by_cell) * (len(sums) > 1)
    return bool(by_cell.sum() > max(LASTING * steady, chance))


def _carrier(events: Signed, look: _Look, cycles: float, risk: float) -> Rate | None:
    """Where the pattern itself moves on, as on a stepping turntable, each cell holds only sidebands of the true rate.

    The count of all events, whatever their polarity, then has the line itself.
    """
    unsigned = events._replace(signs=np.ones_like(events.signs))
    look = _pooled_look(unsigned, look.span, len(look.cells.of), cycles * CARRIER_HARMONICS, risk**0.5)
    harmonics = np.clip(np.rint(look.lines.frequencies / cycles), 1, CARRIER_HARMONICS)
    near = look.firm & (np.abs(look.lines.frequencies / (harmonics * cycles) - 1) < SIDEBANDS)
    if not near.any():
        return None
    line = int(np.argmax(look.lines.clarities * near))
    return _rate(unsigned, look, look.lines.frequencies[line] / harmonics[line] / look.span, int(harmonics[line]), line)


def in_the_counts(events: Signed, span: float, cells: Cells, risk: float) -> Periodicity | None:
    """The slow rate of something whose path varies, so that only when it passes each cell repeats, and not its edges.

    Such counts swell and fade with any motion, so only a line of high contrast and many periods is taken.
    """
    events = events._replace(signs=np.ones_like(events.signs))
    look = _look(spectra(events, cells, span, FEWEST_BINS), span, cells, FEWEST_BINS / BINS_PER_CYCLE / 2, risk)
    if not (look.firm & (look.lines.contrasts > FEWEST_PERIODS)).any():
        return None
    comb = coarsest_comb(look.lines, look.firm, EXPLAINED, beats=False)
    leading = max(round(look.lines.frequencies[comb.anchor] / comb.spacing), 1)
    rate = _rate(events, look, comb.spacing / span, leading, comb.anchor)
    if rate is None or comb.spacing < 2 * FEWEST_PERIODS:
        return None
    return Periodicity(rate, span, comb.harmonics, leading, cells.side, True, moves_on=True)


def shows_pooled(events: Signed, pixels: int, found: Periodicity, span: float) -> bool:
    """Whether the line by which it was found stands out in a look of this span, when these events are pooled."""
    hertz = np.float64(found.leading * found.rate.hertz)
    lines = _pooled_look(events, span, pixels, hertz * span, 1.0).lines
    near = np.abs(lines.frequencies / span - hertz) < found.slack(np.asarray(hertz), span)
    return bool((near & (lines.chances < WEAK * found.span / span)).any())


def _pooled_look(events: Signed, span: float, pixels: int, cycles: float, risk: float) -> _Look:
    """One that reaches an octave past so many cycles."""
    everything, bins = pooled(pixels), max(1 << int(np.ceil(np.log2(2 * BINS_PER_CYCLE * cycles))), CELL_BINS)
    return _look(spectra(events.until(span), everything, span, bins), span, everything, 2 * cycles, risk)


def sharing_pixels(found: Iterator[Periodicity], tries: int) -> list[Periodicity]:
    """The strongest, and those among the next few that cannot be its by-products."""
    kept: list[Periodicity] = []
    for _, one in zip(range(tries), found):
        if all(one.may_share_pixels_with(stronger) for stronger in kept):
            kept.append(one)
    return kept


def _merit(look: _Look) -> float:
    """A steady line's power grows with the span, and a smeared one's does not. The square root lies between the two."""
    power = float(look.lines.powers[look.firm].max()) * (POOLED_FIRST if look.cells.size == 1 else 1)
    return power / float(np.sqrt(look.span))


def _without(look: _Look, found: Periodicity) -> _Look:
    others = ~found.explains(look.lines.frequencies / look.span, look.span)
    return look._replace(lines=look.lines.chosen(others), firm=look.firm[others])


def _lattice(times: np.ndarray) -> float:
    """The shortest step between distinct times, where most events share theirs."""
    steps = np.diff(times[:SAMPLED])
    return float(steps[steps > 0].min()) if 0 < 2 * np.count_nonzero(steps) < len(steps) else 0.0


def _looks(events: Signed, span: float, cellings: Sequence[Cells], risk: float, fastest: float) -> Iterator[_Look]:
    everything = pooled(len(cellings[0].of))
    for length in (span / ZOOM**n for n in range(MOST_LOOKS)):
        events, highest = events.until(length), fastest * length
        if len(events.times) < FEWEST_EVENTS or highest < FEWEST_PERIODS:
            return
        wanted = max(min(BINS_PER_EVENT * len(events.times), BINS_PER_CYCLE * highest), FEWEST_BINS)
        bins = 1 << int(np.ceil(np.log2(wanted)))
        yield _look(spectra(events, everything, length, min(bins, POOLED_BINS)), length, everything, highest, risk)
        for cells in (cells for cells in cellings if cells.size > 2):
            rows = spectra(events, cells, length, min(bins, CELL_BINS))
            yield _look(rows, length, cells, highest, risk)
            for row in clearest_rows(rows, CELLS_ALONE):  # a small light is lost in the sum of many cells
                alone = Cells((cells.of != row).astype(np.int32), 2, cells.side)
                yield _look(rows[row, None], length, alone, highest, risk / cells.size)


def _look(rows: np.ndarray, span: float, cells: Cells, highest: float, risk: float) -> _Look:
    lines = lines_in(rows, highest)
    lines = lines.chosen((lines.chances < WEAK) & (lines.powers > FAINTEST * lines.powers.max(initial=0)))
    # An octave from f on holds f independent frequencies.
    return _Look(span, cells, lines, lines.chances * lines.frequencies < risk)


@compiled
def add_lines(
    events: Signed, cell_of: np.ndarray, hertz: float, part: float, sums: np.ndarray, counts: np.ndarray
) -> None:
    """Each cell's Fourier coefficient at one frequency, with a column for each part of the time, and its count."""
    times, signs, pixels = events
    for i in range(len(times)):
        cell, column = np.uint32(cell_of[np.uint32(pixels[i])]), np.int64(times[i] / part)
        counts[cell] += 1
        if column < sums.shape[1]:
            step = np.int64(times[i] * hertz * len(_TURN) + 0.5) & (len(_TURN) - 1)
            half_turn = (signs[i] < 0) * (len(_TURN) // 2)
            sums[cell, column] += _TURN[np.uint32(step ^ half_turn)]


def _coefficients(events: Signed, look: _Look, hertz: float, part: float, parts: int) -> np.ndarray:
    """Cells x parts, scaled as the look's spectra are. A cell that was taken alone has no row for the rest."""
    sums, counts = np.zeros((look.cells.size, parts), complex), np.zeros(look.cells.size, np.int64)
    add_lines(events.until(look.span), look.cells.of, hertz, part, sums, counts)
    sums /= np.sqrt(np.maximum(counts, 1))[:, None]
    return sums[:1] if look.cells.size == 2 else sums


def _rate(events: Signed, look: _Look, hertz: float, harmonic: int, line: int) -> Rate | None:
    """From the line's phase in each part of the look.

    None if that is not steady enough to count its cycles, or if these exact sums show it to be an alias of the bins.
    """
    events, start = events.until(look.span), 0.0
    if hertz * look.span > 2 * FEWEST_PARTS:  # an edge on the parts' border would fall now into one, now into the next
        folded = np.bincount((events.times[:SAMPLED] * hertz % 1 * PHASES).astype(int), minlength=PHASES)
        start = (int(np.argmin(folded + np.roll(folded, 1) + np.roll(folded, -1))) + 0.5) / PHASES / hertz
    events, cycles = events.since(start), int(hertz * (look.span - start))
    parts = min(int(np.clip(look.lines.clarities[line] / CLEAR_PART, FEWEST_PARTS, MOST_PARTS)), cycles)
    each = cycles // parts
    sums = _coefficients(events, look, harmonic * hertz, each / hertz, cycles // each)
    if len(sums.T) * (np.abs(sums) ** 2).sum() < look.lines.powers[line] / 4:
        return None
    # The cells' first principal component is their common phase in each part.
    common = np.linalg.eigh(sums.T @ sums.conj())[1][:, -1]
    angles = np.angle(common * common.sum().conjugate())
    is_clear = look.lines.clarities[line] * (np.abs(common) ** 2).min() > CLEAR_PART
    turns = (np.unwrap(angles) if is_clear else angles) / (2 * np.pi * harmonic)
    ticks = each * (np.arange(len(common)) + 0.5)
    shares = np.maximum(np.abs(common) ** 2, 1e-3 / len(common))
    variances = 1 / (2 * look.lines.clarities[line] * shares * (2 * np.pi * harmonic * hertz) ** 2)
    rate = mean_rate(ticks, (ticks + turns) / hertz, variances)
    return rate if rate.std * look.span < COUNTABLE else None
