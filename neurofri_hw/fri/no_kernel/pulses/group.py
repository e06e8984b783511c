"""The fit of a group of overlapping pulses to the readings around them, on a baseline of their own.

An event's level is an equation. A silence is one only where the fit leaves its band; inside, it pulls weakly.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from neurofri_hw.fri.no_kernel.pulses.template import Template

MOST_STEPS = 30
FIRST_PULL = 0.5  # the weight of a silence's guess, beside an event's, until the clutter is measured
SETTLED = 1e-3  # of a delay's error


class _Rows(NamedTuple):
    """The readings of one signal."""

    times: np.ndarray
    levels: np.ndarray
    low: np.ndarray
    high: np.ndarray
    silent: np.ndarray
    shares: np.ndarray
    baseline: np.ndarray  # columns: each channel's offset, a slope, and for a camera each pixel's drift


class Neighbourhood:
    def __init__(self, readings: np.ndarray, others: np.ndarray, signals: int, drifts: bool) -> None:
        """`others` is what pulses outside the group add to each reading."""
        self.threshold = float(readings["threshold"].mean()) if len(readings) else 1.0
        self.events = int((~readings["silent"]).sum())
        self.rows = []
        for signal in range(signals):
            which = readings["signal"] == signal if signals > 1 else slice(None)
            mine, known = readings[which], others[which]
            times = np.ascontiguousarray(mine["time"])
            own = mine["channel"][:, None] == np.unique(mine["channel"])
            counts = (own * _centred(mine["count"])[:, None],) * drifts
            baseline = np.column_stack((own, _centred(times), *counts))
            levels, low, high = (mine[name] - known for name in ("level", "low", "high"))
            self.rows.append(_Rows(times, levels, low, high, mine["silent"].copy(), mine["share"].copy(), baseline))


def _centred(values: np.ndarray) -> np.ndarray:
    return (values - values.mean()) / (np.ptp(values) or 1) if len(values) else values


class Solution(NamedTuple):
    """Of one signal, with every row scaled by the root of its weight."""

    roots: np.ndarray
    firm: np.ndarray  # events, and silences that the fit breaks
    design: np.ndarray  # the pulses, then the baseline
    slopes: np.ndarray  # by each delay
    residual: np.ndarray
    fitted: np.ndarray  # not scaled


@dataclass(frozen=True, eq=False)
class Group:
    delays: np.ndarray
    amplitudes: np.ndarray  # a row per signal
    solutions: list[Solution]

    @cached_property
    def cost(self) -> float:
        """Of the events and the broken silences alone, so that any two fits can be compared."""
        return float(sum((one.residual[one.firm] ** 2).sum() for one in self.solutions))

    @cached_property
    def energies(self) -> np.ndarray:
        """Of each pulse, in the units of the cost."""
        count = len(self.delays)
        each = [(one.design[one.firm, :count] ** 2).sum(axis=0) for one in self.solutions]
        return np.asarray((np.array(each) * self.amplitudes**2).sum(axis=0))

    @cached_property
    def left(self) -> float:
        """The share of the pulses' RMS that the fit leaves unexplained."""
        count = len(self.delays)
        whole = sum(((one.design[:, :count] @ row) ** 2).sum() for one, row in zip(self.solutions, self.amplitudes))
        return float(np.sqrt(self.cost / max(whole, 1e-300)))


def fit_group(template: Template, around: Neighbourhood, start: np.ndarray, polish: bool = False) -> Group:
    """Gauss-Newton over the delays, with all that is linear projected out. `polish` goes on to the last digit."""
    delays, pull = np.array(start, float), FIRST_PULL
    fitted = [rows.levels for rows in around.rows]
    for _ in range(MOST_STEPS):
        normal, gradient = np.zeros((len(delays), len(delays))), np.zeros(len(delays))
        amplitudes, solutions = np.zeros((len(around.rows), len(delays))), []
        for signal, rows in enumerate(around.rows):
            solution, amplitudes[signal], loose = _solve(template, rows, delays, fitted[signal], pull)
            normal += loose.T @ loose
            gradient += loose.T @ solution.residual
            solutions.append(solution)
        group, last_pull, fitted = Group(delays, amplitudes, solutions), pull, [one.fitted for one in solutions]
        variance = group.cost / max(sum(float((one.roots[one.firm] ** 2).sum()) for one in solutions), 1e-300)
        pull = min(variance / (variance + around.threshold**2 / 3), FIRST_PULL)  # a band is as wide as that
        step = np.linalg.solve(normal + np.diag(1e-9 * normal.diagonal() + 1e-300), gradient)
        steady = pull > last_pull / 2 or (not polish and pull < SETTLED)
        if (steady and step @ gradient <= SETTLED * variance) or np.abs(step).max(initial=0) < 1e-13 * template.step:
            break
        delays = delays + np.clip(step, -2 * template.step, 2 * template.step)
    return group


def cost_with_free_widths(template: Template, around: Neighbourhood, group: Group, most: float) -> float:
    """The cost if each pulse could be wider or narrower than the template, by up to the share `most`."""
    cost = 0.0
    for rows, solution, amplitudes in zip(around.rows, group.solutions, group.amplitudes):
        widths = template.widening(rows.times[:, None] - group.delays) * solution.roots[:, None] * amplitudes
        known = np.hstack((solution.design, solution.slopes * template.step))[solution.firm]
        wanted = np.column_stack((solution.residual, widths))[solution.firm]
        loose = wanted - known @ np.linalg.lstsq(known, wanted, rcond=1e-10)[0]
        residual, widths = loose[:, 0], loose[:, 1:]
        stretch = np.clip(np.linalg.lstsq(widths, residual, rcond=1e-10)[0], -most, most)
        cost += float(((residual - widths @ stretch) ** 2).sum())
    return min(cost, group.cost)


def _solve(
    template: Template, rows: _Rows, delays: np.ndarray, fitted: np.ndarray, pull: float
) -> tuple[Solution, np.ndarray, np.ndarray]:
    """Also returns the amplitudes, and the part of the slopes that nothing linear can take up."""
    allowed = np.minimum(np.maximum(fitted, rows.low), rows.high)
    firm = ~rows.silent | (allowed != fitted)
    roots = np.sqrt(rows.shares * np.where(firm, 1.0, pull + 1e-30))
    offsets = rows.times[:, None] - delays
    columns = np.hstack((template.shape(offsets), rows.baseline))
    design = columns * roots[:, None]
    wanted = np.column_stack((np.where(firm, allowed, rows.levels), -template.slope(offsets))) * roots[:, None]
    linear = np.linalg.lstsq(design, wanted, rcond=1e-10)[0]
    left, amplitudes = wanted - design @ linear, linear[: len(delays), 0]
    solution = Solution(roots, firm, design, wanted[:, 1:] * amplitudes, left[:, 0], columns @ linear[:, 0])
    return solution, amplitudes, left[:, 1:] * amplitudes
