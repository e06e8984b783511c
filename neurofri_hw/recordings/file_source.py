"""What every file reader shares: the handle, the options, and errors that name the file."""

import os
import stat
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from neurofri_hw.core.errors import RecordingError
from neurofri_hw.core.events import EventBatch
from neurofri_hw.core.source import Source

BATCH_EVENTS = 1 << 17


@dataclass(frozen=True)
class ReadOptions:
    """What a user may have to say because the file does not."""

    stream: str | None = None
    sensor: str | None = None
    columns: str | None = None
    time_unit: str | None = None


def open_file(path: Path) -> BinaryIO:
    try:
        if not stat.S_ISREG(path.stat().st_mode):
            raise RecordingError(f"{path}: not an ordinary file; name a file (or board:PORT for a serial port)")
        return path.open("rb")
    except FileNotFoundError:
        raise RecordingError(f"{path}: no such file; check the name and the folder") from None
    except OSError as error:
        raise RecordingError(f"{path}: cannot be read ({error.strerror}); check its name and permissions") from None


class FileSource(Source):
    """Subclasses set `info` in `_open`."""

    def __init__(self, path: Path, options: ReadOptions) -> None:
        super().__init__()
        self.path, self.options, self.file = path, options, open_file(path)
        self.length = os.fstat(self.file.fileno()).st_size
        try:
            self._open()
        except BaseException:
            self.file.close()
            raise

    def _open(self) -> None:
        raise NotImplementedError

    def error(self, message: str) -> RecordingError:
        return RecordingError(f"{self.path}: {message}")

    def read_at(self, position: int, count: int) -> bytes:
        self.file.seek(position)
        return self.file.read(max(0, min(count, self.length - position)))

    def __iter__(self) -> Iterator[EventBatch]:
        try:
            yield from super().__iter__()
        except OSError as error:
            raise self.error(f"reading failed ({error.strerror}); check the disk") from None

    @property
    def progress(self) -> float | None:
        try:
            return min(1.0, self.file.tell() / self.length)
        except ValueError:  # closed
            return 1.0

    def close(self) -> None:
        self.file.close()
