"""A sampled trace in text, as instruments export it: settings, the columns' names and units, and rows."""

import re
from pathlib import Path

import numpy as np

from neurofri_hw.core.errors import RecordingError
from neurofri_hw.recordings.arrays.samples import (
    LARGEST,
    TIME_WORDS,
    NoClock,
    Waveform,
    counted_times,
    in_seconds,
    is_count,
    too_long,
)
from neurofri_hw.recordings.arrays.transitions import names_logic, with_steps
from neurofri_hw.recordings.file_source import ReadOptions
from neurofri_hw.recordings.text.columns import chosen_unit
from neurofri_hw.recordings.text.notation import NUMBER
from neurofri_hw.recordings.text.settings import Clock, is_setting, stated_clock
from neurofri_hw.recordings.text.table import DOUBTFUL_MARK, UNITS, Table, name_words, unit_in

NO_READING = (9.91e37, 99.999e36)  # as SCPI writes it, and Infiniium
OTHER_UNITS = {"ps": 1e-12, "min": 60.0, "h": 3600.0}  # in seconds. Only a header can name these
MOST_SPARE_NAMES = 16


def read_trace(path: Path, options: ReadOptions, most: int) -> Waveform:
    table = Table(path)
    if not table.width:
        raise RecordingError(f"{path}: no rows of numbers; give a time and a value on each line")
    columns, skipped, left_out = _complete_rows(table, most)
    heading = _heading(table, columns)
    waveform = _timed(table, columns, heading, skipped, options)
    seconds = any(unit_in(text) == "s" for texts in heading for text in texts)
    doubt = DOUBTFUL_MARK if table.notation.doubtful and not seconds else ""
    return with_steps(waveform, _from_logic_analyser(table, heading)).warning_of(left_out, table.damage, doubt)


def _complete_rows(table: Table, most: int) -> tuple[np.ndarray, int, str]:
    """The columns, the number of rows that were passed over at the start, and a warning, if any.

    A scope leaves cells empty at the ends of its record. Anywhere else, a missing sample would be bridged unseen.
    """
    chunks, filled = list[np.ndarray](), list[np.ndarray]()
    for lines, values in table.numbers(table.numeric):
        values[np.isin(values, NO_READING)] = np.nan
        holes = np.flatnonzero(np.isnan(values).any(axis=1))
        # Nothing is lost with a row that holds only its time.
        filled.append(np.array([not NUMBER.fullmatch(lines[row].strip(" \t,;|")) for row in holes], bool))
        chunks.append(values)
        if sum(map(len, chunks)) > most:
            raise too_long(str(table.path), most)
    rows = np.concatenate(chunks)
    complete = ~np.isnan(rows).any(axis=1)
    first, end = int(complete.argmax()), len(rows) - int(complete[::-1].argmax())
    bad = np.concatenate((np.isnan(rows[:first, 0]), ~complete[first:end]))
    if bad.any():
        cause = f"data row {bad.argmax() + 1} is not {len(table.numeric)} numbers"
        raise RecordingError(f"{table.path}: {cause}; mend or remove it")
    lost = int(np.concatenate(filled).sum())
    warning = f"rows at the start or the end that lack a number were left out (count: {lost})" if lost else ""
    return rows[first:end].T, first, warning


def _heading(table: Table, columns: np.ndarray) -> list[list[str]]:
    """For each numeric column, what stands above it in the lines of names and of units, nearest first."""

    def states_a_setting(names: list[str]) -> bool:
        """The line may have been split at the spaces in the setting's name."""
        return is_setting(names) or is_setting(" ".join(names).split(table.notation.delimiter))

    def lines_of(width: int) -> list[list[str]]:
        headers = (names for names in table.headers(width) if not states_a_setting(names))
        return [[names[column] for column in table.numeric] for names in headers]

    def names_the_times(names: list[str]) -> bool:
        return any(_names_a_time(name) and _rises(_unrounded(column)) for name, column in zip(names, columns))

    width = max(table.width, table.numeric[-1] + 1)
    lines = lines_of(width)
    if not any(map(names_the_times, lines)):
        # There are more names than columns if a channel is empty, or if spaces both split the names and are in them.
        wider = (lines_of(width + more)[:2] for more in range(1, MOST_SPARE_NAMES + 1))
        lines = next((found for found in wider if any(map(names_the_times, found))), lines)
    nearest = next((n for n, names in enumerate(lines) if names_the_times(names)), 0)
    return [[names[n] for names in lines[max(nearest - 1, 0) : nearest + 2]] for n in range(len(columns))]


def _timed(table: Table, columns: np.ndarray, heading: list[list[str]], skipped: int, options: ReadOptions) -> Waveform:
    """The clock is a column that is named so; or else the user's rate, a column that rises, or the header's clock."""
    name, clock, unit = str(table.path), stated_clock(table), chosen_unit(options.time_unit)
    places = range(len(columns))
    named = [n for n in places if any(map(_names_a_time, heading[n]))]
    if len(columns) == 1 and not _rises(columns[0]):  # any line of settings passes for the name of a lone column
        named = []
    counts = [n for n in places if len(columns) > 1 and is_count(columns[n], " ".join(heading[n]), first=not n)]
    place = next((n for n in named if _rises(_unrounded(columns[n]))), named[0] if named else None)
    if place is None:
        others = [n for n in places if n not in counts]
        rising = [
            n for n in others if len(others) > 1 and _rises(_unrounded(columns[n]) if n == others[0] else columns[n])
        ]
        if clock or options.sample_rate or counts:  # then a column that merely rises is a signal
            rising = [n for n in rising if n == others[0] and _is_nearly_even(columns[n])]
        if options.sample_rate:
            counts += rising
        else:
            place = next(iter(rising + (counts if unit and not clock else [])), None)
    if place is not None:
        return _by_column(name, columns, place, heading, counts, unit, clock)
    numbered = counts and _rises(columns[counts[0]])
    numbers = columns[counts[0]] if numbered else skipped + np.arange(columns.shape[1])
    values = np.delete(columns, counts[: len(columns) - 1], axis=0)
    if options.sample_rate:
        return Waveform(counted_times(numbers, options.sample_rate), values)
    if clock is None:
        raise NoClock(f"{name}: no column of rising times; add one, or give its sample rate")
    if clock.start is None:
        return Waveform((numbers - numbers[0]) * clock.interval, values)
    return Waveform(clock.start + numbers * clock.interval, values)


def _by_column(
    name: str,
    columns: np.ndarray,
    place: int,
    heading: list[list[str]],
    counts: list[int],
    unit: str | None,
    clock: Clock | None,
) -> Waveform:
    if len(columns) < 2:
        raise RecordingError(f"{name}: its one column is named as a time; add a column of values")
    signals = []
    for n in (n for n in range(len(columns)) if n != place):
        alike = np.array_equal(columns[n], columns[place])
        timelike = any(map(_names_a_time, heading[n])) and _rises(columns[n])
        if timelike and heading[n] == heading[place] and not alike:
            raise RecordingError(f"{name}: its signals have separate times; export them with one column of times")
        if not (timelike or n in counts or (alike and n > place + 1)):
            signals.append(n)
    values = columns[signals or [n for n in range(len(columns)) if n != place][-1:]]
    times, warning = _unrounded(columns[place]), ""
    bracketed = [found[1] for text in heading[place] if (found := re.search(r"[(\[] *(.+?) *[)\]]", text))]
    unit = unit or next(filter(None, map(unit_in, heading[place])), None)
    if unit is None and (other := next((word for word in bracketed if word in OTHER_UNITS), None)):
        return Waveform(in_seconds(times, "s", name) * OTHER_UNITS[other], values)
    if unit is None and clock and _rises(times):
        step = (times[-1] - times[0]) / (len(times) - 1) / clock.interval
        unit = next((one for one, count in UNITS.items() if 0.9 < step / count < 1.1), None)
    if unit is None and bracketed:
        warning = (
            f"the times' unit, {bracketed[0][:20]!r}, is not known and was read as seconds; --time-unit settles it"
        )
    return Waveform(in_seconds(times, unit, name), values).warning_of(warning)


def _names_a_time(text: str) -> bool:
    return bool(TIME_WORDS & {*name_words(text)}) and not re.search(r"/ *s\b|\bs */", text, re.IGNORECASE)


def _rises(column: np.ndarray) -> bool:
    return len(column) > 1 and bool((np.abs(column) < LARGEST).all() and (np.diff(column) > 0).all())


def _is_nearly_even(times: np.ndarray) -> bool:
    """As even as times are that were printed with few digits."""
    steps = np.diff(_unrounded(times))
    return bool(np.ptp(steps) < steps.mean())


def _unrounded(times: np.ndarray) -> np.ndarray:
    """Even times that were printed with so few digits that some repeat are made even again."""
    steps = np.diff(times) if (np.abs(times) < LARGEST).all() else np.empty(0)
    if not len(steps) or steps.min() != 0 or not steps.any():
        return times
    rows = np.arange(len(times))
    even = np.polyval(np.polyfit(rows, times, 1), rows)
    rounded = (steps == 0).sum() > 2 and np.count_nonzero(steps) > 1 and np.abs(even - times).max() <= steps.max()
    return np.asarray(even) if rounded else times


def _from_logic_analyser(table: Table, heading: list[list[str]]) -> bool:
    """Channels may be renamed. Saleae is then known by its times, which are to the nanosecond, and sigrok by name."""
    saleae = "Time[s]" in heading[0] and len(table.sample[0][0].partition(".")[2]) >= 9
    sigrok = any("libsigrok" in line for line in table.preamble)
    return saleae or sigrok or names_logic(text for texts in heading for text in texts)
