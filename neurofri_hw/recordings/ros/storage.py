"""What the three containers of ROS messages share: their interface, and unpacking with a limit."""

import bz2
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory, gettempdir
from typing import BinaryIO, NamedTuple

import lz4.frame
import zstandard

from neurofri_hw.core.errors import RecordingError
from neurofri_hw.recordings.file_source import ABSURD, FileSource, is_absurd
from neurofri_hw.recordings.output import DISK_FULL

LARGEST_CHUNK = 64 << 20
BLOCK_BYTES = 1 << 20
MISSING = "messages that the index lists are missing, so the file is damaged"
UNCLOSED = "its recorder was killed, or it is cut short or damaged; its whole messages up to there were read"


class Stored(NamedTuple):
    """A message as a bag holds it."""

    message_type: str
    cdr: bool  # serialised for ROS 2
    logged_ns: int
    data: bytes


class Storage:
    """One file of a bag. `bag` takes its warnings, and `resources` whatever must be closed with it."""

    form: str

    def __init__(self, path: Path, bag: FileSource, resources: ExitStack) -> None:
        self.path, self._bag, self._resources = path, bag, resources
        self.topics: set[tuple[str, str]] = set()  # each one's name and type
        self.progress = 0.0

    def messages(self, topic: str) -> Iterator[Stored | None]:
        """In the order of their recording. None stands where damage has cost some."""
        raise NotImplementedError


def unpacked(data: bytes, compression: str) -> bytes:
    """Of data that is cut short, as much as can be had."""
    if compression in ("", "none"):
        return data
    if compression == "bz2":
        plain = bz2.BZ2Decompressor().decompress(data, LARGEST_CHUNK)
    elif compression == "lz4":
        plain = lz4.frame.LZ4FrameDecompressor().decompress(data, LARGEST_CHUNK)
    elif compression == "zstd":
        reader, blocks = zstandard.ZstdDecompressor().stream_reader(data, read_across_frames=True), list[bytes]()
        while len(blocks) * BLOCK_BYTES < LARGEST_CHUNK and (block := reader.read(BLOCK_BYTES)):
            blocks.append(block)
        plain = b"".join(blocks)
    else:
        raise ValueError(f"a chunk's compression, {compression[:20]!r}, is not known")
    if len(plain) >= LARGEST_CHUNK:
        raise ValueError(f"a chunk unpacks to over {LARGEST_CHUNK >> 20} MB")
    return bytes(plain)


@contextmanager
def scratch_copy(path: Path, resources: ExitStack) -> Iterator[Path]:
    """A name for a working copy of `path`, to be written in this block. It is deleted with `resources`."""
    try:
        yield Path(resources.enter_context(TemporaryDirectory(prefix="neurofri-")), "bag")
    except OSError as error:
        if error.errno not in DISK_FULL:
            raise
        remedy = "free some space, or set TMPDIR to a folder on a larger disk"
        raise RecordingError(f"{path}: {gettempdir()} has no room for a working copy of it; {remedy}") from None


def unpacked_file(file: BinaryIO, path: Path, resources: ExitStack) -> Path:
    """For a bag that was recorded with `--compression-mode file`."""
    file.seek(0)
    reader = zstandard.ZstdDecompressor().stream_reader(file, read_across_frames=True, closefd=False)
    with scratch_copy(path, resources) as copy, copy.open("wb") as plain:
        while block := reader.read(BLOCK_BYTES):
            if is_absurd(plain.tell(), file.tell()):
                raise RecordingError(f"{path}: {ABSURD}")
            plain.write(block)
    return copy
