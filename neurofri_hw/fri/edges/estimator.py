"""Steps of a light that a camera sees with no kernel, repeating or keyed: learning, fitting and judging its edges."""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from neurofri_hw.fri.edges import selection, verdict
from neurofri_hw.fri.edges.amplitudes import Amplitudes
from neurofri_hw.fri.edges.edge_fit import joined
from neurofri_hw.fri.edges.search import MIXED
from neurofri_hw.fri.edges.sides import guessed, learn_sides
from neurofri_hw.fri.edges.timer import Guessed, Timer
from neurofri_hw.fri.estimate import Estimate, no_innovations
from neurofri_hw.fri.estimator import RateEstimator
from neurofri_hw.fri.inference.tests import ENDED_EARLY, Diagnosis
from neurofri_hw.fri.no_kernel import noise
from neurofri_hw.fri.no_kernel.arrivals import Arrivals, Layout
from neurofri_hw.fri.no_kernel.background import is_only_background
from neurofri_hw.fri.no_kernel.noise import REMEMBERED_FITS
from neurofri_hw.fri.no_kernel.quantisation import quantisation_of, spread_out
from neurofri_hw.fri.problem import Problem

ANCHORS = 12  # windows whose delays are kept in place when the responses are revised
WELL_SEEN = 8  # edges of a side
NEAR_BORDER = 0.02  # of a period: an edge this near the window's border may fall on either side of it
KEYED_MARGIN = 3e-3  # holds a burst in dim light, however short the windows are
SIZE_DOUBT = 0.5  # of the front: a larger step reaches the threshold sooner, by about this much
NOISE_HOLDS_S = 0.25  # once it is well measured, however many windows that is
IN_TURN = 0.05  # a light with two levels has no more of its edges out of turn
LEARNED = 'set signal.model = "learned" for a light with no edge'
HINT = "check signal.period and channels.regions"


class EdgeEstimator(RateEstimator):
    def __init__(self, problem: Problem, layout: Layout) -> None:
        super().__init__(problem, layout)
        self._seen = np.zeros(2, int)  # edges of each side, in the last lesson
        self._history: deque[tuple[float, np.ndarray]] = deque(maxlen=REMEMBERED_FITS)  # windows' starts and edges
        self._measured_at = -np.inf
        self.bit: float | None = None  # the length of a keyed light's bit, if it has one

    def margin(self, period: float) -> float:
        return period / 2 if self.problem.repeats else max(period / 4, KEYED_MARGIN)

    @property
    def is_undertrained(self) -> bool:
        return not self.problem.repeats and self._seen.min() < WELL_SEEN

    @property
    def edges(self) -> int:
        """In the last lesson."""
        return int(self._seen.sum())

    @property
    def _alternates(self) -> bool:
        return self.out_of_turn <= IN_TURN

    def learn(self, windows: Sequence[Arrivals], anchored: bool = False) -> None:
        anchors = windows[-ANCHORS:] if anchored else ()
        before = [self._edges(self._guessed(self._prepared(window))) for window in anchors]
        self.grain = quantisation_of(windows, self.problem.tick)
        prepared = [self._prepared(window) for window in windows]
        self._sides = learn_sides(prepared, self.layout, self.grain.size, self.problem.repeats)
        self.has_ramps = bool(np.isinf(self._sides["fewest"]).any())
        seen = [self._guessed(window) for window in prepared]
        lesson = [Guessed(window, _well_inside(window, edges, self._sides["width"])) for window, edges in seen]
        self._timer = Timer.learned(lesson, self.layout, self._sides["width"], self.grain.size)
        self._rises = np.array([response.rise for response in self._timer.responses])
        if anchored:
            self._anchor(before, [self._edges(one) for one in seen[-ANCHORS:]])
        found = [self._owned(one.window, self._edges(one)) for one in seen]
        every, guesses = joined(found), joined(edges for _, edges in seen)
        self._seen = np.bincount(every["side"], minlength=2)
        self._misfits = np.array([_quantile(every["misfit"][every["side"] == side], 0.75, 0.0) for side in range(2)])
        self._typical = np.array(
            [_quantile(guesses["events"][guesses["kind"] == side], 0.25, np.inf) for side in range(2)]
        )
        self._amplitudes = Amplitudes(self.layout, self._rises, prepared, found)
        found = [self._amplitudes.merged(window, edges) for window, edges in zip(prepared, found)]
        self._usual_count = int(np.argmax(np.bincount([len(edges) for edges in found])))
        sides = [edges["side"] for edges in found]
        repeated = sum(int((side[1:] == side[:-1]).sum()) for side in sides)
        self.out_of_turn = repeated / max(sum(map(len, sides)), 1)  # the share of edges with the last one's sign
        inside = [window.between(0, window.period) for window in prepared]
        phases, on = np.concatenate([w.times for w in inside]), np.concatenate([w.on for w in inside])
        self._modulated = self.problem.repeats and not is_only_background(
            phases, on, windows[0].period, self.grain.size
        )
        self._history.clear()
        self._history.extend((window.start, edges) for window, edges in zip(windows, found))
        self._measure_noise(windows[-1])

    def _anchor(self, before: list[np.ndarray], after: list[np.ndarray]) -> None:
        pairs = [(a, b) for a, b in zip(before, after) if np.array_equal(a["side"], b["side"])]
        old, new = (joined(pair[n] for pair in pairs) for n in range(2))
        moves = [_quantile((new["delay"] - old["delay"])[new["side"] == side], 0.5, 0.0) for side in range(2)]
        self._timer = self._timer.shifted(np.array(moves))

    def _guessed(self, window: Arrivals) -> Guessed:
        return guessed(window, self.layout, self._sides, self.grain.size)

    def _prepared(self, window: Arrivals) -> Arrivals:
        return spread_out(window, self.grain).folded()

    def _edges(self, seen: Guessed) -> np.ndarray:
        """The fitted edges in and near the window, without those whose fronts were not watched."""
        window = seen.window
        edges = selection.watched(seen.edges, self._rises, window.period, *window.span)
        return selection.in_order(self._timer.timed(Guessed(window, edges)), np.inf)

    def _owned(self, window: Arrivals, edges: np.ndarray) -> np.ndarray:
        near = max(NEAR_BORDER * window.period, self.grain.size) if self.problem.repeats else 0.0
        return selection.owned(edges, window.period, near)

    def _measure_noise(self, latest: Arrivals) -> None:
        starts, each = zip(*self._history)
        edges = joined(each)
        times = edges["delay"] + np.repeat(starts, [len(one) for one in each])
        recent = np.flatnonzero(np.isfinite(edges["variance"]))[-2 * REMEMBERED_FITS :]
        edges, times = edges[recent], times[recent]
        by_side = [np.sort(times[edges["side"] == side]) for side in range(2)]
        length = latest.period * latest.folds
        if self.problem.repeats:
            scatters = [noise.scatter_about_period(one, length, latest.period / 20) for one in by_side]
        else:
            self.bit = noise.bit_length(np.concatenate([np.diff(one) for one in by_side]))
            scatters = [noise.scatter_about_bits(one, self.bit) for one in by_side]
        self._budgets = budgets = np.zeros(2, verdict.BUDGET)
        several = self._usual_count > np.count_nonzero(self._seen) if self.problem.repeats else not self._alternates
        for side, rise in enumerate(self._rises):
            mine = edges[edges["side"] == side]
            groups = noise.disagreement(mine["pulls"], mine["members"], mine["variance"])
            typical = float(mine["variance"].mean()) if len(mine) else rise**2
            steady = self.problem.repeats and not several
            straight = noise.scatter_about_bits(by_side[side], latest.period, np.inf) if steady else None
            locked = noise.locked_share(latest.period if straight else self.bit, self.grain)
            budget = noise.budget(
                typical, groups, scatters[side], rise, self.grain.size, self.problem.repeats, locked, straight
            )
            budgets[side] = *budget, 1 + 1 / max(self._seen[side], 1)
            if several:
                budgets["fixed"][side] += (SIZE_DOUBT * rise) ** 2
            elif straight:
                _, _, changing = verdict.delays_with_errors(mine, budgets, np.inf)
                stated = (changing**2).mean() + budgets["fixed"][side]
                budgets["fixed"][side] += noise.wander(straight, stated, rise)
        wait = length * min(len(self._history), REMEMBERED_FITS / 2)
        settled = len(self._history) == REMEMBERED_FITS
        self._measured_at = latest.start + (max(wait, NOISE_HOLDS_S) if settled else wait)

    def fit(self, window: Arrivals) -> Estimate:
        prepared = self._prepared(window)
        seen = self._guessed(prepared)
        near = self._edges(seen)
        rates = partial(_rates, self._timer, near, self._sides["background"])
        # A keyed light's edges near a border are passed on, since the neighbouring window has a say in them.
        edges = self._amplitudes.merged(prepared, self._owned(prepared, near) if self.problem.repeats else near)
        inside = edges if self.problem.repeats else self._owned(prepared, edges)
        if refusal := self._refusal(prepared, seen.edges, inside):
            early = self.problem.repeats and not window.whole
            return replace(Estimate("insufficient", ENDED_EARLY) if early else refusal, rates=rates)
        if window.folds > 1 and not window.whole:
            return replace(Estimate("insufficient", ENDED_EARLY), rates=rates)
        estimate = self._estimate(prepared, edges if self.problem.repeats else edges[np.isfinite(edges["variance"])])
        if not self._history or window.start > self._history[-1][0]:
            self._history.append((window.start, inside))
            if window.start >= self._measured_at:
                self._measure_noise(window)
        return replace(estimate, rates=rates)

    def _unexplained(self, window: Arrivals, guesses: np.ndarray, edges: np.ndarray) -> str:
        if oddity := verdict.oddity(guesses, edges, self._typical, self._misfits, window.period):
            return f"{verdict.ODDITIES[oddity]}; {HINT}"
        left = verdict.left_over(window.times, window.on, guesses, self._sides, self._typical, window.period)
        if (
            len(edges)
            and len(left)
            and not is_only_background(window.times[left], window.on[left], window.period, self.grain.size)
        ):
            return f"a burst of events is unlike the edges before it; {HINT}"
        if not len(edges):
            inside = window.between(0, window.period)
            # A keyed light's burst may spill over from the window before.
            explained = not self.problem.repeats and bool((guesses["kind"] != MIXED).any())
            if self._modulated or not (
                explained or is_only_background(inside.times, inside.on, window.period, self.grain.size)
            ):
                return f"the light varies but has no edge here; {LEARNED}, or {HINT}"
        return ""

    def _miscounted(self, found: int) -> str:
        count = self.problem.count
        if not self.problem.repeats or found == (self._usual_count if count is None else count):
            return ""
        if count is None:
            return f"this window holds {found} edges and most hold {self._usual_count}; {HINT}"
        if found > count:
            return f"{found} edges stand out, not {count}; raise signal.count or check signal.period"
        ramp = " and the rest is a ramp" * self.has_ramps
        return f"{found} edges stand out{ramp}, not {count}; lower signal.count, or {LEARNED}"

    def _refusal(self, window: Arrivals, guesses: np.ndarray, edges: np.ndarray) -> Estimate | None:
        if unexplained := self._unexplained(window, guesses, edges) or self._miscounted(len(edges)):
            return Diagnosis(unexplained=unexplained).refusal()
        loose, rivalled = verdict.loose_or_rivalled(edges, self._budgets, window.period)
        if not (loose or rivalled):
            return None
        advice = "add pixels to channels.regions" + " or raise window.periods" * self.problem.repeats
        return Diagnosis(
            loose=f"the events barely constrain an edge; {advice}" * loose,
            rival=f"an edge fits about as well elsewhere; {advice}" * rivalled,
        ).refusal()

    def _estimate(self, window: Arrivals, edges: np.ndarray) -> Estimate:
        if not len(edges):
            return no_innovations(self.layout.signals, 1.0 if len(window.times) else None)
        wrap, reason = np.inf, ""
        if self.problem.repeats:
            wrap, edges = window.period, selection.in_order(edges, window.period)
        elif self._alternates and not self.is_undertrained and (np.diff(edges["side"]) == 0).any():
            reason = "two edges of one sign follow each other, so one between them may have been too faint to find"
        elif self.has_ramps:
            reason = "the light also moves on ramps, which are not timed"
        delays, errors, changing = verdict.delays_with_errors(edges, self._budgets, wrap)
        background = verdict.background_share(window.times, edges, delays, window.period)
        return Estimate("ok", reason, delays, errors, *self._amplitudes.of(window, edges), background, changing)


def _well_inside(window: Arrivals, edges: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """The window's own edges, so that none is learned from twice; and not those that an end of the source has cut."""
    delays, width = edges["delay"], widths[edges["side"]]
    own = (delays >= 0) & (delays < window.period)
    return np.asarray(edges[own & (delays - width > window.span[0]) & (delays + width < window.span[1])])


def _quantile(values: np.ndarray, share: float, of_none: float) -> float:
    return float(np.quantile(values, share)) if len(values) else of_none


def _rates(timer: Timer, edges: np.ndarray, backgrounds: np.ndarray, times: np.ndarray) -> np.ndarray:
    rates = np.repeat(backgrounds[:, None], len(times), axis=1)
    for edge in edges:
        response, inside = timer.responses[edge["side"]], (times >= edge["begin"]) & (times < edge["end"])
        rates[edge["side"]] += inside * edge["size"] * np.interp(times - edge["delay"], *response[:2])
    return rates
