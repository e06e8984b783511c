"""Events as AEDAT 4 bytes. A file is valid after every packet, and gains its index when it is closed."""

import json
import struct
from html import escape

import lz4.frame
import numpy as np
from flatbuffers import Builder

from neurofri_hw.core.events import MICROSECONDS, EventBatch, SourceInfo
from neurofri_hw.recordings.aedat import packets as dv_packets
from neurofri_hw.recordings.aedat.packets import EVENT, PACKET_HEAD
from neurofri_hw.recordings.aedat.version4 import FORMAT_VERSION, MAGIC, METADATA_KEY

EVENTS, TRIGGERS = 0, 1
_INDEX_ENTRY = struct.Struct("<qiiqqq")  # position, stream, size, count, first time, last time


class Aedat4Encoder:
    def __init__(self, info: SourceInfo) -> None:
        self._info, self._per_microsecond = info, info.ticks_per_second // MICROSECONDS
        self._index = bytearray()
        self._latest: int | None = None
        self._position = len(self.header())

    def header(self, finished: bool = False) -> bytes:
        info = self._info
        notes = {"version": FORMAT_VERSION, "ticks_per_second": info.ticks_per_second, "size_known": info.size_known}
        ours = json.dumps(notes | {"settings": info.settings, "rig": info.rig_text})
        source = "".join(letter for letter in info.sensor or "unknown" if letter.isprintable())
        details = {"sizeX": info.width, "sizeY": info.height, "source": source, METADATA_KEY: ours}
        streams = _describe(EVENTS, "events", "EVTS", details)
        if info.has_triggers:
            streams += _describe(TRIGGERS, "triggers", "TRIG", {"source": source})
        builder = Builder()
        builder.ForceDefaults(True)  # the header is rewritten in place, so its size must not change
        text = builder.CreateString(f'<dv version="2.0"><node name="outInfo" path="/outInfo/">{streams}</node></dv>')
        builder.StartObject(3)
        builder.PrependInt64Slot(1, self._position if finished else -1, -1)
        builder.PrependUOffsetTRelativeSlot(2, text, 0)
        builder.PrependInt32Slot(0, dv_packets.LZ4, 0)
        builder.FinishSizePrefixed(builder.EndObject(), b"IOHE")
        return MAGIC + bytes(builder.Output())

    def encode(self, batch: EventBatch) -> bytes:
        times = batch.t if self._per_microsecond == 1 else batch.t // self._per_microsecond
        if self._latest is None and not len(batch):
            self._latest = min((*batch.triggers, *(gap.start for gap in batch.gaps)), default=batch.until or 0)
            self._latest //= self._per_microsecond
        first, self._latest = (int(times[0]), int(times[-1])) if len(batch) else (self._latest or 0, self._latest or 0)
        data = self._packet(EVENTS, self._events(batch, times), len(batch), first, self._latest)
        if batch.triggers and self._info.has_triggers:
            stamps = [time // self._per_microsecond for time in batch.triggers]
            data += self._packet(TRIGGERS, _triggers(stamps), len(stamps), stamps[0], stamps[-1])
        return data

    def footer(self) -> bytes:
        builder, entries = Builder(2 * len(self._index) + 64), []
        for position, stream, size, count, first, last in _INDEX_ENTRY.iter_unpack(self._index):
            builder.StartObject(5)
            for slot, value in ((4, last), (3, first), (2, count), (0, position)):
                builder.PrependInt64Slot(slot, value, 0)
            builder.Prep(4, 8)
            builder.PrependInt32(size)
            builder.PrependInt32(stream)
            builder.PrependStructSlot(1, builder.Offset(), 0)
            entries.append(builder.EndObject())
        return bytes(lz4.frame.compress(_list_of(builder, entries, b"FTAB")))

    def _packet(self, stream: int, buffer: bytes | memoryview, count: int, first: int, last: int) -> bytes:
        body = bytes(lz4.frame.compress(buffer, content_checksum=True))
        self._index += _INDEX_ENTRY.pack(self._position + PACKET_HEAD.size, stream, len(body), count, first, last)
        self._position += PACKET_HEAD.size + len(body)
        return PACKET_HEAD.pack(stream, len(body)) + body

    def _events(self, batch: EventBatch, times: np.ndarray) -> memoryview:
        builder = Builder(16 * len(batch) + 256)
        builder.StartVector(EVENT.itemsize, len(batch), 8)
        builder.head -= EVENT.itemsize * len(batch)
        events = np.frombuffer(builder.Bytes, EVENT, len(batch), builder.head)
        events["t"], events["x"], events["y"], events["on"] = times, batch.x, batch.y, batch.on
        vectors = {0: builder.EndVector()}
        marks = {"triggers": batch.triggers, "gaps": batch.gaps, "restart": batch.restart}
        marks = {key: value for key, value in marks.items() if value}
        if text := marks | ({} if batch.until is None else {"until": batch.until}):
            vectors[dv_packets.MARKS_SLOT] = builder.CreateString(json.dumps(text))
        if batch.level is not None:
            vectors[dv_packets.LEVELS_SLOT] = builder.CreateNumpyVector(batch.level)
        if self._per_microsecond > 1:
            vectors[dv_packets.TICKS_SLOT] = builder.CreateNumpyVector(batch.t)
        builder.StartObject(max(vectors) + 1)
        for slot, vector in vectors.items():
            builder.PrependUOffsetTRelativeSlot(slot, vector, 0)
        builder.FinishSizePrefixed(builder.EndObject(), b"EVTS")
        return memoryview(builder.Bytes)[builder.Head() :]


def _describe(number: int, name: str, kind: str, details: dict[str, object]) -> str:
    def attributes(values: dict[str, object]) -> str:
        return "".join(
            f'<attr key="{key}" type="{"int" if isinstance(value, int) else "string"}">'
            f"{escape(str(value), quote=False)}</attr>"
            for key, value in values.items()
        )

    own = {"compression": "LZ4", "originalModuleName": "neurofri", "originalOutputName": name}
    about = attributes({**own, "typeDescription": name, "typeIdentifier": kind})
    info = f'<node name="info" path="/outInfo/{number}/info/">{attributes(details)}</node>'
    return f'<node name="{number}" path="/outInfo/{number}/">{about}{info}</node>'


def _triggers(stamps: list[int]) -> bytes:
    builder, entries = Builder(), []
    for stamp in stamps:
        builder.StartObject(2)
        builder.PrependInt64Slot(0, stamp, 0)
        builder.PrependInt8Slot(1, dv_packets.RISING_EDGE, 0)
        entries.append(builder.EndObject())
    return _list_of(builder, entries, b"TRIG")


def _list_of(builder: Builder, entries: list[int], identifier: bytes) -> bytes:
    builder.StartVector(4, len(entries), 4)
    for entry in reversed(entries):
        builder.PrependUOffsetTRelative(entry)
    vector = builder.EndVector()
    builder.StartObject(1)
    builder.PrependUOffsetTRelativeSlot(0, vector, 0)
    builder.FinishSizePrefixed(builder.EndObject(), identifier)
    return bytes(builder.Output())
