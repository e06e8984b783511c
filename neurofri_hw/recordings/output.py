"""Creating files without losing what is already there."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from neurofri_hw.core.errors import RecordingError


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turns the system's complaints into ours."""
    try:
        yield
    except FileExistsError:
        raise RecordingError(f"{path} exists; choose another name, or overwrite it with --force") from None
    except FileNotFoundError:
        raise RecordingError(f"{path}: its folder does not exist; create it or choose another") from None
    except BrokenPipeError:
        raise
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise RecordingError(f"{path}: the disk is full; what was written is kept; free some space") from None
        raise RecordingError(f"{path}: cannot be written ({error.strerror}); choose another place") from None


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
        return open(path, "wb" if force or (path.exists() and not path.is_file()) else "xb", buffering)


@contextmanager
def create(path: Path, force: bool) -> Iterator[BinaryIO]:
    with writing(path), open_new(path, force) as file:
        yield file
