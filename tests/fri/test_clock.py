"""The one clock, and the mean rate of its ticks."""

import numpy as np
import pytest

from neurofri_hw.fri.inference.clock import Clock
from neurofri_hw.fri.inference.following import Follower
from neurofri_hw.fri.inference.rate import LATENCY, Stretch


def ramp(hertz, share, count):
    """The ticks of a rate that grows by this share of its first value in a second."""
    return (np.sqrt(1 + 2 * share * np.arange(count) / hertz) - 1) / share


def followed(times, noise, period):
    follower = Follower(Clock(period, 0.01 * period))
    return follower.clock, [follower.follow([time], [noise**2]) for time in times]


@pytest.mark.parametrize(("hertz", "share"), [(10, 0.2), (100, -0.2), (2000, 0.2), (50, 1e-6)])
def test_it_follows_a_fifth_a_second_and_knows_its_errors(hertz, share):
    random, scores, true = np.random.default_rng(0), [], ramp(hertz, share, 120)
    for _ in range(40):
        clock, ticks = followed(true + random.normal(0, 0.005 / hertz, 120), 0.005 / hertz, 1 / hertz)
        assert ticks[-1].number - ticks[0].number == 119 and not any(tick and tick.is_first for tick in ticks[1:])
        period = 1 / (hertz * (1 + share * true[-1]))
        scores.append([(clock.origin - true[-1]) / clock.phase_std, (clock.period - period) / clock.period_std])
    phase, period = np.sqrt(np.mean(np.square(scores), axis=0))
    assert 0.8 < phase < 1.25  # two standard deviations, for 40 draws
    # A clock that allows for wander overstates the error of its period, and most for a source that has none.
    assert (0.55 if abs(share) > 0.1 else 0.33) < period < 1.25


@pytest.mark.parametrize("understated", [1, 5])
def test_it_measures_the_scatter_even_on_a_ramp(understated):
    times = ramp(25, -0.1, 60) + np.random.default_rng(0).normal(0, 1e-5 * understated, 60)
    assert followed(times, 1e-5, 0.04)[0].scatter.jitter ** 0.5 == pytest.approx(understated, rel=0.35)


def test_it_passes_over_a_stray_tick_and_starts_again_after_a_jump():
    times = np.arange(60) + 0.5 * (np.arange(60) == 20) + 0.3 * (np.arange(60) >= 40)
    _, ticks = followed(0.01 * times, 1e-5, 0.01)
    assert [n for n, tick in enumerate(ticks) if tick is None] == [20, 40, 41]
    assert [n for n, tick in enumerate(ticks) if tick and tick.is_first] == [0, 42]


def test_cycles_are_not_counted_through_a_long_stop():
    times = np.append(np.arange(10), 5000 + np.arange(10)) + np.random.default_rng(0).normal(0, 0.01, 20)
    assert followed(0.01 * times, 1e-4, 0.01)[1][10].is_first


def test_a_jump_loses_the_phase_and_keeps_the_period():
    clock, ticks = Clock(1e-3, 1e-6), np.arange(500)
    clock.observe(ticks, 1.0002e-3 * ticks, np.full(500, 1e-10))
    clock.move(500)
    clock.jump(0.5004)
    left, _ = clock.observe(ticks[:4], 0.5005 + 1.0002e-3 * ticks[:4], np.full(4, 1e-10))
    assert np.abs(left).max() < 1e-7 and clock.period == pytest.approx(1.0002e-3, rel=1e-5)


def rate_of(times, noise, sizes=None):
    stretch = Stretch(0, times[0])
    for tick, time in enumerate(times):
        stretch.add(tick, time, noise**2, 0.0 if sizes is None else sizes[tick])
    return stretch.rate()


@pytest.mark.parametrize(("walk", "understated"), [(0, 1), (0, 4), (0.5, 1)])
def test_the_rates_interval_holds_whether_or_not_the_source_wanders(walk, understated):
    random = np.random.default_rng(0)
    errors = understated * random.normal(size=(200, 300)) + walk * random.normal(size=(200, 300)).cumsum(axis=1)
    rates = [rate_of(0.01 * np.arange(300) + 1e-5 * row, 1e-5) for row in errors]
    assert 0.9 <= np.mean([abs(rate.hertz - 100) < 1.96 * rate.std for rate in rates]) <= 0.99


def test_a_changing_rate_is_that_of_the_stretchs_middle():
    times = ramp(300, 0.2, 301)
    rate = rate_of(times, 1e-7)
    assert rate.hertz == pytest.approx(300 * (1 + 0.1 * times[-1]), rel=1e-6) and rate.drift == pytest.approx(60, 1e-3)


def test_what_fades_has_a_less_certain_rate():
    times = 0.01 * np.arange(100)
    assert rate_of(times, 1e-6, -times).std == pytest.approx(LATENCY, rel=0.01)  # it fades e-fold in a second
    assert rate_of(times, 1e-6, np.random.default_rng(0).normal(0, 0.1, 100)) == rate_of(times, 1e-6)
