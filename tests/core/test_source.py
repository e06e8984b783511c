import pytest

from neurofri_hw.core.events import LATEST_TICK, EventBatch, Gap, SourceInfo, join
from neurofri_hw.core.source import Source


def through(*batches):
    source = Source()
    source.info, source._read = SourceInfo("a", "test", None, 4, 4), lambda: iter(batches)
    return list(source), " ".join(source.warnings)


@pytest.mark.parametrize("stray", [5, 10**9])
def test_one_spoilt_stamp_is_no_reset(stray):
    batches, warnings = through(EventBatch.of([9000, 9010, stray, 9020, 9030]))
    assert join(batches).t.tolist() == [9000, 9010, 9020, 9030] and "contradict" in warnings


def test_a_reset_between_batches_is_marked():
    batches, warnings = through(EventBatch.of([9000, 9010]), EventBatch.of([5, 6]))
    assert [batch.restart for batch in batches if len(batch)] == [False, True] and "reset" in warnings


@pytest.mark.parametrize("times", [[-LATEST_TICK, 10, 20], [10, 20, LATEST_TICK]])
def test_an_impossible_time_is_left_out(times):
    batches, warnings = through(EventBatch.of(times))
    assert join(batches).t.tolist() == [10, 20] and "impossible times were left out (count: 1)" in warnings


def times_of(batches):
    return [(batch.t.tolist(), batch.restart) for batch in batches if len(batch)]


def test_a_small_step_back_is_evened_out_and_a_larger_one_is_a_reset():
    batches, warnings = through(EventBatch.of([800, 900]), EventBatch.of([800, 950, 850, 960]), EventBatch.of([955]))
    assert join(batches).t.tolist() == [800, 900, 900, 950, 950, 960, 960]
    assert warnings == "events stamped just before the one ahead of them were given its time (count: 3)"
    batches, warnings = through(EventBatch.of([900, 950, 849, 860, 759]), EventBatch.of([750]))
    assert times_of(batches) == [([900, 950], False), ([849, 860], True), ([759], True), ([759], False)]
    assert "gaps (count: 2)" in warnings


def test_the_marks_of_a_batch_go_to_the_right_side_of_a_reset():
    gaps = (Gap(9001, 9002, "lost"),)
    batches, _ = through(EventBatch.of([9000, 9010, 5, 30], triggers=(9005, 20, 40), gaps=gaps, until=50))
    assert [(one.triggers, one.gaps, one.until) for one in batches] == [((9005,), gaps, None), ((20, 40), (), 50)]


@pytest.mark.parametrize("second", [[5, 6], [6, 5]])
def test_a_restart_that_the_source_marks_itself_is_no_step_back(second):
    first, even = EventBatch.of([9000, 9010]), [second[0], 6]
    batches, warnings = through(first, EventBatch.of(second, restart=True))
    assert times_of(batches) == [([9000, 9010], False), (even, True)] and "reset" not in warnings
    assert "reset" not in through(first, EventBatch.of(restart=True), EventBatch.of(second))[1]


@pytest.mark.parametrize(("x", "y"), [(4, 0), (0, 4), (-1, 3), (3, -1)])
def test_events_outside_the_sensor_are_counted(x, y):
    batches, warnings = through(EventBatch.of([1, 2, 3], [0, x, 3], [0, y, 3]), EventBatch.of([4], x, y, until=9))
    assert (join(batches).t.tolist(), join(batches).until) == ([1, 3], 9)
    assert warnings == "events outside the 4x4 sensor were left out (count: 2)"
