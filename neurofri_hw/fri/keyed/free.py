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
        times = np.concatenate([one.start - windows[0].start + one.times for one in windows])
        on = np.concatenate([one.on for one in windows])
        if not self._free.resolves_edges or read_out_cycle(times, on):
            self._clocked.learn(windows)
            self._chosen = self._clocked if self._clocked.has_a_message else self._free

    def fit(self, window: Arrivals) -> Fitted:
        estimate, rates = self._chosen.fit(window)
        return Fitted(replace(estimate, message=None) if estimate.message else estimate, rates)


def light(problem: Problem, layout: Layout) -> FreeLight:
    return FreeLight(problem, layout)
