"""A keyed light's bits, bytes and edges, from a camera's events."""

from dataclasses import replace

import numpy as np
import pytest

from neurofri_hw.core.events import SourceInfo
from neurofri_hw.fri.keyed.acquisition import _common_run
from neurofri_hw.fri.keyed.serial import Frame
from neurofri_hw.rig.load import amended
from tests import lights, messages
from tests.lights import KEYED, Scene, Score, from_columns, from_rates, through_pixels
from tests.messages import clocked, random_bits, sent, serial
from tests.streams import cut_at, decoded

TEXT = b"Neuromorphic sampling keeps only the moments of change. 0123456789\r\n"


def plain(count=600, rate=2000, seed=0, **options):
    random = np.random.default_rng(seed)
    return sent(random_bits(count, random), rate, random, **options)


def text_of(results):
    return [byte for result in results for byte in result.data or ()]


def joined(events, *more):
    return from_columns(*map(np.concatenate, zip((events.t / 1e6, events.x, events.on), more)))


@pytest.mark.parametrize(("bandwidth", "row_time"), [(1, 0), (1, 5e-6), (0.2, 2e-6), (0.05, 0)])
@pytest.mark.slow
def test_bits_are_read_and_the_intervals_hold_and_are_not_simply_wide(bandwidth, row_time):
    message = messages.message(np.random.default_rng(1), bandwidth, row_time, count=800)
    wrong, unread = message.counts()
    score = Score().add(message.scene)
    assert wrong == 0 and unread <= 8 and not score.wild and len(score.sigmas) >= len(message.scene.times) - 8
    assert 0.9 <= score.coverage <= 0.99 and np.std(score.sigmas) > 0.8


@pytest.mark.slow
@pytest.mark.parametrize("draw", [10, 17, 22])
@pytest.mark.parametrize("given", [False, True])
def test_pixels_so_slow_that_the_line_at_the_bit_rate_is_missing(draw, given):
    message = messages.message(np.random.default_rng([11, draw]), 0.05)
    wrong, unread = message.counts(bit_rate=1.01 / message.starts[1] if given else "auto")
    assert wrong == 0 and unread <= 8


@pytest.mark.parametrize(
    "draw",
    [22, 13, 43, 49],
    ids=["bits could run ahead", "frames keep a clock", "frames alias the line", "a harmonic is the strongest line"],
)
@pytest.mark.slow
def test_sharp_edges_in_frames_are_read_on_their_own_clock(draw):
    scene = lights.beacon(np.random.default_rng([11, draw]))._replace(rig=clocked())
    score = Score().add(scene)
    assert scene.results[5].bit_s == pytest.approx(np.diff(scene.times).min(), rel=1e-3)
    assert not score.wild and score.coverage > 0.9 and len(score.sigmas) > 0.97 * (scene.times < 0.5).sum()


@pytest.mark.parametrize(("rate", "frame_us"), [(1300, 200), (2900, 200), (700, 500)])
def test_a_bit_of_few_frames_is_read_at_neither_their_rate_nor_its_alias(rate, frame_us):
    message = plain(600, rate, cutoff=4000, swing=1.0)
    assert message.with_events(lights.on_grid(message.scene.events, frame_us)).counts() <= (0, 12)


@pytest.mark.parametrize("pixels", [3, 20])
def test_bits_that_alternate_are_not_read_at_a_third_of_their_rate(pixels):
    message = sent(np.arange(400) % 2, 3000, np.random.default_rng(0), pixels, cutoff=500)
    assert message.scene.results[2].bit_s == pytest.approx(1 / 3000, rel=1e-3)


@pytest.mark.parametrize("late", [0, 1])
def test_a_clock_of_twice_the_rate_is_noticed_whatever_the_latencies(late):
    runs = np.random.default_rng(0).geometric(0.5, 200)
    assert _common_run(runs) == 1
    assert _common_run(2 * runs + late * np.tile([1, -1], 100)) == pytest.approx(2, rel=0.01)


def test_a_staircase_on_a_clock_is_not_read_as_bits():
    random = np.random.default_rng(0)
    signs = random.permuted(np.tile([1, 1, -1, -1], (60, 1)), axis=1).ravel()
    times = 2e-3 * np.cumsum(random.choice([1, 2, 2, 3], len(signs)))
    score = Score().add(Scene(KEYED, from_rates(times, signs, 200, 20e-6, 100e-6, 100, 50, random)[0], times, signs))
    assert not score.missed and not score.wild and len(score.sigmas) >= len(times) - 2


def test_a_pattern_that_makes_no_event_is_not_learned_wrong():
    """A lone lit bit only interrupts these pixels' OFF events."""
    assert messages.message(np.random.default_rng([11, 9]), 0.05).counts()[0] == 0


def test_the_fields_fit_together_from_window_to_window():
    results = [result for result in plain().scene.results if result.bits]
    starts = np.array([result.start_s + result.first_bit_s for result in results])
    np.testing.assert_allclose(np.diff(starts), [len(result.bits) / 2000 for result in results[:-1]], atol=1e-4)
    assert all(0 <= result.first_bit_s < 1.1 * result.bit_s and result.data is None for result in results[1:])
    assert all(abs(result.bit_s - 5e-4) < 4 * result.bit_std_s < 1e-6 for result in results[2:])


@pytest.mark.slow
def test_a_rate_that_is_off_and_drifts_is_followed():
    message = plain(3000, lengths=np.linspace(1.02, 1.023, 3000))
    assert message.counts(bit_rate=2000) <= (0, 8)
    last = [result for result in message.scene.results if result.bits][-2]
    assert last.bit_s * 2000 == pytest.approx(1.023, abs=5e-4)


def test_pauses_of_any_length_between_messages():
    bits = np.tile(serial(TEXT[:24], pause=30), 5)
    lengths = np.ones(len(bits))
    lengths[np.arange(1, 5) * len(bits) // 5] = 1.5, 1.25, 200.7, 1.4
    scene = sent(bits, 2400, np.random.default_rng(0), lengths=lengths).scene
    assert bytes(text_of(scene._replace(rig=clocked(frame="8N1")).results)) == 5 * TEXT[:24]
    score = Score().add(scene)
    assert not score.wild and 0.9 <= score.coverage <= 0.99


def test_bytes_that_each_start_at_a_phase_of_their_own():
    random, frame = np.random.default_rng(0), Frame.named("8N1")
    bits = np.array(list("1" * 30 + "".join(frame.bits_of(byte) + "1" * 8 for byte in TEXT)), int)
    lengths = np.ones(len(bits))
    lengths[30 + 16 :: 18] += random.random(len(TEXT))
    scene = sent(bits, 1200, random, lengths=lengths).scene
    assert bytes(text_of(scene._replace(rig=clocked(bit_rate=1200, frame="8N1")).results)) == TEXT


@pytest.mark.slow
def test_a_light_that_twinkles():
    message, random = plain(3000, cutoff=400), np.random.default_rng(0)
    events = message.scene.events
    seen = 0.12 ** (np.sin(np.pi * events.t / 150_000) ** 2)
    assert message.with_events(events.select(random.random(len(events)) < seen)).counts() <= (0, 30)


@pytest.mark.slow
def test_a_flash_that_no_edge_explains_turns_no_bit():
    message, random = plain(3000), np.random.default_rng(1)
    times = np.repeat(np.arange(1.0, 1.4, 0.0213), 1500) + 2e-4 * random.random(19 * 1500)
    flashes = times, random.integers(0, 64, len(times)), np.ones(len(times), bool)
    assert message.with_events(joined(message.scene.events, *flashes)).counts() <= (0, 19 * 70)


def test_bits_under_a_burst_of_other_events_are_doubtful_and_not_wrong():
    message, random = plain(3000), np.random.default_rng(1)
    flashes = np.repeat(random.uniform(1.0, 1.004, 30), 400)
    more = (
        flashes + 5e-5 * random.random(len(flashes)),
        random.integers(0, 64, 12_000),
        np.repeat(random.random(30) < 0.5, 400),
    )
    message = message.with_events(joined(message.scene.events, *more))
    wrong, unread = message.counts()
    assert wrong == 0 and 8 <= unread < 100
    (marked,) = (
        r
        for r in message.scene.results
        if any(a < 1.002 - r.start_s < b for a, b in r.unexplained_s)
        or (not r.ok and r.start_s < 1.002 < r.start_s + 0.02)
    )
    assert "doubtful" in marked.reason and not any(1.0 < marked.start_s + delay < 1.004 for delay in marked.delays_s)


@pytest.mark.parametrize("rig", [clocked(), KEYED], ids=["on a clock", "free"])
def test_error_bars_grow_with_the_scatter_about_the_clock_however_sharp_the_edges(rig):
    random = np.random.default_rng(0)
    bits = random_bits(600, random)
    turns = 1 + np.flatnonzero(np.diff(bits))
    times, signs = 2e-3 * turns, 2 * bits[turns] - 1
    events, _ = from_rates(times + random.normal(0, 60e-6, len(times)), signs, 400, 5e-6, 30e-6, 100, 50, random)
    score = Score().add(Scene(rig, events, times, signs))
    assert len(score.sigmas) > 0.97 * len(times) and 0.9 <= score.coverage <= 0.99 and np.std(score.sigmas) > 0.8


@pytest.mark.parametrize("rig", [clocked(), KEYED], ids=["on a clock", "free"])
def test_an_amplitude_is_well_measured_and_counts_thresholds(rig):
    message = plain(300, 300, swing=1.5, cutoff=300, refractory=1e-6)
    results = message.scene._replace(rig=amended(rig, sensor={"threshold": 0.2})).results
    sizes, errors = (
        np.concatenate([getattr(r, name)[0] for r in results if r.ok]) for name in ("amplitudes", "amplitude_std")
    )
    for mine in (sizes > 0, sizes < 0):
        assert np.abs(sizes[mine]).mean() == pytest.approx(1.5, rel=0.3)
        assert sizes[mine].std() < errors[mine].mean() < 0.1 * np.abs(sizes[mine]).mean()


def test_with_no_rate_in_the_rig_edges_that_do_not_stand_out_are_found_on_their_clock():
    scene = lights.beacon(np.random.default_rng([11, 50]))  # under four events for an edge
    score = Score().add(scene)
    assert len(score.sigmas) > 0.97 * (scene.times < 0.5).sum() and not score.wild
    assert all(result.bits is None for result in scene.results)


@pytest.mark.parametrize("bit_rate", ["auto", 500])
@pytest.mark.parametrize("pooled", [False, True])
def test_noise_is_no_message(bit_rate, pooled):
    random = np.random.default_rng(0)
    events = from_columns(
        random.random(50_000), random.integers(0, 1 if pooled else 100, 50_000), random.random(50_000) < 0.5
    )
    assert not any(r.bits or r.delays_s for r in Scene(clocked(bit_rate=bit_rate), events, None, None).results)


def test_single_events_in_turn_are_no_message():
    """One noisy pixel makes those, and its frames put them on a clock."""
    times = np.cumsum(np.random.default_rng(0).geometric(0.1, 150)) / 2000
    events = from_columns(times, np.zeros(150, int), np.arange(150) % 2 == 0)
    assert not any(result.bits for result in Scene(clocked(bit_rate=2000), events, None, None).results)


def test_a_flash_costs_only_the_bits_around_it_in_a_long_window():
    message, random = plain(3000), np.random.default_rng(1)
    times = np.repeat([1.13, 1.23, 1.33], 1500) + 2e-4 * random.random(4500)
    flashes = times, random.integers(0, 64, 4500), np.ones(4500, bool)
    read = message.with_events(joined(message.scene.events, *flashes)).read(period=0.1)
    assert all("?" in read[bit - 1 : bit + 2] for bit in (2260, 2460, 2660)) and (read == "?").sum() < 3 * 70


def test_bursts_that_turn_no_pixel_are_no_message():
    """As when things pass by: each burst comes from other pixels."""
    message = plain()
    events = message.scene.events
    moved = replace(
        events, x=((events.x + 64 * message.scene.times.searchsorted(events.t / 1e6)) % 8000).astype(np.int16)
    )
    results = message.with_events(moved).scene.results
    assert not any(result.bits or result.delays_s for result in results)
    assert all("no bit clock" in result.reason for result in results if not result.ok)


def test_a_rate_that_is_far_from_the_light_gives_no_bits():
    results = plain().scene._replace(rig=clocked(bit_rate=1300)).results
    assert not any(result.bits for result in results) and "signal.bit_rate" in results[3].reason


@pytest.mark.parametrize("told", [1170, 1370])
def test_a_wrong_rate_whose_bits_would_explain_most_of_the_counts_gives_none(told):
    message = plain(400, 1000, swing=1.0, cutoff=3000)
    assert not any(result.bits for result in message.scene._replace(rig=clocked(bit_rate=told)).results)


def test_a_flicker_on_top_does_not_disturb_the_bits():
    random = np.random.default_rng(0)
    message = plain(1200)
    flicker = through_pixels(0.5 * np.cos(np.linspace(0, 2 * np.pi, 512)), 0.01, 0.6, 64, random)
    assert message.with_events(joined(message.scene.events, flicker.t / 1e6, flicker.x, flicker.on)).counts() <= (0, 8)


def test_two_signals_that_step_opposite_ways_share_their_bits():
    message = plain()
    events = message.scene.events
    rig = amended(clocked(), channels={"mode": "mimo", "regions": [[0, 0, 32, 1], [32, 0, 32, 1]]})
    message = message._replace(
        scene=message.scene._replace(rig=rig, events=replace(events, on=events.on ^ (events.x >= 32)))
    )
    assert message.counts() <= (0, 8)
    first, second = np.hstack([result.amplitudes for result in message.scene.results if result.ok])
    assert (first * second < 0).all()


def test_batches_make_no_difference():
    scene, info = sent(serial(TEXT), 2400, np.random.default_rng(0)).scene, SourceInfo("", "", None, 64, 1)
    rig, places = clocked(frame="8N1"), np.random.default_rng(0).integers(0, len(scene.events), 40)
    whole = decoded([scene.events], rig, info)
    assert bytes(text_of(whole)[-40:]) == TEXT[-40:] and decoded(cut_at(scene.events, places), rig, info) == whole
