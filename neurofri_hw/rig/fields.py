"""The kinds of value in a rig file. Each check raises a ValueError that says what is allowed."""

from collections.abc import Callable
from contextlib import suppress
from fractions import Fraction
from math import isfinite
from typing import Any

from pydantic import BaseModel, ConfigDict, PlainValidator

from neurofri_hw.core.events import MAX_SIDE
from neurofri_hw.rig import units

Check = Callable[[Any], Any]
SHORTEST_S, LONGEST_S = Fraction(1, 10**9), 10**6


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, arbitrary_types_allowed=True, defer_build=True)


def checked(check: Check) -> PlainValidator:
    return PlainValidator(check, json_schema_input_type=Any)


def _word(value: Any) -> str | None:
    return value.strip().lower().replace("_", "-").replace(" ", "-") if isinstance(value, str) else None


def choice(*words: str) -> Check:
    def check(value: Any) -> str:
        if (word := _word(value)) not in words:
            raise ValueError("give one of " + ", ".join(f'"{word}"' for word in words))
        return str(word)

    return check


def or_word(otherwise: Check, *words: str) -> Check:
    def check(value: Any) -> Any:
        try:
            return _word(value) if _word(value) in words else otherwise(value)
        except ValueError as error:
            raise ValueError(f"{error}; or " + " or ".join(f'"{word}"' for word in words)) from None

    return check


def flag(value: Any) -> bool:
    if not isinstance(value, bool) and _word(value) not in ("true", "false"):
        raise ValueError("give true or false")
    return value if isinstance(value, bool) else _word(value) == "true"


def text(value: Any) -> str:
    if not isinstance(value, str) or not value or "\0" in value:
        raise ValueError("give text in quotes")
    return value


def _unquoted(value: Any) -> Any:
    for kind in (int, float) if isinstance(value, str) else ():
        with suppress(ValueError):
            return kind(value)
    return value


def whole(least: int, most: int) -> Check:
    def check(value: Any) -> int:
        value = _unquoted(value)
        if isinstance(value, bool) or not isinstance(value, int | float) or not least <= value <= most or value % 1:
            raise ValueError(f"give a whole number from {least} to {most}")
        return int(value)

    return check


def number(least: float = -1e100, most: float = 1e100) -> Check:
    def check(value: Any) -> float:
        value = _unquoted(value)
        if isinstance(value, bool) or not isinstance(value, int | float) or not least <= value <= most:
            limits = " above 0" if 0 < least < 1e-20 else f" from {least:g} to {most:g}" if most < 1e100 else ""
            raise ValueError(f"give a number{limits}")
        return float(value)

    return check


def positive_time(value: Any) -> Fraction:
    if not SHORTEST_S <= (time := units.seconds(value)) <= LONGEST_S:
        raise ValueError(f"give a time from 1 ns to {LONGEST_S} s")
    return time


def duration(value: Any) -> float:
    if not 0 <= (time := units.seconds(value)) <= LONGEST_S:
        raise ValueError(f"give a time from 0 to {LONGEST_S} s")
    return float(time)


def frequency(value: Any) -> float:
    if not (1e-6 <= (rate := float(units.hertz(value))) <= 1e12 and isfinite(rate)):
        raise ValueError("give a frequency above 0")
    return rate


def each(item: Check, least: int = 1, most: int = 1 << 23) -> Check:
    def check(value: Any) -> tuple[Any, ...]:
        if not isinstance(value, list) or not least <= len(value) <= most:
            size = f"{least}" if least == most else f"{least} to {most}"
            raise ValueError(f"give a list of {size} values in square brackets")
        return tuple(map(item, value))

    return check


def one_or_each(item: Check, least: int = 1, most: int = 1 << 23) -> Check:
    return lambda value: each(item, least, most)(value) if isinstance(value, list) else item(value)


def rows(row: Check, most: int) -> Check:
    """A list of lists; a single list is one row."""
    return lambda value: each(row, 0, most)(
        [value] if isinstance(value, list) and value and not isinstance(value[0], list) else value
    )


def region(value: Any) -> tuple[int, ...]:
    try:
        x, y, width, height = each(whole(0, MAX_SIDE), 4, 4)(value)
        if min(width, height) < 1 or max(x + width, y + height) > MAX_SIDE:
            raise ValueError
    except ValueError:
        raise ValueError(
            "a region is [x, y, width, height]: whole numbers, with a width and height of 1 or more"
        ) from None
    return x, y, width, height
