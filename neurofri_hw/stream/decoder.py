"""The streaming decoder: feed it batches, and it yields each window as time passes its end.

A window is placed by the schedule and the pace, cut out, fitted, and then set beside its neighbours. A steady
light's windows take the same steps by the block.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from fractions import Fraction
from itertools import chain
from math import ceil

from neurofri_hw.core.errors import RigError
from neurofri_hw.core.events import LATEST_TICK, EventBatch, Gap, SourceInfo
from neurofri_hw.fri.estimate import Estimate
from neurofri_hw.fri.estimator import RateEstimator
from neurofri_hw.fri.no_kernel.arrivals import Layout
from neurofri_hw.fri.solvers import estimator_for
from neurofri_hw.stream.blocks import Blocks
from neurofri_hw.stream.buffer import EventBuffer
from neurofri_hw.stream.channels import Channels
from neurofri_hw.stream.continuity import NeighbourCheck, RepeatCheck
from neurofri_hw.stream.cutting import Cutter, Timeline
from neurofri_hw.stream.learning import Fitter, Learner
from neurofri_hw.stream.plan import Plan
from neurofri_hw.stream.tracking import Pace
from neurofri_hw.stream.windows import Decoded, Grid, Span, Triggered

MAX_WINDOW_EVENTS = 12_000_000  # a bound on memory
HEADROOM = 1.25  # the buffer holds so many times as much, for the margins and for a batch that reaches past the window
MAX_EMPTY_WINDOWS = 1000  # in a row; the rest of a silence is skipped
_TOO_MANY = f"over the limit of {MAX_WINDOW_EVENTS} events in a window; choose channels.regions or a shorter window"
_SILENT = f"{MAX_EMPTY_WINDOWS} windows in a row are empty, so the rest of this silence is skipped"
_RESET = "the source's clock stepped back"
_CROWDED = "the next or last trigger is nearer than the kernel is long; space them or lower kernel.periods"
_NO_PERIOD = "no period was found; give signal.period, or check channels.regions"
_UNFITTED = Estimate("gap")


class Decoder:
    """Times are in the source's ticks, as exact fractions where they need not be whole."""

    def __init__(self, plan: Plan, info: SourceInfo) -> None:
        if plan.triggered and not info.has_triggers:
            raise RigError(f'window.start is "trigger" but {info.name} has no triggers; use "first-event" or a time')
        rate = info.ticks_per_second
        plan = replace(plan, problem=replace(plan.problem, tick=1 / rate))
        channels = Channels(plan, info)
        layout = Layout.of(channels.signal_bounds, channels.thresholds, channels.places)
        if len(plan.problem.shapes) not in (0, layout.signals):
            counts = f"{len(plan.problem.shapes)} shapes for {layout.signals} signals"
            raise RigError(f"signal.pulse: it holds {counts}; give one, or one each")
        estimator = estimator_for(plan.problem, plan.method, layout)
        learns = isinstance(estimator, RateEstimator)

        self.channels, self.estimator = channels, estimator
        self._plan, self._rate = plan, rate
        self._buffer = EventBuffer(channels, rate)
        self._timeline = Timeline()
        origin = plan.start * rate if isinstance(plan.start, Fraction) else None
        self._schedule = Triggered(rate) if plan.triggered else Grid(origin)
        self._pace = Pace(plan, rate, self._buffer, channels.places, learns)
        self._cutter = Cutter(plan, rate, self._buffer, learns)
        eager = plan.problem.learned and plan.period is None
        self._fitter = Learner(estimator, eager) if isinstance(estimator, RateEstimator) else Fitter(estimator)
        self._neighbours = NeighbourCheck(plan, estimator)
        self._repeats = RepeatCheck() if plan.problem.repeats and not plan.problem.filtered else None
        self._blocks = self._by_the_block()
        self._number = 0  # of the next window
        self._empty = 0  # windows in a row

    def _by_the_block(self) -> Blocks | None:
        grid, estimator, learner = self._schedule, self.estimator, self._fitter
        if not (isinstance(grid, Grid) and isinstance(estimator, RateEstimator) and isinstance(learner, Learner)):
            return None
        if estimator.fits_blocks and self._repeats and self._plan.periods == 1:
            return Blocks(grid, self._pace, self._cutter, estimator, learner, self._repeats)
        return None

    def finish(self) -> Iterator[Decoded]:
        """The source has ended: decode what is left."""
        yield from self._last_windows()
        yield from self._repeats.finish() if self._repeats else ()

    def feed(self, batch: EventBatch) -> Iterator[Decoded]:
        if batch.restart and self._timeline.reached is not None:
            self._timeline.lose(Gap(self._timeline.reached, self._timeline.reached, _RESET))
            yield from self._last_windows()
            self._restart()
        self._schedule.see(int(batch.t[0]) if len(batch) else None, batch.triggers)
        batch = _earlier(batch, round(self._plan.latency * self._rate))
        reached = batch.reached
        if reached is not None and self._timeline.reached is None:
            self._begin(int(batch.t[0]) if len(batch) else reached)
        self._timeline.lose(*batch.gaps)
        if len(batch):
            self._buffer.add(batch)
        if reached is not None:
            reached = self._timeline.reach(reached)
            yield from self._close_windows(reached, final=False)
            self._forget(reached)

    def _restart(self) -> None:
        self._timeline = Timeline(after_reset=True)
        self._buffer.forget_before(LATEST_TICK)
        for part in (self._fitter, self._pace, self._neighbours):
            part.forget()
        if self._plan.triggered:
            self._schedule = Triggered(self._rate)

    def _begin(self, time: int) -> None:
        """The clock's first reading, or its first since it stepped back."""
        schedule, timeline, period = self._schedule, self._timeline, self._pace.period
        length = (period or Fraction(self._rate)) * self._plan.periods
        timeline.watched_from = time
        if timeline.after_reset:
            timeline.lose(Gap(time, time, _RESET))
            if isinstance(schedule, Grid):  # with no period there is no grid to keep to
                schedule.move_to(time, length if period else Fraction(1))
        elif schedule.has_start:
            if isinstance(schedule, Grid) and time - schedule.start > MAX_EMPTY_WINDOWS * length:
                self._number += schedule.move_to(time, length)
            timeline.watched_from = min(time, ceil(schedule.start))

    def _forget(self, reached: int) -> None:
        needed = reached - self._schedule.lateness
        if self._schedule.has_start:
            needed = min(needed, int(self._schedule.start))
        self._timeline.forget_before(needed - self._margin())
        self._buffer.forget_before(self._timeline.forgotten)
        if self._buffer.size > HEADROOM * MAX_WINDOW_EVENTS:
            self._timeline.lose(Gap(self._timeline.forgotten, reached, _TOO_MANY))
            self._buffer.forget_before(LATEST_TICK)

    def _margin(self) -> int:
        return ceil(self.estimator.margin(self._pace.problem.period) * self._rate)

    def _last_windows(self) -> Iterator[Decoded]:
        if self._timeline.reached is not None:
            yield from self._close_windows(self._timeline.reached, final=True)
        yield from self._confirmed(self._fitter.flush())

    def _close_windows(self, reached: int, final: bool) -> Iterator[Decoded]:
        while self._schedule.has_start:
            period = self._pace.period_at(self._schedule.first)
            if period and self._blocks:
                closed, settled = self._blocks.close(self._number, period, self._margin(), reached, self._timeline)
                if closed:
                    self._number, self._empty = self._number + closed, 0
                    yield from settled
                    continue
            windows = self._seek_period(reached, final) if period is None else self._close_next(period, reached, final)
            if windows is None:
                return
            yield from self._confirmed(windows)

    def _close_next(self, period: Fraction, reached: int, final: bool) -> list[Decoded] | None:
        """Returns the windows that are fitted by now, or None if the next cannot be closed yet."""
        schedule, periods = self._schedule, self._plan.periods_spanned
        length = period if periods == 1 else period * periods  # a product of fractions is slow
        span, margin = schedule.span(length), self._margin()
        if final and reached < span.first:
            return None
        if self._empty >= MAX_EMPTY_WINDOWS and isinstance(schedule, Grid):
            resumes = self._buffer.first_from(span.first - margin, reached) - margin
            if resumes >= span.end:
                self._number += schedule.move_to(resumes, length)
                return []
        if reached < span.end + margin and not final:
            return None
        inside = span.first, span.end
        if reached == span.first and not self._buffer.count(*inside) and not self._loss_in(*inside):
            return None  # the source ended on the border
        window = self._cut(span, length, margin, reached)
        schedule.advance(length, period)
        self._number += 1
        return self._fitter.push(window)

    def _seek_period(self, reached: int, final: bool) -> list[Decoded] | None:
        """Returns as `_close_next` does. The span of a search that failed is one refused window."""
        start = self._schedule.start
        if final and reached < start:
            return None
        outcome = self._pace.seek(ceil(start), reached, final)
        if outcome is None:
            return None
        if outcome.found:
            return []
        length, partial, fitted = outcome.end - start, outcome.end >= reached, []
        events = self._buffer.count(ceil(start), outcome.end)
        if events or self._empty < MAX_EMPTY_WINDOWS:
            problem, refusal = self._pace.problem.at(float(length / self._rate)), Estimate("insufficient", _NO_PERIOD)
            fitted = self._fitter.push(
                Decoded(self._number, round(start), self._rate, problem, refusal, events, partial)
            )
        elif isinstance(self._schedule, Grid):
            length = max(length, self._buffer.first_from(ceil(start), reached) - start)
        self._schedule.advance(length + 1 if final and partial else length, Fraction(0))
        self._number += 1
        self._empty = 0 if events else self._empty + 1
        return fitted

    def _loss_in(self, begin: int, end: int) -> str:
        if begin < self._timeline.forgotten and self._plan.triggered:
            return "the trigger came too long after its events"
        return self._timeline.loss_in(begin, end)

    def _cut(self, span: Span, length: Fraction, margin: int, reached: int) -> Decoded:
        schedule, begin, end = self._schedule, span.first - margin, span.end + margin
        events = self._buffer.count(span.first, span.end)
        self._empty = 0 if events or self._buffer.count(begin, end) else self._empty + 1
        partial = reached < span.end
        window = Decoded(self._number, span.origin, self._rate, self._pace.problem, _UNFITTED, events, partial)
        if loss := _TOO_MANY if events > MAX_WINDOW_EVENTS else self._loss_in(begin, end):
            window.estimate = Estimate("gap", f"events are missing: {loss}")
        elif self._plan.settled and isinstance(schedule, Triggered) and schedule.is_crowded(length):
            window.estimate = Estimate("misfit", _CROWDED)
        else:
            self._cutter.fill(window, span, margin, reached, self._timeline)
            window.skips_silence = self._empty == MAX_EMPTY_WINDOWS and isinstance(schedule, Grid)
        return window

    def _checked(self, window: Decoded) -> Decoded:
        """A fitted window, with what the last one says of it, and it of the period."""
        window.estimate = self._neighbours.checked(window)
        if window.skips_silence:
            window.estimate = replace(window.estimate, reason=f"{window.estimate.reason}; {_SILENT}".lstrip("; "))
        window.estimate = self._pace.follow(window)
        return window

    def _confirmed(self, windows: Iterable[Decoded]) -> Iterator[Decoded]:
        """Those whose verdict stands. Only they count for or against a period that is followed."""
        checked = map(self._checked, windows)
        for window in chain.from_iterable(map(self._repeats.push, checked)) if self._repeats else checked:
            self._pace.count(window.estimate)
            yield window


def _earlier(batch: EventBatch, latency: int) -> EventBatch:
    """As it would have come from a sensor with no latency."""
    if not latency:
        return batch
    gaps = tuple(Gap(gap.start - latency, gap.end - latency, gap.reason) for gap in batch.gaps)
    until = None if batch.until is None else batch.until - latency
    return replace(batch, t=batch.t - latency, gaps=gaps, until=until)
