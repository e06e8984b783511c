"""Which cycle a window's innovations are in, on cases that can be worked by hand."""

import numpy as np
import pytest

from neurofri_hw.fri.inference.clock import Clock
from neurofri_hw.fri.inference.following import MOST_MISSES, Follower

PERIOD, PLACES, VARIANCES = 0.01, np.array([0, 0.2, 0.7]), np.array([1, 2, 4]) * 1e-10
SHARES = np.array([4, 2, 1]) / 7


def seen(follower, cycle, shift=0.0, late=0.0):
    """The innovations of one cycle, as a window that begins at a whole period holds them."""
    phases = (PLACES + 0.1 + shift + late) % 1
    order = np.argsort(phases)
    return follower.follow((PERIOD * (cycle + phases[order])).tolist(), VARIANCES[order].tolist())


def locked(cycles=10):
    follower = Follower(Clock(PERIOD, 1e-6))
    return follower, [seen(follower, cycle) for cycle in range(cycles)]


def test_a_tick_is_the_weighted_mean_of_its_innovations():
    follower, ticks = locked()
    assert [(tick.number, tick.is_first) for tick in ticks] == [(n + 1, n == 0) for n in range(10)]
    np.testing.assert_allclose([tick.time for tick in ticks], PERIOD * (np.arange(10) + 0.1))
    np.testing.assert_allclose([tick.variance for tick in ticks], 1 / (1 / VARIANCES).sum())
    np.testing.assert_allclose([tick.lags for tick in ticks], [PLACES] * 10, atol=1e-9)
    late = np.array([1, -1, 3]) * 1e-3
    tick = seen(follower, 13, late=late)
    assert (tick.number, follower.ticks) == (14, 11)
    assert tick.time == pytest.approx(PERIOD * (13.1 + SHARES @ late), abs=1e-12)
    assert tick.lags == pytest.approx(PLACES + late - SHARES @ late)


def test_the_first_tick_sets_the_clocks_phase():
    follower, (tick,) = locked(1)
    alone = Clock(PERIOD, 1e-6)
    alone.jump(tick.time)
    alone.tick(tick.time, tick.variance)
    assert (follower.clock.origin, follower.clock.phase_std) == pytest.approx((alone.origin, alone.phase_std))


@pytest.mark.parametrize(
    ("slide", "orders"), [(0.01, [[0, 1, 2], [1, 2, 0], [2, 0, 1]]), (-0.01, [[0, 1, 2], [2, 0, 1]])]
)
def test_an_innovation_keeps_its_identity_over_the_windows_border(slide, orders):
    follower = Follower(Clock(PERIOD * (1 + slide), 1e-6))
    times = PERIOD * (1 + slide) * (np.arange(90)[:, None] + PLACES + 0.102).ravel()
    firsts = times.searchsorted(PERIOD * np.arange(85 if slide > 0 else 25))
    ticks = [follower.follow(times[first : first + 3].tolist(), [1e-10] * 3) for first in firsts]
    assert [order for n, tick in enumerate(ticks) if (order := tick.order) != ticks[n - 1].order or not n] == orders
    assert not any(tick.is_first for tick in ticks[1:])
    cycles = [(tick.time - ticks[0].time) / PERIOD / (1 + slide) for tick in ticks]
    assert cycles == pytest.approx([tick.number - 1 for tick in ticks], abs=1e-6)


def test_after_a_jump_each_innovation_is_known_by_the_spacing():
    follower, _ = locked()
    *missed, tick = (seen(follower, 10 + n, 0.75) for n in range(MOST_MISSES))
    assert missed == [None] * (MOST_MISSES - 1) and follower.ticks == 1
    assert tick.is_first and tick.order == [2, 0, 1] and tick.lags == pytest.approx(PLACES, abs=1e-6)
    assert tick.time == pytest.approx(PERIOD * (9 + MOST_MISSES + 0.85))
    assert follower.clock.period_std >= 1e-6 and seen(follower, 10 + MOST_MISSES, 0.75).number == tick.number + 1


def test_another_count_is_followed_only_once_it_lasts():
    follower, _ = locked()
    for start in (10, 20):
        assert not any(follower.follow([PERIOD * (start + n)], [1e-10]) for n in range(MOST_MISSES - 1))
        assert not seen(follower, start + MOST_MISSES).is_first
    ticks = [follower.follow([PERIOD * (30 + n)], [1e-10]) for n in range(MOST_MISSES)]
    assert ticks[-1].is_first and ticks[-1].lags == [0] and not any(ticks[:-1])
    assert not any(seen(follower, 40 + n) for n in range(MOST_MISSES - 1))


@pytest.mark.parametrize(("cycle", "is_first"), [(8.5, False), (7.5, True)])
def test_a_time_before_the_last_cycle_starts_the_count_anew(cycle, is_first):
    tick = seen(locked()[0], cycle)
    assert bool(tick and tick.is_first) == is_first


@pytest.mark.parametrize(("late", "is_taken"), [(0.24, True), (-0.24, True), (0.26, False), (-0.26, False)])
def test_however_noisy_a_tick_is_it_is_not_counted_a_quarter_of_a_period_off(late, is_taken):
    follower = Follower(Clock(2.0, 1e-6, fastest=1e-6))
    follower.follow([0.0], [0.0])
    assert (follower.follow([2 * (1 + late)], [0.5**2]) is not None) == is_taken


@pytest.mark.parametrize(("cycles", "is_first"), [(120, False), (130, True)])
def test_cycles_are_counted_until_the_phase_may_be_an_eighth_off(cycles, is_first):
    follower = Follower(Clock(2.0, 2e-3, fastest=1e-12))
    follower.follow([0.0], [0.0])
    assert follower.follow([2.0 * cycles], [1e-8]).is_first == is_first
