"""Prophesee's EVK4 and EVK3 HD, through the neuromorphic-drivers package.

Ref: that package's source, version 0.18 (github.com/neuromorphicsystems/neuromorphic-drivers): packet.py and
generated/devices for the interface, python/src for the packets, and drivers/src for device.rs and ring.rs.

Its `list_devices`, and its `open` without a configuration, also search the local network for Ethernet cameras.
Neither is called here: `open` with one model's configuration looks only for that model, on USB.
"""

import re
import time
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import asdict, replace
from typing import Any, NamedTuple

from neurofri_hw.core.errors import DeviceError
from neurofri_hw.core.events import EventBatch, SourceInfo
from neurofri_hw.core.source import Source
from neurofri_hw.devices.dv.settings import CameraSettings
from neurofri_hw.devices.heartbeat import Heartbeat
from neurofri_hw.devices.losses import Losses
from neurofri_hw.devices.schemes import Setup, place_of_serial

POLL_S = 0.02
MODELS = {"Prophesee EVK4": "prophesee_evk4", "Prophesee EVK3 HD": "prophesee_evk3_hd"}  # the package's modules
# Our name for each bias, then those that the models have for it.
BIASES = {
    "diff": ("diff",),
    "on": ("diff_on",),
    "off": ("diff_off",),
    "photoreceptor": ("pr",),
    "follower": ("fo", "fo_p"),
    "refractory": ("refr",),
    "high_pass": ("hpf",),
}
OVERFLOWED = "the camera's queue overflowed"
# The package passes over a camera that is in use as if it were not there.
BUSY = "close any program that uses it"
NO_CAMERA = f"no Prophesee camera was found; plug an EVK4 or an EVK3 HD into a USB 3 port, or {BUSY}"
# The installer is seldom on the path of `sudo`. Run without it, it prints the whole command that needs it.
PERMISSION = "on Linux run `neuromorphic-drivers-install-udev-rules`, and then the command that it prints"
_NOT_THERE = re.compile(r'no \w+ found|\w+ with serial ".*" not found')


class Found(NamedTuple):
    model: str
    serial: str
    bounds: Any  # of each bias; on an EVK4 they depend on the chip's own defaults


def library() -> Any:
    try:
        import neuromorphic_drivers
    except ImportError:
        raise DeviceError("Prophesee cameras need an extra; run `pip install 'neurofri-hw[prophesee]'`") from None
    return neuromorphic_drivers


def _package_for(model: str) -> Any:
    return getattr(library(), MODELS[model])


def _does_not_open(error: Exception) -> DeviceError:
    if str(error) == "Other error":  # what libusb says when it cannot start
        return DeviceError(f"cameras cannot be listed ({error}); check that USB is reachable from here")
    return DeviceError(f"the camera does not open ({error}); {BUSY}, and {PERMISSION}")


def discover(serial: str = "") -> list[Found]:
    """The free cameras, or the one with this serial number. Each is held open, so that the next try finds another."""
    found: list[Found] = []
    failures: list[RuntimeError] = []
    with ExitStack() as held:
        for model in MODELS:
            while not (serial and found):
                try:
                    camera = library().open(_package_for(model).Configuration(), serial=serial or None)
                except RuntimeError as error:
                    if not _NOT_THERE.fullmatch(str(error)):
                        failures.append(error)
                    break
                held.callback(camera.close)
                if any(one.serial == camera.serial() for one in found):
                    break
                found.append(Found(model, camera.serial(), camera.biases_bounds()))
    if failures and not found:  # some systems deny access to a camera that is held, so a failure may be our own doing
        raise _does_not_open(failures[0])
    return found


def _choose(serial: str) -> Found:
    found = discover(serial)
    if serial and not found:
        found = discover()  # to name those that there are
    if not found:
        raise DeviceError(NO_CAMERA)
    return found[place_of_serial(serial, [one.serial for one in found], "prophesee:")]


def _configuration(camera: Found, wanted: CameraSettings) -> Any:
    model, configuration = camera.model, _package_for(camera.model).Configuration()
    others = ("contrast", "readout", "background_filter", "refractory_filter")
    lacking = [key for key in others if getattr(wanted, key)]
    if lacking or (wanted.trigger and not hasattr(configuration, "enable_external_trigger")):
        raise DeviceError(f"a {model} has no setting like camera.{(*lacking, 'trigger')[0]}; remove it")
    for key, value in wanted.biases.items():
        name = next(name for name in BIASES[key] if hasattr(configuration.biases, name))
        bounds = getattr(camera.bounds, name)
        if not isinstance(value, int) or not bounds.minimum <= value <= bounds.maximum:
            span = f"from {bounds.minimum} to {bounds.maximum}"
            raise DeviceError(f"camera.biases.{key}: this {model} takes one number {span}, and not {value}")
        setattr(configuration.biases, name, value)
    return configuration


class Overflows:
    """Tells which packets may follow a loss.

    The package marks the first event after a loss, but drops the mark if that packet has no events. Its flag is never
    dropped, but rises when the queue fills, which is a whole queue of USB transfers before the loss is reached.
    """

    def __init__(self, ring: Any) -> None:
        self._queue = ring.ring_length + ring.parallel_submissions
        self._ahead = 0  # transfers, among which the latest flag's loss lies
        self._placed = True

    def precede(self, packet: Any, transfers: int, flagged: bool) -> bool:
        if flagged:
            self._ahead, self._placed = self._queue + transfers, False
        marks = packet.polarity_events_overflow_indices, packet.trigger_events_overflow_indices
        marked = any(one is not None and len(one) for one in marks)
        empty = packet.polarity_events is None or not len(packet.polarity_events)
        may_have_lost_its_mark = empty and self._ahead > 0 and transfers > 0
        self._ahead = max(0, self._ahead - transfers)
        never_marked = not self._ahead and not self._placed
        lost = marked or may_have_lost_its_mark or never_marked
        self._placed |= lost
        return lost


class PropheseeSource(Source):
    def __init__(self, serial: str, wanted: CameraSettings) -> None:
        super().__init__()
        found = _choose(serial)
        configuration, self._wanted = _configuration(found, wanted), wanted
        self._overflows = Overflows(_package_for(found.model).RingConfiguration())
        try:
            self._camera = library().open(configuration, iterator_timeout=POLL_S, serial=found.serial)
        except RuntimeError as error:
            raise _does_not_open(error) from None
        size, settings = self._camera.properties(), {f"bias_{k}": v for k, v in asdict(configuration.biases).items()}
        names = f"prophesee:{found.serial}", "USB camera", found.model
        self.info = SourceInfo(
            *names, size.width, size.height, live=True, has_triggers=bool(wanted.trigger), settings=settings
        )

    def _read(self) -> Iterator[EventBatch]:
        heartbeat, losses = Heartbeat(time.monotonic, self.warn), Losses(self.warn)
        try:
            for status, packet in self._camera:
                transfers = status.ring.raw_packets if status.ring else 0
                if packet is not None and self._overflows.precede(packet, transfers, self._camera.overflow()):
                    losses.begin(OVERFLOWED)
                batch = losses.mark(EventBatch.of() if packet is None else self._batch(packet))
                yield self._cropped(heartbeat.mark(batch))
        except RuntimeError as error:
            raise DeviceError(f"the camera was unplugged or failed ({error}); check the cable and run again") from None

    def _batch(self, packet: Any) -> EventBatch:
        events, marks, triggers = packet.polarity_events, packet.trigger_events, ()
        if marks is not None and self._wanted.trigger:
            triggers = tuple(marks["t"][marks["rising"] == (self._wanted.trigger == "rising")].tolist())
        columns = () if events is None else (events["t"], events["x"], events["y"], events["on"])
        return EventBatch.of(*columns, triggers=triggers)

    def _cropped(self, batch: EventBatch) -> EventBatch:
        if not self._wanted.crop or not len(batch):
            return batch
        x, y, width, height = self._wanted.crop
        inside = (batch.x >= x) & (batch.x < x + width) & (batch.y >= y) & (batch.y < y + height)
        return replace(batch.select(inside), until=int(batch.t[-1]))

    def close(self) -> None:
        camera, self._camera = self._camera, None
        if camera is not None:
            camera.close()


def open_device(uri: str, place: str, setup: Setup) -> PropheseeSource:
    return PropheseeSource(place, setup.camera)


def listed() -> tuple[list[tuple[str, str]], str]:
    try:
        return [(f"prophesee:{one.serial}", one.model) for one in discover()], NO_CAMERA
    except DeviceError as error:
        return [], str(error)
