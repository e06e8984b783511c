"""Opening real devices with a rig's settings, and the board that lights a camera's scene."""

import threading
from collections.abc import Iterator
from contextlib import closing

from neurofri_hw.core.errors import DeviceError, NeurofriError
from neurofri_hw.core.events import EventBatch
from neurofri_hw.core.source import Source
from neurofri_hw.devices.board import driver as board
from neurofri_hw.devices.board import link as board_link
from neurofri_hw.devices.dv.driver import CameraSource
from neurofri_hw.devices.dv.network import NetworkSource
from neurofri_hw.devices.dv.settings import CameraSettings
from neurofri_hw.devices.edvs import driver as edvs
from neurofri_hw.devices.serial_port import SerialPort
from neurofri_hw.rig.schema import Rig
from neurofri_hw.stimulus.board_setup import board_settings, light_settings
from neurofri_hw.stimulus.signal import Stimulus


def open_device(uri: str, rig: Rig | None, stimulus: Stimulus | None) -> Source:
    scheme, _, place = uri.partition(":")
    if scheme in ("board", "edvs") and not place:
        raise DeviceError(f"{uri} needs a port, such as {uri}/dev/ttyUSB0 or {uri}COM3; `neurofri devices` lists them")
    if scheme == "board":
        settings = board_settings(rig, stimulus)
        return board.BoardSource(SerialPort(place, board_link.BAUD), uri, settings)
    light = None
    if rig and stimulus and rig.source.light:
        settings, name = light_settings(rig, stimulus), rig.source.light
        light = _Light(board.BoardSource(SerialPort(name.removeprefix("board:"), board_link.BAUD), name, settings))
    try:
        camera = (
            edvs.EdvsSource(SerialPort(place, edvs.BAUDS[0], handshake=True), uri)
            if scheme == "edvs"
            else _camera(uri, rig)
        )
    except BaseException:
        if light:
            light.close()
        raise
    return _Lit(camera, light) if light else camera


def _camera(uri: str, rig: Rig | None) -> Source:
    if not uri.startswith("dv:"):
        return NetworkSource(uri)
    if rig is None:
        return CameraSource(uri[3:], CameraSettings())
    wanted = rig.camera
    trigger = wanted.trigger or ("rising" if rig.window.start == "trigger" else None)
    filters = wanted.background_filter or 0.0, wanted.refractory_filter or 0.0
    return CameraSource(uri[3:], CameraSettings(wanted.biases, wanted.contrast, wanted.crop, *filters, trigger))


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
