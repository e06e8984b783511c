"""Windows differ in precision, and each figure of the summary allows for that."""

from dataclasses import replace

import numpy as np
import pytest

import neurofri_hw as nf
from neurofri_hw.report.means import RunningMeans
from neurofri_hw.report.steadiness import about_their_means

DELAYS, AMPLITUDES, US = np.array([0.002, 0.005, 0.007]), np.array([1.0, -0.5, 0.8]), 1e-6


def windows(noises, seed=0, repeats=True, jitter=0.0, bias=0.0, **fields):
    """`noises` has a row for each window. The stated errors allow for a bias of that share of them, but no jitter."""
    random = np.random.default_rng(seed)
    for n, noise in enumerate(noises):
        delays = DELAYS + random.normal(0, np.hypot(noise, jitter))
        errors = 0.01 * noise / US
        found = delays.tolist(), (np.hypot(1, bias) * noise).tolist(), [random.normal(AMPLITUDES, errors).tolist()]
        rest = [errors.tolist()], 9, 0.1, False, noise.tolist()
        yield nf.Result(n, n / 100, 0.01, "ok", "", *found, *rest, repeats=repeats, **fields)


def column(light, part, key):
    return np.array([one[key] for one in light[part]])


def test_reading_a_summary_on_the_way_does_not_change_it():
    results, watched = list(windows(np.full((40, 3), US), jitter=2 * US)), nf.Summary()
    for result in results:
        watched.add(result)
        assert str(watched)
    assert watched.lights == nf.summarise(results).lights


def errors_of(light):
    return [
        *(column(light, "innovations", key) for key in ("scatter_s", "noise_s", "std_s")),
        *(column(light, "distances", key) for key in ("scatter_s", "std_s")),
    ]


@pytest.mark.parametrize("repeats", [True, False])
@pytest.mark.parametrize("place", [0, 20, -1])
@pytest.mark.parametrize("poor", [[100, 100, 100], [1, 1, 100]], ids=["all", "one"])
def test_one_poor_window_spoils_no_figure(poor, place, repeats):
    noises = np.full((40, 3), US)
    noises[place] *= poor
    results = list(windows(noises, repeats=repeats, bias=0.3))
    (light,) = nf.summarise(results).lights
    (without,) = nf.summarise(result for result in results if result is not results[place]).lights
    for mine, its in zip(errors_of(light), errors_of(without), strict=True):
        assert mine == pytest.approx(its, rel=0.15)
    assert column(light, "innovations", "delay_s") == pytest.approx(DELAYS, abs=0.5 * US)
    assert column(light, "innovations", "amplitude") == pytest.approx(AMPLITUDES, abs=0.005)
    assert column(light, "distances", "distance_s")[:2] == pytest.approx(np.diff(DELAYS), abs=0.7 * US)
    if repeats:
        assert light["rate_std_hz"] == pytest.approx(without["rate_std_hz"], rel=0.3)


def test_a_summary_that_is_read_as_it_grows_is_not_spoilt_either():
    summary, noises = nf.Summary(), np.full((60, 3), US)
    noises[[0, -1]] *= 100
    for result in windows(noises):
        summary.add(result)
        (light,) = summary.lights
    assert column(light, "innovations", "scatter_s") == pytest.approx([US] * 3, rel=0.3)


def test_a_poor_window_does_not_move_the_others_in_a_plot():
    noises = np.full((20, 3), US)
    noises[-1] *= 100
    _, offsets, _ = about_their_means(list(windows(noises)))
    assert len(offsets) == 20 and np.sqrt(np.mean(offsets[:-1] ** 2)) == pytest.approx(US, rel=0.25)


@pytest.mark.parametrize("jitter", [0, 30 * US])
def test_a_distances_error_holds_and_is_near_the_least_possible(jitter):
    random, errors, stds, bounds = np.random.default_rng(1), [], [], []
    for seed in range(100):
        noises = US * 10 ** random.uniform(0, 1.5, (30, 3))
        (light,) = nf.summarise(windows(noises, seed, False, jitter)).lights
        errors.append(column(light, "distances", "distance_s") - np.diff(DELAYS))
        stds.append(column(light, "distances", "std_s"))
        bounds.append((1 / (noises[:, 1:] ** 2 + noises[:, :-1] ** 2 + 2 * jitter**2)).sum(axis=0) ** -0.5)
    assert 0.8 < np.sqrt(np.mean(np.divide(errors, stds) ** 2)) < 1.15
    assert 0.9 < np.median(np.divide(stds, bounds)) < 1.15


@pytest.mark.parametrize(("count", "decades"), [(5, 0), (12, 0.5), (30, 1.5), (200, 1.5)])
@pytest.mark.parametrize("jitter", [0, 1, 3, 30])
def test_the_intervals_of_a_mean_hold_and_are_not_wide(count, decades, jitter):
    random, means = np.random.default_rng(0), RunningMeans(1000)
    noises = (10 ** random.uniform(0, 2 * decades, (2, count, 1000))).mean(axis=0)
    means.add(random.normal(0, np.sqrt(noises + jitter**2)), noises, noises)
    mean, least = means.mean(), (1 / (noises + jitter**2)).sum(axis=0) ** -0.5
    assert 0.9 < np.mean(np.abs(mean.value) < 1.96 * mean.std) < 0.98
    assert 0.9 < np.median(mean.std / least) < (1.4 if count < 10 else 1.15)


def test_a_period_that_is_a_little_off_moves_no_distance():
    (light,) = nf.summarise(replace(one, period_s=0.01005) for one in windows(np.full((60, 3), US))).lights
    stds = column(light, "distances", "std_s")
    assert stds == pytest.approx([np.sqrt(2 / 60) * US] * 3, rel=0.25)
    assert np.all(np.abs(column(light, "distances", "distance_s") - [0.003, 0.002, 0.005]) < 3 * stds)


def test_a_bias_does_not_average_out():
    (light,) = nf.summarise(windows(np.full((400, 3), US), bias=2.0)).lights
    assert column(light, "distances", "std_s") == pytest.approx([2 * np.sqrt(2) * US] * 3, rel=0.01)


def amplitudes_of(rows, errors, **fields):
    results = windows(np.full((len(rows), 3), US), **fields)
    pairs = zip(results, rows, errors)
    (light,) = nf.summarise(replace(one, amplitudes=[row], amplitude_std=[std]) for one, row, std in pairs).lights
    return column(light, "innovations", "amplitude")


def test_a_missing_amplitude_is_no_zero():
    rows = [[2.0] * 3, [None] * 3] * 5
    assert amplitudes_of(rows, rows) == pytest.approx([2] * 3)


def test_counts_are_not_weighted_by_their_own_errors():
    counts = np.repeat([[2.0], [6.0]] * 5, 3, axis=1)
    assert amplitudes_of(counts.tolist(), np.sqrt(counts).tolist(), counted=True) == pytest.approx([4] * 3)


def test_exact_and_absent_values_have_finite_means():
    means = RunningMeans(2)
    assert not np.any(means.mean())
    means.add(np.array([[3.0, np.nan]] * 4), np.zeros((4, 2)), np.zeros((4, 2)))
    assert np.array(means.mean()) == pytest.approx(np.array([[3, 0], *[[0, 0]] * 4]))


def test_a_cameras_last_partial_window_spoils_nothing():
    results = list(nf.decode("emu:", "davis-led-simo", duration=1.255))
    assert results[-1].partial and results[-1].delay_std_s[0] > 10 * results[-2].delay_std_s[0]
    (light,), (without,) = nf.summarise(results).lights, nf.summarise(results[:-1]).lights
    for mine, its in zip(errors_of(light), errors_of(without), strict=True):
        assert mine == pytest.approx(its, rel=0.15)
