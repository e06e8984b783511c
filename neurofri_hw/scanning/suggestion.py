"""A rig that a scan proposes: what it says, why, and its text."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from neurofri_hw.core.results import PeriodicSource
from neurofri_hw.fri.keyed.serial import Frame
from neurofri_hw.fri.sensors import SENSORS
from neurofri_hw.rig.load import parse_rig
from neurofri_hw.rig.schema import Rig
from neurofri_hw.scanning.keyed import window_for


@dataclass(frozen=True)
class Suggestion:
    sources: tuple[PeriodicSource, ...]  # those that the rig decodes
    others: tuple[PeriodicSource, ...]
    sensor: str
    model: Literal["diracs", "steps", "keyed", "learned"]
    harmonics: int | None = None
    linear: bool = False
    tracked: bool = False
    folds: int = 1
    count: int = 0  # innovations in most of the windows tried
    share: float = 0.0  # of the windows tried that were ok
    clocked: bool = False
    frame: Frame | None = None
    moves: bool = False  # its pixels see it in different phases

    @property
    def window_s(self) -> float:
        period = self.sources[0].period_s
        return float(window_for(period, self.clocked)) if self.model == "keyed" else period * self.folds

    @property
    def summary(self) -> str:
        """What was chosen, where, and why."""
        edges = f"{self.count} sharp edge{'s' * (self.count != 1)}"
        folded = f", and {self.folds} periods are folded because one is too faint" * (self.folds > 1)
        repeats = (
            "its pixels take turns, as motion makes them" if self.moves else "the light repeats but has no steady edge"
        )
        model, why = {
            "diracs": ("Diracs behind a kernel", f"the events hold no harmonic above {self.harmonics}"),
            "steps": ("steps with no kernel", f"each period has {edges}"),
            "keyed": ("a keyed light", self._why_keyed),
            "learned": ("a learned shape", f"{repeats}{folded}"),
        }[self.model]
        regions = ", ".join(str(list(source.region)) for source in self.sources)
        why = f"since {why}" if self.share else "though no model fits it"
        return f"{model} at {_rate(self.sources[0])} in {regions}, {why}"

    @property
    def _why_keyed(self) -> str:
        if self.frame:
            return f"its bits are {self.frame.name} frames" + ", the highest bit first" * self.frame.msb_first
        return "its edges keep a clock and do not repeat" if self.clocked else "its edges are sharp and do not repeat"

    @property
    def text(self) -> str:
        tried = f" On the events scanned, {self.share:.0%} of the windows were ok." * (not self.clocked)
        lines = [f"# Written by `neurofri scan`.{tried}"]
        lines += ["", "[signal]", *self._signal(), "", "[kernel]"]
        if self.harmonics:
            lines += ['type = "sms"', f"harmonics = {self.harmonics}  # the highest in the events"]
        else:
            lines += ['type = "none"  # nothing filters the signal']
        lines += ["", "[sensor]", f'type = "{self.sensor}"']
        lines += ['light = "linear"  # the signal is the intensity, not its logarithm'] * self.linear
        lines += ["threshold = 1.0  # a guess: amplitudes are in thresholds"] * SENSORS[self.sensor].exact
        lines += ["", "[window]", f"periods = {self.folds}  # one alone is too faint"] * (self.folds > 1)
        lines += ["", "[channels]", 'mode = "mimo"  # a signal in each region, with the same delays', "regions = ["]
        lines += [f"    {list(s.region)},  # x, y, width, height; strength {s.strength:.0f}" for s in self.sources]
        lines += ["]"]
        if self.others:
            lines += ["# These blink too, but with another period or other delays. `decode --all` follows each:"]
            lines += [f"#   {list(source.region)} at {_rate(source)}" for source in self.others]
        return "\n".join(lines) + "\n"

    def _signal(self) -> list[str]:
        steps = ['model = "spline"', "degree = 0  # steps"]
        if self.model == "keyed":
            length = f'period = "{1e3 * self.window_s:g} ms"  # only the length of a window'
            keys = [f'bit_rate = "{1 / self.sources[0].period_s:.6g} Hz"  # or "auto"'] * self.clocked
            keys += [f'frame = "{self.frame.name}"', *["msb_first = true"] * self.frame.msb_first] if self.frame else []
            return [*steps, 'count = "auto"', "repeats = false", length, *keys]
        measured = f'"{1e3 * self.sources[0].period_s:.9g} ms"'
        period = f'period = "auto"  # follows drift\nnear = {measured}' if self.tracked else f"period = {measured}"
        if self.model == "learned":
            return ['model = "learned"', period]
        model = ['model = "dirac"'] if self.harmonics else steps
        return [*model, 'count = "auto"  # or the number of innovations in a period', period]

    @property
    def rig(self) -> Rig:
        return parse_rig(self.text, "the scanned rig", Path())


def _rate(source: PeriodicSource) -> str:
    return f"{1 / source.period_s:.5g} {'bit/s' if source.keyed else 'Hz'}"
