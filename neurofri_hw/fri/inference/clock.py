"""A clock: its phase, period and drift, with their errors. It serves periods and bits alike.

Nobody says how steady a source is, or how true the stated errors of its ticks are. So the clock is a bank of Kalman
filters, one for each pair of a wander and a jitter, which are weighed by how well they predict: an interacting
multiple model. In each, the drift takes a random walk from tick to tick. The steadiest has no drift at all.
"""

from typing import NamedTuple

import numpy as np

from neurofri_hw.core.compiling import compiled, inlined
from neurofri_hw.fri.inference.tests import RISKS

# What the clock is stated to follow.
FASTEST_CHANGE = 0.2  # the share by which a rate may change in a second
MOST_STEP = 0.02  # and from one period to the next

# The bank. Its spacing and its memory are empirical.
WANDER_RATIO = 5.0  # of each wander to the next
WANDERS = np.append(0, WANDER_RATIO ** -np.arange(9))  # the drift's step at each tick, as a share of the fastest change
JITTERS = 4.0 ** np.array([-1, 0, 1, 2, 3, 5, 8])  # the ticks' variance, over that which is stated
SWITCH = 1e-4  # the probability, at each observation, that the source goes over to another of these models
REMEMBERED = 128  # ticks, over which their scatter is measured

FINEST = 1e-7  # of a period: a smaller error would be lost in the rounding of the covariances
COUNTABLE = 1 / 8  # of a period: an error of the phase at which half a cycle, and so a miscount, has a z-score of 4
MOST_JITTER = COUNTABLE / 2
LEAST_GROWTH, MOST_GROWTH = -0.5, 0.75  # of the period's square: no drift is trusted to change a period by over a third

# The columns of the table of models: the wander's variance, the jitter and the model's probability. Then its sums over
# the remembered ticks: of their degrees of freedom, and of their squared errors, plain and over their stated variances.
WANDER, JITTER, WEIGHT, DOF, SQUARES, RELATIVE = COLUMNS = range(6)


class Scatter(NamedTuple):
    """Of the latest ticks about the clock."""

    std: float
    jitter: float  # their variance, over that which was stated
    dof: float


class Clock:
    """Ticks are numbered from its origin, which `move` carries along. Times are in seconds."""

    def __init__(
        self, period: float, period_std: float, drift: float = 0.0, every: int = 1, fastest: float = FASTEST_CHANGE
    ) -> None:
        """`drift` is the change of the period from one tick to the next, and one tick in `every` will be seen."""
        step = period * min(fastest * period, MOST_STEP / every**2)
        wanders, jitters = (grid.ravel() for grid in np.meshgrid(step * WANDERS, JITTERS))
        self._models = np.zeros((len(wanders), len(COLUMNS)))
        self._models[:, :DOF] = np.column_stack((wanders**2, jitters, np.full(len(jitters), 1 / len(jitters))))
        self._states = np.column_stack((0 * wanders, np.full(len(wanders), period), drift * (wanders > 0)))
        self._covariances = np.zeros((len(wanders), 3, 3))
        self._covariances[:, 1, 1] = period_std**2
        self._covariances[:, 2, 2] = np.minimum(WANDER_RATIO * wanders, step) ** 2
        self._afresh = self._covariances.copy()
        self._mean, self._covariance = np.zeros(3), np.zeros((3, 3))
        self.jump(0.0)

    @property
    def origin(self) -> float:
        return float(self._mean[0])

    @property
    def period(self) -> float:
        return float(self._mean[1])

    @property
    def phase_std(self) -> float:
        return float(self._covariance[0, 0] ** 0.5)

    @property
    def period_std(self) -> float:
        return float(self._covariance[1, 1] ** 0.5)

    @property
    def scatter(self) -> Scatter:
        dof, plain, relative = (self._models[:, WEIGHT] @ self._models[:, DOF:]).tolist()
        return Scatter((plain / max(dof, 1)) ** 0.5, relative / dof if dof else 1.0, dof)

    def ahead(self, time: float) -> tuple[float, float, float]:
        """At this time: the ticks gone by since the origin, the period, and the error of the phase."""
        return _ahead(self._models, self._covariances, self._mean, time)

    def move(self, ticks: float) -> None:
        """Put the origin so many ticks on."""
        _move(self._models, self._states, self._covariances, float(ticks), self._mean, self._covariance)

    def move_to(self, time: float) -> None:
        """Put the origin at the last tick before this time."""
        self.move(np.floor(self.ahead(time)[0]))

    def jump(self, time: float) -> None:
        """The origin is now about this time: the phase is lost, and the period is kept."""
        self._covariances[:, 0] = self._covariances[:, :, 0] = 0
        self._states[:, 0], self._covariances[:, 0, 0] = time, self._states[:, 1] ** 2
        self.move(0)

    def forget_the_drift(self) -> None:
        """What made the source jump may have changed its rate too, and its drift is not known any more."""
        self._states[:] = self.origin, self.period, 0.0
        self._covariances[:] = self._afresh
        self._covariances[:, 1, 1] = max(self._afresh[0, 1, 1], min(self.period_std, MOST_STEP * self.period) ** 2)
        self._models[:, WEIGHT] = 1 / len(self._models)

    def rewind_to(self, time: float) -> None:
        """Go back to read the same ticks again. Only the period is kept, so that none of them counts twice."""
        self.forget_the_drift()
        self.jump(time)

    def expects(self, time: float, variance: float, chances: int = 1) -> bool:
        """Whether a tick at this time is likelier to be that at the origin than to follow a jump.

        `chances` is how many ticks have gone by since the last that was seen.
        """
        density = _density(self._models, self._states, self._covariances, time, variance)
        return bool(density * self.period > RISKS.jump * max(chances, 1))

    def tick(self, time: float, variance: float) -> None:
        """The tick at the origin was seen at this time."""
        bank = self._models, self._states, self._covariances
        _tick(*bank, 0.0, time, variance, self._mean, self._covariance)

    def observe(self, ticks: np.ndarray, times: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Several near the origin. Returns how far each lies from the clock that results, and its leverage on that."""
        bank = self._models, self._states, self._covariances
        _ticks(*bank, ticks * 1.0, times, variances, self._mean, self._covariance)
        design = np.column_stack((np.ones(len(ticks)), ticks, ticks**2 / 2))
        jitter = np.exp(np.log(self._models[:, JITTER]) @ self._models[:, WEIGHT])
        leverages = np.vecdot(design @ self._covariance, design) / (jitter * variances)
        return times - design @ self._mean, np.minimum(leverages, 1)


@compiled
def _ahead(models: np.ndarray, covariances: np.ndarray, mean: np.ndarray, time: float) -> tuple[float, float, float]:
    since = (time - mean[0]) / mean[1]
    growth = min(max(2 * since * mean[2] / mean[1], LEAST_GROWTH), MOST_GROWTH)
    x = 2 * since / (1 + np.sqrt(1 + growth))
    half, variance = x * x / 2, 0.0
    for m in range(len(models)):
        c = covariances[m]
        own = c[0, 0] + 2 * x * c[0, 1] + x * x * (c[1, 1] + c[0, 2]) + 2 * x * half * c[1, 2] + half * half * c[2, 2]
        own += models[m, WANDER] * abs(x) ** 5 / 20
        # A phase cannot be further off than half a period, however unlikely and wild a model is.
        variance += models[m, WEIGHT] * min(max(own, 0.0), mean[1] ** 2 / 12)
    return x, mean[1] * np.sqrt(1 + growth), np.sqrt(variance)


@inlined
def _merge(models: np.ndarray, states: np.ndarray, covariances: np.ndarray, mean: np.ndarray, all_: np.ndarray) -> None:
    """The mean and covariance of the mixture."""
    for i in range(3):
        offset = 0.0
        for m in range(len(models)):
            offset += models[m, WEIGHT] * (states[m, i] - states[0, i])
        mean[i] = states[0, i] + offset
    for i in range(3):
        for j in range(i + 1):
            total = 0.0
            for m in range(len(models)):
                apart = (states[m, i] - mean[i]) * (states[m, j] - mean[j])
                total += models[m, WEIGHT] * (covariances[m, i, j] + apart)
            all_[i, j] = all_[j, i] = total


@compiled
def _move(
    models: np.ndarray, states: np.ndarray, covariances: np.ndarray, x: float, mean: np.ndarray, all_: np.ndarray
) -> None:
    half, size = x * x / 2, abs(x)
    for m in range(len(models)):
        state, c, wander = states[m], covariances[m], models[m, WANDER]
        most = state[1] / (3 * max(size, 1.0))
        state[2] = min(max(state[2], -most), most)
        state[0] += x * state[1] + half * state[2]
        state[1] += x * state[2]
        for j in range(3):
            c[0, j] += x * c[1, j] + half * c[2, j]
            c[1, j] += x * c[2, j]
        for i in range(3):
            c[i, 0] += x * c[i, 1] + half * c[i, 2]
            c[i, 1] += x * c[i, 2]
        # The covariance of a random walk and of its first two integrals.
        c[0, 0] += wander * size**5 / 20
        c[1, 1] += wander * size**3 / 3
        c[2, 2] += wander * size
        c[0, 1] = c[1, 0] = c[1, 0] + wander * x * size**3 / 8
        c[0, 2] = c[2, 0] = c[2, 0] + wander * size**3 / 6
        c[1, 2] = c[2, 1] = c[2, 1] + wander * x * size / 2
    _merge(models, states, covariances, mean, all_)


@inlined
def _noise(jitter: float, variance: float, period: float) -> float:
    """A tick's variance in one model. No model takes ticks to scatter so much that they could not be counted."""
    variance = max(variance, (FINEST * period) ** 2)
    return min(jitter * variance, max(variance, (MOST_JITTER * period) ** 2))


@compiled
def _density(models: np.ndarray, states: np.ndarray, covariances: np.ndarray, time: float, variance: float) -> float:
    density = 0.0
    for m in range(len(models)):
        spread = covariances[m, 0, 0] + _noise(models[m, JITTER], variance, states[m, 1])
        error = time - states[m, 0]
        density += models[m, WEIGHT] * np.exp(-(error**2) / (2 * spread)) / np.sqrt(2 * np.pi * spread)
    return density


@inlined
def _mix(models: np.ndarray, states: np.ndarray, covariances: np.ndarray, mean: np.ndarray, all_: np.ndarray) -> None:
    """Each model takes over from the whole mixture, with the probability that the source has just switched to it."""
    sums = np.zeros(3)
    for m in range(len(models)):
        for i in range(3):
            sums[i] += models[m, WEIGHT] * models[m, DOF + i]
    for m in range(len(models)):
        weight = (1 - SWITCH) * models[m, WEIGHT] + SWITCH / len(models)
        new, models[m, WEIGHT] = SWITCH / len(models) / weight, weight
        for i in range(3):
            for j in range(3):
                apart = (states[m, i] - mean[i]) * (states[m, j] - mean[j])
                covariances[m, i, j] = (1 - new) * (covariances[m, i, j] + new * apart) + new * all_[i, j]
        for i in range(3):
            states[m, i] += new * (mean[i] - states[m, i])
            models[m, DOF + i] += new * (sums[i] - models[m, DOF + i])
        if models[m, WANDER] == 0:
            states[m, 2] = 0
            for i in range(3):
                covariances[m, i, 2] = covariances[m, 2, i] = 0


@compiled
def _tick(
    models: np.ndarray,
    states: np.ndarray,
    covariances: np.ndarray,
    x: float,
    time: float,
    variance: float,
    mean: np.ndarray,
    all_: np.ndarray,
) -> None:
    """Kalman's update of each model by the tick at `x`, and Bayes' of their weights."""
    variance, half = max(variance, (FINEST * mean[1]) ** 2), x * x / 2
    squares, spreads, gain, least = np.empty(len(models)), np.empty(len(models)), np.empty(3), np.inf
    total, kept = 0.0, 1 - 1 / REMEMBERED
    for m in range(len(models)):
        state, c = states[m], covariances[m]
        for i in range(3):
            gain[i] = c[i, 0] + x * c[i, 1] + half * c[i, 2]
        spreads[m] = max(gain[0] + x * gain[1] + half * gain[2], 0.0) + _noise(models[m, JITTER], variance, mean[1])
        error = time - state[0] - x * state[1] - half * state[2]
        for i in range(3):
            state[i] += gain[i] * error / spreads[m]
            for j in range(3):
                c[i, j] -= gain[i] * gain[j] / spreads[m]
        squares[m] = error**2 / spreads[m]
        least = min(least, squares[m])
    for m in range(len(models)):
        models[m, WEIGHT] *= np.exp((least - squares[m]) / 2) / np.sqrt(spreads[m])
        total += models[m, WEIGHT]
        # The share of its own error that the tick can show, and the square of what it does show.
        noise = _noise(models[m, JITTER], variance, mean[1])
        shown = noise / spreads[m]
        error = shown * squares[m] * noise
        models[m, DOF] = kept * models[m, DOF] + shown
        models[m, SQUARES] = kept * models[m, SQUARES] + error
        models[m, RELATIVE] = kept * models[m, RELATIVE] + error / variance
    for m in range(len(models)):
        models[m, WEIGHT] /= total
    _merge(models, states, covariances, mean, all_)
    _mix(models, states, covariances, mean, all_)


@compiled
def _ticks(
    models: np.ndarray,
    states: np.ndarray,
    covariances: np.ndarray,
    ticks: np.ndarray,
    times: np.ndarray,
    variances: np.ndarray,
    mean: np.ndarray,
    all_: np.ndarray,
) -> None:
    for n in range(len(ticks)):
        _tick(models, states, covariances, ticks[n], times[n], variances[n], mean, all_)
