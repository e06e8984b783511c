"""iniVation USB cameras, through dv-processing.

Ref: the docstrings of `dv_processing.io.camera`, version 2.1.
"""

import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from neurofri_hw.core.errors import DeviceError
from neurofri_hw.core.events import EventBatch, SourceInfo, join
from neurofri_hw.core.source import Source
from neurofri_hw.devices.dv.settings import CameraSettings, Configurer
from neurofri_hw.devices.heartbeat import Heartbeat
from neurofri_hw.devices.losses import Losses
from neurofri_hw.devices.schemes import Setup, place_of_serial

USB_NODES = Path("/dev/bus/usb")
IDLE_S, SETTLING_S = 0.001, 0.03
# The library queues about 256 packets, half a second's worth, and then drops them without a word.
FULL_QUEUE, LONGEST_PAUSE_S = 240, 0.45
OVERFLOWED = "the camera's queue overflowed while this computer was busy"
UDEV_REMEDY = (
    "add a udev rule and plug it in again: "
    """echo 'SUBSYSTEM=="usb", ATTR{idVendor}=="152a", ATTR{idProduct}=="84[0-1]?", MODE="0666"' """
    "| sudo tee /etc/udev/rules.d/65-inivation.rules && sudo udevadm control --reload-rules"
)
NO_CAMERA = "no camera was found; plug one in (a USB 3 port is best), or try the emulator with `neurofri demo`"
NO_LIBRARY = (
    "USB cameras need dv-processing, which is not installed, and has no wheel for some computers; try "
    "`pip install dv-processing`, or record with iniVation's DV and open the file or its stream, dv+tcp://HOST:PORT"
)
# The library has one message for all of these.
WHAT_TO_CHECK = {
    "linux": f"if there is no permission, {UDEV_REMEDY}",
    "win32": "Windows may lack its WinUSB driver, which Zadig installs",
    "darwin": "macOS may not have allowed the accessory, under Privacy & Security",
}


def library() -> Any:
    try:
        import dv_processing
    except ImportError as error:
        if error.name == "dv_processing" and isinstance(error, ModuleNotFoundError):
            raise DeviceError(NO_LIBRARY) from None
        raise DeviceError(f"dv-processing does not load ({error}); on Debian or Ubuntu, install libatomic1") from None
    return dv_processing


def _reason(error: Exception) -> str:
    """The one useful line of a C++ exception."""
    lines = [line.strip() for line in str(error).partition("Stacktrace")[0].splitlines() if line.strip()]
    return lines[-1][:200] if lines else type(error).__name__


@contextmanager
def _translated(what: str) -> Iterator[None]:
    try:
        yield
    except (RuntimeError, IndexError, ValueError, TypeError) as error:
        raise DeviceError(f"{what} ({_reason(error)})") from None


def discover() -> list[Any]:
    with _translated("cameras cannot be listed; check that USB is reachable from here"):
        return list(library().io.camera.discover())


def forbidden_camera(root: Path = Path("/sys/bus/usb/devices")) -> bool:
    """Whether Linux sees an iniVation camera that we may not open. Such a one may be missing from `discover`."""
    for device in root.glob("*"):
        try:
            vendor, bus, address = ((device / name).read_text().strip() for name in ("idVendor", "busnum", "devnum"))
        except OSError:
            continue
        if vendor == "152a" and not os.access(USB_NODES / bus.zfill(3) / address.zfill(3), os.R_OK | os.W_OK):
            return True
    return False


def _choose(serial: str) -> Any:
    found = discover()
    serials = [descriptor.serialNumber for descriptor in found]
    if (serial not in serials if serial else not found) and forbidden_camera():
        raise DeviceError(f"no permission to open the camera; {UDEV_REMEDY}")
    if not found:
        raise DeviceError(NO_CAMERA)
    return found[place_of_serial(serial, serials, "dv:")]


def _open(descriptor: Any) -> Any:
    try:
        return library().io.camera.open(descriptor)
    except (RuntimeError, IndexError) as error:
        reason = _reason(error)
    raise DeviceError(why_it_does_not_open(reason, sys.platform))


def why_it_does_not_open(reason: str, platform: str) -> str:
    if platform == "linux" and forbidden_camera():
        return f"no permission to open the camera; {UDEV_REMEDY}"
    if "version" in reason.lower():
        return f"the camera's firmware does not suit dv-processing ({reason}); update it with DV"
    also = WHAT_TO_CHECK.get(platform, "check that this user may open USB devices")
    return f"the camera does not open, for no known cause; close any program that has it open, such as DV; {also}"


class CameraSource(Source):
    """The library drops packets silently unless it is drained, so this runs in a process of its own."""

    def __init__(self, serial: str, settings: CameraSettings) -> None:
        super().__init__()
        dv, descriptor = library(), _choose(serial)
        self._camera = _open(descriptor)
        try:
            with _translated("the camera refused a setting; check the rig's [camera] table"):
                (width, height), name = self._camera.getEventResolution(), self._camera.getCameraName()
                found = Configurer(dv, self._camera, descriptor.cameraModel.name, settings).apply()
                # Regions are in the whole sensor's coordinates, even if the library counts from the crop's corner.
                shrunk = tuple(self._camera.getEventResolution()) != (width, height)
        except BaseException:
            self.close()
            raise
        self._corner = settings.crop[:2] if settings.crop and shrunk else (0, 0)
        edge = f"EXTERNAL_SIGNAL_{(settings.trigger or 'rising').upper()}_EDGE"
        self._wanted = (
            {getattr(dv.TriggerType, edge), dv.TriggerType.EXTERNAL_SIGNAL_PULSE} if settings.trigger else set()
        )
        self._reset = dv.TriggerType.TIMESTAMP_RESET
        self.info = SourceInfo(
            f"dv:{descriptor.serialNumber}",
            "USB camera",
            name,
            width,
            height,
            live=True,
            has_triggers=bool(self._wanted),
            settings=found,
        )

    def _drained(self, method: str) -> list[Any]:
        packets: list[Any] = []
        while len(packets) < 2 * FULL_QUEUE and (packet := getattr(self._camera, method)()) is not None:
            packets.append(packet)
        return packets

    def _read(self) -> Iterator[EventBatch]:
        heartbeat, losses = Heartbeat(time.monotonic, self.warn), Losses(self.warn)
        with _translated("the camera was unplugged or failed; check the cable and run again"):
            time.sleep(SETTLING_S)
            self._drained("getNextEventBatch")  # what is queued came under the old settings
            self._marks()
            polled, offset = time.monotonic(), self._camera.getTimestampOffset()
            while True:
                running, marks = self._camera.isRunning("events"), self._marks()
                arrays = [store.numpy() for store in self._drained("getNextEventBatch")]
                pause, polled = time.monotonic() - polled, time.monotonic()
                x, y = self._corner
                batches = [EventBatch.of(a["timestamp"], a["x"] + x, a["y"] + y, a["polarity"]) for a in arrays]
                triggers = tuple(mark.timestamp for mark in marks if mark.type in self._wanted)
                batch = join([EventBatch.of(triggers=triggers), *batches])
                # The library hides a reset by moving its offset, to within a millisecond or so.
                before, offset = offset, self._camera.getTimestampOffset()
                if offset != before or any(mark.type == self._reset for mark in marks):
                    losses.begin("the camera's clock was reset")
                if len(arrays) >= FULL_QUEUE or pause > LONGEST_PAUSE_S:
                    losses.begin(OVERFLOWED)
                yield heartbeat.mark(losses.mark(batch))
                if not arrays and not running:
                    raise DeviceError("the camera was unplugged; check the cable and run again")
                if not arrays:
                    time.sleep(IDLE_S)

    def _marks(self) -> list[Any]:
        packets = self._drained("getNextTriggerBatch") if self._camera.isTriggerStreamAvailable() else []
        return [mark for packet in packets for mark in packet]

    def close(self) -> None:
        self._camera = None  # it has no close: the last reference releases it


def open_device(uri: str, place: str, setup: Setup) -> CameraSource:
    return CameraSource(place, setup.camera)


def listed() -> tuple[list[tuple[str, str]], str]:
    rows, why_none = [], NO_CAMERA
    try:
        rows = [(f"dv:{found.serialNumber}", found.cameraModel.name) for found in discover()]
    except DeviceError as error:
        why_none = str(error)
    if forbidden_camera():
        why_none = f"a camera is plugged in, but there is no permission to open it; {UDEV_REMEDY}"
    return rows, why_none
