"""All that is known of one transmitter, and the times of its edges beside its clock."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from neurofri_hw.fri.edges.amplitudes import lit_pixels
from neurofri_hw.fri.inference.clock import Clock
from neurofri_hw.fri.keyed.acquisition import Acquired
from neurofri_hw.fri.keyed.jitter import Jitter, patterns_of
from neurofri_hw.fri.keyed.reader import Reader, Reading
from neurofri_hw.fri.keyed.timing import TurnTimer
from neurofri_hw.fri.keyed.trellis import CELLS
from neurofri_hw.fri.no_kernel.arrivals import Arrivals, Layout

RATE_ERROR = 1e-3  # the share by which the rate that was acquired may be off
TRANSMITTER_DRIFT = 1e-3  # the share by which a transmitter's rate may change in a second
MISTIMED = 0.35  # of a bit. An edge that seems further from the clock was mistimed, or the bits would be others
UNTIMED = MISTIMED / 2  # of a bit: the error of an edge that only the clock can place


@dataclass(frozen=True, eq=False)
class Link:
    reader: Reader
    clock: Clock
    timer: TurnTimer
    jitter: Jitter
    lit_pixels: np.ndarray  # of each signal
    lit_at_first: bool | None  # how the light stood before the training set's first edge
    first_edge: float  # when that came
    edges: int  # in the training set

    @classmethod
    def learned(cls, acquired: Acquired, windows: Sequence[Arrivals], layout: Layout, finest: float) -> Self | None:
        """The windows are read once in advance. None if they hold too few edges. `finest` is the time step."""
        reader, clock = Reader(acquired), Clock(acquired.bit, RATE_ERROR * acquired.bit, fastest=TRANSMITTER_DRIFT)
        readings = [one for window in windows if (one := reader.read(window, clock, None, adapt=False)).own.any()]
        rising = np.concatenate([np.empty(0, int), *(one.turns.rising[one.own] for one in readings)])
        if np.bincount(rising, minlength=2).min() < 2:
            return None
        timer = TurnTimer.learned([one.turns for one in readings], layout, finest)
        timed = [timer.edges(one.turns) for one in readings]
        patterns = np.concatenate([patterns_of(one.turned, one.turns.rising)[one.own] for one in readings])
        late = np.concatenate([(edges["delay"] - one.turns.times)[one.own] for one, edges in zip(readings, timed)])
        lit = lit_pixels(layout, [one.window for one in readings], timed)
        first_edge = readings[0].window.start + readings[0].turns.times[readings[0].own][0]
        lit_at_first = bool(readings[0].values[0]) if readings[0].sure[0] else None
        jitter = Jitter(acquired.bit, patterns, late)
        link = cls(reader, clock, timer, jitter, lit, lit_at_first, first_edge, len(rising))
        for reading, edges in zip(readings, timed):
            link.timed(reading, edges)
        clock.rewind_to(windows[0].start)
        return link

    def timed(self, reading: Reading, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The edges' delays and errors. Those in the window set the clock, and show how they scatter about it."""
        turned, bit, jitter = reading.turned, reading.bit, self.jitter
        patterns, starts = patterns_of(turned, edges["side"]), reading.starts[turned]
        ticks = edges["delay"] - jitter.lateness[patterns]
        measured = np.isfinite(edges["variance"]) & (np.abs(ticks - starts) < MISTIMED * bit)
        counted = np.where(measured, edges["variance"], 0)
        segments, used = np.cumsum(reading.slipped)[turned], measured & reading.own
        for segment in np.unique(segments[used]):
            mine = np.flatnonzero(used & (segments == segment))
            self._meet(reading.window.start + starts[mine[0]])
            variances = jitter.variances(patterns[mine], counted[mine])
            left = self.clock.observe(turned[mine] - turned[mine[0]], reading.window.start + ticks[mine], variances)
            jitter.add(patterns[mine], *left, counted[mine])
        delays = starts + jitter.usual(patterns) + measured * (ticks - starts)
        return delays, np.sqrt(np.maximum(jitter.variances(patterns, counted), ~measured * (UNTIMED * bit) ** 2))

    def _meet(self, start: float) -> None:
        """Move the clock to the bit that starts here. If it has no tick within a cell of that, its phase has jumped."""
        clock = self.clock
        clock.move_to(start + clock.period / 2)
        if max(abs(start - clock.origin), clock.phase_std) > 1.5 * clock.period / CELLS:
            clock.jump(start)
