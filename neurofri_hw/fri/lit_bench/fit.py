"""One signal's fit on a bench, by Gauss-Newton. What a window says of the bench is the next window's prior."""

from typing import NamedTuple

import numpy as np

from neurofri_hw.fri.lit_bench import model as m
from neurofri_hw.fri.lit_bench.priors import LEAST_SPOT, Priors, flicker_of
from neurofri_hw.fri.lit_bench.windows import chosen_pixels, window_of
from neurofri_hw.fri.problem import Observation, Problem
from neurofri_hw.fri.series.camera.pixel_fit import STEADY_NOISE
from neurofri_hw.fri.series.camera.pixel_model import FIRMNESS, OUTLIER

FIRST_STEPS, MOST_FREE_ITERATIONS, MOST_ITERATIONS = 3, 16, 30
SETTLED = 2.0  # chi-squared of a step
NEAR = 30.0  # and below this one, the errors are the events' own and no longer the fit's
LONGEST_MOVE = 0.1  # of a delay, in periods of the top harmonic
SAME_SIGNAL = 0.2  # the share of a series that may change besides its slide
FIRST_NOISE, FINEST_NOISE = 0.5, 2e-3  # in thresholds
NOISE_FALL = 0.5  # at most, in an iteration: a noise that is too small would reject what the next step explains
LONGEST_STEP = 0.8  # of any logarithm
LONGEST_ROOM_STEP = 0.25
REMEMBERED = 0.7  # of the information, from one window to the next
MAD_TO_SIGMA = 1.4826
FLICKER_SHOWS = 40.0  # chi-squared
UNEVEN = 0.1  # the least spread of the lamp's gains that counts as a spot
MOMENTS_PER_HARMONIC = 8
LAG_SHOWS = 3.0  # standard deviations
STIFF = 1e8
_LOOSE = [m.SENSITIVITY, m.STRETCH]


class Posterior(NamedTuple):
    """Of the unknowns that the pixels share."""

    means: np.ndarray
    covariance: np.ndarray

    def score(self, which: slice) -> float:
        """Chi-squared for their all being zero."""
        return float(self.means[which] @ np.linalg.solve(self.covariance[which, which], self.means[which]))


class BenchFit:
    def __init__(self, problem: Problem, seen: Observation, signal: int, most_pixels: int, cautious: bool) -> None:
        """If `cautious`, the first free series is fitted with the rig's own threshold and period."""
        self._cautious = cautious
        self._names = chosen_pixels(seen, signal, most_pixels)
        self.priors = Priors(problem, len(self._names))
        self.unknowns = self.priors.means.copy()
        self.noise, self.inliers, self.windows = FIRST_NOISE, 0.0, 0
        self._learned = np.zeros((len(self.unknowns),) * 2)  # information, and its product with the mean
        self._learned_pull = np.zeros(len(self.unknowns))
        self._jitter, self.uneven, self._series_information = 0.0, False, np.empty(0)

    @property
    def pixels(self) -> int:
        return len(self._names)

    def take(self, problem: Problem, seen: Observation) -> bool:
        """Turn to a new window. Returns whether it has enough increments."""
        assert problem.harmonics is not None
        window = window_of(problem, seen, self._names)
        self.dof = len(window.data.ends) - m.SERIES - 2 * problem.harmonics - m.PER_PIXEL * self.pixels * 0.7
        if self.dof < 2 * problem.harmonics + m.SERIES:
            return False
        # About the middle of the events, a stretch of the clock does not shift the series.
        middle = self.model.middle if self.windows else float(window.data.ends.mean())
        self.model: m.Model = m.Model(problem, window, middle)
        self.series = slice(m.SERIES, m.SERIES + 2 * problem.harmonics)
        self.noise, self._jitter = min(FIRST_NOISE, 2 * self.noise), 0.0
        return True

    def _weights(self, at: m.Linearised, first: bool) -> np.ndarray:
        """Geman-McClure, for a variance of noise^2 (1 + jitter steepness)."""
        sizes = np.abs(at.errors)
        steep = at.steepness > np.median(at.steepness)
        if not first and steep.any():
            (gentle, low), (rough, high) = (
                (np.median(sizes[half]) ** 2, np.median(at.steepness[half])) for half in (~steep, steep)
            )
            growth = max(rough - gentle, 0) / (high - low)
            self._jitter = growth / max(gentle - growth * low, gentle / 3, FINEST_NOISE**2)
        variances = 1 + self._jitter * at.steepness
        measured = MAD_TO_SIGMA * np.median(sizes / np.sqrt(variances)) * np.sqrt(len(sizes) / self.dof)
        self.noise = float(max(measured, NOISE_FALL * self.noise, FINEST_NOISE))
        self.residual = float(MAD_TO_SIGMA * np.median(sizes))
        kept = 1 / (1 + (sizes / (OUTLIER * self.noise)) ** 2 / variances) ** 2
        self.inliers = float(kept.mean())
        return np.asarray(kept / variances / self.noise**2)

    def _equations(self, first: bool, near: bool) -> tuple[np.ndarray, np.ndarray]:
        """The information and the gradient of the posterior, at the present unknowns."""
        at, unknowns = self.model.linearised(self.unknowns), self.unknowns
        self._last = at.errors, self._weights(at, first)
        information, gradient = self.model.normal(at, self._last[1])
        if near:
            gradient -= self.model.bias(at, FIRMNESS * self._last[1] * self.noise**2, self._jitter)
        if not np.isfinite(gradient).all():
            raise np.linalg.LinAlgError("the fit has diverged")
        information += self._learned
        gradient += self._learned @ unknowns - self._learned_pull
        self._evidence = information.copy(), gradient.copy()
        stiffness = self.priors.doubts(unknowns) ** -2
        information[np.diag_indices(len(unknowns))] += stiffness
        gradient += stiffness * (unknowns - self.priors.means)
        silence = self.model.window.silence * (1 - max(unknowns[m.ROOM], 0)) ** 2
        information[self.series, self.series] += silence
        gradient[self.series] += silence @ unknowns[self.series]
        return information, gradient

    def _step(self, information: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """An unknown that presses against its limit is held there."""
        step = -_solved(information, gradient)
        held = ((self.unknowns <= self.priors.least) & (step < 0)) | ((self.unknowns >= self.priors.most) & (step > 0))
        if held.any():
            step = -np.linalg.solve(information + np.diag(STIFF * held * information.diagonal()), gradient)
        return np.asarray(step)

    def _move(self, step: np.ndarray) -> None:
        longest = max(
            np.linalg.norm(step[self.series]) / 2 * (self.unknowns[self.series].any()) / LONGEST_STEP,
            np.abs(step[self.series.stop :]).max() / LONGEST_STEP,
            abs(step[m.ROOM]) / LONGEST_ROOM_STEP,
            abs(step[m.SENSITIVITY]) / LONGEST_STEP,
        )
        step = step / max(longest, 1.0)
        moved, keener = self.unknowns + step, step[m.SENSITIVITY]
        # Keener pixels and a smaller signal give much the same events. That valley is curved, and the step follows it.
        moved[self.series] = (moved[self.series] + keener * self.unknowns[self.series]) * np.exp(-keener)
        self.unknowns = np.clip(moved, self.priors.least, self.priors.most)

    def settle(self, gains: np.ndarray | None = None, delays: np.ndarray | None = None) -> None:
        """Fit a free series; or, from these delays, one that is made of innovations with these gains."""
        innovations, series, near = None, self.series, False
        if gains is not None and delays is not None:
            innovations = _Innovations(gains, delays, self.unknowns[series], self._series_information)
        for iteration in range(MOST_ITERATIONS if innovations else MOST_FREE_ITERATIONS):
            noise = self.noise
            information, gradient = self._equations(not iteration and innovations is None, near)
            self._free = information.copy(), gradient.copy(), self.unknowns.copy()
            self._constraint = np.zeros(1)
            if innovations:
                self._constraint = innovations.stiffness(information[series, series])
                information[series, series] += self._constraint
                gradient[series] += self._constraint @ (self.unknowns[series] - innovations.series)
                # To first order, more sensitivity would bring back the very shape that the innovations forbid.
                information[m.SENSITIVITY, m.SENSITIVITY] *= 1.0 if iteration else STIFF
            elif not self.windows:
                if iteration < FIRST_STEPS:  # until the series has a shape, it cannot show the room
                    information[m.ROOM, m.ROOM] *= STIFF
                if self._cautious:
                    information[_LOOSE, _LOOSE] *= STIFF
            step = self._step(information, gradient)
            self._move(step)
            if innovations:
                innovations.approach(self.unknowns[series])
            if not self.windows and iteration % 3 == 2:
                self._measure_the_spot(information)
            progress = step @ self._free[0] @ step if self.noise > STEADY_NOISE * noise else np.inf
            if progress < (SETTLED if near else NEAR) and (near or not innovations):
                break
            near |= innovations is not None and progress < NEAR
        self.delays = innovations.delays if innovations else None
        self.free_residual: float = self.free_residual if innovations else self.residual
        # What only a wrong count of innovations leaves over must not pass for noise.
        self.left_over = self._structure()
        self.structure: float = min(self.left_over, self.structure) if innovations else self.left_over
        self.free = (
            self._posterior(*self._free) if innovations else self._posterior(information, gradient, self._free[2])
        )
        self._series_information = np.linalg.inv(self.free.covariance[self.series, self.series])
        self.best = Posterior(
            self.unknowns[: self.series.stop], self._posterior(information, gradient, self.unknowns)[1]
        )
        self._information = information

    def _structure(self) -> float:
        """How many times more the pixels' errors agree at each moment than independent ones would, as a variance."""
        errors, weights = self._last
        harmonics = (self.series.stop - m.SERIES) // 2
        moments = np.unique(
            (self.model.window.data.ends * MOMENTS_PER_HARMONIC * harmonics).astype(int), return_inverse=True
        )[1]
        sums, masses = np.bincount(moments, weights * errors), np.bincount(moments, weights)
        return float((sums**2 / masses).sum() / max(len(sums) - 2 * harmonics, len(sums) / 2))

    def _posterior(self, information: np.ndarray, gradient: np.ndarray, at: np.ndarray) -> Posterior:
        shared = self.series.stop
        columns = _solved(information, np.eye(len(at), shared))
        return Posterior(at[:shared] - gradient @ columns, columns[:shared])

    def _measure_the_spot(self, information: np.ndarray) -> None:
        """The spread of the lamp's gains that makes the events most likely (MacKay's update)."""
        gains = self.priors.lamp_gains
        determined = (1 - np.linalg.inv(information).diagonal()[gains] / self.priors.spot**2).sum()
        self.uneven = bool(determined > self.pixels / 5 and self.priors.spot > UNEVEN)
        if determined > self.pixels / 10:
            self.priors.spot = max(float(np.sqrt((self.unknowns[gains] ** 2).sum() / determined)), LEAST_SPOT)

    def drop_absent_terms(self) -> None:
        if self.unknowns[m.LAG] < LAG_SHOWS * np.sqrt(self.best.covariance[m.LAG, m.LAG]):
            self.priors.assume_good_light()
        scores = {hertz: self.best.score(flicker_of(hertz)) / max(self.structure, 1) for hertz in self.priors.mains}
        self.priors.mains = {hertz for hertz, score in scores.items() if FLICKER_SHOWS < score >= max(scores.values())}

    def sees_a_slide(self) -> bool:
        """A series that slides from one window to the next shows the clock far better than one window can."""
        series, (begin, end) = self.unknowns[self.series], self.model.window.span
        slope = m.derivative_of(series + self._last_series) / 2
        measure = slope / (slope @ slope)
        slide = measure @ (series - self._last_series)
        if np.linalg.norm(series - self._last_series - slide * slope) > SAME_SIGNAL * np.linalg.norm(series):
            return False
        stretch = slide / (end - begin)
        variance = 2 * measure @ self.best.covariance[self.series, self.series] @ measure / (end - begin) ** 2
        if (stretch - self.unknowns[m.STRETCH]) ** 2 > OUTLIER**2 * (
            self.best.covariance[m.STRETCH, m.STRETCH] + variance
        ):
            return False  # the signal itself has moved
        self._learned[m.STRETCH, m.STRETCH] += 1 / variance
        self._learned_pull[m.STRETCH] += stretch / variance
        return True

    def remember(self) -> None:
        """Keep what the window says of the bench. The series and the flicker's phase are the window's own."""
        information, gradient = self._evidence
        at, passing = self._free[2], np.zeros(len(gradient), bool)
        passing[m.FLICKER : self.series.stop] = True
        information[self.series, self.series] += self._constraint
        own = information[np.ix_(passing, passing)] + np.diag(self.priors.doubts(at)[passing] ** -2)
        taken = np.linalg.solve(own, information[passing]).T
        information, gradient = information - taken @ information[passing], gradient - taken @ gradient[passing]
        information[passing] = information[:, passing] = gradient[passing] = 0
        self._learned = REMEMBERED * (information + information.T) / 2
        self._learned_pull = self._learned @ at - REMEMBERED * gradient
        self._measure_the_spot(self._information)
        self.windows, self._last_series = self.windows + 1, self.unknowns[self.series].copy()


def _solved(information: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Raises `LinAlgError` if the fit has no minimum. SciPy would use the factor, but takes longer to import."""
    if not np.isfinite(np.linalg.cholesky(information).trace()):
        raise np.linalg.LinAlgError("the fit has diverged")
    return np.asarray(np.linalg.solve(information, right))


class _Innovations:
    """The series that some delays and amplitudes make. A fit moves along its tangent, and is then put back on it."""

    def __init__(self, gains: np.ndarray, delays: np.ndarray, near: np.ndarray, information: np.ndarray) -> None:
        self._gains, self.delays = gains[1:], delays
        if not (np.isfinite(delays).all() and np.isfinite(information).all()):
            raise np.linalg.LinAlgError("the series is not determined")
        shapes = self._shapes(1)
        self._amplitudes = np.linalg.lstsq(shapes.T @ information @ shapes, shapes.T @ information @ near)[0]

    def _shapes(self, factor: complex | np.ndarray) -> np.ndarray:
        orders = np.arange(1, len(self._gains) + 1)
        spectra = self._gains * factor * np.exp(-2j * np.pi * np.outer(self.delays, orders))
        return np.asarray(2 * spectra.conj().view(float).T)

    @property
    def series(self) -> np.ndarray:
        return np.asarray(self._shapes(1) @ self._amplitudes)

    @property
    def _tangent(self) -> np.ndarray:
        by_delay = self._shapes(-2j * np.pi * np.arange(1, len(self._gains) + 1)) * self._amplitudes
        return np.hstack((self._shapes(1), by_delay))

    def stiffness(self, information: np.ndarray) -> np.ndarray:
        """Information that forbids any move off the tangent."""
        along = np.linalg.qr(self._tangent)[0]
        return np.asarray(1e3 * information.diagonal().max() * (np.eye(len(along)) - along @ along.T))

    def approach(self, series: np.ndarray) -> None:
        amplitudes, delays = np.split(np.linalg.lstsq(self._tangent, series - self.series)[0], 2)
        furthest = LONGEST_MOVE / len(self._gains)
        self._amplitudes, self.delays = self._amplitudes + amplitudes, self.delays + delays.clip(-furthest, furthest)
