"""The fundamental of a line: the coarsest comb of harmonics that holds it and nearly all the power that any comb does.

Frequencies are in cycles per span.
"""

from typing import NamedTuple

import numpy as np

from neurofri_hw.core.compiling import compiled
from neurofri_hw.fri.periodic.pattern import MOST_MODELLED
from neurofri_hw.fri.periodic.spectrum import LOWEST_LINE, Lines

HIGHEST_ANCHOR = 2 * MOST_MODELLED  # the harmonic that the leading line may be
# These are empirical, from simulated lamps and rotors.
EXPLAINED = 0.85  # of the power that the best comb holds. The rest may be the differences between a rotor's blades
EXPLAINED_IN_FULL, MANY_LINES = 0.96, 3  # the share that is asked if so many significant lines would be left out
LEADING = 0.2  # of the strongest line's power
FILLED = 0.5  # the share of a comb's teeth, up to the anchor, that must hold a line
# How far a line may lie from its tooth: so much, and more for each time the anchor's frequency, up to a share of the
# spacing.
SLACK, SLACK_PER_ANCHOR, MOST_SLACK = 0.2, 0.03, 0.08


class Comb(NamedTuple):
    spacing: float
    harmonics: np.ndarray  # the power at harmonics 0, 1, 2, ...
    anchor: int  # which of the lines leads it
    leading: int  # and which harmonic that is
    power: float  # that it holds, with the low harmonics weighing most
    significant_lines: int


@compiled
def _fit_comb(frequencies: np.ndarray, powers: np.ndarray, anchor: float, divisor: int, teeth: np.ndarray) -> float:
    """The spacing of the comb on whose `divisor`th tooth the anchor lies; 0 if too few teeth below it hold a line.

    `teeth` receives each line's tooth, or 0.
    """
    spacing = anchor / divisor
    for _ in range(2):
        moment = weight = 0.0
        for n in range(len(frequencies)):
            tooth = np.rint(frequencies[n] / spacing)
            slack = min(SLACK + SLACK_PER_ANCHOR * tooth / divisor, MOST_SLACK * spacing)
            teeth[n] = tooth if abs(frequencies[n] - tooth * spacing) < slack else 0
            moment += powers[n] * teeth[n] * frequencies[n]
            weight += powers[n] * teeth[n] ** 2
        spacing = moment / weight if weight else spacing
    holds_a_line, filled = np.zeros(divisor + 1, np.bool_), 0
    for tooth in teeth:
        if 0 < tooth <= divisor and not holds_a_line[tooth]:
            holds_a_line[tooth], filled = True, filled + 1
    return spacing if filled >= FILLED * divisor else 0.0


def coarsest_comb(lines: Lines, significant: np.ndarray, explained: float, beats: bool) -> Comb:
    """The leading line is some harmonic: try each. `significant` marks the lines that show a period by themselves."""
    frequencies, powers = lines.frequencies, lines.powers
    # A sharp light's events hold all harmonics alike. Weighed as in the light itself, the low ones lead.
    lowest = frequencies[significant & (powers > LEADING * powers[significant].max())].min()
    weights = powers * np.minimum(1, lowest / frequencies) ** 2
    anchor, combs, teeth = int(np.argmax(weights * significant)), [], np.empty(len(frequencies), np.int64)
    divisors = min(HIGHEST_ANCHOR, int(frequencies[anchor] / LOWEST_LINE))
    for divisor in range(1, max(divisors, 1) + 1):
        if spacing := _fit_comb(frequencies, powers, frequencies[anchor], divisor, teeth):
            mine = teeth > 0
            tooth = np.minimum(np.where(mine, teeth, np.rint(frequencies / spacing)), 4 * HIGHEST_ANCHOR).astype(int)
            harmonics = np.bincount(tooth, powers * mine)
            leading = max(round(frequencies[anchor] / spacing), 1)
            combs.append(
                Comb(spacing, harmonics, anchor, leading, float(weights @ mine), int((mine & significant).sum()))
            )
    most = max(combs, key=lambda comb: comb.power)

    def suffices(comb: Comb) -> bool:
        # Weak lines count too where there are many of them, unless they may be beats with the stamps' grid.
        many = not beats and most.significant_lines - comb.significant_lines >= MANY_LINES
        return comb.power >= (EXPLAINED_IN_FULL if many else explained) * most.power

    return next(filter(suffices, combs))
