"""WAV files. SciPy decodes the samples, but their extent is found here, since the sizes in the header are often wrong.

A program that writes to a pipe cannot go back to fill them in, and one that is killed never does.
"""

import io
import re
import struct
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from neurofri_hw.core.errors import RecordingError
from neurofri_hw.recordings.arrays.samples import Waveform, too_long
from neurofri_hw.recordings.file_source import open_file

CONTAINERS = (b"RIFF", b"RIFX", b"RF64", b"BW64")
HEADER_BYTES, TAG_BYTES = 12, 8  # of the file, and of each chunk
UNKNOWN_SIZE = 0x7FFF0000  # or more, stands for a size that was not known: SoX writes 0x7FFFF000 and FFmpeg 0xFFFFFFFF
LONGEST_TAIL = 1 << 16  # in which chunks are looked for after samples of unknown size
_NAME = re.compile(rb"[A-Za-z_][\w ]{3}")
_LATE_CHUNKS = re.compile(rb"LIST|id3 |ID3 |cue |smpl|iXML|bext|RIFF")


def read_wav(path: Path, most: int) -> Waveform:
    from scipy.io import wavfile

    if path.stat().st_size > 8 * most:
        raise too_long(str(path), most)
    with open_file(path) as file:
        try:
            mended, warning = _mended(file.read())
            with warnings.catch_warnings(action="ignore"):
                rate, samples = wavfile.read(io.BytesIO(mended))
                values = np.atleast_2d(samples.T).astype(float)
            times = np.arange(values.shape[1]) * (1 / rate)
        except Exception as error:  # SciPy has no error type of its own for a bad file
            cause = str(error)[:120]
            raise RecordingError(f"{path}: the WAV file is damaged ({cause}); save it again as PCM") from None
    if samples.dtype.kind != "f":
        limits = np.iinfo(samples.dtype)
        half = (limits.max - limits.min + 1) / 2
        values = (values - limits.min) / half - 1
    return Waveform(times, values).warning_of(warning)


def _chunks(data: bytes, place: int, order: str) -> Iterator[tuple[bytes, int, int]]:
    """Each one's name, and the start and the declared size of its content."""
    while place + TAG_BYTES <= len(data):
        name, size = struct.unpack_from(f"{order}4sI", data, place)
        yield name, place + TAG_BYTES, size
        place += TAG_BYTES + size
        place += size % 2 and data[place : place + 1] == b"\0"  # some writers leave out the padding


def _mended(data: bytes) -> tuple[bytes, str]:
    """A file of just the format and the whole frames, with true sizes; and a warning, if any."""
    order, found = ">" if data.startswith(b"RIFX") else "<", {}
    for name, start, size in _chunks(data, HEADER_BYTES, order):
        if name == b"data":
            break
        if name in (b"fmt ", b"ds64"):
            found[name] = data[start : start + size]
    else:
        raise ValueError("it has no chunk of samples")
    if b"fmt " not in found:
        raise ValueError("no format comes before the samples")
    if b"ds64" in found and size >= UNKNOWN_SIZE:
        (size,) = struct.unpack_from("<Q", found[b"ds64"], 8)
    end, warning = _end_of_samples(data, start, size, order)
    form = found[b"fmt "] + bytes(len(found[b"fmt "]) % 2)
    (frame,) = struct.unpack_from(f"{order}H", form, 12)
    size = (end - start) // frame * frame
    head = b"WAVE" + struct.pack(f"{order}4sI", b"fmt ", len(form)) + form + struct.pack(f"{order}4sI", b"data", size)
    riff = struct.pack(f"{order}4sI", b"RIFX" if order == ">" else b"RIFF", len(head) + size)
    return b"".join((riff, head, memoryview(data)[start : start + size])), warning


def _end_of_samples(data: bytes, start: int, size: int, order: str) -> tuple[int, str]:
    end = start + size
    if size and end <= len(data) and any(_is_tail(data, place, order) for place in {end, end + size % 2}):
        return end, ""
    late = _LATE_CHUNKS.finditer(data, max(start, len(data) - LONGEST_TAIL))
    end = next((name.start() for name in late if _is_tail(data, name.start(), order)), len(data))
    if not size or size >= UNKNOWN_SIZE:
        return end, ""
    sizes = f"the header declares {size} bytes of samples, but the file holds {end - start}"
    doubt = "it may be cut short" if size > end - start else "check that its end is part of the signal"
    return end, f"{sizes}, which were all read; {doubt}"


def _is_tail(data: bytes, place: int, order: str) -> bool:
    """Whether only further chunks, a music tag, padding or another header follow."""
    if data.startswith((b"ID3\2", b"ID3\3", b"ID3\4"), place):
        return True
    if data.startswith(b"RIFF", place) and data.startswith(b"WAVE", place + TAG_BYTES):
        return True  # a writer that cannot seek back leaves its final header at the end
    for name, start, size in _chunks(data, place, order):
        if not _NAME.fullmatch(name) or start + size > len(data):
            break
        place = start + size
    rest = data[place:].lstrip(b"\0")
    return not rest or (rest.startswith(b"TAG") and len(rest) == 128)
