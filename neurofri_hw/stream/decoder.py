"""The streaming decoder: feed it batches, and it yields each window as time passes its end."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from itertools import chain
from math import ceil

from neurofri_hw.core.errors import RigError
from neurofri_hw.core.events import LATEST_TICK, EventBatch, Gap, SourceInfo
from neurofri_hw.core.threads import one_blas_thread
from neurofri_hw.fri.estimate import Estimate
from neurofri_hw.fri.estimator import RateEstimator
from neurofri_hw.fri.no_kernel.arrivals import Arrivals, Layout
from neurofri_hw.fri.solvers import estimator_for
from neurofri_hw.stream.buffer import EventBuffer
from neurofri_hw.stream.channels import Channels
from neurofri_hw.stream.continuity import BorderKeeper, RepeatCheck, SlideCheck
from neurofri_hw.stream.learning import Learner
from neurofri_hw.stream.plan import Plan
from neurofri_hw.stream.tracking import PATIENCE, PeriodSearch, Tracker
from neurofri_hw.stream.windows import TRIGGER_LATENESS_S, Decoded, Grid, Span, Triggered

MAX_WINDOW_EVENTS = 12_000_000
SLIGHT = 1e-6  # of a period
MAX_EMPTY_WINDOWS = 1000  # in a row; the rest of a silence is skipped
_TOO_MANY = f"over the limit of {MAX_WINDOW_EVENTS} events in a window; choose channels.regions or a shorter window"
_RESET = "the source's clock stepped back"
_CROWDED = "the next or last trigger is nearer than the kernel is long; space them or lower kernel.periods"
_UNFITTED = Estimate("gap")
_log = logging.getLogger(__name__)


class Decoder:
    """Times are in the source's ticks, as exact fractions where they need not be whole."""

    def __init__(self, plan: Plan, info: SourceInfo) -> None:
        if plan.start == "trigger" and not info.has_triggers:
            raise RigError(f'window.start is "trigger" but {info.name} has no triggers; use "first-event" or a time')
        self._plan, self._rate = plan, info.ticks_per_second
        self.channels = Channels(plan, info)
        if len(plan.problem.shapes) not in (0, signals := len(self.channels.signal_bounds) - 1):
            counts = f"{len(plan.problem.shapes)} shapes for {signals} signals"
            raise RigError(f"signal.pulse: it holds {counts}; give one, or one each")
        self._buffer = EventBuffer(self.channels, self._rate)
        self._problem = replace(plan.problem, tick=1 / self._rate)
        origin = plan.start * self._rate if isinstance(plan.start, Fraction) else None
        self._schedule = Triggered() if plan.start == "trigger" else Grid(origin)
        self._period = None if plan.period is None else plan.period * self._rate
        self._periods = plan.settled[1] if plan.settled else plan.periods  # in a window
        self._search: PeriodSearch | None = None
        self._tracker: Tracker | None = None
        self._tracked_from, self._patience = 0, 0  # when the tracker's clock began, in ticks; and in windows
        self._near = plan.near
        layout = Layout.of(self.channels.signal_bounds, self.channels.thresholds, self.channels.places)
        self.estimator, self.learner = estimator_for(self._problem, plan.method, layout), None
        if isinstance(self.estimator, RateEstimator):
            self.learner = Learner(self.estimator, self._problem.learned and plan.period is None)
        self._repeats = RepeatCheck() if self._problem.repeats and not self._problem.filtered else None
        self._borders = BorderKeeper()
        fixed = plan.period is not None and plan.start != "trigger" and not self._problem.sensor.exact
        self._slides = (
            SlideCheck(plan.periods, self._problem.sensor.camera) if fixed and self._problem.filtered else None
        )
        self._gaps: list[Gap] = []
        self._number = self._empty = 0
        self._paced = -1  # the number of the window whose period has been set
        self._reached: int | None = None
        self._first_loss: int | None = None
        self._forgotten = -LATEST_TICK
        self._last: tuple[int, float] | None = None  # the start, in ticks, and the length of the last window fitted
        self._watched_from = 0
        self._epoch: int | None = None  # the first window's start
        self._silent_from: int | None = None  # the number of the last window before a silence is skipped
        self._restarted = False

    def feed(self, batch: EventBatch) -> Iterator[Decoded]:
        return self._checked(self._feed(batch))

    def finish(self) -> Iterator[Decoded]:
        """The source has ended: decode what is left."""
        yield from self._checked(self._last_windows())
        yield from self._repeats.finish() if self._repeats else ()

    def _last_windows(self) -> Iterator[Decoded]:
        yield from self._close_windows(final=True)
        yield from map(self._settled, self.learner.flush() if self.learner else ())

    def _checked(self, windows: Iterator[Decoded]) -> Iterator[Decoded]:
        for window in chain.from_iterable(map(self._repeats.push, windows)) if self._repeats else windows:
            if self._tracker and self._tracker.is_lost_after(window.estimate):
                self._period = self._tracker = None
            yield window

    def _feed(self, batch: EventBatch) -> Iterator[Decoded]:
        first_event = int(batch.t[0]) if len(batch) else None
        if batch.restart and self._reached is not None:
            yield from self._restart(self._reached)
        if latency := round(self._plan.latency * self._rate):
            gaps = tuple(Gap(gap.start - latency, gap.end - latency, gap.reason) for gap in batch.gaps)
            until = None if batch.until is None else batch.until - latency
            batch = replace(batch, t=batch.t - latency, gaps=gaps, until=until)
        first_reading = self._reached is None and batch.reached is not None
        if self._reached is None and batch.reached is not None:
            self._begin(int(batch.t[0]) if len(batch) else batch.reached)
        self._schedule.see(first_event, batch.triggers)
        if first_reading and not self._restarted and self._schedule.start is not None:
            self._watched_from = min(self._watched_from, ceil(self._schedule.start))
        self._lose(*batch.gaps)
        if len(batch):
            self._buffer.add(batch)
        if batch.reached is not None:
            self._reached = batch.reached if self._reached is None else max(batch.reached, self._reached)
            yield from self._close_windows(final=False)
            self._forget(self._reached)

    def _begin(self, time: int) -> None:
        """The clock's first reading, or its first since it stepped back."""
        length = (self._period or Fraction(self._rate)) * self._plan.periods
        start, self._watched_from = self._schedule.start, time
        if self._restarted:
            self._lose(Gap(time, time, _RESET))
        if isinstance(self._schedule, Grid) and start is not None:
            if self._restarted:  # with no period there is no grid to keep to
                self._schedule.move_to(time, length if self._period else Fraction(1))
            elif time - start > MAX_EMPTY_WINDOWS * length:
                self._number += self._schedule.move_to(time, length)

    def _restart(self, reached: int) -> Iterator[Decoded]:
        self._lose(Gap(reached, reached, _RESET))
        yield from self._last_windows()
        if self.learner:
            self.learner.forget()
        if self._tracker:
            self._period = self._tracker = None
        self._buffer.forget_before(LATEST_TICK)
        self._gaps, self._reached, self._restarted, self._first_loss = [], None, True, -LATEST_TICK
        self._forgotten, self._search, self._last = -LATEST_TICK, None, None
        if isinstance(self._schedule, Triggered):
            self._schedule = Triggered()

    def _lose(self, *gaps: Gap) -> None:
        for gap in gaps:
            self._gaps.append(gap)
            self._first_loss = gap.start if self._first_loss is None else min(gap.start, self._first_loss)

    def _forget(self, reached: int) -> None:
        start = self._schedule.start
        needed = reached if start is None else min(int(start), reached)
        if isinstance(self._schedule, Triggered):
            needed = min(needed, reached - round(TRIGGER_LATENESS_S * self._rate))
        self._forgotten = max(self._forgotten, needed - self._margin())
        self._buffer.forget_before(self._forgotten)
        self._gaps = [gap for gap in self._gaps if gap.end >= self._forgotten]
        if self._buffer.size > 1.25 * MAX_WINDOW_EVENTS:
            self._lose(Gap(self._forgotten, reached, _TOO_MANY))
            self._buffer.forget_before(LATEST_TICK)

    def _margin(self) -> int:
        return ceil(self.estimator.margin(self._problem.period) * self._rate)

    def _close_windows(self, final: bool) -> Iterator[Decoded]:
        schedule = self._schedule
        while schedule.has_start and (reached := self._reached) is not None:
            if self._period is None:
                start = schedule.start
                if start is None or (final and reached < start):
                    return
                yield from self._seek_period(start, reached, final)
                if self._period is None and self._search is not None:
                    return
                continue
            if self._tracker and self._paced != self._number:
                self._paced = self._number
                self._set_period(self._tracker.period_from((schedule.first - self._tracked_from) / self._rate))
            length = self._period if self._periods == 1 else self._period * self._periods
            span, margin = schedule.span(length), self._margin()
            if final and reached < span.first:
                return
            if self._empty >= MAX_EMPTY_WINDOWS and isinstance(schedule, Grid):
                resumes = self._buffer.first_from(span.first - margin)
                resumes = reached if resumes is None else resumes
                if resumes - margin >= span.end:
                    self._number += schedule.move_to(resumes - margin, length)
                    continue
            if reached < span.end + margin and not final:
                return
            inside = span.first, span.end
            if reached == span.first and not self._buffer.count(*inside) and not self._gap_in(*inside):
                return  # the source ended on the border
            window = self._decode(span, length, margin, reached)
            schedule.advance(length, self._period)
            self._number += 1
            yield from self._passed_on(window)

    def _passed_on(self, window: Decoded) -> Iterator[Decoded]:
        return map(self._settled, self.learner.push(window) if self.learner else (window,))

    def _seek_period(self, start: Fraction, reached: int, final: bool) -> Iterator[Decoded]:
        self._search = self._search or PeriodSearch(self._buffer, ceil(start), self._problem, self.channels.places)
        search = self._search
        with one_blas_thread():
            search.advance(reached, final, self._near)
        if search.found is not None:
            # A source that starts late in the search's stretch is found again and again, so each try waits longer.
            self._patience = 2 * self._patience or PATIENCE * (2 if self.learner else 1)
            self._tracker = Tracker(search.found, self._plan.periods, self.learner is not None, self._patience)
            self._search, self._tracked_from, self._paced = None, ceil(start), -1
            self._set_period(search.found.period)
            _log.debug("found a period of %.9g s at window %d", search.found.period, self._number)
        elif search.gave_up_at is not None:
            self._search, length = None, search.gave_up_at - start
            events = self._buffer.count(ceil(start), search.gave_up_at)
            if events or self._empty < MAX_EMPTY_WINDOWS:
                refusal = Estimate("insufficient", "no period was found; give signal.period, or check channels.regions")
                problem = replace(self._problem, period=float(length / self._rate))
                partial = search.gave_up_at >= reached
                window = Decoded(self._number, round(start), self._rate, problem, refusal, events, partial)
                yield from self._passed_on(window)
            elif isinstance(self._schedule, Grid):
                length = max(length, (self._buffer.first_from(ceil(start)) or reached) - start)
            self._schedule.advance(length + (final and search.gave_up_at >= reached), Fraction(0))
            self._number, self._empty = self._number + 1, 0 if events else self._empty + 1

    def _set_period(self, seconds: float) -> None:
        """A fast source's period is renewed only once it would slide a delay noticeably, since that costs time."""
        if self._period is None or abs(seconds / self._problem.period - 1) > SLIGHT:
            self._period = Fraction(seconds) * self._rate
            self._problem = replace(self._problem, period=seconds)

    def _settled(self, window: Decoded) -> Decoded:
        """A fitted window, with what its neighbours say of it, and they of the period."""
        problem, estimate = window.problem, window.estimate
        start, length = window.origin, problem.period * self._periods
        adjoining = (
            self._last is not None
            and abs((start - self._last[0]) - self._last[1] * self._rate) < 2 + 1e-15 * length * self._rate
        )
        fitted = window.observation is not None or window.arrivals is not None
        self._last = (start, length) if fitted else None
        if fitted and not problem.repeats and not problem.filtered:
            estimate = self._own(estimate, float(length), adjoining)
        if fitted and self._slides:
            estimate = self._slides.checked(estimate, problem.period, adjoining)
        if window.number == self._silent_from:
            note = f"{MAX_EMPTY_WINDOWS} windows in a row are empty, so the rest of this silence is skipped"
            estimate = replace(estimate, reason=f"{estimate.reason}; {note}".lstrip("; "))
        if self._tracker is not None:
            estimate = self._tracker.follow(estimate, (start - self._tracked_from) / self._rate, problem.period)
            if self._tracker.has_followed:
                self._patience, self._near = 0, self._near and self._problem.period
        window.estimate = estimate
        return window

    def _gap_in(self, begin: int, end: int) -> str | None:
        if begin < self._forgotten and isinstance(self._schedule, Triggered):
            return "the trigger came too long after its events"
        inside = [gap for gap in self._gaps if gap.start < end and gap.end >= begin]
        return min(inside).reason if inside else None

    def _decode(self, span: Span, length: Fraction, margin: int, reached: int) -> Decoded:
        (origin, first, end), problem = span, self._problem
        begin, last = first - margin, end + margin
        events = self._buffer.count(first, end)
        self._empty = 0 if events or self._buffer.count(begin, last) else self._empty + 1
        window = Decoded(self._number, origin, self._rate, problem, _UNFITTED, events, reached < end)
        if loss := _TOO_MANY if events > MAX_WINDOW_EVENTS else self._gap_in(begin, last):
            return replace(window, estimate=Estimate("gap", f"events are missing: {loss}"))
        if self._plan.settled:
            if self._crowded(origin, length):
                return replace(window, estimate=Estimate("misfit", _CROWDED))
            reach = ceil(problem.model.reach * self._rate)
            begin, last = origin + ceil(self._plan.settled[0] * problem.period * self._rate) + reach, end - reach
        if self._empty == MAX_EMPTY_WINDOWS and isinstance(self._schedule, Grid):
            self._silent_from = self._number
        stop = max(begin, min(last, reached + 1))
        if self.learner:
            window.arrivals = self._arrivals(window, begin, stop)
            return window
        counted = self.channels.initial is not None
        levels_hold = not counted or self._first_loss is None or self._first_loss >= last
        observation, channels = self._buffer.cut(begin, stop, origin, problem.period, levels_hold)
        if self._slides:
            self._epoch = origin if self._epoch is None else self._epoch
            observation = replace(observation, start=(origin - self._epoch) / self._rate)
        with one_blas_thread():
            estimate = self.estimator.fit(observation)
        return replace(window, estimate=estimate, observation=observation, channels=channels)

    def _arrivals(self, window: Decoded, begin: int, stop: int) -> Arrivals:
        origin, period, periods = window.origin, window.problem.period, self._plan.periods
        watched_from, watched_to = (max(begin, self._watched_from) - origin) / self._rate, (stop - origin) / self._rate
        if not window.partial:
            watched_to = max(watched_to, period * periods)
        if self._epoch is None:
            self._epoch = origin
        events, start = self._buffer.in_order(begin, stop, origin), (origin - self._epoch) / self._rate
        return Arrivals(*events, (watched_from, watched_to), start, period, periods)

    def _crowded(self, origin: int, length: Fraction) -> bool:
        assert isinstance(self._schedule, Triggered)
        others = (self._schedule.previous, self._schedule.following)
        return any(other is not None and abs(other - origin) < 0.999 * length for other in others)

    def _own(self, estimate: Estimate, length: float, adjoining: bool) -> Estimate:
        """Of a signal that never repeats, only the innovations that fall in this window."""
        estimate = self._borders.own(estimate, length, self.estimator.margin(self._problem.period) / 8, adjoining)
        count, found = self._problem.count, len(estimate.delays)
        counted = isinstance(self._schedule, Triggered) or not self._problem.spline  # a keyed light's edges never are
        if counted and estimate.status == "ok" and count not in (None, found):
            return Estimate("misfit", f'the window holds {found} innovations, not {count}; set signal.count = "auto"')
        return estimate
