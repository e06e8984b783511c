"""ECF, the compression of the events in Metavision's HDF5 files.

Ref: github.com/prophesee-ai/hdf5_ecf, version 1.0.1, whose source is the format's only description.

A chunk is little-endian and has no checksum. It starts with 32 bits, which hold its count of events above two flags,
and its first time in 64 bits. Then come all the times, and then the places and polarities in one of three layouts:

    flag 2    y, x and polarity together, in 24 bits for each event
    flag 1    runs of y; then x and polarity together, in 12 bits
    neither   runs of y; then each x with a mask of the next five columns; then runs of polarity
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from neurofri_hw.core.compiling import compiled, inlined
from neurofri_hw.core.errors import RecordingError
from neurofri_hw.core.events import MICROSECONDS
from neurofri_hw.core.source import REORDER_LIMIT_S

EVENT = np.dtype([("x", "<u2"), ("y", "<u2"), ("p", "<i2"), ("t", "<i8")], align=True)
MOST_IN_A_CHUNK = 0xFFFF
HEADER_BYTES = 12
MOST_BYTES_OF_AN_EVENT = 24  # a step in time of 64 bits takes 16, and the rest no more than 6
ALL_TOGETHER, X_WITH_POLARITY = 2, 1  # the flags
JUMP = 15  # in place of a step in time
MOST_DIGITS = 15  # of a jump, which are enough for 36,000 years
NO_POLARITY = 0x7FFF  # marks the rows of a damaged chunk, so that they are left out and become a gap
DAMAGED = 1 << 40  # a place beyond the end of any chunk, at which every stage stops


@inlined
def _number(data: np.ndarray, place: int, size: int) -> int:
    """Bytes beyond the end read as zero. The place then runs past the end too, which is how that is noticed."""
    value = 0
    for byte in range(min(size, len(data) - place)):
        value |= int(np.int64(data[place + byte])) << 8 * byte
    return value


@inlined
def _times(data: np.ndarray, place: int, now: int, times: np.ndarray) -> int:
    """A byte is a step and a run, of four bits each. Bytes whose step is JUMP spell a longer one, low digit first."""
    done = digits = 0
    while done < len(times) and place < len(data):
        byte = _number(data, place, 1)
        step, run, place = byte >> 4, byte & 15, place + 1
        if step == JUMP:
            if digits == MOST_DIGITS:
                return DAMAGED
            now, digits = now + (run << 4 * digits), digits + 1
            continue
        if run == 15:
            run, place = _number(data, place, 2), place + 2
        if not 0 < run <= len(times) - done:
            return DAMAGED
        now += step
        for slot in range(done, done + run):
            times[slot] = now
        done, digits = done + run, 0
    return place if done == len(times) else DAMAGED


@inlined
def _runs(data: np.ndarray, place: int, size: int, run_bits: int, values: np.ndarray) -> int:
    """A word of `size` bytes is a value above its run. A run of all ones means that the true one follows in 16 bits."""
    done, ones = 0, (1 << run_bits) - 1
    while done < len(values) and place < len(data):
        word, place = _number(data, place, size), place + size
        run = word & ones
        if run == ones:
            run, place = _number(data, place, 2), place + 2
        if not 0 < run <= len(values) - done:
            return DAMAGED
        for slot in range(done, done + run):
            values[slot] = word >> run_bits
        done += run
    return place if done == len(values) else DAMAGED


@inlined
def _masked_columns(data: np.ndarray, place: int, columns: np.ndarray) -> int:
    """The last mask may name columns beyond the last event, which the encoder had left in its buffer."""
    done = 0
    while done < len(columns) and place < len(data):
        word, place = _number(data, place, 2), place + 2
        present = 32 | word & 31
        for ahead in range(6):
            if present >> 5 - ahead & 1 and done < len(columns):
                columns[done] = (word >> 5) + ahead
                done += 1
    return place if done == len(columns) else DAMAGED


@inlined
def _packed(data: np.ndarray, place: int, size: int, values: np.ndarray) -> int:
    """Four values share three words of `size` bytes. A value that is split has its low part in the earlier word."""
    quarter = 2 * size  # of a word, in bits
    for first in range(0, len(values), 4):
        a, b, c = _number(data, place, size), _number(data, place + size, size), _number(data, place + 2 * size, size)
        four = (
            a >> quarter,
            a & (1 << quarter) - 1 | b >> 2 * quarter << quarter,
            b & (1 << 2 * quarter) - 1 | c >> 3 * quarter << 2 * quarter,
            c & (1 << 3 * quarter) - 1,
        )
        for member in range(min(4, len(values) - first)):
            values[first + member] = four[member]
        place += 3 * size
    return place


@compiled
def _decode(data: np.ndarray, t: np.ndarray, x: np.ndarray, y: np.ndarray, p: np.ndarray) -> bool:
    """Whether the bytes hold exactly as many events as the columns do, and nothing else."""
    flags = _number(data, 0, 1) & 3
    place = _times(data, HEADER_BYTES, _number(data, 4, 8), t)
    if flags == ALL_TOGETHER:
        place = _packed(data, place, 4, x)
        for slot in range(len(t)):
            y[slot], x[slot], p[slot] = x[slot] >> 12, x[slot] >> 1 & 0x7FF, x[slot] & 1
    elif flags == X_WITH_POLARITY:
        place = _packed(data, _runs(data, place, 2, 5, y), 2, x)
        for slot in range(len(t)):
            x[slot], p[slot] = x[slot] >> 1, x[slot] & 1
    elif not flags:
        place = _masked_columns(data, _runs(data, place, 2, 5, y), x)
        place = _runs(data, place, 1, 7, p)
    else:
        return False
    return place == len(data)


def decode(chunk: bytes | memoryview) -> np.ndarray | None:
    """The events of one chunk, or None if it is damaged."""
    count = int.from_bytes(chunk[:4], "little") >> 2
    if not 0 < count <= MOST_IN_A_CHUNK:
        return None
    t, x, y, p = np.zeros((4, count), np.int64)
    if not _decode(np.frombuffer(bytes(chunk), np.uint8), t, x, y, p):
        return None
    events = np.zeros(count, EVENT)
    events["t"], events["x"], events["y"], events["p"] = t, x, y, p
    return events


class EcfEvents:
    """An h5py dataset that is packed with ECF, as an array that can be sliced."""

    def __init__(self, dataset: Any, warn: Callable[[str], None], error: Callable[[str], RecordingError]) -> None:
        self.dataset, self.shape, self.dtype = dataset, dataset.shape, EVENT
        self._warn, self._error, self._step = warn, error, dataset.chunks[0]
        self._chunks = -(-self.shape[0] // self._step)
        self._buffer = bytearray(HEADER_BYTES + MOST_BYTES_OF_AN_EVENT * self._step)
        self._damaged: set[int] = set()
        # A chunk is asked for as each of its neighbours' neighbour too, and the same rows once for each field.
        self._chunk = lru_cache(3)(self._unpacked)
        self._rows = lru_cache(1)(self._joined)

    @staticmethod
    def can_read(dataset: Any) -> bool:
        return bool(dataset.ndim == 1 and dataset.dtype == EVENT and dataset.chunks[0] <= MOST_IN_A_CHUNK)

    def __getitem__(self, rows: slice) -> np.ndarray:
        return self._rows(*rows.indices(self.shape[0])[:2])

    def _length_of(self, number: int) -> int:
        return int(min(self._step, self.shape[0] - number * self._step))

    def _unpacked(self, number: int) -> np.ndarray | None:
        if not 0 <= number < self._chunks:
            return None
        try:
            unfiltered, chunk = self.dataset.id.read_direct_chunk((number * self._step,), out=self._buffer)
        except (OSError, RuntimeError, ValueError):  # it is missing, beyond the file's end, or of an absurd size
            return None
        events = np.frombuffer(bytes(chunk), EVENT, len(chunk) // EVENT.itemsize) if unfiltered else decode(chunk)
        # Metavision stores only the events of the last chunk, whereas HDF5's own filter pads it.
        if events is None or len(events) not in (self._length_of(number), self._step):
            return None
        return events[: self._length_of(number)]

    def _checked(self, number: int) -> np.ndarray:
        """A damaged time moves all the later ones of its chunk. If two chunks overlap, either may be at fault."""
        before, events, after = (self._chunk(number + side) for side in (-1, 0, 1))
        if events is not None and _are_in_order(before, events) and _are_in_order(events, after):
            return events
        self._damaged.add(number)
        if 2 * len(self._damaged) > self._chunks:
            raise self._error("most of its ECF chunks are damaged; copy it again, or open the RAW file")
        self._warn("damaged ECF chunks were left out; their windows are gaps")
        missing = np.zeros(self._length_of(number), EVENT)
        missing["p"] = NO_POLARITY
        return missing

    def _joined(self, start: int, stop: int) -> np.ndarray:
        rows = np.empty(max(0, stop - start), EVENT)
        for first in range(start - start % self._step, stop, self._step):
            part = self._checked(first // self._step)[max(0, start - first) : stop - first]
            rows[max(0, first - start) :][: len(part)] = part
        return rows


def _are_in_order(earlier: np.ndarray | None, later: np.ndarray | None) -> bool:
    if earlier is None or later is None:
        return True
    return int(earlier["t"][-1]) - int(later["t"][0]) <= REORDER_LIMIT_S * MICROSECONDS
