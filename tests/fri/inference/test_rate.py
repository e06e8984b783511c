"""The mean rate beside generalised least squares with whole matrices."""

import numpy as np
import pytest
from scipy import special, stats

from neurofri_hw.fri.inference import rate
from neurofri_hw.fri.inference.clock import MOST_JITTER
from neurofri_hw.fri.inference.rate import Rate, Stretch, mean_rate


def plain_rate(ticks, times, variances):
    elapsed, terms = np.ptp(times), 3 if len(ticks) >= rate.FEWEST_FOR_DRIFT else 2
    white = variances * (np.ptp(ticks) / elapsed) ** 2
    since, of_the_mean = times - times[0], 1 / (1 / white).sum()
    design = np.column_stack([(since - elapsed / 2) ** n / special.factorial(n) for n in range(terms)])
    dof, fits, errors, evidence = len(ticks) - terms + rate.STATED_DOF, [], [], []
    for walk in rate.WALKS[rate.WALKS * of_the_mean <= MOST_JITTER**2 * np.ptp(ticks)]:
        noise = np.diag(white) + walk * of_the_mean * np.minimum.outer(since, since) / elapsed
        normal = design.T @ np.linalg.solve(noise, design)
        fits.append(np.linalg.solve(normal, design.T @ np.linalg.solve(noise, ticks)))
        left = ticks - design @ fits[-1]
        scale = (left @ np.linalg.solve(noise, left) + rate.STATED_DOF) / dof
        errors.append(scale * np.linalg.inv(normal).diagonal())
        prior = (1 - rate.STEADY_PRIOR) / (len(rate.WALKS) - 1) if walk else rate.STEADY_PRIOR
        volume = np.linalg.slogdet(noise)[1] + np.linalg.slogdet(normal)[1]
        evidence.append(np.log(prior) - (volume + dof * np.log(scale)) / 2)
    shares = special.softmax(evidence)
    mean = shares @ fits
    stds = np.sqrt(shares @ (errors + (fits - mean) ** 2)) * stats.t.isf(0.025, max(dof, 2)) / stats.norm.isf(0.025)
    return Rate(mean[1], stds[1], *((mean[2], stds[2]) if terms > 2 else ()))


def drawn(count, noise=1e-5, walk=0.0):
    random = np.random.default_rng(count)
    ticks, variances = 5 + np.cumsum(random.integers(1, 4, count)), noise**2 * random.uniform(1, 4, count)
    errors = random.normal(0, np.sqrt(variances)) + walk * noise * random.normal(size=count).cumsum()
    return ticks, 3 + 0.01 * ticks + 1e-7 * ticks**2 + errors, variances


@pytest.mark.parametrize("count", [2, 3, rate.FEWEST_FOR_DRIFT - 1, rate.FEWEST_FOR_DRIFT, 30])
@pytest.mark.parametrize(("noise", "walk"), [(1e-5, 0), (1e-5, 3), (2e-4, 5)])
def test_the_rate_is_that_of_generalised_least_squares(count, noise, walk):
    ticks = drawn(count, noise, walk)
    np.testing.assert_allclose(mean_rate(*ticks), plain_rate(*ticks), rtol=1e-6)


@pytest.mark.parametrize(("count", "per_block"), [(20, 1), (rate.MOST_BLOCKS, 1), (2 * rate.MOST_BLOCKS + 4, 4)])
def test_many_ticks_are_averaged_in_blocks_and_the_rate_is_that_of_their_middle(count, per_block):
    ticks, times, variances = drawn(count)
    counted = Stretch(ticks[0], times[0])
    for tick in zip(ticks, times, variances):
        counted.add(*tick)
    weights = 1 / variances.reshape(-1, per_block)
    blocks = [np.average(values.reshape(weights.shape), axis=1, weights=weights) for values in (ticks, times)]
    plain = plain_rate(*blocks, 1 / weights.sum(axis=1))
    hertz = plain.hertz + plain.drift * (times[[0, -1]].mean() - blocks[1][[0, -1]].mean())
    found = counted.rate()
    assert found.hertz == pytest.approx(hertz, rel=1e-10) and (counted.ticks, counted.end) == (count, times[-1])
    assert found.std == pytest.approx(np.hypot(plain.std, plain.drift * rate.TIMING_STD / hertz), rel=1e-6)


def test_it_takes_two_ticks_to_make_a_rate():
    counted = Stretch(4, 1.0)
    counted.add(4, 1.0, 1e-10)
    assert counted.rate() is None
    counted.add(5, 1.25, 1e-10)
    assert counted.rate().hertz == pytest.approx(4)


@pytest.mark.parametrize(("z", "counts"), [(2.9, False), (3.1, True), (-3.1, True)])
def test_a_trend_counts_from_three_standard_deviations(z, counts):
    assert Rate(10.0, 1.0, 0.5 * z, 0.5).sure_drift == 0.5 * z * counts
    counted, times = Stretch(0, 0.0), np.linspace(0, 2, 8)
    for tick, scatter in enumerate([1, -1, -1, 1] * 2):
        counted.add(tick, times[tick], 1e-14, 0.1 * (scatter + z * times[tick] / 2))
    assert counted.rate().std == pytest.approx(rate.LATENCY * 0.1 * abs(z) / 2 * counts, abs=1e-6)
