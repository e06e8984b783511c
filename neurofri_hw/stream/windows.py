"""Where each window starts, and what is known of it once it is decoded."""

from bisect import bisect_left, insort
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields
from fractions import Fraction
from functools import cached_property
from math import ceil, isfinite, lcm, nextafter
from typing import Any, NamedTuple, Protocol

import numpy as np

from neurofri_hw.core.errors import NeurofriError
from neurofri_hw.core.events import LATEST_TICK, EventBatch
from neurofri_hw.core.results import Result, ResultBlock
from neurofri_hw.fri.estimate import Estimate
from neurofri_hw.fri.no_kernel.arrivals import Arrivals
from neurofri_hw.fri.problem import Observation, Problem

TRIGGER_LATENESS_S = 0.25  # how long after its events a trigger may still arrive
# A trigger's clock is not the sensor's, so it may come early. Both allowances are empirical.
EARLY_TRIGGER = Fraction(1, 10)  # of a period: one that is no earlier than this still starts the next window
HARMLESS_OVERLAP = 0.001  # of a causal kernel's length: so much of one burst's ringing may reach into the next
_NO_TICKS = np.empty(0, np.int64)


@dataclass(eq=False)
class Decoded:
    """A window on its way through the decoder, whose stages fill it in. `result` is for after the last of them."""

    number: int
    origin: int  # its start, in the source's ticks
    ticks_per_second: int
    problem: Problem
    estimate: Estimate
    events: int
    partial: bool
    observation: Observation | None = None
    channels: np.ndarray | None = None  # the number of each of the observation's channels
    arrivals: Arrivals | None = None  # in place of the observation, for a fit of the events' rate
    region: tuple[int, int, int, int] | None = None
    source: int = 0  # its number, among several that are followed
    skips_silence: bool = False  # it is the last before the rest of a silence is skipped
    more_at_once: bool = False  # the next window is of the same block, and so is ready too

    @property
    def start(self) -> Fraction:
        """In seconds on the source's clock."""
        return Fraction(self.origin, self.ticks_per_second)

    @property
    def watched_events(self) -> int:
        """Those of its arrivals, which reach into the margins."""
        return 0 if self.arrivals is None else len(self.arrivals.times)

    def rest_of_its_block(self) -> ResultBlock | None:
        """Its own result and those of the windows that come with it, if any do."""
        return None

    def with_estimate(self, estimate: Estimate) -> "Decoded":
        """A copy, also of a window whose parts are made when they are asked for."""
        other = Decoded(*(getattr(self, one.name) for one in fields(Decoded)))
        other.estimate = estimate
        return other

    @cached_property
    def result(self) -> Result:
        found, period = self.estimate, self.problem.period
        residual = float(found.residual) if found.residual is not None and isfinite(found.residual) else None
        bits, first_bit, bit, bit_std, data = found.message or (None,) * 5
        return Result(
            self.number,
            self.origin / self.ticks_per_second,
            period,
            found.status,
            found.reason,
            [delay if delay < period else nextafter(period, 0) for delay in found.delays.tolist()],
            found.delay_std.tolist(),
            _rows(found.amplitudes),
            _rows(found.amplitude_std),
            self.events,
            residual,
            self.partial,
            found.noise.tolist(),
            None if self.region is None else list(self.region),
            None if found.match is None else found.match.tolist(),
            [list(span) for span in found.unexplained],
            bits,
            first_bit,
            bit,
            data,
            self.problem.repeats,
            bit_std,
            self.arrivals is not None and self.problem.sensor.camera and not self.problem.learned,
            self.problem.folds,
            self.problem.blades,
            self.source,
            self.problem.learned,
        )


def _rows(values: np.ndarray) -> list[list[float | None]]:
    rows: list[Any] = values.tolist()
    if len(rows) > 1 or not isfinite(sum(map(sum, rows))):  # for one row, Python's sum is the quicker test
        for row, column in np.argwhere(~np.isfinite(values)).tolist():
            rows[row][column] = None
    return rows


class Span(NamedTuple):
    """A window in whole ticks."""

    origin: int  # the nearest to its start
    first: int  # the first that is inside it
    end: int  # the first that is past it


class Grid:
    """Each window starts where the last one ended. Times are in ticks.

    The start is an exact count of `_parts` of a tick. Fractions would cost as much as the fit of a fast light.
    """

    lateness = 0  # how long after its events a window's start may become known

    def __init__(self, origin: Fraction | None) -> None:
        self.has_start = origin is not None
        self._count, self._parts = (origin or 0).as_integer_ratio()

    @property
    def start(self) -> Fraction:
        return Fraction(self._count, self._parts)

    @property
    def first(self) -> int:
        """The first tick from the start on."""
        return -(-self._count // self._parts)

    def see(self, first_event: int | None, triggers: tuple[int, ...]) -> None:
        if not self.has_start and first_event is not None:
            self.has_start, self._count, self._parts = True, first_event, 1

    def _in_parts(self, length: Fraction) -> int:
        """The parts are made finer if they have to be."""
        numerator, denominator = length.as_integer_ratio()
        if self._parts % denominator:
            finer = lcm(self._parts, denominator)
            self._count, self._parts = self._count * (finer // self._parts), finer
        return numerator * (self._parts // denominator)

    def span(self, length: Fraction) -> Span:
        step = self._in_parts(length)
        whole, rest = divmod(self._count, self._parts)
        nearer_the_next = 2 * rest + whole % 2 > self._parts  # a tie goes to the even tick
        return Span(whole + nearer_the_next, whole + (rest > 0), -(-(self._count + step) // self._parts))

    def spans(self, length: Fraction, until: int, most: int) -> tuple[np.ndarray, np.ndarray]:
        """The origins of the next windows that end by then; and their first ticks, with the end of the last."""
        step = self._in_parts(length)
        parts, windows = self._parts, min(most, (until * self._parts - self._count) // step)
        if windows < 1:
            return _NO_TICKS, _NO_TICKS
        (whole, rest), (whole_step, rest_step) = divmod(self._count, parts), divmod(step, parts)
        numbers = np.arange(windows + 1, dtype=np.int64 if 2 * parts * (windows + 1) < LATEST_TICK else object)
        rests = rest + numbers * rest_step
        wholes, rests = whole + numbers * whole_step + rests // parts, rests % parts
        origins, firsts = wholes + (2 * rests + wholes % 2 > parts), wholes + (rests > 0)
        return origins[:-1].astype(np.int64), firsts.astype(np.int64)

    def advance(self, length: Fraction, period: Fraction, windows: int = 1) -> None:
        step = self._in_parts(length)
        self._count += windows * step

    def move_to(self, time: int, length: Fraction) -> int:
        """Go to the window that holds this time, on the same grid; returns how many windows on that is."""
        if not self.has_start:
            return 0
        step = self._in_parts(length)
        steps = (time * self._parts - self._count) // step
        self._count += steps * step
        return steps


class Triggered:
    """Each window starts at a trigger. Triggers well inside a window start none."""

    def __init__(self, ticks_per_second: int) -> None:
        self.lateness = round(TRIGGER_LATENESS_S * ticks_per_second)
        self._waiting: list[int] = []
        self._not_before: Fraction | None = None
        self._previous: int | None = None

    @property
    def start(self) -> Fraction:
        return Fraction(self._waiting[0])

    @property
    def has_start(self) -> bool:
        return bool(self._waiting)

    @property
    def first(self) -> int:
        return self._waiting[0]

    def span(self, length: Fraction) -> Span:
        return Span(self._waiting[0], self._waiting[0], self._waiting[0] + ceil(length))

    def is_crowded(self, length: Fraction) -> bool:
        """Whether the last trigger or the next is nearer to this one than a window is long."""
        others, nearest = (self._previous, *self._waiting[1:2]), (1 - HARMLESS_OVERLAP) * length
        return any(other is not None and abs(other - self.first) < nearest for other in others)

    def see(self, first_event: int | None, triggers: tuple[int, ...]) -> None:
        for time in triggers:
            if self._not_before is None or time >= self._not_before:
                insort(self._waiting, time)
            else:
                self._previous = max(time, self._previous or time)

    def advance(self, length: Fraction, period: Fraction) -> None:
        self._not_before = self._waiting[0] + length - EARLY_TRIGGER * period
        passed = max(1, bisect_left(self._waiting, self._not_before))
        self._previous = self._waiting[passed - 1]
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
