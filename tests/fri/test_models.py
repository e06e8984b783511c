import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from neurofri_hw import fri
from tests.draws import random_signal

TRIANGLE = fri.MeasuredPulse(np.array([-0.02, 0.0, 0.05]), np.array([0.0, 1.0, 0.0]))
SHAPES = [fri.BSpline(3, 0.04), fri.BSpline(1, 0.05), fri.Gaussian(0.02), TRIANGLE, *map(fri.Spline, range(4))]
DELAYS, AMPLITUDES = np.array([0.11, 0.38, 0.71]), np.array([1.0, -0.4, -0.6])


@pytest.mark.parametrize("model", SHAPES, ids=repr)
@pytest.mark.parametrize("order", [0, 1, 3])
def test_convolving_in_time_gives_the_trigonometric_polynomial(model, order):
    signal, kernel = fri.Signal(model, 1.0, DELAYS, AMPLITUDES, mean=0.3), fri.SmsKernel(1.0, 4, order)
    lags = (np.arange(20_000 * (order + 1)) + 0.5) / 20_000 - (order + 1) / 2
    times, polynomial = np.array([0.0, 0.2, 0.55]), signal.filtered(4)
    convolved = [signal(t - lags) @ kernel(lags) / 20_000 for t in times]
    np.testing.assert_allclose(convolved, polynomial(times), atol=1e-6 * polynomial.swing())


@pytest.mark.parametrize(("kernel", "error"), [(fri.SmsKernel(1.0, 4, 2), 1e-12), (fri.SincKernel(1.0, 4), 1e-4)])
def test_a_train_of_diracs_through_a_kernel(kernel, error):
    times, repeats = np.linspace(0, 1, 7), np.arange(-20_000, 20_001)
    convolved = kernel(times[:, None, None] - DELAYS - repeats[:, None]).sum(axis=1) @ AMPLITUDES
    np.testing.assert_allclose(
        convolved, fri.Signal(fri.Dirac(), 1.0, DELAYS, AMPLITUDES).filtered(4)(times), atol=error
    )


@pytest.mark.parametrize("kernel", [fri.SmsKernel(0.1, 4), fri.SmsKernel(0.1, 4, 3), fri.SincKernel(0.1, 4)])
def test_kernels_cancel_aliases(kernel):
    harmonics = np.arange(-12, 13)
    np.testing.assert_allclose(kernel.spectrum(harmonics / 0.1), np.abs(harmonics) <= 4, atol=1e-12)


def test_a_spline_jumps_by_its_amplitudes():
    steps, ramps = (fri.Signal(fri.Spline(degree), 1.0, DELAYS, AMPLITUDES) for degree in (0, 1))
    np.testing.assert_allclose(steps(DELAYS + 1e-6) - steps(DELAYS - 1e-6), AMPLITUDES)
    np.testing.assert_allclose((ramps(DELAYS + 1e-3) - 2 * ramps(DELAYS) + ramps(DELAYS - 1e-3)) / 1e-3, AMPLITUDES)


def test_a_waveform_of_diracs_holds_their_areas():
    values = fri.Signal(fri.Dirac(), 1.0, DELAYS, AMPLITUDES)(np.arange(100) / 100)
    np.testing.assert_allclose(values[[11, 38, 71]] / 100, AMPLITUDES)
    assert np.count_nonzero(values) == 3


@given(st.integers(0, 10**6), st.floats(3, 60))
def test_the_encoder_is_exact_and_misses_nothing(seed, levels):
    signal = random_signal(np.random.default_rng(seed)).filtered(8)
    events = fri.encode(signal, threshold := signal.swing() / levels)
    reference = np.append(events.initial, fri.t_transform(events.polarities, threshold, events.initial))
    np.testing.assert_allclose(signal(events.times), reference[1:], atol=1e-13 * signal.swing())
    grid = np.linspace(0, 1, 5000)
    assert np.abs(signal(grid) - reference[events.times.searchsorted(grid, "right")]).max() < threshold * (1 + 1e-9)


@pytest.mark.parametrize(("excess", "polarities"), [(1e-12, [1, -1, -1]), (-1e-12, [])])
def test_a_crossing_at_the_very_top_of_an_extremum(excess, polarities):
    sine = fri.TrigPolynomial(np.array([0, -0.5j * (1 + excess)]), 1.0)
    assert fri.encode(sine, 1.0, stop=0.9).polarities.tolist() == polarities


@given(st.integers(0, 10**6))
def test_proposition_1_gives_enough_events(seed):
    signal = random_signal(np.random.default_rng(seed)).filtered(5)
    assert len(fri.encode(signal, 0.999 * fri.threshold_bound(signal, 5)).times) >= 11
    assert fri.threshold_bound(signal, 5, channels=3) == pytest.approx(3 * signal.swing() / 11)


def test_the_bound_for_one_dirac_has_its_closed_form():
    signal, times = fri.Signal(fri.Dirac(), 1.0, [0.3], [2.0]), np.arange(100) / 100
    delay, amplitude = fri.cramer_rao_bound(signal, 3, times, 0.1)
    assert delay[0] == pytest.approx(0.1 / (2 * 2 * np.pi * np.sqrt(100 * 2 * (1 + 4 + 9))))
    assert amplitude[0] == pytest.approx(0.1 / np.sqrt(100 * 7))
