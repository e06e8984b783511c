"""Where the edges are, roughly: the stretches in which one polarity fires far faster than its background."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from neurofri_hw.core.compiling import compiled, inlined
from neurofri_hw.fri.no_kernel.arrivals import Arrivals, Layout

BURST = np.dtype(
    [
        ("side", "i8"),  # 0 for OFF, 1 for ON
        ("events", "i8"),
        ("start", "f8"),  # where it gets dense
        ("middle", "f8"),
        ("late", "f8"),  # when nine tenths have come
        ("end", "f8"),
        ("mixed", "?"),  # the same signals fire the other way too, as they do under motion
    ],
    align=True,
)
# What the search assumes: a row for OFF, then one for ON.
RATES = np.dtype(
    [
        ("burst", "f8"),  # events a second
        ("background", "f8"),
        ("evidence", "f8"),  # the least log-likelihood ratio of a burst
        ("fewest", "f8"),  # events in a burst
    ]
)

LEAST_CONTRAST = 3.0  # of a burst's rate over the background's
MOST_OPPOSED = 0.5  # of a burst's events may be matched by events of the other polarity
# A pixel answers one step with several events, a dead time apart. So a burst goes on through a pause, unless that is
LONGEST_DEAD_TIME = 1e-3  # longer than any pixel's dead time,
LONG_PAUSE = 8.0  # this many times as long as the burst so far, with a front as dense to follow,
VERY_LONG_PAUSE = 40.0  # or so long that nothing else matters.
FALSE_BURST = 9.0  # minus the logarithm of the chance that the background makes a burst between two true ones
FALSE_BURST_IN_TURN = 6.0  # the same where bursts go up and down in turn: there a missed one shows, and costs as much
IN_TURN, FEWEST_IN_TURN = 0.8, 12  # the share of bursts, and how many
AMPLE_CONTRAST = 30.0  # with as much, the search looks for bursts that are MOST_FADE as dense as the typical one
BOOTSTRAP_EVIDENCE = 4.0  # a low bar for the first passes, whose background is still too high
FAINTEST = 0.12  # of a typical burst's events; less is a pixel's overshoot or a local disturbance
MOST_FADE = 0.25
RISEN = 2.0  # times the learned background
FAINTEST_OF_OTHER_SIGN = 0.04


def _rates(burst: np.ndarray, background: np.ndarray, evidence: np.ndarray, fewest: np.ndarray) -> np.ndarray:
    return np.array(list(zip(burst, background, evidence, fewest)), RATES)


@inlined
def _dense_runs(times: np.ndarray, on: np.ndarray, side: int, rates: np.ndarray, alone: bool, runs: np.ndarray) -> int:
    """The Viterbi path between two rates. Rows of `runs` receive the first and last event of each dense run.

    Where there is one signal `alone`, an event of the other polarity counts against a run.
    """
    gain = np.log(rates[side].burst / rates[side].background)
    cost_per_second = rates[side].burst - rates[side].background
    found = first = last = 0
    score = best = 0.0
    for i in range(len(times) + 1):
        if 0 < i < len(times):
            score -= cost_per_second * (times[i] - times[i - 1])
        if i == len(times) or score <= 0 or best - score > rates[side].evidence:
            if best >= rates[side].evidence:
                runs[found, 0], runs[found, 1] = first, last
                found += 1
            first, score, best = i, 0.0, 0.0
        if i < len(times):
            score += gain if on[i] == side else -alone * gain / LEAST_CONTRAST
            if score > best:
                best, last = score, i
    return found


@inlined
def _describe(times: np.ndarray, on: np.ndarray, side: int, own: np.ndarray, bursts: np.ndarray, place: int) -> None:
    """Sum up the events of one polarity among these. `own` is room for their times."""
    count = 0
    for i in range(len(times)):
        own[count] = times[i]
        count += on[i] == side
    middle, late = count // 2, (9 * count) // 10
    stride = min(max(2, count // 12), count - 1)
    dense = 2 * stride * (own[middle] - own[count // 10]) / max(middle - count // 10, 1)
    front = 0
    while front + stride < middle and own[front + stride] - own[front] > dense:  # past the strays ahead of it
        front += 1
    burst = bursts[place]
    burst.side, burst.events, burst.start = side, count, own[front + stride // 2]
    burst.middle, burst.late, burst.end = own[middle], own[late], own[count - 1]


@inlined
def _is_mixed(on: np.ndarray, channels: np.ndarray, signal_of: np.ndarray, side: int, tally: np.ndarray) -> bool:
    own = matched = 0
    for i in range(len(on)):
        tally[signal_of[channels[i]], int(on[i])] += 1
        own += on[i] == side
    for i in range(len(on)):
        signal = signal_of[channels[i]]
        matched += min(tally[signal, 0], tally[signal, 1])
        tally[signal, 0] = tally[signal, 1] = 0
    return matched > MOST_OPPOSED * own


@inlined
def _pause_ends(bursts: np.ndarray, earlier: int, later: int, grain: float) -> bool:
    """Whether a pause makes two runs of one polarity two edges."""
    before, after = bursts[earlier], bursts[later]
    pause = after.start - before.late
    length = before.late - before.start + grain
    as_dense = 2 * after.events * length > before.events * (after.late - after.start + grain)
    return pause > LONGEST_DEAD_TIME + grain and pause > (LONG_PAUSE if as_dense else VERY_LONG_PAUSE) * length


@compiled
def _find(
    times: np.ndarray,
    on: np.ndarray,
    channels: np.ndarray,
    signal_of: np.ndarray,
    signals: int,
    rates: np.ndarray,
    grain: float,
) -> np.ndarray:
    runs, sizes = np.empty((2, len(times) + 1, 2), np.int64), np.zeros(2, np.int64)
    for side in range(2):
        sizes[side] = _dense_runs(times, on, side, rates, signals == 1, runs[side])
    bursts = np.zeros(sizes[0] + sizes[1], BURST)
    first_events, own = np.empty(len(bursts), np.int64), np.empty(len(times) + 1)
    tally = np.zeros((signals, 2), np.int64)
    taken, latest, found = np.zeros(2, np.int64), np.full(2, -1), 0
    brightness = MOST_FADE  # of the last burst, against the typical one: a light may fade
    for _ in range(len(bursts)):
        side = int(taken[0] == sizes[0] or (taken[1] < sizes[1] and runs[1, taken[1], 0] < runs[0, taken[0], 0]))
        first, end = runs[side, taken[side], 0], runs[side, taken[side], 1] + 1
        taken[side] += 1
        _describe(times[first:end], on[first:end], side, own, bursts, found)
        mine, other = latest[side], latest[1 - side]
        cut_off = other > mine >= 0 and bursts[other].start > bursts[mine].middle + (signals > 1) * grain
        if mine >= 0 and not cut_off and not _pause_ends(bursts, mine, found, grain):
            start = bursts[mine].start
            _describe(times[first_events[mine] : end], on[first_events[mine] : end], side, own, bursts, mine)
            bursts[mine].start = start
        elif bursts[found].events >= rates[side].fewest * brightness:
            bursts[found].mixed = _is_mixed(on[first:end], channels[first:end], signal_of, side, tally)
            first_events[found] = first
            latest[side] = latest[side] if bursts[found].mixed else found
            brightness = min(max(FAINTEST * bursts[found].events / max(rates[side].fewest, 1.0), MOST_FADE), 1.0)
            found += 1
    return bursts[:found]


@compiled
def _backgrounds(on: np.ndarray, bursts: np.ndarray, watched: float) -> np.ndarray:
    """The rate of each polarity's events outside its bursts. One more is counted, so that it is never zero."""
    rates = np.empty(2)
    for side in range(2):
        outside, quiet = 1.0, watched
        for i in range(len(on)):
            outside += on[i] == side
        for burst in bursts:
            if burst.side == side:
                outside -= burst.events
                quiet -= burst.end - burst.start
        rates[side] = outside / max(quiet, watched / 20)
    return rates


class Seen(NamedTuple):
    arrivals: Arrivals
    bursts: np.ndarray  # in the order of their first events
    backgrounds: np.ndarray  # events a second, OFF and ON


class BurstFinder:
    def __init__(self, layout: Layout, rates: np.ndarray, grain: float) -> None:
        self._layout, self._rates, self._grain = layout, rates, grain
        self._signals = layout.signal_of, layout.signals
        self._most_off, self._most_on = (RISEN * rates["background"]).tolist()

    def as_assumed(self, window: Arrivals) -> Seen:
        bursts = _find(window.times, window.on, window.channels, *self._signals, self._rates, self._grain)
        return Seen(window, bursts, _backgrounds(window.on, bursts, window.span[1] - window.span[0]))

    def see(self, window: Arrivals) -> Seen:
        """A background that has risen since it was learned is allowed for."""
        seen = self.as_assumed(window)
        off, on = seen.backgrounds.tolist()
        if off <= self._most_off and on <= self._most_on:
            return seen
        risen = self._rates.copy()
        risen["background"] = np.maximum(seen.backgrounds, risen["background"])
        risen["burst"] = np.maximum(risen["burst"], LEAST_CONTRAST * risen["background"])
        return BurstFinder(self._layout, risen, self._grain).as_assumed(window)


def learn_finder(windows: Sequence[Arrivals], layout: Layout, grain: float) -> BurstFinder:
    """Bursts and background are found in turn, each from the other."""
    watched = np.array([window.span[1] - window.span[0] for window in windows])
    first_guesses = [_first_guess([w.by_polarity[side][0] for w in windows], watched, grain) for side in range(2)]
    dense, background = np.array(first_guesses).T.copy()
    background = np.minimum(background, _among_opposites(windows) / watched.sum())
    evidence, fewest = np.full(2, BOOTSTRAP_EVIDENCE), np.zeros(2)
    for final in (False, False, True, True):
        rates = _rates(_burst_rates(dense, background), background, evidence, fewest)
        _, found, backgrounds = zip(*map(BurstFinder(layout, rates, grain).as_assumed, windows))
        background = np.average(backgrounds, axis=0, weights=watched)
        every = np.concatenate(found)
        sizes = [every["events"][(every["side"] == side) & ~every["mixed"]] for side in range(2)]
        typical = np.array([_weighted_median(size) for size in sizes])
        fewest = np.maximum(FAINTEST * typical, FAINTEST_OF_OTHER_SIGN * typical.max())
        if final:
            spacing = watched.sum() / np.array([1 + (size >= least).sum() for size, least in zip(sizes, fewest)])
            evidence = np.log(1 + rates["burst"] * spacing) + (FALSE_BURST_IN_TURN if _in_turn(found) else FALSE_BURST)
    return BurstFinder(layout, _rates(_burst_rates(dense, background), background, evidence, fewest), grain)


def _burst_rates(dense: np.ndarray, background: np.ndarray) -> np.ndarray:
    return np.maximum(np.clip(AMPLE_CONTRAST * background, MOST_FADE * dense, dense), LEAST_CONTRAST * background)


def _in_turn(found: Sequence[np.ndarray]) -> bool:
    turns = np.concatenate([np.diff(bursts["side"][~bursts["mixed"]]) != 0 for bursts in found])
    return len(turns) >= FEWEST_IN_TURN and bool(turns.mean() >= IN_TURN)


def _among_opposites(windows: Sequence[Arrivals]) -> np.ndarray:
    """How many events of each polarity are background, to judge by those that stand between two of the other.

    A fast message leaves no quiet moment, but it does keep the polarities apart.
    """
    on = np.concatenate([window.on for window in windows])
    lone = on[1:-1][(on[:-2] != on[1:-1]) & (on[2:] != on[1:-1])]
    others = (np.bincount(on, minlength=2)[::-1] + 1) / (len(on) + 2)
    return np.asarray((np.bincount(lone, minlength=2) + 1) / others**2)


def _weighted_median(sizes: np.ndarray) -> float:
    """The size of the burst that the median event is in."""
    ordered = np.sort(sizes)
    return float(ordered[np.cumsum(ordered).searchsorted(ordered.sum() / 2)]) if len(ordered) else 0.0


def _first_guess(stretches: list[np.ndarray], watched: np.ndarray, grain: float) -> tuple[float, float]:
    """The rate around the typical event, and that at a quiet moment."""
    gaps = np.sort(np.concatenate([np.diff(times, prepend=times[:1]) for times in stretches]))
    mean = (len(gaps) + 1) / watched.sum()
    if not gaps.any():
        return 1000 / watched.mean(), mean
    # Poisson gaps have a median of ln 2, and 65 % of the time is spent in those below 2.2, in units of their mean.
    dense = np.log(2) / max(np.median(gaps), grain / len(gaps))
    quiet = 2.2 / gaps[np.cumsum(gaps).searchsorted(0.65 * gaps.sum())]
    # A rate set by the sharpest bursts would pass over slower ones, and the tails of its own.
    return min(dense, max(20 * mean, 1000 / watched.mean())), min(quiet, mean)
