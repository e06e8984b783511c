"""The likeliest bits and their timing together, by the max-log form of the BCJR algorithm.

Time runs in cells, eight to a bit. A node of the trellis is a cell at which a bit ends, with the last five bits as its
state. A bit may last a cell more or less, which follows a drift, and a run may be longer by any part of a bit, which
follows a pause.
"""

from typing import NamedTuple

import numpy as np

from neurofri_hw.core.compiling import compiled, inlined
from neurofri_hw.fri.inference.tests import RISKS

CELLS = 8  # in a bit
MEMORY = 5  # bits in a state. The newest is the lowest
STATES = 1 << MEMORY
RESTING = [0, STATES - 1]  # the states with no edge in their memory
# How likely a bit is to slip by a cell, and to be lengthened by each larger number of cells. A pause is likely only
# where the light has rested for the whole memory.
SLIP, LONGER, PAUSE = 1e-6, 1e-9, 1e-5
UNREACHED = 1e30


class Path(NamedTuple):
    """An entry for each bit."""

    ends: np.ndarray  # the cell after its first eight
    states: np.ndarray
    log_odds: np.ndarray  # against the other value at its place; 0 unless they were asked for

    @property
    def bits(self) -> np.ndarray:
        return self.states & 1

    @property
    def sure(self) -> np.ndarray:
        return np.asarray(self.log_odds > np.log(1 / RISKS.bit - 1))


def _penalties() -> np.ndarray:
    """By the cells from the end of a bit to the end of the next, and by the first one's state."""
    chances = np.zeros((2 * CELLS, STATES))
    chances[CELLS + 2 :] = LONGER
    chances[CELLS + 2 :, RESTING] = PAUSE
    chances[[CELLS - 1, CELLS + 1]], chances[CELLS] = SLIP, 1
    return np.asarray(-np.log(np.maximum(chances, 1e-300)))


_PENALTIES = _penalties()


def best_path(costs: np.ndarray, first_costs: np.ndarray | float = 0.0, with_odds: bool = False) -> Path:
    """`costs` is minus the log-likelihood of each node, and `first_costs` the prior's for those of the first bit."""
    first = first_costs + costs[:CELLS] * np.arange(CELLS)[:, None] / CELLS
    ends, states, after = _best_path(costs, first, _PENALTIES)
    odds = _log_odds(costs, first, after, _PENALTIES, ends, states) if with_odds else np.zeros(len(ends))
    return Path(ends, states, odds)


@inlined
def _step(costs: np.ndarray, penalties: np.ndarray, end: int, state: int, length: int) -> float:
    """Every cell is paid for, or else a path could gain by holding fewer bits, or hide an edge in a pause."""
    if length <= CELLS + 1:
        return float(costs[end, state] * (length / CELLS) + penalties[length, state])
    unchanged = 2 * state % STATES + (state & 1)
    return float(costs[end, state] + costs[end + length - CELLS, unchanged] + penalties[length, state])


@inlined
def _forward(costs: np.ndarray, first: np.ndarray, penalties: np.ndarray) -> np.ndarray:
    """The least cost of all bits before each node."""
    before = np.empty(costs.shape)
    for node in range(first.size):
        before.flat[node] = first.flat[node]
    least = np.empty(STATES)  # of leaving each state for this cell
    for end in range(CELLS, len(costs)):
        least[:] = UNREACHED
        for length in range(CELLS - 1, min(2 * CELLS, end + 1)):
            for last in range(STATES):
                total = before[end - length, last] + _step(costs, penalties, end - length, last, length)
                least[last] = min(least[last], total)
        for state in range(STATES):
            before[end, state] = min(least[state >> 1], least[(state >> 1) + STATES // 2])
    return before


@inlined
def _backward(costs: np.ndarray, penalties: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least cost of each node's own bit and all later ones; and of the better node that each state leads to."""
    after, onward = np.full(costs.shape, UNREACHED), np.empty(costs.shape)
    for end in range(len(costs) - 1, -1, -1):
        left = len(costs) - end
        for state in range(STATES if left <= CELLS else 0):
            after[end, state] = costs[end, state] * (1 + left / CELLS)
        for length in range(CELLS - 1, min(2 * CELLS, left) if left > CELLS else 0):
            for state in range(STATES):
                total = onward[end + length, state] + _step(costs, penalties, end, state, length)
                after[end, state] = min(after[end, state], total)
        for state in range(STATES):
            onward[end, state] = min(after[end, 2 * state % STATES], after[end, 2 * state % STATES + 1])
    return after, onward


@inlined
def _next_node(
    costs: np.ndarray, penalties: np.ndarray, after: np.ndarray, onward: np.ndarray, end: int, state: int
) -> tuple[int, int]:
    best, least = CELLS, UNREACHED
    for length in range(CELLS - 1, min(2 * CELLS, len(costs) - end)):
        total = onward[end + length, state] + _step(costs, penalties, end, state, length)
        if total < least:
            best, least = length, total
    dark = 2 * state % STATES
    return end + best, dark + int(after[end + best, dark + 1] < after[end + best, dark])


@compiled
def _best_path(costs: np.ndarray, first: np.ndarray, penalties: np.ndarray) -> tuple[np.ndarray, ...]:
    after, onward = _backward(costs, penalties)
    ends, states, least = np.zeros(len(costs), np.int64), np.zeros(len(costs), np.int64), UNREACHED
    for end in range(CELLS):
        for state in range(STATES):
            if first[end, state] + after[end, state] < least:
                ends[0], states[0], least = end, state, first[end, state] + after[end, state]
    count = 1
    while len(costs) - ends[count - 1] > CELLS:
        ends[count], states[count] = _next_node(costs, penalties, after, onward, ends[count - 1], states[count - 1])
        count += 1
    return ends[:count], states[:count], after


@compiled
def _log_odds(
    costs: np.ndarray, first: np.ndarray, after: np.ndarray, penalties: np.ndarray, ends: np.ndarray, states: np.ndarray
) -> np.ndarray:
    """How much more the best path costs that has the other value within half a bit of each bit."""
    before, rivals = _forward(costs, first, penalties), np.full(len(ends), UNREACHED)
    for bit in range(len(ends)):
        for end in range(max(ends[bit] - CELLS // 2 + 1, 0), min(ends[bit] + CELLS // 2 + 1, len(costs))):
            for state in range(1 - (states[bit] & 1), STATES, 2):
                rivals[bit] = min(rivals[bit], before[end, state] + after[end, state])
        rivals[bit] -= first[ends[0], states[0]] + after[ends[0], states[0]]
    return rivals
