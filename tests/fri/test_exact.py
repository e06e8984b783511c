"""Ideal events."""

import numpy as np
import pytest

from neurofri_hw import fri
from neurofri_hw.fri.estimate import pair_delays
from tests.draws import random_signal
from tests.fri.test_models import TRIANGLE

DELAYS = np.array([0.22, 0.35, 0.46, 0.62, 0.79])
AMPLITUDES = np.array([[0.49, -0.65, 0.47, -0.52, 0.21], [-0.3, 0.5, 0.6, -0.2, -0.6]])
MODELS = [fri.Dirac(), fri.BSpline(3, 0.1), fri.Gaussian(0.02), TRIANGLE, *map(fri.Spline, range(3))]
methods = pytest.mark.parametrize("method", ["auto", "paper"])


def events_of(model, amplitudes, harmonics, levels, delays=DELAYS):
    signal = fri.Signal(model, 1.0, delays, amplitudes).filtered(harmonics)
    return fri.encode(signal, signal.swing() / levels)


@methods
@pytest.mark.parametrize(
    ("model", "delays", "amplitudes"),
    [(fri.Dirac(), np.arange(2, 7) / 8, np.ones(5)), (fri.BSpline(3, 0.1), DELAYS, [0.49, -0.65, 0.47, -0.52, 0.22])],
)
def test_the_papers_examples(model, delays, amplitudes, method):
    found = fri.recover([[events_of(model, amplitudes, 5, 11.5, delays)]], model, 1.0, 5, 5, method=method)
    np.testing.assert_allclose(found.delays, delays, rtol=0, atol=1e-12)
    np.testing.assert_allclose(found.amplitudes[0], amplitudes, rtol=0, atol=1e-10)


@methods
@pytest.mark.parametrize("model", MODELS, ids=repr)
@pytest.mark.parametrize("layout", ["single", "simo", "mimo", "no f(t0)"])
def test_every_model_and_layout(model, layout, method):
    signals = [[events_of(model, row, 7, 30.5)] for row in AMPLITUDES[: 1 + (layout == "mimo")]]
    if layout == "simo":
        signals = [[events_of(model, AMPLITUDES[0], 7, levels) for levels in (6.3, 7.4, 8.5, 9.7)]]
    if layout == "no f(t0)":
        signals = [[signals[0][0]._replace(initial=None)]]
    found = fri.recover(signals, model, 1.0, 5, 7, method=method)
    assert found.status == "ok", found.reason
    np.testing.assert_allclose(found.delays, DELAYS, rtol=0, atol=1e-8)
    np.testing.assert_allclose(found.amplitudes, AMPLITUDES[: len(signals)], rtol=0, atol=1e-6)


def test_block_annihilation_beats_averaging_the_channels():
    random, block, averaged = np.random.default_rng(0), [], []
    for _ in range(100):
        delays = random_signal(random).delays
        sums = random.uniform(0.5, 1, (6, 5)) * random.choice([-1, 1], (6, 5))
        sums = sums @ np.exp(-2j * np.pi * np.outer(delays, np.arange(-6, 7)))
        sums += 0.03 * (random.standard_normal(sums.shape) + 1j * random.standard_normal(sums.shape))
        block.append(pair_delays(fri.block_annihilation(sums, 5), delays, 1)[1])
        averaged.append(np.mean([pair_delays(fri.block_annihilation(row, 5), delays, 1)[1] for row in sums], axis=0))
    assert np.std(block) < 0.5 * np.std(averaged)


@methods
def test_what_cannot_be_decoded_gets_a_reason_and_no_numbers(method):
    wide, dirac = fri.BSpline(3, 0.25), fri.Dirac()
    twins = np.array([0.2, 0.2 + 1e-9, 0.5, 0.6, 0.8])
    for status, word, model, events, harmonics in (
        ("ill_conditioned", "vanishes at harmonic 4", wide, events_of(wide, AMPLITUDES[0], 5, 30), 5),
        ("insufficient", "threshold", dirac, events_of(dirac, AMPLITUDES[0], 5, 2), 5),
        ("insufficient", "0 events", dirac, fri.Events(np.empty(0), np.empty(0), 1.0, 0.0), 5),
        ("ill_conditioned", "too near", dirac, events_of(dirac, np.ones(5), 7, 30, twins), 7),
        ("ambiguous", "harmonics", dirac, events_of(dirac, AMPLITUDES[0], 5, 30)._replace(initial=None), 5),
    ):
        found = fri.recover([[events]], model, 1.0, 5, harmonics, method=method)
        assert (found.status, word in found.reason, found.delays.size) == (status, True, 0), found.reason


@pytest.mark.slow
def test_thresholds_at_the_bound_of_proposition_2_never_give_a_wrong_ok():
    random, statuses = np.random.default_rng(2), set()
    for _ in range(200):
        signal = random_signal(random)
        filtered = signal.filtered(5)
        bound = fri.threshold_bound(filtered, 5, channels=4)
        channels = [fri.encode(filtered, bound * share) for share in random.uniform(0.8, 1, 4)]
        found = fri.recover([channels], fri.Dirac(), 1.0, 5, 5)
        statuses.add(found.status)
        if found.status == "ok":
            assert (np.abs(pair_delays(found.delays, signal.delays, 1)[1]) < 1e-9 + 6 * found.delay_std.max()).all()
    assert {"ok", "insufficient"} <= statuses
