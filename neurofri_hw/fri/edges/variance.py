"""The variance of an edge's delay. With v the variance that the Poisson likelihood gives, it is

    (overdispersion * v + jitter) (1 + 1 / n) + bias

The response was learned from n edges. The overdispersion shows in how groups of pixels disagree. What all pixels have
in common shows only in how the edges scatter about the light's own clock: the jitter changes from edge to edge,
and the bias slowly or never.

A keyed light is taken to keep its clock, so all of that scatter is error. A repeating light's own wander is what the
user came to measure, so its scatter is error only as far as the sensor could have caused it.
"""

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from neurofri_hw.fri.edges.edge_fit import joined
from neurofri_hw.fri.edges.learned import Learned
from neurofri_hw.fri.edges.verdict import BUDGET
from neurofri_hw.fri.inference.tests import RISKS, chi_squared_limit
from neurofri_hw.fri.no_kernel.arrivals import Arrivals, Block
from neurofri_hw.fri.no_kernel.noise import FEWEST_REPEATS, REMEMBERED_FITS, Measured, disagreement
from neurofri_hw.fri.no_kernel.quantisation import Quantisation

# What is assumed of a pixel's latency, as standard deviations in lengths of the front. Both are empirical.
LATENCY_WANDER = 1 / 8  # it follows the brightness of the scene, in all pixels alike
LATENCY_BY_SIZE = 1 / 2  # a larger step reaches the threshold sooner
STRAIGHT = 96  # edges, over which two clocks keep step
JUMP = 5.0  # times the upper quartile of the intervals' errors, or 5.75 standard deviations: the clock starts anew
LOCKED_SLIDE = 0.05  # steps of the camera's grid, by which a light that is locked to it may slide in a tick
REMEASURED_S = 0.25  # the least time between measurements, once the history is full
# Finding a bit's length:
FEWEST_INTERVALS = 12
LONGEST_COUNTED_RUN = 12  # bits; longer intervals would need the bit's length to be known better first
SHORTEST_SHARE = 0.1  # of the intervals, at least, have the shortest length
LATTICE_SHARE, LATTICE_ERROR = 0.85, 0.2  # of the intervals are within this of whole bits; at random, within 0.43


class Variances:
    """The terms of the variance for each polarity, measured on the latest windows' edges."""

    def __init__(self, learned: Learned, windows: Sequence[Arrivals], found: Sequence[np.ndarray]) -> None:
        self.learned = learned
        self._history = deque(zip((window.start for window in windows), found), REMEMBERED_FITS)
        self.budgets, self._due = self._measured(windows[-1])

    def add(self, window: Arrivals, edges: np.ndarray) -> None:
        if window.start > self._history[-1][0]:  # the training set's windows are fitted once more
            self._history.append((window.start, edges))
            if window.start >= self._due:
                self.budgets, self._due = self._measured(window)

    def room_in(self, block: Block) -> int:
        """How many of its windows come before the budgets change."""
        return min(int(block.starts.searchsorted(self._due)) + 1, len(block))

    def add_block(self, block: Block, edges: np.ndarray, count: int) -> None:
        """So many of its windows, for which there is room. `edges` has a row for each."""
        self._history.extend(zip(block.starts[:count].tolist(), edges))
        if block.starts[count - 1] >= self._due:
            self.budgets, self._due = self._measured(block[count - 1])

    def _measured(self, latest: Arrivals) -> tuple[np.ndarray, float]:
        """Of `BUDGET`, and when they are next to be measured."""
        starts, each = zip(*self._history)
        edges = joined(each)
        times = edges["delay"] + np.repeat(starts, [len(one) for one in each])
        recent = np.flatnonzero(np.isfinite(edges["variance"]))[-2 * REMEMBERED_FITS :]
        by_side = [recent[edges["side"][recent] == side] for side in range(2)]
        ascending = [np.sort(times[mine]) for mine in by_side]
        length = latest.period * latest.folds
        tick = (
            length if self.learned.finder.repeats else bit_length(np.concatenate([np.diff(one) for one in ascending]))
        )
        budgets = [_budget(self.learned, side, edges[by_side[side]], ascending[side], tick) for side in range(2)]
        wait = length * min(len(each), REMEMBERED_FITS / 2)
        if len(each) == REMEMBERED_FITS:
            wait = max(wait, REMEASURED_S)
        return np.array(budgets, BUDGET), latest.start + wait


class _Scatter(NamedTuple):
    """Of the edges about the light's clock."""

    changing: Measured | None = None  # from one edge to the next
    whole: Measured | None = None


def _budget(learned: Learned, side: int, edges: np.ndarray, times: np.ndarray, tick: float | None) -> tuple[float, ...]:
    """A row of `BUDGET`, from one side's edges and their times. `tick` is the light's period or bit."""
    rise, step = learned.finder.rises[side], learned.finder.quantisation.size
    rounding = step**2 / 12 * min(1.0, step / rise) ** 2  # it averages out over a front that is longer than a step
    most_by_the_sensor = rounding + (LATENCY_WANDER * rise) ** 2
    poisson = float(edges["variance"].mean()) if len(edges) else rise**2
    groups = disagreement(edges["pulls"], edges["members"], edges["variance"])
    changing, whole = _scatter(learned, side, times, tick)

    overdispersion = 1.0
    if groups:
        overdispersion = groups.widened
    elif changing:
        overdispersion = min(1.0, changing.widened / poisson)
    own = overdispersion * poisson

    jitter = rounding if learned.finder.repeats else most_by_the_sensor
    if changing:
        jitter = max(changing.widened - own, 0.0)
        if groups and learned.finder.repeats:  # the pixels show the noise, so the rest is the light's own
            jitter = min(jitter, rounding)

    common = rounding * locked_share(tick if whole else None, learned.finder.quantisation)
    if whole and whole.value * whole.dof > own * chi_squared_limit(whole.dof, RISKS.misfit):
        common = max(common, min(whole.widened - own, most_by_the_sensor))
    bias = max(common - jitter, 0.0)
    if learned.has_several_sizes:
        bias += (LATENCY_BY_SIZE * rise) ** 2
    return overdispersion, jitter, bias, 1 + 1 / max(learned.edges[side], 1)


def _scatter(learned: Learned, side: int, times: np.ndarray, tick: float | None) -> _Scatter:
    if tick is None:
        return _Scatter()
    if not learned.finder.repeats:
        whole = scatter_about_lines(_unbroken(times, tick, LONGEST_COUNTED_RUN))
        return _Scatter(whole, whole)
    each = learned.usual_counts[side]  # each edge of a period keeps a phase of its own
    runs = [run for first in range(each) for run in _unbroken(times[first::each], tick, np.inf)]
    return _Scatter(_cycle_to_cycle(runs, tick), scatter_about_lines(runs))


def _unbroken(times: np.ndarray, tick: float, longest: float) -> list[np.ndarray]:
    """The runs in which the clock neither jumps nor rests for over `longest` ticks. Rows: ticks, times."""
    if len(times) < 3:
        return []
    ticks = np.rint(np.diff(times) / tick)
    errors = np.abs(np.diff(times) - ticks * tick)
    breaks = 1 + np.flatnonzero((ticks > longest) | (ticks == 0) | (errors > JUMP * np.quantile(errors, 3 / 4)))
    return np.split(np.stack((np.append(0, np.cumsum(ticks)), times)), breaks, axis=1)


def _cycle_to_cycle(runs: Sequence[np.ndarray], tick: float) -> Measured | None:
    """The variance from second differences, which no slow drift reaches. They overlap, so each counts for a half."""
    bends = np.concatenate([np.empty(0), *(np.diff(times - tick * ticks, 2) for ticks, times in runs)])
    if len(bends) < FEWEST_REPEATS:
        return None
    return Measured(float(bends @ bends) / (1 + 4 + 1) / len(bends), len(bends) / 2)


def scatter_about_lines(runs: Sequence[np.ndarray]) -> Measured | None:
    """The variance about a straight line through each part of a run, which takes out the latency and the clock skew."""
    if not runs:
        return None
    ticks, times = np.concatenate(runs, axis=1)
    firsts = np.concatenate([np.arange(run.shape[1]) % STRAIGHT == 0 for run in runs])
    lines = np.cumsum(firsts) - 1
    counts = np.bincount(lines)
    x, y = (values - (np.bincount(lines, values) / counts)[lines] for values in (ticks, times))
    slopes = np.bincount(lines, x * y) / (np.bincount(lines, x * x) + 1e-300)
    left = y - slopes[lines] * x
    dof = int(np.maximum(counts - 2, 0).sum())
    return Measured(float(left @ left) / dof, dof) if dof >= FEWEST_REPEATS else None


def locked_share(tick: float | None, quantisation: Quantisation) -> float:
    """The share of the rounding's variance that all edges have in common, and that no scatter shows.

    If q ticks are a whole number of the grid's steps, the edges meet it at q phases, and that share is 1 / q^2.
    """
    if not quantisation.is_a_grid:
        return 0.0
    steps = tick / quantisation.size if tick else 1.0
    return next((1 / q**2 for q in (1, 2, 3) if abs(q * steps - round(q * steps)) < LOCKED_SLIDE), 0.0)


def bit_length(intervals: np.ndarray) -> float | None:
    """The longest time of which these are all nearly whole multiples."""
    if len(intervals) < FEWEST_INTERVALS:
        return None
    low = np.quantile(intervals, SHORTEST_SHARE, method="lower")
    shortest = float(np.median(intervals[intervals < (1 + LATTICE_ERROR) * low]))
    for parts in (1, 2, 3, 4):
        bit = shortest / parts
        for longest in (LONGEST_COUNTED_RUN / 2, LONGEST_COUNTED_RUN):
            near = intervals[intervals < (longest + 0.5) * bit]
            bits = np.maximum(np.rint(near / bit), 1)
            bit = float(near @ bits / (bits @ bits))
        errors = np.abs(near / bit - bits)
        if len(near) >= FEWEST_INTERVALS and np.quantile(errors, LATTICE_SHARE) < LATTICE_ERROR:
            return float(near[errors < 2 * LATTICE_ERROR].sum() / bits[errors < 2 * LATTICE_ERROR].sum())
    return None
