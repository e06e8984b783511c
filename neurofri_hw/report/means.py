"""Means over windows that differ in precision, in constant memory.

    value = mean + the source's own jitter + the window's noise + the window's bias

This is a random-effects model. Each window is weighted by the inverse of its stated variance plus that of the jitter,
which is estimated by restricted maximum likelihood. The jitter is known only at the end, so until then the
windows are summed in classes whose stated variances lie within a factor of two.
"""

from typing import NamedTuple

import numpy as np

from neurofri_hw.fri.inference.tests import student_widening

CLASSES, LEAST_EXPONENT = 256, -200  # variances from 2^-200, which stands for an exact value, to 2^56
ROUNDS = 6  # of estimating the jitter and weighting anew. Each costs little, and the last hardly changes the weights


class Mean(NamedTuple):
    """Each field has an entry for each quantity. One that no window gave is 0."""

    value: np.ndarray
    std: np.ndarray  # of the value. The noise and the jitter average out, and the bias does not
    scatter: np.ndarray  # of one window about the value
    noise: np.ndarray  # as the windows state it, weighted by their precision
    stated_std: np.ndarray  # the same of noise and bias together


class RunningMeans:
    """Of several quantities, each with weights of its own."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._sums = np.zeros((5, CLASSES, count))  # of 1, the values, their squares, the noises and the variances

    def add(self, values: np.ndarray, noises: np.ndarray, variances: np.ndarray) -> None:
        """A row for each window. `noises` is the part of `variances` that changes between windows. NaN is left out."""
        variances = np.maximum(np.maximum(variances, noises), 2.0**LEAST_EXPONENT)
        known = np.isfinite(values) & np.isfinite(variances)
        values, noises, variances = values[known], noises[known], variances[known]
        classes = np.minimum(np.log2(variances) - LEAST_EXPONENT, CLASSES - 1).astype(int)
        cells = classes * self._count + np.nonzero(known)[1]
        for sums, terms in zip(self._sums, (None, values, values**2, noises, variances)):
            sums += np.bincount(cells, terms, sums.size).reshape(sums.shape)

    def mean(self) -> Mean:
        counts, *sums = self._sums[:, self._sums[0].any(axis=1)]
        values, squares, noises, variances = (_ratio(one, counts) for one in sums)
        within = np.maximum(squares - values**2, 0)
        # Starting from equal weights keeps a few precise windows from hiding the jitter.
        shares = _shares(counts, np.ones(counts.shape))
        for _ in range(ROUNDS):
            mean = (counts * shares * values).sum(axis=0)
            squares = within + (values - mean) ** 2
            # A window draws the mean towards itself by its share, and so shows only the rest of its variance.
            shown = 1 - shares
            excess = (counts * shares**2 * (squares - shown * noises)).sum(axis=0)
            jitter = np.maximum(_ratio(excess, (counts * shares**2 * shown).sum(axis=0)), 0)
            shares = _shares(counts, variances + jitter)
        mean = (counts * shares * values).sum(axis=0)
        squares = within + (values - mean) ** 2
        scatter = _ratio((counts * shares * squares).sum(axis=0), (counts * shares * (1 - shares)).sum(axis=0))
        # The jitter is estimated from the windows that carry weight, which may be few.
        effective = _ratio(np.ones(self._count), (counts * shares**2).sum(axis=0))
        widening = np.array([student_widening(max(windows - 1, 2)) for windows in effective.tolist()])
        random = (counts * shares**2 * (noises + widening * jitter)).sum(axis=0)
        bias = (counts * shares * np.sqrt(np.maximum(variances - noises, 0))).sum(axis=0)
        stated = (counts * _shares(counts, variances) * np.array([noises, variances])).sum(axis=1)
        return Mean(mean, np.sqrt(random + bias**2), np.sqrt(scatter), *np.sqrt(stated))


def _shares(counts: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """For each class, the share of the whole weight that one of its windows has."""
    weights = _ratio(np.sign(counts), variances)
    return _ratio(weights, (counts * weights).sum(axis=0))


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    return np.divide(above, below, out=np.zeros(above.shape), where=below > 0)
