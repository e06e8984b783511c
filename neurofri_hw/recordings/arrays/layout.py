"""Finding the events among named arrays: as a structured array, as columns side by side, or as a matrix."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from fractions import Fraction
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from neurofri_hw.core.errors import NotEvents, RecordingError, RigError
from neurofri_hw.recordings.text.columns import NAME_THEM, from_names, from_values, role_of
from neurofri_hw.recordings.text.table import UNITS, name_words

SAMPLE_ROWS = 20_000
WIDEST_MATRIX = 8
NO_EVENTS = "it holds no events: expected fields or arrays named like t, x, y and p, or a matrix with such columns"
ONE_EACH = "give each a value for every event"
OFFSET_UNITS = {"t_offset": None} | {f"t_offset_{unit}": unit for unit in UNITS}  # by the offset's name
Reader = Callable[[slice], np.ndarray]


class Layout(NamedTuple):
    length: int
    readers: dict[str, Reader]  # by role
    unit: str | None
    named: bool  # or else the roles were told from the values
    arrays: list[Any]


class Offset(NamedTuple):
    """What is to be added to every time."""

    value: Fraction
    unit: str | None  # if its name gives one


def number_beside(arrays: Mapping[str, Any], stream: str, name: str) -> Fraction:
    """A single number of this name, beside the events or above them, with the digits that it shows; or 0."""
    for path in (f"{stream}/{name}", f"{stream.rpartition('/')[0]}/{name}".lstrip("/"), name):
        if path in arrays and arrays[path].shape in ((), (1,), (1, 1)):
            number = arrays[path][...].ravel()[0]
            return Fraction(number.decode() if isinstance(number, bytes) else str(number))
    return Fraction(0)


def offset_beside(arrays: Mapping[str, Any], stream: str) -> Offset:
    found = (Offset(number_beside(arrays, stream, name), unit) for name, unit in OFFSET_UNITS.items())
    return next((offset for offset in found if offset.value), Offset(Fraction(0), None))


def layouts(arrays: Mapping[str, Any], option: str | None, name: str) -> dict[str, Callable[[], Layout]]:
    """Each stream of events by its path. An array needs only `shape`, `dtype` and slicing, so it can stay on disk."""
    named: dict[str, Callable[[], Layout]] = {}
    matrices: dict[str, Callable[[], Layout]] = {}
    groups: dict[tuple[str, int], dict[str, Any]] = defaultdict(dict)
    for path, array in arrays.items():
        shape = list(array.shape or ())
        if len(shape) not in (1, 2) or (not array.dtype.names and array.dtype.kind not in "biuf"):
            continue
        length = shape[0] * shape[-1] if len(shape) == 2 else shape[0]
        if array.dtype.names:
            fields = {
                field: partial(_field, array, field) for field in array.dtype.names if array.dtype[field].kind in "biuf"
            }
            if (len(shape) == 1 or 1 in shape) and (layout := _named(fields, length, option, [array])):
                named[path] = layout
        elif len(shape) == 1 or (min(shape) <= 1 and len(arrays) > 1):
            groups[path.rpartition("/")[0], length][path.rpartition("/")[2]] = array
        elif min(shape) <= (WIDEST_MATRIX if option else 4):
            matrices[path] = partial(_matrix, array, option, name)
    for parent in {path for path, _ in groups}:
        _check_lengths({key: n for (path, n), members in groups.items() if path == parent for key in members}, name)
    for (path, length), members in groups.items():
        columns = {key: partial(_vector, array) for key, array in members.items()}
        if layout := _named(columns, length, option, list(members.values())):
            named[path] = layout
    found = named or {path: one for path, one in matrices.items() if "event" in path.lower()} or matrices
    if not found:
        listed = ", ".join(list(arrays)[:12])[:200]
        raise NotEvents(f"{name}: {NO_EVENTS}, all of one length; it has {listed or 'none'}")
    # A stream of triggers has no places.
    return {path: one for path, one in found.items() if "trigger" not in path.lower()} or found


def _check_lengths(lengths: dict[str, int], name: str) -> None:
    """Columns that stand side by side and make events only together must be of one length.

    Otherwise the odd one would be passed over, and the rest read as events of fewer dimensions or as a trace.
    """
    roles = {key: role for key in lengths if (role := role_of(key))}
    uneven: list[str] = []
    for length in {lengths[key] for key in roles}:
        alike = [key for key in roles if lengths[key] == length]
        missing = [key for key in roles if roles[key] not in map(roles.get, alike) and lengths[key] != 1]
        near = [key for key in missing if length <= 2 * lengths[key] <= 4 * length]
        # An array of a very different length is a column only if its name says nothing else.
        bare = [key for key in missing if key in near or len(name_words(key)) == 1]
        others = bare if from_names(alike) or len(alike + bare) == 4 else near
        others = list({roles[key]: key for key in others}.values())
        if length > 1 and others and from_names(alike + others):
            uneven = max(uneven, alike + others, key=len)
        elif len(alike) > 2 and from_names(alike):
            return
    if uneven:
        counts = ", ".join(f"{key} has {lengths[key]}" for key in lengths if key in uneven)
        raise RecordingError(f"{name}: the columns differ in length ({counts[:200]}); {ONE_EACH}")


def _vector(array: Any, rows: slice) -> np.ndarray:
    return np.asarray(
        array[rows] if len(array.shape) == 1 else array[0, rows] if array.shape[0] == 1 else array[rows, 0]
    )


def _field(array: Any, field: str, rows: slice) -> np.ndarray:
    return _vector(array, rows)[field]


def _named(
    columns: Mapping[str, Reader], length: int, option: str | None, arrays: list[Any]
) -> Callable[[], Layout] | None:
    names = option.replace(" ", "").split(",") if option and option.count(",") + 1 == len(columns) else list(columns)
    if not (found := from_names(names)):
        return None
    readers = {role: list(columns.values())[place] for role, place in found.places.items()}
    return lambda: Layout(length, readers, found.unit, True, arrays)


def _matrix(array: Any, option: str | None, name: str) -> Layout:
    across = array.shape[1] > WIDEST_MATRIX or (array.shape[1] > max(4, array.shape[0]) and not option)
    length, width = array.shape[::-1] if across else array.shape

    def column(place: int, rows: slice) -> np.ndarray:
        return np.asarray(array[place, rows] if across else array[rows, place])

    if option:
        found = from_names(option.replace(" ", "").split(","))
        if found is None or option.count(",") + 1 != width:
            raise RigError(f"--columns {option} does not describe the {width} columns of {name}; {NAME_THEM}")
    elif width < 2 or not length:
        raise NotEvents(f"{name}: {NO_EVENTS}")
    else:
        with np.errstate(all="ignore"):
            found = from_values(np.array([column(place, slice(SAMPLE_ROWS)) for place in range(width)], float), name)
    return Layout(
        length, {role: partial(column, place) for role, place in found.places.items()}, found.unit, False, [array]
    )
