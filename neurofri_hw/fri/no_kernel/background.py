"""The test behind an empty `ok`: are these events only a background that varies slowly?"""

import numpy as np

from neurofri_hw.fri.inference.tests import RISKS, chi_squared_limit

COARSEST_BINS = 8  # what changes more slowly than an eighth of the time is background
FEWEST_PER_BIN = 4  # events, and steps of the clock
CLUSTERING = 2.0  # a background's events may come in pairs, which doubles the variance of their counts


def is_only_background(times: np.ndarray, on: np.ndarray, length: float, time_step: float) -> bool:
    """`times` run from 0 to `length`. At no scale may ON less OFF change from bin to bin by more than chance gives."""
    finest = max(min(len(times), length / time_step) / FEWEST_PER_BIN, COARSEST_BINS)
    scales, signs = 1 + int(np.log2(finest / COARSEST_BINS)), 2.0 * on - 1
    for scale in range(scales):
        bins = COARSEST_BINS * 2**scale
        place = np.clip((times * (bins / length)).astype(int), 0, bins - 1)
        net = np.bincount(place, signs, bins)
        counts = np.bincount(place, minlength=bins)
        bend = net[:-2] - 2 * net[1:-1] + net[2:]  # blind to a steady trend
        variance = counts[:-2] + 4 * counts[1:-1] + counts[2:]
        chi_squared = (bend**2 / np.maximum(variance, 1)).sum()
        # Neighbouring bends overlap, so that each counts for about half a degree of freedom.
        if chi_squared / 2 > CLUSTERING * chi_squared_limit((bins - 2) / 2, RISKS.false_alarm / scales):
            return False
    return True
