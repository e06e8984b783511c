"""A pulse that is cut from the very events that it is then sought in."""

from collections.abc import Callable, Iterator
from fractions import Fraction

import numpy as np
from scipy.interpolate import CubicSpline

from neurofri_hw.core.errors import RigError
from neurofri_hw.core.events import EventBatch, SourceInfo, join
from neurofri_hw.fri.signals import MeasuredPulse
from neurofri_hw.stream.channels import Channels
from neurofri_hw.stream.windows import Decoded, WindowMaker

PULSE_POINTS = 1024
MOST_BEFORE_THE_END = 12_000_000  # events; a bound on memory
FEWEST_IN_THE_SPAN = 8
LONG_SILENCE = 8.0  # times the intervals' upper quartile; there a curve would wander, so a line is drawn. Empirical


class OwnPulse:
    """Holds the stream until the span has passed, and then decodes it from its start."""

    def __init__(
        self,
        span: tuple[Fraction, Fraction],
        channels: Channels,
        info: SourceInfo,
        decoder_of: Callable[[MeasuredPulse], WindowMaker],
        name: str,
    ) -> None:
        self._begin, self._end = (round(time * info.ticks_per_second) for time in span)
        self._channels, self._rate, self._decoder_of, self._name = channels, info.ticks_per_second, decoder_of, name
        self._waiting: list[EventBatch] = []
        self._count = 0
        self._decoder: WindowMaker | None = None

    def feed(self, batch: EventBatch) -> Iterator[Decoded]:
        if self._decoder is not None:
            return self._decoder.feed(batch)
        self._waiting.append(batch)
        self._count += len(batch)
        if batch.reached is not None and batch.reached > self._end:
            return self._start()
        if self._count > MOST_BEFORE_THE_END:
            raise self._error(f"over {MOST_BEFORE_THE_END} events come before its end; choose an earlier pulse")
        return iter(())

    def finish(self) -> Iterator[Decoded]:
        if self._decoder is None and self._waiting:
            yield from self._start()
        yield from self._decoder.finish() if self._decoder else ()

    def _error(self, message: str) -> RigError:
        return RigError(f"{self._name}: signal.pulse.span: {message}")

    def _start(self) -> Iterator[Decoded]:
        batches, self._waiting = self._waiting, []
        self._decoder = self._decoder_of(self._pulse(join(batches)))
        for batch in batches:
            yield from self._decoder.feed(batch)

    def _pulse(self, events: EventBatch) -> MeasuredPulse:
        """From the busiest channel: a smooth curve through its levels, kept inside the band of each silence."""
        if any(gap.start <= self._end and gap.end >= self._begin for gap in events.gaps):
            raise self._error("events are missing in it; choose another pulse")
        events = events.select((events.t >= self._begin) & (events.t <= self._end))
        channels = self._channels.table[events.y, events.x]
        counts = np.bincount(channels[channels >= 0], minlength=1)
        if counts.max() < FEWEST_IN_THE_SPAN:
            raise self._error("it holds too few events; give the times of a strong pulse, on the source's clock")
        channel = int(np.argmax(counts))
        events, (off, on) = events.select(channels == channel), self._channels.thresholds[channel]
        times, distinct = np.unique((events.t - self._begin) / self._rate, return_index=True)
        levels = np.cumsum(np.where(events.on, on, -off))[distinct]
        grid = np.linspace(0, (self._end - self._begin) / self._rate, PULSE_POINTS)
        passed = times.searchsorted(grid)
        last = np.append(0, levels)[passed]
        intervals = np.concatenate(([np.inf], np.diff(times), [np.inf]))
        curve = np.clip(CubicSpline(times, levels)(grid), last - off, last + on) if len(times) > 1 else last
        silent = intervals[passed] > LONG_SILENCE * np.quantile(intervals, 0.75, method="lower")
        try:
            return MeasuredPulse.cut_from(grid, np.where(silent, np.interp(grid, times, levels), curve), 0, grid[-1])
        except ValueError as error:
            raise self._error(str(error)) from None
