"""Variable projection: least squares over the nonlinear parameters, with the linear ones solved for at each step.

Signals share the nonlinear parameters, and each has linear ones of its own. The Jacobian is Kaufman's.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

MOST_STEPS = 40
MOST_HALVINGS = 2  # of a step that raises the cost
NEGLIGIBLE = 1e-3  # of the cost. One standard deviation of a parameter is worth one part in the number of residuals
LAST_STEP = 10  # a step that gains less than so many negligible ones is the last
RIDGE = 1e-12  # of the diagonal, so that columns which coincide can still be solved for


class Design(NamedTuple):
    """A model at one value of its nonlinear parameters."""

    columns: np.ndarray  # signals x rows x linear parameters
    derivatives: np.ndarray  # signals x rows x nonlinear parameters: of the column that each one moves
    moved: np.ndarray  # which column that is


class Solution(NamedTuple):
    nonlinear: np.ndarray
    linear: np.ndarray  # a row for each signal
    residual: np.ndarray  # a row for each signal, not weighted
    cost: float
    design: Design

    def influence(self, weights: np.ndarray, free: np.ndarray) -> np.ndarray:
        """How much each free nonlinear parameter moves with each datum: signals x parameters x rows."""
        jacobian, _ = self._projected(weights, free)
        weighted = jacobian.mT * weights[:, None]
        return _solve((weighted @ jacobian).sum(axis=0), weighted)

    def variances(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of the nonlinear and of the linear parameters, for independent data with these precisions."""
        jacobian, coupling = self._projected(weights, np.ones(len(self.nonlinear), bool))
        columns = self.design.columns
        shared = _inverse(((jacobian.mT * weights[:, None]) @ jacobian).sum(axis=0))
        own = _inverse((columns.mT * weights[:, None]) @ columns)
        return np.diagonal(shared), np.diagonal(own, axis1=1, axis2=2) + np.vecdot(coupling @ shared, coupling)

    def _projected(self, weights: np.ndarray, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The Jacobian less what the linear parameters can take up of it, and how far those move to do so."""
        columns, derivatives, moved = self.design
        jacobian = (derivatives * self.linear[:, None, moved])[..., free]
        weighted = columns.mT * weights[:, None]
        coupling = _solve(weighted @ columns, weighted @ jacobian)
        return jacobian - columns @ coupling, coupling


def minimise(
    design_at: Callable[[np.ndarray], Design],
    data: np.ndarray,
    weights: np.ndarray,
    start: np.ndarray,
    bounds: tuple[np.ndarray, np.ndarray],
    longest_step: np.ndarray,
    negligible: float = NEGLIGIBLE,
) -> Solution:
    """Gauss-Newton from `start` to the nearest minimum. A parameter whose bounds are equal is fixed.

    A step is not taken if it promises only a `negligible` share of the cost.
    """
    best, normal, gradient = _linearised(design_at, data, weights, np.clip(start, *bounds))
    for _ in range(MOST_STEPS):
        place, (low, high) = best.nonlinear, bounds
        free = ~(((place <= low) & (gradient <= 0)) | ((place >= high) & (gradient >= 0)))
        step = _solve(normal * np.outer(free, free), (gradient * free)[:, None])[:, 0]
        promised = step @ gradient / max(best.cost, 1e-300)
        if not promised > negligible:
            break
        step /= max(1.0, np.abs(step / longest_step).max())
        steps = (np.clip(place + step / 2**halvings, low, high) for halvings in range(MOST_HALVINGS + 1))
        trials = (_linearised(design_at, data, weights, one) for one in steps)
        if (better := next((one for one in trials if one[0].cost < best.cost), None)) is None:
            break
        gained = 1 - better[0].cost / best.cost
        best, normal, gradient = better
        if gained < LAST_STEP * negligible:
            break
    return best


def _linearised(
    design_at: Callable[[np.ndarray], Design], data: np.ndarray, weights: np.ndarray, nonlinear: np.ndarray
) -> tuple[Solution, np.ndarray, np.ndarray]:
    """The best linear parameters here, and the normal equations of a step in the nonlinear ones."""
    design = design_at(nonlinear)
    weighted = design.columns.mT * weights[:, None]
    targets = np.concatenate((data[..., None], design.derivatives), axis=2)
    coefficients = _solve(weighted @ design.columns, weighted @ targets)
    left = targets - design.columns @ coefficients
    linear, residual = coefficients[..., 0], left[..., 0]
    left[..., 1:] *= linear[:, None, design.moved]
    products = ((left.mT * weights[:, None]) @ left).sum(axis=0)
    return Solution(nonlinear, linear, residual, float(products[0, 0]), design), products[1:, 1:], products[1:, 0]


def _inverse(normal: np.ndarray) -> np.ndarray:
    return _solve(normal, np.eye(normal.shape[-1]))


def _solve(normal: np.ndarray, right: np.ndarray) -> np.ndarray:
    """An unknown that no row touches comes out as zero."""
    identity = np.eye(normal.shape[-1])
    return np.asarray(np.linalg.solve(normal + identity * (RIDGE * normal + (normal == 0)), right))
