from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from neurofri_hw import RigError
from neurofri_hw.bench.runner import run_draw
from neurofri_hw.core.events import EventBatch
from neurofri_hw.rig.load import amended
from neurofri_hw.rig.to_plan import decoder_for
from neurofri_hw.stream import decoder
from tests.draws import rig_for
from tests.streams import NONE, STEPS, STIMULUS, cut_at, decoded, read, spacing_error

RIGS = {
    "board": lambda: rig_for("board", stimulus=STIMULUS, window={"start": "trigger"}),
    "dvs": lambda: rig_for("dvs", stimulus=STIMULUS),
    "tracked": lambda: rig_for("dvs", signal={"period": "auto", "count": "auto"}, stimulus={"period": 0.05}),
    "edges": lambda: rig_for("dvs", signal=STEPS | {"repeats": False, "count": "auto"}, kernel=NONE),
}


@cache
def recorded(name):
    rig = RIGS[name]()
    events, info, _ = read("emu:", rig, duration=0.85)
    return rig, events, info, decoded([events], rig, info)


def test_windows_follow_each_other_and_the_last_is_partial():
    _, events, _, results = recorded("dvs")
    assert [result.window for result in results] == list(range(9))
    assert [result.partial for result in results] == [False] * 8 + [True]
    np.testing.assert_allclose([r.start_s for r in results], events.t[0] / 1e6 + 0.1 * np.arange(9), atol=1e-12)


def test_a_date_as_the_clock_costs_no_digits():
    rig, events, info, results = recorded("dvs")
    moved = decoded([replace(events, t=events.t + 1_700_000_000_000_000, triggers=(), until=None)], rig, info)
    assert [result.delays_s for result in moved[:8]] == [result.delays_s for result in results[:8]]


def test_a_clock_reset_is_a_gap_and_decoding_goes_on():
    rig, events, info, _ = recorded("dvs")
    statuses = [result.status for result in decoded([events, replace(events, restart=True)], rig, info)]
    assert statuses[7:11] == ["ok", "gap", "gap", "ok"]


def test_windows_close_in_silence():
    rig, events, info, _ = recorded("dvs")
    stream = decoder_for(rig, info)
    list(stream.feed(events))
    assert [window.number for window in stream.feed(EventBatch.of(until=1_150_000))] == [8, 9, 10]


@pytest.mark.parametrize("name", ["dvs", "tracked", "edges"])
def test_a_time_far_in_the_future_makes_no_flood_of_windows(name):
    rig, events, info, _ = recorded(name)
    results = decoded([events, EventBatch.of([10**17], 5, 5)], rig, info)
    assert decoder.MAX_EMPTY_WINDOWS < len(results) < decoder.MAX_EMPTY_WINDOWS + 30
    assert sum("silence is skipped" in result.reason for result in results) == 1


def test_an_overfull_window_is_a_gap(monkeypatch):
    rig, events, info, _ = recorded("dvs")
    monkeypatch.setattr(decoder, "MAX_WINDOW_EVENTS", 1000)
    results = decoded(cut_at(events, range(0, len(events), 200)), rig, info)
    assert {result.status for result in results[:8]} == {"gap"} and "limit" in results[0].reason


@pytest.mark.parametrize("sensor", ["board", "dvs"])
def test_the_period_is_found(sensor):
    stimulus = STIMULUS | {"period": 0.1}
    rig = rig_for(sensor, signal={"period": "auto"}, stimulus=stimulus, emulator={"drift": 0.003})
    events, info, _ = read("emu:", rig, duration=3)
    results = decoded([events], rig, info)[5:-1]
    assert len(results) > 20 and all(result.ok for result in results)
    assert all(result.period_s == pytest.approx(0.1003, rel=2e-4) for result in results)
    assert max(spacing_error(np.array(r.delays_s) * 0.1 / r.period_s) for r in results) < 5e-5


def test_a_wrong_period_that_single_windows_fit_shows_in_the_sliding_delays():
    results = run_draw(rig_for("dvs", stimulus={"period": 0.101}, source={"duration": 0.53}), "emu:", 18).results
    assert all(result.status == "misfit" and "period were 0.101" in result.reason for result in results[1:4])


def test_a_drifting_period_is_followed():
    rig = rig_for("dvs", signal={"period": "auto"}, stimulus=STIMULUS | {"period": 0.1})
    events, info, _ = read("emu:", rig, duration=8)
    slowed = replace(events, t=np.rint(events.t * (1 + 0.004 * events.t / 8e6)).astype(int), triggers=(), until=None)
    results = decoded([slowed], rig, info)[:-1]
    assert np.mean([result.ok for result in results]) > 0.95
    assert results[-1].period_s == pytest.approx(0.1008, rel=1e-3)


def test_folding_narrows_the_error_bars():
    rig, events, info, single = recorded("board")
    folded = decoded([events], amended(rig, window={"periods": 4}), info)
    assert [result.start_s for result in folded[:2]] == [0.1, 0.5]
    assert 0.4 < np.mean(folded[0].delay_std_s) / np.mean([result.delay_std_s for result in single[:4]]) < 0.62


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"channels": {"regions": [[30, 0, 8, 8]]}}, "outside the 32x16"),
        ({"channels": {"regions": [[0, 0, 8, 8], [4, 4, 8, 8]]}}, "overlaps"),
        ({"sensor": {"threshold": [0.2, 0.3]}}, "2 values for 64 channels"),
        ({"window": {"start": "trigger"}}, "no triggers"),
    ],
)
def test_a_rig_that_does_not_suit_the_source(changes, words):
    rig, events, info, _ = recorded("dvs")
    with pytest.raises(RigError, match=f"rig.toml.*{words}"):
        decoded([events], amended(rig, **changes), replace(info, has_triggers=False))


def test_a_scrap_of_a_last_window_is_not_blamed_on_the_rig():
    last = run_draw(rig_for("dvs", stimulus={"period": 0.101}, source={"duration": 0.53}), "emu:", 18).results[-1]
    assert last.partial and last.status == "insufficient" and "source ended" in last.reason
