"""The clumps of a busy read-out."""

import numpy as np
import pytest

from neurofri_hw.fri.no_kernel.read_out import read_out_cycle, unclumped


def clumps(gaps_us, size=20):
    """Of a steady stream of events. A row is read every microsecond."""
    return 1e-6 * (np.cumsum(gaps_us)[:, None] + np.arange(size) // 4).ravel()


def test_clumps_are_spread_evenly_also_where_the_cycle_grows():
    times = clumps([101] * 200 + [233] * 10 + [101] * 20)
    cycle = read_out_cycle(times, np.ones(len(times), bool))
    steps = np.diff(unclumped(times, times > 0, cycle))
    assert cycle == pytest.approx(97e-6) and steps.min() > 0 and steps.max() < 15e-6


def test_a_silence_is_not_filled():
    times = clumps([101] * 50 + [5000] + [101] * 50)
    assert np.diff(unclumped(times, times > 0, 97e-6)).max() > 4800e-6


def test_frames_are_a_cycle_and_free_events_have_none():
    times = np.sort(np.random.default_rng(0).integers(0, 10**6, 500))
    assert read_out_cycle(times / 1e6, times > 0) == 0
    assert read_out_cycle(times // 200 * 200e-6, times > 0) == pytest.approx(200e-6)
