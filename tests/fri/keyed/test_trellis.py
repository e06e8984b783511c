"""The joint decision of bits and their timing, and the clock."""

import numpy as np
import pytest

from neurofri_hw.fri.inference.tests import RISKS
from neurofri_hw.fri.keyed.channel import PARTS, Channel, TrainingSet, _products, parts_of
from neurofri_hw.fri.keyed.trellis import CELLS, MEMORY, best_path


def heard(bits, lengths, noise, random):
    """Each edge adds a decaying response to the cells."""
    light = np.repeat(bits, lengths)
    counts = np.convolve(np.diff(light, prepend=light[0]), np.exp(-np.arange(4 * CELLS) / 6))[: len(light)]
    return parts_of(counts + noise * random.normal(size=len(light)))


def taught(noise, random):
    bits = random.integers(0, 2, 3000)
    states = np.convolve(bits, 1 << np.arange(MEMORY))[: len(bits)]
    return Channel.learned(TrainingSet(states, heard(bits, CELLS, noise, random)[CELLS::CELLS]))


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
    assert wrong[path.sure].mean() < RISKS.bit / 2
    # A doubtful bit is wrong with a probability between the risk and a half, and those make up most of the errors.
    assert wrong[~path.sure].mean() == pytest.approx((RISKS.bit + 0.5) / 2, rel=0.25)
    assert 0.75 < wrong[~path.sure].sum() / wrong.sum() < 0.95


def test_the_compiled_parts_and_products_are_numpys():
    counts = np.random.default_rng(0).normal(size=40)
    cells = np.lib.stride_tricks.sliding_window_view(np.pad(counts, (2 * CELLS, 0)), 2 * CELLS)
    parts = parts_of(counts)
    np.testing.assert_allclose(parts, cells.reshape(len(cells), 2 * PARTS, -1).sum(axis=2))
    np.testing.assert_allclose(_products(parts), np.einsum("ri,rj->rij", parts, parts).reshape(len(parts), -1))


def test_the_costs_of_all_states_at_once_are_the_likelihoods_of_each():
    random = np.random.default_rng(0)
    channel, parts, states = taught(0.3, random), random.normal(size=(50, 2 * PARTS)), random.integers(0, 32, 50)
    plain = -channel.log_likelihoods(TrainingSet(states, parts)) - channel.log_volumes.min()
    np.testing.assert_allclose(channel.costs(parts)[np.arange(50), states], plain, rtol=1e-5)
