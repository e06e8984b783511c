"""MCAP files, read record by record. rosbags needs the footer, which a killed recorder never writes, and neither it nor
the mcap package limits what a chunk unpacks to or goes on after a damaged one.

Ref: the MCAP File Format Specification, website/docs/spec/index.md in github.com/foxglove/mcap.
"""

import heapq
import struct
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from itertools import count
from math import inf
from pathlib import Path
from typing import NamedTuple
from zlib import crc32

import zstandard

from neurofri_hw.recordings.file_source import FileSource, open_file
from neurofri_hw.recordings.ros.messages import Cursor
from neurofri_hw.recordings.ros.storage import BLOCK_BYTES, MISSING, UNCLOSED, Storage, Stored, unpacked

MAGIC = b"\x89MCAP0\r\n"
FOOTER, SCHEMA, CHANNEL, MESSAGE, CHUNK, STATISTICS, DATA_END = 0x02, 0x03, 0x04, 0x05, 0x06, 0x0B, 0x0F
RECORD_HEAD = struct.Struct("<BQ")  # opcode, length
MESSAGE_HEAD = struct.Struct("<H4xQ8x")  # channel, log time
CHUNK_HEAD = struct.Struct("<QQQI")  # earliest and latest log times, unpacked size, CRC
FOOTER_FIELDS = struct.Struct("<Q8xI")  # the summary's start and its CRC
CRC_BYTES = 4
COUNTS_OFFSET = 42  # in the statistics, of each channel's count of messages
DAMAGE = (ValueError, struct.error, RuntimeError, zstandard.ZstdError)  # lz4 raises RuntimeError


class _Block(NamedTuple):
    """A chunk, or a message outside any."""

    earliest_ns: int
    position: int  # of its content
    length: int
    opcode: int
    has_crc: bool = False


class _Channel(NamedTuple):
    schema: int
    topic: str
    cdr: bool


class Mcap(Storage):
    form = "ROS 2 MCAP"

    def __init__(self, path: Path, bag: FileSource, resources: ExitStack) -> None:
        super().__init__(path, bag, resources)
        self._file, self._length = resources.enter_context(open_file(path)), path.stat().st_size
        self._schemas: dict[int, str] = {}
        self._channels: dict[int, _Channel] = {}
        self._listed: dict[int, int] = {}  # each channel's count of messages
        self._blocks: list[_Block] = []
        self._closed = False
        if self._read(0, len(MAGIC)) != MAGIC:
            raise ValueError("it does not begin as version 0 of MCAP does")
        with suppress(struct.error):  # a record's fields are cut short
            self._scan()
        if not self._closed:
            bag.warn(f"the MCAP file has no footer: {UNCLOSED}")
        # A summary that counts the messages must repeat every channel. Otherwise, any chunk may define one.
        if not self._listed or not self._schemas:
            self._define_from_chunks()
        self.topics = {(one.topic, self._schemas.get(one.schema, "")) for one in self._channels.values()}

    def _read(self, position: int, length: int) -> bytes:
        self._file.seek(position)
        return self._file.read(max(0, min(length, self._length - position)))

    def _crc(self, start: int, end: int) -> int:
        crc = 0
        for position in range(start, end, BLOCK_BYTES):
            crc = crc32(self._read(position, min(BLOCK_BYTES, end - position)), crc)
        return crc

    def _scan(self) -> None:
        """Finds the blocks without unpacking any, and checks the CRCs of the two sections."""
        position, in_summary, summary = len(MAGIC), False, list[tuple[int, bytes]]()
        reached = 0
        while position < self._length:
            opcode, length = RECORD_HEAD.unpack(self._read(position, RECORD_HEAD.size))
            start = position + RECORD_HEAD.size
            if opcode == CHUNK:
                earliest, latest, _, crc = CHUNK_HEAD.unpack(self._read(start, CHUNK_HEAD.size))
                # A chunk whose times are zero keeps its place in the file, so that any gap is where the damage is.
                earliest, reached = earliest or reached, latest or reached
                self._blocks.append(_Block(earliest, start, length, opcode, bool(crc)))
            elif not opcode or start + length > self._length:
                return
            elif opcode == MESSAGE:
                _, logged = MESSAGE_HEAD.unpack(self._read(start, MESSAGE_HEAD.size))
                self._blocks.append(_Block(logged, start, length, opcode))
            elif opcode == DATA_END:
                self._check_data(position, int.from_bytes(self._read(start, CRC_BYTES), "little"))
                in_summary = True
            elif opcode in (SCHEMA, CHANNEL, STATISTICS) and in_summary:
                summary.append((opcode, self._read(start, length)))
            elif opcode in (SCHEMA, CHANNEL, STATISTICS):
                self._define(opcode, self._read(start, length))
            elif opcode == FOOTER:
                self._closed = self._length - start - length <= len(MAGIC)
                self._take_summary(position, summary)
                return
            position = start + length

    def _check_data(self, end: int, crc: int) -> None:
        if not crc or crc == self._crc(0, end):
            return
        if not all(block.has_crc for block in self._blocks):
            raise ValueError("its data fail their CRC, so any event may be wrong")
        self._bag.warn("the MCAP file fails its CRC; each chunk was checked by its own")

    def _take_summary(self, footer: int, records: list[tuple[int, bytes]]) -> None:
        fields = footer + RECORD_HEAD.size
        start, crc = FOOTER_FIELDS.unpack(self._read(fields, FOOTER_FIELDS.size))
        if crc and crc != self._crc(start or footer, fields + FOOTER_FIELDS.size - CRC_BYTES):
            self._bag.warn("the MCAP file's summary fails its CRC, and was not used")
            return
        for opcode, content in records:
            self._define(opcode, content)

    def _define(self, opcode: int, content: bytes) -> None:
        fields = Cursor(content, cdr=False)
        if opcode == SCHEMA:
            key = fields.number("H")
            self._schemas[key] = fields.text()
        elif opcode == CHANNEL:
            key = fields.number("H")
            self._channels[key] = _Channel(fields.number("H"), fields.text(), fields.text() != "ros1")
        elif opcode == STATISTICS:
            fields.block(COUNTS_OFFSET)
            self._listed = dict(struct.iter_unpack("<HQ", fields.block(fields.number())))

    def _define_from_chunks(self) -> None:
        damage = None
        for block in (block for block in self._blocks if block.opcode == CHUNK):
            try:
                for opcode, content in self._records(block):
                    if opcode in (SCHEMA, CHANNEL):
                        self._define(opcode, content)
            except DAMAGE as error:  # it is told of when its messages are wanted
                damage = damage or error
        if not self._channels and (damage or not self._closed):
            raise damage or ValueError("it ends before its first message")

    def _records(self, block: _Block) -> list[tuple[int, bytes]]:
        """Each one's opcode and content. A chunk that the file's end cuts short gives those that are whole."""
        content = self._read(block.position, block.length)
        if block.opcode == MESSAGE:
            return [(MESSAGE, content)]
        fields = Cursor(content, cdr=False)
        _, _, size, crc = CHUNK_HEAD.unpack(fields.block(CHUNK_HEAD.size))
        compression, packed_size = fields.text(), fields.number("Q")
        packed = fields.data[fields.place : fields.place + packed_size]
        plain, whole = unpacked(packed, compression), len(content) == block.length or len(packed) == packed_size
        if whole and (len(plain) != size or (crc and crc != crc32(plain))):
            raise ValueError("a chunk fails its CRC" if len(plain) == size else "a chunk is not of the size it says")
        if not packed_size and len(content) > fields.place:
            raise ValueError("a chunk's header is blank")
        records, place = [], 0
        while place + RECORD_HEAD.size <= len(plain):
            opcode, length = RECORD_HEAD.unpack_from(plain, place)
            start, place = place + RECORD_HEAD.size, place + RECORD_HEAD.size + length
            if not opcode:
                raise ValueError("a chunk holds zeros in place of a record")
            if place <= len(plain):
                records.append((opcode, plain[start:place]))
        if whole and place != len(plain):
            raise ValueError("a record runs beyond its chunk")
        return records

    def _messages_in(self, block: _Block, topic: str) -> Iterator[Stored]:
        for opcode, content in self._records(block):
            if opcode != MESSAGE:
                continue
            key, logged = MESSAGE_HEAD.unpack_from(content)
            if key not in self._channels:
                raise ValueError("a message has no channel")
            if (channel := self._channels[key]).topic == topic:
                yield Stored(self._schemas.get(channel.schema, ""), channel.cdr, logged, content[MESSAGE_HEAD.size :])

    def messages(self, topic: str) -> Iterator[Stored | None]:
        """Chunks may overlap in time, so a message waits until no later chunk can hold an earlier one."""
        waiting: list[tuple[int, int, Stored | None]] = []
        blocks, order, found = sorted(self._blocks), count(), 0
        for done, block in enumerate(blocks, 1):
            try:
                for stored in list(self._messages_in(block, topic)):
                    heapq.heappush(waiting, (stored.logged_ns, next(order), stored))
                    found += 1
            except DAMAGE as error:
                self._bag.warn(f"damaged parts of the MCAP file were left out, and are gaps: {error}", 1)
                heapq.heappush(waiting, (block.earliest_ns, next(order), None))
            self.progress = done / len(blocks)
            following = blocks[done].earliest_ns if done < len(blocks) else inf
            while waiting and waiting[0][0] <= following:
                yield heapq.heappop(waiting)[-1]
        listed = sum(self._listed.get(key, 0) for key, channel in self._channels.items() if channel.topic == topic)
        if found < listed:
            self._bag.warn(MISSING, listed - found)
        if not self._closed:
            yield None
