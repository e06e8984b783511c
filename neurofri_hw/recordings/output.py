"""Creating files without losing what is already there, and noticing a destination that takes nothing more."""

import errno
import io
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, cast

from neurofri_hw.core.errors import RecordingError

STANDARD_OUTPUT = Path("standard output")  # as messages name it
DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
STALL_S = 2.0  # a write that has waited so long is worth a warning
LONGEST_STALL_S = 10.0  # once a run has been asked to end, such a write is given up
PIPE_BYTES = 1 << 16  # are written to a pipe at once, so that a slow reader is not taken for a stalled one

_waiting: dict[Path, float] = {}  # since when each write that is under way has waited


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turns the system's complaints into ours. Only the reader of standard output may leave when it has seen enough."""
    try:
        yield
    except FileExistsError:
        raise RecordingError(f"{path} exists; choose another name, or overwrite it with --force") from None
    except FileNotFoundError:
        raise RecordingError(f"{path}: its folder does not exist; create it or choose another") from None
    except BrokenPipeError:
        if path == STANDARD_OUTPUT:
            raise
        raise RecordingError(
            f"{path}: its reader went away before the end; keep the reader running, or write to a file"
        ) from None
    except OSError as error:
        if error.errno in DISK_FULL:
            raise RecordingError(f"{path}: the disk is full; what was written is kept; free some space") from None
        raise RecordingError(f"{path}: cannot be written ({error.strerror}); choose another place") from None


def stalls() -> dict[Path, float]:
    """For how many seconds each destination has kept this process waiting. Any thread may ask."""
    now = time.monotonic()
    return {path: now - since for path, since in _waiting.copy().items()}


def stall_warning(path: Path) -> str:
    return f"{path} has stalled, and writing waits for it; check its disk or its reader, or press Ctrl-C twice"


def given_up(path: Path) -> str:
    return f"{path} stalled and was given up, so it is incomplete; check its disk or its reader, and run again"


@contextmanager
def _waiting_for(path: Path) -> Iterator[None]:
    _waiting[path] = time.monotonic()
    try:
        yield
    finally:
        _waiting.pop(path, None)


class _Destination(io.FileIO):
    """A file whose waits show in `stalls`. A pipe waits for its reader even to open."""

    def __init__(self, path: Path, mode: str) -> None:
        with _waiting_for(path):
            super().__init__(path, mode)
        self._path, self._most = path, None if self.seekable() else PIPE_BYTES

    def write(self, data: Any) -> int:
        with _waiting_for(self._path):
            return super().write(memoryview(data)[: self._most])


def check_free(path: Path, force: bool) -> None:
    """Fail now, not after a long run, if the file may not be written."""
    with writing(path):
        if path.is_dir():
            raise IsADirectoryError(errno.EISDIR, "it is a folder")
        if path.is_file() and not force:
            raise FileExistsError
        if not path.parent.is_dir():
            raise FileNotFoundError


def open_new(path: Path, force: bool, buffering: int = -1) -> BinaryIO:
    with writing(path):
        file = _Destination(path, "wb" if force or (path.exists() and not path.is_file()) else "xb")
    return cast(BinaryIO, io.BufferedWriter(file) if buffering else file)


@contextmanager
def create(path: Path, force: bool) -> Iterator[BinaryIO]:
    with writing(path), open_new(path, force) as file:
        yield file
