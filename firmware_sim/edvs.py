"""An eDVS4337: a 128 x 128 pixel array behind a serial command line."""

import re

import numpy as np

from firmware_sim.dvs import PixelArray

BANNER = b"\nEDVS-4337 (emulated)\n"
QUEUED_FROM_US = 600_000
TIME_BYTES = {0: 0, 2: 2, 3: 3, 4: 4}  # by record format; the variable-length one is not emulated


class Edvs:
    def __init__(self, pixels: PixelArray, first_stamp_us: int = 0, queue: int = 0) -> None:
        """Newer firmware has a `queue` of so many events, which fills before it is told to send."""
        self._queue = queue
        self._pixels, self._first_stamp_us = pixels, first_stamp_us
        self._elapsed_us, self._line = 0.0, b""
        self.reboot()

    def reboot(self) -> None:
        self._sent, self._format, self._echo, self._streaming = BANNER, 0, True, False
        self._zero_us = self._pixels.now_us

    def write(self, data: bytes) -> None:
        *lines, self._line = re.split(rb"[\r\n]", self._line + data)
        for line in filter(None, lines):
            self._sent += line + b"\n" if self._echo and not self._streaming else b""
            self._obey(line.decode("ascii", "ignore").upper())

    def _obey(self, line: str) -> None:
        if line.startswith("R"):
            self.reboot()
        elif line in ("E+", "E-"):
            self._streaming = line == "E+"
            self._sent += self._queued() if self._streaming else b""
        elif line == "?E":
            self._sent += f"-E{self._format}\n".encode()
        elif line == "!ET0":
            self._zero_us = self._pixels.now_us - self._first_stamp_us
        elif line in ("!U0", "!U1", "!U2"):
            self._echo = line != "!U0"
        elif line in (f"!E{number}" for number in TIME_BYTES):
            self._format = int(line[2])
        else:
            self._sent += b"Error: unknown command\n"

    def _queued(self) -> bytes:
        stamps = (QUEUED_FROM_US + np.arange(self._queue)).astype(">u4")
        return b"".join(b"\x80\x00" + stamp.tobytes() for stamp in stamps.reshape(-1, 1))

    def advance(self, seconds: float) -> bytes:
        sent, self._sent = self._sent, b""
        self._elapsed_us += seconds * 1e6 * self._streaming  # the scene waits, so that runs can be repeated
        while self._pixels.now_us < self._elapsed_us:
            t, x, y, on = self._pixels.advance()
            stamps = ((t - self._zero_us) % (1 << 32)).astype(">u4").view(np.uint8).reshape(-1, 4)
            records = np.column_stack((0x80 | y, ~on * 0x80 | x, stamps[:, 4 - TIME_BYTES[self._format] :]))
            sent += records.astype(np.uint8).tobytes()
        return sent
