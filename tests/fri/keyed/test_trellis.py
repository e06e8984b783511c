"""The joint decision of bits and their timing, and the clock."""

import numpy as np
import pytest

from neurofri_hw.fri.inference.clock import Clock
from neurofri_hw.fri.inference.tests import RISKS
from neurofri_hw.fri.keyed.channel import Channel, Lesson, parts_of
from neurofri_hw.fri.keyed.trellis import CELLS, MEMORY, best_path


def heard(bits, lengths, noise, random):
    """Each edge adds a decaying response to the cells."""
    light = np.repeat(bits, lengths)
    counts = np.convolve(np.diff(light, prepend=light[0]), np.exp(-np.arange(4 * CELLS) / 6))[: len(light)]
    return parts_of(counts + noise * random.normal(size=len(light)))


def taught(noise, random):
    bits = random.integers(0, 2, 3000)
    states = np.convolve(bits, 1 << np.arange(MEMORY))[: len(bits)]
    return Channel.learned(Lesson(states, heard(bits, CELLS, noise, random)[CELLS::CELLS]))


def test_the_path_follows_slips_and_a_pause_of_part_of_a_bit():
    random = np.random.default_rng(0)
    bits, lengths = random.integers(0, 2, 400), np.full(400, CELLS)
    bits[200:208] = [0, 1, 1, 1, 1, 1, 1, 0]
    bits[290:310] = np.arange(20) % 2  # where the light rests, a short bit looks like a long pause
    lengths[[50, 100]], lengths[300], lengths[206] = CELLS + 1, CELLS - 1, CELLS + 3
    path = best_path(taught(0.1, random).costs(heard(bits, lengths, 0.1, random)[CELLS:]))
    np.testing.assert_array_equal(path.bits[MEMORY:399], bits[MEMORY:399])
    assert np.mean(path.ends[:399] == (np.cumsum(lengths) - lengths)[:399]) > 0.95


def test_a_sure_bit_is_wrong_less_often_than_stated_and_a_doubtful_one_more():
    random = np.random.default_rng(1)
    bits = random.integers(0, 2, 6000)
    path = best_path(taught(0.6, random).costs(heard(bits, CELLS, 0.6, random)[CELLS:]), with_odds=True)
    wrong = path.bits != bits
    assert (
        wrong[path.sure].mean() < RISKS.bit / 2
        and 0.1 < wrong[~path.sure].mean() < 0.5
        and 0.002 < 1 - path.sure.mean() < 0.2
    )


def test_the_clock_follows_a_drift_and_knows_its_errors():
    random, scores = np.random.default_rng(2), []
    for _ in range(60):
        clock, ticks = Clock(1.0005e-3, 1000), np.arange(0, 100, 2)
        for start in range(0, 3000, 100):
            clock.move(100 * (start > 0))
            true = 1e-3 * (start + ticks) + 2e-11 * (start + ticks) ** 2
            clock.observe(ticks, true + 1e-5 * random.normal(size=50), np.full(50, 1e-10))
        scores.append(
            [(clock.origin - true[0]) / clock.phase_std, (clock.period - 1e-3 - 4e-11 * start) / clock.period_std]
        )
    # A clock that forgets states a little more than it errs.
    assert np.sqrt(np.mean(np.square(scores), axis=0)) == pytest.approx([0.8, 0.8], abs=0.3)


def test_a_jump_loses_the_phase_and_keeps_the_period():
    clock, ticks = Clock(1e-3, 1000), np.arange(500)
    clock.observe(ticks, 1.0002e-3 * ticks, np.full(500, 1e-10))
    clock.move(500)
    clock.jump(0.5004)
    left, _ = clock.observe(ticks[:4], 0.5005 + 1.0002e-3 * ticks[:4], np.full(4, 1e-10))
    assert np.abs(left).max() < 1e-7 and clock.period == pytest.approx(1.0002e-3, rel=1e-5)
