"""Sampled waveforms, in WAV, text or arrays: traces, measured pulses and stimuli."""

from dataclasses import replace
from pathlib import Path
from warnings import warn

import numpy as np

from neurofri_hw.core.errors import RecordingError
from neurofri_hw.core.events import LATEST_TICK, MICROSECONDS
from neurofri_hw.recordings.arrays.array_file import ArrayFile
from neurofri_hw.recordings.arrays.samples import LARGEST, Waveform, is_even
from neurofri_hw.recordings.file_source import ReadOptions, open_file
from neurofri_hw.recordings.formats import format_of
from neurofri_hw.recordings.output import create
from neurofri_hw.recordings.text.polarities import are_codes
from neurofri_hw.recordings.text.reader import FINEST_TICKS
from neurofri_hw.recordings.text.table import looks_like_text
from neurofri_hw.recordings.text.trace import read_trace
from neurofri_hw.recordings.wav import CONTAINERS, read_wav

MAX_SAMPLES, LONGEST_TRACE = 4_000_000, 50_000_000  # of a pulse or a stimulus, and of a trace to encode
MOST_WARNINGS = 8
# What instruments write for a reading beyond their range: SCPI's infinities, and Infiniium's clipped levels.
ABOVE_RANGE, BELOW_RANGE = (np.inf, 9.9e37, 99.999e33), (-np.inf, -9.9e37, 99.999e30)


def read_waveform(path: Path, options: ReadOptions | None = None, most: int = MAX_SAMPLES) -> Waveform:
    with open_file(path) as file:
        head, options = file.read(1 << 16), options or ReadOptions()
    found = format_of(head)
    if head[:4] in CONTAINERS:
        waveform = read_wav(path, most)
    elif found.reader.startswith("arrays.") and issubclass(found.source, ArrayFile):
        with found.source(path, options, for_events=False) as arrays:
            waveform = arrays.waveform(most)
            waveform = _held_at_the_limits(waveform) if arrays.marks_over_range else waveform
    elif found.reader.startswith("text.") or looks_like_text(head):
        waveform = _held_at_the_limits(read_trace(path, options, most))
    else:
        remedy = "use WAV, NumPy, MATLAB, HDF5, or text with a time and a value"
        raise RecordingError(f"{path}: the file is empty or not a waveform; {remedy}")
    return checked(waveform, str(path))


def read_for_a_rig(path: Path, sample_rate: float | None) -> Waveform:
    """A pulse or a stimulus. No source passes on its warnings, so they are given at once."""
    waveform = read_waveform(path, ReadOptions(sample_rate=sample_rate))
    for warning in waveform.warnings:
        warn(f"{path}: {warning}", stacklevel=2)
    return waveform


def _held_at_the_limits(waveform: Waveform) -> Waveform:
    """The file does not state the range. The furthest value that a signal shows is the nearest to it that is known."""
    warnings = []
    for signal, row in enumerate(waveform.values):
        above, below = (np.isin(row, [*marks, *np.array(marks, np.float32)]) for marks in (ABOVE_RANGE, BELOW_RANGE))
        over = above | below
        if over.any():
            inside = row[~over] if not over.all() else np.zeros(1)
            row[above], row[below] = inside.max(), inside.min()
            warnings.append(
                f"{over.sum()} samples of channel {signal} are over range, the first at "
                f"{waveform.times[over.argmax()]:.6g} s, and were held at the furthest value that it shows; "
                "its amplitudes and edges there are wrong, so record again with a wider range"
            )
    return waveform.warning_of(*warnings[:MOST_WARNINGS])


def checked(waveform: Waveform, name: str) -> Waveform:
    times, values = waveform
    sizes = np.abs(values).max(axis=1, initial=0)
    if not (sizes < LARGEST).all():
        signal, sample = np.argwhere(~(np.abs(values) < LARGEST))[0]
        cause = f"sample {sample} of channel {signal} is {values[signal, sample]:g}"
        raise RecordingError(f"{name}: {cause}, but samples must be finite and under {LARGEST:g}; mend or remove it")
    vanishing = sizes < 1 / LARGEST  # such as whole numbers whose type was altered into a float's
    if len(times) < 2 or vanishing.all():
        cause = "".join(f" ({warning})" for warning in waveform.warnings[:1])
        raise RecordingError(f"{name}: a waveform needs two or more finite samples, not all zero{cause}")
    possible = np.abs(times).max() < LATEST_TICK / MICROSECONDS and times[-1] - times[0] > 1 / FINEST_TICKS
    if not possible or not (np.diff(times) > 0).all():
        span = f"{times[0]:g} s to {times[-1]:g} s"
        raise RecordingError(f"{name}: its times, {span}, cannot be a trace's; check their unit and the sample rate")
    return replace(waveform, values=np.where(vanishing[:, None], 0.0, values)) if sizes[vanishing].any() else waveform


def may_be_events(waveform: Waveform) -> bool:
    """Whether these are rather the columns of a list of events that could not be read, which is no trace."""
    if waveform.stepped:
        return False
    times, values = waveform
    polar = (are_codes(values).mean(axis=1) > 0.98) & (np.ptp(values, axis=1) > 0)
    timed = [times, *filter(_may_be_times, values[~polar])]
    # A sampler keeps even time, but a simulator of circuits need not: its values have fractions, as places have not.
    return not all(map(is_even, timed)) and bool(polar.any() or not (values % 1).any())


def _may_be_times(row: np.ndarray) -> bool:
    """Times may repeat, but nearly every change is a rise. A signal that rests and ends high is no clock."""
    steps = np.diff(row)
    return bool((steps > 0).sum() > max(0.9 * np.count_nonzero(steps), 1) and row[-1] - row[0] > np.ptp(row) / 2)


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
