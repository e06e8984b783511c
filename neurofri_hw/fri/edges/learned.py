"""All that a training set of windows teaches of a light's edges, and finding the edges of a window by it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from neurofri_hw.fri.edges import selection
from neurofri_hw.fri.edges.amplitudes import lit_pixels, merged
from neurofri_hw.fri.edges.edge_fit import joined
from neurofri_hw.fri.edges.sides import guessed, learn_sides
from neurofri_hw.fri.edges.timer import Guessed, Timer
from neurofri_hw.fri.no_kernel.arrivals import Arrivals, Layout
from neurofri_hw.fri.no_kernel.background import is_only_background
from neurofri_hw.fri.no_kernel.quantisation import Quantisation, quantisation_of, spread_out
from neurofri_hw.fri.problem import Problem

ANCHORS = 12  # windows whose delays are kept in place when the responses are revised
NEAR_BORDER = 0.02  # of a period: an edge this near the window's border may fall on either side of it
MOST_OUT_OF_TURN = 0.05  # a light with two levels has no more of its edges out of turn


@dataclass(frozen=True, eq=False)
class Finder:
    """It finds and times edges. Its arrays hold OFF, then ON."""

    layout: Layout
    repeats: bool
    quantisation: Quantisation
    sides: np.ndarray  # of `SIDE`
    timer: Timer

    @classmethod
    def of(cls, problem: Problem, layout: Layout, windows: Sequence[Arrivals]) -> tuple[Self, list[Guessed]]:
        """Also gives its guesses in these windows."""
        quantisation = quantisation_of(windows, problem.tick)
        prepared = [spread_out(window, quantisation).folded() for window in windows]
        sides = learn_sides(prepared, layout, quantisation.size, problem.repeats)
        guesses = [guessed(window, layout, sides, quantisation.size) for window in prepared]
        training = [Guessed(window, _well_inside(window, edges, sides["width"])) for window, edges in guesses]
        timer = Timer.learned(training, layout, sides["width"], quantisation.size)
        return cls(layout, problem.repeats, quantisation, sides, timer), guesses

    @cached_property
    def rises(self) -> np.ndarray:
        """The lengths of the fronts."""
        return np.array([response.rise for response in self.timer.responses])

    @cached_property
    def has_ramps(self) -> bool:
        return bool(np.isinf(self.sides["fewest"]).any())

    def guess(self, window: Arrivals) -> Guessed:
        prepared = spread_out(window, self.quantisation).folded()
        return guessed(prepared, self.layout, self.sides, self.quantisation.size)

    def timed(self, guess: Guessed) -> np.ndarray:
        """The fitted edges in and near the window, without those whose fronts were not watched."""
        window = guess.window
        edges = selection.watched(guess.edges, self.rises, window.period, *window.span)
        return selection.in_order(self.timer.timed(Guessed(window, edges)), np.inf)

    def owned(self, window: Arrivals, edges: np.ndarray) -> np.ndarray:
        return selection.owned(edges, window.period, self.near_border(window.period))

    def near_border(self, period: float) -> float:
        return max(NEAR_BORDER * period, self.quantisation.size) if self.repeats else 0.0

    def is_only_background(self, times: np.ndarray, on: np.ndarray, period: float) -> bool:
        return is_only_background(times, on, period, self.quantisation.size)

    def anchored_to(self, earlier: "Finder", windows: Sequence[Arrivals]) -> Self:
        """With the delays of these windows where the earlier one has them, on average."""
        both = [[finder.timed(finder.guess(window)) for finder in (earlier, self)] for window in windows]
        pairs = [pair for pair in both if np.array_equal(pair[0]["side"], pair[1]["side"])]
        old, new = (joined(pair[n] for pair in pairs) for n in range(2))
        moves = _quantiles(new["delay"] - old["delay"], new["side"], 1 / 2, 0.0)
        return replace(self, timer=self.timer.shifted(moves))


@dataclass(frozen=True, eq=False)
class Learned:
    """A finder, and what it found in the training set. The first four arrays hold OFF, then ON."""

    finder: Finder
    edges: np.ndarray  # how many
    usual_counts: np.ndarray  # of edges in a window
    misfits: np.ndarray  # the upper quartile of the edges' Kolmogorov-Smirnov distances
    events: np.ndarray  # the lower quartile of their events
    lit_pixels: np.ndarray  # of each signal
    out_of_turn: float  # the share of edges that have the sign of the one before
    modulated: bool  # the windows, laid over each other, hold more than a background

    @classmethod
    def of(
        cls, problem: Problem, layout: Layout, windows: Sequence[Arrivals], anchor: Finder | None
    ) -> tuple[Self, list[np.ndarray]]:
        """Also gives each window's edges. The delays stay where the `anchor` has them."""
        finder, guesses = Finder.of(problem, layout, windows)
        if anchor:
            finder = finder.anchored_to(anchor, windows[-ANCHORS:])
        prepared = [guess.window for guess in guesses]
        bursts = [finder.owned(guess.window, finder.timed(guess)) for guess in guesses]
        found = [merged(layout, finder.rises, window, edges)[0] for window, edges in zip(prepared, bursts)]
        timed, rough = joined(bursts), joined(guess.edges for guess in guesses)
        counts = np.array([np.bincount(edges["side"], minlength=2) for edges in found])
        usual = np.bincount(counts.sum(axis=1)).argmax()
        out_of_turn = sum(np.count_nonzero(np.diff(edges["side"]) == 0) for edges in found)
        learned = cls(
            finder,
            edges=np.bincount(timed["side"], minlength=2),
            usual_counts=counts[counts.sum(axis=1) == usual][-1],
            misfits=_quantiles(timed["misfit"], timed["side"], 3 / 4, 0.0),
            events=_quantiles(rough["events"], rough["kind"], 1 / 4, np.inf),
            lit_pixels=lit_pixels(layout, prepared, bursts),
            out_of_turn=out_of_turn / max(counts.sum(), 1),
            modulated=problem.repeats and _is_modulated(finder, prepared),
        )
        return learned, found

    @cached_property
    def usual_count(self) -> int:
        return int(self.usual_counts.sum())

    @property
    def has_several_sizes(self) -> bool:
        """Whether the light may have more than two levels."""
        if self.finder.repeats:
            return bool(self.usual_count > np.count_nonzero(self.edges))
        return self.out_of_turn > MOST_OUT_OF_TURN


def _is_modulated(finder: Finder, windows: Sequence[Arrivals]) -> bool:
    inside = [window.between(0, window.period) for window in windows]
    phases, on = np.concatenate([one.times for one in inside]), np.concatenate([one.on for one in inside])
    return not finder.is_only_background(phases, on, windows[0].period)


def _well_inside(window: Arrivals, edges: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """The window's own edges, so that none is learned from twice; and not those that an end of the source has cut."""
    delays, width = edges["delay"], widths[edges["side"]]
    own = (delays >= 0) & (delays < window.period)
    return np.asarray(edges[own & (delays - width > window.span[0]) & (delays + width < window.span[1])])


def _quantiles(values: np.ndarray, sides: np.ndarray, share: float, of_none: float) -> np.ndarray:
    """Of each side's values."""
    return np.array([np.quantile(values[sides == side], share) if side in sides else of_none for side in range(2)])
