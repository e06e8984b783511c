"""A USB camera that is not there. It has only the methods of the installed class, and holds every call to the
signature in that method's docstring."""

import re
from datetime import timedelta
from types import SimpleNamespace

import dv_processing as dv

from tests.recordings.test_aedat4 import store

MODELS = {
    "DAVIS": ("DAVIS", (346, 260)),
    "DAVIS_GEN2": ("DAVIS", (346, 260)),
    "DVS128": ("DVS128", (128, 128)),
    "DVXPLORER": ("DVXplorer", (640, 480)),
    "DVXPLORER_M": ("DVXplorerM", (640, 480)),
}
PLAIN_TYPES = {
    "bool": bool,
    "str": str,
    "datetime.timedelta": timedelta,
    "tuple_xywh": tuple,
    "typing.SupportsInt": int,
}


def fits(signature, arguments):
    wanted = re.findall(r", \w+: ([\w.]+)", signature)
    return len(wanted) == len(arguments) and all(
        isinstance(value, PLAIN_TYPES[kind]) if kind in PLAIN_TYPES else kind.endswith(type(value).__qualname__)
        for kind, value in zip(wanted, arguments)
    )


class FakeCamera:
    def __init__(self, model, serial="00001"):
        name, self.size = MODELS[model]
        self.real = getattr(dv.io.camera, name)
        self.descriptor = SimpleNamespace(cameraModel=getattr(dv.io.camera.CameraModel, model), serialNumber=serial)
        assert all(hasattr(dv.io.camera.USBDevice.DeviceDescriptor, field) for field in vars(self.descriptor))
        self.settings, self.stuck = {}, set()
        self.packets, self.triggers, self.polls = [], [], 0
        self.unplugs = True  # once its packets are gone

    def __getattr__(self, name):
        signatures = re.findall(rf"{name}\((self.*)\) -> (\w+)", getattr(self.real, name).__doc__)

        def call(*arguments):
            returns = [returns for signature, returns in signatures if fits(signature, arguments)]
            assert returns, f"{name}{arguments} fits none of {signatures}"
            return self._answer(name, arguments, returns[0])

        return call

    def _answer(self, name, arguments, returns):
        known = {
            "getEventResolution": self.size,
            "getCameraName": f"{self.real.__name__}_{self.descriptor.serialNumber}",
            "getSensorModel": dv.io.camera.DAVIS.SensorModel.DAVIS346,
            "isRunning": bool(self.packets) or not self.unplugs,
            "isTriggerStreamAvailable": True,
        }
        if name in known:
            return known[name]
        if name == "getNextEventBatch":
            self.polls += 1
            return store(self.packets.pop(0)) if self.packets and self.polls % 2 == 0 else None
        if name == "getNextTriggerBatch":
            return [dv.Trigger(*self.triggers.pop(0))] if self.triggers and self.polls > 2 else None
        which = tuple(value.name for value in arguments[:1] if hasattr(value, "name") and "Bias" in name)
        key, values = " ".join((re.sub("^(set|get|is)", "", name), *which)), arguments[len(which) :]
        if name.startswith("set") and key not in self.stuck:
            self.settings[key] = values[0] if len(values) == 1 else values
        return self.settings.get(
            key, {"bool": True, "int": 8, "tuple": (4, 39), "tuple_xywh": (0, 0, *self.size)}.get(returns)
        )


def plug_in(monkeypatch, *cameras):
    monkeypatch.setattr(dv.io.camera, "discover", lambda: [camera.descriptor for camera in cameras])
    monkeypatch.setattr(dv.io.camera, "open", lambda wanted: next(c for c in cameras if c.descriptor is wanted))
    return cameras[0] if cameras else None
