"""The mixed model of a wave beside the same Gaussian, written as one covariance of all its rows."""

from functools import cache
from itertools import product

import numpy as np
import pytest
from scipy import linalg, special, stats

from neurofri_hw.fri.inference import shape_error as model
from neurofri_hw.fri.inference.shape_error import HYPOTHESES, Linearised, Population, Posterior, WaveNoise
from neurofri_hw.fri.inference.tests import RISKS, WILD_SIGMAS

SIGNALS, ROWS, OWN, PULSES = 2, 7, 3, 2


@cache
def wave():
    """Its noise, a fit, and the covariance of each signal's rows under each spectrum and size."""
    random = np.random.default_rng(0)
    stationary = np.array([size * linalg.toeplitz(0.5 ** np.arange(ROWS)) for size in (0.02, 0.05)])
    data, envelope = random.normal(size=(SIGNALS, ROWS)), random.uniform(0.5, 2, (SIGNALS, ROWS))
    correlations = np.array([[[1, 0.6, 0.2]], [[1, -0.3, 0]]])
    shapes = []
    for levels, rms in zip(data, envelope):
        across = linalg.null_space(levels[None]) @ linalg.null_space(levels[None]).T
        local = (np.outer(rms, rms) * linalg.toeplitz([*one[0], *[0] * (ROWS - 3)]) for one in correlations)
        shapes.append([*(across @ one @ across for one in local), np.diag(rms**2)])
    covariances = [
        stationary + size**2 * np.tensordot(shares, shapes, (0, 1)) for shares in model.SPECTRA for size in model.SIZES
    ]
    sizes = (SIGNALS, ROWS, OWN), (SIGNALS, OWN), (SIGNALS, ROWS, 4 * PULSES), 4 * PULSES, (SIGNALS, ROWS)
    fit = Linearised(*(scale * random.normal(size=size) for scale, size in zip((1, 1, 1, 0.1, 0.3), sizes)))
    return WaveNoise(stationary, data, envelope, correlations), fit, covariances


def test_the_evidence_and_the_errors_are_those_of_one_gaussian():
    noise, fit, covariances = wave()
    design = np.hstack((linalg.block_diag(*fit.own), np.vstack(fit.shared)))
    values = np.append(fit.own_values, fit.shared_values)
    data, likelihoods, errors = fit.residual.ravel() + design @ values, [], []
    spreads = list(product(zip(model.WIDTH_SPREADS, model.CLIPPING_SPREADS), model.PHASE_SPREADS))
    for rows, ((width, clipping), phase) in product(covariances, spreads):
        prior = np.diag(np.append(np.ones(SIGNALS * OWN), np.repeat([1, width, phase, clipping], PULSES)) ** 2)
        total = linalg.block_diag(*rows) + design @ prior @ design.T
        gain = prior @ design.T @ np.linalg.inv(total)
        likelihoods.append(-(np.linalg.slogdet(total)[1] + data @ np.linalg.solve(total, data)) / 2)
        errors.append(np.diag(prior - gain @ design @ prior) + (gain @ data - values) ** 2)
    posterior, log_prior = noise.posterior(fit), np.random.default_rng(1).normal(size=HYPOTHESES)
    np.testing.assert_allclose(posterior.log_likelihood.ravel(), likelihoods, atol=1e-5)
    assert posterior.log_evidence == pytest.approx(special.logsumexp(likelihoods, b=1 / len(likelihoods)), abs=1e-5)
    probabilities = special.softmax(likelihoods + log_prior.ravel())
    np.testing.assert_allclose(posterior.probabilities(log_prior).ravel(), probabilities, atol=1e-6)
    own, shared = posterior.squared_errors(probabilities.reshape(HYPOTHESES))
    expected = probabilities @ errors
    np.testing.assert_allclose(own.ravel(), expected[: own.size], rtol=1e-6)
    np.testing.assert_allclose(shared[:PULSES], expected[own.size :][:PULSES], rtol=1e-6)


def test_a_sum_of_rows_has_the_mean_variance_of_the_hypotheses():
    noise, _, covariances = wave()
    random = np.random.default_rng(0)
    filters, probabilities = random.normal(size=(SIGNALS, 3, ROWS)), special.softmax(random.normal(size=HYPOTHESES))
    expected = np.einsum("hw,sfi,hsij,sfj->f", probabilities, filters, covariances, filters)
    np.testing.assert_allclose(noise.variances(filters, probabilities), expected)


@pytest.mark.parametrize("side", [-1, 1])
def test_an_unlikely_hypothesis_leaves_no_more_than_the_risk_beyond_a_wild_error(side):
    shift, covariance = np.reshape([0, side * 50.0], (1, 2, 1)), np.reshape([0.01, 4.0], (1, 2, 1, 1))
    posterior = Posterior(np.zeros((1, 2)), shift, covariance, np.ones((1, 1, 1, 1)), np.zeros((1, 1, 1, 2)))
    (variance,) = posterior.squared_errors(np.array([[0.999, 0.001]]))[1]
    assert 0.001 * stats.norm.sf(WILD_SIGMAS * np.sqrt(variance), 50, 2) == pytest.approx(RISKS.wild)
    rare = RISKS.wild / 2
    assert posterior.squared_errors(np.array([[1 - rare, rare]]))[1] == pytest.approx(0.01 * (1 - rare) + 2504 * rare)


@pytest.mark.parametrize("waves", [0, 1, 5])
def test_the_population_predicts_the_next_wave_by_bayes_rule(waves):
    population, likelihoods = Population(), np.exp(2 * np.random.default_rng(0).normal(size=(waves, *HYPOTHESES)))
    for likelihood in likelihoods:
        population.learn(Posterior(np.log(likelihood), *[None] * 4))
    expected, ages = np.zeros(HYPOTHESES), np.arange(waves)[::-1]
    for odd, prior in zip(model.ODD_SHARES.ravel(), model.ODD_SHARE_PRIOR.ravel()):
        for usual in np.ndindex(HYPOTHESES):
            shares = np.full(HYPOTHESES, odd / expected.size)
            shares[usual] += 1 - odd
            evidence = np.prod(np.tensordot(likelihoods, shares, 2) ** ((1 - 1 / model.REMEMBERED_WAVES) ** ages))
            expected += prior * model.PHASE_PRIOR[usual[1] % len(model.PHASE_SPREADS)] * evidence * shares
    np.testing.assert_allclose(np.exp(population.log_prior), expected / expected.sum())
    assert model.PHASE_PRIOR.sum() == model.ODD_SHARE_PRIOR.sum() == 1 and model.SPECTRA.sum(axis=1) == pytest.approx(1)
