"""A rig for what `scan` found: candidates are tried on the events, and the one that decodes them is written out."""

import logging
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from math import ceil

import numpy as np

from neurofri_hw.core.events import EventBatch, SourceInfo
from neurofri_hw.core.results import PeriodicSource, Result
from neurofri_hw.fri.estimate import pair_delays
from neurofri_hw.fri.periodic.pattern import MOST_MODELLED
from neurofri_hw.fri.periodic.search import SAME_PERIOD
from neurofri_hw.fri.periodic.spectrum import FEWEST_PERIODS, SURE_PERIODS
from neurofri_hw.fri.sensors import SENSORS
from neurofri_hw.rig.to_plan import decoder_for
from neurofri_hw.scanning.lights import Found
from neurofri_hw.scanning.scene import tallies_of
from neurofri_hw.scanning.search import Search, Sighting
from neurofri_hw.scanning.suggestion import Suggestion
from neurofri_hw.stream.windows import windows_of

# These bound the cost of the trials.
TRIAL_WINDOWS, LONGEST_TRIAL = 12, 256  # windows: for sharp models, and for any
SHORTEST_TRIAL_S = 0.13  # so that the period can be found in it
FOLDS = (1, 4, 16, 64)
MOST_TRIED, MOST_KERNELS = 8, 4  # sources, and kernels for each
TRIAL_EVENTS, TRIAL_PIXELS = 500_000, 1000
# These are empirical.
GOOD_SHARE, FULL_SHARE = 0.7, 0.9  # of the windows tried; a shape is folded until it reaches the second
MOST_CHANGE = 0.4  # the share by which a rotor's period in a trial may differ from the scan's
SAME_DELAYS = 0.01  # of a period
_log = logging.getLogger(__name__)


def suggest(found: list[Found], events: EventBatch, info: SourceInfo) -> Suggestion:
    """For the strongest light that decodes well, and any others that share its delays."""
    trial, best = _Trials(events, info), None
    for one in found[:MOST_TRIED]:
        candidate = trial.best_model(one)
        best = candidate if best is None or _outweighs(candidate, best) else best
        if best.share >= GOOD_SHARE:
            break
    assert best is not None
    for one in found[:MOST_TRIED] if best.model != "keyed" else ():
        if one.source not in best.sources and trial.same_delays(best, one.source):
            together = trial.scored(replace(best, sources=(*best.sources, one.source)))
            best = together if together.share >= max(best.share - 0.1, GOOD_SHARE) else best
    return replace(trial.tracked(best), others=tuple(one.source for one in found if one.source not in best.sources))


def suggest_from(search: Search, sighting: Sighting, info: SourceInfo) -> Suggestion:
    """The same for what a search has sighted. Motion that decodes poorly is given longer looks."""
    chosen = suggest(sighting.sources, sighting.events, info)
    for longer in search.longer_looks() if chosen.moves and chosen.share < GOOD_SHARE else ():
        chosen = max(chosen, suggest(longer.sources, longer.events, info), key=lambda one: one.share)
        if chosen.share >= GOOD_SHARE:
            break
    return chosen


def _outweighs(later: Suggestion, best: Suggestion) -> bool:
    """A faint source passes its tests more easily than a strong one, so each share counts by its source's strength."""
    return later.share > best.share and later.share * later.sources[0].strength > best.share * best.sources[0].strength


def suggest_each(found: list[Found], events: EventBatch, info: SourceInfo) -> list[Suggestion]:
    trial = _Trials(events, info)
    return [trial.tracked(trial.best_model(one)) for one in found]


def _sensors(info: SourceInfo) -> tuple[str, ...]:
    """What can have made these events. A file of plain channels may hold a camera's pixels, pooled."""
    if info.sensor in SENSORS:
        return (info.sensor,)
    return ("dvs",) if info.height > 1 else ("ideal",) if info.ticks_per_second > 10**9 else ("board", "dvs")


def _candidates(one: Found, info: SourceInfo) -> Iterator[Suggestion]:
    """From the model that says most to the one that says least. A filtered signal has steep parts too."""
    sensors = _sensors(info)
    base = Suggestion((one.source,), (), sensors[0], "steps")
    if one.seen is None:
        keyed = replace(base, model="keyed", clocked=one.clocked, frame=one.frame)
        yield from (replace(keyed, sensor=sensor) for sensor in reversed(sensors))
        return
    learned = [replace(base, model="learned", sensor=sensors[-1], folds=folds, tracked=True) for folds in FOLDS]
    if one.kind == "motion":  # pooling would leave only a harmonic of it
        yield from (replace(candidate, moves=True) for candidate in learned)
        return
    if one.seen.is_changing:  # only this model follows that from the first window
        yield from learned
        return
    power = one.seen.harmonics
    tops = range(2, min(len(power), MOST_MODELLED + 1))
    # The steps from level to level have harmonics of their own, far above the signal's.
    cuts = [top for top in tops if power[top + 1 : 3 * top].sum() < 0.25 * power[max(1, top - 2) : top + 1].sum()]
    for harmonics in cuts[:MOST_KERNELS]:
        for linear in (False, True) if SENSORS[base.sensor].camera else (False,):
            yield replace(base, model="diracs", harmonics=harmonics, linear=linear)
    yield from (replace(base, sensor=sensor) for sensor in sensors)
    yield from learned


def _overlooks_the_source(results: list[Result], share: float) -> bool:
    """Whether windows are `ok` and empty while the source is there. A model that decodes well shows when that is."""
    seen = [n for n, result in enumerate(results) if result.delays_s]
    if share >= GOOD_SHARE:
        results = results[seen[0] : seen[-1]]
    return any(result.ok and not result.delays_s for result in results)


class _Trials:
    def __init__(self, events: EventBatch, info: SourceInfo) -> None:
        # Where very many pixels see a light, an even sample of them shows as well which model suits it.
        busy = tallies_of(events)[0] > len(events) / TRIAL_PIXELS / 100
        if (every := min(len(events) // TRIAL_EVENTS, int(busy.sum()) // TRIAL_PIXELS)) > 1:
            diagonals = events.x + events.y
            events = events.select(np.flatnonzero(diagonals // every * every == diagonals))  # `%` is far slower
        self._events, self._info = events, info

    def _results(self, suggestion: Suggestion) -> list[Result]:
        wanted = TRIAL_WINDOWS + 4 * suggestion.tracked
        # A weak light comes and goes, so a shape is tried on all that there is.
        length = np.inf if suggestion.model == "learned" else wanted * suggestion.window_s
        length = min(max(length, SHORTEST_TRIAL_S * suggestion.tracked), LONGEST_TRIAL * suggestion.window_s)
        times = self._events.t
        end = times.searchsorted(min(int(times[0]) + ceil(length * self._info.ticks_per_second), int(times[-1]) + 1))
        batch = replace(self._events.select(slice(0, end)), until=None, restart=False)
        windows = windows_of([batch], decoder_for(suggestion.rig, self._info))
        return [window.result for window in windows if not window.partial]

    def scored(self, suggestion: Suggestion) -> Suggestion:
        if suggestion.clocked:  # the scan has read its bits already
            return replace(suggestion, share=1.0)
        results = self._results(suggestion)
        if suggestion.model == "keyed":
            return replace(suggestion, share=sum(result.ok for result in results) / max(len(results), 1))
        period = suggestion.sources[0].period_s
        allowed = MOST_CHANGE if suggestion.model == "learned" else 2 * SAME_PERIOD  # each of the two may be off
        counts = Counter(len(r.delays_s) for r in results if r.delays_s and abs(r.period_s / period - 1) < allowed)
        count, windows = counts.most_common(1)[0] if counts else (0, 0)
        # A source may begin anywhere in the first half of the sample.
        before = next((n for n, result in enumerate(results) if result.delays_s), 0)
        share = windows / max(len(results) - min(before, len(results) // 2), 1)
        return replace(suggestion, count=count, share=0.0 if _overlooks_the_source(results, share) else share)

    def best_model(self, one: Found) -> Suggestion:
        tried: list[Suggestion] = []
        for candidate in _candidates(one, self._info):
            # Folding blurs motion, so that a few windows of it are alike by chance. The last window is seldom whole.
            fewest = SURE_PERIODS if candidate.moves else FEWEST_PERIODS - 1
            if tried and candidate.window_s * fewest * self._info.ticks_per_second > np.ptp(self._events.t):
                continue
            tried.append(self.scored(candidate))
            _log.debug("tried %s in %s: %.0f %% ok", candidate.model, one.source.region, 100 * tried[-1].share)
            if tried[-1].share >= (FULL_SHARE if candidate.model == "learned" else GOOD_SHARE):
                return tried[-1]
        # A tie goes to the learned shape, which refuses a window that the other models would call empty.
        return max(tried, key=lambda candidate: (candidate.share, candidate.model == "learned"))

    def tracked(self, fixed: Suggestion) -> Suggestion:
        """A light's clock is not the sensor's, so its period is followed unless that mostly fails."""
        if fixed.model == "keyed" or fixed.tracked:
            return fixed
        tracked = self.scored(replace(fixed, tracked=True))
        return tracked if tracked.share >= fixed.share / 2 and tracked.share else fixed

    def same_delays(self, chosen: Suggestion, other: PeriodicSource) -> bool:
        period = chosen.sources[0].period_s
        if abs(other.period_s / period - 1) > SAME_PERIOD:
            return False
        theirs = replace(chosen, sources=(replace(other, period_s=period),))
        pairs = [(a, b) for a, b in zip(self._results(chosen), self._results(theirs)) if a.delays_s and b.delays_s]
        apart = [
            np.abs(pair_delays(np.array(a.delays_s), np.array(b.delays_s), period)[1]).max()
            if len(a.delays_s) == len(b.delays_s)
            else np.inf
            for a, b in pairs
        ]
        return bool(apart) and bool(np.median(apart) < SAME_DELAYS * period)
