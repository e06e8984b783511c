import numpy as np
import pytest

from neurofri_hw import fri
from tests import echoes
from tests.echoes import TIMES, Trace, bump, ringing, trace


def made(seed=0, **options):
    return trace(np.random.default_rng(seed), **options)


@pytest.mark.parametrize("shape", [ringing, bump])
def test_error_bars_in_clutter_are_neither_narrow_nor_wide(shape):
    score = echoes.trial(40, 0.03, seed=1, shape=shape)
    assert score.ok >= 36 and not score.wild and score.coverage >= 0.88 and 0.4 < score.rms_sigmas < 1.25
    assert score.error < 1.3 * score.matched_filter_error


def test_a_wider_pulse_is_not_split_in_two():
    values = ringing((TIMES - 6) / 1.1) + 0.002 * np.random.default_rng(0).normal(size=len(TIMES))
    found, _ = made()._replace(values=values).decoded(0.02)
    assert found.status == "ok" and found.delays == pytest.approx([6], abs=0.005)


def test_two_overlapping_echoes_are_told_apart():
    found, _ = made(delays=[6, 6.33], amplitudes=[1, 0.6], grain=0.003).decoded(0.02)
    assert found.delays == pytest.approx([6, 6.33], abs=0.003)


def test_no_answer_breaks_a_silence():
    one = made(delays=[3, 8], amplitudes=[1, 0.4], grain=0.003)
    found, _ = one.decoded(0.12)
    rebuilt = one.pulse(TIMES[:, None] - found.delays) @ found.amplitudes[0]
    assert len(found.delays) == 2 and np.abs(rebuilt - one.values).max() < 0.12


def test_a_long_ringing_pulse_is_ambiguous_and_never_a_cycle_off():
    offsets, statuses = np.arange(-3, 3, 0.01), set()
    for seed in range(4):
        noise = np.convolve(np.random.default_rng(seed).normal(size=len(TIMES)), ringing(offsets, 0.4), "same")
        values = ringing(TIMES - 6, 0.9) + 0.06 * noise / noise.std()
        found, _ = Trace(values, [6], [1], fri.MeasuredPulse(offsets, ringing(offsets, 0.9))).decoded(0.1)
        assert found.status != "ok" or found.delays == pytest.approx([6], abs=0.02)
        statuses.add(found.status)
    assert "ambiguous" in statuses


def test_a_strong_wave_of_another_shape_is_a_misfit():
    one = made(delays=[3], amplitudes=[0.5])
    found, _ = one._replace(
        values=one.values + (np.abs(TIMES - 8) < 0.25) * np.sin(70 * TIMES) * 2 + 2 * (TIMES > 8)
    ).decoded(0.03)
    assert found.status == "misfit"


def test_the_least_amplitude_and_the_sign_choose_what_is_reported():
    one = made(shape=bump, delays=[3, 6, 9], amplitudes=[1, 0.3, 0.8], grain=0.003)
    assert one.decoded(0.02, least_amplitude=0.5)[0].delays == pytest.approx([3, 9], abs=0.01)
    upside_down = one._replace(values=-one.values)
    assert upside_down.decoded(0.02, sign=-1)[0].delays == pytest.approx([3, 6, 9], abs=0.01)
    assert not len(upside_down.decoded(0.02, sign=1)[0].delays)


def test_a_constant_baseline_is_ordinary():
    signal = fri.Signal(fri.Dirac(), 1.0, [0.2, 0.55], [1.0, -0.6], mean=0.01)
    found = fri.recover([[fri.encode(signal.filtered(6), 0.2)]], fri.Dirac(), 1.0, 2, 6)
    assert found.status == "ok" and found.delays == pytest.approx([0.2, 0.55], abs=1e-9)
