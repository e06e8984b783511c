"""An Arduino's bootloader, played on a terminal."""

import os
import select
import threading
import tty

ARGUMENT_BYTES = {b"A": 1, b"B": 20, b"E": 5, b"U": 2, b"V": 4, b"d": 3, b"t": 3}


class Bootloader(threading.Thread):
    """The part of STK500 version 1 that an Arduino speaks."""

    def __init__(self):
        super().__init__(daemon=True)
        self.near, self.far = os.openpty()
        tty.setraw(self.far)
        self.memory, self.signature, self.stopped = bytearray(b"\xff" * 32768), b"\x1e\x95\x0f", False

    def take(self, count):
        data = b""
        while len(data) < count and not self.stopped:
            data += os.read(self.near, count - len(data)) if select.select([self.near], [], [], 0.05)[0] else b""
        return data

    def run(self):
        address = 0
        while order := self.take(1):
            arguments, reply = (
                self.take(ARGUMENT_BYTES.get(order, 0)),
                {b"A": b"\x03", b"V": b"\0", b"u": self.signature},
            )
            if order == b"U":
                address = 2 * int.from_bytes(arguments, "little")
            elif order in b"dt":
                page = slice(address, address + int.from_bytes(arguments[:2]))
                if order == b"d":
                    self.memory[page] = self.take(page.stop - page.start)
                reply[b"t"] = bytes(self.memory[page])
            self.take(1)
            os.write(self.near, b"\x14" + reply.get(order, b"") + b"\x10")
