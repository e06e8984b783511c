import pytest

from neurofri_hw.core.events import LATEST_TICK, EventBatch, SourceInfo, join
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
