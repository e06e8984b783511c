"""Serves an emulated device on a pseudo-terminal, in real time. Not on Windows."""

import os
import select
import time
import tty
from collections.abc import Callable
from contextlib import suppress

from firmware_sim.serial_device import SerialDevice, Unplugged

STEP_S = 0.004


class Terminal:
    def __init__(self, device: SerialDevice) -> None:
        self._device = device
        # Our own hold on the far end keeps the terminal alive between clients.
        self._near, self._far = os.openpty()
        tty.setraw(self._far)
        os.set_blocking(self._near, False)
        self.path = os.ttyname(self._far)

    def serve(self, stopped: Callable[[], bool]) -> None:
        """Until told to stop, or until the device is unplugged."""
        last, unsent = time.monotonic(), b""
        try:
            while not stopped():
                if select.select([self._near], [], [], STEP_S)[0]:
                    self._device.write(os.read(self._near, 4096))
                now = time.monotonic()
                unsent, last = (unsent + self._device.advance(min(now - last, 0.1)))[-(1 << 16) :], now
                with suppress(BlockingIOError):  # nobody is reading
                    unsent = unsent[os.write(self._near, unsent) :]
        except Unplugged:
            pass
        finally:
            os.close(self._near)
            os.close(self._far)
