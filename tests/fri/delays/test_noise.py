"""A seeded sample of the accuracy benchmark."""

import numpy as np
import pytest

from neurofri_hw import fri
from neurofri_hw.fri.delays.search import Landscape, Minima
from tests.draws import K, M, emulator_trial, level_noise_trial, noisy_levels, random_signal, rig_for

PULSE = {"model": "pulse", "pulse": {"shape": "bspline", "width": "5 ms"}}
REGIONS = {"mode": "mimo", "regions": [[0, 0, 6, 6], [8, 0, 6, 6], [16, 0, 6, 6]]}


@pytest.mark.parametrize("noise", [0.02, 0.2, 0.5])
@pytest.mark.slow
def test_the_error_is_at_the_bound_and_the_intervals_hold(noise):
    tally, ours, paper, bound = level_noise_trial(noise, 1000)
    assert ours < 1.1 * bound < paper / 3
    assert 0.9 < tally.coverage < 0.99 and 0.9 < tally.amplitude_coverage < 0.99
    assert tally.wild == 0 and tally.ok_share > 0.97


@pytest.mark.parametrize("sensor", ["board", "dvs"])
@pytest.mark.slow
def test_the_emulators_intervals_hold(sensor):
    tally = emulator_trial(rig_for(sensor), 100)
    assert 0.9 < tally.coverage < 0.99 and tally.amplitude_coverage > 0.9
    assert tally.wild == 0 and tally.ok_share > 0.98 and tally.median_worst < 1e-4


@pytest.mark.parametrize(
    ("sensor", "changes"),
    [
        ("board", {"sensor": {"threshold": [24, 31, 37]}}),
        ("board", {"sensor": {"inputs": 4}, "channels": {"mode": "mimo"}}),
        ("board", {"signal": PULSE}),
        ("board", {"signal": {"model": "spline", "degree": 1}}),
        ("board", {"emulator": {"noise": 3, "gain": 1, "offset": 20}}),
        ("dvs", {"sensor": {"light": "linear"}}),
        ("dvs", {"channels": REGIONS}),
        ("dvs", {"channels": REGIONS, "signal": PULSE}),
        ("dvs", {"channels": REGIONS, "signal": {"model": "spline", "degree": 0}}),
        ("dvs", {"signal": {"model": "spline", "degree": 1}}),
        ("dvs", {"channels": {"mode": "mimo", "per_pixel": True}}),
        ("dvs", {"channels": {"regions": [[0, 0, 32, 16]]}}),
        ("dvs", {"channels": {"regions": [[4, 4, 1, 1]]}, "stimulus": {"swing": 3}}),
        ("dvs", {"channels": {"regions": [[4, 4, 1, 1]]}, "window": {"periods": 4}}),
        ("dvs", {"emulator": {"loss": 0.03, "hot_share": 0.03, "shot_rate": 3}}),
        ("dvs", {"signal": {"count": "auto"}}),
    ],
    ids=str,
)
@pytest.mark.slow
def test_other_signals_and_sensors(sensor, changes):
    tally = emulator_trial(rig_for(sensor, **changes), 20)
    assert tally.ok_share >= 0.85 and tally.wild == 0 and tally.coverage > 0.88 and tally.median_worst < 1e-3


@pytest.mark.slow
def test_the_count_is_chosen():
    random = np.random.default_rng(3)
    counts = random.integers(1, 7, 300)
    found = [
        fri.recover([[noisy_levels(random_signal(random, k), 0.2, random)]], fri.Dirac(), 1, None, M) for k in counts
    ]
    assert np.mean([len(estimate.delays) == count for estimate, count in zip(found, counts)]) >= 0.98


@pytest.mark.parametrize("sensor", ["board", "dvs"])
def test_a_steady_input_has_no_innovations(sensor):
    steady = {"stimulus": {"count": 0}, "window": {"start": 0}}
    tally = emulator_trial(rig_for(sensor, signal={"count": "auto"}, **steady), 5)
    assert not tally.refusals and not tally.wrong_counts
    tally = emulator_trial(rig_for(sensor, **steady), 5)
    assert len(tally.refusals) == tally.windows > 0


@pytest.mark.parametrize("sensor", ["ideal", "board", "dvs"])
@pytest.mark.parametrize("count", [K, 1, None])
@pytest.mark.slow
def test_pure_noise_is_not_a_signal(sensor, count):
    random = np.random.default_rng(4)
    for _ in range(60):
        sizes = random.integers(15, 200, 30 if sensor == "dvs" else 1)
        channels = [fri.Events(np.sort(random.random(n)), random.choice([-1, 1], n), 16.0) for n in sizes]
        found = fri.recover([channels], fri.Dirac(), 1.0, count, M, sensor=sensor)
        assert not found.delays.size and (count is None or found.status != "ok")


@pytest.mark.parametrize("sensor", ["ideal", "board", "dvs"])
@pytest.mark.parametrize(
    "stimulus", [{"period": 0.09}, {"period": 0.104}, {"period": 0.13}, {"count": 6}, {"count": 8}], ids=str
)
@pytest.mark.slow
def test_a_wrong_period_or_too_small_a_count_is_refused(sensor, stimulus):
    tally = emulator_trial(rig_for(sensor, stimulus=stimulus), 15)
    assert len(tally.refusals) == tally.windows > 0


@pytest.mark.slow
def test_too_small_a_count_is_refused_under_noise():
    """Rarely, a tight row of Diracs of one sign differs from one with fewer by less than the noise."""
    random = np.random.default_rng(5)
    draws = (noisy_levels(random_signal(random), 0.2, random) for _ in range(300))
    assert sum(fri.recover([[events]], fri.Dirac(), 1, K - 1, M).status == "ok" for events in draws) <= 1


def test_a_fairly_held_series_is_searched_nearby_and_a_rival_there_counts(monkeypatch):
    random, nearby, searched = np.random.default_rng(0), Landscape.explore_nearby, []

    def with_a_rival(self, known):
        found = nearby(self, known)
        searched.append(True)
        return Minima(np.append(found.costs, found.costs[0] + 1), np.vstack((found.delays, found.delays[0] / 2)))

    monkeypatch.setattr(Landscape, "explore_nearby", with_a_rival)
    statuses = []
    for _ in range(20):
        searched.clear()
        estimate = fri.recover([[noisy_levels(random_signal(random), 0.5, random)]], fri.Dirac(), 1.0, 5, 8)
        statuses += [estimate.status] * len(searched)
    assert len(statuses) >= 3 and set(statuses) == {"ambiguous"}
