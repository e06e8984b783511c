"""A keyed light whose rig names no bit rate. Its edges are sought freely, and on a clock only if they run together."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from neurofri_hw.fri.edges import light as edges
from neurofri_hw.fri.keyed.light import KeyedLight
from neurofri_hw.fri.no_kernel.arrivals import Arrivals, Layout
from neurofri_hw.fri.no_kernel.light import Fitted, Light
from neurofri_hw.fri.no_kernel.read_out import read_out_cycle
from neurofri_hw.fri.problem import Problem

MISSED = 0.01  # of the edges may be out of turn, before a clock is sought

margin = edges.margin


class FreeLight:
    def __init__(self, problem: Problem, layout: Layout) -> None:
        self._free = edges.EdgeLight(problem, layout)
        self._clocked = KeyedLight(replace(problem, bit_rate="auto"), layout)
        self._chosen: Light = self._free

    @property
    def sketchy(self) -> bool:
        return self._chosen.sketchy

    @property
    def wants_more(self) -> bool:
        return self._chosen.wants_more

    def learn(self, windows: Sequence[Arrivals], anchored: bool = False) -> None:
        if anchored:
            self._chosen.learn(windows, anchored)
            return
        self._chosen = self._free
        self._free.learn(windows)
        # Edges that run together look like ramps, or like none. Missed ones leave others out of turn, and so do clumps.
        if self._free.sketchy or self._free.has_ramps or self._free.out_of_turn > MISSED:
            self._clocked.learn(windows)
            # Bits cannot describe a light with more than two levels, and would lose some of its edges.
            found = self._clocked.edges
            if found > self._free.edges or (found and self._is_read_by_rows(windows)):
                self._chosen = self._clocked

    def _is_read_by_rows(self, windows: Sequence[Arrivals]) -> bool:
        """The free search allows for frames, but may take each clump of a busy read-out for an edge."""
        times = np.concatenate([one.start - windows[0].start + one.times for one in windows])
        return read_out_cycle(times, np.concatenate([one.on for one in windows])) > 2 * self._free.grain.longest

    def fit(self, window: Arrivals) -> Fitted:
        estimate, rates, _ = self._chosen.fit(window)
        return Fitted(replace(estimate, message=None) if estimate.message else estimate, rates)


def light(problem: Problem, layout: Layout) -> FreeLight:
    return FreeLight(problem, layout)
