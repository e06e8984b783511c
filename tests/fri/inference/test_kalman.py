"""The compiled clock beside a textbook interacting multiple model, written with whole matrices."""

import numpy as np
import pytest
from scipy import linalg, stats

from neurofri_hw.fri.inference import clock as bank
from neurofri_hw.fri.inference.clock import Clock
from neurofri_hw.fri.inference.tests import RISKS


def transition(ticks):
    return linalg.expm(ticks * np.eye(3, k=1))


def process_noise(ticks):
    """Of a unit random walk of the drift, by Gauss's quadrature."""
    nodes, weights = np.polynomial.legendre.leggauss(3)
    responses = np.array([transition(ticks * (1 + node) / 2)[:, 2] for node in nodes])
    return abs(ticks) / 2 * responses.T @ (weights[:, None] * responses)


def mixture(weights, states, covariances):
    mean = weights @ states
    return mean, np.tensordot(weights, covariances, 1) + (states - mean).T @ (weights[:, None] * (states - mean))


class Textbook:
    def __init__(self, period, period_std, drift=0.0, every=1):
        step = period * min(bank.FASTEST_CHANGE * period, bank.MOST_STEP / every**2)
        self.wanders, self.jitters = np.array([(step * w, j) for w in bank.WANDERS for j in bank.JITTERS]).T
        drift_stds = np.minimum(bank.WANDER_RATIO * self.wanders, step)
        self.states = np.array([[0, period, drift if wander else 0] for wander in self.wanders])
        self.covariances = np.array([np.diag([period, period_std, std]) ** 2 for std in drift_stds])
        self.weights, self.sums = np.full(len(self.states), 1 / len(self.states)), np.zeros((len(self.states), 3))
        self.move(0)

    def move(self, ticks):
        step, walk = transition(ticks), self.wanders[:, None, None] ** 2 * process_noise(ticks)
        self.states, self.covariances = self.states @ step.T, step @ self.covariances @ step.T + walk
        self.mean, self.covariance = mixture(self.weights, self.states, self.covariances)

    def predicted(self, variance, at=0):
        row, countable = transition(at)[0], max(variance, (bank.MOST_JITTER * self.mean[1]) ** 2)
        noise = np.minimum(self.jitters * variance, countable)
        return row, stats.norm(self.states @ row, np.sqrt(row @ self.covariances @ row + noise))

    def tick(self, time, variance, at=0):
        row, predicted = self.predicted(variance, at)
        gains = self.covariances @ row / predicted.var()[:, None]
        self.states = self.states + gains * (time - predicted.mean())[:, None]
        self.covariances = (np.eye(3) - gains[:, :, None] * row) @ self.covariances
        self.weights = self.weights * predicted.pdf(time) / (self.weights @ predicted.pdf(time))
        self.mean, self.covariance = mixture(self.weights, self.states, self.covariances)
        left = (time - self.states @ row) ** 2
        self.sums = (1 - 1 / bank.REMEMBERED) * self.sums + np.column_stack((1 - gains @ row, left, left / variance))

        count = len(self.weights)
        joint = ((1 - bank.SWITCH) * np.eye(count) + bank.SWITCH / count) * self.weights
        self.weights = joint.sum(axis=1)
        sources = joint / self.weights[:, None]
        mixed = [mixture(source, self.states, self.covariances) for source in sources]
        self.states, self.covariances = map(np.array, zip(*mixed))
        self.sums, steady = sources @ self.sums, self.wanders == 0
        self.states[steady, 2] = self.covariances[steady, 2] = self.covariances[steady, :, 2] = 0


def assert_alike(clock, plain):
    stds = np.sqrt(plain.covariance.diagonal()[:2])
    np.testing.assert_allclose([clock.phase_std, clock.period_std], stds, rtol=1e-6)
    assert (np.abs([clock.origin, clock.period] - plain.mean[:2]) < 1e-6 * stds).all()
    dof, squares, relative = plain.weights @ plain.sums
    expected = (np.sqrt(squares / max(dof, 1)), relative / dof if dof else 1, dof)
    np.testing.assert_allclose(clock.scatter, expected, rtol=1e-5, atol=1e-12)


def both(period=0.01, noise=1e-3, every=1, ticks=(0, 1, 2, 5, 6, 7, 11, 8, 12, 13)):
    """After the same ticks, of a source that drifts. `noise` is in periods."""
    random, last = np.random.default_rng(0), 0
    pair = [kind(period, 0.01 * period, 1e-4 * period, every) for kind in (Clock, Textbook)]
    for tick in ticks:
        time = period * (0.1 + 1.003 * tick + 1e-4 * tick**2 + 2 * noise * random.normal())
        for one in pair:
            one.move(tick - last)
        assert_alike(*pair)
        for one in pair:
            one.tick(time, (noise * period) ** 2)
        assert_alike(*pair)
        last = tick
    return pair


@pytest.mark.parametrize(("period", "noise", "every"), [(0.01, 1e-3, 1), (0.01, 0.1, 1), (0.5, 1e-3, 3), (3, 0.02, 1)])
def test_each_step_is_the_textbooks(period, noise, every):
    both(period, noise, every)


def test_several_ticks_at_once_leave_the_textbooks_residuals_and_leverages():
    clock, plain = both()
    ticks, variances = np.array([-2, 1, 3, 4]), np.array([1, 4, 2, 1]) * 1e-10
    times = clock.origin + clock.period * ticks + np.array([1, -2, 0, 1]) * 1e-5
    left, leverages = clock.observe(ticks, times, variances)
    for at, time, variance in zip(ticks, times, variances):
        plain.tick(time, variance, at)
    assert_alike(clock, plain)
    rows, jitter = np.array([transition(at)[0] for at in ticks]), stats.gmean(plain.jitters, weights=plain.weights)
    np.testing.assert_allclose(left, times - rows @ plain.mean, atol=1e-11)
    np.testing.assert_allclose(leverages, np.diag(rows @ plain.covariance @ rows.T) / (jitter * variances), rtol=1e-5)


@pytest.mark.parametrize("ticks", [-7.5, 0.3, 3, 200])
def test_looking_ahead_is_moving_there(ticks):
    clock, plain = both()
    plain.move(ticks)
    uniform = clock.period**2 / 12
    phase_std = np.sqrt(plain.weights @ np.minimum(plain.covariances[:, 0, 0], uniform))
    np.testing.assert_allclose(clock.ahead(plain.mean[0]), (ticks, plain.mean[1], phase_std), rtol=1e-5)
    time, period = plain.mean[0] + plain.mean[1] / 10, plain.mean[1]
    clock.move_to(time)
    assert 0 < time - clock.origin < period


@pytest.mark.parametrize("chances", [0, 1, 30])
def test_a_tick_is_expected_where_it_is_likelier_than_a_jump(chances):
    clock, plain = both()
    times, predicted = clock.origin + np.geomspace(1e-5, 1e-3, 400), plain.predicted(1e-10)[1]
    likelier = predicted.pdf(times[:, None]) @ plain.weights > RISKS.jump * max(chances, 1) / clock.period
    assert [clock.expects(time, 1e-10, chances) for time in times] == likelier.tolist()
    assert likelier[0] and not likelier[-1]


def test_a_jump_forgets_only_the_phase():
    clock, plain = both()
    clock.jump(7.0)
    plain.states[:, 0], plain.covariances[:, 0], plain.covariances[:, :, 0] = 7.0, 0, 0
    plain.covariances[:, 0, 0] = plain.states[:, 1] ** 2
    for one in (clock, plain):
        one.move(20)
        one.tick(7.205, 1e-10)
    assert_alike(clock, plain)


@pytest.mark.parametrize("silence", [0, 100, 200])
def test_a_rewound_clock_is_a_new_one_at_the_period_that_it_found(silence):
    clock, plain = both()
    clock.move(silence)
    period, period_std = clock.period, np.clip(clock.period_std, 1e-4, bank.MOST_STEP * clock.period)
    clock.rewind_to(2.0)
    fresh = Textbook(0.01, period_std)
    fresh.states[:, :2], fresh.covariances[:, 0, 0], fresh.sums = (2.0, period), period**2, plain.sums
    for one in (clock, fresh):
        one.move(5)
    stds = np.sqrt(fresh.covariance.diagonal()[:2])
    np.testing.assert_allclose(
        [clock.origin, clock.period, clock.phase_std, clock.period_std], [*fresh.mean[:2], *stds]
    )


@pytest.mark.parametrize("sign", [-1, 1])
def test_no_drift_changes_the_period_by_over_a_third(sign):
    drifting = np.mean(bank.WANDERS > 0)
    assert 0.29 < sign * (Clock(2.0, 1e-3, sign * 0.01).ahead(1e6)[1] / 2 - 1) < 1 / 3
    for ticks, drift in ((1000, 0.01), (-1000, 0.01), (1, 10.0)):
        clock = Clock(2.0, 1e-3, sign * drift)
        clock.move(ticks)
        assert clock.period == pytest.approx(2 * (1 + sign * np.sign(ticks) * drifting / 3))


def test_exact_ticks_leave_a_small_error_and_not_none():
    clock = Clock(2.0, 1e-3)
    clock.tick(0.5, 0.0)
    assert clock.phase_std == pytest.approx(2 * bank.FINEST * np.sqrt(bank.JITTERS.mean()), rel=0.01)
    assert clock.expects(0.5 + 1e-5, 0.0) and not clock.expects(0.5 + 1e-2, 0.0)
