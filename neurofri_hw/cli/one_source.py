"""Decoding one source into one report."""

import io
import sys
import tempfile
from collections import Counter, deque
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass, field
from math import inf
from pathlib import Path
from typing import IO, TextIO, cast

from neurofri_hw.core.events import EventBatch, SourceInfo
from neurofri_hw.core.results import Result, ResultBlock, changed
from neurofri_hw.decoding import NothingFound, decoded_windows
from neurofri_hw.fri.problem import Method
from neurofri_hw.recordings.output import open_new, writing
from neurofri_hw.report.formats import Format
from neurofri_hw.report.rate_history import RateHistory
from neurofri_hw.report.summary import BlockSummary
from neurofri_hw.rig.schema import Rig
from neurofri_hw.stream.windows import Decoded

PLOTTED_WINDOWS, SHOWN_LINES = 2000, 60


def _is_better(window: Decoded, shown: Decoded) -> bool:
    """A whole, ok window is worth most, and among equals the latest that has innovations."""
    new, old = window.result, shown.result
    return (new.ok, not new.partial, bool(new.delays_s)) > (old.ok, not old.partial, False)


@dataclass
class Kept:
    """What a plot needs of one source, in memory that does not grow."""

    shown: Decoded  # the window worth drawing
    recent: deque[Result] = field(default_factory=lambda: deque(maxlen=PLOTTED_WINDOWS))
    rates: RateHistory = field(default_factory=RateHistory)

    def add(self, window: Decoded) -> None:
        if _is_better(window, self.shown):
            self.shown = window
        self.recent.append(window.result)
        self.rates.add(window.result)


@dataclass
class Outcome:
    statuses: Counter[str] = field(default_factory=Counter)
    kept: dict[int, Kept] = field(default_factory=dict)  # by the source's number, if there is to be a plot
    best: Decoded | None = None  # the window whose reason is given if none is ok
    summary: BlockSummary = field(default_factory=BlockSummary)
    origin_s: float | None = None  # the start of the recording
    rows_kept_in: str = ""  # a file, once the rows are too many for the terminal
    why_none: str = (
        "no window closed: the source has no events, or no trigger, in the rig's channels after window.start"
    )

    def in_words(self) -> str:
        return str(self.summary) + f"\nAll the rows are in {self.rows_kept_in}" * bool(self.rows_kept_in)

    def complaint(self) -> str | None:
        if self.statuses["ok"]:
            return None
        return f"no window was decoded: {self.best.result.reason}" if self.best else self.why_none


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

    def noting_the_start() -> Iterator[EventBatch]:
        for batch in batches:
            if outcome.origin_s is None and len(batch):
                outcome.origin_s = int(batch.t[0]) / info.ticks_per_second
            yield batch

    try:
        windows = decoded_windows(noting_the_start(), info, rig, method, every_light, tell)
    except NothingFound as error:
        outcome.why_none = str(error)
        return
    with writing(output or Path("standard output")):
        if output is None and form.from_the_start and sys.stdout.isatty() and sys.stderr.isatty():
            with closing(_Overflowing(outcome)) as terminal:
                _write(windows, form, cast(TextIO, terminal), outcome, keep)
        elif output is None:
            _write(windows, form, sys.stdout, outcome, keep)
        else:
            with io.TextIOWrapper(open_new(output, force=True), encoding="utf-8", newline="") as file:
                _write(windows, form, file, outcome, keep)


def _write(windows: Iterator[Decoded], form: Format, file: TextIO, outcome: Outcome, keep: bool) -> None:
    file.write(form.header)
    for window in windows:
        block = window.rest_of_its_block() if form.is_verbatim and not keep else None
        result = block.first if block else window.result
        if not outcome.statuses:
            outcome.origin_s = min(result.start_s, inf if outcome.origin_s is None else outcome.origin_s)
        outcome.statuses[result.status] += 1
        outcome.summary.add(result, steps=window.problem.steps and not window.problem.learned)
        if block:
            _write_block(block, form, file, outcome)
            for _ in range(len(block) - 1):  # its other windows are written now
                next(windows)
            continue
        if outcome.best is None or _is_better(window, outcome.best):
            outcome.best = window
        if keep:
            if window.source not in outcome.kept:
                outcome.kept[window.source] = Kept(window)
            outcome.kept[window.source].add(window)
        if form.from_the_start:
            result = changed(result, start_s=_since(result.start_s, outcome.origin_s or 0))
        file.write(form.lines(result))
        if not window.more_at_once:
            file.flush()


def _write_block(block: ResultBlock, form: Format, file: TextIO, outcome: Outcome) -> None:
    """Its first result has been counted."""
    outcome.statuses["ok"] += len(block) - 1
    outcome.summary.add_the_rest(block)
    file.write(form.lines_of_block(block))
    file.flush()


def _since(time: float, origin: float) -> float:
    """A time since 1970 holds microseconds, and only rounding errors after them."""
    return round(time - origin, 6) if origin > 1e6 else time - origin


class _Overflowing:
    """A terminal that shows the first rows. If more come, all go to a file, and the summary takes their place."""

    def __init__(self, outcome: Outcome) -> None:
        self._outcome, self._shown = outcome, ""
        self._file: IO[str] | None = None

    def write(self, text: str) -> None:
        if self._file is None and self._shown.count("\n") > SHOWN_LINES:
            self._file = tempfile.NamedTemporaryFile(  # noqa: SIM115
                "w", encoding="utf-8", prefix="neurofri-", suffix=".txt", delete=False
            )
            self._outcome.rows_kept_in, text = self._file.name, self._shown + text
        (self._file or sys.stdout).write(text)
        self._shown += "" if self._file else text

    def flush(self) -> None:
        (self._file or sys.stdout).flush()

    def close(self) -> None:
        if self._file:
            self._file.close()
