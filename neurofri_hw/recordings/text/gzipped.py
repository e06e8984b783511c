"""Gzipped text, as far as it is sound."""

import gzip
import io
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO

from neurofri_hw.core.errors import RecordingError
from neurofri_hw.recordings.file_source import ABSURD, is_absurd

GZIP = b"\x1f\x8b\x08"


class Unpacking(io.RawIOBase):
    """A file that is cut short ends early, which `tell` is told. One that is altered cannot be trusted at all."""

    def __init__(self, file: BinaryIO, path: Path, tell: Callable[[str], None]) -> None:
        self._file, self._path, self._tell, self._unpacked = file, path, tell, gzip.GzipFile(fileobj=file)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        try:
            data = self._unpacked.read1(len(buffer))
        except EOFError:
            self._tell("the archive is cut short; what came before that was read")
            return 0
        except (gzip.BadGzipFile, zlib.error) as error:
            raise RecordingError(f"{self._path}: the gzip archive is damaged ({error}); copy it again") from None
        if is_absurd(self._unpacked.tell(), self._file.tell()):
            raise RecordingError(f"{self._path}: {ABSURD}")
        buffer[: len(data)] = data
        return len(data)


def unpacked_head(head: bytes) -> bytes:
    try:
        return zlib.decompressobj(zlib.MAX_WBITS | 16).decompress(head, 1 << 16) if head.startswith(GZIP) else b""
    except zlib.error:
        return b""
