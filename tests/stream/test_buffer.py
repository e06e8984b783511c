"""The buffer beside a plain list of all the events, and the schedules and the timeline on cases worked by hand."""

from fractions import Fraction

import numpy as np
import pytest

from neurofri_hw.core.events import EventBatch, Gap, SourceInfo
from neurofri_hw.fri.problem import Problem
from neurofri_hw.fri.signals import Dirac
from neurofri_hw.stream.buffer import EventBuffer
from neurofri_hw.stream.channels import Channels
from neurofri_hw.stream.cutting import Timeline
from neurofri_hw.stream.plan import Plan
from neurofri_hw.stream.windows import TRIGGER_LATENESS_S, Grid, Triggered
from tests.streams import cut_at

THRESHOLDS, LEVELS = np.array([1.0, 2, 3, 4]), np.array([10.0, 30, 50, 70])


def filled(tick=1, reported=True, **keys):
    """Four of six pixels are chosen, and some events lie off the sensor."""
    random, problem = np.random.default_rng(0), Problem(Dirac(), 1.0, 1, 1)
    plan = Plan(problem, None, regions=((1, 0, 2, 1), (1, 1, 2, 1)), mimo=True, threshold=tuple(THRESHOLDS), **keys)
    x, y, on = (random.integers(0, most, 90) for most in (3 if reported else 4, 2 if reported else 3, 2))
    events = EventBatch.of(
        tick * np.sort(random.integers(0, 60, 90)), x, y, on, level=random.random(90) if reported else None
    )
    buffer = EventBuffer(Channels(plan, SourceInfo("", "", None, 3, 2)), 4)
    for batch in cut_at(events, [1, 2, 3, 4, 5, 30, 33, 34, 70]):
        buffer.add(batch)
    chosen = events.select((x > 0) & (x < 3) & (y < 2))
    return buffer, chosen, 2 * chosen.y + chosen.x - 1


@pytest.mark.parametrize("tick", [1, 1 << 26])
@pytest.mark.parametrize("levels", ["initial", "zero", "unreported", "none"])
def test_any_span_holds_the_chosen_events_that_lie_in_it(tick, levels):
    keys = {} if levels == "none" else {"initial" if levels == "initial" else "zero": tuple(LEVELS)}
    buffer, events, channels = filled(tick, levels in ("zero", "none"), **keys)
    steps = np.where(events.on, 1, -1) * THRESHOLDS[channels]
    before = np.full(len(events), np.nan)
    if levels == "initial":
        before = LEVELS[channels] + [steps[:n][channels[:n] == channels[n]].sum() for n in range(len(events))]
    elif levels == "zero":
        before = events.level - LEVELS[channels] - steps
    for first in range(-1, 62):
        for begin, end in ((first * tick, (first + length) * tick) for length in (0, 1, 9, 70)):
            inside, origin = np.flatnonzero((begin <= events.t) & (events.t < end)), begin + 3
            times = (events.t - origin) / 4
            assert buffer.count(begin, end) == len(inside)
            found = buffer.in_order(begin, end, origin)
            assert all(np.array_equal(ours, plain[inside]) for ours, plain in zip(found, (times, events.on, channels)))
            seen, active = buffer.cut(begin, end, origin, 1.0, True)
            inside = inside[np.argsort(channels[inside], kind="stable")]
            assert np.array_equal(seen.times, times[inside]) and np.array_equal(seen.steps, steps[inside])
            assert np.array_equal(active[seen.channels], channels[inside]) and seen.span == (-0.75, (end - origin) / 4)
            assert np.array_equal(seen.channel_signals, active // 2)
            assert np.allclose(seen.initial, before[inside[seen.channel_bounds[:-1]]], equal_nan=True)
        assert buffer.first_from(begin, -7) == min(events.t[events.t >= begin], default=-7)
    assert np.isnan(buffer.cut(0, 60 * tick, 0, 1.0, False)[0].initial).all()


def test_forgetting_drops_whole_batches_and_never_a_later_event():
    buffer, events, _ = filled()
    assert buffer.size == len(events)
    for time in range(61):
        buffer.forget_before(time)
        assert buffer.count(time, 1 << 70) == (events.t >= time).sum() and buffer.size == buffer.count(-(1 << 70), 60)
    assert buffer.size == 0


def test_a_span_is_spoilt_by_the_first_gap_that_touches_it():
    timeline = Timeline()
    assert (timeline.first_loss, Timeline(after_reset=True).first_loss) == (np.inf, -np.inf)
    timeline.lose(Gap(30, 40, "later"), Gap(10, 20, "first"), Gap(50, 50, "last"))
    spans = (0, 10), (0, 11), (20, 60), (21, 30), (21, 31)
    assert [timeline.loss_in(*span) for span in spans] == ["", "first", "first", "", "later"]
    for time, reason in ((20, "first"), (21, "later"), (5, "later")):
        timeline.forget_before(time)
        assert timeline.loss_in(0, 60) == reason
    assert (timeline.first_loss, timeline.forgotten) == (10, 21)
    assert [timeline.reach(time) for time in (5, 3, 8)] == [5, 5, 8]


def test_a_grid_with_no_origin_starts_at_the_first_event():
    grid = Grid(None)
    grid.see(None, (3,))
    assert grid.move_to(50, Fraction(10)) == 0 and not grid.has_start
    grid.see(7, ())
    grid.see(9, ())
    assert (grid.has_start, grid.start, grid.lateness) == (True, 7, 0)
    grid.advance(Fraction(8, 3), Fraction(8, 3))
    assert grid.first == 10


def test_a_trigger_starts_a_window_unless_it_is_well_inside_the_last():
    schedule, starts = Triggered(1000), []
    for triggers in ((400, 0, 189), (190,), (589, 591), (780,), (781,)):
        schedule.see(None, triggers)
        if schedule.has_start:
            starts.append(schedule.span(Fraction(399, 2)))
            schedule.advance(Fraction(200), Fraction(100))
    assert starts == [(start, start, start + 200) for start in (0, 190, 400, 591, 781)]
    assert schedule.lateness == 1000 * TRIGGER_LATENESS_S


@pytest.mark.parametrize(("distance", "crowded"), [(9985, True), (9995, False), (50_000, False)])
def test_a_window_is_crowded_by_the_trigger_on_either_side(distance, crowded):
    length, schedule = Fraction(10_000), Triggered(1000)
    schedule.see(None, (5, 5 + distance))
    assert schedule.is_crowded(length) == crowded
    schedule.advance(length, length)
    assert schedule.is_crowded(length) == crowded


@pytest.mark.parametrize("batches", [[(1, 200, 500), (1300,)], [(1,), (500, 200, 1300)]])
def test_a_trigger_that_started_no_window_still_crowds_the_next(batches):
    schedule = Triggered(1000)
    schedule.see(None, batches[0])
    schedule.advance(Fraction(1000), Fraction(1000))
    schedule.see(None, batches[1])
    assert schedule.start == 1300 and schedule.is_crowded(Fraction(1000)) and not schedule.is_crowded(Fraction(700))
