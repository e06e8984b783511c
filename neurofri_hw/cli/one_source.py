"""Decoding one source into one report."""

import sys
from collections import Counter, deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import TextIO

from neurofri_hw.core.events import EventBatch, SourceInfo
from neurofri_hw.core.results import Result
from neurofri_hw.decoding import NothingFound, decoded_windows
from neurofri_hw.fri.problem import Method
from neurofri_hw.recordings.output import writing
from neurofri_hw.report.formats import Format
from neurofri_hw.rig.schema import Rig
from neurofri_hw.stream.windows import Decoded

PLOTTED_WINDOWS = 2000


@dataclass
class Outcome:
    statuses: Counter[str] = field(default_factory=Counter)
    recent: deque[Result] = field(default_factory=lambda: deque(maxlen=PLOTTED_WINDOWS))
    shown: Decoded | None = None  # the window worth drawing
    why_none: str = (
        "no window closed: the source has no events, or no trigger, in the rig's channels after window.start"
    )

    def complaint(self) -> str | None:
        if self.statuses["ok"]:
            return None
        return f"no window was decoded: {self.shown.result.reason}" if self.shown else self.why_none


def decode_to(
    batches: Iterator[EventBatch],
    info: SourceInfo,
    rig: Rig | None,
    method: Method | None,
    form: Format,
    output: Path | None,
    tell: Callable[[str], None],
    outcome: Outcome,
    keep: bool = False,
    every_light: bool = False,
) -> None:
    """`outcome` is filled as it goes, so that it is there even if the source fails. `keep` holds results for a plot."""
    try:
        windows = decoded_windows(batches, info, rig, method, every_light, tell)
    except NothingFound as error:
        outcome.why_none = str(error)
        return
    with writing(output or Path("standard output")):
        if output is None:
            _write(windows, form, sys.stdout, outcome, keep)
        else:
            with output.open("w", encoding="utf-8", newline="") as file:
                _write(windows, form, file, outcome, keep)


def _write(windows: Iterator[Decoded], form: Format, file: TextIO, outcome: Outcome, keep: bool) -> None:
    file.write(form.header)
    for window in windows:
        result, shown = window.result, outcome.shown
        outcome.statuses[result.status] += 1
        better = shown is None or (result.ok, not result.partial, bool(result.delays_s)) > (
            shown.result.ok,
            not shown.partial,
            False,
        )
        if better and (shown is None or shown.region == window.region):  # of several lights, the first is drawn
            outcome.shown = window
        if keep and outcome.shown and window.region == outcome.shown.region:
            outcome.recent.append(result)
        file.write(form.lines(result))
        file.flush()
