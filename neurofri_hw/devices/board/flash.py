"""Writing firmware to an Arduino with avrdude.

Ref: the constants of the STK500 protocol in Optiboot, the Uno's bootloader (stk500.h).
"""

import shutil
import subprocess
import time
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

from neurofri_hw.core.errors import DeviceError
from neurofri_hw.devices.serial_port import SerialPort, unplugged

BOOTLOADER_BAUDS = (115200, 57600)  # the Uno and newer Nanos; older Nanos
GET_SYNC, IN_SYNC = b"\x30\x20", b"\x14\x10"
# A bootloader blinks for 0.4 s after a reset, with room for no more than one command, and then listens for a second.
BLINKING_S, TRIES, REPLY_S = 0.45, 5, 0.25
WRITING_S = 40
REMEDY = "check that the board is an Uno or Nano with an ATmega328P"


def _bootloader_answers(name: str, baud: int) -> bool:
    """avrdude would take a minute to give up."""
    with closing(SerialPort(name, baud)) as port:
        port.reset_board()
        time.sleep(BLINKING_S)
        for _ in range(TRIES):
            port.write(GET_SYNC)
            heard, deadline = b"", port.clock() + REPLY_S
            while port.clock() < deadline:
                heard += port.read()
                if heard.endswith(IN_SYNC):
                    return True
    return False


def flash(port: str, image: Path, tell: Callable[[str], None] = lambda step: None) -> None:
    """`tell` hears of each step."""
    SerialPort(port, BOOTLOADER_BAUDS[0]).close()  # its errors say more than avrdude's
    avrdude = shutil.which("avrdude")
    if avrdude is None:
        raise DeviceError("avrdude is not installed; install it (apt install avrdude, or brew install avrdude)")
    for baud in BOOTLOADER_BAUDS:
        tell(f"looking for a bootloader at {baud} baud")
        try:
            if _bootloader_answers(port, baud):
                break
        except OSError:
            raise unplugged(port) from None
    else:
        raise DeviceError(f"{port}: no bootloader answers; find the port with `neurofri devices`, and {REMEDY}")
    tell("writing and verifying the firmware")
    # The image goes in on standard input, since avrdude splits a path at its colons.
    command = [avrdude, "-q", "-p", "atmega328p", "-c", "arduino", "-P", port, "-b", str(baud), "-D", "-Uflash:w:-:i"]
    try:
        run = subprocess.run(command, input=image.read_bytes(), capture_output=True, timeout=WRITING_S, check=False)
    except subprocess.TimeoutExpired:
        raise DeviceError(f"{port}: flashing failed (the board stopped answering); {REMEDY}") from None
    if run.returncode:
        lines = run.stderr.decode(errors="replace").splitlines()
        said = next((line for line in lines if "error" in line.lower() or "expected" in line.lower()), "no answer")
        raise DeviceError(f"{port}: flashing failed ({said.strip()}); {REMEDY}")
