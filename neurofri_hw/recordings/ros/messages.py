"""Messages of events. They are unpacked here, since a general deserialiser makes an object of every event.

Ref: the README of github.com/ros-event-camera/event_camera_msgs, for the encoding "mono". The tests check the layout of
both messages against what rosbags serialises.
"""

import struct
from typing import NamedTuple

import numpy as np

from neurofri_hw.core.events import EventBatch

NANOSECONDS = 10**9
CDR_PADDING = 7  # bytes, at most, after the last field: CDR aligns nothing to more than eight
_FIELDS = {"names": ["x", "y", "seconds", "nanoseconds", "on"], "formats": ["<u2", "<u2", "<u4", "<u4", "u1"]}
ROS1_EVENT = np.dtype(_FIELDS)  # type: ignore[call-overload]
# CDR aligns each field by itself. So each event but the first starts two bytes early, in the last one's padding.
CDR_EVENT = np.dtype(_FIELDS | {"offsets": [0, 2, 6, 10, 14], "itemsize": 16})  # type: ignore[call-overload]


class Message(NamedTuple):
    counters: tuple[int, ...]  # EventPacket's `seq`, then that of ROS 1's header, of those that it has
    stamp_ns: int
    width: int
    height: int
    encoding: str  # "list" for dvs_msgs
    events: EventBatch | None  # in nanoseconds; None if they are still words in `data`
    data: bytes = b""


class Cursor:
    """Reads little-endian fields in turn. CDR aligns each to its size; ROS 1 and MCAP do not."""

    def __init__(self, data: bytes, cdr: bool) -> None:
        if cdr and data[:2] != b"\0\1":
            raise ValueError("a message is not little-endian CDR")
        self.data, self._cdr, self.place = bytes(data[4 * cdr :]), cdr, 0

    def number(self, code: str = "I") -> int:
        size = struct.calcsize(f"<{code}")
        self.place += -self.place % size * self._cdr + size
        return int(struct.unpack_from(f"<{code}", self.data, self.place - size)[0])

    def block(self, size: int) -> bytes:
        self.place += size
        if self.place > len(self.data):
            raise ValueError("a message is shorter than it says")
        return self.data[self.place - size : self.place]

    def text(self) -> str:
        return self.block(self.number()).rstrip(b"\0").decode(errors="replace")

    def last_block(self, size: int) -> bytes:
        if len(self.data) - self.place - size > (CDR_PADDING if self._cdr else 0):
            raise ValueError("a message is longer than it says")
        return self.block(size)


def holds_events(message_type: str) -> bool:
    return message_type.endswith(("/EventArray", "/EventPacket"))


def unpack(message_type: str, data: bytes, cdr: bool) -> Message:
    cursor = Cursor(data, cdr)
    counters: tuple[int, ...] = () if cdr else (cursor.number(),)
    stamp = cursor.number() * NANOSECONDS + cursor.number()
    cursor.block(cursor.number())  # the frame's name
    height, width = cursor.number(), cursor.number()
    if message_type.startswith(("event_camera_msgs", "event_array_msgs")):
        counters, time_base = (cursor.number("Q"), *counters), cursor.number("Q")
        encoding, big_endian = cursor.text(), cursor.number("B")
        words = cursor.last_block(cursor.number())
        if encoding != "mono" or big_endian:
            return Message(counters, stamp, width, height, "big-endian " * bool(big_endian) + encoding, None, words)
        packed = np.frombuffer(words, [("after", "<u4"), ("x", "<u2"), ("y_and_on", "<u2")])
        times, high = packed["after"].astype(np.int64) + time_base, packed["y_and_on"]
        batch = EventBatch.of(times, packed["x"], high & 0x7FFF, high >> 15)
        return Message(counters, stamp, width, height, encoding, batch)
    count = cursor.number()
    if cdr and count:
        body = cursor.last_block(CDR_EVENT.itemsize * count - 3)
        events = np.frombuffer(body[:4] + bytes(2) + body[4:] + bytes(1), CDR_EVENT)
    else:
        events = np.frombuffer(cursor.last_block(ROS1_EVENT.itemsize * count), ROS1_EVENT)
    times = events["seconds"].astype(np.int64) * NANOSECONDS + events["nanoseconds"]
    return Message(counters, stamp, width, height, "list", EventBatch.of(times, events["x"], events["y"], events["on"]))
