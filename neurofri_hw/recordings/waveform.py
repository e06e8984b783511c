"""Sampled waveforms, in WAV, text or arrays: traces, measured pulses and stimuli."""

import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np

from neurofri_hw.core.errors import RecordingError
from neurofri_hw.recordings.arrays.array_file import ArrayFile
from neurofri_hw.recordings.arrays.samples import TIME_WORDS, NoClock, Waveform, in_seconds, is_even
from neurofri_hw.recordings.file_source import ReadOptions, open_file
from neurofri_hw.recordings.formats import format_of
from neurofri_hw.recordings.output import create
from neurofri_hw.recordings.text.columns import POLARITIES, chosen_unit
from neurofri_hw.recordings.text.table import Table, looks_like_text, name_words, unit_in

MAX_SAMPLES, LONGEST_TRACE = 4_000_000, 50_000_000  # of a pulse or a stimulus, and of a trace to encode


def read_waveform(path: Path, options: ReadOptions | None = None, most: int = MAX_SAMPLES) -> Waveform:
    with open_file(path) as file:
        head, options = file.read(1 << 16), options or ReadOptions()
    found = format_of(head)
    if head[:4] in (b"RIFF", b"RIFX", b"RF64"):
        waveform = _read_wav(path, most)
    elif found.reader.startswith("arrays.") and issubclass(found.source, ArrayFile):
        with found.source(path, options, for_events=False) as arrays:
            waveform = arrays.waveform(most)
    elif head and looks_like_text(head):
        tektronix = head.lstrip(b'"').startswith(b"Record Length") and b",,," in head
        waveform = _read_tektronix(path) if tektronix else _read_text(path, options, most)
    else:
        remedy = "use WAV, NumPy, MATLAB, HDF5, or text with a time and a value"
        raise RecordingError(f"{path}: the file is empty or not a waveform; {remedy}")
    return checked(waveform, str(path))


def checked(waveform: Waveform, name: str) -> Waveform:
    if len(waveform.times) < 2 or not np.isfinite(waveform.values).all() or not waveform.values.any():
        raise RecordingError(f"{name}: a waveform needs two or more finite samples, not all zero")
    return waveform


def may_be_events(waveform: Waveform) -> bool:
    """Whether these are rather the columns of a list of events that could not be read, which is no trace."""
    times, values = waveform
    polar = (np.isin(values, (*POLARITIES, 2)).mean(axis=1) > 0.98) & (np.ptp(values, axis=1) > 0)
    timed = [row for row in (times, *values) if (np.diff(row) >= 0).mean() > 0.9 and row[-1] - row[0] > np.ptp(row) / 2]
    # A sampler keeps even time, but a simulator of circuits need not: its values have fractions, as places have not.
    return not all(map(is_even, timed)) and bool(polar.any() or not (values % 1).any())


def _too_long(path: Path, most: int) -> RecordingError:
    return RecordingError(f"{path}: over the limit of {most} samples; cut out the part that matters")


def _read_wav(path: Path, most: int) -> Waveform:
    from scipy.io import wavfile

    if path.stat().st_size > 8 * most:
        raise _too_long(path, most)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            warnings.filterwarnings("error", "Reached EOF prematurely")
            rate, samples = wavfile.read(path)
        values = np.atleast_2d(samples.T).astype(float)
        if samples.dtype.kind != "f":
            limits = np.iinfo(samples.dtype)
            half = (limits.max - limits.min + 1) / 2
            values = (values - limits.min) / half - 1
        return Waveform(np.arange(values.shape[1]) * (1 / rate), values)
    except Exception as error:  # SciPy has no error type of its own for a bad file
        raise RecordingError(f"{path}: the WAV file is damaged ({str(error)[:120]}); save it again as PCM") from None


def _read_text(path: Path, options: ReadOptions, most: int) -> Waveform:
    table, chunks, sample_rate = Table(path), list[np.ndarray](), options.sample_rate
    if not table.width:
        raise RecordingError(f"{path}: no rows of numbers; give a time and a value on each line")
    for rows in table.rows(table.numeric):
        if rows.unreadable:
            row = sum(map(len, chunks)) + rows.unreadable[0] + 1
            raise RecordingError(f"{path}: data row {row} is not {len(table.numeric)} numbers; mend or remove it")
        chunks.append(rows.values)
        if sum(map(len, chunks)) > most:
            raise _too_long(path, most)
    columns = np.concatenate(chunks).T
    if clock := _start_and_increment(table):
        return Waveform(clock[0] + clock[1] * columns[0], columns[1:])
    named = [
        (n, names[column])
        for names in table.headers()
        for n, column in enumerate(table.numeric)
        if TIME_WORDS & {*name_words(names[column])}
    ]
    if sample_rate and not named:
        return Waveform(np.arange(columns.shape[1]) / sample_rate, columns)
    if named:
        columns[named[0][0]] = _unrounded(columns[named[0][0]])
    rising = [n for n, column in enumerate(columns) if (np.diff(column) > 0).all()]
    place = named[0][0] if named else min(rising, default=None)
    if place is None or len(columns) < 2:
        raise (RecordingError if named else NoClock)(
            f"{path}: no column of rising times; add one, or give its sample rate"
        )
    unit = next((unit for n, name in named if n == place and (unit := unit_in(name))), None)
    times = in_seconds(columns[place], chosen_unit(options.time_unit) or unit, str(path))
    return Waveform(times, np.delete(columns, place, axis=0))


def _read_tektronix(path: Path) -> Waveform:
    """Its settings stand in the first three columns, beside the times and the values."""
    try:
        times, values = np.loadtxt(path, delimiter=",", usecols=(3, 4), ndmin=2, quotechar='"', encoding="latin-1").T
    except ValueError as error:
        raise RecordingError(
            f"{path}: the fourth and fifth columns are not times and values ({str(error)[:80]})"
        ) from None
    if not (np.diff(times := _unrounded(times)) > 0).all():
        raise RecordingError(f"{path}: the times do not rise from row to row; sort them and remove repeats")
    return Waveform(times, values[None])


def _start_and_increment(table: Table) -> tuple[float, float] | None:
    """Rigol numbers its rows, and gives the clock under two further headings."""
    lines = [[cell.strip().lower() for cell in line.split(",")] for line in table.preamble[-2:]]
    if len(lines) == 2 and {"start", "increment"} <= set(lines[0]):
        with suppress(ValueError, IndexError):
            start, increment = (float(lines[1][lines[0].index(name)]) for name in ("start", "increment"))
            return (start, increment) if increment > 0 and np.isfinite(start + increment) else None
    return None


def _unrounded(times: np.ndarray) -> np.ndarray:
    """Even times that were printed with so few digits that some repeat are made even again."""
    steps = np.diff(times)
    if not len(steps) or steps.min() != 0 or not steps.any():
        return times
    rows = np.arange(len(times))
    even = np.polyval(np.polyfit(rows, times, 1), rows)
    return np.asarray(even) if (steps == 0).sum() > 2 and np.abs(even - times).max() <= steps.max() else times


def write_waveform(path: Path, values: np.ndarray, sample_rate: int, force: bool) -> None:
    """WAV is 16-bit, with the largest value at full scale. CSV keeps the values."""
    from scipy.io import wavfile

    if path.suffix.lower() not in (".wav", ".csv"):
        raise RecordingError(f"{path}: a waveform is written as .wav or .csv; change the name's ending")
    with create(path, force) as file:
        if path.suffix.lower() == ".wav":
            wavfile.write(file, sample_rate, np.rint(values.T * (32767 / np.abs(values).max())).astype(np.int16))
        else:
            names = ["value"] if len(values) == 1 else [f"value_{n}" for n in range(len(values))]
            table = np.column_stack((np.arange(values.shape[1]) / sample_rate, values.T))
            np.savetxt(file, table, "%.12g", ",", header=",".join(["t_s", *names]), comments="")
