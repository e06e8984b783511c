"""What every file reader shares: the handle, the options, and errors that name the file."""

import os
import stat
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any, BinaryIO

from neurofri_hw.core.errors import NeurofriError, RecordingError
from neurofri_hw.core.events import MAX_PIXELS, MAX_SIDE, EventBatch
from neurofri_hw.core.source import Source

BATCH_EVENTS = 1 << 17
# Events pack to a tenth or so. What unpacks to more than this ratio, beyond a first allowance, is not a recording.
MOST_PACKED, UNPACKED_ALLOWANCE = 200, 8 << 20
ABSURD = f"it unpacks to over {MOST_PACKED} times its size, as no recording does; if it is one, unpack it first"


def is_absurd(unpacked: int, packed: int) -> bool:
    return unpacked > MOST_PACKED * packed + UNPACKED_ALLOWANCE


@dataclass(frozen=True)
class ReadOptions:
    """What a user may have to say because the file does not."""

    stream: str | None = None
    sensor: str | None = None
    columns: str | None = None
    time_unit: str | None = None
    sample_rate: float | None = None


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

    def __init__(self, path: Path, options: ReadOptions, for_events: bool = True) -> None:
        super().__init__()
        self.path, self.options, self.file = path, options, open_file(path)
        self.resources = ExitStack()  # closed with the file
        self.length = os.fstat(self.file.fileno()).st_size
        try:
            if for_events:
                self._open()
        except BaseException:
            self.close()
            raise

    def _open(self) -> None:
        raise NotImplementedError

    def error(self, message: str) -> RecordingError:
        return RecordingError(f"{self.path}: {message}")

    def checked_size(self, width: int, height: int) -> tuple[int, int]:
        if not (0 < min(width, height) <= max(width, height) <= MAX_SIDE and width * height <= MAX_PIXELS):
            raise self.error(f"the header gives an impossible sensor size, {width}x{height}; the file is damaged")
        return width, height

    def chosen_stream(self, names: Sequence[str], wanted: str | None = None) -> str:
        """The one that --stream names, in whole or in part; or the only one. `wanted` stands in for --stream."""
        wanted = ((self.options.stream or "") if wanted is None else wanted).strip("/")
        matches = [name for name in names if name.strip("/") == wanted] or [name for name in names if wanted in name]
        if len(matches) != 1:
            cause = f"--stream {wanted} names no single stream" if wanted else "it holds several streams of events"
            raise self.error(f"{cause}; choose one of {', '.join(names[:20])} with --stream")
        return matches[0]

    def extra(self, module: str, name: str) -> Any:
        try:
            return import_module(module)
        except ImportError:
            raise self.error(f'this format needs the {name} extra: pip install "neurofri-hw[{name}]"') from None

    @contextmanager
    def library_errors(self, what: str) -> Iterator[None]:
        """A library may raise anything on a damaged file."""
        try:
            yield
        except NeurofriError:
            raise
        except Exception as error:
            cause = " ".join(str(error).split())[:150] or type(error).__name__
            raise self.error(f"the {what} is damaged or cut short ({cause}); copy it again") from None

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
        self.resources.close()
        self.file.close()
