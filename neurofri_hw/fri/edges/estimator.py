"""Steps of a light that a camera sees with no kernel, repeating or keyed: fitting and judging a window's edges."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from neurofri_hw.fri.edges import selection, verdict
from neurofri_hw.fri.edges.amplitudes import Partners, merged, sizes_with_partners
from neurofri_hw.fri.edges.block import Light, plain_windows
from neurofri_hw.fri.edges.learned import Finder, Learned
from neurofri_hw.fri.edges.search import MIXED
from neurofri_hw.fri.edges.timer import Guessed
from neurofri_hw.fri.edges.variance import Variances
from neurofri_hw.fri.estimate import Estimate, Estimates, no_innovations
from neurofri_hw.fri.estimator import RateEstimator
from neurofri_hw.fri.inference.tests import ENDED_EARLY, Diagnosis
from neurofri_hw.fri.no_kernel.arrivals import Arrivals, Block, Layout
from neurofri_hw.fri.problem import Problem

WELL_SEEN = 8  # edges of each side, in the training set
KEYED_MARGIN = 3e-3  # seconds: it holds a burst in dim light, however short the windows are
LEARNED = 'set signal.model = "learned" for a light with no edge'
HINT = "check signal.period and channels.regions"


class EdgeEstimator(RateEstimator):
    def __init__(self, problem: Problem, layout: Layout) -> None:
        super().__init__(problem, layout)
        self._variances: Variances | None = None
        self._light: Light | None = None

    @property
    def learned(self) -> Learned:
        assert self._variances, "nothing was learned yet"
        return self._variances.learned

    def margin(self, period: float) -> float:
        return period / 2 if self.problem.repeats else max(period / 4, KEYED_MARGIN)

    @property
    def is_undertrained(self) -> bool:
        return not self.problem.repeats and (not self._variances or self.learned.edges.min() < WELL_SEEN)

    def learn(self, windows: Sequence[Arrivals], anchored: bool = False) -> None:
        learned, found = Learned.of(self.problem, self.layout, windows, self.learned.finder if anchored else None)
        self._variances, self._light = Variances(learned, windows, found), Light.of(learned)

    def fit(self, window: Arrivals) -> Estimate:
        assert self._variances, "nothing was learned yet"
        finder, budgets = self.learned.finder, self._variances.budgets
        guess = finder.guess(window)
        prepared, near = guess.window, finder.timed(guess)
        if self.problem.repeats:
            inside, partners = merged(self.layout, finder.rises, prepared, finder.owned(prepared, near))
            reported = selection.in_order(inside, window.period)
        else:  # the edges near a border are passed on, since the neighbouring window has a say in them
            edges, partners = merged(self.layout, finder.rises, prepared, near)
            inside, reported = finder.owned(prepared, edges), edges[np.isfinite(edges["variance"])]
        diagnosis = self._diagnosis(guess, inside, budgets)
        if self.problem.repeats and not window.whole and (any(diagnosis) or window.folds > 1):
            diagnosis = Diagnosis(scarce=ENDED_EARLY)
        if not (estimate := diagnosis.refusal()):
            estimate = self._estimate(prepared, reported, partners, budgets)
            self._variances.add(window, inside)
        return replace(estimate, rates=partial(_rates, finder, near))

    @property
    def fits_blocks(self) -> bool:
        return self.problem.repeats and self.layout.signals == 1

    def prepare(self) -> None:
        if self.fits_blocks and self._variances:
            self.fit_block(Block.empty())

    def fit_block(self, block: Block) -> Estimates:
        assert self._variances and self._light, "nothing was learned yet"
        variances, finder = self._variances, self.learned.finder
        count = self.learned.usual_count if self.problem.count is None else self.problem.count
        most, near = variances.room_in(block) if count else 0, finder.near_border(block.period)
        found = plain_windows(block, most, count, self._light, variances.budgets, near)
        return Estimates(
            *(found.delays, found.delay_std, found.delay_noise),
            *(found.amplitudes[:, None], found.amplitude_std[:, None], found.residuals),
            is_cut_short=len(found.delays) < most,
            rates=lambda n, times: _rates(finder, finder.timed(finder.guess(block[n])), times),
            accept=partial(variances.add_block, block, found.edges),
        )

    def _diagnosis(self, guess: Guessed, edges: np.ndarray, budgets: np.ndarray) -> Diagnosis:
        if unexplained := self._unexplained(*guess, edges) or self._miscounted(len(edges)):
            return Diagnosis(unexplained=unexplained)
        loose, rivalled = verdict.loose_or_rivalled(edges, budgets, guess.window.period)
        advice = "add pixels to channels.regions"
        if self.problem.repeats:
            advice += " or raise window.periods"
        if loose:
            return Diagnosis(loose=f"the events barely constrain an edge; {advice}")
        if rivalled:
            return Diagnosis(rival=f"an edge fits about as well elsewhere; {advice}")
        return Diagnosis()

    def _unexplained(self, window: Arrivals, guesses: np.ndarray, edges: np.ndarray) -> str:
        learned, finder, period = self.learned, self.learned.finder, window.period
        if oddity := verdict.oddity(guesses, edges, learned.events, learned.misfits, period):
            return f"{verdict.ODDITIES[oddity]}; {HINT}"
        if len(edges):
            left = verdict.left_over(window.times, window.on, guesses, finder.sides, learned.events, period)
            if len(left) and not finder.is_only_background(window.times[left], window.on[left], period):
                return f"a burst of events is unlike the edges before it; {HINT}"
            return ""
        if not self.problem.repeats and (guesses["kind"] != MIXED).any():
            return ""  # a burst spills over from the window before
        inside = window.between(0, period)
        # A period is found only where something repeats, however faintly.
        varies = learned.modulated or (self.problem.period_tracked and not learned.usual_count)
        if varies or not finder.is_only_background(inside.times, inside.on, period):
            return f"the light varies but has no edge here; {LEARNED}, or {HINT}"
        return ""

    def _miscounted(self, found: int) -> str:
        count, usual = self.problem.count, self.learned.usual_count
        if not self.problem.repeats or found == (usual if count is None else count):
            return ""
        if count is None:
            return f"this window holds {found} edges and most hold {usual}; {HINT}"
        if found > count:
            return f"{found} edges stand out, not {count}; raise signal.count or check signal.period"
        ramp = " and the rest is a ramp" if self.learned.finder.has_ramps else ""
        return f"{found} edges stand out{ramp}, not {count}; lower signal.count, or {LEARNED}"

    def _estimate(self, window: Arrivals, edges: np.ndarray, partners: Partners, budgets: np.ndarray) -> Estimate:
        if not len(edges):
            return no_innovations(self.layout.signals, 1.0 if len(window.times) else None)
        wrap, remark = (window.period, "") if self.problem.repeats else (np.inf, self._remark(edges))
        delays, errors, changing = verdict.delays_with_errors(edges, budgets, wrap)
        amplitudes = sizes_with_partners(self.layout, self.learned.lit_pixels, window, edges, partners)
        background = verdict.background_share(window.times, edges, delays, window.period)
        return Estimate("ok", remark, delays, errors, *amplitudes, background, changing)

    def _remark(self, edges: np.ndarray) -> str:
        """What a keyed light may have done beside these edges."""
        if not self.learned.has_several_sizes and not self.is_undertrained and (np.diff(edges["side"]) == 0).any():
            return "two edges of one sign follow each other, so one between them may have been too faint to find"
        if self.learned.finder.has_ramps:
            return "the light also moves on ramps, which are not timed"
        return ""


def _rates(finder: Finder, edges: np.ndarray, times: np.ndarray) -> np.ndarray:
    rates = np.repeat(finder.sides["background"][:, None], len(times), axis=1)
    for edge in edges:
        response, inside = finder.timer.responses[edge["side"]], (times >= edge["begin"]) & (times < edge["end"])
        rates[edge["side"]] += inside * edge["size"] * np.interp(times - edge["delay"], *response[:2])
    return rates
