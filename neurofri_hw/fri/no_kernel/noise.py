"""Overdispersion. Events are not independent, so the likelihood's variance of a delay is only a scale.

How far groups of pixels disagree measures the factor on it.
"""

from typing import NamedTuple

import numpy as np

from neurofri_hw.fri.inference.tests import student_widening

REMEMBERED_FITS = 256  # from which the noise is measured
FEWEST_GROUPS = 3.5  # effective ones: four, of somewhat unequal sizes
FEWEST_REPEATS = 4  # fits or degrees of freedom, from which a mean or a variance is taken
REGULAR_SHARE, REGULAR_WITHIN = 0.9, 0.2  # of a flicker's cycles are within this share of their median


class Measured(NamedTuple):
    """A variance, and the degrees of freedom that it was measured with."""

    value: float
    dof: float

    @property
    def widened(self) -> float:
        """So that a Gaussian interval has its coverage."""
        return self.value * student_widening(self.dof)


def disagreement(pulls: np.ndarray, members: np.ndarray, variances: np.ndarray) -> Measured | None:
    """The variance that the groups show, over the likelihood's. Each array has a row for each fit."""
    totals, fits = members.sum(axis=0), len(pulls)
    groups = totals.sum() ** 2 / max(float(totals @ totals), 1.0)
    if groups < FEWEST_GROUPS or not fits:
        return None
    scores, spare = pulls / np.sqrt(variances)[:, None], fits
    if fits >= FEWEST_REPEATS:  # a group's lasting lead or lag moves every delay alike, and is no noise
        scores, spare = scores - scores.mean(axis=0), fits - 1
    return Measured(float((scores**2).sum()) / spare * groups / (groups - 1), spare * (groups - 1))


def is_regular(cycles: np.ndarray) -> bool:
    """Whether these intervals are alike, as a flicker's are and a message's are not."""
    return bool((np.abs(cycles / np.median(cycles) - 1) < REGULAR_WITHIN).mean() > REGULAR_SHARE)
