"""Results as a table, JSON lines or CSV, written as they come."""

import csv
import io
import json
import re
from collections.abc import Callable
from operator import attrgetter
from textwrap import wrap
from typing import Any, NamedTuple

import numpy as np
from pydantic_core import to_json

from neurofri_hw.core.results import Result, ResultBlock, changed
from neurofri_hw.report.message import escaped
from neurofri_hw.report.text import measured, printable, time_unit

TABLE_SIGNALS, WIDTH = 4, 80
_WINDOW_COLUMNS = ("window", "start_s", "period_s", "status", "reason", "events", "residual", "partial")
_INNOVATION_COLUMNS = ("signal", "innovation", "delay_s", "delay_std_s", "amplitude", "amplitude_std", "delay_noise_s")
_BIT_COLUMNS = ("bits", "first_bit_s", "bit_s", "data")
COLUMNS = (*_WINDOW_COLUMNS, *_INNOVATION_COLUMNS, "region", "match", "unexplained_s", *_BIT_COLUMNS)
_window_values = attrgetter(*_WINDOW_COLUMNS)
_LEAD, _DELAY = "{:>6} {:>10} {:>7} {:<6} ", 24
_INDENT = " " * len(_LEAD.format("", "", "", ""))
_JSON = json.JSONEncoder(allow_nan=False, check_circular=False)


class Format(NamedTuple):
    header: str
    lines: Callable[[Result], str]
    suffix: str
    from_the_start: bool = False  # its times count from the start of the recording, not on the source's clock
    is_verbatim: bool = False  # each number is written in full, whatever the others are

    def lines_of_block(self, block: ResultBlock) -> str:
        """For a verbatim format. One result is written with marks for its numbers, and each row then fills those in."""
        texts: list[list[str]] = []
        marks = {name: _marks_for(column, texts) for name, column in block.columns.items()}
        marked = self.lines(changed(block.first, **marks))
        template = re.sub(r'"?<(\d+)>"?', r"{\1}", marked.replace("{", "{{").replace("}", "}}"))
        return "".join(map(template.format, *texts))


def _marks_for(column: np.ndarray, texts: list[list[str]]) -> Any:
    """Like one row of the column. The mark <n> stands for the numbers that it puts at place n of `texts`."""
    if column.ndim > 1:
        return [_marks_for(part, texts) for part in column.swapaxes(0, 1)]
    texts.append(_tight_json(column.tolist())[1:-1].split(","))
    return f"<{len(texts) - 1}>"


def _table(result: Result) -> str:
    """A further signal's amplitudes go on a line of their own."""
    size, unit = time_unit(result.period_s)
    lead = _LEAD.format(result.window, f"{result.start_s:.7g}", result.events, result.status)
    indent, lines = _INDENT, []
    if result.bits:  # a message is read as bits and text, and its edges are too many to list
        text = [f'"{escaped(result.data)}"'] if result.data else []
        lines += [
            part for line in (result.bits, *text) for part in wrap(line, WIDTH - len(indent), drop_whitespace=False)
        ]
    for k, (delay, std) in enumerate(() if result.bits else zip(result.delays_s, result.delay_std_s)):
        for signal, (values, stds) in enumerate(zip(result.amplitudes[:TABLE_SIGNALS], result.amplitude_std)):
            label = f"signal {signal}:" if signal else f"{measured(delay / size, std / size)} {unit}"
            match = f" {result.match[k]:.0%}" if result.match and not signal else ""
            amplitude = f"  {measured(values[k], stds[k])}{match}"
            lines.append(label.rjust(min(_DELAY, WIDTH - len(indent + amplitude))) + amplitude)
    notes = [printable(result.reason) or "no innovations"] if result.reason or not lines else []
    if spans := [f"{begin / size:.4g} to {end / size:.4g}" for begin, end in result.unexplained_s]:
        notes.append(f"unexplained: {', '.join(spans)} {unit}")
    notes += [f"and {len(result.amplitudes) - TABLE_SIGNALS} more signals"] * (len(result.amplitudes) > TABLE_SIGNALS)
    notes += ["(partial)"] * result.partial + [f"of the light in {result.region}"] * bool(result.region)
    if notes:
        lines += wrap("; ".join(notes), WIDTH - len(indent))
    if len(lead + lines[0]) > WIDTH >= len(indent + lines[0]):
        lines.insert(0, "")
    rows = [lead + lines[0], *(indent + line for line in lines[1:])]
    return "".join(
        f"{part}\n"
        for row in rows
        for part in ([row.rstrip()] if len(row) <= WIDTH else wrap(row, WIDTH, subsequent_indent=indent))
    )


def _tight_json(values: Any) -> str:
    """With no spaces. It writes numbers several times as fast as `json` and `csv`, which a fast light needs."""
    return to_json(values, inf_nan_mode="null").decode()


def _json_line(result: Result) -> str:
    if result.reason:  # the only field that can hold a comma, a colon or a character to be escaped
        return _JSON.encode(result.as_dict()) + "\n"
    return _tight_json(result.as_dict()).replace(",", ", ").replace(":", ": ") + "\n"


def rows_of(result: Result) -> list[list[Any]]:
    """With the `COLUMNS`. A window with no innovations has one row."""
    shared = _window_values(result)
    region, noises = result.region and " ".join(map(str, result.region)), result.delay_noise_s or result.delay_std_s
    spans = "; ".join(f"{begin} {end}" for begin, end in result.unexplained_s) or None
    data = None if result.data is None else " ".join("??" if byte is None else f"{byte:02x}" for byte in result.data)
    last = [spans, result.bits, result.first_bit_s, result.bit_s, data]
    rows = [
        [*shared, signal, k, *innovation, region, result.match[k] if result.match else None, *last]
        for signal, (values, stds) in enumerate(zip(result.amplitudes, result.amplitude_std))
        for k, innovation in enumerate(zip(result.delays_s, result.delay_std_s, values, stds, noises))
    ]
    return rows or [[*shared, *[None] * len(_INNOVATION_COLUMNS), region, None, *last]]


def _csv_rows(result: Result) -> str:
    rows = rows_of(result)
    if not result.reason:  # then no cell needs quotes, and a row is a JSON array less its brackets
        return _tight_json(rows)[2:-2].replace("],[", "\n").replace('"', "").replace("null", "") + "\n"
    text, reason = io.StringIO(), _inert(result.reason)
    for row in rows:
        row[COLUMNS.index("reason")], row[COLUMNS.index("partial")] = reason, str(result.partial).lower()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()


def _inert(text: str) -> str:
    """A spreadsheet would run text that starts like a formula."""
    return "'" * text.startswith(("=", "+", "-", "@")) + printable(text)


_TABLE_HEADER = f"{_LEAD.format('window', 'start (s)', 'events', 'status')}{'delay':>{_DELAY}}  amplitude, match\n"
FORMATS = {
    "table": Format(_TABLE_HEADER, _table, ".txt", from_the_start=True),
    "jsonl": Format("", _json_line, ".jsonl", is_verbatim=True),
    "csv": Format(",".join(COLUMNS) + "\n", _csv_rows, ".csv", is_verbatim=True),
}
