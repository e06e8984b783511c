"""The kinds of sensor, by what a fit may assume of them."""

from typing import Literal, NamedTuple

SensorType = Literal["ideal", "board", "dvs"]

# In thresholds, RMS, of an increment. With more, three standard deviations reach a whole one, and noise makes events.
MOST_NOISE = 0.35


class Sensor(NamedTuple):
    nominal_threshold: float
    tolerance: float  # the share of the signal (RMS) by which it may depart from the model before that is a misfit
    exact: bool = False  # it has no noise of its own
    sampled: bool = False  # an ADC reads its inputs, so levels are whole steps and crossings are interpolated
    camera: bool = False  # its pixels see the logarithm of a light, and their levels drift


SENSORS: dict[str, Sensor] = {
    "ideal": Sensor(1.0, 1e-9, exact=True),
    "board": Sensor(16.0, 0.01, sampled=True),
    "dvs": Sensor(0.2, 0.03, camera=True),
}
