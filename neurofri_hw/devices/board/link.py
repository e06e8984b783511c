"""Frames and commands of the comparator board. The protocol is in docs/protocol.md."""

import struct
import zlib
from collections import deque

from neurofri_hw.devices.serial_port import Port

BAUD = 1_000_000
PROTOCOL_VERSION = 1
IDENTIFY, CONFIGURE, TABLE, START, STOP, HELLO, ACK, DATA = 1, 2, 3, 4, 5, 0x81, 0x82, 0x90
DONE, BUSY = 0, 3
LONGEST_FRAME = 512
REPLY_WAIT_S = 0.25


def framed(payload: bytes) -> bytes:
    body = payload + struct.pack("<I", zlib.crc32(payload))
    return b"\xc0%b\xc0" % body.replace(b"\xdb", b"\xdb\xdd").replace(b"\xc0", b"\xdb\xdc")


class Deframer:
    """Anything that is not a sound frame is dropped; sequence numbers show what went with it."""

    def __init__(self) -> None:
        self._unfinished = b""

    def push(self, data: bytes) -> list[bytes]:
        *frames, rest = (self._unfinished + data).split(b"\xc0")
        self._unfinished = rest[:LONGEST_FRAME]
        bodies = (
            f.replace(b"\xdb\xdc", b"\xc0").replace(b"\xdb\xdd", b"\xdb") for f in frames if 6 <= len(f) < LONGEST_FRAME
        )
        return [body[:-4] for body in bodies if len(body) >= 6 and zlib.crc32(body) == 0x2144DF1C]


class Link:
    def __init__(self, port: Port) -> None:
        self.port, self.tag, self.heard_anything = port, 0, False
        self._deframer = Deframer()
        self._frames: deque[bytes] = deque()

    def receive(self) -> list[bytes]:
        frames = list(self._frames) or self._read()
        self._frames.clear()
        return frames

    def send(self, kind: int, arguments: bytes = b"") -> None:
        self.tag = self.tag % 255 + 1  # 0 marks the greeting of a board that has just started
        self.port.write(framed(bytes([kind, self.tag]) + arguments))

    def ask(self, kind: int, arguments: bytes = b"", tries: int = 4) -> bytes | None:
        """The reply after its type and tag, or None. Frames that come before it are dropped."""
        self.send(kind, arguments)
        wanted = bytes([HELLO if kind == IDENTIFY else ACK, self.tag])
        for attempt in range(tries):
            if attempt:
                self.port.write(framed(bytes([kind, self.tag]) + arguments))
            deadline = self.port.clock() + REPLY_WAIT_S
            while True:
                self._frames.extend(self._read())
                while self._frames:
                    if (frame := self._frames.popleft()).startswith(wanted):
                        return frame[2:]
                if self.port.clock() > deadline:
                    break
        return None

    def _read(self) -> list[bytes]:
        data = self.port.read()
        self.heard_anything |= bool(data)
        return self._deframer.push(data)
