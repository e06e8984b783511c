"""Writing firmware to an Arduino with avrdude."""

import shutil
import subprocess
from pathlib import Path

from neurofri_hw.core.errors import DeviceError
from neurofri_hw.devices.serial_port import SerialPort

BOOTLOADER_BAUDS = (115200, 57600)  # the Uno and newer Nanos; older Nanos


def flash(port: str, image: Path) -> None:
    SerialPort(port, BOOTLOADER_BAUDS[0]).close()  # its errors say more than avrdude's
    avrdude, said = shutil.which("avrdude"), ""
    if avrdude is None:
        raise DeviceError("avrdude is not installed; install it (apt install avrdude, or brew install avrdude)")
    for baud in BOOTLOADER_BAUDS:
        # The image goes in on standard input, since avrdude splits a path at its colons.
        command = [
            avrdude,
            "-q",
            "-p",
            "atmega328p",
            "-c",
            "arduino",
            "-P",
            port,
            "-b",
            str(baud),
            "-D",
            "-U",
            "flash:w:-:i",
        ]
        try:
            run = subprocess.run(command, input=image.read_bytes(), capture_output=True, timeout=90, check=False)
        except subprocess.TimeoutExpired:
            said = "no answer"
            continue
        if run.returncode == 0:
            return
        lines = run.stderr.decode(errors="replace").splitlines()
        said = next(
            (line for line in lines if "error" in line.lower() or "expected" in line.lower()), "no answer"
        ).strip()
    raise DeviceError(f"{port}: flashing failed ({said}); check that the board is an Uno or Nano with an ATmega328P")
