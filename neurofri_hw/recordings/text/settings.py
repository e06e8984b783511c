"""The clock that an instrument states above its rows."""

import re
from collections.abc import Iterator
from itertools import pairwise, product, zip_longest
from typing import NamedTuple

from neurofri_hw.recordings.arrays import samples
from neurofri_hw.recordings.text.table import Table

# The names are in lower case and without separators.
INTERVALS = (
    *samples.INTERVALS,
    *("increment", "xincrement", "tinc", "sampleperiod", "samplingperiod", "timeinterval"),
    *("deltax", "deltat", "hresolution"),
)
STARTS = (*samples.STARTS, "xorigin", "t0", "x0", "hoffset", "start")  # the last may also be a sample's number
PREFIXES = {"": 1.0, "p": 1e-12, "n": 1e-9, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "m": 1e-3, "k": 1e3, "M": 1e6, "G": 1e9}
_SECONDS = re.compile(r"([pnuµμm]?)(?i:s|sec|seconds?)|")
_HERTZ = re.compile(r"([kMG]?)(?i:hz|sa?/s|sps|samples/s)|")
_VALUE = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?) *(\S*)")
_OF_THE_SCOPE = re.compile("scale|base|delay|offset|length|range|trig|div", re.IGNORECASE)
# One that can only have thousands separators, such as 2,500,000 or 48 000.
_ROUND_NUMBER = re.compile(r"(?<![\d.])[1-9]\d{0,2}(?:([,.])\d{3}(?:\1(?:000))+|(?:[ '\xa0\u202f]\d{3})+)(?!\d)")
_UNIT_IN_THE_NEXT_CELL = re.compile(r"(?<=\d) *[,;\t|] *(?=(?:[pnuµμm][sS]|[kMG](?:Hz|Sa?/s))\b)")
_NAME = re.compile(r"([^(\[]*)(?:[(\[] *(.*?) *[)\]])?")


class Clock(NamedTuple):
    interval: float  # seconds
    start: float | None  # of sample 0


def is_setting(cells: list[str]) -> bool:
    """Whether these are a name and its value. Signals too may be named by numbers, as in time,1,2."""
    if len(cells) < 2 or not _VALUE.fullmatch(cells[1].replace(",", ".")):
        return False
    name = _plain(re.split(r"[(\[]", cells[0])[0])
    return bool(_OF_THE_SCOPE.search(cells[0])) or name in (*INTERVALS, *STARTS, *samples.RATES)


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())


def stated_clock(table: Table) -> Clock | None:
    settings = list(_settings(table))

    def first(names: tuple[str, ...], units: re.Pattern[str]) -> float | None:
        for wanted, (name, value, unit) in product(names, settings):
            if name == wanted and (known := units.fullmatch(unit)):
                return value * PREFIXES[known[1] or ""]
        return None

    rate = first(samples.RATES, _HERTZ)
    interval = first(INTERVALS, _SECONDS) or (1 / rate if rate else 0.0)
    start = first(STARTS, _SECONDS)
    return Clock(interval, start) if interval > 0 and interval + abs(start or 0) < samples.LARGEST else None


def _settings(table: Table) -> Iterator[tuple[str, float, str]]:
    """Each number's name, value and unit. The name stands before it, or above it."""
    lines = [_cells(line, table.notation.delimiter) for line in table.preamble]
    beside = (pair for cells in lines for pair in pairwise(filter(None, re.split(r" *[=:\n] *", "\n".join(cells)))))
    above = (pair for two in pairwise(lines) for pair in zip_longest(*two, fillvalue=""))
    for name, cell in (*beside, *above):
        if (value := _VALUE.fullmatch(cell)) and (named := _NAME.fullmatch(name)):
            yield _plain(named[1]), float(value[1]), value[2] or named[2] or ""


def _cells(line: str, delimiter: str | None) -> list[str]:
    line = line.replace('"', "").replace("KHz", "kHz")
    line = _ROUND_NUMBER.sub(lambda number: re.sub(r"\D", "", number[0]), line)
    if re.search(r"(?<![\d.eE+-])[1-9]\d{0,2},\d{3}(?![\d.eE])", line):  # it may have a thousands separator
        return []
    if delimiter != "," and "." not in line:
        line = re.sub(r"(?<=\d),(?=\d)", ".", line)
    line = _UNIT_IN_THE_NEXT_CELL.sub(" ", line)
    # A time of day is one cell, and no number.
    return [cell.strip() for cell in re.split(r"[,;\t|]|(?<=Hz)\. ", re.sub(r"(?<=\d):(?=\d\d\b)", " h ", line))]
