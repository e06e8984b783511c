"""The twin of firmware/protocol.c: the same commands and ADC codes in, the same bytes out."""

import re
import struct
import zlib
from typing import NamedTuple

import numpy as np

from firmware_sim.board_encoder import Encoder

IDENTIFY, CONFIGURE, TABLE, START, STOP, HELLO, ACK = 1, 2, 3, 4, 5, 0x81, 0x82
DONE, UNKNOWN, BAD_ARGUMENT, BUSY = range(4)
TABLE_BYTES, LONGEST_COMMAND, SHORTEST_SLOT_US = 1024, 60, 50
IDENTITY = b"NFRI" + struct.pack("<6BH", 1, 1, 4, 2, 10, SHORTEST_SLOT_US, TABLE_BYTES)


class Settings(NamedTuple):
    slot_us: int
    thresholds: tuple[int, ...]
    outputs: int
    steps: int
    hold: int


def _frame(payload: bytes) -> bytes:
    body = payload + struct.pack("<I", zlib.crc32(payload))
    return b"\xc0" + body.replace(b"\xdb", b"\xdb\xdd").replace(b"\xc0", b"\xdb\xdc") + b"\xc0"


class Board:
    """Every method returns the bytes that the board sends in answer."""

    def __init__(self) -> None:
        self.boot()

    def boot(self) -> bytes:
        self.settings: Settings | None = None
        self.table = bytearray(TABLE_BYTES)
        self.slot = 0  # how many have passed since the start
        self._encoder: Encoder | None = None
        self._limit, self._unfinished = 0, b""
        return _frame(bytes([HELLO, 0]) + IDENTITY)

    @property
    def running(self) -> bool:
        return self._encoder is not None

    def receive(self, data: bytes) -> bytes:
        *frames, rest = (self._unfinished + data).split(b"\xc0")
        self._unfinished, replies = rest[: 4 * LONGEST_COMMAND], b""
        for frame in frames:
            body = frame.replace(b"\xdb\xdc", b"\xc0").replace(b"\xdb\xdd", b"\xdb")
            sound = 6 <= len(body) <= LONGEST_COMMAND + 4 and not re.search(rb"\xdb(?![\xdc\xdd])", frame)
            if sound and struct.pack("<I", zlib.crc32(body[:-4])) == body[-4:]:
                replies += self._obey(body[0], body[1], body[2:-4])
        return replies

    def sample(self, codes: np.ndarray) -> bytes:
        """The ADC codes of the next slots: the inputs take turns."""
        if self._encoder is None:
            return b""
        codes = codes[: self._within_limit(len(codes))]
        return self._encoder.sample(codes) + self._passed(len(codes))

    def skip(self, slots: int) -> bytes:
        """An overrun: these slots pass unseen."""
        if self._encoder is None:
            return b""
        slots = self._within_limit(slots)
        return self._encoder.skip(slots) + self._passed(slots)

    def _within_limit(self, slots: int) -> int:
        return min(slots, self._limit - self.slot) if self._limit else slots

    def _passed(self, slots: int) -> bytes:
        self.slot += slots
        return self._stop() if self._limit and self.slot == self._limit else b""

    def _stop(self) -> bytes:
        encoder, self._encoder = self._encoder, None
        return encoder.flush() if encoder else b""

    def _obey(self, kind: int, tag: int, arguments: bytes) -> bytes:
        if kind == IDENTIFY:
            return _frame(bytes([HELLO, tag]) + IDENTITY)
        if kind == STOP:
            return self._stop() + _frame(bytes([ACK, tag, DONE]))
        if kind not in (CONFIGURE, TABLE, START):
            status = UNKNOWN
        elif self.running:
            status = BUSY
        elif kind == START:
            status = self._start(tag, arguments)
        else:
            status = self._configure(arguments) if kind == CONFIGURE else self._fill_table(arguments)
        return _frame(bytes([ACK, tag, status]))

    def _configure(self, arguments: bytes) -> int:
        if len(arguments) != 15:
            return BAD_ARGUMENT
        inputs, slot_us, *thresholds, outputs, steps, hold = struct.unpack("<BB4HBHH", arguments)
        sound = 1 <= inputs <= 4 and slot_us >= SHORTEST_SLOT_US and all(0 < c < 1024 for c in thresholds[:inputs])
        if not sound or outputs > 2 or (outputs and not (2 <= steps <= TABLE_BYTES // outputs and hold)):
            return BAD_ARGUMENT
        self.settings = Settings(slot_us, tuple(thresholds[:inputs]), outputs, steps, hold)
        return DONE

    def _fill_table(self, arguments: bytes) -> int:
        offset, values = int.from_bytes(arguments[:2], "little"), arguments[2:]
        if len(arguments) < 2 or offset + len(values) > TABLE_BYTES:
            return BAD_ARGUMENT
        self.table[offset : offset + len(values)] = values
        return DONE

    def _start(self, tag: int, arguments: bytes) -> int:
        if len(arguments) != 8 or self.settings is None:
            return BAD_ARGUMENT
        clock_us, self._limit = struct.unpack("<II", arguments)
        slot_us, thresholds, outputs, steps, hold = self.settings
        self._encoder, self.slot = Encoder(thresholds, slot_us, steps * hold if outputs else 0, tag, clock_us), 0
        return DONE
