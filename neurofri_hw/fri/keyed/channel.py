"""What the signed count of events does in a bit, given the bits so far: the channel, in the terms of a modem.

Each quarter of a bit is a linear model:

    y = sum of one response for each rising edge and one for each falling edge + A (the quarters before) + noise

The responses overlap and add. The autoregressive term carries on the tails that outlast the trellis's memory, and
whitens the clumps of a busy read-out. The noise is Student's, with a covariance for each pattern of the last bits,
since counting noise comes with the events.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from neurofri_hw.core.compiling import compiled
from neurofri_hw.fri.keyed.trellis import CELLS, MEMORY, STATES

PARTS = 4  # of a bit
STUDENT_DOF = 8.0  # of the noise: a bit that fits no state is doubtful, and does not drag its neighbours along
PRIOR_BITS = 8.0  # a state's own departure from the linear model, and a pattern's own noise, count once seen this often
NOISE_FLOOR = 0.02  # of the counts' RMS, so that no part of a bit is taken to be exact

# A light at rest makes no events of its own. So its two states are alike, and only an edge can tell them apart.
_ALIKE = np.arange(STATES) % (STATES - 1)
_PATTERNS = np.where(_ALIKE, 1 + np.arange(STATES) % 8, 0)  # of the last three bits
_TURNS = -np.diff(np.arange(STATES)[:, None] >> np.arange(MEMORY) & 1)
# For each state: which of its bits began with a rising edge, which with a falling one, and a constant.
_EDGES = np.column_stack((_TURNS > 0, _TURNS < 0, np.ones(STATES)))


@compiled
def parts_of(counts: np.ndarray) -> np.ndarray:
    """A row for each cell: the quarters of the two bits that end there."""
    parts = np.zeros((len(counts) + 1, 2 * PARTS))
    for end in range(len(parts)):
        for cell in range(max(2 * CELLS - end, 0), 2 * CELLS):
            parts[end, cell // (CELLS // PARTS)] += counts[end - 2 * CELLS + cell]
    return parts


@compiled
def _products(rows: np.ndarray) -> np.ndarray:
    """Of every two entries in each row."""
    size = rows.shape[1]
    products = np.empty((len(rows), size * size))
    for row in range(len(rows)):
        for first in range(size):
            for second in range(size):
                products[row, first * size + second] = rows[row, first] * rows[row, second]
    return products


class TrainingSet(NamedTuple):
    """Bits that were decided, with a row of `parts_of` for each."""

    states: np.ndarray
    parts: np.ndarray

    @property
    def turns(self) -> np.ndarray:
        """The bits that an edge follows."""
        return np.flatnonzero(np.diff(self.states & 1))


@dataclass(frozen=True, eq=False)
class Channel:
    means: np.ndarray  # states x parts
    feedback: np.ndarray  # A
    whiteners: np.ndarray  # states x parts x parts
    log_volumes: np.ndarray  # of each state's noise
    unexplained: float  # the share of the training set's variance from bit to bit. A steady flicker has none

    @classmethod
    def learned(cls, training: TrainingSet, plain: bool = False) -> Self:
        """By least squares. A pixel is not quite linear, so each state may also depart a little from the sum.

        A `plain` channel is the sum alone, with one noise for all states.
        """
        states, earlier, own = training.states, training.parts[:, :PARTS], training.parts[:, PARTS:]
        power = float(np.mean(own**2)) + 1e-12
        design = np.column_stack((_EDGES[states], np.eye(STATES)[_ALIKE[states]], earlier))
        design[:, _EDGES.shape[1] :] *= not plain
        ridge = np.repeat([1e-3, PRIOR_BITS, PRIOR_BITS * power], [_EDGES.shape[1], STATES, PARTS])
        weights = np.linalg.solve(design.T @ design + np.diag(ridge), design.T @ own)
        responses, departures, echo = np.split(weights, [_EDGES.shape[1], _EDGES.shape[1] + STATES])
        left = own - design @ weights
        pooled = left.T @ left / max(len(left) - _EDGES.shape[1], 1) + NOISE_FLOOR**2 * power * np.eye(PARTS)
        members = (_PATTERNS[states] == np.arange(_PATTERNS.max() + 1)[:, None]) * float(not plain)
        squares = (members @ _products(left)).reshape(-1, PARTS, PARTS)
        covariances = (squares + PRIOR_BITS * pooled) / (members.sum(axis=1) + PRIOR_BITS)[:, None, None]
        roots = np.linalg.cholesky(
            covariances * (STUDENT_DOF - 2) / STUDENT_DOF + NOISE_FLOOR**2 * power * np.eye(PARTS)
        )
        log_volumes = np.log(np.diagonal(roots, axis1=1, axis2=2)).sum(axis=1)
        means = _EDGES @ responses + departures[_ALIKE]
        unexplained = float(np.mean(left**2) / (own.var(axis=0).mean() + 1e-12))
        return cls(means, echo, np.linalg.inv(roots)[_PATTERNS], log_volumes[_PATTERNS], unexplained)

    @classmethod
    def guessed(cls) -> Self:
        """To start from: each edge makes the usual events in its first bit, and their rate decays in half a bit."""
        response = np.diff(-np.exp(-2 * np.arange((MEMORY - 1) * PARTS + 1) / PARTS)).reshape(-1, PARTS)
        response /= response[0].sum()
        whiteners = np.tile(np.eye(PARTS) / (response.max() / 4), (STATES, 1, 1))
        return cls(_TURNS @ response, np.zeros((PARTS, PARTS)), whiteners, np.zeros(STATES), 1.0)

    def innovations(self, parts: np.ndarray) -> np.ndarray:
        """What the quarters before do not predict."""
        return np.asarray(parts[:, PARTS:] - parts[:, :PARTS] @ self.feedback)

    def costs(self, parts: np.ndarray) -> np.ndarray:
        """Minus the log-likelihood of each node, less a constant that keeps them all above zero."""
        seen = np.column_stack((self.innovations(parts), np.ones(len(parts))))
        costs = np.log(_products(seen) @ self._quadratics, dtype=np.float32) * ((STUDENT_DOF + PARTS) / 2)
        return np.asarray(costs + (self.log_volumes - self.log_volumes.min()))

    @cached_property
    def _quadratics(self) -> np.ndarray:
        """A column for each state: 1 + (Mahalanobis distance)^2 / dof, as a quadratic form of the parts and a 1."""
        affine = np.concatenate((self.whiteners, -self.whiteners @ self.means[:, :, None]), axis=2)
        forms = affine.mT @ affine / STUDENT_DOF
        forms[:, -1, -1] += 1
        return np.asarray(forms.reshape(STATES, -1).T)

    def misfits(self, training: TrainingSet) -> tuple[np.ndarray, np.ndarray]:
        """For each bit, the mean square of its residual: in units of the noise, and as it is."""
        left = self.innovations(training.parts) - self.means[training.states]
        white = (self.whiteners[training.states] @ left[:, :, None])[:, :, 0]
        return np.mean(white**2, axis=1), np.mean(left**2, axis=1)

    def log_likelihoods(self, training: TrainingSet) -> np.ndarray:
        squares = PARTS * self.misfits(training)[0]
        return np.asarray(
            -(STUDENT_DOF + PARTS) / 2 * np.log1p(squares / STUDENT_DOF) - self.log_volumes[training.states]
        )
