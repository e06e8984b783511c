"""Which column of a text list of events is which, and the unit of its times."""

from itertools import permutations
from typing import NamedTuple

import numpy as np

from neurofri_hw.core.errors import NotEvents, RecordingError, RigError
from neurofri_hw.core.events import MAX_SIDE
from neurofri_hw.recordings.text.polarities import Polarities
from neurofri_hw.recordings.text.table import UNITS, Table, name_words, unit_in

_NAMES = {
    "t": "t time times timestamp timestamps ts stamp",
    "x": "x col column xs",
    "y": "y row ys",
    "channel": "channel ch chan input address addr",
    "p": "p pol polarity polarities on sign ps",
}
MOST_POLAR_VALUES = 8  # two, and a few from damaged rows
FRACTIONS = "its coordinates have fractions, as after undistortion; open the raw events, or round them"
_ROLES = {word: role for role, words in _NAMES.items() for word in words.split()}
_LAYOUTS = ({"t", "x", "y", "p"}, {"t", "channel", "p"}, {"t", "x", "p"}, {"t", "p"})
NAME_THEM = "name them in order with --columns, such as t,x,y,p or t,channel,p (- skips one)"


class Columns(NamedTuple):
    places: dict[str, int]  # by role
    unit: str | None


def find_columns(table: Table, option: str | None) -> Columns:
    if option:
        named = from_names(option.replace(" ", "").split(","))
        if named is None or (table.width and len(option.split(",")) != table.width):
            raise RigError(
                f"--columns {option} does not describe the {table.width} columns of {table.path}; {NAME_THEM}"
            )
        return named
    for names in table.headers():
        if named := from_names(names):
            return named
        if len(set(map(role_of, names)) - {None}) > 1:
            raise NotEvents(f"{table.path}: the header's columns are not a time, a place and a polarity; {NAME_THEM}")
    if not table.sample:
        raise RecordingError(f"{table.path}: no events: the text has no rows of numbers such as 't x y polarity'")
    for width in {2, 3, 4} - {table.width}:
        if any(map(from_names, table.headers(width))):
            cause = f"the header names {width} columns but the rows have {table.width}"
            raise RecordingError(f"{table.path}: {cause}; if none is missing, {NAME_THEM}")
    return _from_values(table)


def role_of(name: str) -> str | None:
    roles = {_ROLES[word] for word in name_words(name) if word in _ROLES}
    roles -= {"channel"} if len(roles) > 1 else set()  # x_address
    return roles.pop() if len(roles) == 1 else None


def from_names(names: list[str]) -> Columns | None:
    roles = [role_of(name) for name in names]
    if len(names) == 2 and "t" in roles:  # as in `event` beside `event_t`
        roles = [role or ("p" if name.lower() in ("event", "events") else None) for name, role in zip(names, roles)]
    places = {role: place for place, role in enumerate(roles) if role}
    if set(places) not in _LAYOUTS or len(places) != len(roles) - roles.count(None):
        return None
    return Columns(places, unit_in(names[places["t"]]))


def _from_values(table: Table) -> Columns:
    if not 2 <= table.width <= 4:
        raise NotEvents(f"{table.path}: {table.width} columns and no header; {NAME_THEM}")
    values = next(table.rows(list(range(table.width)))).values[: -1 if len(table.sample) > 20 else None]
    if any(role_of(names[0]) == "t" or unit_in(names[0]) for names in table.headers()) and _are_levels(values):
        raise NotEvents(f"{table.path}: the columns hold logic levels; if they are events, {NAME_THEM}")
    return from_values(values.T, str(table.path))


def _are_levels(rows: np.ndarray) -> bool:
    """A logic analyser writes a row for every sample, or for every change and for the end."""
    if len(rows) < 3 or not np.isin(rows[:, 1:], (0, 1)).all():
        return False
    steps = np.diff(rows[:, 0])
    return bool(np.diff(rows[:-1, 1:], axis=0).any(axis=1).all() or np.ptp(steps) < steps.mean() / 2)


def _mostly(holds: np.ndarray) -> bool:
    return bool(holds.sum() >= 0.98 * len(holds))


def _polar(values: np.ndarray) -> list[bool]:
    """Which columns could hold polarities."""
    fitting, from_one = [], []
    for column in values:
        codes = Polarities()
        codes.count(column)
        # A trace may rest at zero nearly all the time. But it passes through many other values, as polarities do not.
        fitting.append(_mostly(codes.hold(column)) and len(np.unique(column)) <= MOST_POLAR_VALUES)
        from_one.append(codes.from_one)
    # A column of 1 and 2 is a channel's number, if another holds polarities; and beside a lone time it is a trace.
    usual = [fits and not ones for fits, ones in zip(fitting, from_one)]
    varying = any(fits and len(np.unique(column)) > 1 for fits, column in zip(usual, values))
    return usual if varying or len(values) < 3 else fitting


def from_values(values: np.ndarray, name: str) -> Columns:
    """`values` has a row for each column."""
    polar = _polar(values)
    spatial = [_mostly((column >= 0) & (column < MAX_SIDE) & (column % 1 == 0)) for column in values]
    rising = [(np.diff(column) < 0).mean() <= 0.1 if len(column) > 1 else True for column in values]
    ticking = [rises and 2 * len(np.unique(column)) > max(len(column), 40) for column, rises in zip(values, rising)]
    layouts = []
    for time, polarity in permutations(range(len(values)), 2):
        others = [place for place in range(len(values)) if place not in (time, polarity)]
        steady = len(values[time]) > 1 and (polar[time] or not np.ptp(values[time]))
        # Times need not be in order, unless another column is: then this one is a place with fractions.
        timelike = rising[time] or not (spatial[time] or any(ticking[o] for o in others))
        if polar[polarity] and timelike and not steady and all(spatial[o] for o in others):
            layouts.append(
                {"t": time, "p": polarity} | dict(zip(("x", "y") if len(others) == 2 else ("channel",), others))
            )
    # A place can stand still, but a signal fires both ways; and times differ more often than places do.
    layouts = [layout for layout in layouts if np.ptp(values[layout["p"]])] or layouts if values.size else []
    variety = [len(np.unique(values[layout["t"]])) for layout in layouts]
    layouts = [layout for layout, kinds in zip(layouts, variety) if 4 * kinds > max(variety)]
    if len(layouts) != 1:
        fractional = sum(not _mostly(column % 1 == 0) and not rises for column, rises in zip(values, rising))
        if not layouts and any(polar) and any(rising) and fractional:
            raise NotEvents(f"{name}: {FRACTIONS}")
        cause = "the order of the columns is ambiguous" if layouts else "no columns look like times and polarities"
        raise (RecordingError if layouts else NotEvents)(f"{name}: there is no header and {cause}; {NAME_THEM}")
    return Columns(layouts[0], None)


def chosen_unit(option: str | None) -> str | None:
    if option and not unit_in(option):
        raise RigError(f"--time-unit {option} is not known; use one of {', '.join(UNITS)}")
    return unit_in(option) if option else None


def date_unit(time: float, fractional: bool) -> str | None:
    """The unit in which this time is a date between 2001 and 2039. Whole seconds would be too coarse for events."""
    dated = (unit for unit, count in UNITS.items() if 1e9 <= time / count < 2.2e9)
    return next((unit for unit in dated if unit != "s" or fractional), None)


def guess_unit(name: str, times: np.ndarray) -> tuple[str, str | None]:
    """The unit of times that come without one, and a warning if it is only the convention."""
    first, fractional = float(times[0]) if len(times) else 0.0, bool((times % 1).any())
    if unit := date_unit(first, fractional):
        return unit, "the times have no unit and were read as milliseconds since 1970" if unit == "ms" else None
    if fractional and len(times) > 1 and np.median(np.abs(np.diff(times))) >= 1:
        reason = "the times have no unit, and are too far apart to be seconds; the unit is ambiguous"
        raise RecordingError(f"{name}: {reason}: give it with --time-unit {'|'.join(UNITS)}")
    unit, word = ("s", "seconds") if fractional else ("us", "microseconds")
    return unit, f"the times have no unit and were read as {word}; --time-unit settles it"
