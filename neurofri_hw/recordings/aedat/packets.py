"""The header and packets that AEDAT 4 files and DV's network stream share. The layout is in docs/formats.md.

Ref: the description of the container in docs.rs/eventcv-core (io/aedat4.rs). The tests compare us with dv-processing.
"""

import json
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any
from xml.etree import ElementTree

import lz4.frame
import numpy as np
from flatbuffers.table import Table

from neurofri_hw.core.events import MAX_PIXELS, MAX_SIDE, EventBatch, Gap

MAX_HEADER = 16 << 20
MAX_PACKET = 128 << 20
MOST_INDEXED = 1 << 18  # packets; a longer index is passed over, so that memory stays bounded
PACKET_HEAD = struct.Struct("<ii")  # stream, size
EVENT = np.dtype({"names": ["t", "x", "y", "on"], "formats": ["<i8", "<i2", "<i2", "u1"], "itemsize": 16})
NONE, LZ4, LZ4_HIGH, ZSTD, ZSTD_HIGH = range(5)
RISING_EDGE = 1
START_OF_PERIOD = {RISING_EDGE, 3, 4}  # also an external pulse, and the camera's own generator rising
# Fields that our recorder adds to an event packet. Other readers pass over them.
MARKS_SLOT, LEVELS_SLOT, TICKS_SLOT = 8, 9, 10


Bytes = bytes | memoryview


class Damaged(Exception):
    """These bytes are not what they claim to be."""


@dataclass(frozen=True)
class Stream:
    number: int
    kind: str  # EVTS, TRIG, FRME, IMUS, ...
    name: str
    details: dict[str, str]

    @property
    def camera(self) -> str:
        return self.details.get("source", "")

    @property
    def size(self) -> tuple[int, int]:
        try:
            width, height = int(self.details["sizeX"]), int(self.details["sizeY"])
        except (KeyError, ValueError):
            raise Damaged("the header gives no sensor size") from None
        if not (0 < width <= MAX_SIDE and 0 < height <= MAX_SIDE and width * height <= MAX_PIXELS):
            raise Damaged(f"the header gives an impossible sensor size, {width}x{height}")
        return width, height


@dataclass(frozen=True)
class Header:
    compression: int
    table_position: int  # where the packets end, or -1 if the writer never finished
    streams: dict[int, Stream]


@contextmanager
def _parsing(what: str) -> Iterator[None]:
    try:
        yield
    except (struct.error, TypeError, ValueError, LookupError, RuntimeError, OverflowError, SyntaxError):
        raise Damaged(f"{what} is damaged") from None


def _slot(table: Table, slot: int) -> int:
    return int(table.Offset(4 + 2 * slot))


def _scalar(table: Table, slot: int, code: str, default: int) -> int:
    offset = _slot(table, slot)
    return int(struct.unpack_from(code, table.Bytes, table.Pos + offset)[0]) if offset else default


def _vector(table: Table, slot: int, dtype: Any) -> np.ndarray | None:
    offset = _slot(table, slot)
    return np.frombuffer(table.Bytes, dtype, table.VectorLen(offset), table.Vector(offset)) if offset else None


def _root(buffer: Bytes, start: int, identifier: bytes) -> Table:
    if buffer[start + 4 : start + 8] != identifier:
        raise ValueError
    return Table(buffer, start + struct.unpack_from("<I", buffer, start)[0])


def parse_header(buffer: bytes) -> Header:
    with _parsing("the header"):
        table = _root(buffer, 0, b"IOHE")
        text = table.String(table.Pos + _slot(table, 2)).decode(errors="replace")
        if "<!" in text:  # no writer declares entities, and they can expand without bound
            raise ValueError
        streams = {}
        for node in ElementTree.fromstring(text).iterfind("node[@name='outInfo']/node"):
            own, details = (
                {attr.get("key", ""): attr.text or "" for attr in node.iterfind(path)}
                for path in ("attr", "node[@name='info']/attr")
            )
            number = int(node.get("name", ""))
            streams[number] = Stream(number, own["typeIdentifier"], own.get("originalOutputName", ""), details)
        compression = _scalar(table, 0, "<i", NONE)
        if not NONE <= compression <= ZSTD_HIGH:
            raise ValueError
        return Header(compression, _scalar(table, 1, "<q", -1), streams)


def decompress(body: Bytes, compression: int) -> Bytes:
    """A packet's flatbuffer, with its size in front. Never more than MAX_PACKET bytes."""
    with _parsing("a packet"):
        if compression in (LZ4, LZ4_HIGH):
            body = _unpack_lz4(body)
        elif compression != NONE:
            body = _unpack_zstd(body)
        if struct.unpack_from("<I", body)[0] != len(body) - 4:
            raise ValueError
        return body


def _unpack_lz4(body: Bytes) -> bytes:
    context, rest, pieces, total = lz4.frame.create_decompression_context(), memoryview(body), [], 0
    while total <= MAX_PACKET:
        piece, used, finished = lz4.frame.decompress_chunk(context, rest, min(4 * len(body) + 65536, MAX_PACKET))
        pieces.append(piece)
        if finished:
            return b"".join(pieces)
        if not piece and not used:
            break
        rest, total = rest[used:], total + len(piece)
    raise ValueError


def _unpack_zstd(body: Bytes) -> bytes:
    import zstandard

    try:
        reader = zstandard.ZstdDecompressor(max_window_size=MAX_PACKET).stream_reader(body)
        prefix = reader.read(4)
        size = struct.unpack("<I", prefix)[0]
        if size > MAX_PACKET:
            raise ValueError
        return prefix + reader.read(size + 1)
    except zstandard.ZstdError:
        raise ValueError from None


def _is_all_read(table: Table, events: np.ndarray) -> bool:
    """The events end a packet. DV writes no checksum, so only this shows a count that is too low."""
    end = table.Vector(_slot(table, 0)) + events.nbytes if _slot(table, 0) else table.Pos
    return bool(len(table.Bytes) - end < EVENT.itemsize)


def parse_events(buffer: Bytes, ours: bool = False) -> EventBatch:
    """The columns are views of the packet. With `ours`, the recorder's added fields are read too."""
    with _parsing("a packet"):
        table = _root(buffer, 4, b"EVTS")
        events = _vector(table, 0, EVENT)
        events = np.empty(0, EVENT) if events is None else events
        if not ours and not _is_all_read(table, events):
            raise ValueError
        columns = events["x"], events["y"], events["on"] != 0
        if not ours:
            return EventBatch(events["t"], *columns)
        text = _vector(table, MARKS_SLOT, np.uint8)
        marks = {} if text is None else dict(json.loads(text.tobytes()))
        levels, ticks = _vector(table, LEVELS_SLOT, "<f8"), _vector(table, TICKS_SLOT, "<i8")
        if any(column is not None and len(column) != len(events) for column in (levels, ticks)):
            raise ValueError
        return EventBatch(
            events["t"] if ticks is None else ticks,
            *columns,
            levels,
            tuple(map(int, marks.get("triggers", ()))),
            tuple(Gap(int(start), int(end), str(reason)) for start, end, reason in marks.get("gaps", ())),
            int(marks["until"]) if "until" in marks else None,
            bool(marks.get("restart")),
        )


def parse_index(buffer: Bytes, stream: int) -> set[int]:
    """Where the bodies of the stream's packets begin. It has an entry for each packet, so all are read at once."""
    with _parsing("the index"):
        table = _root(buffer, 4, b"FTAB")
        offsets = _vector(table, 0, "<u4")
        if offsets is None or len(offsets) > MOST_INDEXED:
            return set()

        def at(places: np.ndarray, code: str) -> np.ndarray:
            size = np.dtype(code).itemsize
            return np.ndarray(len(buffer) - size + 1, code, buffer, strides=(1,))[places].astype(np.int64)

        entries = table.Vector(_slot(table, 0)) + 4 * np.arange(len(offsets)) + offsets
        slots = entries - at(entries, "<i4") + 4
        positions, streams = at(entries + at(slots, "<u2"), "<i8"), at(entries + at(slots + 2, "<u2"), "<i4")
        return set(positions[streams == stream].tolist())


def parse_triggers(buffer: Bytes) -> list[int]:
    """The times of the triggers that can start a period."""
    with _parsing("a packet"):
        table = _root(buffer, 4, b"TRIG")
        offset = _slot(table, 0)
        places = range(table.Vector(offset), table.Vector(offset) + 4 * table.VectorLen(offset), 4) if offset else ()
        triggers = (Table(buffer, table.Indirect(place)) for place in places)
        return [_scalar(one, 0, "<q", 0) for one in triggers if _scalar(one, 1, "<b", 0) in START_OF_PERIOD]
