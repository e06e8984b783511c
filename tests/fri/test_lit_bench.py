import numpy as np
import pytest

from neurofri_hw.bench.runner import run_draw
from neurofri_hw.fri.lit_bench import model as m
from neurofri_hw.fri.lit_bench.fit import BenchFit
from neurofri_hw.fri.lit_bench.schedule import Schedule
from tests import benches
from tests.draws import emulator_trial, rig_for


@pytest.mark.parametrize(
    "name", ["A spot in room light", "Flicker at 120 Hz, and a spot", "A dim scene", "A clock 0.2 % off"]
)
def test_delays_and_error_bars_hold_on_a_bench(name):
    tally = benches.trial(name, 5)
    assert tally.ok_share >= 0.9 and not tally.wild and tally.median_worst < 3e-4
    assert 0.3 < np.sqrt(np.mean(np.concatenate(tally.scores) ** 2)) < 1.3


@pytest.mark.parametrize("changes", [{"count": 6}, {"period": "93 ms"}], ids=str)
@pytest.mark.slow
def test_a_bench_does_not_explain_away_a_wrong_rig(changes):
    tally = emulator_trial(benches.bench("Flicker at 120 Hz, and a spot", stimulus=changes), 3)
    assert len(tally.refusals) == tally.windows > 0


@pytest.mark.parametrize(
    ("name", "more", "cause"),
    [
        ("Flicker at 100 Hz", {}, "flickers at 100 Hz"),
        ("Steady room light", {"emulator": {"room": 3}, "stimulus": {"swing": 5, "count": 6}}, "room light makes"),
        ("A dim scene", {"emulator": {"lag": "1.6 ms"}, "stimulus": {"count": 7, "swing": 1.5}}, "too dim"),
        ("Dark room", {"sensor": {"refractory": "1 ms"}, "stimulus": {"swing": 8, "count": 6}}, "saturated"),
    ],
)
@pytest.mark.slow
def test_a_refusal_names_what_is_wrong_with_the_bench(name, more, cause):
    tally = emulator_trial(benches.bench(name, **{"stimulus": {"count": 6}} | more), 4, windows=1)
    assert any(cause in reason for reason in tally.refusals), tally.refusals


@pytest.mark.parametrize("light", ["log", "linear"])
def test_the_derivatives_are_those_of_the_errors(monkeypatch, light):
    seen, linearised = [], m.Model.linearised
    monkeypatch.setattr(m.Model, "linearised", lambda self, at: (seen.append((self, at)), linearised(self, at))[1])
    benches.trial("A dim scene", 1, 1, sensor={"light": light}, emulator={"room": 0.3})
    model, at = seen[-1]
    for which in range(model.shared):
        nudge = 1e-6 * (np.arange(len(at)) == which)
        change = (linearised(model, at + nudge).errors - linearised(model, at - nudge).errors) / 2e-6
        assert np.linalg.norm(linearised(model, at).shared[:, which] - change) < 0.1 * np.linalg.norm(change)


def test_a_lamp_that_is_lost_in_the_room_light_gives_no_wrong_ok():
    tally = benches.trial("Dark room", 12, 2, emulator={"room": 10, "flicker": 0.1}, stimulus={"swing": 3})
    assert not tally.wild and any("too faint" in reason for reason in tally.refusals)


@pytest.mark.parametrize("drift", [0.002, -0.002])
def test_a_delay_that_slides_over_the_border_stays_right(drift):
    delays = (np.array([0, 0.019, 0.032, 0.051, 0.073]) - 2.4 * drift / 10) % 0.1
    stimulus = {"delays": np.sort(delays).tolist(), "amplitudes": [1.0, -0.7, 0.6, 0.9, -0.8]}
    tally = benches.trial("Dark room", 1, 6, emulator={"drift": drift}, stimulus=stimulus, window={"start": 0})
    assert tally.ok_share == 1 and not tally.wild


def test_a_trial_in_a_dark_room_takes_few_steps(monkeypatch):
    steps, linearised = [], m.Model.linearised
    monkeypatch.setattr(m.Model, "linearised", lambda self, at: (steps.append(at), linearised(self, at))[1])
    benches.trial("Dark room", 4, 1)
    assert 4 * 8 < len(steps) < 4 * 15


def test_trials_that_settle_nothing_come_ever_more_rarely_and_more_noise_brings_one_at_once():
    schedule, tried = Schedule(), []
    for window in range(100):
        if schedule.is_due(ok=False, noise=0.3):
            tried.append(window)
            schedule.after_a_refusal()
    assert tried == [0, 1, 2, 3, 5, 9, 17, 33, 65]
    schedule.after_a_dark_room(0.03, settled=True)
    assert not any(schedule.is_due(ok=True, noise=0.031) for _ in range(1000))
    assert schedule.is_due(ok=True, noise=0.04)


@pytest.mark.parametrize(("light", "draw", "status"), [("linear", 766, "ambiguous"), ("log", 852, "ok")])
def test_a_bench_does_not_spoil_a_signal_that_is_silent_for_half_of_the_period(light, draw, status):
    run = run_draw(rig_for("dvs", sensor={"light": light}, source={"duration": 0.33}), "emu:", draw)
    assert {result.status for result in run.results if not result.partial} == {status}
    assert status == "ok" or not run.comparisons
    assert all(np.abs(found.delay_errors).max() < 1e-4 for found in run.comparisons)


def test_innovations_that_fit_worse_than_a_free_series_are_refused(monkeypatch):
    settle = BenchFit.settle

    def strayed(self, *innovations):
        settle(self, *innovations)
        self.residual *= 1.3 if innovations else 1

    monkeypatch.setattr(BenchFit, "settle", strayed)
    assert benches.trial("A spot in room light", 1, 1).ok_share == 0
