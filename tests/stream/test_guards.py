from dataclasses import replace

import numpy as np
import pytest

from neurofri_hw import load_rig
from neurofri_hw.core.events import EventBatch, Gap
from neurofri_hw.fri.estimate import Estimate, pair_delays
from neurofri_hw.fri.inference.rate import Rate
from neurofri_hw.fri.periodic.search import Periodicity
from neurofri_hw.fri.problem import Problem
from neurofri_hw.fri.signals import Spline
from neurofri_hw.rig.to_plan import decoder_for
from neurofri_hw.stream.continuity import RepeatCheck, slides_between
from neurofri_hw.stream.tracking import SEARCH_ERROR, Tracker
from neurofri_hw.stream.windows import Decoded, windows_of
from tests.draws import rig_for
from tests.needs import ROOT
from tests.streams import NONE, STEPS, STIMULUS, decoded, read


def test_counted_levels_are_not_trusted_after_a_loss():
    rig = rig_for("ideal", sensor={"initial": 0.0}, stimulus=STIMULUS | {"swing": 30}, window={"start": 0})
    events, info, _ = read("emu:", rig, duration=0.4)
    lost = int(events.t.searchsorted(0.15 * info.ticks_per_second))
    gap = Gap(int(events.t[lost - 1]), int(events.t[lost + 1]), "lost")
    spoilt = replace(events.select(np.arange(len(events)) != lost), gaps=(gap,), level=None)
    before, _, after, _ = windows_of([spoilt], decoder_for(rig, replace(info, settings={})))
    assert np.isfinite(before.observation.initial).all() and np.isnan(after.observation.initial).all()


def test_a_trigger_inside_the_kernels_length_spoils_the_window():
    rig = load_rig(next(path for path in (ROOT / "rigs").glob("*.toml") if "echo-trace.csv" in path.read_text()))
    events, info, _ = read("emu:", rig, duration=1.1)
    triggers = tuple(sorted((*events.triggers, events.triggers[1] + 60_000)))
    results = decoded([replace(events, triggers=triggers)], rig, info)
    assert "nearer than the kernel" in results[1].reason and results[3].ok


@pytest.mark.parametrize("learns", [False, True])
def test_the_error_of_a_tracked_period_is_in_the_error_bars(learns):
    tracker = Tracker(Periodicity(Rate(10.0, 0.001), 1.0, np.ones(2), 1, 0, True), 4, learns)
    found = tracker.follow(Estimate("ok", "", np.array([0.05]), np.array([1e-9])), 0, 0.1)
    period_std = 0.1 * np.hypot(0.001 / 10, SEARCH_ERROR)
    assert found.delay_std[0] == pytest.approx(period_std * (3 / 12**0.5 if learns else 2), rel=0.1)


@pytest.mark.parametrize(("amplitudes", "status"), [([1.0, -1.0], "ok"), ([-1.0, 1.0], "misfit")])
def test_a_neighbour_must_have_edges_of_the_same_signs(amplitudes, status):
    def window(number, amplitudes):
        estimate = Estimate("ok", "", np.array([0.02, 0.07]), np.full(2, 1e-5), np.array([amplitudes]))
        return Decoded(number, number * 100, 1000, Problem(Spline(0), 0.1, 2, None), estimate, 50, False)

    check = RepeatCheck()
    windows = [*check.push(window(0, [1.0, -1.0])), *check.push(window(1, amplitudes)), *check.finish()]
    assert [one.estimate.status for one in windows] == [status] * 2


@pytest.mark.parametrize("count", [1, 2, 3, 8])
def test_the_compiled_pairing_is_the_plain_one(count):
    for earlier, later in np.sort(np.random.default_rng(count).uniform(0, 0.1, (100, 2, count))):
        (turn, slides), (order, plain) = slides_between(earlier, later, 0.1), pair_delays(later, earlier, 0.1)
        assert order.tolist() == np.roll(np.arange(count), -turn).tolist()
        np.testing.assert_allclose(slides, plain, atol=1e-15)


def steps_once(count="auto", start=0.04):
    """Two steps, 5 and 12 ms after each trigger, in windows of 20 ms."""
    signal = STEPS | {"count": count, "repeats": False, "period": "20 ms"}
    stimulus = {"delays": [0.005, 0.012], "amplitudes": [1, -1], "interval": "40 ms"}
    rig = rig_for("board", signal=signal, kernel=NONE, window={"start": start}, stimulus=stimulus)
    return rig, *read("emu:", rig, duration=0.2)[:2]


@pytest.mark.parametrize(("margins", "spoilt"), [(-1.5, [1]), (-0.5, [1, 2]), (0.5, [1, 2]), (1.5, [2])])
def test_a_gap_in_a_windows_margin_spoils_it(margins, spoilt):
    rig, events, info = steps_once()
    time = round(1e6 * (0.08 + margins * decoder_for(rig, info).estimator.margin(0.02)))
    results = decoded([replace(events, gaps=(Gap(time, time, "lost"),))], rig, info)
    assert [result.window for result in results if not result.ok] == spoilt


@pytest.mark.parametrize(("count", "status"), [(1, "misfit"), (2, "ok"), (3, "misfit")])
def test_the_innovations_after_a_trigger_are_counted(count, status):
    rig, events, info = steps_once(count, "trigger")
    results = [result for result in decoded([events], rig, info)[1:] if not result.partial]
    assert {result.status for result in results} == {status}
    assert all(result.ok or f"2 innovations, not {count}" in result.reason for result in results)


def test_a_trigger_that_comes_after_its_events_are_forgotten_is_a_gap():
    rig, events, info = steps_once(start="trigger")
    late = EventBatch.of(triggers=events.triggers[1:2], until=900_000)
    (result,) = decoded([replace(events, triggers=(), until=800_000), late], rig, info)
    assert result.status == "gap" and "too long after" in result.reason
