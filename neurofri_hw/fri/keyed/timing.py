"""When each edge came, once the bits say that there is one.

Its own polarity's events are counted, since counting noise is the right weight for a sharp front. The clock serves only
to find the edge, and to tell how far such times can be trusted.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from neurofri_hw.fri.edges.edge_fit import EDGE
from neurofri_hw.fri.edges.timer import Guessed, Timer
from neurofri_hw.fri.no_kernel.arrivals import Arrivals, Layout

BITS_BEFORE, BITS_AFTER = 0.75, 4.0  # bits before an edge, and after it, whose events are its own


class Turns(NamedTuple):
    """The edges of a window as the trellis has them, to an eighth of a bit."""

    window: Arrivals
    times: np.ndarray
    rising: np.ndarray
    bit: float

    def as_edges(self, fronts: np.ndarray, backgrounds: np.ndarray) -> np.ndarray:
        """`fronts` is how long after its bit's start the front of each side comes."""
        edges = np.zeros(len(self.times), EDGE)
        edges["side"] = edges["kind"] = self.rising
        edges["delay"], edges["background"] = self.times + fronts[edges["side"]], backgrounds[edges["side"]]
        edges["begin"] = np.maximum(edges["delay"] - BITS_BEFORE * self.bit, self.window.span[0])
        cut_off = np.append(edges["delay"][1:], self.window.span[1])[: len(edges)]
        edges["end"] = np.maximum(
            np.minimum(cut_off, edges["delay"] + BITS_AFTER * self.bit), edges["delay"] + self.bit / 2
        )
        return edges


class TurnTimer(NamedTuple):
    """A sharp front is far narrower than a cell. So a blurred response finds it, and the true one times it."""

    backgrounds: np.ndarray  # events a second, OFF and ON
    fronts: np.ndarray
    coarse: Timer
    fine: Timer

    @classmethod
    def learned(cls, training: Sequence[Turns], layout: Layout, finest: float) -> "TurnTimer":
        backgrounds, scales = _backgrounds(training), np.full(2, training[0].bit / 4)

        def guessed(fronts: np.ndarray) -> list[Guessed]:
            each = ((one, one.as_edges(fronts, backgrounds)) for one in training)
            return [
                Guessed(one.window, edges[(one.times >= 0) & (one.times < one.window.period)]) for one, edges in each
            ]

        fronts = Timer.blurred(guessed(np.zeros(2)), layout, scales, finest).offsets
        coarse = Timer.blurred(guessed(fronts), layout, scales, finest)
        found = [one.timed(coarse, roughly=True) for one in guessed(fronts)]
        return cls(backgrounds, fronts, coarse, Timer.learned(found, layout, scales / 2, finest))

    def edges(self, turns: Turns) -> np.ndarray:
        guessed = Guessed(turns.window, turns.as_edges(self.fronts, self.backgrounds))
        return self.fine.timed(guessed.timed(self.coarse, roughly=True))


def _backgrounds(training: Sequence[Turns]) -> np.ndarray:
    """The rate of each polarity while the light has long been going the other way, in the last bit before it turns."""
    events, seconds = np.ones(2), np.zeros(2)
    for window, times, rising, bit in training:
        rested = np.diff(times, prepend=window.span[0]) > 2.5 * bit
        for side in range(2):
            ends, own = times[rested & (rising == side)] - bit / 2, window.by_polarity[side][0]
            events[side] += (own.searchsorted(ends) - own.searchsorted(ends - bit)).sum()
            seconds[side] += len(ends) * bit
    return np.asarray(events / np.maximum(seconds, 10 * training[0].bit))
