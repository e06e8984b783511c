"""`signal.model = "learned"`."""

from dataclasses import replace

import numpy as np
import pytest

from neurofri_hw import RigError, summarise
from tests import lights, rotors
from tests.fri.no_kernel.test_edges import PHASES, seen, whole
from tests.lights import Scene, from_columns, rig_of, trial
from tests.streams import decoded

RIG = rig_of({"model": "learned", "period": 0.01}, window={"start": 0})


def modulated(brightest, depths, size=2000, second=0.0):
    """Poisson events of a light with these moments of greatest brightness and depths, one for each period."""
    random, count = np.random.default_rng(0), 2 * size * len(brightest)
    times, on = random.uniform(0, len(brightest), count), random.random(count) < 0.5
    angle, depth = 2 * np.pi * (times - np.take(brightest, times.astype(int))), np.take(depths, times.astype(int))
    kept = 2 * random.random(count) < 1 - (2 * on - 1) * depth * np.sin(
        angle * (1 + np.take(np.resize(second, len(depths)), times.astype(int)))
    )
    return Scene(RIG, from_columns(0.01 * times[kept], random.integers(0, 200, kept.sum()), on[kept]), None, None)


@pytest.mark.parametrize("model", [False, True], ids=["pixels", "rate model"])
@pytest.mark.slow
def test_the_intervals_hold_and_are_not_simply_wide(model):
    score = trial(lights.flicker, 10, seed=7, model=model)
    assert score.ok >= 0.9 * score.windows and not score.wild and 0.9 <= score.coverage <= 0.99
    assert not model or 0.85 < score.bound_ratio < 1.2


def test_the_delay_is_the_brightest_moment_and_the_amplitude_the_gain():
    brightest, depths = 0.3 + 0.002 * np.arange(60), np.where(np.arange(60) < 40, 0.8, 0.4)
    results = whole(modulated(brightest, depths).results)
    errors = [(r.delays_s[0] - 0.01 * brightest[r.window]) / r.delay_std_s[0] for r in results]
    gains = [(r.amplitudes[0][0] - depths[r.window] / 0.8) / r.amplitude_std[0][0] for r in results]
    assert 0.6 < np.sqrt(np.mean(np.square(errors))) < 1.3 and 0.6 < np.sqrt(np.mean(np.square(gains))) < 1.5


@pytest.mark.parametrize(("depth", "second", "status"), [(0.0, 0, "ill_conditioned"), (0.8, 2, "misfit")])
def test_a_window_without_the_light_or_with_another_is_refused(depth, second, status):
    odd = np.arange(50) == 40
    results = modulated(np.full(50, 0.3), np.where(odd, depth, 0.8), second=odd * second).results
    assert [(r.window, r.status) for r in whole(results) if not r.ok] == [(40, status)]


def test_twice_the_period_is_ambiguous():
    results = whole(modulated(np.full(40, 0.3), np.full(40, 0.8), second=1).results)
    assert {result.status for result in results} == {"ambiguous"}


def test_a_wrong_period_is_not_an_empty_ok():
    results = whole(
        seen(np.cos(2 * np.pi * PHASES), rig_of({"model": "learned", "period": 0.0137}), pixels=200).results
    )
    assert not any(result.ok for result in results)


@pytest.mark.parametrize(("signal", "words"), [({"count": 2}, "one delay"), ({"repeats": False}, "signal.repeats")])
def test_keys_that_a_learned_shape_cannot_take(signal, words):
    with pytest.raises(RigError, match=words):
        rig_of({"model": "learned", "period": 0.01} | signal)


def test_the_amplitude_keeps_one_scale_through_every_revision():
    depths = np.where(np.arange(400) < 40, 0.8, 0.4)
    results = whole(modulated(np.full(400, 0.3), depths, size=1000).results)
    amplitudes = np.array([result.amplitudes[0][0] for result in results])
    assert amplitudes[:40].mean() == pytest.approx(1, abs=0.03)
    assert amplitudes[40:360].reshape(-1, 20).mean(axis=1) == pytest.approx(np.full(16, 0.5), abs=0.05)


def test_a_window_cut_at_a_wrong_period_has_its_delay_corrected():
    fan = rotors.moving(np.random.default_rng(0), hertz=50, cluttered=False)
    rig = rig_of({"model": "learned", "period": 0.0203})
    results = whole(decoded([fan.events], rig, rotors.INFO))
    turns = np.exp(2j * np.pi * fan.cycles(np.array([r.start_s + r.delays_s[0] for r in results if r.ok])))
    assert len(turns) > 70 and np.std(np.angle(turns / turns.mean())) / (2 * np.pi) < 0.0015


def test_a_pattern_that_changes_its_look_is_learned_again():
    """A fan whose picture creeps over the sensor."""
    fan = rotors.moving(np.random.default_rng(1), hertz=50, length=4, cluttered=False)
    events = replace(fan.events, x=(fan.events.x + fan.events.t // 250_000).astype(fan.events.x.dtype))
    results = decoded([events], rig_of({"model": "learned", "period": "auto"}), replace(rotors.INFO, width=80))
    (light,) = summarise(results).lights
    assert light["statuses"]["ok"] > 160 and light["rate_hz"] == pytest.approx(50, rel=1e-4)
