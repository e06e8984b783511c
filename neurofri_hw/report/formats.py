"""Results as a table, JSON lines or CSV, written as they come."""

import csv
import io
import json
from collections.abc import Callable
from typing import NamedTuple

from neurofri_hw.core.results import Result
from neurofri_hw.report.text import measured, printable, time_unit

TABLE_SIGNALS = 4
_WINDOW_COLUMNS = ("window", "start_s", "period_s", "status", "reason", "events", "residual", "partial")
_INNOVATION_COLUMNS = ("signal", "innovation", "delay_s", "delay_std_s", "amplitude", "amplitude_std")
_LATER_COLUMNS = ("delay_noise_s", "region")  # last, so that the others keep their places


class Format(NamedTuple):
    header: str
    lines: Callable[[Result], str]
    suffix: str


def _table(result: Result) -> str:
    size, unit = time_unit(result.period_s)
    status = result.status + " (partial)" * result.partial
    lead = f"{result.window:>6}  {result.start_s:>17.6f}  {result.events:>8}  {status:<12}  "
    lines = []
    for k, (delay, std) in enumerate(zip(result.delays_s, result.delay_std_s)):
        rows = zip(result.amplitudes[:TABLE_SIGNALS], result.amplitude_std)
        amplitudes = [measured(values[k], stds[k]) for values, stds in rows]
        amplitudes += [f"and {len(result.amplitudes) - TABLE_SIGNALS} more"] * (len(result.amplitudes) > TABLE_SIGNALS)
        lines.append(f"{measured(delay / size, std / size) + ' ' + unit:>24}  {'   '.join(amplitudes)}")
    lines += [printable(result.reason) or "no innovations"] if result.reason or not lines else []
    lines += [f"of the light in {result.region}"] if result.region else []
    return lead + f"\n{' ' * len(lead)}".join(lines) + "\n"


def _json_line(result: Result) -> str:
    return json.dumps(result.as_dict(), allow_nan=False) + "\n"


def _csv_rows(result: Result) -> str:
    fields = result.as_dict() | {"partial": str(result.partial).lower(), "reason": _inert(result.reason)}
    shared, text = [fields[column] for column in _WINDOW_COLUMNS], io.StringIO()
    region = result.region and " ".join(map(str, result.region))
    rows = [
        [*shared, signal, k, *innovation, region]
        for signal, (values, stds) in enumerate(zip(result.amplitudes, result.amplitude_std))
        for k, innovation in enumerate(
            zip(result.delays_s, result.delay_std_s, values, stds, result.delay_noise_s or result.delay_std_s)
        )
    ]
    csv.writer(text, lineterminator="\n").writerows(
        rows or [[*shared, *[None] * len(_INNOVATION_COLUMNS), None, region]]
    )
    return text.getvalue()


def _inert(text: str) -> str:
    """A spreadsheet would run text that starts like a formula."""
    return "'" * text.startswith(("=", "+", "-", "@")) + printable(text)


FORMATS = {
    "table": Format(f"window  {'start (s)':>17}    events  status        {'delay':>24}  amplitude\n", _table, ".txt"),
    "jsonl": Format("", _json_line, ".jsonl"),
    "csv": Format(",".join(_WINDOW_COLUMNS + _INNOVATION_COLUMNS + _LATER_COLUMNS) + "\n", _csv_rows, ".csv"),
}
