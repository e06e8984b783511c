"""Laying windows over each other, so that a pattern can be learned from them. Phases are in periods."""

from collections.abc import Sequence

import numpy as np

from neurofri_hw.fri.inference.tests import RISKS, z_limit
from neurofri_hw.fri.no_kernel.arrivals import Arrivals, Layout
from neurofri_hw.fri.periodic.cells import Cells
from neurofri_hw.fri.periodic.match import Expectation, Match, coefficients, match
from neurofri_hw.fri.periodic.pattern import Pattern, shifts

# Periods: the largest steady slide from window to window that is tried, and how many.
LARGEST_TRIED_SLIDE, SLIDES = 0.03, 61
SLIDING_HARMONICS = 4  # by which they are compared
UNSTEADY = 0.1  # periods: how far a window may lie from a steady slide, beyond its error. Empirical
MOST_JUMPS = 0.25  # the share of the windows that may lie further. Empirical
VALIDATION_FOLDS = 4  # of the cross-validation
ROUNDS = 2  # of aligning the windows and learning from them in turn


def are_significant(fits: Sequence[Match]) -> bool:
    """Whether the pattern shows in most of them."""
    return 2 * sum(fit.is_significant() for fit in fits) > len(fits)


class TrainingSet:
    def __init__(self, windows: Sequence[Arrivals], cells: Cells, layout: Layout) -> None:
        self._windows, self._cells, self._layout = windows, cells, layout
        self._spectra = np.array([coefficients(window, cells) for window in windows])

    def pattern(self, phases: np.ndarray, which: np.ndarray | slice = slice(None)) -> Pattern | None:
        turns = shifts(phases[which], self._spectra.shape[3]).astype(np.complex64)
        return Pattern.learned(self._spectra[which] * turns[:, None, None])

    def phases_by(self, pattern: Pattern) -> np.ndarray:
        return np.array([self._match(window, pattern, Expectation()).phase for window in self._windows])

    def phases(self) -> np.ndarray | None:
        """From a steady slide, and then each window's own. None if they jump so far that the period must be wrong."""
        phases, variances = self._steady_slide(), np.zeros(len(self._windows))
        for _ in range(ROUNDS):
            if (pattern := self.pattern(phases)) is None:
                break
            fits = self.cross_validated(phases, pattern)
            if not are_significant(fits):  # aligning mostly noise would make a pattern of it
                break
            phases = np.array([fit.phase if fit.is_significant() else phase for fit, phase in zip(fits, phases)])
            variances = np.array([fit.variance for fit in fits])
        steps = np.abs((np.diff(phases) + 0.5) % 1 - 0.5)
        jumps = steps > UNSTEADY + z_limit(RISKS.jump) * np.sqrt(variances[1:] + variances[:-1])
        return None if jumps.sum() > MOST_JUMPS * len(phases) else phases

    def cross_validated(self, phases: np.ndarray, whole: Pattern) -> list[Match]:
        """A window's noise matches itself, so each part of the set is fitted with the pattern of the others."""
        part_of = np.arange(len(phases)) % VALIDATION_FOLDS
        parts = range(min(VALIDATION_FOLDS, len(phases)))
        patterns = [(len(phases) > 2 and self.pattern(phases, part_of != part)) or whole for part in parts]
        return [
            self._match(window, patterns[part], Expectation(phase, UNSTEADY))
            for window, phase, part in zip(self._windows, phases, part_of)
        ]

    def _match(self, window: Arrivals, pattern: Pattern, expected: Expectation) -> Match:
        return match(window, pattern, self._cells, self._layout, expected)

    def _steady_slide(self) -> np.ndarray:
        """Each window's phase, if the pattern slides evenly from one to the next, as a period slightly off makes it."""
        starts, lengths = np.transpose([(window.start, window.period * window.folds) for window in self._windows])
        numbers = np.append(0, np.cumsum(np.rint(np.diff(starts) / lengths[:-1])))
        slides, power = np.linspace(-LARGEST_TRIED_SLIDE, LARGEST_TRIED_SLIDE, SLIDES), np.zeros(SLIDES)
        signed = self._spectra[:, :, 1] - self._spectra[:, :, 0]
        signed = np.concatenate((signed, signed.sum(axis=1, keepdims=True)), axis=1)  # and all cells pooled
        for harmonic in range(1, SLIDING_HARMONICS + 1):
            turns = np.exp(2j * np.pi * harmonic * np.outer(slides, numbers))
            power += (np.abs(turns @ signed[..., harmonic]) ** 2).sum(axis=1)
        return np.asarray(slides[power.argmax()] * numbers)
