"""The three containers of ROS messages, through rosbags."""

import bz2
import io
import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, closing
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any
from unittest.mock import patch

import lz4.frame
import zstandard

from neurofri_hw.core.errors import RecordingError
from neurofri_hw.core.events import MICROSECONDS, EventBatch, SourceInfo
from neurofri_hw.recordings.file_source import FileSource
from neurofri_hw.recordings.prophesee.files import UNKNOWN_SIZE
from neurofri_hw.recordings.ros.messages import NANOSECONDS, Message, holds_events, unpack

LARGEST_CHUNK = 64 << 20
# rosbags would unpack a chunk whatever its size. These stop at the limit.
BOUNDED = {
    "bz2": lambda data, *_: bz2.BZ2Decompressor().decompress(data, LARGEST_CHUNK),
    "lz4": lambda data, *_: lz4.frame.LZ4FrameDecompressor().decompress(data, LARGEST_CHUNK),
    "zstd": lambda data, *_: zstandard.ZstdDecompressor().stream_reader(data).read(LARGEST_CHUNK),
}


def _bounded(name: str) -> Any:
    def unpacked(*given: Any) -> bytes:
        if len(data := BOUNDED[name](*given)) >= LARGEST_CHUNK:
            raise ValueError(f"a chunk unpacks to over {LARGEST_CHUNK >> 20} MB")
        return bytes(data)

    return unpacked


class _BoundedFile(io.BufferedReader):
    """Room is made for all that is asked for, so a damaged length must not ask for more than there is."""

    def read(self, size: int | None = -1) -> bytes:
        return super().read(min(size, os.fstat(self.fileno()).st_size) if size else size)


class _BoundedPath(type(Path())):  # type: ignore[misc]
    def open(self, *how: Any, **options: Any) -> _BoundedFile:
        return _BoundedFile(io.FileIO(self))


class _Container(FileSource):
    form: str
    module: str
    reader: str
    decompressors: str = ""  # the module's table of them
    cdr = True

    def _guarded(self) -> AbstractContextManager[Any]:
        table = getattr(self._module, self.decompressors) if self.decompressors else {}
        return patch.dict(table, {name: _bounded(name) for name in BOUNDED if name in table})

    def _open(self) -> None:
        self._module, self._done = self.extra(f"rosbags.{self.module}", "ros"), 0
        with self.library_errors(self.form), self._guarded():
            self._reader = getattr(self._module, self.reader)(_BoundedPath(self.path))
            self._reader.open()
            self.resources.enter_context(closing(self._reader))
        connections = [one for one in self._reader.connections if holds_events(one.msgtype)]
        if not connections:
            topics = ", ".join(sorted({one.topic for one in self._reader.connections}))[:200] or "none"
            raise self.error(f"no topic holds events of dvs_msgs or event_camera_msgs; its topics are {topics}")
        topic = self.chosen_stream(sorted({one.topic for one in connections}))
        self._connections = [one for one in connections if one.topic == topic]
        self._listed = sum(one.msgcount for one in self._connections)
        messages = self.resources.enter_context(closing(self._unpacked()))
        first = next((one for one in messages if one.data or one.events), None)
        if first is None:
            raise self.error(f"the topic {topic} has no events; record it again")
        if first.events is None and first.encoding != "evt3":
            raise self.error(f"its events are encoded as {first.encoding[:40]}; only evt3, mono and dvs_msgs are read")
        self._messages, sized = chain([first], messages), bool(first.width and first.height)
        rate = NANOSECONDS if first.events and (first.events.t % (NANOSECONDS // MICROSECONDS)).any() else MICROSECONDS
        size = self.checked_size(first.width, first.height) if sized else UNKNOWN_SIZE
        self.info = SourceInfo(str(self.path), self.form, None, *size, rate, sized, has_triggers=first.events is None)

    def _unpacked(self) -> Any:
        with self.library_errors(self.form), closing(self._reader.messages(self._connections)) as stored:
            while True:
                with self._guarded():
                    found = next(stored, None)
                if found is None:
                    return
                self._done += 1
                yield unpack(found[0].msgtype, found[-1], self.cdr)

    @property
    def progress(self) -> float | None:
        return min(1.0, self._done / max(self._listed, 1))

    def _sound_messages(self) -> Iterator[Message]:
        try:
            yield from self._messages
        except RecordingError as error:
            self.warn(f"reading stopped early: {error}")
            return
        if self._done < self._listed:
            self.warn("messages that the index lists are missing, so the file is damaged", self._listed - self._done)

    def _read(self) -> Iterator[EventBatch]:
        if self.info.has_triggers:
            from neurofri_hw.recordings.prophesee.decoder import WordDecoder

            decoder = WordDecoder("evt3", self.warn)
            for message in self._sound_messages():
                yield from decoder.push(message.data)
            yield from decoder.push(b"", final=True)
            return
        tick = NANOSECONDS // self.info.ticks_per_second
        for events in (message.events for message in self._sound_messages() if message.events):
            yield replace(events, t=(events.t + tick // 2) // tick)


class Bag(_Container):
    form, module, reader, decompressors, cdr = "ROS 1 bag", "rosbag1.reader", "Reader", "decompressors", False


class Mcap(_Container):
    form, module, reader, decompressors = "ROS 2 MCAP", "rosbag2.storage_mcap", "McapReader", "DECOMPRESSORS"


class Database(_Container):
    form, module, reader = "ROS 2 database", "rosbag2.storage_sqlite3", "Sqlite3Reader"
