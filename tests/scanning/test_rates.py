"""Fans, vibration, and scenes in which nothing repeats."""

import json
from dataclasses import replace

import numpy as np
import pytest

import neurofri_hw as nf
from neurofri_hw.core.events import EventBatch
from neurofri_hw.decoding import decoded_windows
from neurofri_hw.scanning import search
from neurofri_hw.scanning.lights import scan
from neurofri_hw.scanning.scene import Scene
from neurofri_hw.scanning.search import Search
from neurofri_hw.stream import tracking
from tests import messages, rotors
from tests.draws import rig_for
from tests.fri.no_kernel.test_edges import PHASES, SQUARE
from tests.lights import rig_of, through_pixels
from tests.needs import case
from tests.rotors import INFO, SIDE
from tests.scanning.test_scan import placed, together
from tests.streams import STIMULUS, cut_at, decoded, read


def scattered(times, on=None, seed=0):
    random = np.random.default_rng(seed)
    x, y = random.integers(0, SIDE, (2, len(times)))
    return EventBatch.of(np.rint(1e6 * np.sort(times)), x, y, random.random(len(x)) < 0.5 if on is None else on)


def noise(length, rate=4000):
    return scattered(np.random.default_rng(1).uniform(0, length, int(rate * length)))


def lamp(hertz, length, start=0.0, place=(3, 3)):
    events = through_pixels(SQUARE, 1 / hertz, length, 16, np.random.default_rng(0))
    return placed(replace(events, t=events.t + round(1e6 * start)), *place)


def saved_as(path, events):
    np.savez(path, t=events.t, x=events.x, y=events.y, p=events.on)
    return path


@pytest.mark.parametrize("changing", [False, True], ids=["steady", "changing"])
@pytest.mark.parametrize("kind", ["fan", "vibration"])
@pytest.mark.slow
def test_the_fundamental_is_followed_under_clutter(kind, changing):
    score = rotors.trial(3, seed=3, kind=kind, changing=changing)
    assert not score.missed and not score.harmonics and score.ok > 0.9 * score.windows
    assert 0.9 <= score.delay_coverage <= 0.995 and not score.wild
    assert np.abs(score.rate_errors).max() < 1e-4 and np.abs(score.rate_sigmas).max() < 4


@pytest.mark.slow
def test_what_sways_or_passes_by_is_no_source():
    scenes = (rotors.still(np.random.default_rng([0, draw]), length=2.0) for draw in range(12))
    assert [one.source for scene in scenes for one in scan(scene.events, INFO)] == []


@pytest.mark.parametrize("seed", [(0, 256), (0, 304), (11, 380)])
def test_a_few_like_edges_that_pass_are_no_source(seed):
    assert not Search([rotors.still(np.random.default_rng(seed)).events], INFO).run().sources


def test_a_pixel_that_leaks_steadily_beside_what_it_sees_is_no_source():
    leak, seen = np.arange(0, 2, 1 / 37), np.random.default_rng(0).uniform(0, 2, 40)
    pixel = together(scattered(leak, np.ones(len(leak), bool)), scattered(seen))
    events = together(noise(2), replace(pixel, x=0 * pixel.x + 9, y=0 * pixel.y + 9))
    assert scan(events, INFO) == [] and Scene(events, INFO).counts.sum() == ((events.x != 9) | (events.y != 9)).sum()


def test_pixels_that_turn_at_random_are_no_keyed_light():
    found = [scan(scattered(np.random.default_rng(n).uniform(0, 2, 25_000), seed=n), INFO) for n in range(12)]
    assert not any(found)


@pytest.mark.parametrize(("hertz", "length"), [(0.5, 20), (20_000, 0.05)])
def test_the_slowest_and_the_fastest_are_found(hertz, length):
    fan = rotors.moving(np.random.default_rng(0), hertz=hertz, length=length, cluttered=False, latency=0.02 / hertz)
    (found,) = Search([fan.events], INFO).run().sources
    assert found.source.period_s * hertz == pytest.approx(1, abs=0.003)


def test_a_sweep_whose_edges_never_repeat_is_found_in_the_counts():
    random = np.random.default_rng(0)
    times = np.sort(random.uniform(0, 2, 40_000))
    x = np.clip(32 + 22 * np.sin(2 * np.pi * 5 * times) + random.normal(0, 3, len(times)), 0, SIDE - 1)
    (found,) = scan(replace(scattered(times), x=x.astype(np.int16)), INFO)
    assert found.source.period_s == pytest.approx(0.2, rel=0.005)


def test_a_rhythm_of_the_whole_scene_that_soon_ends_is_no_light():
    times = np.arange(0, 0.1, 1 / 300).repeat(60) + np.random.default_rng(0).normal(0, 5e-4, 30 * 60) + 0.01
    assert scan(together(noise(2), scattered(times, np.ones(len(times), bool))), INFO) == []


def test_a_sharp_beacon_whose_pixels_answer_at_different_times_is_no_motion():
    events = messages.message(np.random.default_rng([12, 1])).scene.events
    found = scan(placed(events, 3, 3, int((events.x.max() + 1) ** 0.5)), INFO)
    assert [one.source.keyed for one in found] == [True]


@pytest.mark.slow
def test_a_scans_errors_hold():
    scores = []
    for draw in range(30):
        fan = rotors.moving(np.random.default_rng([4, draw]), hertz=60, length=0.3, cluttered=False)
        source = scan(fan.events, INFO, keyed="none")[0].source
        scores.append((source.period_s - 1 / 60) / source.period_std_s)
    assert 0.3 < np.sqrt(np.mean(np.square(scores))) < 0.55  # a scan's rate has a conservative error


def test_a_scan_says_that_a_rate_changes(cli, tmp_path):
    fan = rotors.moving(np.random.default_rng(0), changing=True, hertz=100)
    listed = cli("scan", saved_as(tmp_path / "a.npz", fan.events)).out
    assert f"changing by {fan.ramp / (1 + 0.4 * fan.ramp):+.1%} a second" in listed


def test_a_rhythm_that_no_pixel_follows_is_named_as_the_cameras(cli, tmp_path):
    random = np.random.default_rng(0)
    times = (random.integers(0, 8000, 30_000) + 0.6 * random.random(30_000)) / 4000
    ran = cli("decode", saved_as(tmp_path / "a.npz", scattered(times, random.random(len(times)) < 0.7)))
    assert ran.status == 1 and "4000 Hz" in ran.err and "the camera's own" in ran.err


def test_it_looks_further_and_says_how_far(cli, tmp_path):
    late = saved_as(tmp_path / "late.npz", together(noise(9), lamp(70, 2.5, start=6.2)))
    ran = cli("scan", late, "--json")
    assert [source["period_s"] for source in json.loads(ran.out)] == [pytest.approx(1 / 70, rel=1e-3)]
    assert "the first 8 s" in ran.err
    ran = cli("scan", late, "--duration", 3)
    assert "nothing periodic" in ran.err and "the first 3 s" in ran.err


def test_a_long_search_holds_only_its_latest_steps():
    long = Search(cut_at(noise(60, 200), range(0, 12_000, 100)), INFO)
    assert not long.run().sources and long.lookout.seconds == pytest.approx(60, abs=0.5)
    assert sum(map(len, long.lookout.held(1000))) < 200 * 17


def test_a_source_so_busy_that_a_step_holds_few_periods_is_not_taken_for_a_harmonic(monkeypatch):
    events, info, _ = read("emu:", rig_for("dvs", stimulus=STIMULUS), duration=1.5)
    monkeypatch.setattr(search, "MOST_SCANNED", int(len(events) / 15 * 7))
    results = [one.result for one in decoded_windows(iter([events]), info, None, None)]
    assert sum(result.ok for result in results) >= 14 and results[1].period_s == pytest.approx(0.1, rel=1e-3)


def test_all_picks_up_a_source_that_appears_later():
    events = together(lamp(50, 6.5), lamp(83, 2.4, start=4.1, place=(40, 40)))
    lights = nf.summarise(one.result for one in decoded_windows(iter([events]), INFO, None, None, True)).lights
    assert [(light["region"][0], light["rate_hz"]) for light in lights] == [
        (3, pytest.approx(50, rel=1e-4)),
        (40, pytest.approx(83, rel=1e-4)),
    ]


def test_the_period_search_does_not_depend_on_the_batches_when_it_has_too_many_events(monkeypatch):
    events = placed(through_pixels(np.cos(2 * np.pi * PHASES), 0.07, 2, 64, np.random.default_rng(0)), 0, 0, 8)
    monkeypatch.setattr(tracking, "MOST_SEARCHED", len(events) // 6)
    rig = rig_of({"model": "learned", "period": "auto"})
    whole, cut = (decoded(cut_at(events, range(0, len(events), size)), rig, INFO) for size in (10**9, 501))
    assert whole == cut and sum(result.ok for result in whole) > 20


def test_a_source_that_starts_again_has_a_rate_for_each_stretch():
    events = together(lamp(50, 1), lamp(50.4, 0.7, start=1.0077))
    rig = rig_of({"model": "learned", "period": "auto", "blades": 3})
    summary = nf.summarise(decoded([events], rig, INFO))
    (light,) = summary.lights
    assert [one["rate_hz"] for one in light["stretches"]] == pytest.approx([50, 50.4], abs=0.02)
    assert light["rpm"] == pytest.approx(1000, abs=0.1) and "stretches" in str(summary)


@pytest.mark.parametrize("hertz", [30, 80])
def test_a_fan_that_is_switched_to_another_speed_is_found_again(hertz):
    first, then = (rotors.moving(np.random.default_rng(1), hertz=f, length=1.5, cluttered=False) for f in (50, hertz))
    events = together(first.events, replace(then.events, t=then.events.t + 1_500_000))
    results = decoded([events], rig_of({"model": "learned", "period": "auto"}), INFO)
    rates = [1 / result.period_s for result in results if result.ok and result.start_s > 1.5]
    assert len(rates) > hertz / 2 and rates == pytest.approx([hertz] * len(rates), rel=0.01)


def test_real_boxes_that_slide_past_are_no_source():
    assert nf.scan(case("recordings/davis240c_boxes_imu.aedat")) == []


def test_a_real_turntable_is_one_stretch_at_its_step_rate():
    (light,) = nf.summarise(nf.decode(case("rates/turntable.aedat"))).lights
    assert len(light["stretches"]) == 1 and light["rate_hz"] == pytest.approx(6.8431, abs=0.002)
