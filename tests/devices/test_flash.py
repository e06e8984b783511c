"""The real avrdude, against a bootloader played on a terminal."""

import os
import select
import threading

import pytest

from firmware_sim import IMAGE
from tests.needs import program

tty = pytest.importorskip("tty", reason="needs pseudo-terminals")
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


@pytest.fixture
def arduino():
    (bootloader := Bootloader()).start()
    yield bootloader
    bootloader.stopped = True
    bootloader.join()
    os.close(bootloader.near)
    os.close(bootloader.far)


def test_the_image_is_written(cli, arduino):
    program("avrdude")
    assert cli("flash", os.ttyname(arduino.far)).status == 0
    image = b"".join(bytes.fromhex(line[9:-2]) for line in IMAGE.read_text().split())
    assert len(image) > 4000 and arduino.memory.startswith(image)


def test_another_chip_is_left_alone(cli, arduino):
    program("avrdude")
    arduino.signature = b"\x1e\x98\x01"
    cli("flash", os.ttyname(arduino.far)).refused("flashing failed", "ATmega328P")
    assert set(arduino.memory) == {0xFF}


def test_without_avrdude(cli, arduino, monkeypatch):
    monkeypatch.setenv("PATH", "")
    cli("flash", os.ttyname(arduino.far)).refused("avrdude is not installed")
