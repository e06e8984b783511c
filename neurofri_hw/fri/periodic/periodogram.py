"""The periodograms of a span of events: their lines, and what a line's phase shows from part to part of the span."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from neurofri_hw.core.compiling import compiled
from neurofri_hw.core.threads import mapped_ahead
from neurofri_hw.fri.inference.rate import Rate, mean_rate
from neurofri_hw.fri.periodic.cells import CELLS_ALIKE, Cells, pooled
from neurofri_hw.fri.periodic.spectrum import (
    BINS_PER_CYCLE,
    FEWEST_PERIODS,
    INDEPENDENT,
    SURE_PERIODS,
    Lines,
    Signed,
    clearest_rows,
    lines_in,
    spectra,
)

SUPPORTING_RISK = 1e-2  # the probability that noise makes a line which supports a comb, or seems to keep its phase
# These bound the cost of a search.
ZOOM, MOST_SPANS = 4, 8  # each span is so many times shorter than the last
FEWEST_EVENTS = 24
FEWEST_BINS, CELL_BINS, POOLED_BINS, BINS_PER_EVENT = 1 << 8, 1 << 11, 1 << 16, 16
CELLS_ALONE = 3
PHASES, SAMPLED = 12, 20_000  # places in a period, and events, to find its quietest
# These are empirical.
LASTING_COHERENCE = 0.35  # of a steady line's coherence, which the parts that are half a span apart must have
MOST_PARTS, CLEAR_PART = 16, 8.0  # of a span, and the signal-to-noise ratio that each part needs
MOST_CYCLE_ERROR = 0.4  # the standard deviation of the number of cycles in a span, up to which they can be counted
_TURN = np.exp(2j * np.pi * np.arange(1024) / 1024)


class Periodogram(NamedTuple):
    span: float
    cells: Cells
    lines: Lines
    significant: np.ndarray  # the lines that show a period by themselves


def periodograms_of(
    events: Signed, span: float, cellings: Sequence[Cells], risk: float, fastest: float
) -> Iterator[Periodogram]:
    def transformed(look: _Look) -> tuple[_Look, np.ndarray]:
        return look, spectra(events.until(look.span), look.cells, look.span, look.bins)

    for (length, cells, _), rows in mapped_ahead(transformed, _looks(events, span, cellings, fastest)):
        highest = fastest * length
        yield periodogram_from(rows, length, cells, highest, risk)
        # A small light is lost in the sum of many cells.
        for row in clearest_rows(rows, CELLS_ALONE) if cells.size > 1 else ():
            alone = Cells((cells.of != row).astype(np.int32), 2, cells.side)
            yield periodogram_from(rows[row, None], length, alone, highest, risk / cells.size)


class _Look(NamedTuple):
    span: float
    cells: Cells
    bins: int


def _looks(events: Signed, span: float, cellings: Sequence[Cells], fastest: float) -> Iterator[_Look]:
    everything = pooled(len(cellings[0].of))
    for length in (span / ZOOM**n for n in range(MOST_SPANS)):
        count, highest = len(events.until(length).times), fastest * length
        if count < FEWEST_EVENTS or highest < FEWEST_PERIODS:
            return
        wanted = max(min(BINS_PER_EVENT * count, BINS_PER_CYCLE * highest), FEWEST_BINS)
        bins = 1 << int(np.ceil(np.log2(wanted)))
        yield _Look(length, everything, min(bins, POOLED_BINS))
        yield from (_Look(length, cells, min(bins, CELL_BINS)) for cells in cellings if cells.size > 2)


def periodogram_from(rows: np.ndarray, span: float, cells: Cells, highest: float, risk: float) -> Periodogram:
    lines = lines_in(rows, highest, SUPPORTING_RISK)
    # An octave from f on holds f independent frequencies.
    return Periodogram(span, cells, lines, lines.chances * lines.frequencies < risk)


def pooled_periodogram(events: Signed, span: float, pixels: int, cycles: float, risk: float) -> Periodogram:
    """One that reaches an octave past so many cycles."""
    everything, bins = pooled(pixels), max(1 << int(np.ceil(np.log2(2 * BINS_PER_CYCLE * cycles))), CELL_BINS)
    return periodogram_from(spectra(events.until(span), everything, span, bins), span, everything, 2 * cycles, risk)


@compiled
def add_lines(
    events: Signed, cell_of: np.ndarray, hertz: float, start: float, part: float, sums: np.ndarray, counts: np.ndarray
) -> None:
    """Each cell's Fourier coefficient at one frequency, with a column for each part from `start` on; and its count."""
    times, signs, pixels = events
    net = count = 0
    for i in range(len(times)):
        net, count = net + signs[i], count + 1
        if len(counts) == 1 and i + 1 < len(times) and times[np.uint64(i + 1)] == times[i]:
            continue  # a busy camera gives many events one stamp, and pooled they are one term
        time = times[i] - start
        if time >= 0:
            cell, column = np.uint32(cell_of[np.uint32(pixels[i])]), np.uint32(np.int64(time / part))
            counts[cell] += count
            if column < sums.shape[1]:
                phasor = _TURN[np.uint32(np.int64(time * hertz * len(_TURN) + 0.5) & (len(_TURN) - 1))]
                sums[cell, column] += complex(net * phasor.real, net * phasor.imag)
        net = count = 0


def _coefficients(
    events: Signed, periodogram: Periodogram, hertz: float, start: float, part: float, parts: int
) -> np.ndarray:
    """Cells x parts, scaled as the periodogram's spectra are. A cell that was taken alone has no row for the rest."""
    sums, counts = np.zeros((periodogram.cells.size, parts), complex), np.zeros(periodogram.cells.size, np.int64)
    add_lines(events.until(periodogram.span), periodogram.cells.of, hertz, start, part, sums, counts)
    sums /= np.sqrt(np.maximum(counts, 1))[:, None]
    return sums[:1] if periodogram.cells.size == 2 else sums


def lasts(events: Signed, periodogram: Periodogram, line: int) -> bool:
    """Whether the cells keep their phases through the span.

    What passes by shows every cell the same few edges, and the ripple that those leave in the summed spectra is no
    noise. But it has little contrast, and no cell is in phase with itself much later.
    """
    if periodogram.lines.contrasts[line] > FEWEST_PERIODS:
        return True
    hertz, parts = periodogram.lines.frequencies[line] / periodogram.span, SURE_PERIODS
    sums = _coefficients(events, periodogram, hertz, 0.0, periodogram.span / parts, parts)
    half_a_span_apart = np.triu(np.ones((parts, parts)), parts // 2)
    by_cell = np.vecdot(sums @ half_a_span_apart, sums).real
    chance = -special.ndtri(SUPPORTING_RISK) * np.sqrt(CELLS_ALIKE * by_cell @ by_cell) if len(sums) > 1 else 0.0
    steady = half_a_span_apart.sum() * INDEPENDENT * periodogram.lines.powers[line] / parts**2
    return bool(by_cell.sum() > max(LASTING_COHERENCE * steady, chance))


def rate_of(events: Signed, periodogram: Periodogram, hertz: float, harmonic: int, line: int) -> Rate | None:
    """From the line's phase in each part of the span.

    None if that is not steady enough to count its cycles, or if these exact sums show it to be an alias of the bins.
    """
    events, start = events.until(periodogram.span), 0.0
    # An edge on the parts' border would fall now into one, now into the next, so they start at a quiet moment.
    if hertz * periodogram.span > SURE_PERIODS:
        folded = np.bincount((events.times[:SAMPLED] * hertz % 1 * PHASES).astype(int), minlength=PHASES)
        start = (int(np.argmin(folded + np.roll(folded, 1) + np.roll(folded, -1))) + 0.5) / PHASES / hertz
    cycles = int(hertz * (periodogram.span - start))
    parts = min(int(np.clip(periodogram.lines.clarities[line] / CLEAR_PART, FEWEST_PERIODS, MOST_PARTS)), cycles)
    each = cycles // parts
    sums = _coefficients(events, periodogram, harmonic * hertz, start, each / hertz, cycles // each)
    if len(sums.T) * (np.abs(sums) ** 2).sum() < periodogram.lines.powers[line] / 4:
        return None
    # The cells' first principal component is their common phase in each part.
    common = np.linalg.eigh(sums.T @ sums.conj())[1][:, -1]
    angles = np.angle(common * common.sum().conjugate())
    is_clear = periodogram.lines.clarities[line] * (np.abs(common) ** 2).min() > CLEAR_PART
    turns = (np.unwrap(angles) if is_clear else angles) / (2 * np.pi * harmonic)
    ticks = each * (np.arange(len(common)) + 0.5)
    shares = np.maximum(np.abs(common) ** 2, 1e-3 / len(common))
    variances = 1 / (2 * periodogram.lines.clarities[line] * shares * (2 * np.pi * harmonic * hertz) ** 2)
    rate = mean_rate(ticks, (ticks + turns) / hertz, variances)
    return rate if rate.std * periodogram.span < MOST_CYCLE_ERROR else None
