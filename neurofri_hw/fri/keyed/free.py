"""A keyed light whose rig names no bit rate. Its edges are sought freely, and on a clock only if they run together."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from neurofri_hw.fri.edges.estimator import EdgeEstimator
from neurofri_hw.fri.estimate import Estimate
from neurofri_hw.fri.estimator import RateEstimator
from neurofri_hw.fri.keyed.estimator import BitEstimator
from neurofri_hw.fri.no_kernel.arrivals import Arrivals, Layout
from neurofri_hw.fri.no_kernel.read_out import read_out_cycle
from neurofri_hw.fri.problem import Problem

MISSED = 0.01  # of the edges may be out of turn, before a clock is sought


class KeyedEstimator(RateEstimator):
    def __init__(self, problem: Problem, layout: Layout) -> None:
        super().__init__(problem, layout)
        self._free = EdgeEstimator(problem, layout)
        self._clocked = BitEstimator(replace(problem, bit_rate="auto"), layout)
        self._chosen: RateEstimator = self._free

    def margin(self, period: float) -> float:
        return self._free.margin(period)

    @property
    def is_undertrained(self) -> bool:
        return self._chosen.is_undertrained

    @property
    def wants_more(self) -> bool:
        return self._chosen.wants_more

    def learn(self, windows: Sequence[Arrivals], anchored: bool = False) -> None:
        if anchored:
            self._chosen.learn(windows, anchored)
            return
        self._chosen = self._free
        self._free.learn(windows)
        learned = self._free.learned
        # Edges that run together look like ramps, or like none. Missed ones leave others out of turn, and so do clumps.
        if self._free.is_undertrained or learned.finder.has_ramps or learned.out_of_turn > MISSED:
            self._clocked.learn(windows)
            # Bits cannot describe a light with more than two levels, and would lose some of its edges.
            found = self._clocked.edges
            if found > learned.edges.sum() or (found and self._is_read_by_rows(windows)):
                self._chosen = self._clocked

    def _is_read_by_rows(self, windows: Sequence[Arrivals]) -> bool:
        """The free search allows for frames, but may take each clump of a busy read-out for an edge."""
        times = np.concatenate([one.start - windows[0].start + one.times for one in windows])
        cycle = read_out_cycle(times, np.concatenate([one.on for one in windows]))
        return cycle > 2 * self._free.learned.finder.quantisation.longest

    def fit(self, window: Arrivals) -> Estimate:
        estimate = self._chosen.fit(window)
        return replace(estimate, message=None) if estimate.message else estimate
