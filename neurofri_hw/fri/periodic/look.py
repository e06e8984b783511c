"""One look at a stretch of events: the lines of its spectrum, and what a line's phase shows from part to part."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from neurofri_hw.core.compiling import compiled
from neurofri_hw.fri.inference.rate import Rate, mean_rate
from neurofri_hw.fri.periodic.cells import Cells, pooled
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
FEWEST_PARTS, MOST_PARTS, CLEAR_PART = 4, 16, 8.0  # of a look, and the signal-to-noise ratio that each part needs
COUNTABLE = 0.4  # cycles: the most error in the number that a look holds
LASTING_PARTS = 8  # of a look
LASTING = 0.35  # of a steady line's coherence, which the parts that are half a look apart must have
PHASES, SAMPLED = 12, 20_000  # places in a period, and events, to find its quietest
_TURN = np.exp(2j * np.pi * np.arange(1024) / 1024)


class Look(NamedTuple):
    span: float
    cells: Cells
    lines: Lines
    firm: np.ndarray


def looks_at(events: Signed, span: float, cellings: Sequence[Cells], risk: float, fastest: float) -> Iterator[Look]:
    everything = pooled(len(cellings[0].of))
    for length in (span / ZOOM**n for n in range(MOST_LOOKS)):
        events, highest = events.until(length), fastest * length
        if len(events.times) < FEWEST_EVENTS or highest < FEWEST_PERIODS:
            return
        wanted = max(min(BINS_PER_EVENT * len(events.times), BINS_PER_CYCLE * highest), FEWEST_BINS)
        bins = 1 << int(np.ceil(np.log2(wanted)))
        yield look_from(spectra(events, everything, length, min(bins, POOLED_BINS)), length, everything, highest, risk)
        for cells in (cells for cells in cellings if cells.size > 2):
            rows = spectra(events, cells, length, min(bins, CELL_BINS))
            yield look_from(rows, length, cells, highest, risk)
            for row in clearest_rows(rows, CELLS_ALONE):  # a small light is lost in the sum of many cells
                alone = Cells((cells.of != row).astype(np.int32), 2, cells.side)
                yield look_from(rows[row, None], length, alone, highest, risk / cells.size)


def look_from(rows: np.ndarray, span: float, cells: Cells, highest: float, risk: float) -> Look:
    lines = lines_in(rows, highest)
    lines = lines.chosen((lines.chances < WEAK) & (lines.powers > FAINTEST * lines.powers.max(initial=0)))
    # An octave from f on holds f independent frequencies.
    return Look(span, cells, lines, lines.chances * lines.frequencies < risk)


def pooled_look(events: Signed, span: float, pixels: int, cycles: float, risk: float) -> Look:
    """One that reaches an octave past so many cycles."""
    everything, bins = pooled(pixels), max(1 << int(np.ceil(np.log2(2 * BINS_PER_CYCLE * cycles))), CELL_BINS)
    return look_from(spectra(events.until(span), everything, span, bins), span, everything, 2 * cycles, risk)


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


def _coefficients(events: Signed, look: Look, hertz: float, part: float, parts: int) -> np.ndarray:
    """Cells x parts, scaled as the look's spectra are. A cell that was taken alone has no row for the rest."""
    sums, counts = np.zeros((look.cells.size, parts), complex), np.zeros(look.cells.size, np.int64)
    add_lines(events.until(look.span), look.cells.of, hertz, part, sums, counts)
    sums /= np.sqrt(np.maximum(counts, 1))[:, None]
    return sums[:1] if look.cells.size == 2 else sums


def lasts(events: Signed, look: Look, line: int) -> bool:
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


def rate_of(events: Signed, look: Look, hertz: float, harmonic: int, line: int) -> Rate | None:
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
