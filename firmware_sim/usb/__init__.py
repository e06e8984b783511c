"""A stand-in for libusb, under which the real dv-processing library meets an emulated camera. Linux only.

It needs a C compiler and libusb's header. A process meets the camera if it starts with the `environment` given here.
"""

import subprocess
from pathlib import Path
from typing import NamedTuple

import numpy as np

from firmware_sim.dvs import PixelArray

ENTRY = np.dtype([("time", "i8"), ("x", "i2"), ("y", "i2"), ("kind", "i4")])
RISING, FALLING = 2, 3  # kinds of entry, after OFF and ON
NO_ACCESS, BUSY = -3, -6  # libusb's errors


class Camera(NamedTuple):
    width: int
    height: int
    product: int
    firmware: int  # the high byte tells a DVXplorer's USB controller
    patch: int
    chip: int
    filters: int  # whether its logic can crop and filter


CAMERAS = {
    "DAVIS346": Camera(346, 260, 0x841A, 6, 1, 5, 1),
    "DAVIS240": Camera(240, 180, 0x841B, 4, 1, 2, 0),
    "DVXplorer": Camera(640, 480, 0x8419, 0x309, 4, 20, 0),
}


def build(folder: Path) -> Path:
    library, sources = folder / "stand_in.so", sorted(Path(__file__).parent.glob("*.c"))
    subprocess.run(["gcc", "-shared", "-fPIC", "-O1", "-Wall", "-Werror", "-o", library, *sources], check=True)
    return library


def write_tape(path: Path, pixels: PixelArray, cycle_us: float, cycles: int) -> int:
    """Whole cycles of the light, after a first that is left out, with its sync output. Returns their length in us."""
    begin, length, steps = round(cycle_us), round(cycles * cycle_us), []
    while pixels.now_us < begin + length:
        steps.append(pixels.advance())
    t, x, y, on = map(np.concatenate, zip(*steps))
    edges = np.arange(2 * cycles)
    tape = np.zeros(len(t) + len(edges), ENTRY)
    tape["time"] = np.append(t - begin, np.rint(edges * cycle_us / 2))
    tape["x"][: len(t)], tape["y"][: len(t)], tape["kind"] = x, y, np.append(on, RISING + edges % 2)
    tape = tape[(tape["time"] >= 0) & (tape["time"] < length)]
    tape[np.argsort(tape["time"], kind="stable")].tofile(path)
    return length


def environment(library: Path, camera: Camera, tape: Path, tape_us: int, **faults: int) -> dict[str, str]:
    """The faults are `unplug_us`, `reset_us` (of the clock), `open_error` and `claim_error`."""
    settings = camera._asdict() | {"tape": tape, "tape_us": tape_us} | faults
    return {"LD_PRELOAD": str(library)} | {f"STAND_IN_{name.upper()}": str(value) for name, value in settings.items()}
