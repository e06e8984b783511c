"""Each estimate of the noise beside its definition."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import linalg, signal, stats

from neurofri_hw.fri.inference import tests
from neurofri_hw.fri.inference.noise import MAD_TO_SIGMA, WHITE_FLOOR, Noise
from neurofri_hw.fri.no_kernel.noise import FEWEST_REPEATS, REMEMBERED_FITS, Measured, disagreement, is_regular
from neurofri_hw.fri.periodic.noise import DISCORDANT, PhaseNoise


def coloured(samples=200, lags=6):
    random = np.random.default_rng(samples)
    residual, quiet = signal.lfilter([1], [1, -0.6], random.normal(size=(2, samples))), random.random(samples) < 0.8
    return residual, quiet, Noise.measure(residual, quiet, lags)


def test_the_limits_are_the_quantiles_that_they_are_named_for():
    assert tests.z_limit(0.05) == pytest.approx(stats.norm.isf(0.025))
    assert tests.chi_squared_limit(1, 0.01) == pytest.approx(stats.chi2.isf(0.01, 1))
    assert tests.chi_squared_limit(3, 0.01, 7) == pytest.approx(3 * stats.f.isf(0.01, 3, 7))
    assert tests.chi_squared_limit(0, 0.01) == tests.chi_squared_limit(-2, 0.01) == 1
    assert Measured(3.0, 4).widened == pytest.approx(3 * (stats.t.isf(0.025, 4) / stats.norm.isf(0.025)) ** 2)
    assert tests.detection_limit(9, 4) == pytest.approx(stats.t.isf(tests.RISKS.false_alarm / 4, 9))
    assert tests.detection_limit(0.2) == pytest.approx(stats.cauchy.isf(tests.RISKS.false_alarm))
    assert 1 / stats.norm.isf(0.25) == pytest.approx(MAD_TO_SIGMA, rel=1e-5)


@pytest.mark.parametrize("added", [1, 3])
def test_each_further_innovation_needs_its_own_bayes_factor(added):
    factor = tests.RISKS.needless**-added
    assert tests.is_needed(7 + np.log(1.1 * factor), 7, added) and not tests.is_needed(
        7 + np.log(0.9 * factor), 7, added
    )


def test_the_autocovariance_is_the_tapered_mean_of_the_quiet_products():
    residual, quiet, noise = coloured()
    products = [
        [row[n] * row[n + lag] for n in range(200 - lag) if quiet[n] and quiet[n + lag]]
        for row in residual
        for lag in range(6)
    ]
    expected = np.reshape([np.mean(one) for one in products], (2, 6)) * signal.windows.hann(13)[6:-1]
    expected[:, 0] *= 1 + WHITE_FLOOR
    assert noise.samples == pytest.approx(quiet.sum())
    np.testing.assert_allclose(noise.covariance(9), [linalg.toeplitz([*row, 0, 0, 0]) for row in expected])


def test_a_negative_spectrum_is_lifted_to_the_floor():
    noise = Noise(np.array([[1.0, 2.0], [3.0, -4.0]]), np.ones(2))  # tapered, their spectra reach down to -1
    np.testing.assert_allclose(noise.autocovariance, [[2 + WHITE_FLOOR, 1], [4 + 3 * WHITE_FLOOR, -2]])


@pytest.mark.parametrize("taps", [3, 10])
def test_the_noise_behind_a_filter_is_its_quadratic_form(taps):
    noise, filters = coloured()[2], np.random.default_rng(0).normal(size=(2, taps))
    own = np.array([np.correlate(one, one, "full") for one in filters])
    stds, dof = noise.through(own[:, taps - 1 :])
    np.testing.assert_allclose(stds**2, np.einsum("si,sij,sj->s", filters, noise.covariance(taps), filters))
    assert dof == pytest.approx(noise.samples / max((row @ row) / row.max() ** 2 for row in own))


@pytest.mark.parametrize(("most", "weight"), [(1000, 1), (25, 0.25)])
def test_earlier_windows_count_for_so_many_samples_at_most(most, weight):
    now, earlier = (
        Noise(np.array([[8.0, 4]]), np.array([10.0, 9])),
        Noise(np.array([[40.0, 20]]), np.array([100.0, 80])),
    )
    pooled = now.pooled_with(earlier, most)
    assert pooled.products.tolist() == [[8 + 40 * weight, 4 + 20 * weight]] and now.pooled_with(None, most) is now
    assert pooled.pairs.tolist() == [10 + 100 * weight, 9 + 80 * weight]


@pytest.mark.parametrize("fits", [1, FEWEST_REPEATS - 1, FEWEST_REPEATS, 20])
def test_disagreement_is_the_variance_between_groups(fits):
    random = np.random.default_rng(0)
    scores, stds = random.normal(size=(fits, 4)) + np.array([3, -3, 0, 0]), random.uniform(1, 2, fits)
    found = disagreement(scores * stds[:, None], np.ones((fits, 4)), stds**2)
    if fits < FEWEST_REPEATS:
        assert found == pytest.approx((4 / 3 * (scores**2).mean(axis=0).sum(), 3 * fits))
    else:  # each group's lasting lead is taken out
        assert found == pytest.approx((4 / 3 * scores.var(axis=0, ddof=1).sum(), 3 * (fits - 1)))


@pytest.mark.parametrize(
    ("members", "enough"), [([5, 5, 5, 0], False), ([3, 3, 2, 2], True), ([9, 1, 1, 1], False), ([0] * 4, False)]
)
def test_disagreement_needs_four_groups_of_like_sizes(members, enough):
    assert (disagreement(np.ones((1, 4)), np.array([members]), np.ones(1)) is not None) == enough


@pytest.mark.parametrize(
    ("odd", "length", "regular"), [(9, 1.3, True), (11, 1.3, False), (11, 0.7, False), (40, 1.15, True)]
)
def test_a_flickers_cycles_are_nearly_all_alike(odd, length, regular):
    assert is_regular(0.01 * np.where(np.arange(100) < odd, length, 1)) == regular


def match(size, discord=3.0, groups=4):
    """Its groups pull by `size` standard deviations either way, beside a pull that all its events share."""
    members = np.array([3.0, 3, 2, 2])[:groups]
    pulls = 0.5 * size * np.array([1, -1, 1, -1])[:groups] + 7 * members
    return SimpleNamespace(members=members, pulls=pulls, variance=0.25, discord=discord)


def test_a_phases_variance_is_scaled_by_the_disagreement_and_by_unusual_discord():
    groups = 10**2 / 26
    noise, dispersion = PhaseNoise([match(2)]), Measured(16 * groups / (groups - 1), groups - 1).widened
    assert noise.variance(match(0)) == pytest.approx(0.25 * dispersion)
    assert noise.variance(match(0, 3 * DISCORDANT * 5)) == pytest.approx(5 * 0.25 * dispersion)
    assert PhaseNoise([match(2, groups=2)]).variance(match(0)) == 0.25
    assert PhaseNoise().variance(match(0, DISCORDANT * 5)) == 5 * 0.25


def test_the_phase_noise_is_measured_again_as_its_matches_double_and_then_at_a_steady_pace():
    noise, renewed = PhaseNoise(), []
    for count, size in enumerate(np.random.default_rng(0).normal(size=2 * REMEMBERED_FITS), 1):
        before = noise.dispersion
        noise.add(match(size))
        if noise.dispersion != before:
            renewed.append(count)
    assert renewed[:5] == [1, 2, 4, 8, 16] and np.diff(renewed[-3:]).tolist() == [REMEMBERED_FITS // 2] * 2
