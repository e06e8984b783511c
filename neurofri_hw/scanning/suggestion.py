"""A rig that a scan proposes: what it says, why, and its text."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from neurofri_hw.core.results import PeriodicSource
from neurofri_hw.fri.keyed.serial import Frame
from neurofri_hw.fri.sensors import SENSORS
from neurofri_hw.rig.load import parse_rig
from neurofri_hw.rig.schema import Rig
from neurofri_hw.scanning.keyed import window_for

_NAMES = {
    "diracs": "Diracs behind a kernel",
    "steps": "steps with no kernel",
    "keyed": "a keyed light",
    "learned": "a learned shape",
}
_STEPS = 'model = "spline"\ndegree = 0  # steps'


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
        regions = ", ".join(str(list(source.region)) for source in self.sources)
        why = f"since {self._why}" if self.share else "though no model fits it"
        chosen = f"{_NAMES[self.model]} at {_rate(self.sources[0])} in {regions}, {why}"
        strongest = max((self.sources[0], *self.others), key=lambda source: source.strength)
        if strongest is self.sources[0]:
            return chosen
        return f"{chosen} (a stronger source at {_rate(strongest)} was passed over)"

    @property
    def _why(self) -> str:
        if self.model == "diracs":
            return f"the events hold no harmonic above {self.harmonics}"
        if self.model == "steps":
            return f"each period has {self.count} sharp {'edge' if self.count == 1 else 'edges'}"
        if self.frame:
            frames = f"its bits are {self.frame.name} frames"
            return f"{frames}, the highest bit first" if self.frame.msb_first else frames
        if self.model == "keyed":
            return f"its edges {'keep a clock' if self.clocked else 'are sharp'} and do not repeat"
        why = "the light repeats but has no steady edge"
        if self.moves:
            why = "its pixels take turns, as motion makes them"
        return f"{why}, and {self.folds} periods are folded because one is too faint" if self.folds > 1 else why

    @property
    def text(self) -> str:
        return "\n".join(self._lines()) + "\n"

    def _lines(self) -> Iterator[str]:
        tried = "" if self.clocked else f" On the events scanned, {self.share:.0%} of the windows were ok."
        yield f"# Written by `neurofri scan`.{tried}"
        yield "\n[signal]"
        yield from self._keyed_signal() if self.model == "keyed" else self._periodic_signal()
        yield "\n[kernel]"
        if self.harmonics:
            yield f'type = "sms"\nharmonics = {self.harmonics}  # the highest in the events'
        else:
            yield 'type = "none"  # nothing filters the signal'
        yield f'\n[sensor]\ntype = "{self.sensor}"'
        if self.linear:
            yield 'light = "linear"  # the signal is the intensity, not its logarithm'
        if SENSORS[self.sensor].exact:
            yield "threshold = 1.0  # a guess: amplitudes are in thresholds"
        if self.folds > 1:
            yield f"\n[window]\nperiods = {self.folds}  # one alone is too faint"
        yield '\n[channels]\nmode = "mimo"  # a signal in each region, with the same delays\nregions = ['
        for source in self.sources:
            yield f"    {list(source.region)},  # x, y, width, height; strength {source.strength:.0f}"
        yield "]"
        if self.others:
            yield "# These blink too, but with another period or other delays. `decode --all` follows each:"
        for source in self.others:
            yield f"#   {list(source.region)} at {_rate(source)}"

    def _keyed_signal(self) -> Iterator[str]:
        yield f'{_STEPS}\ncount = "auto"\nrepeats = false'
        yield f'period = "{1e3 * self.window_s:g} ms"  # only the length of a window'
        if self.clocked:
            yield f'bit_rate = "{1 / self.sources[0].period_s:.6g} Hz"  # or "auto"'
        if self.frame:
            yield f'frame = "{self.frame.name}"'
        if self.frame and self.frame.msb_first:
            yield "msb_first = true"

    def _periodic_signal(self) -> Iterator[str]:
        if self.model == "learned":
            yield 'model = "learned"'
        else:
            yield 'model = "dirac"' if self.harmonics else _STEPS
            yield 'count = "auto"  # or the number of innovations in a period'
        measured = f'"{1e3 * self.sources[0].period_s:.9g} ms"'
        yield f'period = "auto"  # follows drift\nnear = {measured}' if self.tracked else f"period = {measured}"

    @property
    def rig(self) -> Rig:
        return parse_rig(self.text, "the scanned rig", Path())


def _rate(source: PeriodicSource) -> str:
    return f"{1 / source.period_s:.5g} {'bit/s' if source.keyed else 'Hz'}"
