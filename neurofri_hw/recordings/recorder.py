"""Writes a source to a file as it goes, so that a crash loses only the last moments."""

import time
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

from neurofri_hw.core.errors import RecordingError
from neurofri_hw.core.events import EventBatch, SourceInfo, join
from neurofri_hw.recordings.aedat.writer import Aedat4Encoder
from neurofri_hw.recordings.output import check_free, open_new, writing
from neurofri_hw.recordings.text.writer import CsvEncoder

FLUSH_INTERVAL_S = 0.25
PACKET_EVENTS = 1 << 15
_ENCODERS: dict[str, type[Aedat4Encoder | CsvEncoder]] = {".aedat4": Aedat4Encoder, ".csv": CsvEncoder}


def check_target(path: Path, force: bool) -> None:
    if path.suffix.lower() not in _ENCODERS:
        raise RecordingError(f"{path}: a recording is written as .aedat4 or .csv; change the name's ending")
    check_free(path, force)


class Recorder:
    """Live sources deliver empty batches in silence, and those drive the flushing too."""

    def __init__(self, path: Path, info: SourceInfo, force: bool = False) -> None:
        check_target(path, force)
        self.path, self._force, self._encoder = path, force, _ENCODERS[path.suffix.lower()](info)
        self.written = 0  # events that the destination has taken
        self._file: BinaryIO | None = None
        self._closed = False
        self._waiting: list[EventBatch] = []
        self._count, self._flushed = 0, time.monotonic()
        if not path.is_fifo():  # a pipe waits for its reader, and that is left to the thread that writes
            self._opened()

    def write(self, batch: EventBatch) -> None:
        self._opened()
        if batch.restart:
            self._flush()
        if len(batch) or batch.triggers or batch.gaps or batch.restart or batch.until is not None:
            self._waiting.append(batch)
            self._count += len(batch)
        if time.monotonic() - self._flushed < FLUSH_INTERVAL_S and self._count < PACKET_EVENTS:
            return
        if self._count or any(waiting.triggers or waiting.gaps for waiting in self._waiting):
            self._flush()
        elif self._waiting:  # a bare heartbeat can wait, which spares other readers an empty packet
            self._waiting = [join(self._waiting)]

    def close(self) -> None:
        if self._closed:
            return
        file = self._opened()
        self._flush()
        self._put(self._encoder.footer())
        if self.path.is_file():
            file.seek(0)
            self._put(self._encoder.header(finished=True))
        self._closed = True
        with writing(self.path):
            file.close()

    def _opened(self) -> BinaryIO:
        if self._file is None:
            self._closed = True  # unless it opens, there is nothing to finish
            self._file = open_new(self.path, self._force, buffering=0)
            self._closed = False
            self._put(self._encoder.header())
        return self._file

    def _flush(self) -> None:
        waiting, self._waiting, self._count, self._flushed = self._waiting, [], 0, time.monotonic()
        if not waiting:
            return
        batch = join(waiting)
        starts = range(0, len(batch) or 1, 2 * PACKET_EVENTS)
        for start in starts:
            part = batch.select(slice(start, start + starts.step))
            part = replace(part, triggers=(), gaps=(), restart=False) if start else part
            self._put(self._encoder.encode(part if start == starts[-1] else replace(part, until=None)))
            self.written += len(part)

    def _put(self, data: bytes) -> None:
        file, rest = self._opened(), memoryview(data)
        try:
            with writing(self.path):
                while rest:
                    rest = rest[file.write(rest) :]
        except BaseException:  # Ctrl-C too: nothing may follow half a packet
            self._closed = True
            file.close()
            raise
