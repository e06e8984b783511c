"""The noise of a camera's increments, beside plain NumPy."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from neurofri_hw.fri.inference.tests import OUTLIER_SIGMAS
from neurofri_hw.fri.series.camera import noise
from neurofri_hw.fri.series.camera.equations import Equations
from neurofri_hw.fri.series.camera.increments import Increments
from neurofri_hw.fri.series.camera.model import SENSITIVITY
from neurofri_hw.fri.series.camera.noise import Noise


@pytest.fixture(autouse=True)
def interpreted(monkeypatch):
    """Only compiled code can call these functions as they are."""
    monkeypatch.setattr(noise, "sum_of", np.sum)
    for name, function in list(vars(noise).items()):
        monkeypatch.setattr(noise, name, getattr(function, "py_func", function))


def equations_of(design=None, steepness=None, weights=None, residuals=None, shares=None):
    return Equations(design, steepness, weights, residuals, shares, None)


def test_the_constants_are_the_gaussian_means_that_they_are_said_to_be():
    r = np.linspace(-8, 8, 4001)
    weights, density = (1 + (r / OUTLIER_SIGMAS) ** 2) ** -2, stats.norm.pdf(r)
    assert np.gradient(weights * r, r) @ density / (weights @ density) == pytest.approx(noise.MEAN_SLOPE, rel=0.05)
    assert np.average(np.sqrt(np.abs(r)), weights=weights * density) == pytest.approx(noise.MEAN_ROOT, rel=0.01)


@pytest.mark.parametrize("sigma", [0.004, 0.03])
def test_each_group_is_two_passes_of_reweighted_ridge_regression(sigma):
    random, steps, known = np.random.default_rng(0), np.array([-0.2, 0.3]), Noise(sigma, 0.5, 0.1)
    errors, steepness = random.normal(0.02, sigma, 20) + 0.5 * (np.arange(20) % 9 == 0), random.uniform(0, 4, 20)
    found = equations_of(np.stack((0 * errors, 1 + errors, errors)), steepness, *np.zeros((2, 20)), np.zeros(2))
    noise.weigh(SimpleNamespace(groups=np.array([0, 8, 20]), steps=steps), known, True, found)
    for group, mine in enumerate((slice(0, 8), slice(8, 20))):
        ridge, variances = sigma**2 / (0.1 * steps[group]) ** 2, 1 + 0.5 * steepness[mine]
        offset = np.average([*errors[mine], 0], weights=[*np.ones(len(variances)), ridge])
        for width in (max(OUTLIER_SIGMAS * sigma, noise.FIRST_PASS * abs(steps[group])), OUTLIER_SIGMAS * sigma):
            weights = (1 + (errors[mine] - offset) ** 2 / variances / width**2) ** -2 / variances
            offset = np.average([*errors[mine], 0], weights=[*weights, ridge])
        np.testing.assert_allclose([found.weights[mine], found.residuals[mine]], [weights, errors[mine] - offset])
        # Taking that share of the mean out of the rows gives the normal equations of the ridge regression.
        assert (1 - found.shares[group]) ** 2 == pytest.approx(ridge / (ridge + weights.sum()))


@pytest.mark.parametrize("step", [-0.2, 0.2])
@pytest.mark.parametrize(("share", "plausible"), [(0.35, False), (0.45, True), (2.4, True), (2.6, False)])
def test_a_pixel_with_an_implausible_threshold_is_screened_out(step, share, plausible):
    for screen in (False, True):
        errors, weights = np.full(10, (share - 1) * step), np.empty(10)
        noise.weigh_group(errors, np.zeros(10), weights, step, Noise(0.001, 0.0, 0.1), screen)
        assert weights == pytest.approx(np.full(10, float(plausible or not screen)), abs=1e-3)


def measured(variances, steepness, each=150, threshold=0.2):
    """Of gentle increments and of steep ones, whose mean roots are those of Gaussians with these variances."""
    steepness, counts = np.repeat(steepness, (each, 2 * each)), (each, 2 * each)
    residuals = np.repeat(noise.MEAN_ROOT**2 * np.sqrt(variances), counts) * (-1) ** np.arange(3 * each)
    equations = equations_of(None, steepness, 1 / (1 + 0.3 * steepness), residuals)
    return noise.measured_noise(equations, 3 * each / 4, threshold, Noise(1.0, 0.3, 0.07))


def test_the_jitter_is_how_the_variance_grows_with_the_slope():
    assert measured([0.01 * 1.5, 0.01 * 3], [1, 4]) == pytest.approx((2 * 0.1, 0.5, 0.07))
    assert measured([0.03, 0.12], [1, 4]) == pytest.approx((2 * 0.1, 3, 0.07))  # a third stays, whatever the line says


def test_with_few_increments_or_no_growth_the_noise_is_pooled():
    assert measured([1, 4**4], [1, 4], each=noise.FEWEST_TO_SPLIT - 10)[:2] == pytest.approx((2 * 3**2, 0))
    assert measured([4**4, 1], [1, 4])[:2] == pytest.approx((2 * 2**2, 0))
    assert measured([0, 0], [1, 4]).sigma == 0.2 * noise.FINEST_NOISE


def test_the_expected_times_are_the_regression_of_their_noise_on_the_residual():
    random, known = np.random.default_rng(0), Noise(0.02, 0.3, 0.1)
    (starts, ends, before, after), residuals = random.normal(size=(4, 40)), random.normal(0, 0.1, 40)
    data = Increments(starts, ends, None, None, None, (0, 1), None)
    found = noise.expected_times(data, SimpleNamespace(slope=before), SimpleNamespace(slope=after), residuals, known)
    # A residual is the level's noise, plus each end's slope times its jitter.
    stds = np.sqrt(1 + 0.3 * before**2 + 0.3 * after**2)
    level = np.clip(residuals / stds, -OUTLIER_SIGMAS * 0.02, OUTLIER_SIGMAS * 0.02) / stds
    inverse_slope = after / (after**2 + noise.FLAT**2 * np.mean(after**2))
    np.testing.assert_allclose(found.starts - starts, 0.3 * before * level)
    np.testing.assert_allclose(ends - found.ends, 0.3 * after * level + level * inverse_slope)


def test_a_derivative_shrinks_by_the_share_of_its_increment_that_is_noise():
    design, carried = np.ones((SENSITIVITY + 3, 5)), np.array([5.0, -5, 0, 5, 5])
    equations = equations_of(design, residuals=np.array([0.05, 0.05, 0.05, 1, -1]))
    noise.shorten_derivatives(SimpleNamespace(ends=carried, carried=carried), equations)
    assert (design[:SENSITIVITY] == 1).all() and (design[-1] == 1).all()
    np.testing.assert_allclose(design[SENSITIVITY:-1], [[0.75, 1.25, 1, 0, 2]] * 2)


def test_the_sandwich_is_that_of_the_series_with_the_nuisances_projected_out():
    random = np.random.default_rng(0)
    design, clusters = random.normal(size=(9, 60)), random.integers(0, 12, 60)
    nuisances, series, errors = design[:2].T, design[2:7].T, design[-1]
    series = series - nuisances @ np.linalg.lstsq(nuisances, series)[0]
    scores = np.array([errors[clusters == cluster] @ series[clusters == cluster] for cluster in range(12)])
    expected = np.trace(np.linalg.solve(series.T @ series, scores.T @ scores)) / (5 - 1)
    factor = np.linalg.qr(design[:7].T, mode="r")
    assert noise.sandwich_variance(design, clusters, 12, factor, 2) == pytest.approx(expected)
