"""The driver of the eDVS4337 serial camera.

Ref: iniVation, "User Guide - eDVS4337", section "UART Protocol" (a copy is in github.com/claint76/inivation-docs).
"""

from collections.abc import Iterator
from contextlib import suppress

from neurofri_hw.core.errors import DeviceError
from neurofri_hw.core.events import EventBatch, SourceInfo
from neurofri_hw.core.source import Source
from neurofri_hw.devices.edvs.records import SPOILT, RecordReader
from neurofri_hw.devices.heartbeat import Heartbeat
from neurofri_hw.devices.schemes import Setup
from neurofri_hw.devices.serial_port import Port, SerialPort, unplugged

BAUDS = (4_000_000, 12_000_000, 6_000_000, 8_000_000, 2_000_000)  # each image of its firmware has one of them
BANNER = b"EDVS-4337"
BOOT_S = 0.6
QUEUED_S = 0.15  # newer firmware queues events before it is told to send; they have left within this time
LONGEST_SILENCE_S = 8.0  # even a dark sensor fires far more often


class EdvsSource(Source):
    def __init__(self, port: Port, name: str) -> None:
        super().__init__()
        self._port, self._name = port, name
        try:
            baud = next((baud for baud in BAUDS if self._reboots_at(baud)), None)
            if baud is None or not self._answers(b"!U0\n!E4\n?E\n", b"-E4"):
                raise DeviceError(
                    f"{name}: no eDVS4337 answers at 2 to 12 Mbaud; check the port with `neurofri devices`"
                )
            self._answers(b"", b"never", 0.02)  # the rest of that line
        except BaseException as error:
            port.close()
            if isinstance(error, OSError):
                raise unplugged(name) from None
            raise
        self.info = SourceInfo(name, "eDVS", "eDVS4337", 128, 128, live=True, settings={"baud": baud})

    def _reboots_at(self, baud: int) -> bool:
        try:
            self._port.set_baud(baud)
        except ValueError:  # the bridge lacks this speed
            return False
        return self._answers(b"\nE-\nR\n", BANNER)

    def _answers(self, command: bytes, wanted: bytes, patience: float = BOOT_S) -> bool:
        self._port.write(command)
        heard, deadline = b"", self._port.clock() + patience
        while wanted not in heard and self._port.clock() < deadline:
            heard = heard[-64:] + self._port.read()
        return wanted in heard

    def _start(self) -> tuple[RecordReader, list[EventBatch]]:
        """Queued events have the old clock's times. Nothing is lost if the stream is taken to begin after them."""
        self._port.write(b"!ET0\nE+\n")
        reader, batches, deadline = RecordReader(), list[EventBatch](), self._port.clock() + QUEUED_S
        while self._port.clock() < deadline:
            batches += reader.push(self._port.read())
            if reader.breaks:
                reader, batches = RecordReader(), []
        return reader, batches

    def _read(self) -> Iterator[EventBatch]:
        heartbeat, tail = Heartbeat(self._port.clock, self.warn), b""
        try:
            (reader, batches), heard = self._start(), self._port.clock()
            while True:
                yield from map(heartbeat.mark, batches or [EventBatch.of()])
                if BANNER in tail:
                    raise DeviceError(f"{self._name}: the camera restarted; check its power and run again")
                data, breaks = self._port.read(), reader.breaks
                batches, tail = reader.push(data), tail[-len(BANNER) :] + data
                if reader.breaks > breaks:
                    self.warn(f"{SPOILT}; their windows are gaps", reader.breaks - breaks)
                heard = self._port.clock() if data else heard
                if self._port.clock() - heard > LONGEST_SILENCE_S:
                    raise unplugged(self._name)
        except OSError:
            raise unplugged(self._name) from None

    def close(self) -> None:
        with suppress(OSError):
            self._port.write(b"E-\n")
        self._port.close()


def open_device(uri: str, place: str, setup: Setup) -> EdvsSource:
    return EdvsSource(SerialPort(place, BAUDS[0], handshake=True), uri)
