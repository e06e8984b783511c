"""A learned response for each polarity, and the timing of edges by them."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from neurofri_hw.fri.edges.curve import curves_of
from neurofri_hw.fri.edges.edge_fit import fit_edges
from neurofri_hw.fri.edges.response import Response, Sighting, learn_response
from neurofri_hw.fri.inference.tests import RISKS
from neurofri_hw.fri.no_kernel.arrivals import Arrivals, Layout

ROUNDS = 3  # of learning the responses and aligning the edges by them
ENOUGH_EDGES = 200  # of a side: more would not improve its response


class Guessed(NamedTuple):
    """A window's edges, each with its interval and a guess at its delay."""

    window: Arrivals
    edges: np.ndarray  # of `EDGE`

    def timed(self, timer: "Timer", roughly: bool = False) -> "Guessed":
        return Guessed(self.window, timer.timed(self, roughly))


class Timer(NamedTuple):
    """The arrays hold OFF, then ON."""

    layout: Layout
    responses: tuple[Response, ...]
    curves: np.ndarray
    offsets: np.ndarray  # from a guess to the delay, on average
    reaches: np.ndarray  # how far from there the delay is sought

    @classmethod
    def of(cls, layout: Layout, responses: Sequence[Response], offsets: np.ndarray, reaches: np.ndarray) -> Self:
        return cls(layout, tuple(responses), curves_of(list(responses)), offsets, reaches)

    @classmethod
    def blurred(cls, training: Sequence[Guessed], layout: Layout, scales: np.ndarray, finest: float) -> Self:
        """From the edges as they were guessed, so its responses hold the guesses' errors."""
        responses, fronts = _responses(training, scales, finest)
        return cls.of(layout, responses, fronts, 2 * scales)

    @classmethod
    def learned(cls, training: Sequence[Guessed], layout: Layout, scales: np.ndarray, finest: float) -> Self:
        """`scales` is the longest that each front may be, and `finest` the quantisation of the events' times."""
        timer = cls.blurred(training, layout, scales, finest)
        guesses = np.concatenate([one.edges["delay"] for one in training])
        for _ in range(ROUNDS - 1):
            timed = [one.timed(timer) for one in training]
            rises = np.minimum([response.rise for response in timer.responses], scales)
            responses, fronts = _responses(timed, rises, finest)
            kinds, delays = (np.concatenate([one.edges[name] for one in timed]) for name in ("kind", "delay"))
            offsets, reaches = np.zeros(2), np.array([2 * response.scale for response in responses])
            for side in set(kinds.tolist()) & {0, 1}:
                moves = (delays - guesses)[kinds == side] + fronts[side]
                offsets[side] = np.median(moves)
                reaches[side] = max(reaches[side], 2 * np.quantile(np.abs(moves - offsets[side]), 1 - RISKS.interval))
            timer = cls.of(layout, responses, offsets, np.minimum(reaches, 2 * scales))
        return timer

    def shifted(self, moves: np.ndarray) -> Self:
        """With every delay so much earlier."""
        responses = [response.shifted(move) for response, move in zip(self.responses, moves)]
        return self.of(self.layout, responses, self.offsets - moves, self.reaches)

    def timed(self, guessed: Guessed, roughly: bool = False) -> np.ndarray:
        """An edge that made no event has an infinite variance."""
        window, edges = guessed.window, guessed.edges.copy()
        events = window.times, window.on, window.channels
        fit_edges(*events, self.layout.group_of, self.offsets, self.reaches, self.curves, edges, roughly)
        return edges


def _responses(training: Sequence[Guessed], scales: np.ndarray, finest: float) -> tuple[list[Response], np.ndarray]:
    """Of each side, with its edges aligned by their delays; and how far from those its front lies."""
    sightings: tuple[list[Sighting], ...] = ([], [])
    for window, edges in training:
        fields = edges[["kind", "begin", "end", "delay", "background", "size"]]
        for kind, begin, end, delay, background, size in fields.tolist():
            if kind >= 0 and len(sightings[kind]) < ENOUGH_EDGES:
                times = window.by_polarity[kind][0]
                own = times[slice(*times.searchsorted((begin, end)))] - delay
                sightings[kind].append(Sighting(own, begin - delay, end - delay, background, size or len(own) + 1))
    # A side with no edges is given a response all the same, which nothing uses.
    unseen = [Sighting(np.zeros(1), -scales.max(), scales.max(), 0.0, 1.0)]
    responses, fronts = zip(*(learn_response(one or unseen, scale, finest) for one, scale in zip(sightings, scales)))
    return list(responses), np.array(fronts)
