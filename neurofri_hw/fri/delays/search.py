"""Finding the global minimum over the delays (in periods): cheap starts first, more only when they fail."""

from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from neurofri_hw.fri.delays.least_squares import MOST_STEPS, descend, next_delay
from neurofri_hw.fri.paper import toeplitz, two_sided
from neurofri_hw.fri.problem import Problem
from neurofri_hw.fri.series.fit import SeriesFit

LEADING_SIGNALS = 8  # the search runs on the strongest few; all signals polish its best minimum
RANDOM_STARTS = 24
# With this many delays a step is dear, so the starts run in heats: so many steps, after which so many go on.
MANY_DELAYS, HEATS = 12, ((1, 12), (4, 4))
LOPSIDED = 0.01  # the inverse of the condition number from which on the series is loose in some direction
CEILINGS = (0.002, 0.01, 0.05, 0.2)  # the steps by which an eased cost becomes the true one
AMPLITUDE_PRIOR = 1.5  # its standard deviation, in amplitudes typical for the signal's power


class Minima(NamedTuple):
    """Local minima, best first."""

    costs: np.ndarray
    delays: np.ndarray


class Landscape:
    """The cost of a set of delays, given the Fourier fit."""

    def __init__(self, problem: Problem, series: SeriesFit) -> None:
        self.usable = problem.usable_harmonics
        self.factor, self.target, self.gains = series.factor, series.target, problem.gains
        self.equations = series.equations
        self._all_lead = len(series.target) <= LEADING_SIGNALS
        self.zeroth_known = problem.spline or (bool(series.factor[:, 0, 0].all()) and not problem.vanishing[0])
        if problem.spline:
            # The mean says nothing of the knots. Its equation gives way to a stiff one: the amplitudes sum to zero.
            self.equations += int((series.factor[:, 0, 0] == 0).sum())
            self.factor, self.target, self.gains = self.factor.copy(), self.target.copy(), self.gains.copy()
            self.gains[0] = np.abs(self.gains).max()
            self.factor[:, 0], self.target[:, 0] = 0, 0
            self.factor[:, 0, 0] = 100 * np.abs(self.factor).max(axis=(1, 2))
        self.power = float((self.target[:, 1:] ** 2).sum())

    def dof(self, count: int) -> int:
        return self.equations - count * (len(self.target) + 1)

    def polish(self, starts: np.ndarray) -> Minima:
        return _minima(self.factor, self.target, self.gains, starts)

    def restrained(self, found: Minima) -> np.ndarray:
        """The best minimum near these under a weak prior on the amplitudes.

        Noise can pull close innovations together into a pair of huge opposite amplitudes. The prior prevents that.
        """
        starts = _distinct(found)[: RANDOM_STARTS if self._all_lead else 1]
        count = starts.shape[1]
        apart = starts + 1e-3 * np.arange(count)
        return np.asarray(_minima(*self._with_prior(self.factor, self.target, count), self.gains, apart).delays[0])

    def _with_prior(self, factor: np.ndarray, target: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        signals, size = target.shape
        unit_power = (factor[:, 1:, 1:] ** 2).sum(axis=1) @ np.repeat(2 * np.abs(self.gains[1:]) ** 2, 2)
        typical = np.sqrt((target[:, 1:] ** 2).sum(axis=1) / (count * unit_power))
        taller, longer = np.zeros((signals, size + count, size)), np.zeros((signals, size + count))
        taller[:, :size], longer[:, :size] = factor, target
        taller[:, size:, 0] = 1 / (AMPLITUDE_PRIOR * typical[:, None] + 1e-300)
        return taller, longer

    def explore(self, count: int, known: Minima | None = None) -> Minima:
        """Start from subspace estimates, which are exact without noise."""
        starts = np.concatenate([_esprit(space) for space in self._subspaces(self._sums(0), count)])
        costs = descend(*self._leaders, self.gains, starts, 0, False)
        return self._finish(_minima(*self._leaders, self.gains, starts[costs.argsort()], choosy=True), known)

    def explore_widely(self, count: int, known: Minima, seed: int = 0) -> Minima:
        """Start from damped estimates, greedy choices and chance, then try moving each innovation elsewhere."""
        starts = [_esprit(space) for ridge in (1e-6, 1e-2) for space in self._subspaces(self._sums(ridge), count)]
        greedy = np.empty(0)
        for _ in range(count):
            greedy = _minima(*self._leaders, self.gains, self.extended(greedy)[None]).delays[0]
        starts += [greedy[None], known.delays[:1], np.random.default_rng(seed).random((RANDOM_STARTS, count))]
        found = _minima(*self._leaders, self.gains, np.concatenate(starts))
        if self._all_lead:
            eased = np.concatenate((*starts, np.random.default_rng([seed, 1]).random((RANDOM_STARTS, count))))
            for ceiling in CEILINGS if self.lopsided else CEILINGS[-2:]:
                gentler = self._with_prior(*self._eased(ceiling), count)
                eased = _distinct(_minima(*gentler, self.gains, eased))[:RANDOM_STARTS]
            found = _merged(found, _minima(*self._leaders, self.gains, eased))
        for _ in range(count):
            best, found = found.costs[0], _merged(found, self._rearranged(found.delays[0], seed))
            if found.costs[0] > 0.99 * best - 0.1:
                break
        return self._finish(found, known)

    def explore_nearby(self, known: Minima) -> Minima:
        """Only the last step of the wide search."""
        return self._finish(self._rearranged(known.delays[0], seed=0), known)

    def _rearranged(self, delays: np.ndarray, seed: int) -> Minima:
        """From each innovation moved to the best other place, and from each one split."""
        moves = [self.extended(np.concatenate((delays[:k], delays[k + 1 :]))) for k in range(len(delays))]
        starts = np.concatenate(([delays], moves, self._splits(delays, seed)))
        return _minima(*self._leaders, self.gains, starts, choosy=True)

    def _splits(self, delays: np.ndarray, seed: int) -> np.ndarray:
        """Two close innovations of one sign can pass for one. Each start splits one in two, at another's expense."""
        split, spent = _pairs(len(delays), seed).T
        starts, rows, half = np.tile(delays, (len(split), 1)), np.arange(len(split)), 0.25 / len(self.gains)
        starts[rows, split], starts[rows, spent] = delays[split] - half, delays[split] + half
        return starts

    @cached_property
    def lopsided(self) -> bool:
        """Whether a long silence leaves part of the series loose. The cost then has narrow valleys, and rivals."""
        return self._all_lead and bool(self._strengths[:, -1].sum() < LOPSIDED * self._strengths[:, 0].sum())

    @cached_property
    def weakest_z(self) -> float:
        """The size of the series, in standard deviations of the direction that the events constrain least.

        Where that is small, a quite different series could cost almost as little.
        """
        if not self._all_lead:
            return np.inf
        return 0.0 if self.lopsided else float(np.linalg.norm(self._free_series[:, 1:] * self._strengths[:, -1:]))

    @cached_property
    def _strengths(self) -> np.ndarray:
        return np.asarray(np.linalg.svd(self._leaders[0][:, 1:, 1:], compute_uv=False))

    @cached_property
    def _free_series(self) -> np.ndarray:
        """Each leader's coefficients. One that nothing determines has a zero pivot, which is taken as 1."""
        factor, target = self._leaders
        regular = factor + (factor == 0) * np.eye(factor.shape[1])
        return np.asarray(np.linalg.solve(regular, target[..., None])[..., 0])

    def _eased(self, ceiling: float) -> tuple[np.ndarray, np.ndarray]:
        """The leaders, with no direction constrained more than `ceiling` times the tightest."""
        factor, target = self._leaders
        left, strengths, _ = np.linalg.svd(factor)
        tightest = np.linalg.norm(factor[:, 1:], 2, axis=(1, 2))[:, None]
        easing = (left / np.hypot(1, strengths / (ceiling * tightest))[:, None]).transpose(0, 2, 1)
        upper = np.asarray(np.linalg.qr(easing @ np.concatenate((factor, target[..., None]), axis=2), mode="r"))
        return np.ascontiguousarray(upper[..., :-1]), np.ascontiguousarray(upper[..., -1])

    def extended(self, delays: np.ndarray) -> np.ndarray:
        """These delays and the best one to add."""
        grid = np.arange(8 * len(self.gains)) / (8 * len(self.gains))
        added = next_delay(*self._leaders, self.gains, np.ascontiguousarray(delays), grid)
        return np.concatenate((delays, (added,)))

    def _finish(self, found: Minima, known: Minima | None) -> Minima:
        if not self._all_lead:
            distinct = np.flatnonzero(np.diff(found.costs, prepend=-np.inf) > 0.1)
            close = distinct[found.costs[distinct] < 2 * found.costs[0] + 30]
            found = self.polish(found.delays[close[:3] if len(close) else [0]])
        return found if known is None else _merged(found, known)

    @cached_property
    def _leaders(self) -> tuple[np.ndarray, np.ndarray]:
        if len(self.target) == 1:
            return self.factor, self.target
        strongest = np.argsort(-(self.target[:, 1:] ** 2).sum(axis=1))[:LEADING_SIGNALS]
        return self.factor[strongest], self.target[strongest]

    def _sums(self, ridge: float) -> np.ndarray:
        """Each leading signal's sum of exponentials over harmonics -M..M, scaled alike."""
        factor, target = self._leaders
        size = factor.shape[1]
        if ridge:
            normal = factor.transpose(0, 2, 1) @ factor
            normal += ridge * np.trace(normal[:, 1:, 1:], axis1=1, axis2=2)[:, None, None] / size * np.eye(size)
            series = np.linalg.solve(normal, factor.transpose(0, 2, 1) @ target[..., None])[..., 0]
        else:
            series = self._free_series
        top = self.usable + 1
        sums = np.zeros((len(series), top), complex)
        sums[:, 1:] = (series[:, 1 : 2 * top - 1 : 2] - 1j * series[:, 2 : 2 * top : 2]) / (2 * self.gains[1:top])
        if self.zeroth_known:
            sums[:, 0] = series[:, 0] / self.gains[0]
        return two_sided(sums / (np.abs(sums).max(axis=1, keepdims=True) + 1e-300))

    def _subspaces(self, sums: np.ndarray, count: int) -> list[np.ndarray]:
        """Stacks of bases, each a guess at the span of the delays' exponentials."""
        square = toeplitz(sums, self.usable + 1)
        spaces = []
        if self.zeroth_known:
            if len(sums) > 1 or self.usable <= count:  # otherwise it is among the splits below
                spaces.append(np.linalg.svd(np.concatenate(square, axis=1), full_matrices=False)[0][None, :, :count])
        elif len(sums) > 1 and self.usable > count:
            halves = toeplitz(np.concatenate((sums[:, : self.usable], sums[:, -self.usable :])), self.usable - count)
            spaces.append(np.linalg.svd(np.concatenate(halves, axis=1))[0][None, :, :count])
        if not self.zeroth_known or self.usable > count:
            # The zeroth term only shifts the eigenvalues. Negative amplitudes own the lowest and positive ones the
            # highest, so each split of K between the two ends is a candidate.
            picks = np.arange(count) + (np.arange(count) >= np.arange(count + 1)[:, None]) * (self.usable + 1 - count)
            spaces += [vectors[:, picks].transpose(1, 0, 2) for vectors in np.linalg.eigh(square[:2])[1]]
        return spaces


@lru_cache(maxsize=64)
def _pairs(count: int, seed: int) -> np.ndarray:
    """Of innovations: all pairs, or a sample if there are many."""
    pairs = np.argwhere(~np.eye(count, dtype=bool))
    return np.random.default_rng(seed).permutation(pairs)[: 2 * RANDOM_STARTS]


def _esprit(spaces: np.ndarray) -> np.ndarray:
    """Delays from the shift invariance of orthonormal bases."""
    last, adjoint = spaces[:, -1:], spaces[:, :-1].conj().transpose(0, 2, 1)
    shift = adjoint @ spaces[:, 1:]
    # Without its last row the basis is orthonormal but for a term of rank one, so the inverse is explicit.
    slack = np.maximum(1 - (np.abs(last) ** 2).sum(axis=2, keepdims=True), 1e-12)
    shift += last.conj().transpose(0, 2, 1) @ (last @ shift) / slack
    return -np.angle(np.linalg.eigvals(shift)) / (2 * np.pi)


def _minima(
    factor: np.ndarray, target: np.ndarray, gains: np.ndarray, starts: np.ndarray, choosy: bool = False
) -> Minima:
    """With `choosy`, only the minima near the best are followed to their ends, so the likeliest start comes first."""
    delays = np.array(starts, float, order="C")
    for steps, kept in HEATS if delays.shape[1] > MANY_DELAYS else ():
        delays = delays[np.argsort(descend(factor, target, gains, delays, steps, False))[:kept]]
    costs = descend(factor, target, gains, delays, MOST_STEPS, choosy)
    order = np.argsort(costs)
    return Minima(costs[order], np.sort(delays[order] % 1 % 1, axis=1))  # twice: -1e-17 % 1 is 1


def _distinct(found: Minima) -> np.ndarray:
    moves = np.abs(np.diff(found.delays, axis=0, prepend=np.inf)).max(axis=1)
    return np.asarray(found.delays[moves > 1e-3])


def _merged(first: Minima, second: Minima) -> Minima:
    costs = np.concatenate((first.costs, second.costs))
    order = np.argsort(costs, kind="stable")
    return Minima(costs[order], np.concatenate((first.delays, second.delays))[order])
