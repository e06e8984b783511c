"""Steps of a light that a camera sees with no kernel, repeating or keyed: learning, fitting and judging its edges."""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from neurofri_hw.fri.estimate import Estimate, no_innovations
from neurofri_hw.fri.no_kernel import noise
from neurofri_hw.fri.no_kernel.arrivals import Arrivals, Layout
from neurofri_hw.fri.no_kernel.background import is_only_background
from neurofri_hw.fri.no_kernel.edges import selection
from neurofri_hw.fri.no_kernel.edges.amplitudes import Amplitudes
from neurofri_hw.fri.no_kernel.edges.bursts import LEAST_CONTRAST, find_bursts, learn_rates
from neurofri_hw.fri.no_kernel.edges.edge_fit import joined
from neurofri_hw.fri.no_kernel.edges.kinds import Kind, Seen, fit_kinds, laid_out, learn_kinds, misfits, table_of
from neurofri_hw.fri.no_kernel.grain import grain_of, spread_out
from neurofri_hw.fri.no_kernel.light import REMEMBERED_FITS, Fitted
from neurofri_hw.fri.problem import Problem
from neurofri_hw.fri.verdict import ENDED_EARLY, Doubts

ANCHORS = 12  # windows whose delays are kept in place when the responses are revised
WELL_SEEN = 8  # edges of a kind
NEAR_BORDER = 0.02  # of a period: an edge this near the window's border may fall on either side of it
KEYED_MARGIN = 3e-3  # holds a burst in dim light, however short the windows are
OVERLONG = 3.0  # a burst this many times as long as its kind holds something else too
SIZE_DOUBT = 0.5  # of the front: a larger step reaches the threshold sooner, by about this much
LEARNED = 'set signal.model = "learned" for a light with no edge'
HINT = "check signal.period and channels.regions"


class EdgeLight:
    def __init__(self, problem: Problem, layout: Layout) -> None:
        self._problem, self._layout = problem, layout
        self._kinds: list[Kind] = []
        self._history: deque[tuple[float, np.ndarray]] = deque(maxlen=REMEMBERED_FITS)  # windows' starts and edges
        self._measured_at = -np.inf
        self.bit: float | None = None  # the length of a keyed light's bit, if it has one

    @property
    def sketchy(self) -> bool:
        seen = [sum(kind.seen for kind in self._kinds if kind.side == side) for side in range(2)]
        return not self._problem.repeats and min(seen) < WELL_SEEN

    def learn(self, windows: Sequence[Arrivals], anchored: bool = False) -> None:
        anchors = windows[-ANCHORS:] if anchored else ()
        before = [self._edges(self._seen(self._prepared(window))[0]) for window in anchors]
        self.grain = grain_of(windows, self._problem.tick)
        prepared = [self._prepared(window) for window in windows]
        self._rates = learn_rates(prepared, self._layout, self.grain.size)
        seen = [self._seen(window)[0] for window in prepared]
        self._adopt(learn_kinds(seen, self._layout, self.grain.size, self._problem.repeats))
        if anchored:
            self._anchor(before, [self._edges(one) for one in seen[-ANCHORS:]])
        found = [self._owned(one.arrivals, self._edges(one)) for one in seen]
        self._amplitudes = Amplitudes(self._problem, self._layout, self._kinds, prepared, found)
        found = [self._amplitudes.merged(window, edges) for window, edges in zip(prepared, found)]
        self._usual_count = int(np.argmax(np.bincount([len(edges) for edges in found])))
        sides = [edges["side"] for edges in found]
        repeated = sum(int((side[1:] == side[:-1]).sum()) for side in sides)
        self._alternates = repeated <= sum(map(len, sides)) / 20
        inside = [window.between(0, window.period) for window in prepared]
        phases, on = np.concatenate([w.times for w in inside]), np.concatenate([w.on for w in inside])
        self._modulated = self._problem.repeats and not is_only_background(
            phases, on, windows[0].period, self.grain.size
        )
        self._history.clear()
        self._history.extend((window.start, edges) for window, edges in zip(windows, found))
        self._measure_noise(windows[-1])

    def _adopt(self, kinds: list[Kind]) -> None:
        """Beside a ramp, a burst has to be plainly an edge: the two humps of a smooth flicker are often unequal."""
        if any(kind.ramp for kind in kinds):
            kinds = [replace(kind, ramp=kind.ramp or not kind.brief) for kind in kinds]
        self._kinds, self._table = kinds, table_of(kinds, self._problem.repeats)
        self._is_edge = np.array([not kind.ramp for kind in kinds] + [False])  # the last is for kind -1

    def _anchor(self, before: list[np.ndarray], after: list[np.ndarray]) -> None:
        pairs = [(a, b) for a, b in zip(before, after) if np.array_equal(a["side"], b["side"])]
        old, new = (joined(pair[n] for pair in pairs) for n in range(2))
        kinds = list(self._kinds)
        for number, kind in enumerate(kinds):
            if len(moves := (new["delay"] - old["delay"])[new["kind"] == number]):
                moved = float(np.median(moves))
                kinds[number] = replace(kind, response=kind.response.shifted(moved), offset=kind.offset - moved)
        self._adopt(kinds)

    def _prepared(self, window: Arrivals) -> Arrivals:
        return spread_out(window, self.grain).folded()

    def _seen(self, window: Arrivals) -> tuple[Seen, np.ndarray]:
        """Also returns all bursts, the mixed ones too. A background that has risen since is allowed for."""
        bursts = find_bursts(window, self._layout, self._rates)
        seen = Seen.of(window, bursts)
        if any(now > 2 * usual for now, usual in zip(seen.backgrounds.tolist(), self._rates.background.tolist())):
            background = np.maximum(seen.backgrounds, self._rates.background)
            burst = np.maximum(self._rates.burst, LEAST_CONTRAST * background)
            bursts = find_bursts(window, self._layout, self._rates._replace(burst=burst, background=background))
            seen = Seen.of(window, bursts)
        return seen, bursts

    def _edges(self, seen: Seen) -> np.ndarray:
        """The fitted edges in and near the window, without those whose fronts were not watched."""
        window = seen.arrivals
        edges = selection.watched(laid_out(seen, self._table), self._table, window.period, window.span)
        fit_kinds(window, self._layout, self._kinds, edges)
        return selection.in_order(edges, np.inf)

    def _owned(self, window: Arrivals, edges: np.ndarray) -> np.ndarray:
        near = max(NEAR_BORDER * window.period, self.grain.size) if self._problem.repeats else 0.0
        return selection.owned(edges, window.period, near)

    def _measure_noise(self, latest: Arrivals) -> None:
        starts, each = zip(*self._history)
        edges = joined(each)
        times = edges["delay"] + np.repeat(starts, [len(one) for one in each])
        recent = np.flatnonzero(np.isfinite(edges["variance"]))[-2 * REMEMBERED_FITS :]
        edges, times = edges[recent], times[recent]
        by_side = [np.sort(times[edges["side"] == side]) for side in range(2)]
        length = latest.period * latest.folds
        if self._problem.repeats:
            scatters = [noise.scatter_about_period(one, length, latest.period / 20) for one in by_side]
        else:
            self.bit = noise.bit_length(np.concatenate([np.diff(one) for one in by_side]))
            scatters = [noise.scatter_about_bits(one, self.bit) for one in by_side]
        budgets = []
        for number, kind in enumerate(self._kinds):
            mine = edges[edges["kind"] == number]
            groups = noise.disagreement(mine["pulls"], mine["members"], mine["variance"])
            typical = float(mine["variance"].mean()) if len(mine) else kind.response.rise**2
            clock = self.grain.size, self._problem.repeats, noise.locked_share(self.bit, self.grain)
            budgets.append(noise.budget(typical, groups, scatters[kind.side], kind.response.rise, *clock))
        self._factors, self._changing, self._fixed = np.array(budgets).reshape(-1, 3).T.copy()
        sides = self._table["side"][self._is_edge[:-1]].astype(int)
        several = self._usual_count > len(set(sides)) if self._problem.repeats else not self._alternates
        if self._problem.repeats and not several:
            for number, kind in enumerate(self._kinds):
                mine = edges[edges["kind"] == number]
                stated = self._noise_variances(mine).mean() + self._fixed[number] if len(mine) else np.inf
                self._fixed[number] += noise.wander(by_side[kind.side], latest.period, stated, kind.response.rise)
        if several or len(sides) > len(set(sides)):
            self._fixed += (SIZE_DOUBT * self._table["rise"]) ** 2
        self._landmark_doubts = 1 + 1 / np.array([kind.seen for kind in self._kinds], float)
        self._measured_at = latest.start + length * min(len(self._history), REMEMBERED_FITS / 2)

    def fit(self, window: Arrivals) -> Fitted:
        prepared = self._prepared(window)
        seen, bursts = self._seen(prepared)
        near = self._edges(seen)
        rates = partial(_rates, self._kinds, near, seen.backgrounds)
        # A keyed light's edges near a border are passed on, since the neighbouring window has a say in them.
        edges = self._amplitudes.merged(prepared, self._owned(prepared, near) if self._problem.repeats else near)
        inside = edges if self._problem.repeats else self._owned(prepared, edges)
        doubts = Doubts(unexplained=self._unexplained(prepared, bursts, inside) or self._miscounted(len(inside)))
        if not doubts.unexplained and len(inside):
            doubts = self._doubts(prepared, inside)
        if refusal := doubts.refusal():
            early = self._problem.repeats and not window.whole
            return Fitted(Estimate("insufficient", ENDED_EARLY) if early else refusal, rates)
        if window.folds > 1 and not window.whole:
            return Fitted(Estimate("insufficient", ENDED_EARLY), rates)
        estimate = self._estimate(prepared, edges if self._problem.repeats else edges[np.isfinite(edges["variance"])])
        if not self._history or window.start > self._history[-1][0]:
            self._history.append((window.start, inside))
            if window.start >= self._measured_at:
                self._measure_noise(window)
        return Fitted(estimate, rates)

    def _unexplained(self, window: Arrivals, bursts: np.ndarray, edges: np.ndarray) -> str:
        for side, events, start, _, late, _, mixed in bursts.tolist():
            if not (start < window.period and late >= 0):
                continue
            mine = [kind for kind in self._kinds if kind.side == side]
            if any(kind.ramp for kind in mine) and self._problem.repeats:
                continue
            if mixed and events > min((kind.events for kind in mine), default=np.inf) / 2:
                return f"a burst of both polarities, as motion makes, may hide an edge; {HINT}"
            if not mixed and not mine:
                return f"a burst of events is unlike the edges before it; {HINT}"
            if not mixed and late - start > OVERLONG * max(kind.length + kind.response.scale for kind in mine):
                return f"a burst lasts far longer than the other edges' do; {HINT}"
        if any(misfits(edges).tolist()):
            return f"a burst has another shape than the other edges; {HINT}"
        if not len(edges):
            inside = window.between(0, window.period)
            # A keyed light's burst may spill over from the window before.
            sides = {kind.side for kind in self._kinds if not kind.ramp}
            explained = not self._problem.repeats and not sides.isdisjoint(bursts["side"][~bursts["mixed"]].tolist())
            if self._modulated or not (
                explained or is_only_background(inside.times, inside.on, window.period, self.grain.size)
            ):
                return f"the light varies but has no edge here; {LEARNED}, or {HINT}"
        return ""

    def _miscounted(self, found: int) -> str:
        count = self._problem.count
        if not self._problem.repeats or found == (self._usual_count if count is None else count):
            return ""
        if count is None:
            return f"this window holds {found} edges and most hold {self._usual_count}; {HINT}"
        if found > count:
            return f"{found} edges stand out, not {count}; raise signal.count or check signal.period"
        ramp = " and the rest is a ramp" * (not self._is_edge[:-1].all())
        return f"{found} edges stand out{ramp}, not {count}; lower signal.count, or {LEARNED}"

    def _noise_variances(self, edges: np.ndarray) -> np.ndarray:
        return selection.noise_variances(edges, self._factors, self._changing)

    def _doubts(self, window: Arrivals, edges: np.ndarray) -> Doubts:
        loose, rivalled = selection.loose_or_rivalled(edges, self._factors, window.period)
        advice = "add pixels to channels.regions" + " or raise window.periods" * self._problem.repeats
        return Doubts(
            loose=f"the events barely constrain an edge; {advice}" * loose,
            rival=f"an edge fits about as well elsewhere; {advice}" * rivalled,
        )

    def _estimate(self, window: Arrivals, edges: np.ndarray) -> Estimate:
        if not len(edges):
            return no_innovations(self._layout.signals, 1.0 if len(window.times) else None)
        delays, reason = edges["delay"], ""
        if self._problem.repeats:
            edges = selection.in_order(edges, window.period)
            delays = edges["delay"] % window.period
        elif self._alternates and not self.sketchy and (np.diff(edges["side"]) == 0).any():
            reason = "two edges of one sign follow each other, so one between them may have been too faint to find"
        elif not self._is_edge[:-1].all():
            reason = "the light also moves on ramps, which are not timed"
        changing = self._noise_variances(edges)
        whole = changing * self._landmark_doubts[edges["kind"]] + self._fixed[edges["kind"]]
        amplitudes, amplitude_std = self._amplitudes.of(window, edges)
        first, last = window.times.searchsorted(0.0), window.times.searchsorted(window.period)
        in_edges = sum(
            count for count, delay in zip(edges["events"].tolist(), delays.tolist()) if 0 <= delay < window.period
        )
        background = max(0.0, 1 - in_edges / max(int(last - first), 1))
        return Estimate("ok", reason, delays, np.sqrt(whole), amplitudes, amplitude_std, background, np.sqrt(changing))


def _rates(kinds: list[Kind], edges: np.ndarray, backgrounds: np.ndarray, times: np.ndarray) -> np.ndarray:
    rates = np.repeat(backgrounds[:, None], len(times), axis=1)
    for edge in edges:
        response, inside = kinds[edge["kind"]].response, (times >= edge["begin"]) & (times < edge["end"])
        rates[edge["side"]] += inside * edge["size"] * np.interp(times - edge["delay"], *response[:2])
    return rates


def light(problem: Problem, layout: Layout) -> EdgeLight:
    return EdgeLight(problem, layout)


def margin(problem: Problem) -> float:
    return problem.period / 2 if problem.repeats else max(problem.period / 4, KEYED_MARGIN)
