"""The real avrdude, against a bootloader played on a terminal."""

import os

from firmware_sim import IMAGE
from tests.needs import program


def test_the_image_is_written(cli, bootloader):
    program("avrdude")
    assert cli("flash", os.ttyname(bootloader.far)).status == 0
    image = b"".join(bytes.fromhex(line[9:-2]) for line in IMAGE.read_text().split())
    assert len(image) > 4000 and bootloader.memory.startswith(image)


def test_another_chip_is_left_alone(cli, bootloader):
    program("avrdude")
    bootloader.signature = b"\x1e\x98\x01"
    cli("flash", os.ttyname(bootloader.far)).refused("flashing failed", "ATmega328P")
    assert set(bootloader.memory) == {0xFF}


def test_without_avrdude(cli, bootloader, monkeypatch):
    monkeypatch.setenv("PATH", "")
    cli("flash", os.ttyname(bootloader.far)).refused("avrdude is not installed")


def test_a_port_with_no_board_never_reaches_avrdude(cli, bootloader):
    program("avrdude")
    bootloader.stopped = True
    bootloader.join()
    ran = cli("flash", os.ttyname(bootloader.far))
    ran.refused("no bootloader answers")
    assert "115200 baud" in ran.err and "57600 baud" in ran.err and "writing" not in ran.err
