"""ROS 1 bags, through rosbags. One that has no index is read record by record, with the same library's parts."""

import io
import os
from collections.abc import Iterator
from contextlib import ExitStack, closing, suppress
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

from neurofri_hw.recordings.file_source import FileSource
from neurofri_hw.recordings.ros.storage import LARGEST_CHUNK, MISSING, UNCLOSED, Storage, Stored, unpacked

MAGIC = b"#ROSBAG V2.0\n"


class _BoundedFile(io.BufferedReader):
    """Room is made for all that is asked for, so a damaged length must not ask for more than there is."""

    def read(self, size: int | None = -1) -> bytes:
        return super().read(min(size, os.fstat(self.fileno()).st_size) if size else size)


class _BoundedPath(type(Path())):  # type: ignore[misc]
    def open(self, *how: Any, **options: Any) -> _BoundedFile:
        return _BoundedFile(io.FileIO(self))


class Ros1Bag(Storage):
    form = "ROS 1 bag"

    def __init__(self, path: Path, bag: FileSource, resources: ExitStack) -> None:
        super().__init__(path, bag, resources)
        self._rosbags = bag.extra("rosbags.rosbag1.reader", "ros")
        self._reader = self._rosbags.Reader(_BoundedPath(path))
        self._unindexed: dict[int, tuple[str, str]] = {}  # each connection's topic and type
        try:
            self._reader.open()
        except self._rosbags.ReaderError:
            self._find_connections()
            if not self._unindexed:
                raise
            bag.warn(f"the bag has no index: {UNCLOSED}")
            self.topics = set(self._unindexed.values())
            return
        resources.enter_context(closing(self._reader))
        self.topics = {(one.topic, one.msgtype) for one in self._reader.connections}
        # rosbags would unpack a chunk whatever its size.
        names = {function: name for name, function in self._rosbags.decompressors.items()}
        self._reader.chunks = {
            place: chunk._replace(decompressor=partial(unpacked, compression=names[chunk.decompressor]))
            for place, chunk in self._reader.chunks.items()
        }

    @property
    def span_ns(self) -> tuple[int, int] | None:
        """When its first and last messages were recorded, if it has an index."""
        return None if self._unindexed else (self._reader.start_time, self._reader.end_time)

    def messages(self, topic: str) -> Iterator[Stored | None]:
        return self._scanned(topic) if self._unindexed else self._indexed(topic)

    def _indexed(self, topic: str) -> Iterator[Stored]:
        connections = [one for one in self._reader.connections if one.topic == topic]
        listed, done = sum(one.msgcount for one in connections), 0
        for connection, logged, data in self._reader.messages(connections) if connections else ():
            done += 1
            self.progress = done / listed
            yield Stored(connection.msgtype, False, logged, data)
        if done < listed:
            self._bag.warn(MISSING, listed - done)

    def _find_connections(self) -> None:
        for header, data in self._records(self._rosbags.RecordType.CONNECTION):
            details = self._rosbags.Header.read(io.BytesIO(len(data).to_bytes(4, "little") + data))
            topic = self._rosbags.normalize(header.get_string("topic"))
            self._unindexed[header.get_uint32("conn")] = topic, details.get_string("type")

    def _scanned(self, topic: str) -> Iterator[Stored | None]:
        for header, data in self._records(self._rosbags.RecordType.MSGDATA):
            name, message_type = self._unindexed[header.get_uint32("conn")]
            if name == topic:
                yield Stored(message_type, False, header.get_time("time"), data)
        yield None

    def _records(self, kind: int) -> Iterator[tuple[Any, bytes]]:
        """The header and data of each record of this kind, up to the first that is not whole."""
        length = self.path.stat().st_size
        damage = self._rosbags.ReaderError, OSError, RuntimeError  # the last two are bz2's and lz4's
        with _BoundedPath(self.path).open() as file, suppress(*damage):
            if file.read(len(MAGIC)) != MAGIC:
                return
            for header, data in self._walk(file):
                if header.get("encryptor"):
                    return
                if header.get_uint8("op") == kind:
                    self.progress = file.tell() / length
                    yield header, data

    def _walk(self, file: BinaryIO, in_chunk: bool = False) -> Iterator[tuple[Any, bytes]]:
        while file.read(1):
            file.seek(-1, os.SEEK_CUR)
            header, size = self._rosbags.Header.read(file), self._rosbags.read_uint32(file)
            if in_chunk or header.get_uint8("op") != self._rosbags.RecordType.CHUNK:
                yield header, self._rosbags.read_bytes(file, size)
                continue
            packed = file.read(size or LARGEST_CHUNK)  # a chunk's size stays zero until it is finished
            yield from self._walk(io.BytesIO(unpacked(packed, header.get_string("compression"))), in_chunk=True)
