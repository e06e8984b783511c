"""Emulated devices at the far end of a serial line, and the faults of that line."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from firmware_sim.analog import FrontEnd
from firmware_sim.board import Board

SLOT_COST_S, BYTE_COST_S = 26e-6, 14e-6  # of the processor's time, fitted to where the image overruns in simavr
QUEUE_S = 0.01


class SerialDevice(Protocol):
    def write(self, data: bytes) -> None:
        """Bytes from the host."""

    def advance(self, seconds: float) -> bytes:
        """Let time pass; returns what the device sent meanwhile."""

    def reboot(self) -> None: ...


class Unplugged(OSError):
    pass


class WiredBoard:
    """The twin behind its front end. It overruns about where the real board would, though not in the same slot."""

    def __init__(self, front_end: FrontEnd) -> None:
        self.board, self._front_end = Board(), front_end
        self.reboot()

    def reboot(self) -> None:
        self._sent, self._owed_us, self._backlog_s = self.board.boot(), 0.0, 0.0

    def write(self, data: bytes) -> None:
        self._sent += self.board.receive(data)

    def advance(self, seconds: float) -> bytes:
        sent, self._sent = self._sent, b""
        if not self.board.running or self.board.settings is None:
            return sent
        slot_us = self.board.settings.slot_us
        slots, self._owed_us = divmod(self._owed_us + seconds * 1e6, slot_us)
        if self._backlog_s > QUEUE_S and (lost := int(min(slots, self._backlog_s * 1e6 / slot_us))):
            self._front_end.convert(self.board, lost)
            sent, slots = sent + self.board.skip(lost), slots - lost
        sent += self.board.sample(self._front_end.convert(self.board, int(slots)))
        self._backlog_s = max(0.0, self._backlog_s + slots * SLOT_COST_S + len(sent) * BYTE_COST_S - seconds)
        return sent


@dataclass(frozen=True)
class LineFaults:
    byte_errors: float = 0.0  # the chance that a byte from the device starts a fault
    reboot_after: float | None = None
    unplug_after: float | None = None


class FaultyLine:
    def __init__(self, device: SerialDevice, faults: LineFaults, random: np.random.Generator) -> None:
        self._device, self._faults, self._random = device, faults, random
        self._elapsed = 0.0
        self.injected = 0

    def write(self, data: bytes) -> None:
        self._device.write(data)

    def reboot(self) -> None:
        self._device.reboot()

    def advance(self, seconds: float) -> bytes:
        faults, before = self._faults, self._elapsed
        self._elapsed += seconds
        if faults.unplug_after is not None and self._elapsed > faults.unplug_after:
            raise Unplugged("unplugged")
        if faults.reboot_after is not None and before <= faults.reboot_after < self._elapsed:
            self.reboot()
        data = self._device.advance(seconds)
        for _ in range(self._random.binomial(len(data), faults.byte_errors) if faults.byte_errors else 0):
            data = spoil(data, self._random) if data else data
            self.injected += 1
        return data


def spoil(data: bytes, random: np.random.Generator) -> bytes:
    """Flip a bit, or drop, repeat or insert a run of bytes."""
    place, run = int(random.integers(len(data))), int(random.choice([1, 1, 2, 6, 30, 200]))
    head, tail = data[:place], data[place:]
    match random.integers(4):
        case 0:
            return head + bytes([tail[0] ^ 1 << int(random.integers(8))]) + tail[1:]
        case 1:
            return head + tail[run:]
        case 2:
            return head + tail[:run] + tail
    return head + random.bytes(run) + tail


class InProcessPort:
    """A serial port on the device's own time: each read lets a little of it pass, at once."""

    def __init__(self, device: SerialDevice, step: float = 0.05) -> None:
        self._device, self._step, self._elapsed, self._asked = device, step, 0.0, False

    def write(self, data: bytes) -> None:
        self._device.write(data)
        self._asked = True

    def read(self) -> bytes:
        step, self._asked = 0.001 if self._asked else self._step, False
        self._elapsed += step
        return self._device.advance(step)

    def set_baud(self, baud: int) -> None:
        pass

    def clock(self) -> float:
        return self._elapsed

    def close(self) -> None:
        pass
