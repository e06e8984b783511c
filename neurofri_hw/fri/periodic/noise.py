"""How far the phases really scatter. Events are not independent, so a match's own variance is only a scale."""

from collections import deque
from collections.abc import Iterable

import numpy as np

from neurofri_hw.fri.no_kernel.noise import REMEMBERED_FITS, disagreement
from neurofri_hw.fri.periodic.match import Match

DISCORDANT = 2.0  # times their usual discord, from which on the cells widen their own window's error. Empirical


class PhaseNoise:
    """Measured from how groups of pixels disagree in the latest matches."""

    def __init__(self, fits: Iterable[Match] = ()) -> None:
        self._fits = deque(fits, maxlen=REMEMBERED_FITS)
        self.dispersion, self._discord, self._due_in = self._measured()

    def add(self, fit: Match) -> None:
        self._fits.append(fit)
        self._due_in -= 1
        if not self._due_in:
            self.dispersion, self._discord, self._due_in = self._measured()

    def variance(self, fit: Match) -> float:
        """Of the phase, as far as the pixels show it."""
        return self.dispersion * fit.variance * max(fit.discord / self._discord / DISCORDANT, 1)

    def _measured(self) -> tuple[float, float, int]:
        """The factor on a match's variance, the usual discord, and after how many more matches to measure again."""
        if not self._fits:
            return 1.0, 1.0, 1
        members = np.array([fit.members for fit in self._fits])
        pulls = np.array([fit.pulls for fit in self._fits])
        pulls -= pulls.sum(axis=1, keepdims=True) * members / members.sum(axis=1, keepdims=True)
        groups = disagreement(pulls, members, np.array([fit.variance for fit in self._fits]))
        discord = max(float(np.median([fit.discord for fit in self._fits])), 1e-9)
        return groups.widened if groups else 1.0, discord, min(len(self._fits), REMEMBERED_FITS // 2)
