"""Where the edges are, roughly: a matched filter on each polarity's events, at a constant false-alarm rate.

The responses to earlier edges overlap and add, and so does whatever else makes events. All that is measured in the
events just before a place, so an edge has to be a rise over its own surroundings, and no tail or ramp passes for one.
"""

import numpy as np

from neurofri_hw.core.compiling import compiled, inlined
from neurofri_hw.fri.edges.edge_fit import EDGE

# What is known of a polarity's edges: a row for OFF, then one for ON.
SIDE = np.dtype(
    [
        ("width", "f8"),  # of the matched filter
        ("surroundings", "f8"),  # how long before a place its events are compared with
        ("length", "f8"),  # of the whole response
        ("background", "f8"),  # events a second
        ("fewest", "f8"),  # events within the width. It is infinite for a side that moves only on ramps
        ("evidence", "f8"),  # the least log-likelihood ratio of an edge
    ]
)
_FOUND = np.dtype([("side", "i8"), ("delay", "f8"), ("events", "f8"), ("kind", "i8")])
# The kinds of burst that are not timed: one in which the same signals fire both ways, as they do under motion, and one
# that was under way when the watch began.
MIXED, UNWATCHED = -1, -2

CONTRAST = 3.0  # of an edge's rate over that of its surroundings
# A pixel answers one step with several events, a dead time apart. So a burst shadows any that is less than twice as
# large, for as long as the slowest pixel is dead, unless the light has turned between them.
LONGEST_DEAD_TIME, SHADOW = 1e-3, 2.0
MOST_OPPOSED = 0.5  # of an edge's events may be matched by events of the other polarity
LEAD = 2.0  # widths before an edge, whose events are fitted with it


@inlined
def _counts_ahead(own: np.ndarray, width: float) -> np.ndarray:
    """The matched filter: how many events come within the width, from each on."""
    counts, ahead = np.empty(len(own), np.int64), 0
    for event in range(len(own)):
        while ahead < len(own) and own[ahead] < own[event] + width:
            ahead += 1
        counts[event] = ahead - event
    return counts


@inlined
def _stands_out(count: int, expected: float, evidence: float) -> bool:
    """By the likelihood ratio of Poisson counts."""
    return count > CONTRAST * expected and count * np.log(count / expected) - count + expected > evidence


@inlined
def _is_shadowed(own: np.ndarray, counts: np.ndarray, event: int, width: float, since: float) -> bool:
    for earlier in range(event - 1, -1, -1):
        if own[earlier] < since:
            break
        if own[earlier] + width <= own[event] and SHADOW * counts[earlier] > counts[event]:
            return True
    return False


@inlined
def _opposed(
    on: np.ndarray, channels: np.ndarray, signal_of: np.ndarray, side: int, tally: np.ndarray
) -> tuple[int, int]:
    """How many of these events are the side's own, and how many of those meet the other polarity in their signal."""
    own = matched = 0
    for i in range(len(on)):
        tally[signal_of[channels[i]], int(on[i])] += 1
        own += on[i] == side
    for i in range(len(on)):
        signal = signal_of[channels[i]]
        matched += min(tally[signal, 0], tally[signal, 1])
        tally[signal, 0] = tally[signal, 1] = 0
    return own, matched


@compiled
def find_edges(
    times: np.ndarray,
    on: np.ndarray,
    channels: np.ndarray,
    signal_of: np.ndarray,
    signals: int,
    sides: np.ndarray,
    time_step: float,
    begin: float,
    end: float,
) -> np.ndarray:
    """Of `EDGE`, with a guess at each delay: the time by which a quarter of the events in its width have come."""
    own, places, sizes = np.empty((2, len(times))), np.empty((2, len(times)), np.int64), np.zeros(2, np.int64)
    for i in range(len(times)):
        side = int(on[i])
        own[side, sizes[side]], places[side, sizes[side]] = times[i], i
        sizes[side] += 1
    both = _counts_ahead(own[0, : sizes[0]], sides[0].width), _counts_ahead(own[1, : sizes[1]], sides[1].width)
    edges, found, tally = np.zeros(len(times) // 2 + 1, _FOUND), 0, np.zeros((signals, 2), np.int64)
    passed, behind = np.zeros(2, np.int64), np.zeros(2, np.int64)  # each side's events before now, and before `since`
    free, turned = np.full(2, -np.inf), np.full(2, -np.inf)  # when its last edge ended, and the other side's came
    for i in range(len(times)):
        side, time = int(on[i]), times[i]
        event, width, counts = passed[side], sides[side].width, both[side]
        passed[side] += 1
        if time < free[side] or counts[event] < max(sides[side].fewest, 2):
            continue
        since = max(time - sides[side].surroundings, min(turned[side], time - width))
        while own[side, behind[side]] < since:
            behind[side] += 1
        expected = width * max(sides[side].background, (event - behind[side]) / max(time - since, 2 * width))
        if not _stands_out(counts[event], expected, sides[side].evidence):
            continue
        dead_since = max(time - width - LONGEST_DEAD_TIME - time_step, turned[side])
        if _is_shadowed(own[side], counts, event, width, dead_since):
            continue
        for later in range(event + 1, event + counts[event]):
            event = later if counts[later] > counts[event] else event
        count = counts[event]
        early = slice(places[side, event], places[side, event + count // 2] + 1)
        # The other polarity is counted in as long a time before, since the tail of the last edge is no motion.
        before, tail = i - 1, 0
        while before >= 0 and time - times[before] < times[early.stop - 1] - times[early.start]:
            before, tail = before - 1, tail + int(on[before] != side)
        mine, matched = _opposed(on[early], channels[early], signal_of, side, tally)
        mixed = matched - tail > MOST_OPPOSED * mine
        # It is the signed count that measures a step. What barely outnumbers the last edge's tail is its rebound.
        if count * (1 - matched / mine) <= sides[side].fewest and not mixed:
            continue
        edge, found = edges[found], found + 1
        edge.side, edge.delay, edge.events = side, own[side, event + count // 4], count
        edge.kind = MIXED if mixed else UNWATCHED if time < begin + width / 2 else side
        free[side] = own[side, event] + width
        if not mixed and (signals == 1 or time > free[1 - side]):
            turned[1 - side] = own[side, event + count // 2]
    return _laid_out(edges[:found], sides, signals, begin, end)


@inlined
def _laid_out(found: np.ndarray, sides: np.ndarray, signals: int, begin: float, end: float) -> np.ndarray:
    """Each edge's own interval ends with its response, or where the next edge cuts that off."""
    edges, last = np.zeros(len(found), EDGE), np.full(2, -np.inf)
    for n in range(len(found)):
        edge, side = edges[n], sides[found[n].side]
        edge.side, edge.delay, edge.events = found[n].side, found[n].delay, found[n].events
        edge.kind, edge.background = found[n].kind, side.background
        edge.begin = max(edge.delay - LEAD * side.width, (last[edge.side] + edge.delay) / 2, begin)
        edge.end, last[edge.side] = min(edge.delay + side.length, end), edge.delay
        for later in range(n + 1, len(found)):
            # Other signals may step the other way at the same edge.
            if found[later].kind != MIXED and found[later].delay > edge.delay + (signals > 1) * side.width:
                cut = found[later].delay - sides[found[later].side].width / 2 * (found[later].side == edge.side)
                edge.end = min(edge.end, max(cut, edge.delay + side.width / 2))
                break
    return edges
