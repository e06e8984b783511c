"""The files of a bag, read as one. They are opened one at a time, since each may need a working copy."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path

from neurofri_hw.core.errors import RecordingError
from neurofri_hw.recordings.file_source import FileSource, open_file
from neurofri_hw.recordings.ros import layout
from neurofri_hw.recordings.ros.database import Database
from neurofri_hw.recordings.ros.mcap import Mcap
from neurofri_hw.recordings.ros.messages import NANOSECONDS, Message, holds_events, unpack
from neurofri_hw.recordings.ros.ros1 import Ros1Bag
from neurofri_hw.recordings.ros.storage import Storage, unpacked, unpacked_file

STORAGES: dict[bytes, type[Storage]] = {layout.ROS1: Ros1Bag, layout.MCAP: Mcap, layout.SQLITE: Database}
SPLIT_PAUSE_NS = NANOSECONDS  # a recorder goes on to its next file in less than this


class Parts:
    def __init__(self, bag: FileSource, is_metadata: bool) -> None:
        self._bag, self._resources = bag, bag.resources.enter_context(ExitStack())
        self._paths: list[Path | None] = []  # None for parts that are missing
        self._counts: dict[tuple[str, str], int] = {}  # of messages, as the metadata lists them
        self._storage: Storage | None = None
        self._index = 0  # of the part that `_storage` is
        self.form = "ROS bag"
        self.damage: RecordingError | None = None  # the first error that cost a part, or the rest of one
        if bag.path.is_dir():
            self._find(bag.path, bag.path / layout.METADATA)
        elif is_metadata:
            self._find(bag.path.parent, bag.path)
        else:
            self._take_alone(bag.path)

    def _metadata(self, path: Path) -> layout.Metadata | None:
        return layout.read_metadata(path, self._bag.extra("ruamel.yaml", "ros")) if os.path.isfile(path) else None

    def _find(self, folder: Path, metadata_file: Path) -> None:
        metadata = self._metadata(metadata_file)
        if metadata and (present := [part for part in metadata.parts if part.is_file()]):
            self._paths, self._counts = [part if part in present else None for part in metadata.parts], metadata.counts
            for part in metadata.parts:
                if part not in present:
                    self._bag.warn(f"the part {part.name} is missing, and is a gap; copy the whole folder again")
            listed = set(map(layout.part_name, metadata.parts))
            for part in layout.numbered_like(present[0]).values():
                if layout.part_name(part) not in listed:
                    self._bag.warn(f"{part.name} was left out, since the metadata omits it; run `ros2 bag reindex`")
            return
        numbered = layout.unlisted_parts(folder)
        for number, part in numbered.items():
            if number > 0 and number - 1 not in numbered:
                self._bag.warn(f"the part before {part.name} is missing, and is a gap")
                self._paths.append(None)
            self._paths.append(part)
        names = " to ".join(dict.fromkeys(numbered[number].name for number in (min(numbered), max(numbered))))
        self._bag.warn(f"no sound {layout.METADATA} lists the bag's files, so they were found by their names: {names}")

    def _take_alone(self, path: Path) -> None:
        """A part that is named is read alone, as ROS's own tools read it, but never passes for the whole."""
        self._paths = [path]
        storage, others = self._opened(0), layout.numbered_like(path)
        if isinstance(storage, Ros1Bag):
            if neighbour := self._neighbour(storage, others):
                remedy = "to read them all, name a folder that holds only the parts"
                self._bag.warn(f"this is only one part of a split bag, next to {neighbour.name}; {remedy}")
            return
        metadata = self._metadata(path.parent / layout.METADATA)
        listed = metadata.parts if metadata and path in metadata.parts else []
        if len(listed) > 1 or others:
            verb = "is" if len(listed) > 1 else "seems to be"
            remedy = f"to read them all, name its folder, {path.absolute().parent}"
            self._bag.warn(f"this {verb} only one part of a split bag; {remedy}")
        elif metadata and listed:
            self._counts = metadata.counts

    def _neighbour(self, storage: Ros1Bag, others: dict[int, Path]) -> Path | None:
        """People number separate ROS 1 bags too. Parts of one recording are those that follow on without a pause."""
        own = layout.part_name(storage.path)
        for step in (1, -1):
            if own and (path := others.get(own.number + step)):
                with suppress(RecordingError), self._bag.library_errors(self.form), ExitStack() as resources:
                    quiet = resources.enter_context(FileSource(path, self._bag.options, for_events=False))
                    earlier, later = (storage.span_ns, Ros1Bag(path, quiet, resources).span_ns)[::step]
                    if earlier is None or later is None or abs(later[0] - earlier[1]) < SPLIT_PAUSE_NS:
                        return path
        return None

    def _opened(self, index: int) -> Storage:
        if self._storage and index == self._index:
            return self._storage
        self._resources.close()
        self._storage, self._index, path = None, index, self._paths[index]
        assert path is not None
        with self._bag.library_errors(self._what(path)):
            with open_file(path) as file:
                packed = file.read(len(layout.ZSTD)) == layout.ZSTD
                plain = unpacked_file(file, path, self._resources) if packed else path
            with open_file(plain) as file:
                head = file.read(layout.MAGIC_BYTES)
            kind = next((kind for magic, kind in STORAGES.items() if head.startswith(magic)), None)
            if kind is None:
                raise ValueError("it is empty, or does not begin as a bag does")
            self.form = kind.form
        with self._bag.library_errors(self._what(path)):
            self._storage = kind(plain, self._bag, self._resources)
        return self._storage

    def _what(self, path: Path) -> str:
        return self.form if path == self._bag.path else f"part {path.name}"

    def topics(self) -> set[tuple[str, str]]:
        """Each one's name and type. A topic may first appear in any part."""
        if self._counts and len(self._paths) > 1:
            return set(self._counts)
        found: set[tuple[str, str]] = set()
        for index in reversed([index for index, path in enumerate(self._paths) if path]):  # the first is left open
            try:
                found |= self._opened(index).topics
            except RecordingError as error:
                self.damage = error
        return found

    @property
    def progress(self) -> float:
        return (self._index + (self._storage.progress if self._storage else 0)) / len(self._paths)

    def messages(self, topic: str) -> Iterator[Message | None]:
        """None stands where some are known to be lost."""
        found, latest_ns = 0, None
        for index, path in enumerate(self._paths):
            if path is None:
                yield None
                continue
            # Files that no metadata joins may be separate recordings.
            join_ns = None if self._counts else latest_ns
            try:
                with self._bag.library_errors(self._what(path)):
                    for stored in self._opened(index).messages(topic):
                        if stored is None:
                            yield None
                        elif holds_events(stored.message_type):
                            if join_ns is not None and abs(stored.logged_ns - join_ns) >= SPLIT_PAUSE_NS:
                                self._bag.warn(f"{path.name} does not follow on from the file before it; that is a gap")
                                yield None
                            found, latest_ns, join_ns = found + 1, stored.logged_ns, None
                            # `--compression-mode message` is told by content: CDR begins with a zero.
                            packed = stored.cdr and stored.data.startswith(layout.ZSTD)
                            data = unpacked(stored.data, "zstd") if packed else stored.data
                            message = unpack(stored.message_type, data, stored.cdr)
                            yield message._replace(stamp_ns=message.stamp_ns or stored.logged_ns)
            except RecordingError as error:
                self.damage = self.damage or error
                self._bag.warn(f"reading stopped early: {error}")
                yield None
        listed = sum(count for (name, _), count in self._counts.items() if name == topic)
        if found < listed:
            self._bag.warn(f"messages that {layout.METADATA} lists are missing from the bag's files", listed - found)
