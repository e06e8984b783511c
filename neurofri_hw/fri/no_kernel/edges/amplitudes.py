"""How large each edge is in each signal, and which bursts of opposite polarity are one edge of several signals."""

from collections.abc import Sequence

import numpy as np

from neurofri_hw.core.compiling import compiled
from neurofri_hw.fri.no_kernel.arrivals import Arrivals, Layout
from neurofri_hw.fri.no_kernel.edges.kinds import Kind
from neurofri_hw.fri.problem import Problem

LIT = 0.25  # a pixel that answers this share of the edges sees the light
ROUNDING = 0.8  # in thresholds: each end of a step is known to one, and all pixels round it the same way
TYPICAL_DEAD_TIME = 100e-6
MOST_BLIND = 3.0  # a step may be this many times larger than its events show
SHARED_SIGNALS = 0.4  # two bursts with more of their events than this in the same signals are two edges
TOGETHER = 2.0  # in lengths of their fronts


class Amplitudes:
    def __init__(
        self,
        problem: Problem,
        layout: Layout,
        kinds: Sequence[Kind],
        windows: Sequence[Arrivals],
        found: Sequence[np.ndarray],
    ) -> None:
        self._layout = layout
        self._rises = np.array([kind.response.rise for kind in kinds])
        widths = np.array([kind.response.quantile(0.75) - kind.response.quantile(0.25) for kind in kinds])
        self._blind = (problem.refractory or TYPICAL_DEAD_TIME) / (widths + self._rises)
        answers = [_channels(window, edge) for window, edges in zip(windows, found) for edge in edges]
        channels, counts = np.unique(np.concatenate([np.empty(0, int), *answers]), return_counts=True)
        typical = np.median(np.repeat(counts, np.minimum(counts, len(answers)))) if len(counts) else 0
        lit = channels[counts >= LIT * min(len(answers) * windows[0].folds, typical)]
        self._lit = np.maximum(np.bincount(layout.signal_of[lit], minlength=layout.signals), 1)
        self._partners: dict[float, np.void] = {}

    def _counts(self, window: Arrivals, edge: np.void) -> np.ndarray:
        """The edge's events in each signal, had it not been cut off."""
        counts = np.bincount(self._layout.signal_of[_channels(window, edge)], minlength=self._layout.signals)
        return np.asarray(counts * (edge["size"] / max(counts.sum(), 1)))

    def merged(self, window: Arrivals, edges: np.ndarray) -> np.ndarray:
        """Some signals may step up at an edge while others step down. The better-timed burst then stands for both."""
        self._partners = {}
        if self._layout.signals == 1:
            return edges
        edges, kept = edges.copy(), np.ones(len(edges), bool)
        for n in np.flatnonzero(np.diff(edges["side"])):
            pair = edges[n : n + 2]
            apart = pair["delay"][1] - pair["delay"][0]
            if not kept[n] or apart > TOGETHER * self._rises[pair["kind"]].sum():
                continue
            counts = np.array([self._counts(window, edge) for edge in pair])
            if counts.min(axis=0).sum() < SHARED_SIGNALS * counts.sum(axis=1).min():
                better = int(np.argmin(pair["variance"]))
                kept[n + 1 - better] = False
                self._partners[float(pair["delay"][better])] = pair[1 - better]
        return edges[kept]

    def of(self, window: Arrivals, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Amplitudes and their errors, a row per signal, for the edges that `merged` gave last."""
        thresholds = self._layout.thresholds
        if len(thresholds) == 1:
            steps = _steps_of_one_signal(edges, thresholds)
        else:
            steps = np.zeros((self._layout.signals, len(edges)))
            for n, edge in enumerate(edges):
                partner = self._partners.get(float(edge["delay"]))
                for burst in (edge,) if partner is None else (edge, partner):
                    steps[:, n] += (2 * burst["side"] - 1) * self._counts(window, burst) * thresholds[:, burst["side"]]
        return steps, _share_out(steps, edges, self._lit, window.folds, thresholds, self._blind)


@compiled
def _steps_of_one_signal(edges: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
    steps = np.empty((1, len(edges)))
    for n in range(len(edges)):
        steps[0, n] = (2 * edges[n].side - 1) * edges[n].size * thresholds[0, edges[n].side]
    return steps


@compiled
def _share_out(
    steps: np.ndarray, edges: np.ndarray, lit: np.ndarray, folds: int, thresholds: np.ndarray, blind: np.ndarray
) -> np.ndarray:
    """Turn the steps of all pixels and periods into those of one, in place. Returns their errors."""
    errors = np.empty(steps.shape)
    for signal in range(len(steps)):
        threshold = thresholds[signal, 1]
        for n in range(len(edges)):
            steps[signal, n] /= lit[signal] * folds
            # A pixel is blind after each event, and so misses the more of a step the faster that is.
            missed = min(abs(steps[signal, n]) / threshold * blind[edges[n].kind], MOST_BLIND)
            errors[signal, n] = np.sqrt((ROUNDING * threshold) ** 2 + (missed * steps[signal, n]) ** 2)
    return errors


def _channels(window: Arrivals, edge: np.void) -> np.ndarray:
    times, channels = window.by_polarity[edge["side"]]
    first, last = times.searchsorted((edge["begin"], edge["end"]))
    return channels[first:last]
