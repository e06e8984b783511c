"""A rig for what `scan` found: candidates are tried on the events, and the one that decodes them is written out."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from neurofri_hw.core.events import EventBatch, SourceInfo
from neurofri_hw.core.results import PeriodicSource, Result
from neurofri_hw.fri.estimate import pair_delays
from neurofri_hw.rig.load import parse_rig
from neurofri_hw.rig.schema import Rig
from neurofri_hw.rig.to_plan import decoder_for
from neurofri_hw.scanning.lights import Found
from neurofri_hw.stream.windows import windows_of

TRIAL_WINDOWS = 12
GOOD_SHARE = 0.7
MOST_TRIED = 8
SAME_DELAYS = 0.01  # of a period


@dataclass(frozen=True)
class Suggestion:
    sources: tuple[PeriodicSource, ...]  # those that the rig decodes
    others: tuple[PeriodicSource, ...]
    sensor: str
    harmonics: int | None = None  # None: steps, with no kernel
    linear: bool = False
    tracked: bool = False
    share: float = 0.0  # of the windows tried that were ok

    @property
    def summary(self) -> str:
        model = f"Diracs behind a kernel of {self.harmonics} harmonics" if self.harmonics else "edges with no kernel"
        regions = ", ".join(str(list(source.region)) for source in self.sources)
        return f"{model}, at {1 / self.sources[0].period_s:.5g} Hz, in {regions}"

    @property
    def text(self) -> str:
        period = self.sources[0].period_s
        lines = [
            f"# Written by `neurofri scan`. On the events scanned, {self.share:.0%} of the windows were ok.",
            "",
            "[signal]",
        ]
        lines += ['model = "dirac"'] if self.harmonics else ['model = "spline"', "degree = 0  # steps"]
        lines += ['count = "auto"  # or the number of innovations in a period']
        measured = f'"{1e3 * period:.9g} ms"'
        lines += [
            f'period = "auto"  # follows drift; it measured {measured}' if self.tracked else f"period = {measured}"
        ]
        lines += ["", "[kernel]"]
        kernel = ['type = "sms"', f"harmonics = {self.harmonics}  # the highest in the events"]
        lines += kernel if self.harmonics else ['type = "none"  # nothing filters the signal']
        lines += ["", "[sensor]", f'type = "{self.sensor}"']
        lines += ['light = "linear"  # the signal is the intensity, not its logarithm'] * self.linear
        lines += ["threshold = 1.0  # a guess: amplitudes are in thresholds"] * (self.sensor == "ideal")
        lines += ["", "[channels]", 'mode = "mimo"  # a signal in each region, with the same delays', "regions = ["]
        lines += [f"    {list(s.region)},  # x, y, width, height; strength {s.strength:.0f}" for s in self.sources]
        lines += [
            "]",
            *["# These blink too, but with another period or other delays. Give each a rig of its own:"]
            * bool(self.others),
        ]
        lines += [f"#   {list(source.region)} at {1 / source.period_s:.5g} Hz" for source in self.others]
        return "\n".join(lines) + "\n"

    @property
    def rig(self) -> Rig:
        return parse_rig(self.text, "the scanned rig", Path())


def suggest(found: list[Found], events: EventBatch, info: SourceInfo) -> Suggestion:
    sensor = "dvs" if info.height > 1 else "ideal" if info.ticks_per_second > 10**9 else "board"
    trial, best = _Trials(events, info), None
    for one in found[:MOST_TRIED]:
        alone = Suggestion((one.source,), (), sensor)
        candidate = max(trial.until_good(_candidates(alone, one.harmonics)), key=lambda tried: tried.share)
        best = candidate if best is None or candidate.share > best.share else best
        if best.share >= GOOD_SHARE:
            break
    assert best is not None
    for one in found[:MOST_TRIED]:
        if one.source not in best.sources and trial.same_delays(best, one.source):
            together = trial.scored(replace(best, sources=(*best.sources, one.source)))
            best = together if together.share >= max(best.share - 0.1, GOOD_SHARE) else best
    tracked = trial.scored(replace(best, tracked=True))
    best = tracked if tracked.share >= best.share - 0.1 and tracked.share else best
    return replace(best, others=tuple(one.source for one in found if one.source not in best.sources))


def _candidates(base: Suggestion, power: np.ndarray) -> list[Suggestion]:
    """Kernels first: a filtered signal also has steep stretches that would pass for edges."""
    cuts = [
        m for m in range(2, min(len(power), 41)) if power[m + 1 :].sum() < 0.25 * power[max(1, m - 2) : m + 1].sum()
    ]
    lights = (False, True) if base.sensor == "dvs" else (False,)
    return [*(replace(base, harmonics=m, linear=linear) for m in cuts[:4] for linear in lights), base]


class _Trials:
    def __init__(self, events: EventBatch, info: SourceInfo) -> None:
        self._events, self._info = events, info

    def _results(self, suggestion: Suggestion) -> list[Result]:
        length = (TRIAL_WINDOWS + 4 * suggestion.tracked) * suggestion.sources[0].period_s * self._info.ticks_per_second
        events = self._events.select(self._events.t - self._events.t[0] < length)
        batch = replace(events, until=None, restart=False)
        return [w.result for w in windows_of([batch], decoder_for(suggestion.rig, self._info)) if not w.partial]

    def scored(self, suggestion: Suggestion) -> Suggestion:
        results = self._results(suggestion)
        period = suggestion.sources[0].period_s
        counts = [len(r.delays_s) for r in results if r.ok and r.delays_s and abs(r.period_s / period - 1) < 0.02]
        return replace(suggestion, share=max(map(counts.count, counts), default=0) / max(len(results), 1))

    def until_good(self, candidates: list[Suggestion]) -> list[Suggestion]:
        tried = []
        for candidate in candidates:
            tried.append(self.scored(candidate))
            if tried[-1].share >= GOOD_SHARE:
                break
        return tried[::-1]  # so that the last, with no kernel, wins a tie

    def same_delays(self, chosen: Suggestion, other: PeriodicSource) -> bool:
        period = chosen.sources[0].period_s
        if abs(other.period_s / period - 1) > 0.01:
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
