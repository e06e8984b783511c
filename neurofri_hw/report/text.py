"""Numbers and names for people to read."""

import re
from collections.abc import Iterable, Sequence
from math import floor, log10

_UNITS = ((1.0, "s"), (1e-3, "ms"), (1e-6, "us"), (1e-9, "ns"))


def printable(text: str) -> str:
    """Text from a file or a device, with nothing that a terminal would act on."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]", "?", text)


def time_unit(seconds: float) -> tuple[float, str]:
    """The size and name of the unit in which this time reads well."""
    return next((unit for unit in _UNITS if abs(seconds) >= unit[0]), _UNITS[-1])


def time_text(seconds: float, digits: int = 3) -> str:
    size, name = time_unit(seconds)
    return f"{float(f'{seconds / size:.{digits}g}'):g} {name}" if abs(seconds) >= 1e-12 else f"{seconds:.2g} s"


def measured(value: float | None, std: float | None) -> str:
    """A value to the precision of its standard deviation."""
    if value is None or std is None:
        return "-"
    if not std > 1e-9 * abs(value) or std < 1e-7:
        return f"{value:.{12 if not std > 1e-9 * abs(value) else 6}g} +- {std:.1g}"
    places = max(0, 1 - floor(log10(std)))
    return f"{value:.{places}f} +- {std:.{places}f}"


def tally_text(counts: Iterable[tuple[str, int]]) -> str:
    """Statuses with their counts, as in "9 ok, 1 gap"."""
    return ", ".join(f"{count} {status}" for status, count in counts)


def aligned(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
