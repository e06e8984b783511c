"""A serial port whose every failure is one plain message."""

import errno
import time
from contextlib import suppress
from typing import Protocol

import serial

from neurofri_hw.core.errors import DeviceError

try:
    from termios import error as TerminalError
except ImportError:  # Windows
    TerminalError = OSError  # type: ignore[misc, assignment]

RESET_PULSE_S = 0.1


class Port(Protocol):
    """What a driver needs. A port that has gone raises OSError."""

    def read(self) -> bytes:
        """Whatever has come, after a short wait if nothing has."""

    def write(self, data: bytes) -> None: ...

    def set_baud(self, baud: int) -> None: ...

    def clock(self) -> float:
        """Seconds, for time limits."""

    def close(self) -> None: ...


class SerialPort:
    def __init__(self, name: str, baud: int, handshake: bool = False) -> None:
        try:
            self._port = serial.Serial(name, baud, timeout=0.02, write_timeout=2, rtscts=handshake, exclusive=True)
        except (OSError, ValueError, TerminalError) as error:
            raise DeviceError(f"{name}: {_why_not(error)}") from None
        with suppress(ValueError, AttributeError, NotImplementedError, OSError):  # only FTDI bridges have it
            self._port.set_low_latency_mode(True)

    def read(self) -> bytes:
        return self._port.read(self._port.in_waiting or 1)

    def write(self, data: bytes) -> None:
        self._port.write(data)

    def set_baud(self, baud: int) -> None:
        try:
            self._port.baudrate = baud
        except TerminalError as error:
            raise OSError(*error.args) from None

    def reset_board(self) -> None:
        """An Arduino resets when DTR is asserted."""
        with suppress(OSError, TerminalError):  # a pseudo-terminal has no such line
            self._port.dtr = self._port.rts = False
            time.sleep(RESET_PULSE_S)
            self._port.dtr = self._port.rts = True

    def clock(self) -> float:
        return time.monotonic()

    def close(self) -> None:
        with suppress(OSError, TerminalError):
            self._port.close()


def _why_not(error: Exception) -> str:
    code, text = getattr(error, "errno", None), str(error)
    if code == errno.ENOENT or "FileNotFoundError" in text:
        return "no such serial port; `neurofri devices` lists them"
    if code == errno.EACCES:
        return "no permission to open the port; join its group (sudo usermod -aG dialout $USER) and log in again"
    if code in (errno.EBUSY, errno.EAGAIN) or "PermissionError" in text:  # on Windows a port in use is "denied"
        return "the port is busy; close the program that has it open, such as a serial monitor"
    return f"not a usable serial port ({text}); `neurofri devices` lists them"


def unplugged(name: str) -> DeviceError:
    return DeviceError(f"{name}: the device was unplugged or stopped answering; check the cable and run again")
