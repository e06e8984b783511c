"""Steps of a light on a camera, with no kernel."""

from dataclasses import replace

import numpy as np
import pytest

from neurofri_hw.rig.load import amended
from tests import lights
from tests.draws import emulator_trial, rig_for
from tests.fri.no_kernel.test_every_sensor import NONE
from tests.lights import KEYED, STEPS, Scene, Score, from_columns, from_rates, on_grid, rig_of, through_pixels, trial

PHASES = (np.arange(4096) + 0.5) / 4096
SQUARE = 1.0 * ((PHASES > 0.2) & (PHASES < 0.5))


def lamp_of(count, period=0.01):
    return rig_of(STEPS | {"count": count, "period": period}, window={"start": 0})


def seen(light, rig, period=0.01, length=0.4, pixels=64, **model):
    return Scene(rig, through_pixels(light, period, length, pixels, np.random.default_rng(1), **model), None, None)


def whole(results):
    return [result for result in results[1:] if not result.partial]


def message(bit, length, seed=0):
    changes = np.diff(np.concatenate(([0, 0], np.random.default_rng(seed).integers(0, 2, int(length / bit)), [0])))
    return bit * (1 + np.flatnonzero(changes)), changes[changes != 0]


def beacon_of(bit=2e-3, size=200, background=1000, pixels=30, length=0.3):
    times, signs = message(bit, length)
    events, bounds = from_rates(times, signs, size, 20e-6, 200e-6, background, pixels, np.random.default_rng(2))
    return Scene(KEYED, events, times, signs, bounds)


@pytest.mark.parametrize("light", [lights.lamp, lights.beacon], ids=lambda light: light.__name__)
@pytest.mark.parametrize("model", [False, True], ids=["pixels", "rate model"])
def test_the_intervals_hold_and_are_not_simply_wide(light, model):
    score = trial(light, 8, seed=7, model=model)
    assert score.ok >= 0.98 * score.windows and not score.wild and not score.missed
    assert 0.9 <= score.coverage <= 0.99 and np.std(score.sigmas) > 0.75
    assert not model or 0.85 < score.bound_ratio < 1.15


def test_a_fast_beacon_in_packets_whose_bursts_are_cut_off():
    scene = beacon_of(bit=1 / 3000, size=300, pixels=1, length=0.1)
    packets = np.cumsum(np.random.default_rng(0).integers(50, 100, 3000))
    score = Score().add(scene._replace(events=replace(scene.events, t=packets[packets.searchsorted(scene.events.t)])))
    assert len(score.sigmas) >= len(scene.times) - 2 and not score.wild and 0.88 <= score.coverage < 1


@pytest.mark.parametrize("sensor", [{"refractory": "1 us"}, {"refractory": "2 ms"}, {"cutoff": "1 MHz"}], ids=str)
def test_a_wrong_refractory_or_cutoff_changes_no_delay(sensor):
    scene = seen(2.5 * SQUARE, KEYED, refractory=150e-6)  # several crowds of events to each edge
    wrong = scene._replace(rig=amended(KEYED, sensor=sensor)).results
    assert [r.delays_s for r in wrong] == [r.delays_s for r in scene.results]
    assert {len(result.delays_s) for result in whole(wrong)} <= {3, 4, 5}
    assert sum(len(result.delays_s) for result in wrong) == pytest.approx(82, abs=2)


@pytest.mark.parametrize("mismatch", [0.08, 0.3])
def test_no_edge_is_placed_on_a_lamps_recovery(mismatch):
    sawtooth = 1.6 * ((PHASES - 0.3) % 1)
    for count in (1, "auto"):
        found = whole(seen(sawtooth, lamp_of(count), mismatch=mismatch).results)
        assert all(r.delays_s == [pytest.approx(3.1e-3, abs=5e-5)] and r.amplitudes[0][0] < 0 for r in found)
    for result in whole(seen(sawtooth, lamp_of(2), mismatch=mismatch).results):
        assert result.status == "misfit" and "signal.count" in result.reason and '"learned"' in result.reason


@pytest.mark.parametrize("rig", [lamp_of("auto"), lamp_of(1), lamp_of(2), lamp_of("auto", 0.0731), KEYED])
def test_smooth_flicker_is_neither_edges_nor_an_empty_ok(rig):
    results = whole(seen(0.7 * np.cos(2 * np.pi * PHASES), rig, pixels=200).results)
    assert results and all(r.status == "misfit" and '"learned"' in r.reason for r in results)


@pytest.mark.parametrize("rig", [lamp_of("auto"), KEYED, rig_of({"model": "learned", "period": 0.01})])
@pytest.mark.parametrize("rate", [300, 30_000])
@pytest.mark.parametrize("moving", [False, True])
def test_noise_and_motion_give_no_innovation(rig, rate, moving):
    random = np.random.default_rng(rate)
    events = from_columns(random.random(rate), random.integers(0, 100, rate), random.random(rate) < 0.7)
    results = Scene(rig, lights.with_motion(events, 10 * rate, 100, random) if moving else events, None, None).results
    assert not any(result.delays_s for result in results)
    assert moving or all(result.ok for result in whole(results))


@pytest.mark.parametrize(("period", "step"), [(0.01, 1000), (0.01, 200), (1 / 99.7, 200), (1 / 99.7, 111.1)])
def test_a_coarse_clock_is_counted_also_where_the_light_is_locked_to_it(period, step):
    scene = seen(1.0 * ((PHASES > 0.207) & (PHASES < 0.549)), lamp_of(2, period), period, refractory=2e-3)
    results = whole(scene._replace(events=on_grid(scene.events, step)).results)
    errors = np.array([np.diff(result.delays_s)[0] - 0.342 * period for result in results])
    stds = np.array([np.hypot(*result.delay_std_s) for result in results])
    assert (np.abs(errors) < 2.5 * stds).all() and stds.max() < 1e-6 * step * 0.55
    if period == 0.01 and step == 1000:  # the rounding is the same in every window
        assert max(max(result.delay_noise_s) for result in results) < stds.min() / 10


def test_a_window_with_one_of_its_two_edges_is_refused():
    scene = seen(SQUARE, lamp_of("auto"))
    events = scene.events.select((scene.events.t < 204_000) | (scene.events.t > 207_000))
    results = scene._replace(events=events).results
    assert results[20].status == "misfit" and "most hold 2" in results[20].reason
    assert all(len(result.delays_s) == 2 for result in whole(results) if result.window != 20)


def test_a_burst_of_both_polarities_is_not_passed_over():
    scene, random = seen(SQUARE, KEYED, refractory=2e-3), np.random.default_rng(3)
    more = 0.2088 + 4e-5 * random.random(130), random.integers(0, 64, 130), random.random(130) < 0.5
    events = from_columns(*map(np.concatenate, zip((scene.events.t / 1e6, scene.events.x, scene.events.on), more)))
    (refused,) = (result for result in scene._replace(events=events).results if not result.ok)
    assert refused.start_s < 0.2088 < refused.start_s + 0.02 and "both polarities" in refused.reason


def test_a_burst_of_another_shape_is_refused():
    scene = seen(SQUARE, lamp_of(2), pixels=600, refractory=2e-3)
    t = scene.events.t.astype(float)
    mine = np.flatnonzero((t > 352_000) & (t < 353_000) & scene.events.on)
    t[mine[::2]] += 60  # half of the pixels are late
    results = scene._replace(events=from_columns(t / 1e6, scene.events.x, scene.events.on)).results
    assert [result.window for result in whole(results) if not result.ok] == [35]


def test_a_light_that_comes_on_late_or_changes_is_learned_anew():
    first, second = seen(SQUARE, KEYED), seen(SQUARE, KEYED, cutoff=300, jitter=1e-4)
    events = from_columns(
        *map(
            np.concatenate,
            zip(*((s.events.t / 1e6 + at, s.events.x, s.events.on) for s, at in ((first, 1), (second, 2.5)))),
        )
    )
    results = Scene(amended(KEYED, window={"start": 0}), events, None, None).results
    assert all(result.ok and not result.delays_s for result in results[:50])
    assert all(len(result.delays_s) == 4 for result in results[50:70] + results[135:144])


def test_revising_the_response_does_not_move_the_delays():
    results = whole(seen(SQUARE, lamp_of(2), length=3, pixels=300).results)
    delays, noise = np.array([r.delays_s for r in results]), np.mean([r.delay_noise_s for r in results], axis=0)
    assert (np.abs(delays[:90].mean(axis=0) - delays[100:].mean(axis=0)) < noise / 2).all()
    np.testing.assert_allclose(delays.std(axis=0), noise, rtol=0.25)


def test_a_lights_own_jitter_is_measured_and_not_called_noise():
    random = np.random.default_rng(4)
    times = 0.01 * np.arange(120) / 2 + 0.002 + random.normal(0, 20e-6, 120)
    events, bounds = from_rates(times, np.tile([1, -1], 60), 2000, 20e-6, 100e-6, 100, 100, random)
    scene = Scene(lamp_of(2), events, times, np.tile([1, -1], 60), bounds)
    assert Score().add(scene).bound_ratio < 1.3
    assert np.mean([result.delay_noise_s for result in whole(scene.results)]) < 3e-6


@pytest.mark.parametrize("per_pixel", [False, True])
def test_signals_that_step_opposite_ways_share_their_delays(per_pixel):
    channels = {"mode": "mimo", "regions": [[0, 0, 6, 6], [10, 0, 6, 6]], "per_pixel": per_pixel}
    stimulus = {
        "delays": [0.02, 0.07],
        "amplitudes": [[1, -1]] * (1 + 35 * per_pixel) + [[-1, 1]] * (1 + 35 * per_pixel),
    }
    tally = emulator_trial(
        rig_for("dvs", signal=STEPS | {"count": 2}, kernel=NONE, channels=channels, stimulus=stimulus), 1, 8
    )
    assert tally.ok_share == 1 and not tally.wild and tally.median_worst < 1e-4


def test_folding_times_a_light_that_is_too_faint_for_one_period():
    times, signs = 0.005 * np.arange(800) + 0.002, np.tile([1, -1], 400)
    events, _ = from_rates(times, signs, 3, 20e-6, 100e-6, 1000, 20, np.random.default_rng(5))
    single, folded = (Scene(amended(lamp_of(2), window={"periods": n}), events, times, signs) for n in (1, 40))
    assert np.mean([result.ok for result in single.results]) < 0.2
    assert all(result.delays_s == pytest.approx([0.002, 0.007], abs=4e-5) for result in whole(folded.results))
