import numpy as np
import pytest

from neurofri_hw import fri
from neurofri_hw.fri.encoder import encode_monotonic
from neurofri_hw.fri.problem import Observation, Problem
from neurofri_hw.fri.solvers import estimator_for
from tests import echoes
from tests.echoes import TIMES, Trace, bump, ringing, trace


def made(seed=0, **options):
    return trace(np.random.default_rng(seed), **options)


@pytest.mark.parametrize("shape", [ringing, bump])
@pytest.mark.parametrize("stream", [False, True])
def test_error_bars_in_clutter_are_neither_narrow_nor_wide(shape, stream):
    score = echoes.trial(40, 0.03, 1, shape, stream)
    assert score.ok == 40 and not score.wild and not score.missed
    assert score.coverage >= 0.88 and 0.55 < score.rms_sigmas < 1.25 and score.error < 1.1 * score.matched_filter_error


@pytest.mark.parametrize("shape", [ringing, bump])
def test_the_error_bars_of_distorted_pulses_grow_to_suit(shape):
    score = echoes.trial(50, 0.03, 1, shape, stream=True, kinds=echoes.VARIED)
    assert score.ok == 50 and not score.wild and not score.missed
    assert 0.9 < score.coverage < 0.995 and 0.6 < score.rms_sigmas < 1.15


DISTORTED = {
    "wider, ringing": (ringing, ringing((TIMES - 6) / 1.1)),
    "twice as wide": (bump, bump((TIMES - 6) / 2)),
    "clipped": (bump, np.minimum(2 * bump(TIMES - 6), 1)),
    "clipped, ringing": (ringing, np.clip(3 * ringing(TIMES - 6), -1, 1)),
    "saturated, ringing": (ringing, np.clip(20 * ringing(TIMES - 6), -1, 1)),
}


@pytest.mark.parametrize("name", DISTORTED)
def test_a_distorted_pulse_is_reported_once_with_a_lower_match(name):
    shape, wave = DISTORTED[name]
    clean = made(shape=shape, delays=[2], amplitudes=[1], speckle=0.003)
    found, _ = clean._replace(values=clean.values + wave).decoded(0.02, least_amplitude=0.3)
    assert found.status == "ok" and len(found.delays) == 2 and abs(found.delays[1] - 6) < 3 * found.delay_std[1] + 1e-3
    assert found.match[1] < 0.97 < found.match[0] and found.delay_std[1] > found.delay_std[0]


@pytest.mark.parametrize("shape", [ringing, bump])
@pytest.mark.parametrize("apart", [0.2, 0.25, 0.3, 0.33, 0.4, 0.5, 0.8])
def test_clean_echoes_are_told_apart_at_every_spacing(shape, apart):
    pair = made(shape=shape, delays=[6, 6 + apart], amplitudes=[1, 0.6], speckle=0.003, white=0.002)
    found, _ = pair.decoded(0.01)
    assert found.delays == pytest.approx(pair.delays, abs=0.003 if shape is ringing else 0.015)


def test_distorted_pulses_that_the_eye_tells_apart_are_two():
    values = bump(TIMES - 6, 0.05) + 0.8 * bump(TIMES - 6.2, 0.05)
    found, _ = Trace(values, [], [], echoes.PULSES[bump]).decoded(0.02)
    assert found.delays == pytest.approx([6, 6.2], abs=0.01)


def test_a_clipped_echo_with_a_tail_is_one_pulse():
    values = np.clip(8 * ringing(TIMES - 6) + 0.8 * ringing(TIMES - 6.5), -1, 1)
    found, _ = Trace(values, [], [], echoes.PULSES[ringing]).decoded(0.02)
    assert len(found.delays) == 1 and len(found.unexplained) == 1


def test_the_undershoot_of_a_wider_pulse_is_no_pulse():
    values = bump(TIMES - 6, 0.2) - 0.6 * bump(TIMES - 6.4)
    found, _ = Trace(values, [], [], echoes.PULSES[bump]).decoded(0.02)
    assert len(found.delays) == 1 and found.amplitudes[0, 0] > 0 and len(found.unexplained) == 1


def test_an_exact_signal_stays_exact():
    signal = fri.Signal(fri.Gaussian(0.1), 12.0, [3.0, 3.3, 8.0], [1.0, 0.6, -0.5])
    events = encode_monotonic(signal, np.linspace(0, 12, 6001), 0.07)
    found = estimator_for(Problem(signal.model, 12.0, None, None, filtered=False)).fit(Observation.of([[events]], 12.0))
    assert found.delays == pytest.approx(signal.delays, abs=1e-9) and found.match.min() > 0.9999
    assert found.amplitudes[0] == pytest.approx(signal.amplitudes, abs=1e-8)


@pytest.mark.parametrize("shape", [ringing, bump])
@pytest.mark.parametrize("least", [0, 1e-4])
def test_noise_alone_holds_no_pulse(shape, least):
    noises = (made(seed, shape=shape, delays=[6], amplitudes=[0], speckle=0.05) for seed in range(15))
    assert not any(len(noise.decoded(0.02, least_amplitude=least)[0].delays) for noise in noises)


def test_pulses_that_fill_the_trace_are_not_noise():
    dense = made(
        shape=bump, delays=np.arange(0.4, 11.8, 0.62), amplitudes=np.tile([1, 0.6, 0.8], 7)[:19], speckle=0.003
    )
    assert dense.decoded(0.02, sign=1)[0].delays == pytest.approx(dense.delays, abs=0.01)


def test_the_work_does_not_grow_with_a_silence():
    one = made(delays=[6], amplitudes=[1], speckle=0.003)
    seen = Observation.of([[fri.encode_samples(TIMES, one.values, 0.03)]], 1e10)
    found = estimator_for(Problem(one.pulse, 1e10, None, None, filtered=False, repeats=False)).fit(seen)
    assert found.delays == pytest.approx([6], abs=0.002)


def test_no_answer_breaks_a_silence():
    one = made(delays=[3, 8], amplitudes=[1, 0.4], speckle=0.003)
    found, _ = one.decoded(0.12)
    rebuilt = one.pulse(TIMES[:, None] - found.delays) @ found.amplitudes[0]
    assert len(found.delays) == 2 and np.abs(rebuilt - one.values).max() < 0.12


def test_the_error_bar_of_a_long_ringing_pulse_spans_the_cycles_that_fit():
    offsets, widest = np.arange(-3, 3, 0.01), 0
    for seed in range(4):
        noise = np.convolve(np.random.default_rng(seed).normal(size=len(TIMES)), ringing(offsets, 0.4), "same")
        values = ringing(TIMES - 6, 0.9) + 0.06 * noise / noise.std()
        found, _ = Trace(values, [6], [1], fri.MeasuredPulse(offsets, ringing(offsets, 0.9))).decoded(0.1)
        assert len(found.delays) == 1 and abs(found.delays[0] - 6) < 3 * found.delay_std[0] < 1
        widest = max(widest, found.delay_std[0])
    assert widest > 0.02  # the noise alone would give a tenth of that


def test_a_pulse_of_too_many_cycles_is_refused():
    offsets = np.linspace(-3, 3, 6001)
    found, _ = made()._replace(pulse=fri.MeasuredPulse(offsets, ringing(offsets, 0.9, 100))).decoded(0.03)
    assert found.status == "ill_conditioned" and "cycles" in found.reason


ODD_WAVES = {
    "a transmit burst": (np.abs(TIMES - 3) < 1.2) * np.clip(3 * np.sin(31.4 * TIMES), -1, 1),
    "another frequency": (np.abs(TIMES - 3) < 1.2) * np.sin(70 * TIMES),
    "a box": (np.abs(TIMES - 3) < 0.5) * 1.0,
    "a step": (TIMES > 3) * 1.0,
}


@pytest.mark.parametrize("shape", [ringing, bump])
@pytest.mark.parametrize("name", ODD_WAVES)
def test_an_odd_wave_costs_only_its_own_span(shape, name):
    one = made(1, shape=shape, delays=[7, 10], amplitudes=[0.8, 0.5])
    found, _ = one._replace(values=one.values + ODD_WAVES[name]).decoded(0.03, least_amplitude=0.2)
    assert found.status == "ok" and found.delays == pytest.approx([7, 10], abs=0.01) and "not explained" in found.reason
    (begin, end), *others = found.unexplained
    assert 1.4 < begin < 3 < end < 4.6 and not others
    assert not one.decoded(0.03, least_amplitude=0.2)[0].unexplained


def test_a_count_is_honoured():
    one = made(delays=[3, 6, 9], amplitudes=[1, 0.4, 0.8])
    two, _ = one.decoded(0.03, count=2)
    ((begin, end),) = two.unexplained
    assert two.delays == pytest.approx([3, 9], abs=0.01) and begin < 6 < end
    assert one.decoded(0.03, count=4)[0].status == "ill_conditioned"
    assert one.decoded(0.03, count=2, repeats=True)[0].status == "misfit"


@pytest.mark.parametrize(("shape", "harmonics"), [(ringing, 100), (bump, 50)])
def test_behind_a_kernel_clutter_is_noise_and_a_wrong_count_is_caught(shape, harmonics):
    one = made(shape=shape, delays=[3, 3.3, 9], amplitudes=[1, 0.7, 0.5], speckle=0.003)
    found = one.through_the_kernel(0.01, harmonics, count=3)
    assert found.status == "ok" and (np.abs(found.delays - one.delays) < 4 * found.delay_std).all()
    assert found.delay_std.max() < 0.01
    assert one.through_the_kernel(0.01, harmonics, count=2).status == "misfit"
    assert one.through_the_kernel(0.01, harmonics, count=4).status != "ok"


def test_behind_a_kernel_exact_pulses_stay_exact_however_close():
    signal = fri.Signal(fri.Gaussian(0.01), 1.0, [0.3, 0.305, 0.7], [1.0, 0.8, 0.6])
    events = [[fri.encode(signal.filtered(24), 0.001)]]
    for count in (3, None):
        assert fri.recover(events, signal.model, 1.0, count, 24).delays == pytest.approx(signal.delays, abs=1e-9)
    assert fri.recover(events, signal.model, 1.0, 2, 24).status == "misfit"


def test_the_least_amplitude_and_the_sign_choose_what_is_reported():
    one = made(shape=bump, delays=[3, 6, 9], amplitudes=[1, 0.3, 0.8], speckle=0.003)
    assert one.decoded(0.02, least_amplitude=0.5)[0].delays == pytest.approx([3, 9], abs=0.01)
    upside_down = one._replace(values=-one.values)
    assert upside_down.decoded(0.02, sign=-1)[0].delays == pytest.approx([3, 6, 9], abs=0.01)
    assert not len(upside_down.decoded(0.02, sign=1)[0].delays)


def test_a_constant_baseline_is_ordinary():
    signal = fri.Signal(fri.Dirac(), 1.0, [0.2, 0.55], [1.0, -0.6], mean=0.01)
    found = fri.recover([[fri.encode(signal.filtered(6), 0.2)]], fri.Dirac(), 1.0, 2, 6)
    assert found.status == "ok" and found.delays == pytest.approx([0.2, 0.55], abs=1e-9)
