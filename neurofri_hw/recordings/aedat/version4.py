"""AEDAT 4 files, whole or damaged. Why this does not go through dv-processing is in docs/formats.md.

Ref: see packets.py.
"""

import json
import struct
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from neurofri_hw.core.events import MICROSECONDS, EventBatch, Gap, SourceInfo, join
from neurofri_hw.core.threads import mapped_ahead
from neurofri_hw.recordings.aedat import packets as dv_packets
from neurofri_hw.recordings.aedat.packets import MAX_HEADER, MAX_PACKET, PACKET_HEAD, Damaged, Stream
from neurofri_hw.recordings.file_source import FileSource

MAGIC = b"#!AER-DAT4.0\r\n"
METADATA_KEY = "neurofri"
FORMAT_VERSION = 1
GROUP_BYTES = 1 << 19
_BODY_MAGIC = (b"EVTS", b"\x04\x22\x4d\x18", b"\x04\x22\x4d\x18", b"\x28\xb5\x2f\xfd", b"\x28\xb5\x2f\xfd")
_LOST = "part of the file is damaged"


class Aedat4(FileSource):
    def _open(self) -> None:
        head = self.read_at(0, len(MAGIC) + 4)
        size = struct.unpack_from("<i", head, len(MAGIC))[0] if len(head) == len(MAGIC) + 4 else -1
        if not head.startswith(MAGIC) or not 0 < size <= min(MAX_HEADER, self.length - len(head)):
            raise self.error("the header is cut short or damaged, so no event can be read; copy the file again")
        self._start = len(head) + size
        try:
            self._header = dv_packets.parse_header(self.read_at(len(head), size))
            self._events = self._choose()
            width, height = self._events.size
        except Damaged as damage:
            raise self.error(f"{damage}, so no event can be read; copy the file again") from None
        self._end = self._header.table_position
        if not self._start <= self._end <= self.length:
            cause = "its writer never closed it" if self._end < 0 else "it is cut short"
            self.warn(f"the file is incomplete ({cause}); every complete packet was kept")
            self._end = self.length
        self._ours = self._metadata()
        streams = self._header.streams.values()
        alone = sum(stream.kind == "EVTS" for stream in streams) == 1
        mine = (s for s in streams if s.kind == "TRIG" and (alone or s.camera == self._events.camera))
        self._triggers = next(mine, None)
        self.info = SourceInfo(
            str(self.path),
            "AEDAT 4.0",
            self._events.camera or None,
            width,
            height,
            self._ours.get("ticks_per_second", MICROSECONDS),
            size_known=bool(self._ours.get("size_known", True)),
            has_triggers=self._triggers is not None,
            settings=self._ours.get("settings", {}),
            rig_text=self._ours.get("rig"),
        )

    def _choose(self) -> Stream:
        streams = [stream for stream in self._header.streams.values() if stream.kind == "EVTS"]
        if not streams:
            held = ", ".join(sorted({stream.name or stream.kind for stream in self._header.streams.values()}))
            raise self.error(f"the file holds no event stream, only: {held[:200] or 'nothing'}; record events too")
        wanted = self.options.stream
        matches = [s for s in streams if wanted is None or wanted.lower() in (s.camera.lower(), s.name.lower())]
        matches = matches or [stream for stream in streams if wanted == str(stream.number)]
        if len(matches) != 1:
            choices = ", ".join(f"{stream.camera} (stream {stream.number})" for stream in streams[:8])
            raise self.error(f"the file's cameras are {choices}; choose one with --stream NAME or --stream NUMBER")
        return matches[0]

    def _metadata(self) -> dict[str, Any]:
        if METADATA_KEY not in self._events.details:
            return {}
        try:
            ours = dict(json.loads(self._events.details[METADATA_KEY]))
            if ours["version"] > FORMAT_VERSION:
                raise self.error(
                    f"written in recording format {ours['version']} by a later release; upgrade neurofri-hw"
                )
            rate, rig = ours["ticks_per_second"], ours["rig"]
            typed = isinstance(rate, int) and isinstance(ours["settings"], dict) and isinstance(rig, str | None)
            if typed and MICROSECONDS <= rate <= 10**18:
                return ours
        except (ValueError, TypeError, KeyError, RecursionError):
            pass
        raise self.error("the recorder's notes in the header are damaged; copy the file again")

    def _packets(self, stream: Stream) -> Iterator[bytes | None]:
        """The stream's packets, with None wherever some may be lost."""
        position, indexed = self._start, self._indexed(stream)
        while position < self._end:
            head = self.read_at(position, PACKET_HEAD.size)
            if self._is_packet(head, position):
                number, size = PACKET_HEAD.unpack(head)
                position += PACKET_HEAD.size
                if number == stream.number or position in indexed:
                    yield self.read_at(position, size)
                position += size
                continue
            position = self._next_packet(position + 1)
            if position < self._end or self._end == self._header.table_position:
                yield None

    def _indexed(self, stream: Stream) -> set[int]:
        """Where the index says that its packets are, since a damaged number can pass for another stream's."""
        try:
            index = dv_packets.decompress(self.read_at(self._end, MAX_HEADER), self._header.compression)
            return dv_packets.parse_index(index, stream.number)
        except Damaged:
            return set()

    def _is_packet(self, head: bytes, position: int) -> bool:
        if len(head) < PACKET_HEAD.size:
            return False
        number, size = PACKET_HEAD.unpack(head)
        return number in self._header.streams and 0 < size <= min(MAX_PACKET, self._end - position - len(head))

    def _next_packet(self, position: int) -> int:
        """Find our footing again from the way that a packet's body begins."""
        magic = _BODY_MAGIC[self._header.compression]
        lead = PACKET_HEAD.size + (8 if self._header.compression == dv_packets.NONE else 0)
        for base in range(position, self._end, 1 << 16):
            block, found = self.read_at(base, (1 << 16) + lead + 3), lead - 1
            while (found := block.find(magic, found + 1)) >= 0:
                if self._is_packet(block[found - lead : found - lead + PACKET_HEAD.size], base + found - lead):
                    return base + found - lead
        return self._end

    def _groups(self) -> Iterator[list[bytes | None]]:
        group: list[bytes | None] = []
        size = 0
        for body in self._packets(self._events):
            group.append(body)
            size += 512 + len(body or b"")
            if size >= GROUP_BYTES:
                yield group
                group, size = [], 0
        yield group

    def _unpack(self, group: list[bytes | None]) -> list[EventBatch | None]:
        """Runs of sound packets as batches, with None for each damaged one."""
        batches: list[EventBatch | None] = []
        run: list[EventBatch] = []
        for body in group:
            try:
                buffer = None if body is None else dv_packets.decompress(body, self._header.compression)
                batch = None if buffer is None else dv_packets.parse_events(buffer, bool(self._ours))
            except Damaged:
                batch = None
            if run and (batch is None or batch.restart):
                batches.append(join(run))
                run = []
            if batch is None:
                batches.append(None)
            else:
                run.append(batch)
        return [*batches, join(run)] if run else batches

    def _trigger_lists(self) -> Iterator[list[int]]:
        """Read apart from the events, because writers hold triggers back for a long time."""
        for body in self._packets(self._triggers) if self._triggers and not self._ours else ():
            try:
                if body is not None:
                    yield dv_packets.parse_triggers(dv_packets.decompress(body, self._header.compression))
            except Damaged:
                self.warn("damaged packets of triggers were left out", 1)

    def _read(self) -> Iterator[EventBatch]:
        trigger_lists, waiting, latest, lost = self._trigger_lists(), list[int](), None, False
        for batches in mapped_ahead(self._unpack, self._groups()):
            for batch in batches:
                if batch is None:
                    self.warn("damaged parts of the file were left out; their windows are gaps", not lost)
                    lost = True
                    continue
                if len(batch):
                    first, last = int(batch.t[0]), int(batch.t[-1])
                    if lost:
                        batch = replace(
                            batch, gaps=(Gap(first if latest is None else latest, first, _LOST), *batch.gaps)
                        )
                    latest, lost = last, False
                    while (not waiting or waiting[-1] <= last) and (more := next(trigger_lists, None)) is not None:
                        waiting += more
                    if due := bisect_right(waiting, last):
                        batch, waiting = replace(batch, triggers=tuple(waiting[:due])), waiting[due:]
                yield replace(batch, until=None) if lost else batch
        for triggers in (waiting, *trigger_lists):
            if triggers:
                yield EventBatch.of(triggers=tuple(triggers))
