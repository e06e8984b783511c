"""A clock: its phase, period and drift, with their errors. It serves periods and bits alike.

Nobody says how steady a source is, or how true the stated errors of its ticks are. So the clock is a bank of Kalman
filters, one for each pair of a wander and a jitter, which are weighed by how well they predict: an interacting
multiple model. In each, the drift takes a random walk from tick to tick. The steadiest has no drift at all.
"""

from typing import Any, NamedTuple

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

JUMP = RISKS.jump
FINEST = 1e-7  # of a period: a smaller error would be lost in the rounding of the covariances
COUNTABLE = 1 / 8  # of a period: an error of the phase at which half a cycle, and so a miscount, has a z-score of 4
MOST_JITTER = COUNTABLE / 2
LEAST_GROWTH, MOST_GROWTH = -0.5, 0.75  # of the period's square: no drift is trusted to change a period by over a third

MODELS = len(WANDERS) * len(JITTERS)
# The last axis runs over the models, so that the processor updates several at once.
BANK = np.dtype(
    [
        ("wander", "f8", (MODELS,)),  # its variance
        ("jitter", "f8", (MODELS,)),
        ("weight", "f8", (MODELS,)),  # the model's probability
        ("sums", "f8", (3, MODELS)),  # over the remembered ticks
        ("states", "f8", (3, MODELS)),  # the origin, the period and the drift
        ("covariances", "f8", (3, 3, MODELS)),
        ("mean", "f8", (3,)),  # of the mixture
        ("covariance", "f8", (3, 3)),
    ]
)
# The sums: of the ticks' degrees of freedom, and of their squared errors, plain and over their stated variances.
DOF, SQUARES, RELATIVE = range(3)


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
        self._afresh = np.zeros((3, 3, MODELS))
        self._afresh[1, 1] = period_std**2
        self._afresh[2, 2] = np.minimum(WANDER_RATIO * wanders, step) ** 2
        self._memory = np.zeros(BANK.itemsize, np.uint8)
        self.bank: Any = self._memory.view(BANK)[0]  # for compiled code that follows many ticks in one call
        self._mean, self._covariance = self.bank["mean"], self.bank["covariance"]
        self.bank["wander"], self.bank["jitter"], self.bank["weight"] = wanders**2, jitters, 1 / MODELS
        self.bank["states"][1], self.bank["states"][2] = period, drift * (wanders > 0)
        self.bank["covariances"] = self._afresh
        self.jump(0.0)

    def saved(self) -> np.ndarray:
        """All that it knows, for `restore`."""
        return self._memory.copy()

    def restore(self, saved: np.ndarray) -> None:
        self._memory[:] = saved

    @property
    def origin(self) -> float:
        return float(self._mean[0])

    @property
    def period(self) -> float:
        return float(self._mean[1])

    @property
    def drift(self) -> float:
        return float(self._mean[2])

    @property
    def phase_std(self) -> float:
        return float(self._covariance[0, 0] ** 0.5)

    @property
    def period_std(self) -> float:
        return float(self._covariance[1, 1] ** 0.5)

    @property
    def scatter(self) -> Scatter:
        dof, plain, relative = (self.bank["sums"] @ self.bank["weight"]).tolist()
        return Scatter((plain / max(dof, 1)) ** 0.5, relative / dof if dof else 1.0, dof)

    def ahead(self, time: float) -> tuple[float, float, float]:
        """At this time: the ticks gone by since the origin, the period, and the error of the phase."""
        return ahead(self.bank, float(time))

    def move(self, ticks: float) -> None:
        """Put the origin so many ticks on."""
        move(self.bank, float(ticks))

    def move_to(self, time: float) -> None:
        """Put the origin at the last tick before this time."""
        self.move(np.floor(self.ahead(time)[0]))

    def jump(self, time: float) -> None:
        """The origin is now about this time: the phase is lost, and the period is kept."""
        states, covariances = self.bank["states"], self.bank["covariances"]
        covariances[0] = covariances[:, 0] = 0
        states[0], covariances[0, 0] = time, states[1] ** 2
        self.move(0)

    def forget_the_drift(self) -> None:
        """What made the source jump may have changed its rate too, and its drift is not known any more."""
        period_variance = max(self._afresh[1, 1, 0], min(self.period_std, MOST_STEP * self.period) ** 2)
        self.bank["states"] = [[self.origin], [self.period], [0.0]]
        self.bank["covariances"] = self._afresh
        self.bank["covariances"][1, 1] = period_variance
        self.bank["weight"] = 1 / MODELS

    def rewind_to(self, time: float) -> None:
        """Go back to read the same ticks again. Only the period is kept, so that none of them counts twice."""
        self.forget_the_drift()
        self.jump(time)

    def expects(self, time: float, variance: float, chances: int = 1) -> bool:
        """Whether a tick at this time is likelier to be that at the origin than to follow a jump.

        `chances` is how many ticks have gone by since the last that was seen.
        """
        return expects(self.bank, float(time), float(variance), int(chances))

    def tick(self, time: float, variance: float) -> None:
        """The tick at the origin was seen at this time."""
        update(self.bank, 0.0, float(time), float(variance))

    def observe(self, ticks: np.ndarray, times: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Several near the origin. Returns how far each lies from the clock that results, and its leverage on that."""
        bank = self.bank
        _update_by_each(bank, ticks * 1.0, times, variances)
        design = np.column_stack((np.ones(len(ticks)), ticks, ticks**2 / 2))
        jitter = np.exp(np.log(bank["jitter"]) @ bank["weight"])
        leverages = np.vecdot(design @ self._covariance, design) / (jitter * variances)
        return times - design @ self._mean, np.minimum(leverages, 1)


@inlined
def carried_on(origin: float, period: float, drift: float, time: float) -> tuple[float, float]:
    """The ticks from the origin to this time, and the period then."""
    since = (time - origin) / period
    growth = min(max(2 * since * drift / period, LEAST_GROWTH), MOST_GROWTH)
    return 2 * since / (1 + np.sqrt(1 + growth)), period * np.sqrt(1 + growth)


@compiled
def ahead(bank: Any, time: float) -> tuple[float, float, float]:
    mean, c, wander, weight = bank.mean, bank.covariances, bank.wander, bank.weight
    x, period = carried_on(mean[0], mean[1], mean[2], time)
    half, variance = x * x / 2, 0.0
    for m in range(MODELS):
        own = c[0, 0, m] + 2 * x * c[0, 1, m] + x * x * (c[1, 1, m] + c[0, 2, m])
        own += 2 * x * half * c[1, 2, m] + half * half * c[2, 2, m] + wander[m] * abs(x) ** 5 / 20
        # A phase cannot be further off than half a period, however unlikely and wild a model is.
        variance += weight[m] * min(max(own, 0.0), mean[1] ** 2 / 12)
    return x, period, np.sqrt(variance)


@inlined
def _merge(bank: Any) -> None:
    """The mean and covariance of the mixture."""
    states, c, weight, mean, covariance = bank.states, bank.covariances, bank.weight, bank.mean, bank.covariance
    for i in range(3):
        offset = 0.0
        for m in range(MODELS):
            offset += weight[m] * (states[i, m] - states[i, 0])
        mean[i] = states[i, 0] + offset
    for i in range(3):
        for j in range(i + 1):
            total = 0.0
            for m in range(MODELS):
                total += weight[m] * (c[i, j, m] + (states[i, m] - mean[i]) * (states[j, m] - mean[j]))
            covariance[i, j] = covariance[j, i] = total


@compiled
def move(bank: Any, x: float) -> None:
    states, c, wander = bank.states, bank.covariances, bank.wander
    half, size = x * x / 2, abs(x)
    for m in range(MODELS):
        most = states[1, m] / (3 * max(size, 1.0))
        states[2, m] = min(max(states[2, m], -most), most)
        states[0, m] += x * states[1, m] + half * states[2, m]
        states[1, m] += x * states[2, m]
        for j in range(3):
            c[0, j, m] += x * c[1, j, m] + half * c[2, j, m]
            c[1, j, m] += x * c[2, j, m]
        for i in range(3):
            c[i, 0, m] += x * c[i, 1, m] + half * c[i, 2, m]
            c[i, 1, m] += x * c[i, 2, m]
        # The covariance of a random walk and of its first two integrals.
        c[0, 0, m] += wander[m] * size**5 / 20
        c[1, 1, m] += wander[m] * size**3 / 3
        c[2, 2, m] += wander[m] * size
        c[0, 1, m] = c[1, 0, m] = c[1, 0, m] + wander[m] * x * size**3 / 8
        c[0, 2, m] = c[2, 0, m] = c[2, 0, m] + wander[m] * size**3 / 6
        c[1, 2, m] = c[2, 1, m] = c[2, 1, m] + wander[m] * x * size / 2
    _merge(bank)


@inlined
def _noise(jitter: float, variance: float, period: float) -> float:
    """A tick's variance in one model. No model takes ticks to scatter so much that they could not be counted."""
    variance = max(variance, (FINEST * period) ** 2)
    return min(jitter * variance, max(variance, (MOST_JITTER * period) ** 2))


@compiled
def expects(bank: Any, time: float, variance: float, chances: int) -> bool:
    states, c, jitter, weight = bank.states, bank.covariances, bank.jitter, bank.weight
    density, enough = 0.0, JUMP * max(chances, 1) / bank.mean[1]
    for m in range(MODELS):
        spread = c[0, 0, m] + _noise(jitter[m], variance, states[1, m])
        density += weight[m] * np.exp(-((time - states[0, m]) ** 2) / (2 * spread)) / np.sqrt(2 * np.pi * spread)
        if density > enough:
            return True
    return False


@inlined
def _mix(bank: Any) -> None:
    """Each model takes over from the whole mixture, with the probability that the source has just switched to it."""
    states, c, weight, sums, mean = bank.states, bank.covariances, bank.weight, bank.sums, bank.mean
    new = np.empty(MODELS)
    for m in range(MODELS):
        new[m] = SWITCH / MODELS / ((1 - SWITCH) * weight[m] + SWITCH / MODELS)
    for i in range(3):
        for j in range(3):
            of_all = bank.covariance[i, j]
            for m in range(MODELS):
                apart = (states[i, m] - mean[i]) * (states[j, m] - mean[j])
                c[i, j, m] = (1 - new[m]) * (c[i, j, m] + new[m] * apart) + new[m] * of_all
    for i in range(3):
        of_all = 0.0
        for m in range(MODELS):
            of_all += weight[m] * sums[i, m]
        for m in range(MODELS):
            states[i, m] += new[m] * (mean[i] - states[i, m])
            sums[i, m] += new[m] * (of_all - sums[i, m])
    for m in range(MODELS):
        weight[m] = (1 - SWITCH) * weight[m] + SWITCH / MODELS
        if bank.wander[m] == 0:
            states[2, m] = 0
            for i in range(3):
                c[i, 2, m] = c[2, i, m] = 0


@compiled
def update(bank: Any, x: float, time: float, variance: float) -> None:
    """Kalman's update of each model by the tick at `x`, and Bayes' of their weights."""
    states, c, jitter, weight, sums = bank.states, bank.covariances, bank.jitter, bank.weight, bank.sums
    period, half, kept = bank.mean[1], x * x / 2, 1 - 1 / REMEMBERED
    variance = max(variance, (FINEST * period) ** 2)
    squares, gains = np.empty(MODELS), np.empty((3, MODELS))
    for i in range(3):
        for m in range(MODELS):
            gains[i, m] = c[i, 0, m] + x * c[i, 1, m] + half * c[i, 2, m]
    for m in range(MODELS):
        noise = _noise(jitter[m], variance, period)
        spread = max(gains[0, m] + x * gains[1, m] + half * gains[2, m], 0.0) + noise
        error = time - states[0, m] - x * states[1, m] - half * states[2, m]
        for i in range(3):
            states[i, m] += gains[i, m] * error / spread
            for j in range(3):
                c[i, j, m] -= gains[i, m] * gains[j, m] / spread
        squares[m] = error**2 / spread
        weight[m] /= np.sqrt(spread)
        # The share of its own error that the tick can show, and the square of what it does show.
        shown = noise / spread
        sums[DOF, m] = kept * sums[DOF, m] + shown
        sums[SQUARES, m] = kept * sums[SQUARES, m] + shown * squares[m] * noise
        sums[RELATIVE, m] = kept * sums[RELATIVE, m] + shown * squares[m] * noise / variance
    least, total = np.inf, 0.0
    for m in range(MODELS):
        least = min(least, squares[m])
    for m in range(MODELS):
        weight[m] *= np.exp((least - squares[m]) / 2)
        total += weight[m]
    for m in range(MODELS):
        weight[m] /= total
    _merge(bank)
    _mix(bank)


@compiled
def _update_by_each(bank: Any, ticks: np.ndarray, times: np.ndarray, variances: np.ndarray) -> None:
    for n in range(len(ticks)):
        update(bank, ticks[n], times[n], variances[n])
