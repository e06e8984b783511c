"""Repeating ramps and smoother splines seen with no kernel. Such a signal is continuous, so every increment samples
it directly: the fit is in the time domain, one knot at a time.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import least_squares

from neurofri_hw.fri.estimate import Estimate, no_innovations
from neurofri_hw.fri.estimator import Estimator
from neurofri_hw.fri.inference.tests import NEEDLESS, Diagnosis
from neurofri_hw.fri.problem import Observation, Problem
from neurofri_hw.fri.signals import periodic_atom

MOST_INCREMENTS = 1500
MOST_INNOVATIONS = 32
GRID = 400
MOST_NOISE, MOST_EXACT_NOISE = 0.35, 0.02  # in thresholds
BROKEN_SILENCE = 2.5  # thresholds from the last level; a pixel's own may be half as large again, and the fit has errors
FEWEST_IN_A_PIECE = 3  # events
SIGNIFICANT = 6.0  # standard deviations


class _Increments:
    """A window's increments in thresholds, and the model's for any delays."""

    def __init__(self, problem: Problem, observation: Observation) -> None:
        self.problem, self.observation = problem, observation
        later = 1 + np.flatnonzero(np.diff(observation.channels) == 0)
        most = MOST_INCREMENTS * min(observation.signals, 4)
        if len(later) > most:
            later = np.sort(np.random.default_rng(0).choice(later, most, replace=False))
        lag = 1 / (2 * np.pi * problem.cutoff) if problem.cutoff else 0.0
        self.ends = observation.times[later] - lag
        self.starts = np.minimum(observation.times[later - 1] + (problem.refractory or 0) - lag, self.ends)
        self.sizes, self.signs = np.abs(observation.steps[later]), observation.polarities[later].astype(float)
        owners = observation.channel_signals[observation.channels[later]]
        self.rows = [np.flatnonzero(owners == signal) for signal in range(observation.signals)]
        self.weights = np.ones(len(later))
        self.grid = np.linspace(0, problem.period, GRID, endpoint=False)
        self.grid_atoms = self.atoms(self.grid)

    def atoms(self, delays: np.ndarray) -> np.ndarray:
        offsets = np.stack((self.starts, self.ends))[..., None] - delays
        values = periodic_atom(self.problem.model, offsets, self.problem.period)
        return np.asarray((values[1] - values[0]) / self.sizes[:, None])

    def design(self, delays: np.ndarray) -> np.ndarray:
        """A camera's ON and OFF thresholds differ: that is one more column."""
        imbalance = np.ones((len(self.signs), int(self.problem.sensor.camera)))
        return np.hstack((self.atoms(delays), imbalance)) * self.weights[:, None]

    def residuals(self, delays: np.ndarray) -> np.ndarray:
        design, left = self.design(delays), self.signs * self.weights
        for rows in self.rows:
            left[rows] -= design[rows] @ np.linalg.lstsq(design[rows], left[rows])[0]
        return left

    def extended(self, delays: np.ndarray) -> np.ndarray:
        design, left, gained = self.design(delays), self.residuals(delays), np.zeros(GRID)
        for rows in self.rows:
            candidates = self.grid_atoms[rows] * self.weights[rows, None]
            basis = np.linalg.qr(design[rows])[0]
            whole = (candidates**2).sum(axis=0)
            fresh = whole - ((basis.T @ candidates) ** 2).sum(axis=0)
            gained += (left[rows] @ candidates) ** 2 / (np.abs(fresh) + 1e-6 * whole.max(initial=0) + 1e-300)
        return self.polished(np.append(delays, self.grid[np.argmax(gained)]), 1e-4)

    def polished(self, delays: np.ndarray, tolerance: float) -> np.ndarray:
        period = self.problem.period
        limits = {"ftol": tolerance, "xtol": 1e-15, "gtol": 1e-15, "max_nfev": 30 * (len(delays) + 1)}
        found = least_squares(
            lambda x: self.residuals((np.nan_to_num(x) - 1) * period),
            delays / period + 1,
            method="lm",
            x_scale=0.01,
            **limits,
        )
        return np.asarray((found.x - 1) * period) if np.isfinite(found.x).all() else delays

    def noise(self, delays: np.ndarray) -> float:
        spare = (self.weights**2).sum() - len(delays) * (1 + len(self.rows))
        return float(np.sqrt((self.residuals(delays) ** 2).sum() / max(spare, 1)))

    def relocated(self, delays: np.ndarray) -> np.ndarray:
        """Greedy choices go wrong where innovations overlap: try each elsewhere while that helps."""
        for _ in range(3):
            before = best = self.noise(delays)
            for _ in delays:
                moved = self.extended(delays[1:])
                noise = self.noise(moved)
                delays, best = (moved, noise) if noise < best else (np.roll(delays, -1), best)
            if best > 0.9 * before or best < 1e-6:
                break
        return delays

    def breaks_a_silence(self, delays: np.ndarray, amplitudes: np.ndarray) -> bool:
        """Whether the fit strays from the last level in the middle of more than a few increments."""
        moments = np.stack((self.starts, (self.starts + self.ends) / 2))[..., None] - delays
        start, middle = periodic_atom(self.problem.model, moments, self.problem.period)
        moved = np.concatenate(
            [(middle - start)[rows] @ row / self.sizes[rows] for rows, row in zip(self.rows, amplitudes)]
        )
        return bool((np.abs(moved) > BROKEN_SILENCE).mean() > 0.02 * self.problem.sensor.camera)

    def reweigh(self, delays: np.ndarray) -> None:
        plain = self.residuals(delays) / self.weights
        self.weights = 1 / (1 + (plain / (6 * np.median(np.abs(plain)) + 1e-12)) ** 2)


class SplineEstimator(Estimator[Observation]):
    def fit(self, window: Observation) -> Estimate:
        return _fit(self.problem.at(window.period), window)


def _most_noise(problem: Problem) -> float:
    return MOST_EXACT_NOISE if problem.sensor.exact else MOST_NOISE


def _fit(problem: Problem, observation: Observation) -> Estimate:
    data, count = _Increments(problem, observation), problem.count
    sparsest = min(map(len, data.rows))
    if count is None and len(data.signs) <= len(np.unique(observation.channels)):
        return no_innovations(observation.signals)
    most = count or min(MOST_INNOVATIONS, (sparsest - 5) // 2)
    if sparsest < 2 * most + 5 or most < 1:
        return Estimate(
            "insufficient", f"only {sparsest} increments in a signal; lower the threshold or raise window.periods"
        )
    delays, noise = np.empty(0), 1.0
    while len(delays) < most and (count or noise > 1e-6):
        grown = data.extended(delays)
        left = data.noise(grown)
        if count is None and left > 0.9 * noise and (noise < _most_noise(problem) or left > 0.99 * noise):
            break
        delays, noise = grown, left
    if not len(delays):
        return Estimate("misfit", "no knot explains the events; check signal.degree")
    delays = data.relocated(delays)
    while count is None and len(delays) > 1:  # an early greedy choice may have become needless
        fewer = min((np.delete(delays, k) for k in range(len(delays))), key=data.noise)
        fewer = data.polished(fewer, 1e-6)
        if data.noise(fewer) > 1.1 * data.noise(delays) + 1e-7:
            break
        delays = fewer
    for _ in range(3 if problem.sensor.camera else 0):
        data.reweigh(delays)
        delays = data.polished(delays, 1e-4)
    delays = data.polished(delays, 1e-12)
    return _verdict(data, np.sort(delays % problem.period))


def _verdict(data: _Increments, delays: np.ndarray) -> Estimate:
    problem, count, signals = data.problem, len(delays), len(data.rows)
    noise = max(data.noise(delays), 1e-9)
    refusal = Estimate("misfit", residual=noise)
    if noise > _most_noise(problem):
        return replace(refusal, reason=f"the increments stray {noise:.2g} thresholds from the fit; check [signal]")
    if noise > 1e-6 and data.noise(data.extended(delays)) < (0.85 - 5 / len(data.signs)) * noise:
        return replace(refusal, reason=f"the signal holds more than {count} innovations; raise signal.count")
    pieces = np.bincount(delays.searchsorted(np.unique(data.ends % problem.period)) % count, minlength=count)
    if pieces.min() < FEWEST_IN_A_PIECE:
        reason = "a piece of the spline holds too few events to place its knots; lower the threshold"
        return replace(refusal, status="ill_conditioned", reason=reason)
    design, nudge = data.design(delays), 1e-7 * problem.period
    slopes = (data.design(delays + nudge) - data.design(delays - nudge))[:, :count] / (2 * nudge)
    width = design.shape[1]
    jacobian, amplitudes = np.zeros((len(design), count + signals * width)), np.empty((signals, count))
    for signal, rows in enumerate(data.rows):
        amplitudes[signal] = np.linalg.lstsq(design[rows], (data.signs * data.weights)[rows])[0][:count]
        jacobian[rows, :count] = slopes[rows] * amplitudes[signal]
        jacobian[rows, count + signal * width : count + (signal + 1) * width] = design[rows]
    scale = np.linalg.norm(jacobian, axis=0) + 1e-300
    _, singular, axes = np.linalg.svd(jacobian / scale, full_matrices=False)
    # A camera's pixels share their errors of response, so more of them stop helping.
    shared = max(1, len(design) / (50 * count)) if problem.sensor.camera else 1
    std = noise * np.sqrt(shared) * np.linalg.norm(axes.T / np.maximum(singular, 1e-12), axis=1) / scale
    amplitude_std = std[count:].reshape(signals, width)[:, :count]
    needless = singular[-1] < 1e-8 or np.linalg.norm(amplitudes / amplitude_std, axis=0).min() < SIGNIFICANT
    broken = "the fit moves where the sensor was silent; check [signal]" * data.breaks_a_silence(delays, amplitudes)
    if refused := Diagnosis(unexplained=broken, needless=NEEDLESS * bool(needless)).refusal(noise):
        return refused
    if problem.sensor.camera:
        amplitude_std = np.hypot(amplitude_std, amplitudes * (noise**2 + 0.02))
    return Estimate("ok", "", delays, std[:count], amplitudes, amplitude_std, noise)
