"""Pulses and smooth splines seen with no kernel. Such a signal is continuous, so every increment samples it directly:
the fit is in the time domain, one innovation at a time.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import least_squares

from neurofri_hw.fri.estimate import Estimate, no_innovations
from neurofri_hw.fri.problem import Observation, Problem
from neurofri_hw.fri.signals import Dirac, Spline, periodic_atom

MOST_INCREMENTS = 1500
MOST_INNOVATIONS = 32
GRID = 400
MOST_NOISE = {"ideal": 0.02, "board": 0.35, "dvs": 0.35}  # in thresholds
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
        low, high = (0, problem.period) if problem.repeats else observation.span
        self.grid = np.linspace(low, high, GRID, endpoint=False)
        self.grid_atoms = self.atoms(self.grid)

    def atoms(self, delays: np.ndarray) -> np.ndarray:
        model, offsets = self.problem.model, np.stack((self.starts, self.ends))[..., None] - delays
        assert not isinstance(model, Dirac)
        if self.problem.repeats:
            values = periodic_atom(model, offsets, self.problem.period)
        else:
            assert not isinstance(model, Spline)
            values = model(offsets)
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

    def reweigh(self, delays: np.ndarray) -> None:
        plain = self.residuals(delays) / self.weights
        self.weights = 1 / (1 + (plain / (6 * np.median(np.abs(plain)) + 1e-12)) ** 2)


def margin(problem: Problem) -> float:
    return 0.0 if problem.repeats else min(2 * problem.model.reach, 2 * problem.period)


def fit(problem: Problem, observation: Observation, previous: np.ndarray | None = None) -> Estimate:
    data, count = _Increments(problem, observation), problem.count if problem.repeats else None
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
        if (
            count is None
            and left > 0.9 * noise
            and (noise < (0.02 if problem.sensor.exact else 0.35) or left > 0.99 * noise)
        ):
            break
        delays, noise = grown, left
    if not len(delays):
        return Estimate("misfit", "no pulse explains the events; check signal.pulse")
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
    return _verdict(data, np.sort(delays % problem.period if problem.repeats else delays))


def _verdict(data: _Increments, delays: np.ndarray) -> Estimate:
    problem, count, signals = data.problem, len(delays), len(data.rows)
    noise = max(data.noise(delays), 1e-9)
    refusal = Estimate("misfit", residual=noise)
    if noise > (0.02 if problem.sensor.exact else 0.35):
        return replace(refusal, reason=f"the increments stray {noise:.2g} thresholds from the fit; check [signal]")
    if noise > 1e-6 and data.noise(data.extended(delays)) < (0.85 - 5 / len(data.signs)) * noise:
        return replace(refusal, reason=f"the signal holds more than {count} innovations; raise signal.count")
    pieces = np.bincount(delays.searchsorted(np.unique(data.ends % problem.period)) % count, minlength=count)
    if problem.spline and pieces.min() < 3:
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
    if singular[-1] < 1e-8 or np.linalg.norm(amplitudes / amplitude_std, axis=0).min() < SIGNIFICANT:
        reason = "an innovation is lost in the noise or too near another; lower signal.count or the threshold"
        return replace(refusal, status="ill_conditioned", reason=reason)
    if problem.sensor.camera:
        amplitude_std = np.hypot(amplitude_std, amplitudes * (noise**2 + 0.02))
    return Estimate("ok", "", delays, std[:count], amplitudes, amplitude_std, noise)
