"""Putting a rig's settings on a USB camera. Each is read back, so the recording says what the camera really did."""

from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import timedelta
from functools import partial
from typing import Any

from neurofri_hw.core.errors import DeviceError

FILTER_STEP_S = 250e-6
BATCH_INTERVAL = timedelta(milliseconds=2)
# Our name for each bias, then a DAVIS's and a DVS128's.
BIASES = {
    "diff": ("Diff", "DIFF"),
    "on": ("On", "DIFF_ON"),
    "off": ("Off", "DIFF_OFF"),
    "photoreceptor": ("Photoreceptor", "PR"),
    "follower": ("PhotoreceptorSourceFollower", "FOLL"),
    "refractory": ("Refractory", "REFR"),
}
# A DVXplorer reads its pixels out in frames. These are dv-processing's modes, with their frames a second.
READOUTS = (
    *(f"constant-{rate}" for rate in (100, 200, 500, 1000)),
    *(f"constant-lossy-{rate}" for rate in (2000, 5000, 10000)),
    *(f"variable-{rate}" for rate in (2000, 5000, 10000, 15000)),
)
USUAL_READOUT = "variable-5000"  # iniVation's default


@dataclass(frozen=True)
class CameraSettings:
    biases: dict[str, int | tuple[int, int]] = field(default_factory=dict)
    contrast: tuple[int, int] | None = None  # ON, OFF
    crop: tuple[int, int, int, int] | None = None
    background_filter: float = 0.0
    refractory_filter: float = 0.0
    trigger: str | None = None  # "rising" or "falling"
    readout: str | None = None  # one of READOUTS


class Configurer:
    def __init__(self, dv: Any, camera: Any, model: str, wanted: CameraSettings) -> None:
        self._dv, self._camera, self._model, self._wanted = dv, camera, model.removesuffix("_GEN2"), wanted
        self._found: dict[str, Any] = {}

    def apply(self) -> dict[str, Any]:
        """Returns every setting as the camera reports it."""
        camera, wanted = self._camera, self._wanted
        if self._model == "DAVIS":
            self._davis()
        elif self._model == "DVS128":
            self._dvs128()
        elif wanted.biases:
            raise self._lacks("biases", "use camera.contrast")
        if hasattr(camera, "setContrastThresholdOn"):
            for side, value in zip(("On", "Off"), wanted.contrast or (None, None)):
                self._property(f"contrast_{side.lower()}", f"ContrastThreshold{side}", value)
        elif wanted.contrast:
            raise self._lacks("contrast", "use camera.biases")
        self._readout()
        for key in ("background_filter", "refractory_filter"):
            if getattr(wanted, key) and self._model != "DAVIS":
                raise self._lacks(key, "remove it")
        if hasattr(camera, "setImuRunningAccelerometer"):
            for part in ("Accelerometer", "Gyroscope", "Temperature"):
                self._property(f"imu_{part.lower()}", f"ImuRunning{part}", False, "is")
        self._trigger()
        try:
            self._property("crop", "CropArea", wanted.crop)
        except RuntimeError:  # older logic cannot crop
            if wanted.crop:
                raise self._lacks("crop", "remove it, and use channels.regions") from None
            self._found["crop"] = None
        camera.setTimeInterval(BATCH_INTERVAL)
        return self._found

    def _lacks(self, key: str, remedy: str) -> DeviceError:
        return DeviceError(f"a {self._model} has no setting like camera.{key}; {remedy}")

    def _put(self, key: str, write: Callable[[Any], None], read: Callable[[], Any], value: Any) -> None:
        """A value of None is only read."""
        if value is not None:
            write(value)
        found = read()
        self._found[key] = found = tuple(found) if isinstance(found, tuple | list) else found
        if value is not None and found != value:
            raise DeviceError(f"the camera reads back {key} as {found}, not {value}; choose a value that it supports")

    def _property(self, key: str, name: str, value: Any, getter: str = "get") -> None:
        self._put(key, getattr(self._camera, f"set{name}"), getattr(self._camera, f"{getter}{name}"), value)

    def _biases(self, column: int, names: Any, method: str, form: type, advice: str) -> None:
        write, read = getattr(self._camera, f"set{method}"), getattr(self._camera, f"get{method}")
        for key in self._wanted.biases.keys() - BIASES.keys():
            raise self._lacks(f"biases.{key}", "remove it")
        for key, theirs in BIASES.items():
            bias, value = getattr(names, theirs[column]), self._wanted.biases.get(key)
            if value is not None and (not isinstance(value, form) or (isinstance(value, int) and value < 0)):
                raise DeviceError(f"camera.biases.{key}: a {self._model} takes {advice}")
            self._put(f"bias_{key}", partial(_spread, write, bias), partial(read, bias), value)

    def _davis(self) -> None:
        chip = self._found["chip"] = self._camera.getSensorModel().name
        family = "Davis240" if chip.startswith("DAVIS240") else "Davis346"
        if chip != "CDAVIS":
            names = getattr(self._dv.io.camera.DAVIS, f"{family}BiasCF")
            self._biases(0, names, f"{family}BiasCoarseFine", tuple, "a pair, [coarse, fine]")
        elif self._wanted.biases:
            raise self._lacks("biases", "remove it")
        self._property("frames", "FramesRunning", False, "is")
        filters = {
            "background_filter": ("BackgroundActivityFilter", self._wanted.background_filter),
            "refractory_filter": ("RefractoryPeriodFilter", self._wanted.refractory_filter),
            "skip_filter": ("SkipFilter", 0),
        }
        for key, (name, seconds) in filters.items():
            try:
                self._property(key, name, round(seconds / FILTER_STEP_S))
            except RuntimeError:  # older logic has no filters, which is as good as off
                if seconds:
                    raise self._lacks(key, "remove it") from None
                self._found[key] = None

    def _dvs128(self) -> None:
        self._biases(1, self._dv.io.camera.DVS128.Bias, "Bias", int, "one number, up to 16777215")

    def _readout(self) -> None:
        camera, modes = self._camera, self._dv.io.camera.DVXplorer.ReadoutFPS
        if hasattr(camera, "setReadoutFPS"):
            self._put(
                "readout",
                lambda name: camera.setReadoutFPS(getattr(modes, name.upper().replace("-", "_"))),
                lambda: camera.getReadoutFPS().name.lower().replace("_", "-"),
                self._wanted.readout or USUAL_READOUT,
            )
        elif self._wanted.readout:
            raise self._lacks("readout", "remove it")

    def _trigger(self) -> None:
        edge = self._wanted.trigger
        if hasattr(self._camera, "setDetectorRunning"):
            self._property("trigger_rising", "DetectorRisingEdges", edge == "rising")
            self._property("trigger_falling", "DetectorFallingEdges", edge == "falling")
            self._property("trigger", "DetectorRunning", edge is not None, "is")
        elif edge and (self._model, edge) != ("DVS128", "rising"):  # its sync pin is always on
            raise self._lacks(f'trigger = "{edge}"', 'remove it, and use window.start = "first-event"')


def _spread(write: Callable[..., None], bias: Any, value: int | tuple[int, int]) -> None:
    write(bias, *value if isinstance(value, tuple) else (value,))
