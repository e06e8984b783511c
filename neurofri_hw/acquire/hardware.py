"""Opening real devices with a rig's settings, and the board that lights a camera's scene."""

import logging
import threading
from collections.abc import Iterator
from contextlib import closing
from functools import partial

from neurofri_hw.core.errors import DeviceError, NeurofriError
from neurofri_hw.core.events import EventBatch
from neurofri_hw.core.source import Source
from neurofri_hw.devices.dv.settings import CameraSettings
from neurofri_hw.devices.schemes import SCHEMES, Scheme, Setup, scheme_of
from neurofri_hw.rig.schema import Rig
from neurofri_hw.stimulus.board_setup import board_settings, light_settings
from neurofri_hw.stimulus.signal import Stimulus

_log = logging.getLogger(__name__)


def open_device(uri: str, rig: Rig | None, stimulus: Stimulus | None) -> Source:
    scheme = scheme_of(uri)
    assert scheme is not None
    light = None
    if scheme.camera and rig and stimulus and rig.source.light:
        board = SCHEMES["board"]
        name = board.prefix + rig.source.light.removeprefix(board.prefix)
        light = _Light(_opened(board, name, Setup(CameraSettings(), partial(light_settings, rig, stimulus))))
    try:
        device = _opened(scheme, uri, Setup(_camera_settings(rig), partial(board_settings, rig, stimulus)))
    except BaseException:
        if light:
            light.close()
        raise
    return _Lit(device, light) if light else device


def _opened(scheme: Scheme, uri: str, setup: Setup) -> Source:
    place = uri.removeprefix(scheme.prefix)
    if scheme.on_a_port and not place:
        raise DeviceError(f"{uri} needs a port, such as {uri}/dev/ttyUSB0 or {uri}COM3; `neurofri devices` lists them")
    source: Source = scheme.module.open_device(uri, place, setup)
    _log.info("opened %s: %s", uri, source.info)
    return source


def _camera_settings(rig: Rig | None) -> CameraSettings:
    if rig is None:
        return CameraSettings()
    wanted = rig.camera
    trigger = wanted.trigger or ("rising" if rig.window.start == "trigger" else None)
    filters = wanted.background_filter or 0.0, wanted.refractory_filter or 0.0
    return CameraSettings(wanted.biases, wanted.contrast, wanted.crop, *filters, trigger, wanted.readout)


class _Light:
    """A board that plays the stimulus on LEDs. Its own events are read only to see that it is still there."""

    def __init__(self, board: Source) -> None:
        self.board, self._stopped = board, False
        self.failure: NeurofriError | None = None
        self._thread = threading.Thread(target=self._play, daemon=True)
        self._thread.start()

    def _play(self) -> None:
        try:
            for _ in self.board:
                if self._stopped:
                    return
        except NeurofriError as error:
            self.failure = error

    def close(self) -> None:
        self._stopped = True
        self._thread.join()
        self.board.close()


class _Lit(Source):
    """A camera, with the light that it watches."""

    def __init__(self, camera: Source, light: _Light) -> None:
        super().__init__()
        self._camera, self._light, self.info = camera, light, camera.info

    @property
    def warnings(self) -> list[str]:
        return self._camera.warnings + [
            f"the light: {text}" for text in self._light.board.warnings if "restarted" in text
        ]

    def __iter__(self) -> Iterator[EventBatch]:
        for batch in self._camera:
            yield batch
            if self._light.failure:
                raise self._light.failure

    def close(self) -> None:
        with closing(self._light):
            self._camera.close()
