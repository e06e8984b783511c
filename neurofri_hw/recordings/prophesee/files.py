"""RAW and DAT files: a header of lines that start with %, and then words or records.

Ref: docs.prophesee.ai/stable/data, "RAW File Format" and "DAT File Format".
"""

import re
from collections.abc import Iterator

import numpy as np

from neurofri_hw.core.events import EventBatch, SourceInfo
from neurofri_hw.recordings.aedat.version2 import Clock
from neurofri_hw.recordings.file_source import BATCH_EVENTS, FileSource

UNKNOWN_SIZE = (2048, 2048)  # all that 11-bit coordinates can reach
CHUNK_BYTES = 1 << 22
ENCODINGS = {"2": "evt2", "20": "evt2", "21": "evt2.1", "3": "evt3", "30": "evt3"}
DAT_RECORD, DAT_TRIGGERS = np.dtype([("time", "<u4"), ("address", "<u4")]), 0x0E
# For each version: the bits of x and of y, and the place of the polarity.
DAT_ADDRESSES = {"1": (9, 8, 17), "2": (14, 14, 28)}
_HEADER = re.compile(rb"(?:% (?!end\r?\n)[^\x00-\x08\n\x0e-\x1f]*\n)*(?:% end\r?\n)?")


class Prophesee(FileSource):
    def _open(self) -> None:
        head = self.read_at(0, 1 << 16)
        lines = _HEADER.match(head)
        assert lines is not None
        header, self._start = lines[0].decode("latin-1").lower(), lines.end()
        named = re.search(r"^% format evt([\d.]+)", header, re.M) or re.search(r"^% evt ([\d.]+)", header, re.M)
        self._encoding = ENCODINGS.get(named[1].replace(".", "")) if named else self._dat_version(header, head)
        if self._encoding is None:
            raise self.error("only EVT 2.0, 2.1 and 3.0 are read; convert it with Metavision's tools")
        sides = [re.search(rf"\b{side}[= ](\d{{1,9}})", header) for side in ("width", "height")]
        geometry = re.search(r"^% geometry (\d{1,9})x(\d{1,9})", header, re.M)
        size = [side[1] for side in sides if side] if all(sides) else geometry.groups() if geometry else None
        width, height = self.checked_size(*map(int, size or UNKNOWN_SIZE))
        name = f"Prophesee {self._encoding.upper()}"
        self.info = SourceInfo(
            str(self.path), name, None, width, height, size_known=bool(size), has_triggers=bool(named)
        )
        if self.options.stream and not self.options.stream.isdecimal():
            raise self.error(f"--stream {self.options.stream}: here it chooses a trigger input, so give its number")

    def _dat_version(self, header: str, head: bytes) -> str:
        """After its header come the type of the events, and the size of one."""
        if head[self._start + 1 : self._start + 2] != bytes([DAT_RECORD.itemsize]):
            raise self.error("the Prophesee header does not name the encoding; add its line, such as '% evt 2.0'")
        if head[self._start] == DAT_TRIGGERS:
            raise self.error("the file holds no events of pixels, only triggers; open the _cd or _td file")
        self._start += 2
        return "dat1" if re.search(r"^% version 1\b", header, re.M) else "dat2"

    def _read(self) -> Iterator[EventBatch]:
        assert self._encoding is not None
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


def _halves(data: bytes) -> np.ndarray:
    return np.frombuffer(data, "<u4", len(data) // 8 * 2).reshape(-1, 2)


def _halves_are_swapped(data: bytes) -> bool:
    """An IMX636 sends the high half of a word first. A time word shows which: its other half is zero."""
    halves = _halves(data)
    time_words = ((halves >> 28 == 8) & (halves[:, ::-1] == 0)).sum(axis=0)
    return bool(time_words[0] > time_words[1])
