"""How large each edge is in each signal, and which bursts of opposite polarity are one edge of several signals."""

from collections.abc import Sequence

import numpy as np

from neurofri_hw.core.compiling import compiled
from neurofri_hw.fri.no_kernel.arrivals import Arrivals, Layout

ANSWERING = 0.25  # a pixel that answers this share of the edges sees the light
SHARED_SIGNALS = 0.4  # two bursts with more of their events than this in the same signals are two edges
TOGETHER = 2.0  # in lengths of their fronts

Partners = dict[float, np.void]  # by an edge's delay: the burst of the other polarity that it also stands for


def lit_pixels(layout: Layout, windows: Sequence[Arrivals], found: Sequence[np.ndarray]) -> np.ndarray:
    """How many of each signal's pixels see the light, to judge by these edges of each window."""
    answers = [_channels(window, edge) for window, edges in zip(windows, found) for edge in edges]
    channels, counts = np.unique(np.concatenate([np.empty(0, int), *answers]), return_counts=True)
    typical = np.median(np.repeat(counts, np.minimum(counts, len(answers)))) if len(counts) else 0
    lit = channels[counts >= ANSWERING * min(len(answers) * windows[0].folds, typical)]
    return np.maximum(np.bincount(layout.signal_of[lit], minlength=layout.signals), 1)


def sizes_of(layout: Layout, lit: np.ndarray, window: Arrivals, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Amplitudes and their errors, with a row for each signal: a lit pixel's events, times its threshold."""
    if layout.signals == 1:
        return of_one_signal(edges, layout.thresholds[0] / (lit[0] * window.folds))
    counts = np.reshape([_counts(layout, window, edge) for edge in edges], (-1, layout.signals)).T
    unit = layout.thresholds[:, edges["side"]] / (lit[:, None] * window.folds)
    variances = (counts + 1) * edges["size"] / np.maximum(edges["events"], 1)
    return (2 * edges["side"] - 1) * unit * counts, unit * np.sqrt(variances)


@compiled
def of_one_signal(edges: np.ndarray, units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The error is the counting noise of the events that were seen before the next edge cut the burst off."""
    sizes, errors = np.empty((1, len(edges))), np.empty((1, len(edges)))
    for n in range(len(edges)):
        edge, unit = edges[n], units[edges[n].side]
        sizes[0, n] = (2 * edge.side - 1) * unit * max(edge.size, 1.0)
        errors[0, n] = abs(sizes[0, n]) / np.sqrt(max(edge.events, 1.0))
    return sizes, errors


def _counts(layout: Layout, window: Arrivals, edge: np.void) -> np.ndarray:
    """The edge's events in each signal, had it not been cut off."""
    counts = np.bincount(layout.signal_of[_channels(window, edge)], minlength=layout.signals)
    return np.asarray(counts * (edge["size"] / max(counts.sum(), 1)))


def merged(layout: Layout, rises: np.ndarray, window: Arrivals, edges: np.ndarray) -> tuple[np.ndarray, Partners]:
    """Some signals may step up at an edge while others step down. The better-timed burst then stands for both."""
    if layout.signals == 1:
        return edges, {}
    kept, partners = np.ones(len(edges), bool), {}
    for n in np.flatnonzero(np.diff(edges["side"])):
        pair = edges[n : n + 2]
        apart = pair["delay"][1] - pair["delay"][0]
        if not kept[n] or apart > TOGETHER * rises[pair["kind"]].sum():
            continue
        counts = np.array([_counts(layout, window, edge) for edge in pair])
        if counts.min(axis=0).sum() < SHARED_SIGNALS * counts.sum(axis=1).min():
            better = int(np.argmin(pair["variance"]))
            kept[n + 1 - better] = False
            partners[float(pair["delay"][better])] = pair[1 - better]
    return edges[kept], partners


def sizes_with_partners(
    layout: Layout, lit: np.ndarray, window: Arrivals, edges: np.ndarray, partners: Partners
) -> tuple[np.ndarray, np.ndarray]:
    sizes, errors = sizes_of(layout, lit, window, edges)
    for delay, partner in partners.items():
        mine = edges["delay"] == delay
        more, its_errors = sizes_of(layout, lit, window, np.array([partner]))
        sizes[:, mine] += more
        errors[:, mine] = np.hypot(errors[:, mine], its_errors)
    return sizes, errors


def _channels(window: Arrivals, edge: np.void) -> np.ndarray:
    times, channels = window.by_polarity[edge["side"]]
    first, last = times.searchsorted((edge["begin"], edge["end"]))
    return channels[first:last]
