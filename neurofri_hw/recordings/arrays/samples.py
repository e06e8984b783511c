"""Finding a sampled trace among named arrays: its signals, and its clock."""

from collections.abc import Mapping
from math import prod
from typing import Any, NamedTuple

import numpy as np

from neurofri_hw.core.errors import RecordingError
from neurofri_hw.recordings.file_source import ReadOptions
from neurofri_hw.recordings.text.columns import chosen_unit
from neurofri_hw.recordings.text.table import UNITS, name_words, unit_in

TIME_WORDS = {"t", "time", "times", "timestamp", "second", "seconds", "sec", "s", "ms", "us", "ns"}
# The names of single numbers, in lower case and without separators.
RATES = ("fs", "sr", "rate", "samplerate", "samplingrate", "samplingfrequency", "samplefrequency")
INTERVALS = ("dt", "sampleinterval", "samplinginterval", "tinterval", "xinc")
EVEN = 0.01  # of a step: times that keep to a grid this well are a sampler's


class Waveform(NamedTuple):
    times: np.ndarray  # seconds, rising
    values: np.ndarray  # a row per signal


class NoClock(RecordingError):
    """The samples have neither times nor a rate."""


def is_even(times: np.ndarray) -> bool:
    steps = np.diff(times)
    return len(steps) > 1 and bool(np.ptp(steps) < EVEN * steps.mean())


def waveform_in(arrays: Mapping[str, Any], name: str, options: ReadOptions, most: int) -> Waveform:
    """An array needs only `shape`, `dtype` and slicing. The longest are the trace, unless `stream` names another."""
    numbers = {path: array for path, array in _with_fields(arrays).items() if array.dtype.kind in "iuf"}
    series = {path: array for path, array in numbers.items() if len(array.shape or ()) and max(array.shape) > 1}
    clocks = {path: array for path, array in series.items() if _names_a_clock(path, array)}
    signals = _chosen({path: array for path, array in series.items() if path not in clocks}, name, options.stream)
    length = max(next(iter(signals.values())).shape)
    if sum(prod(array.shape) for array in signals.values()) > most:
        raise RecordingError(f"{name}: over the limit of {most} samples; cut out the part that matters")
    rows = np.concatenate([_rows(array, name) for array in signals.values()])

    def nearness(path: str) -> int:
        """What stands beside the signals comes before what stands above them."""
        group = path.rpartition("/")[0]
        return len(group) if f"{next(iter(signals))}/".startswith(f"{group}/".lstrip("/")) else -1

    unit = chosen_unit(options.time_unit)
    if timed := [path for path in clocks if max(clocks[path].shape) == length and nearness(path) >= 0]:
        clock = max(timed, key=nearness)
        unit = unit or unit_in(clock.rpartition("/")[2])
        return Waveform(in_seconds(_rows(clocks[clock], name)[0], unit, name), rows)
    if len(rows) > 1 and is_even(rows[0]):
        if options.sample_rate is None or unit:
            return Waveform(in_seconds(rows[0], unit, name), rows[1:])
        rows = rows[1:]
    stated = sorted((path for path in numbers if path not in series and nearness(path) >= 0), key=nearness)
    rate = options.sample_rate or next(filter(None, (_rate(path, numbers[path]) for path in stated[::-1])), None)
    if rate is None:
        raise NoClock(f"{name}: the samples have no times; add an array named t, or give their sample rate")
    return Waveform(np.arange(length) / rate, rows)


def in_seconds(times: np.ndarray, unit: str | None, name: str) -> np.ndarray:
    if not (np.diff(times) > 0).all():
        raise RecordingError(f"{name}: the times do not rise from row to row; sort them and remove repeats")
    if unit is None and len(times) > 1 and np.median(np.diff(times)) >= 1:
        remedy = "name it in a header, such as t_us,value, or give --time-unit"
        raise RecordingError(f"{name}: the unit of the times is ambiguous; {remedy}")
    return np.asarray(times / UNITS[unit or "s"])


def _with_fields(arrays: Mapping[str, Any]) -> dict[str, Any]:
    """Each field of a structured array is an array of its own."""
    plain = {path: array for path, array in arrays.items() if not array.dtype.names}
    structured = ((path, array[...]) for path, array in arrays.items() if array.dtype.names)
    return plain | {f"{path}/{field}": array[field] for path, array in structured for field in array.dtype.names}


def _names_a_clock(path: str, array: Any) -> bool:
    return prod(array.shape) == max(array.shape) and bool(TIME_WORDS & {*name_words(path.rpartition("/")[2])})


def _chosen(signals: dict[str, Any], name: str, stream: str | None) -> dict[str, Any]:
    listed = ", ".join(list(signals)[:12])[:200] or "none"
    if wanted := (stream or "").strip("/"):
        exactly = {path: array for path, array in signals.items() if path == wanted}
        signals = exactly or {path: array for path, array in signals.items() if wanted in path}
    if not signals:
        cause = f"--stream {wanted} names no array of samples" if wanted else "it holds no array of real samples"
        raise RecordingError(f"{name}: {cause}; it has {listed}")
    longest = max(max(array.shape) for array in signals.values())
    return {path: array for path, array in signals.items() if max(array.shape) == longest}


def _rows(array: Any, name: str) -> np.ndarray:
    """Time runs along the longer side."""
    values = np.atleast_2d(np.squeeze(np.asarray(array[...], float)))
    if values.ndim > 2:
        raise RecordingError(f"{name}: an array has {values.ndim} dimensions; save one trace, or a column for each")
    return values if values.shape[1] >= values.shape[0] else values.T


def _rate(path: str, number: Any) -> float | None:
    word = "".join(name_words(path.rpartition("/")[2])).removesuffix("hz")
    if word not in RATES + INTERVALS or number.shape is None or prod(number.shape) != 1:
        return None
    value = float(np.asarray(number[...]).item())
    return (value if word in RATES else 1 / value) if 0 < value < np.inf else None
