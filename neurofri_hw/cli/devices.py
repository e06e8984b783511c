"""`devices`, `emulate` and `flash`."""

import os
import sys
import threading
import time
from typing import Annotated

import typer

from neurofri_hw.cli import options as o
from neurofri_hw.cli.console import complain, on_interrupt, progress
from neurofri_hw.core.errors import DeviceError, RigError
from neurofri_hw.devices.schemes import SCHEMES
from neurofri_hw.report.text import aligned, printable


def devices() -> None:
    """List cameras and serial ports."""
    for scheme in SCHEMES.values():
        if not scheme.heading:
            continue
        rows, otherwise = scheme.module.listed()
        lines = aligned([tuple(map(printable, row)) for row in rows]).split("\n") if rows else [printable(otherwise)]
        print(f"{scheme.heading}:", *lines, sep="\n  ")


def emulate(
    rig: o.RigFile,
    port: Annotated[int, typer.Option(min=0, max=65535, help="A camera's TCP port. 0 takes a free one.")] = 0,
    duration: o.Duration = None,
) -> None:
    """Serve the rig's sensor until Ctrl-C: a board or an eDVS on a terminal, a camera on loopback. Prints where."""
    from neurofri_hw.acquire import emulation
    from neurofri_hw.rig.load import load_rig
    from neurofri_hw.stimulus.signal import stimulus_of

    loaded, length, stopped = load_rig(rig), o.seconds(duration), threading.Event()
    if loaded.sensor.kind.exact:
        raise RigError(f"{rig}: sensor.type: an ideal encoder has no wire to serve; decode emu: with this rig instead")
    stimulus = stimulus_of(loaded)
    with progress("starting"):
        emulation.compile_for(loaded, stimulus)
    if (scheme := loaded.emulated_scheme).on_a_port:
        if os.name != "posix":
            raise DeviceError("this system has no pseudo-terminals; use the source emu: instead")
        from firmware_sim.terminal import Terminal

        terminal, end = Terminal(emulation.serial_device(loaded, stimulus)), time.monotonic() + (length or float("inf"))
        with on_interrupt(stopped.set):
            print(terminal.path, flush=True)
            complain("note", f"read it as {scheme.prefix}{terminal.path}")
            terminal.serve(lambda: stopped.is_set() or time.monotonic() > end)
        return
    from firmware_sim.network import HOST, Server
    from neurofri_hw.devices.dv.driver import library

    library()
    pixels = emulation.pixel_array(loaded, stimulus)
    try:
        server = Server(emulation.CAMERA_NAME, pixels.width, pixels.height, port)
    except OSError as error:
        raise DeviceError(f"cannot listen on port {port} ({error.strerror}); choose another --port") from None
    length = min(filter(None, (length, loaded.emulator.unplug_after)), default=None)
    try:
        with on_interrupt(stopped.set):
            print(f"dv+tcp://{HOST}:{server.port}", flush=True)
            server.serve(emulation.paced_steps(pixels, length), stopped.is_set)
    finally:
        sys.stderr.flush()
        if sys.exception() is None or isinstance(sys.exception(), KeyboardInterrupt | BrokenPipeError):
            os._exit(0)  # see Server


def flash(port: Annotated[str, typer.Argument(metavar="PORT", help="Such as /dev/ttyACM0 or COM3.")]) -> None:
    """Write our firmware to an Arduino Uno or Nano, replacing its sketch."""
    from firmware_sim import IMAGE
    from neurofri_hw.devices.board.flash import flash as write

    port = port.removeprefix("board:")
    with progress("flashing"):
        write(port, IMAGE, lambda step: complain("note", step))
    complain("note", f"the firmware is written and verified; try `neurofri info board:{port}`")
