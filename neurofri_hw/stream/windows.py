"""Where each window starts, and what is known of it once it is decoded."""

from bisect import bisect_left, insort
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from math import isfinite
from typing import Protocol

import numpy as np

from neurofri_hw.core.errors import NeurofriError
from neurofri_hw.core.events import EventBatch
from neurofri_hw.core.results import Result
from neurofri_hw.fri.estimate import Estimate
from neurofri_hw.fri.no_kernel.arrivals import Arrivals
from neurofri_hw.fri.problem import Observation, Problem

TRIGGER_LATENESS_S = 0.25  # how long after its events a trigger may still arrive


@dataclass(frozen=True, eq=False)
class Decoded:
    number: int
    start: Fraction  # seconds on the source's clock
    problem: Problem
    estimate: Estimate
    events: int
    partial: bool
    observation: Observation | None = None
    channels: np.ndarray | None = None  # the number of each of the observation's channels
    arrivals: Arrivals | None = None  # in place of the observation, for a fit of the events' rate
    rates: Callable[[np.ndarray], np.ndarray] | None = None  # as that fit has them
    region: tuple[int, int, int, int] | None = None

    @cached_property
    def result(self) -> Result:
        found = self.estimate
        residual = float(found.residual) if found.residual is not None and isfinite(found.residual) else None
        return Result(
            self.number,
            float(self.start),
            self.problem.period,
            found.status,
            found.reason,
            np.minimum(found.delays, np.nextafter(self.problem.period, 0)).tolist(),
            found.delay_std.tolist(),
            _rows(found.amplitudes),
            _rows(found.amplitude_std),
            self.events,
            residual,
            self.partial,
            found.noise.tolist(),
            None if self.region is None else list(self.region),
        )


def _rows(values: np.ndarray) -> list[list[float | None]]:
    if isfinite(values.sum()):
        return list(values.tolist())
    known = np.isfinite(values)
    return list(np.where(known, values, np.array(None)).tolist())


class Grid:
    """Each window starts where the last one ended. Times are in ticks."""

    def __init__(self, origin: Fraction | None) -> None:
        self.start = origin

    def see(self, first_event: int | None, triggers: tuple[int, ...]) -> None:
        if self.start is None and first_event is not None:
            self.start = Fraction(first_event)

    def advance(self, length: Fraction, period: Fraction) -> None:
        assert self.start is not None
        self.start += length

    def move_to(self, time: int, length: Fraction) -> int:
        """Go to the window that holds this time, on the same grid; returns how many windows on that is."""
        if self.start is None:
            return 0
        steps = (time - self.start) // length
        self.start += steps * length
        return steps


class Triggered:
    """Each window starts at a trigger. Triggers well inside a window start none."""

    def __init__(self) -> None:
        self._waiting: list[int] = []
        self._not_before: Fraction | None = None
        self.previous: int | None = None

    @property
    def start(self) -> Fraction | None:
        return Fraction(self._waiting[0]) if self._waiting else None

    @property
    def following(self) -> int | None:
        return self._waiting[1] if len(self._waiting) > 1 else None

    def see(self, first_event: int | None, triggers: tuple[int, ...]) -> None:
        for time in triggers:
            if self._not_before is None or time >= self._not_before:
                insort(self._waiting, time)
            else:
                self.previous = max(time, self.previous or time)

    def advance(self, length: Fraction, period: Fraction) -> None:
        # The next trigger may be a little early, since its clock is not the sensor's.
        self._not_before = self._waiting[0] + length - period / 10
        passed = max(1, bisect_left(self._waiting, self._not_before))
        self.previous = self._waiting[passed - 1]
        del self._waiting[:passed]


class WindowMaker(Protocol):
    def feed(self, batch: EventBatch) -> Iterator[Decoded]: ...

    def finish(self) -> Iterator[Decoded]: ...


def windows_of(batches: Iterable[EventBatch], decoder: WindowMaker) -> Iterator[Decoded]:
    """If the source fails, what it had delivered is decoded before the error is raised."""
    try:
        for batch in batches:
            yield from decoder.feed(batch)
    except NeurofriError:
        yield from decoder.finish()
        raise
    yield from decoder.finish()
