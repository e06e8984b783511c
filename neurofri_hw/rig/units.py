"""Times and frequencies as people type them. They are kept exact, so "1700000000 s" and "100 ms" lose nothing."""

import re
from collections.abc import Callable
from fractions import Fraction
from math import inf
from numbers import Real
from typing import Any

from neurofri_hw.core.errors import RigError

_QUANTITY = re.compile(
    r"\s*([-+]?(?:\d{1,30}[.,]?\d{0,30}|[.,]\d{1,30})(?:e[-+]?\d{1,2})?)\s*([^\d\s]*)\s*", re.IGNORECASE
)
_PREFIXES: dict[str, int | Fraction] = {
    "": 1,
    "m": Fraction(1, 10**3),
    "u": Fraction(1, 10**6),
    "n": Fraction(1, 10**9),
}
_TIMES = {prefix + unit: size for prefix, size in _PREFIXES.items() for unit in ("s", "sec")}
_TIMES |= {"min": 60, "h": 3600}
_FREQUENCIES = {"hz": 1, "khz": 10**3, "mhz": 10**6}
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


def _parse(value: object, units: dict[str, int | Fraction], allowed: str) -> Fraction:
    match = (
        None if isinstance(value, bool) or not isinstance(value, int | float | str) else _QUANTITY.fullmatch(str(value))
    )
    unit = match[2].lower().replace("µ", "u").replace("μ", "u") if match else "?"
    if match is None or (unit and unit not in units):
        raise ValueError(f"give {allowed}")
    if _THOUSANDS.fullmatch(match[1]):
        raise ValueError("a comma before three digits is ambiguous; write a decimal point, or no separator")
    size = Fraction(1, 1000) if match[2] == "mHz" else units.get(unit, 1)
    return Fraction(match[1].replace(",", ".")) * size


def seconds(value: object) -> Fraction:
    return _parse(value, _TIMES, 'a time: a number of seconds, or text such as "100 ms" (ns, us, ms, s, min, h)')


def hertz(value: object) -> Fraction:
    return _parse(value, dict(_FREQUENCIES), 'a frequency: a number of hertz, or text such as "3 kHz" (Hz, kHz, MHz)')


def seconds_of(duration: object) -> float | None:
    """Python's argument `duration`."""
    return _argument("duration", duration, seconds)


def hertz_of(sample_rate: object) -> float | None:
    """Python's argument `sample_rate`."""
    if (rate := _argument("sample_rate", sample_rate, hertz)) == inf:
        raise RigError("sample_rate must be a finite number of hertz above 0")
    return rate


def _argument(name: str, value: Any, parse: Callable[[object], Fraction]) -> float | None:
    """A number of any type, or text with a unit."""
    if value is None:
        return None
    # NumPy counts its timedelta64 as a number, whatever its unit.
    is_number = isinstance(value, Real) and not isinstance(value, bool) and type(value).__name__ != "timedelta64"
    try:
        number = float(value if is_number else parse(value))
    except ValueError as error:
        raise RigError(f"{name}={repr(value)[:60]}: {error}") from None
    if not number > 0:
        raise RigError(f"the {name} must be above 0")
    return number
