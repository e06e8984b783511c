"""The sensors whose size follows from their name in an old AEDAT header or in --sensor."""

from typing import NamedTuple

from neurofri_hw.core.errors import RigError


class Sensor(NamedTuple):
    name: str
    width: int
    height: int


DVS128 = Sensor("DVS128", 128, 128)
DAVIS240 = Sensor("DAVIS240", 240, 180)
DAVIS346 = Sensor("DAVIS346", 346, 260)
DAVIS640 = Sensor("DAVIS640", 640, 480)
DVS640 = Sensor("DVS640", 640, 480)
RAW = Sensor("raw", 0, 0)
_CHOICES = {sensor.name.lower(): sensor for sensor in (DVS128, DAVIS240, DAVIS346, DAVIS640, DVS640, RAW)}
_ALIASES = {"tmpdiff128": DVS128, "sbret10": DAVIS240, "cochlea": RAW}
ASK_FOR_SENSOR = f"say which with --sensor ({', '.join(_CHOICES)})"


def sensor_named_in(text: str) -> Sensor | None:
    name = text.strip().lower().rpartition(".")[2]
    return next((sensor for word, sensor in (_CHOICES | _ALIASES).items() if word in name), None)


def chosen_sensor(option: str | None) -> Sensor | None:
    sensor = sensor_named_in(option) if option else None
    if option and sensor is None:
        raise RigError(f"--sensor {option} is not known; use one of {', '.join(_CHOICES)}")
    return sensor
