"""How far the delays really scatter. Events are not independent, so the likelihood's own errors are only a scale.

Two things measure the truth: how groups of pixels disagree, and how the delays scatter about the light's own clock.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from neurofri_hw.fri.no_kernel.quantisation import Quantisation

REMEMBERED_FITS = 256  # from which the noise is measured
FEWEST_GROUPS = 3.5  # effective ones
FEWEST_REPEATS = 4
FEWEST_INTERVALS = 12
LONGEST_RUN = 12  # bits; longer intervals would need the bit's length to be known better first
LATTICE_ERROR = 0.2  # of a bit, for 85 % of the intervals; at random that would be 0.43
UNSEEN_JITTER = 1 / 8  # of the front, assumed to be shared by all pixels where no clock can show it
JUMP = 5.0  # times the upper quartile of the intervals' errors
STRAIGHT = 96  # edges, over which two clocks keep step
LOCKED = 0.05  # of a step of the grid, from one bit to the next


class Measured(NamedTuple):
    value: float
    dof: float

    @property
    def widened(self) -> float:
        """As a variance whose normal 95 % interval holds, though it was itself measured."""
        return self.value * float(special.stdtrit(self.dof, 0.975) / special.ndtri(0.975)) ** 2


class Budget(NamedTuple):
    """A delay's variance is `factor` times the likelihood's, plus what all pixels share."""

    factor: float
    changing: float
    fixed: float  # the same in every window


def disagreement(pulls: np.ndarray, members: np.ndarray, variances: np.ndarray) -> Measured | None:
    """The variance that the groups show, over the likelihood's. Each array has a row for each fit.

    A group's lasting lead or lag is taken out, since it moves every delay alike.
    """
    totals, fits = members.sum(axis=0), len(pulls)
    groups = totals.sum() ** 2 / max(float(totals @ totals), 1.0)
    if groups < FEWEST_GROUPS or not fits:
        return None
    scores = pulls / np.sqrt(variances)[:, None]
    spare = fits - 1 if fits >= FEWEST_REPEATS else fits
    scores = scores - scores.mean(axis=0) * (spare < fits)
    return Measured(float((scores**2).sum()) / spare * groups / (groups - 1), spare * (groups - 1))


def scatter_about_period(times: np.ndarray, spacing: float, tolerance: float) -> Measured | None:
    """From second differences, so that a slow drift does not count. Each time recurs after about `spacing`."""
    if len(times) < FEWEST_REPEATS + 2:
        return None
    apart = times[None, :] - times[:, None]
    rows = np.arange(len(times))
    before, after = (apart[rows, np.abs(apart - lap * spacing).argmin(axis=1)] for lap in (-1, 1))
    bends = (before + after)[(np.abs(after - spacing) < tolerance) & (np.abs(before + spacing) < tolerance)]
    return Measured(float(bends @ bends) / (6 * len(bends)), len(bends) / 2) if len(bends) >= FEWEST_REPEATS else None


def is_regular(cycles: np.ndarray) -> bool:
    """Whether nine in ten of these intervals are alike, to a fifth."""
    return bool((np.abs(cycles / np.median(cycles) - 1) < 0.2).mean() > 0.9)


def bit_length(intervals: np.ndarray) -> float | None:
    """The longest time of which these are all nearly whole multiples."""
    if len(intervals) < FEWEST_INTERVALS:
        return None
    low = np.quantile(intervals, 0.1, method="lower")
    shortest = float(np.median(intervals[intervals < 1.2 * low]))
    for parts in (1, 2, 3, 4):
        bit = shortest / parts
        for longest in (LONGEST_RUN / 2, LONGEST_RUN):
            near = intervals[intervals < (longest + 0.5) * bit]
            bits = np.maximum(np.rint(near / bit), 1)
            bit = float(near @ bits / (bits @ bits))
        errors = np.abs(near / bit - bits)
        if len(near) >= FEWEST_INTERVALS and np.quantile(errors, 0.85) < LATTICE_ERROR:
            return float(near[errors < 2 * LATTICE_ERROR].sum() / bits[errors < 2 * LATTICE_ERROR].sum())
    return None


def scatter_about_bits(times: np.ndarray, bit: float | None, longest_run: float = LONGEST_RUN) -> Measured | None:
    """Of edges of one sign, about straight lines, so that the latency and the clocks' drift drop out.

    Differences of neighbours would not do: the latency follows the light's brightness, which changes slowly.
    """
    if bit is None:
        return None
    bits = np.rint(np.diff(times) / bit)
    errors = np.abs(np.diff(times) - bits * bit)
    jumps = errors > JUMP * np.quantile(errors, 0.75) if len(errors) else errors > 0  # where a new message starts
    breaks = np.flatnonzero((bits > longest_run) | jumps) + 1
    squares, dof = 0.0, 0
    for run, counts in zip(np.split(times, breaks), np.split(np.append(0, np.cumsum(bits)), breaks)):
        for part in np.array_split(np.arange(len(run)), 1 + len(run) // STRAIGHT):
            x, y = (
                counts[part] - counts[part].sum() / max(len(part), 1),
                run[part] - run[part].sum() / max(len(part), 1),
            )
            if len(part) > 2 and x.any():
                squares += float(((y - x * (x @ y) / (x @ x)) ** 2).sum())
                dof += len(part) - 2
    return Measured(squares / dof, dof) if dof >= FEWEST_REPEATS else None


def wander(scatter: Measured | None, stated: float, rise: float) -> float:
    """How far a repeating light's `scatter` about a steady clock is over what is `stated`, where it plainly is.

    A little of it may be a latency that changes with the scene, which all pixels share. More is the light's own.
    """
    if scatter is None or scatter.value < stated * max(2.0, special.chdtri(scatter.dof, 1e-3) / scatter.dof):
        return 0.0
    return min(scatter.widened - stated, (UNSEEN_JITTER * rise) ** 2)


def locked_share(bit: float | None, grain: Quantisation) -> float:
    """The share of the rounding's variance that edges on a bit clock may all have in common."""
    if grain.longest > 1.1 * grain.size:  # packets keep no grid
        return 0.0
    steps = 1.0 if bit is None else bit / grain.size
    return next((1 / parts**2 for parts in (1, 2, 3) if abs(parts * steps - round(parts * steps)) < LOCKED), 0.0)


def budget(
    typical: float,
    groups: Measured | None,
    scatter: Measured | None,
    rise: float,
    grain: float,
    repeats: bool,
    locked: float = 1.0,
    straight: Measured | None = None,
) -> Budget:
    """`typical` is the likelihood's mean variance, and `rise` the length of the front.

    `locked` is the share of the rounding that the scatter may not show. A slow beat of the light against the grain
    shows only in the scatter about a `straight` clock.
    """
    # Rounding to the grain averages out over a front that is longer than it.
    rounding = grain**2 / 12 * min(1.0, grain / rise) ** 2
    factor = 1.0
    if groups:
        factor = groups.widened
    elif scatter:
        factor = min(1.0, scatter.widened / typical)
    # A repeating light's pixels show its noise, and the rest of its scatter is what the user came to measure.
    most = rounding if groups and repeats else np.inf
    shared = rounding + (UNSEEN_JITTER * rise) ** 2 * (not repeats)
    if scatter:
        shared = float(np.clip(scatter.widened - factor * typical, 0, most))
    beat = min(straight.widened - factor * typical, rounding) if straight else 0.0
    return Budget(factor, shared, max(locked * rounding - shared, beat - shared, 0.0))
