"""How a light's edges scatter about its clock. That needs no truth, and is what their error bars answer to.

A pixel answers later or sooner by what the light did just before, which is data-dependent jitter. That is learned and
taken out. What is left is random jitter.
"""

import numpy as np

from neurofri_hw.fri.inference.tests import student_widening

REMEMBERED_EDGES = 2048  # edges
PRIOR_EDGES = 4.0  # a pattern's own lateness counts once it was seen this often
SHARES = np.array([0.0, 0.5, 0.9, 0.99])[:, None]  # of the variance that follows the events' own count
UNMEASURED = 1 / 8  # of a bit: the scatter that is assumed until two edges have been seen beside the clock
LEAST_SCATTER = 1e-6  # of a bit, so that edges with no scatter at all still have weights
_RECORD = np.dtype([("pattern", "i8"), ("late", "f8"), ("variance", "f8"), ("dof", "f8")])
# For each pattern: the edge's side, and the lengths less one of the run before it, the one before that, and the next.
_LENGTHS = 2, 4, 2, 2  # that are told apart
_RUNS = np.array(list(np.ndindex(_LENGTHS)))
# For each pattern and side: a constant, and whether each of the runs has each of its shorter lengths.
_TERMS = np.column_stack((np.ones(len(_RUNS)), _RUNS[:, 1:2] == np.arange(3), _RUNS[:, 2:] == 0))
_FEATURES = np.hstack([_TERMS * (_RUNS[:, :1] == side) for side in (0, 1)])


def patterns_of(places: np.ndarray, rising: np.ndarray) -> np.ndarray:
    """A number for each edge's side and the lengths of the runs around it. `places` count bits."""
    runs = np.diff(places, prepend=[-np.inf], append=[np.inf]) - 1
    earlier = np.append(np.inf, runs)[: len(places)]
    columns = np.minimum(np.column_stack((rising, runs[:-1], earlier, runs[1:])), np.subtract(_LENGTHS, 1))
    return np.asarray(np.ravel_multi_index(tuple(columns.T.astype(int)), _LENGTHS))


class Jitter:
    def __init__(self, bit: float, patterns: np.ndarray, lateness: np.ndarray) -> None:
        """From some edges' `lateness` after the starts of their bits."""
        self._least, self._records, self._fresh = (LEAST_SCATTER * bit) ** 2, np.empty(0, _RECORD), 0
        self.lateness = _by_pattern(patterns, lateness)
        self.mean = float(self.lateness[patterns].mean())  # which stays, so that the clock's phase cannot creep
        self._side_means = self._means(patterns)
        self._scales = np.array([[0.0, (UNMEASURED * bit) ** 2]] * 2)

    def _means(self, patterns: np.ndarray) -> np.ndarray:
        sides = _RUNS[patterns, 0]
        return np.asarray(
            np.bincount(sides, self.lateness[patterns], 2) / np.maximum(np.bincount(sides, minlength=2), 1)
        )

    def usual(self, patterns: np.ndarray) -> np.ndarray:
        """The lateness of these edges' sides, whatever their patterns."""
        return np.asarray(self._side_means[_RUNS[patterns, 0]])

    def variances(self, patterns: np.ndarray, counted: np.ndarray) -> np.ndarray:
        """`counted` is each edge's variance if the events were independent."""
        factors, shared = self._scales[_RUNS[patterns, 0]].T
        return np.asarray(factors * counted + shared + self._least)

    def add(self, patterns: np.ndarray, residuals: np.ndarray, leverages: np.ndarray, counted: np.ndarray) -> None:
        """An edge that set the clock by itself shows nothing of the scatter."""
        new = np.empty(len(patterns), _RECORD)
        new["pattern"], new["variance"], new["dof"] = patterns, counted, np.maximum(1 - leverages, 0)
        new["late"] = residuals + self.lateness[patterns]
        self._records, self._fresh = np.append(self._records, new)[-REMEMBERED_EDGES:], self._fresh + len(new)
        if 8 * self._fresh > len(self._records):
            self._measure()

    def _measure(self) -> None:
        records, self._fresh = self._records, 0
        patterns, fitted = records["pattern"], _by_pattern(records["pattern"], records["late"])
        self.lateness = fitted + self.mean - fitted[patterns].mean()
        self._side_means = self._means(patterns)
        for side in range(2):
            mine = records[_RUNS[patterns, 0] == side]
            fitted_terms = _TERMS.shape[1] * len(mine) / (len(mine) + _TERMS.shape[1] * PRIOR_EDGES)
            if (dof := mine["dof"].sum() - fitted_terms) < 2:
                continue
            squares, typical = (mine["late"] - fitted[mine["pattern"]]) ** 2, mine["variance"].mean()
            shapes = SHARES * mine["variance"] / typical + 1 - SHARES
            sizes = (squares / shapes).sum(axis=1) / dof + 1e-300
            best = np.argmin(np.log(shapes * sizes[:, None]).sum(axis=1))  # the likeliest
            size = sizes[best] * student_widening(dof)
            self._scales[side] = size * SHARES[best, 0] / typical, size * (1 - SHARES[best, 0])


def _by_pattern(patterns: np.ndarray, lateness: np.ndarray) -> np.ndarray:
    """Ridge regression, with the constants left free."""
    design, ridge = _FEATURES[patterns], np.tile(np.append(1e-9, np.full(_TERMS.shape[1] - 1, PRIOR_EDGES)), 2)
    return np.asarray(_FEATURES @ np.linalg.solve(design.T @ design + np.diag(ridge), design.T @ lateness))
