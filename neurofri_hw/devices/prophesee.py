"""Prophesee's EVK4 and EVK3 HD, through the neuromorphic-drivers package.

Ref: that package's source, version 0.18 (github.com/neuromorphicsystems/neuromorphic-drivers): packet.py and
generated/devices for the interface, and python/src/structured_array.rs for the fields of events and triggers.
"""

import time
from collections.abc import Iterator
from dataclasses import asdict, replace
from typing import Any

import numpy as np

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
NO_CAMERA = "no Prophesee camera was found; plug an EVK4 or an EVK3 HD into a USB 3 port"
PERMISSION = "on Linux, run `sudo neuromorphic-drivers-install-udev-rules` once"


def library() -> Any:
    try:
        import neuromorphic_drivers
    except ImportError:
        raise DeviceError("Prophesee cameras need an extra; run `pip install 'neurofri-hw[prophesee]'`") from None
    return neuromorphic_drivers


def discover() -> list[Any]:
    try:
        return [device for device in library().list_devices() if device.name.value in MODELS]
    except RuntimeError as error:
        raise DeviceError(f"cameras cannot be listed ({error}); check that USB is reachable from here") from None


def _choose(serial: str) -> Any:
    found = discover()
    matches = [device for device in found if serial in ("", device.serial)]
    if closed := next((device for device in matches or found if device.error and len(matches) < 2), None):
        raise DeviceError(
            f"the camera does not open ({closed.error}); close any program that uses it, and {PERMISSION}"
        )
    if not found:
        raise DeviceError(NO_CAMERA)
    return found[place_of_serial(serial, [str(device.serial) for device in found], "prophesee:")]


def _configuration(model: str, wanted: CameraSettings) -> Any:
    configuration = getattr(library(), MODELS[model]).Configuration()
    lacking = [key for key in ("contrast", "background_filter", "refractory_filter") if getattr(wanted, key)]
    if lacking or (wanted.trigger and not hasattr(configuration, "enable_external_trigger")):
        raise DeviceError(f"a {model} has no setting like camera.{(*lacking, 'trigger')[0]}; remove it")
    for key, value in wanted.biases.items():
        setattr(configuration.biases, next(name for name in BIASES[key] if hasattr(configuration.biases, name)), value)
        try:
            configuration.biases.serialize()
        except (OverflowError, AttributeError, TypeError):
            raise DeviceError(f"camera.biases.{key}: a {model} takes one number, and not {value}") from None
    return configuration


class PropheseeSource(Source):
    def __init__(self, serial: str, wanted: CameraSettings) -> None:
        super().__init__()
        listed = _choose(serial)
        configuration, self._wanted = _configuration(listed.name.value, wanted), wanted
        try:
            self._camera = library().open(configuration, iterator_timeout=POLL_S, serial=listed.serial)
        except RuntimeError as error:
            raise DeviceError(f"the camera does not open ({error}); check camera.biases, and {PERMISSION}") from None
        size, settings = self._camera.properties(), {f"bias_{k}": v for k, v in asdict(configuration.biases).items()}
        names = f"prophesee:{listed.serial}", "USB camera", listed.name.value
        self.info = SourceInfo(
            *names, size.width, size.height, live=True, has_triggers=bool(wanted.trigger), settings=settings
        )

    def _read(self) -> Iterator[EventBatch]:
        heartbeat, losses = Heartbeat(time.monotonic, self.warn), Losses(self.warn)
        try:
            for _, packet in self._camera:
                if packet is not None and _any(
                    packet.polarity_events_overflow_indices, packet.trigger_events_overflow_indices
                ):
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


def _any(*indices: np.ndarray | None) -> bool:
    return any(one is not None and len(one) for one in indices)


def open_device(uri: str, place: str, setup: Setup) -> PropheseeSource:
    return PropheseeSource(place, setup.camera)


def listed() -> tuple[list[tuple[str, str]], str]:
    try:
        return [(f"prophesee:{one.serial or ''}", one.error or one.name.value) for one in discover()], NO_CAMERA
    except DeviceError as error:
        return [], str(error)
