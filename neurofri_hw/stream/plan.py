"""Everything the streaming decoder needs to know, with units resolved and files read."""

from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property
from typing import Literal

import numpy as np

from neurofri_hw.fri.problem import Method, Problem

Region = tuple[int, int, int, int]  # x, y, width, height


@dataclass(frozen=True, eq=False)
class Plan:
    problem: Problem
    period: Fraction | None  # exact, so that window borders do not drift; None: find it
    method: Method = "auto"
    regions: tuple[Region, ...] = ()
    mimo: bool = False
    per_pixel: bool = False
    threshold: float | tuple[float, ...] = 0.2
    initial: tuple[float, ...] | None = None
    zero: float | tuple[float, ...] | None = None  # the reported level at which the signal is zero
    # By input, from the device itself. They outrank the rig's.
    reported_thresholds: tuple[float, ...] | None = None
    reported_zeros: tuple[float, ...] | None = None
    start: Literal["first-event", "trigger"] | Fraction = "first-event"
    periods: int = 1
    near: float | None = None  # roughly the period that is to be found
    # A one-off burst behind a causal kernel is periodic between these two numbers of periods after its trigger.
    settled: tuple[int, int] | None = None
    latency: float = 0.0
    measured_pixels: np.ndarray = field(default_factory=lambda: np.empty((0, 4)))  # x, y, OFF and ON thresholds
    hot_pixels: np.ndarray = field(default_factory=lambda: np.empty((0, 2), int))

    @cached_property
    def triggered(self) -> bool:
        return self.start == "trigger"

    @cached_property
    def periods_spanned(self) -> int:
        """A window's length. That of a one-off burst includes the time in which the kernel settles."""
        return self.settled[1] if self.settled else self.periods

    @cached_property
    def may_slide(self) -> bool:
        """Whether a series is fitted on a grid of the rig's period, which the signal's own clock need not keep to."""
        on_a_grid = self.period is not None and not self.triggered
        return on_a_grid and self.problem.filtered and not self.problem.sensor.exact
