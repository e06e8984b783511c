"""When each edge came, once the bits say that there is one.

Its own polarity's events are counted, since counting noise is the right weight for a sharp front. The clock serves only
to find the edge, and to tell how far such times can be trusted.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from neurofri_hw.fri.no_kernel.arrivals import Arrivals, Layout
from neurofri_hw.fri.no_kernel.edges.curve import curves_of
from neurofri_hw.fri.no_kernel.edges.edge_fit import EDGE, fit_edges
from neurofri_hw.fri.no_kernel.edges.kinds import KIND
from neurofri_hw.fri.no_kernel.edges.response import Response, Sighting, learn_response

LEAD, LONGEST = 0.75, 4.0  # bits before an edge, and after it, whose events are its own
ROUNDS = 2  # of aligning the edges and learning their response again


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
        edges["begin"] = np.maximum(edges["delay"] - LEAD * self.bit, self.window.span[0])
        cut_off = np.append(edges["delay"][1:], self.window.span[1])[: len(edges)]
        edges["end"] = np.maximum(
            np.minimum(cut_off, edges["delay"] + LONGEST * self.bit), edges["delay"] + self.bit / 2
        )
        return edges


class _Stage(NamedTuple):
    """A response for each side, and how far from its guess an edge is sought."""

    kinds: np.ndarray
    curves: np.ndarray
    shifts: np.ndarray  # from the last stage's delays to this one's guesses

    @classmethod
    def of(cls, responses: list[Response], reaches: list[float], shifts: np.ndarray) -> Self:
        kinds = np.zeros(2, KIND)
        kinds["reach"] = reaches
        return cls(kinds, curves_of(responses), shifts)


class Timer(NamedTuple):
    """A sharp front is far narrower than a cell. So a blurred response finds it, and the true one times it."""

    layout: Layout
    backgrounds: np.ndarray  # events a second, OFF and ON
    fronts: np.ndarray
    stages: tuple[_Stage, ...] = ()

    @classmethod
    def learned(cls, lesson: Sequence[Turns], layout: Layout, finest: float) -> "Timer":
        timer, bit = cls(layout, _backgrounds(lesson), np.zeros(2)), lesson[0].bit
        scales = [bit / 4] * 2
        for _ in range(ROUNDS):
            blurred, moves = timer.responses(lesson, scales, finest)
            timer = timer._replace(fronts=timer.fronts + moves)
        coarse, shifts = _Stage.of(blurred, [bit / 2] * 2, np.zeros(2)), np.zeros(2)
        timer, responses = timer._replace(stages=(coarse,)), blurred
        for _ in range(ROUNDS + 1):
            responses, moves = timer.responses(lesson, [min(one.rise, bit / 4) for one in responses], finest)
            shifts, reaches = shifts + moves, [min(3 * one.scale, bit / 4) for one in responses]
            timer = timer._replace(stages=(coarse, _Stage.of(responses, reaches, shifts)))
        return timer

    def edges(self, turns: Turns) -> np.ndarray:
        """Of `EDGE`. One that made no event has an infinite variance."""
        edges, window = turns.as_edges(self.fronts, self.backgrounds), turns.window
        for kinds, curves, shifts in self.stages:
            edges["delay"] += shifts[edges["side"]]
            edges["pulls"] = edges["members"] = 0
            fit_edges(window.times, window.on, window.channels, self.layout.group_of, kinds, curves, edges)
        return edges

    def responses(
        self, lesson: Sequence[Turns], scales: list[float], finest: float
    ) -> tuple[list[Response], np.ndarray]:
        """Of each side, with the edges aligned as this timer has them; and how far from there their fronts lie."""
        sightings: tuple[list[Sighting], ...] = ([], [])
        for turns in lesson:
            edges = self.edges(turns)[(turns.times >= 0) & (turns.times < turns.window.period)]
            for side, begin, end, delay, size in edges[["side", "begin", "end", "delay", "size"]].tolist():
                times = turns.window.by_polarity[side][0]
                own = times[slice(*times.searchsorted((begin, end)))] - delay
                sightings[side].append(
                    Sighting(own, begin - delay, end - delay, self.backgrounds[side], size or len(own) + 1)
                )
        responses, fronts = zip(*(learn_response(one, scale, finest) for one, scale in zip(sightings, scales)))
        return list(responses), np.array(fronts)


def _backgrounds(lesson: Sequence[Turns]) -> np.ndarray:
    """The rate of each polarity while the light has long been going the other way, in the last bit before it turns."""
    events, seconds = np.ones(2), np.zeros(2)
    for window, times, rising, bit in lesson:
        rested = np.diff(times, prepend=window.span[0]) > 2.5 * bit
        for side in range(2):
            ends, own = times[rested & (rising == side)] - bit / 2, window.by_polarity[side][0]
            events[side] += (own.searchsorted(ends) - own.searchsorted(ends - bit)).sum()
            seconds[side] += len(ends) * bit
    return np.asarray(events / np.maximum(seconds, 10 * lesson[0].bit))
