"""What speaks against a window's edges, and their error bars if nothing does. Compiled, as `selection` is."""

import numpy as np
from scipy import special

from neurofri_hw.core.compiling import compiled
from neurofri_hw.fri.edges.search import MIXED
from neurofri_hw.fri.inference.tests import RISKS, RIVAL_SIGMAS

# A row for each side: the terms of `variance`, and the factor for a response that was learned from few edges.
BUDGET = np.dtype([(name, "f8") for name in ("overdispersion", "jitter", "bias", "learning")])

# Kolmogorov-Smirnov distances from the response, beyond those of the light's other edges:
MISFIT = 0.25  # for a response that changes with the light. Empirical
MISFIT_BY_CHANCE = float(special.kolmogi(RISKS.suspect))  # over the root of the number of events
RISEN, HIDDEN = 2.0, 1 / 3  # times the background, and this share of an edge's events more, may hide an edge
LOOSEST = 1 / 3  # of the distance to an edge's neighbours: a larger error says little

NO_ODDITY, MOTION, MISSHAPEN = range(3)
ODDITIES = {
    MOTION: "a burst of both polarities, as motion makes, may hide an edge",
    MISSHAPEN: "a burst has another shape than the other edges",
}


@compiled
def oddity(guesses: np.ndarray, edges: np.ndarray, typical: np.ndarray, misfits: np.ndarray, period: float) -> int:
    """The first of ODDITIES that the window shows. `typical` and `misfits` are those of the training set."""
    for guess in guesses:
        if guess.kind == MIXED and 0 <= guess.delay < period and guess.events > typical[guess.side] / 2:
            return MOTION
    for edge in edges:
        if edge.misfit > misfits[edge.side] + MISFIT + MISFIT_BY_CHANCE / np.sqrt(max(edge.events, 1.0)):
            return MISSHAPEN
    return NO_ODDITY


@compiled
def left_over(
    times: np.ndarray, on: np.ndarray, guesses: np.ndarray, sides: np.ndarray, typical: np.ndarray, period: float
) -> np.ndarray:
    """Which events of the window lie in no edge's interval; or none, unless they are enough to hide an edge."""
    left, counts, following = np.zeros(len(times), np.bool_), np.zeros(2), np.zeros(2, np.int64)
    for i in range(len(times)):
        side = int(on[i])
        while following[side] < len(guesses) and (
            guesses[following[side]].side != side or guesses[following[side]].end <= times[i]
        ):
            following[side] += 1
        inside = following[side] < len(guesses) and guesses[following[side]].begin <= times[i]
        left[i] = not inside and 0 <= times[i] < period and sides[side].fewest < np.inf
        counts[side] += left[i]
    for side in range(2):
        if counts[side] > RISEN * sides[side].background * period + HIDDEN * typical[side]:
            return left
    return left[:0]


@compiled
def loose_or_rivalled(edges: np.ndarray, budgets: np.ndarray, period: float) -> tuple[bool, bool]:
    """An edge's error has to be small beside the distance to its neighbours, and so has a rival's distance."""
    loose = rivalled = False
    for n in range(len(edges)):
        before = edges[n - 1].delay if n else edges[0].delay - period
        after = edges[n + 1].delay if n + 1 < len(edges) else edges[n].delay + period
        room = (after - before) / 2
        loose |= not np.sqrt(edges[n].variance * budgets[edges[n].kind].overdispersion) < LOOSEST * room
        rivalled |= edges[n].rival > room
    return loose, rivalled


@compiled
def delays_with_errors(
    edges: np.ndarray, budgets: np.ndarray, wrap: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The delays, modulo `wrap` if that is finite; their errors; and the part of those that changes between windows."""
    delays, errors, noise = np.empty(len(edges)), np.empty(len(edges)), np.empty(len(edges))
    for n in range(len(edges)):
        edge, budget = edges[n], budgets[edges[n].kind]
        own = max(edge.variance, (edge.rival / RIVAL_SIGMAS) ** 2) * budget.overdispersion
        changing = own + budget.jitter + edge.moved**2
        delays[n] = edge.delay % wrap if wrap < np.inf else edge.delay
        errors[n], noise[n] = np.sqrt(changing * budget.learning + budget.bias), np.sqrt(changing)
    return delays, errors, noise


@compiled
def background_share(times: np.ndarray, edges: np.ndarray, delays: np.ndarray, period: float) -> float:
    """Of the events inside the window, those that belong to none of its edges."""
    events, in_edges = 0, 0.0
    for i in range(len(times)):
        events += (times[i] >= 0) & (times[i] < period)
    for n in range(len(edges)):
        in_edges += edges[n].events * (0 <= delays[n] < period)
    return max(0.0, 1 - in_edges / max(events, 1))
