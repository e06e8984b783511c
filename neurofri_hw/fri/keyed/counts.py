"""The signed count of events in the cells of a bit clock, scaled so that a light which fades keeps its size."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from neurofri_hw.fri.keyed.channel import parts_of
from neurofri_hw.fri.keyed.trellis import CELLS

FADING_BITS = 16  # the standard deviation of the Gaussian window in which the light's strength is measured
DEEPEST_FADE = 4.0  # below the usual strength. Any deeper, and noise in a pause would pass for a message


class Counts(NamedTuple):
    parts: np.ndarray  # a row for each cell
    strengths: np.ndarray  # by bit: the events in a bit, on average over the events, so that pauses do not count
    usual: float  # the same over all the bits

    @classmethod
    def of(cls, places: np.ndarray, on: np.ndarray, bits: int, usual: float | None = None) -> "Counts":
        """`places` count bits from the start of the first cell. `usual` is the strength that the light had before."""
        cells = np.clip(places * CELLS, 0, bits * CELLS - 1).astype(int)
        events = np.bincount(cells // CELLS, minlength=bits).astype(float)
        own = float(events @ events / max(events.sum(), 1))
        usual = usual or own or 1.0
        # One bit of the usual strength is added, which is all that there is to go by in a silence.
        first, second = ndimage.gaussian_filter1d([events, events**2], FADING_BITS, mode="constant")
        prior = usual / FADING_BITS
        strengths = np.maximum((second + prior * usual) / (first + prior), usual / DEEPEST_FADE)
        signed = np.bincount(cells, 2.0 * on - 1, bits * CELLS) / np.repeat(strengths, CELLS)
        return cls(parts_of(signed), strengths, own)
