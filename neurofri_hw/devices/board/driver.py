"""The driver of the comparator board.

Ref: docs/protocol.md, which the firmware in firmware_sim/firmware follows too.
"""

import struct
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

from neurofri_hw.core.errors import DeviceError
from neurofri_hw.core.events import EventBatch, Gap, SourceInfo
from neurofri_hw.core.source import Source
from neurofri_hw.devices.board import link as wire
from neurofri_hw.devices.board.frames import FrameReader
from neurofri_hw.devices.schemes import Setup
from neurofri_hw.devices.serial_port import Port, SerialPort, unplugged

LONGEST_SLOT_US, THRESHOLD_FIELDS = 255, 4  # what the CONFIGURE command has room for
HELLO_FIELDS = struct.Struct("<4s6BH")
TABLE_PIECE = 56
BOOT_TRIES = 16  # opening the port resets an Arduino, and its bootloader then waits for up to two seconds
LONGEST_SILENCE_S = 1.0
SETTLING_US = 20_000  # for an RC filter after the stimulus starts
SETTLING = "the stimulus had only just started; start the windows 20 ms later"


class Abilities(NamedTuple):
    """As a board announces them. The defaults are those of our firmware on an Uno."""

    inputs: int = 4
    outputs: int = 2
    bits: int = 10
    shortest_slot_us: int = 50
    table_bytes: int = 1024

    @property
    def full_scale(self) -> int:
        return 1 << self.bits


UNO = Abilities()


@dataclass(frozen=True)
class BoardSettings:
    thresholds: tuple[int, ...]
    slot_us: int
    table: bytes = b""  # `outputs` bytes for each step of the stimulus
    outputs: int = 0
    hold: int = 1
    first_clock_us: int = 0

    @property
    def steps(self) -> int:
        return len(self.table) // self.outputs if self.outputs else 0


class BoardSource(Source):
    """The board is configured on opening, and runs while it is iterated."""

    def __init__(self, port: Port, name: str, settings: BoardSettings | Callable[[Abilities], BoardSettings]) -> None:
        super().__init__()
        self._link, self._name = wire.Link(port), name
        try:
            firmware, abilities = self._identify()
            self._settings = settings = settings(abilities) if callable(settings) else settings
            if not any(self._configure() for _ in range(3)):
                raise DeviceError(f"{name}: the board refused its settings or stopped answering; check the cable")
        except BaseException as error:
            port.close()
            if isinstance(error, OSError):
                raise unplugged(name) from None
            raise
        inputs = len(settings.thresholds)
        facts = {"firmware": firmware, "thresholds": list(settings.thresholds), "scan_us": inputs * settings.slot_us}
        facts["bits"] = abilities.bits
        self.info = SourceInfo(
            name, "board", "board", inputs, 1, live=True, has_triggers=bool(settings.outputs), settings=facts
        )

    def _identify(self) -> tuple[int, Abilities]:
        """The firmware's version, and what the board can do."""
        reply = self._link.ask(wire.IDENTIFY, tries=BOOT_TRIES)
        if reply is None or len(reply) < 6 or not reply.startswith(b"NFRI"):
            heard = "answers, but not as our firmware does" if self._link.heard_anything else "does not answer"
            raise DeviceError(f"{self._name}: the device {heard}; write our firmware with `neurofri flash PORT`")
        if reply[4] != wire.PROTOCOL_VERSION:
            remedy = "upgrade neurofri-hw, or write this release's firmware with `neurofri flash PORT`"
            versions = f"protocol version {reply[4]}, not {wire.PROTOCOL_VERSION}"
            raise DeviceError(f"{self._name}: the firmware speaks {versions}; {remedy}")
        abilities = Abilities(*HELLO_FIELDS.unpack_from(reply)[3:]) if len(reply) >= HELLO_FIELDS.size else None
        if abilities is None or not (abilities.inputs and 0 < abilities.bits < 16):  # levels are sent as int16
            raise DeviceError(
                f"{self._name}: the firmware announces impossible abilities; write it again with `neurofri flash PORT`"
            )
        return reply[5], abilities._replace(inputs=min(abilities.inputs, THRESHOLD_FIELDS))

    def _configure(self) -> bool:
        """The settings go first: a board that restarts midway then refuses to start, rather than play half a table."""
        s = self._settings
        layout = len(s.thresholds), s.slot_us, *(*s.thresholds, 0, 0, 0)[:THRESHOLD_FIELDS], s.outputs, s.steps, s.hold
        commands = [(wire.STOP, b""), (wire.CONFIGURE, struct.pack("<BB4HBHH", *layout))]
        for offset in range(0, len(s.table), TABLE_PIECE):
            commands.append((wire.TABLE, struct.pack("<H", offset) + s.table[offset : offset + TABLE_PIECE]))
        return all(self._link.ask(*command, tries=8) == bytes([wire.DONE]) for command in commands)

    def _start(self, clock_us: int) -> bool:
        # Busy means that an earlier try did start it, and only the answer was lost.
        reply = self._link.ask(wire.START, struct.pack("<II", clock_us % (1 << 32), 0), tries=8)
        return reply in (bytes([wire.DONE]), bytes([wire.BUSY]))

    def _run_from(self, clock_us: int, configured: bool) -> FrameReader:
        for attempt in range(3):
            if ((configured and not attempt) or self._configure()) and self._start(clock_us):
                s = self._settings
                settled = clock_us + SETTLING_US * bool(s.outputs)
                return FrameReader(s.thresholds, s.slot_us, self._link.tag, clock_us, settled, self.warn)
        raise unplugged(self._name)

    def _read(self) -> Iterator[EventBatch]:
        try:
            yield from self._stream()
        except OSError:
            raise unplugged(self._name) from None

    def _stream(self) -> Iterator[EventBatch]:
        port, s = self._link.port, self._settings
        reader, heard = self._run_from(s.first_clock_us, configured=True), port.clock()
        if s.outputs:
            yield EventBatch.of(gaps=(Gap(s.first_clock_us, s.first_clock_us + SETTLING_US - 1, SETTLING),))
        while True:
            frames = self._link.receive()
            batch, silent = reader.take(frames), port.clock() - heard > LONGEST_SILENCE_S
            yield EventBatch.of() if batch is None else batch
            heard = heard if batch is None else port.clock()
            if (batch is None and silent) or any(frame.startswith(bytes([wire.HELLO, 0])) for frame in frames):
                self.warn("the board restarted; delays of a signal from outside have a new origin after that", 1)
                # A whole number of stimulus periods keeps a looped-back signal's delays where they were.
                cycle, lost_us = s.steps * s.hold * s.slot_us or 1, int((port.clock() - heard) * 1e6) + 5000
                clock_us = s.first_clock_us - (s.first_clock_us - reader.reached - lost_us) // cycle * cycle
                yield EventBatch.of(gaps=(Gap(reader.reached, clock_us + SETTLING_US, "the board restarted"),))
                reader, heard = self._run_from(clock_us, configured=False), port.clock()

    def close(self) -> None:
        with suppress(OSError):
            self._link.send(wire.STOP)
        self._link.port.close()


def open_device(uri: str, place: str, setup: Setup) -> BoardSource:
    return BoardSource(SerialPort(place, wire.BAUD), uri, setup.board)


def listed() -> tuple[list[tuple[str, str]], str]:
    from serial.tools.list_ports import comports

    rows = [(f"board:{port.device}", f"{port.description} (or edvs:{port.device})") for port in comports() if port.vid]
    return rows, "none was found; plug in a board with a cable that carries data"
