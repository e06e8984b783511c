"""A busy camera reads its rows in turn, so a light's events come in clumps. A clump is no edge: it holds whatever
happened since the one before."""

import numpy as np
from scipy import ndimage

from neurofri_hw.fri.no_kernel.quantisation import CROWDED, FEWEST_STEPS, LONGEST_PACKET

ROW_TIME = 6.5e-6  # the longest wait from one row of a light to the next, in a DAVIS or a Prophesee camera
MICROSECOND = 1e-6  # the tick of every camera
CLUMPED = 0.3  # of the events
# A cycle may grow to so many times the usual one, and is measured on so many clumps.
LONGEST_CYCLE_RATIO, NEARBY = 3.0, 5
USUAL = 0.9  # of the cycles are no longer than the one that is assumed after a silence


def _clumps(times: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The first event of each, its number of events, and the silence before it."""
    gaps = np.diff(times, prepend=-np.inf)
    firsts = np.flatnonzero(gaps > ROW_TIME)
    return firsts, np.diff(firsts, append=len(times)), gaps[firsts]


def _in_one_burst(firsts: np.ndarray, sizes: np.ndarray, on: np.ndarray) -> np.ndarray:
    """Whether each clump is crowded, and goes on with the polarity of a crowded one before it."""
    crowded = sizes >= CROWDED
    return np.asarray(crowded & np.append(False, crowded[:-1] & (on[firsts[1:] - 1] == on[firsts[1:]]))[: len(firsts)])


def read_out_cycle(times: np.ndarray, on: np.ndarray) -> float:
    """The longest usual silence between the clumps of one burst, or 0 if the events do not come in clumps.

    A camera that is read in frames makes clumps of them, however few its events are.
    """
    steps = np.diff(np.unique(np.rint((times - times[:1]) / MICROSECOND).astype(np.int64)))
    if len(steps) >= FEWEST_STEPS and (frame := np.gcd.reduce(steps) * MICROSECOND) > ROW_TIME:
        return float(frame)
    firsts, sizes, gaps = _clumps(times)
    lengths = times[firsts + sizes - 1] - times[firsts]
    typical = _in_one_burst(firsts, sizes, on) & (gaps > lengths) & (gaps < LONGEST_PACKET)
    if typical.sum() < FEWEST_STEPS or sizes[typical].sum() < CLUMPED * len(times):
        return 0.0
    return float(np.quantile(gaps[typical], USUAL))


def unclumped(times: np.ndarray, on: np.ndarray, cycle: float) -> np.ndarray:
    """Each clump's events, spread evenly back over the silence before it. They stay in order."""
    if not cycle:
        return times
    firsts, sizes, gaps = _clumps(times)
    waited = 1 - (np.arange(len(times)) - np.repeat(firsts, sizes) + 0.5) / np.repeat(sizes, sizes)
    # The cycle grows with the load on the whole sensor, so the bursts nearby show how long it is now.
    measured = _in_one_burst(firsts, sizes, on) & (gaps < LONGEST_CYCLE_RATIO * cycle)
    cycles = np.maximum(ndimage.median_filter(np.where(measured, gaps, 0), NEARBY), cycle)
    return np.asarray(times - waited * np.repeat(np.minimum(gaps, cycles), sizes))
