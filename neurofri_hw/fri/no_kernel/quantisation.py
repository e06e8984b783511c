"""The quantisation of time: frames, packets or rounding that give many events the same time."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from neurofri_hw.core.compiling import compiled
from neurofri_hw.fri.no_kernel.arrivals import Arrivals

FEWEST_STEPS = 6  # between distinct times; fewer share a divisor by chance
SHORT_GAPS = 0.2  # this quantile of the gaps inside bursts is a single step of the clock
UNEVEN = 0.1  # the share by which rounding may lengthen a step of a regular grid
CROWDED = 3  # events with one stamp
LONGEST_PACKET = 2e-3  # crowded stamps further apart than this are bursts of their own


class Quantisation(NamedTuple):
    size: float  # the usual step from one stamp to the next, in seconds
    longest: float  # an event happened at most this long before its stamp

    @property
    def is_a_grid(self) -> bool:
        """Packets keep none."""
        return self.longest <= (1 + UNEVEN) * self.size


def quantisation_of(windows: Sequence[Arrivals], tick: float) -> Quantisation:
    """A regular grid shows in the common divisor of the times, and packets in crowded stamps with gaps between."""
    gaps, inside_bursts, crowded, events = [np.empty(0, np.int64)], [np.empty(0, np.int64)], 0, 0
    for window in windows:
        ticks = np.rint(window.times / tick).astype(np.int64)
        firsts = np.flatnonzero(np.diff(ticks, prepend=ticks[:1] - 1))
        counts = np.diff(firsts, append=len(ticks))
        gaps.append(np.diff(ticks[firsts]))
        crowds, on = counts >= CROWDED, window.on[firsts]
        inside_bursts.append(gaps[-1][crowds[1:] & crowds[:-1] & (on[1:] == on[:-1])])
        crowded, events = crowded + counts[crowds].sum(), events + len(ticks)
    gap, inside = np.concatenate(gaps), np.concatenate(inside_bursts) * tick
    lattice = int(np.gcd.reduce(gap)) * tick if len(gap) >= FEWEST_STEPS else tick
    inside = inside[inside < LONGEST_PACKET]
    if len(inside) < FEWEST_STEPS or 2 * crowded < events:
        return Quantisation(lattice, lattice)
    single = inside[inside < (2 - UNEVEN) * np.quantile(inside, SHORT_GAPS)]  # up to, but not with, a double step
    # A dead time also spaces a sharp burst's crowds, but then finer gaps lie beside them.
    if single.mean() < 2 * lattice or (gap * tick < single.mean() / 3).mean() > SHORT_GAPS:
        return Quantisation(lattice, lattice)
    return Quantisation(float(single.mean()), float(single.max()))


@compiled
def spread(stamps: np.ndarray, longest: float, times: np.ndarray) -> None:
    first = 0
    while first < len(stamps):
        last = first + 1
        while last < len(stamps) and stamps[last] == stamps[first]:
            last += 1
        width = min(longest, stamps[first] - stamps[first - 1]) if first else longest
        for i in range(first, last):
            times[i] = stamps[first] - width * (last - i - 0.5) / (last - first)
        first = last


def spread_out(arrivals: Arrivals, quantisation: Quantisation) -> Arrivals:
    """Events that share a stamp, spread evenly over the time in which they can have happened."""
    times = np.empty(len(arrivals.times))
    spread(arrivals.times, quantisation.longest, times)
    return Arrivals(
        times, arrivals.on, arrivals.channels, arrivals.span, arrivals.start, arrivals.period, arrivals.folds
    )
