"""Finding a sampled trace among named arrays: its signals, and its clock."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np

from neurofri_hw.core.errors import RecordingError
from neurofri_hw.recordings.file_source import ReadOptions
from neurofri_hw.recordings.text.columns import chosen_unit
from neurofri_hw.recordings.text.table import UNITS, name_words, unit_in

TIME_WORDS = {"t", "time", "times", "timestamp", "second", "seconds", "sec", "s", "ms", "us", "ns"}
TIME_WORDS |= {"milliseconds", "microseconds", "nanoseconds"}
# The names of single numbers, in lower case and without separators.
RATES = ("fs", "sr", "rate", "samplerate", "samplingrate", "samplingfrequency", "samplefrequency")
INTERVALS = ("dt", "sampleinterval", "samplinginterval", "tinterval", "xinc")
STARTS = ("tstart", "xorg")
COUNT_WORDS = {"nr", "no", "number", "index", "idx", "sample", "samples", "sequence", "point", "points"}
COUNT_LETTERS = {"n", "i", "k"}  # which may as well name a force, a current or a temperature
LONGEST_RAMP = 32  # samples. A signal may by chance rise by exactly 1 for a while, but no longer than this
LARGEST = 1e30  # of a sample or a time. No measurement is larger, and sums of its powers would overflow
NEARLY = 0.9  # of the trace's length: an array this long was meant to be as long
EVEN = 0.01  # of a step: times that keep to a grid this well are a sampler's


@dataclass(frozen=True, eq=False)
class Waveform:
    """It unpacks into its times and its values."""

    times: np.ndarray  # seconds, rising
    values: np.ndarray  # a row per signal
    warnings: tuple[str, ...] = ()
    stepped: bool = False  # it came as a list of transitions, and each is now two samples close together

    def __iter__(self) -> Iterator[np.ndarray]:
        return iter((self.times, self.values))

    def warning_of(self, *warnings: str) -> "Waveform":
        return replace(self, warnings=(*self.warnings, *filter(None, warnings)))


class NoClock(RecordingError):
    """The samples have neither times nor a rate."""


def too_long(name: str, most: int) -> RecordingError:
    return RecordingError(f"{name}: over the limit of {most} samples; cut out the part that matters")


def is_even(times: np.ndarray) -> bool:
    with np.errstate(all="ignore"):
        steps = np.diff(times)
        return len(steps) > 1 and bool(np.ptp(steps) < EVEN * steps.mean())


def is_count(column: np.ndarray, name: str = "", first: bool = False) -> bool:
    """Whether it numbers the samples. If it is named so, it may skip any number of them, or wrap."""
    words = set(name_words(name))
    expected = first or len(column) > LONGEST_RAMP or bool(words & (COUNT_WORDS | COUNT_LETTERS))
    if not expected or len(column) < 3 or not (np.abs(column) < LARGEST).all() or (column % 1).any():
        return False
    steps = np.diff(column)
    rises, by_ones = bool(steps.min() > 0), bool((steps == 1).mean() >= NEARLY)
    if words and words <= COUNT_WORDS:
        return rises or by_ones
    return rises and by_ones


def counted_times(counts: np.ndarray, rate: float) -> np.ndarray:
    return np.asarray((counts - counts[0]) / rate)


def waveform_in(arrays: Mapping[str, Any], name: str, options: ReadOptions, most: int) -> Waveform:
    """An array needs only `shape`, `dtype` and slicing. The longest are the trace, unless `stream` names another."""
    numbers = {path: array for path, array in _with_fields(arrays).items() if array.dtype.kind in "iuf"}
    series = {path: array for path, array in numbers.items() if len(array.shape or ()) and max(array.shape) > 1}
    clocks = {path: array for path, array in series.items() if _names_a_clock(path, array)}
    signals = _chosen({path: array for path, array in series.items() if path not in clocks}, name, options.stream)
    length = max(next(iter(signals.values())).shape)
    if sum(prod(array.shape) for array in signals.values()) > most:
        raise too_long(name, most)
    parts = {path: _rows(array, name) for path, array in signals.items()}
    rows = np.concatenate(list(parts.values()))
    labels = [path.rpartition("/")[2] if len(part) == 1 else "" for path, part in parts.items() for _ in part]
    numbering = [n for n in range(len(rows)) if len(rows) > 1 and is_count(rows[n], labels[n], first=not n)]
    numbering = numbering[: len(rows) - 1]
    counts = next((rows[n] for n in numbering if (np.diff(rows[n]) > 0).all()), None)

    def nearness(path: str) -> int:
        """What stands beside the signals comes before what stands above them."""
        group = path.rpartition("/")[0]
        return len(group) if f"{next(iter(signals))}/".startswith(f"{group}/".lstrip("/")) else -1

    def nearly_as_long(path: str) -> bool:
        return nearness(path) >= 0 and 0 < abs(max(series[path].shape) - length) <= max(1, (1 - NEARLY) * length)

    odd = [path for path in series if path not in clocks and nearly_as_long(path) and not options.stream]
    warnings = tuple(f"{path} was left out, since it has not the {length} samples of the others" for path in odd[:5])
    unit, values = chosen_unit(options.time_unit), np.delete(rows, numbering, axis=0) if numbering else rows
    if timed := [path for path in clocks if max(clocks[path].shape) == length and nearness(path) >= 0]:
        clock = max(timed, key=nearness)
        unit = unit or unit_in(clock.rpartition("/")[2])
        return Waveform(in_seconds(_rows(clocks[clock], name)[0], unit, name), values, warnings)
    if len(values) > 1 and (is_even(values[0]) or (options.sample_rate is None and _times_levels(values))):
        if options.sample_rate is None or unit:
            return Waveform(in_seconds(values[0], unit, name), values[1:], warnings)
        values = values[1:]
    elif counts is not None and unit:
        return Waveform(in_seconds(counts, unit, name), values, warnings)
    stated = sorted((path for path in numbers if path not in series and nearness(path) >= 0), key=nearness)[::-1]
    rate = options.sample_rate or next(filter(None, (_rate(path, numbers[path]) for path in stated)), None)
    if rate is None and (uneven := next(filter(nearly_as_long, clocks), None)):
        counts = f"{uneven} has {max(clocks[uneven].shape)} times for {length} samples"
        raise RecordingError(f"{name}: {counts}; give as many times as samples")
    if rate is None:
        raise NoClock(f"{name}: the samples have no times; add an array named t, or give their sample rate")
    start = next(filter(None, (_number(path, numbers[path], STARTS) for path in stated)), 0.0)
    times = counted_times(np.arange(length) if counts is None else counts, rate)
    return Waveform(times if options.sample_rate else start + times, values, warnings)


def _times_levels(rows: np.ndarray) -> bool:
    """Whether a first row that rises stands beside logic levels. Their times need not be even."""
    return bool((rows[0, 1:] > rows[0, :-1]).all() and np.isin(rows[1:], (0, 1)).all())


def in_seconds(times: np.ndarray, unit: str | None, name: str) -> np.ndarray:
    if not (np.abs(times) < LARGEST).all():
        raise RecordingError(f"{name}: some times are not finite, or are absurdly large; mend them, or copy it again")
    if not (np.diff(times) > 0).all():
        raise RecordingError(f"{name}: the times do not rise from row to row; sort them and remove repeats")
    if unit is None and len(times) > 1 and np.median(np.diff(times)) >= 1:
        remedy = "name it in a header, such as t_us,value, or give --time-unit"
        raise RecordingError(f"{name}: the unit of the times is ambiguous; {remedy}")
    return np.asarray(times / UNITS[unit or "s"])


def names_in(arrays: Mapping[str, Any]) -> list[str]:
    """Those of the arrays and of their fields, without their groups."""
    return [name for path, array in arrays.items() for name in array.dtype.names or (path.rpartition("/")[2],)]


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
    with np.errstate(all="ignore"):  # a damaged number is refused later
        values = np.atleast_2d(np.squeeze(np.asarray(array[...], float)))
    if values.ndim > 2:
        raise RecordingError(f"{name}: an array has {values.ndim} dimensions; save one trace, or a column for each")
    return values if values.shape[1] >= values.shape[0] else values.T


def _number(path: str, number: Any, names: tuple[str, ...]) -> float | None:
    """Its value, if it has one of these names."""
    word = "".join(name_words(path.rpartition("/")[2])).removesuffix("hz")
    if word not in names or number.shape is None or prod(number.shape) != 1:
        return None
    return float(np.asarray(number[...]).item())


def _rate(path: str, number: Any) -> float | None:
    interval = _number(path, number, INTERVALS)
    rate = 1 / interval if interval else _number(path, number, RATES)
    return rate if rate and 1 / LARGEST < rate < LARGEST else None
