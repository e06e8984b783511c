"""RAW and DAT files: a header of lines that start with %, and then words or records.

Ref: docs.prophesee.ai/stable/data, "RAW File Format" and "DAT File Format".
"""

from collections.abc import Iterator

import numpy as np

from neurofri_hw.core.events import EventBatch, SourceInfo
from neurofri_hw.recordings.aedat.version2 import Clock
from neurofri_hw.recordings.file_source import BATCH_EVENTS, FileSource
from neurofri_hw.recordings.prophesee.header import Header

UNKNOWN_SIZE = (2048, 2048)  # all that 11-bit coordinates can reach
CHUNK_BYTES = 1 << 22
DAT_RECORD = np.dtype([("time", "<u4"), ("address", "<u4")])
DAT_PIXELS, DAT_TRIGGERS = (0x00, 0x0C), 0x0E  # types of event
DAT_SAMPLE = 64  # records
# For each version: the bits of x and of y, and the place of the polarity.
DAT_ADDRESSES = {"1": (9, 8, 17), "2": (14, 14, 28)}


class Prophesee(FileSource):
    def _open(self) -> None:
        head = self.read_at(0, 1 << 16)
        header = Header(head)
        body = head[header.length :]
        is_dat = _is_dat(header, body)
        self._start = header.length + (2 if is_dat else 0)
        self._encoding = self._dat_version(header, body) if is_dat else self._raw_encoding(header)
        width, height = self.checked_size(*header.size or UNKNOWN_SIZE)
        name = f"Prophesee {self._encoding.upper()}"
        self.info = SourceInfo(
            str(self.path), name, None, width, height, size_known=bool(header.size), has_triggers=not is_dat
        )
        if self.options.stream and not self.options.stream.isdecimal():
            raise self.error(f"--stream {self.options.stream}: here it chooses a trigger input, so give its number")

    def _raw_encoding(self, header: Header) -> str:
        if header.encoding:
            return header.encoding
        if header.names_an_encoding:
            raise self.error("only EVT 2.0, 2.1 and 3.0 are read; convert it with Metavision's tools")
        raise self.error("the Prophesee header does not name the encoding; add its line, such as '% evt 2.0'")

    def _dat_version(self, header: Header, body: bytes) -> str:
        if body[0] == DAT_TRIGGERS:
            raise self.error("the file holds no events of pixels, only triggers; open the _cd or _td file")
        return "dat1" if header.fields.get("version") == "1" else "dat2"

    def _read(self) -> Iterator[EventBatch]:
        return (
            self._records(*DAT_ADDRESSES[self._encoding[-1]])
            if "dat" in self._encoding
            else self._words(self._encoding)
        )

    def _records(self, x_bits: int, y_bits: int, polarity_bit: int) -> Iterator[EventBatch]:
        clock, size = Clock(), DAT_RECORD.itemsize
        if (self.length - self._start) % size:
            self.warn("the last record is cut short and was left out")
        for position in range(self._start, self.length, BATCH_EVENTS * size):
            data = self.read_at(position, BATCH_EVENTS * size)
            records = np.frombuffer(data, DAT_RECORD, len(data) // size)
            address = records["address"]
            x, y = address & (1 << x_bits) - 1, address >> x_bits & (1 << y_bits) - 1
            yield EventBatch.of(clock.unwrap(records["time"]), x, y, address >> polarity_bit & 1)

    def _words(self, encoding: str) -> Iterator[EventBatch]:
        from neurofri_hw.recordings.prophesee.decoder import WordDecoder

        decoder = WordDecoder(encoding, self.warn, int(self.options.stream) if self.options.stream else None)
        swapped = encoding == "evt2.1" and _halves_are_swapped(self.read_at(self._start, 1 << 16))
        for position in range(self._start, self.length, CHUNK_BYTES):
            data = self.read_at(position, CHUNK_BYTES)
            if swapped:
                data = _halves(data)[:, ::-1].tobytes() + data[len(data) // 8 * 8 :]
            yield from decoder.push(data, final=position + CHUNK_BYTES >= self.length)


def _is_dat(header: Header, body: bytes) -> bool:
    """After a DAT file's header come the type of its events and the size of one. A word can look like those two."""
    if body[1:2] != bytes([DAT_RECORD.itemsize]):
        return False
    if header.declares_dat:
        return True
    if header.names_an_encoding or body[0] not in (*DAT_PIXELS, DAT_TRIGGERS):
        return False
    times = np.frombuffer(body[2:], DAT_RECORD, min(DAT_SAMPLE, (len(body) - 2) // DAT_RECORD.itemsize))["time"]
    return not header.encoding or bool((times[1:] >= times[:-1]).all())


def _halves(data: bytes) -> np.ndarray:
    return np.frombuffer(data, "<u4", len(data) // 8 * 2).reshape(-1, 2)


def _halves_are_swapped(data: bytes) -> bool:
    """An IMX636 sends the high half of a word first. A time word shows which: its other half is zero."""
    halves = _halves(data)
    time_words = ((halves >> 28 == 8) & (halves[:, ::-1] == 0)).sum(axis=0)
    return bool(time_words[0] > time_words[1])
