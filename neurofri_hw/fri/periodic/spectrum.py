"""The lines in the summed spectra of cells of pixels, each with the probability that noise alone made it.

A cell's power is |sum of s exp(-2 pi j f t)|^2 over its tapered events, with s = 1 for ON and -1 for OFF. It is divided
by what random polarities would give, as in Rayleigh's test. Real backgrounds are far from that, so a line is judged
against the power on either side of it: an ordered-statistic, greatest-of CFAR test. Cells that see the same motion are
not independent, so their sum has Satterthwaite's degrees of freedom, and the ratio is taken to follow Fisher's F.

Frequencies are in cycles per span here, so that a line is about one unit wide.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from neurofri_hw.core.compiling import compiled
from neurofri_hw.fri.periodic.cells import Cells

LOBE, INDEPENDENT = 2.0, 1.5  # of the Hann taper: its main lobe's half width, and its equivalent noise bandwidth
LOWEST_LINE = LOBE + 1  # the first frequency that is resolved from the lobe of the mean

# How many periods are enough. With four, a line's main lobe is clear of that of the mean and of slow motion, so it can
# be taken for a source. With twice as many, each half of the span could show it alone, and it is sure. That is asked
# wherever a longer look could still correct the answer, or the evidence is of a weaker kind.
FEWEST_PERIODS = int(2 * LOBE)
SURE_PERIODS = 2 * FEWEST_PERIODS

ZERO_PADDING = 2
PARTS_OF_A_BIN = 1 << 24  # an event is placed to so many, which is as fine as the spectra's single precision
BINS_PER_CYCLE = 4  # with fewer, the aliases of a sharp light's harmonics would pass for lines
SHOULDER = np.arange(LOBE * ZERO_PADDING, 2 * LOBE * ZERO_PADDING + 1).astype(
    int
)  # padded bins, just past the main lobe
AROUND = np.arange(-8 * ZERO_PADDING, 8 * ZERO_PADDING + 1)  # padded bins, over which a line's contrast is taken
# These are the design of the CFAR test. They are empirical, and its false alarms are counted in docs/accuracy.md.
REFERENCES, REACH = 48, 96.0  # on each side of a line: the places that show the background, and the furthest of them
QUANTILE = 0.25  # of those places, so that other lines among them do not count
LOW, LENIENCE = 0.125, 1.5  # from this quantile to the median the background's spread is measured, to about this factor
EFFICIENCY = 0.25  # of that quantile of exponential variables, beside their mean
PAIRS = 12  # of places, which show how alike the cells' noise is
ABOVE_CHANCE = 3.0  # a steady pixel's floor is far below chance, and what stands only on that floor is not worth a fit
BLOCK = 64  # padded bins that share a rough background
TESTED_PEAKS, CLEAREST, LOWEST = 120, 24, 48  # how many peaks of each kind are tested
NEIGHBOURHOOD, ALONE = 0.25, 4.0  # a line is alone if it has so many times the power of all else within this share
FAINTEST_LINE = 1e-3  # of the strongest line's power
_BOTH_WAYS = np.array([[-1], [1]])


class Signed(NamedTuple):
    """Events in time order."""

    times: np.ndarray  # seconds, from 0
    signs: np.ndarray  # int8
    pixels: np.ndarray  # int32

    def until(self, end: float) -> "Signed":
        count = self.times.searchsorted(end)
        return Signed(self.times[:count], self.signs[:count], self.pixels[:count])

    def unsigned(self) -> "Signed":
        """Each counts alike, whatever its polarity."""
        return self._replace(signs=np.ones_like(self.signs))


class Lines(NamedTuple):
    frequencies: np.ndarray
    powers: np.ndarray  # above the background, in units of what chance gives one cell
    chances: np.ndarray  # that noise alone makes so clear a line, at that very frequency
    clarities: np.ndarray  # the signal-to-noise ratio of the line's phase
    alone: np.ndarray
    contrasts: np.ndarray  # its peak over the mean power around it. N like edges in a row give at most N

    def chosen(self, which: np.ndarray) -> "Lines":
        return Lines(*(column[which] for column in self))


@compiled
def _bin(events: Signed, cell_of: np.ndarray, per_second: float, bins: int, net: np.ndarray, total: np.ndarray) -> None:
    """Sharing each event between two bins keeps fast edges from aliasing. Both outputs have a column for each cell.

    `net` gets ON less OFF in each bin, and `total` counts the events in coarser ones. A bin's events are first summed
    as integers, by cell and polarity, which is several times as fast as adding each to its bins.
    """
    times, signs, pixels = events
    counts, shares = np.zeros((2, net.shape[1]), np.int64), np.zeros((2, net.shape[1]), np.int64)
    scale, last, i = per_second * PARTS_OF_A_BIN, (bins - 2.0) * PARTS_OF_A_BIN, np.uint64(0)
    while i < len(times):
        whole = np.int64(min(max(times[i] * scale, 0.0), last)) // PARTS_OF_A_BIN
        while i < len(times):
            share = np.int64(min(max(times[i] * scale, 0.0), last)) - whole * PARTS_OF_A_BIN
            if share >= PARTS_OF_A_BIN:
                break
            on, cell = np.uint32(signs[i] > 0), np.uint32(cell_of[np.uint32(pixels[i])])
            counts[on, cell] += 1
            shares[on, cell] += share
            i += np.uint64(1)
        coarse = whole * len(total) // bins
        for n in range(net.shape[1]):
            later = (shares[1, n] - shares[0, n]) / PARTS_OF_A_BIN
            net[whole, n] += counts[1, n] - counts[0, n] - later
            net[whole + 1, n] += later
            total[coarse, n] += counts[0, n] + counts[1, n]
            counts[0, n] = counts[1, n] = shares[0, n] = shares[1, n] = 0


@cache
def _taper(bins: int) -> np.ndarray:
    return np.sin(np.pi * (np.arange(bins) + 0.5) / bins).astype(np.float32) ** 2


def spectra(events: Signed, cells: Cells, span: float, bins: int) -> np.ndarray:
    """A row for each cell, scaled so that random polarities give a mean power of 1.

    In memory the cells of one frequency lie together, as all that follows needs them.
    """
    from scipy import fft  # a rig with a fixed period has no use for it

    padded, total = np.zeros((ZERO_PADDING * bins, cells.size), np.float32), np.zeros((BLOCK, cells.size))
    _bin(events, cells.of, bins / span, bins, padded, total)
    net, taper = padded[:bins], _taper(bins)
    net -= taper @ net / taper.sum()
    net *= taper[:, None]
    by_frequency = fft.rfft(padded, axis=0)[: ZERO_PADDING * bins // BINS_PER_CYCLE]
    by_frequency *= (np.maximum(_taper(BLOCK) ** 2 @ total, 1) ** -0.5).astype(np.float32)
    return np.asarray(by_frequency.T)


def power_of(rows: np.ndarray) -> np.ndarray:
    return np.asarray(rows.real**2 + rows.imag**2)


def clearest_rows(rows: np.ndarray, count: int) -> np.ndarray:
    """The cells whose own spectrum has the sharpest peak. Motion fills the first block, so that is left out."""
    blocks = np.square(np.abs(rows.T[BLOCK:])).reshape(-1, BLOCK, len(rows))
    sharpness = (blocks.max(axis=1) / (blocks.mean(axis=1) + 1)).max(axis=0, initial=0)
    return np.argsort(-sharpness, kind="stable")[:count]


def lines_in(rows: np.ndarray, highest: float, risk: float) -> Lines:
    """Those that noise makes with less than this probability, and that are not faint beside the strongest peak."""
    by_frequency = np.ascontiguousarray(rows.T)
    parts = by_frequency.view(by_frequency.real.dtype)
    power = np.einsum("ij,ij->i", parts, parts).astype(float) + 1e-12
    peaks = _Peaks.tested_in(power, highest)
    # Correlation among the cells can only weaken a line, and is slow to measure. So hopeless peaks go first.
    cells = np.minimum(len(rows), peaks.cells_shown)
    at_best, at_worst = peaks.powers - peaks.background(cells), peaks.powers - peaks.background(np.ones(len(cells)))
    is_hopeful = (at_best > ABOVE_CHANCE) & ((peaks.chances(cells) < risk) | (at_best >= at_worst.max(initial=0)))
    peaks = peaks.chosen(is_hopeful)
    cells = np.minimum(_independent_cells(by_frequency, power, peaks.sides), peaks.cells_shown)
    background, chances = peaks.background(cells), peaks.chances(cells)
    excess = peaks.powers - background
    kept = (chances < risk) & (excess > max(ABOVE_CHANCE, FAINTEST_LINE * excess.max(initial=0)))
    bins, cells, background, chances, excess = (one[kept] for one in (peaks.bins, cells, background, chances, excess))
    left, top, right = (np.log(power[bins + step]) for step in (-1, 0, 1))
    frequencies = (bins + 0.5 * (left - right) / (left - 2 * top + right)) / ZERO_PADDING
    clarities = cells * excess**2 / (background * power[bins])
    alone = excess > ALONE * (_beside(power, bins) - background)
    contrasts = power[bins] / power.take(bins[:, None] + AROUND, mode="clip").mean(axis=1)
    return Lines(frequencies, excess, chances, clarities, alone, contrasts)


class _Peaks(NamedTuple):
    """Peaks of a spectrum, each with what the places around it show of its background."""

    bins: np.ndarray
    powers: np.ndarray
    sides: np.ndarray  # peaks x 2 x REFERENCES: the bins of those places, below and above
    levels: np.ndarray  # their QUANTILE, on the side where that is higher
    shoulders: np.ndarray  # the top of a broad hump stands above the places far from it, but not above these
    references: np.ndarray  # how many independent places the level is worth
    cells_shown: np.ndarray

    @classmethod
    def tested_in(cls, power: np.ndarray, highest: float) -> "_Peaks":
        bins = _peaks(power, highest)
        reach = np.clip(bins / ZERO_PADDING / 2, LOBE, REACH)
        offsets = np.rint(ZERO_PADDING * np.linspace(LOBE, reach, REFERENCES, axis=1)).astype(int)
        sides = np.minimum(bins[:, None, None] + _BOTH_WAYS * offsets[:, None], len(power) - 1)
        ranked = np.sort(power[sides], axis=2)
        levels = ranked[..., int(QUANTILE * REFERENCES)].max(axis=1)
        shoulders = power.take(bins[:, None, None] + _BOTH_WAYS * SHOULDER, mode="clip").min(axis=2).max(axis=1)
        references = np.maximum(2 * EFFICIENCY * (1 + (reach - LOBE) / INDEPENDENT), 2)
        return cls(bins, power[bins], sides, levels, shoulders, references, _cells_shown(ranked))

    def chosen(self, which: np.ndarray) -> "_Peaks":
        return _Peaks(*(column[which] for column in self))

    def background(self, cells: np.ndarray) -> np.ndarray:
        """Its mean, if it is the sum of so many independent cells."""
        return np.asarray(np.maximum(self.levels * cells / special.gammaincinv(cells, QUANTILE), self.shoulders))

    def chances(self, cells: np.ndarray) -> np.ndarray:
        return np.asarray(special.fdtrc(2 * cells, 2 * cells * self.references, self.powers / self.background(cells)))


def _peaks(power: np.ndarray, highest: float) -> np.ndarray:
    """Those worth testing. The strongest may all be motion, and the clearest may all be high harmonics."""
    middle = power[1:-1]
    peaks = 1 + np.flatnonzero((middle > power[:-2]) & (middle >= power[2:]) & (middle > ABOVE_CHANCE))
    peaks = peaks[(peaks >= LOWEST_LINE * ZERO_PADDING) & (peaks <= highest * ZERO_PADDING)]
    rough = power.reshape(-1, BLOCK).mean(axis=1)[peaks // BLOCK]
    by_power, by_contrast = (peaks[np.argsort(-key, kind="stable")] for key in (power[peaks], power[peaks] / rough))
    return np.unique(np.concatenate((by_power[:TESTED_PEAKS], by_contrast[:CLEAREST], peaks[:LOWEST])))


def _independent_cells(by_frequency: np.ndarray, power: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """trace(C)^2 / trace(C^2), where C is the covariance of the cells' noise beside each line.

    It is measured on the quietest places on opposite sides of the line, whose noises are independent.
    """
    cells = by_frequency.shape[1]
    if cells == 1:
        return np.ones(len(sides))
    quietest = np.argsort(power[sides], axis=2, kind="stable")[..., : 2 * PAIRS : 2]
    below, above = np.take_along_axis(sides, quietest, axis=2).transpose(1, 0, 2)
    products = by_frequency[below] @ by_frequency[above].conj().transpose(0, 2, 1)
    likeness = power_of(products) / (power[below][:, :, None] * power[above][:, None, :])
    return np.asarray(1 / np.clip(likeness.mean(axis=(1, 2)), 1 / cells, 1))


def _cells_shown(ranked: np.ndarray) -> np.ndarray:
    """The most independent cells whose sum could vary as much as the power beside each line does.

    An edge that sweeps over cells gives them all one spectrum, though their phases are unlike.
    """
    spread = np.log(ranked[..., REFERENCES // 2] / ranked[..., int(LOW * REFERENCES)]).mean(axis=1)
    return np.asarray(np.maximum(LENIENCE * (special.ndtri(LOW) / np.maximum(spread, 1e-3)) ** 2, 1))


def _beside(power: np.ndarray, peaks: np.ndarray) -> np.ndarray:
    """The greatest power in each peak's neighbourhood, outside its main lobe."""
    lobe, reach = round(LOBE * ZERO_PADDING), np.rint(NEIGHBOURHOOD * peaks).astype(int)
    borders = np.column_stack((peaks - reach, peaks - lobe, peaks + lobe + 1, peaks + reach + 1)).clip(0, len(power))
    highest = np.maximum.reduceat(np.append(power, 0.0), borders.ravel()).reshape(-1, 4)
    return np.asarray(np.maximum(highest[:, 0], highest[:, 2]) * (reach > lobe))
