"""Which edges are a window's own. This is compiled, since a fast light has thousands of windows a second."""

import numpy as np

from neurofri_hw.core.compiling import compiled
from neurofri_hw.fri.edges.edge_fit import EDGE
from neurofri_hw.fri.inference.tests import RISKS, z_limit

OVERLAP = 0.1  # of a period: a keyed light's edges are fitted this far into the margins
# Two fits of one edge, a period apart, differ by more than twice so many standard deviations with the risk of a misfit.
BORDER_SIGMAS = z_limit(RISKS.misfit) / 2**0.5


@compiled
def watched(edges: np.ndarray, rises: np.ndarray, period: float, begin: float, end: float) -> np.ndarray:
    """The edges in and near the window, without mixed bursts and those whose fronts were not watched."""
    kept, count = np.empty(len(edges), EDGE), 0
    for edge in edges:
        rise = rises[edge.side]
        near = abs(edge.delay - period / 2) < (0.5 + OVERLAP) * period + rise
        if edge.kind >= 0 and near and edge.delay - rise > begin and edge.delay + rise / 2 < end:
            kept[count] = edge
            count += 1
    return kept[:count]


@compiled
def in_order(edges: np.ndarray, period: float) -> np.ndarray:
    """Sorted by their delays, taken modulo a period if that is finite."""
    ordered, places = np.empty(len(edges), EDGE), np.empty(len(edges))
    for n in range(len(edges)):
        place, slot = edges[n].delay % period if period < np.inf else edges[n].delay, n
        while slot and places[slot - 1] > place:
            ordered[slot], places[slot], slot = ordered[slot - 1], places[slot - 1], slot - 1
        ordered[slot], places[slot] = edges[n], place
    return ordered


@compiled
def owned(edges: np.ndarray, period: float, near: float) -> np.ndarray:
    """The edges inside the window. One that repeats may be `near` the border, and inside both ends or neither."""
    inside, moved = np.empty(len(edges), np.bool_), np.zeros(len(edges))
    for n in range(len(edges)):
        inside[n] = 0 <= edges[n].delay < period
    for first in range(len(edges)):
        second, slide = first, np.inf
        # Its own error may also put it on either side, and a fast light's is a large share of the period.
        reach = max(near, min(BORDER_SIGMAS * np.sqrt(edges[first].variance), OVERLAP * period)) if near else 0.0
        for other in range(len(edges) if abs(edges[first].delay) < reach else 0):
            apart = edges[other].delay - edges[first].delay - period
            if edges[other].side == edges[first].side and abs(apart) < abs(slide):
                second, slide = other, apart
        if abs(slide) < 2 * reach and inside[first] == inside[second]:
            inside[first], inside[second] = True, False
            moved[first] = slide * (edges[first].delay < 0)  # it is reported a period later
    kept, count = np.empty(len(edges), EDGE), 0
    for n in range(len(edges)):
        kept[count] = edges[n]
        kept[count].moved += moved[n]
        count += inside[n]
    return kept[:count]
