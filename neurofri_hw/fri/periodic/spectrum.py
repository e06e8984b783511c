"""The lines in the summed spectra of cells of pixels, each with the probability that noise alone made it.

A cell's power is |sum of s exp(-2 pi j f t)|^2 over its tapered events, with s = 1 for ON and -1 for OFF. It is divided
by what random polarities would give, as in Rayleigh's test. Real backgrounds are far from that, so a line is judged
against the power on either side of it: an ordered-statistic, greatest-of CFAR test. Cells that see the same motion are
not independent, so their sum has Satterthwaite's degrees of freedom, and the ratio is taken to follow Fisher's F.

Frequencies are in cycles per span here, so that a line is about one unit wide.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, special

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

    def since(self, start: float) -> "Signed":
        """Timed from then."""
        count = self.times.searchsorted(start)
        return Signed(self.times[count:] - start, self.signs[count:], self.pixels[count:])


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
def _bin(events: Signed, cell_of: np.ndarray, per_second: float, counts: np.ndarray, chance: np.ndarray) -> None:
    """Sharing each event between two bins keeps fast edges from aliasing. `chance` counts the events in each bin."""
    times, signs, pixels = events
    last = counts.shape[1] - 2.0
    coarser = chance.shape[1] / counts.shape[1]
    for i in range(len(times)):
        place, cell = min(max(times[i] * per_second, 0.0), last), np.uint32(cell_of[np.uint32(pixels[i])])
        whole = np.uint32(place)
        later = signs[i] * (place - whole)
        counts[cell, whole] += signs[i] - later
        counts[cell, whole + np.uint32(1)] += later
        chance[cell, np.uint32(place * coarser)] += 1


def spectra(events: Signed, cells: Cells, span: float, bins: int) -> np.ndarray:
    """A row for each cell, scaled so that random polarities give a mean power of 1."""
    counts, events_in = np.zeros((cells.size, bins), np.float32), np.zeros((cells.size, BLOCK))
    _bin(events, cells.of, bins / span, counts, events_in)
    taper, coarse_taper = (np.sin(np.pi * (np.arange(n) + 0.5) / n).astype(np.float32) ** 2 for n in (bins, BLOCK))
    counts -= (counts @ taper / taper.sum())[:, None]
    counts *= taper
    counts /= np.sqrt(np.maximum(events_in @ coarse_taper**2, 1))[:, None]
    return np.asarray(fft.rfft(counts, ZERO_PADDING * bins)[:, : ZERO_PADDING * bins // BINS_PER_CYCLE])


def power_of(rows: np.ndarray) -> np.ndarray:
    return np.asarray(rows.real**2 + rows.imag**2)


def clearest_rows(rows: np.ndarray, count: int) -> np.ndarray:
    """The cells whose own spectrum has the sharpest peak. Motion fills the first block, so that is left out."""
    blocks = power_of(rows[:, BLOCK:]).reshape(len(rows), -1, BLOCK)
    sharpness = (blocks.max(axis=2) / (blocks.mean(axis=2) + 1)).max(axis=1, initial=0)
    return np.argsort(-sharpness, kind="stable")[:count]


def lines_in(rows: np.ndarray, highest: float) -> Lines:
    power = power_of(rows).sum(axis=0).astype(float) + 1e-12
    peaks = _peaks(power, highest)
    reach = np.clip(peaks / ZERO_PADDING / 2, LOBE, REACH)
    offsets = np.rint(ZERO_PADDING * np.linspace(LOBE, reach, REFERENCES, axis=1)).astype(int)
    sides = np.minimum(peaks[:, None] + np.array([-offsets, offsets]), len(power) - 1)
    ranked = np.sort(power[sides], axis=2)
    levels = ranked[..., int(QUANTILE * REFERENCES)].max(axis=0)
    cells = np.minimum(_independent_cells(rows, power, sides), _cells_shown(ranked))
    # The top of a broad hump stands above the places far from it, but not above its own shoulders.
    shoulders = power[np.clip(peaks[:, None] + np.array([-SHOULDER, SHOULDER])[:, None], 0, len(power) - 1)]
    background = np.maximum(levels * cells / special.gammaincinv(cells, QUANTILE), shoulders.min(axis=2).max(axis=0))
    references = np.maximum(2 * EFFICIENCY * (1 + (reach - LOBE) / INDEPENDENT), 2)
    chances = special.fdtrc(2 * cells, 2 * cells * references, power[peaks] / background)
    excess = power[peaks] - background
    left, top, right = (np.log(power[peaks + step]) for step in (-1, 0, 1))
    frequencies = (peaks + 0.5 * (left - right) / (left - 2 * top + right)) / ZERO_PADDING
    clarities = cells * excess**2 / (background * power[peaks])
    alone = np.array(
        [own > ALONE * (_beside(power, peak) - b) for peak, own, b in zip(peaks, excess, background)], bool
    )
    contrasts = power[peaks] / power[np.clip(peaks[:, None] + AROUND, 0, len(power) - 1)].mean(axis=1)
    return Lines(frequencies, excess, chances, clarities, alone, contrasts).chosen(excess > ABOVE_CHANCE)


def _peaks(power: np.ndarray, highest: float) -> np.ndarray:
    """Those worth testing. The strongest may all be motion, and the clearest may all be high harmonics."""
    middle = power[1:-1]
    peaks = 1 + np.flatnonzero((middle > power[:-2]) & (middle >= power[2:]) & (middle > ABOVE_CHANCE))
    peaks = peaks[(peaks >= LOWEST_LINE * ZERO_PADDING) & (peaks <= highest * ZERO_PADDING)]
    rough = power.reshape(-1, BLOCK).mean(axis=1)[peaks // BLOCK]
    by_power, by_contrast = (peaks[np.argsort(-key, kind="stable")] for key in (power[peaks], power[peaks] / rough))
    return np.unique(np.concatenate((by_power[:TESTED_PEAKS], by_contrast[:CLEAREST], peaks[:LOWEST])))


def _independent_cells(rows: np.ndarray, power: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """trace(C)^2 / trace(C^2), where C is the covariance of the cells' noise beside each line.

    It is measured on the quietest places on opposite sides of the line, whose noises are independent.
    """
    if len(rows) == 1:
        return np.ones(sides.shape[1])
    quietest = np.argsort(power[sides], axis=2, kind="stable")[..., : 2 * PAIRS : 2]
    below, above = np.take_along_axis(sides, quietest, axis=2)
    by_frequency = np.ascontiguousarray(rows.T)
    products = by_frequency[below] @ by_frequency[above].conj().transpose(0, 2, 1)
    likeness = power_of(products) / (power[below][:, :, None] * power[above][:, None, :])
    return np.asarray(1 / np.clip(likeness.mean(axis=(1, 2)), 1 / len(rows), 1))


def _cells_shown(ranked: np.ndarray) -> np.ndarray:
    """The most independent cells whose sum could vary as much as the power beside each line does.

    An edge that sweeps over cells gives them all one spectrum, though their phases are unlike.
    """
    spread = np.log(ranked[..., REFERENCES // 2] / ranked[..., int(LOW * REFERENCES)]).mean(axis=0)
    return np.asarray(np.maximum(LENIENCE * (special.ndtri(LOW) / np.maximum(spread, 1e-3)) ** 2, 1))


def _beside(power: np.ndarray, peak: int) -> float:
    lobe, reach = round(LOBE * ZERO_PADDING), round(NEIGHBOURHOOD * peak)
    below, above = power[peak - reach : peak - lobe], power[peak + lobe + 1 : peak + reach + 1]
    return float(max(below.max(initial=0), above.max(initial=0)))
