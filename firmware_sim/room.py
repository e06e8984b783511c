"""The bench around a lamp: room light that may flicker, an uneven spot, and pixels that lag more in the dark."""

from dataclasses import dataclass

import numpy as np

from firmware_sim.compiling import compiled
from firmware_sim.waveform import Periodic

SPOT_LEVELS = 16  # of the lamp's gain, from the spot's centre to its rim
MOST_LAPS = 16  # of the lamp's cycle, to hold a whole number of flickers
MAINS_TOLERANCE = 1e-3


@dataclass(frozen=True)
class Room:
    light: float = 0.0  # over the lamp's mean, at the centre of the spot
    spot: float = 1.0  # the lamp at the centre of a lit region, over that at its corners
    flicker: float = 0.0  # the room light's swing to either side, as a share of its mean
    mains: float = 50.0  # in hertz; lamps flicker at twice that
    lag: float = 0.0  # the photoreceptor's time constant at the centre's mean intensity; it grows as the light falls

    @property
    def gains(self) -> np.ndarray:
        return self.spot ** -np.linspace(0, 1, SPOT_LEVELS if self.spot > 1 else 1)

    def levels(self, height: int, width: int) -> np.ndarray:
        """Each pixel's place in `gains`, for a Gaussian spot on a region of this size."""
        down, across = (np.linspace(-1, 1, side) ** 2 * (side > 1) for side in (height, width))
        return np.rint((down[:, None] + across) / 2 * (len(self.gains) - 1)).astype(int)

    def seen(self, lamp: Periodic, phase: float) -> Periodic:
        """The logarithm that the photoreceptors pass on: for each of the lamp's rows, a row for each gain."""
        if self == Room():
            return Periodic(np.log(lamp.samples), lamp.cycle)
        flickers = 2 * self.mains * lamp.cycle * np.arange(1, MOST_LAPS + 1)
        errors = np.maximum(np.abs(np.rint(flickers) / flickers - 1), MAINS_TOLERANCE)
        laps = 1 + int(np.argmin(errors)) * bool(self.flicker)
        lit = np.tile(lamp.samples / lamp.samples.mean(axis=1, keepdims=True), laps)
        cycles = np.arange(lit.shape[1]) / lit.shape[1] * np.rint(flickers[laps - 1]) + phase
        room = self.light * (1 + self.flicker * np.cos(2 * np.pi * cycles))
        intensity = (room + self.gains[:, None] * lit[:, None]).reshape(-1, lit.shape[1]) / (1 + self.light)
        logarithm = np.log(intensity)
        if self.lag:
            _lag(logarithm, np.exp(-intensity * lamp.cycle / lamp.samples.shape[1] / self.lag))
        return Periodic(logarithm, laps * lamp.cycle)


@compiled
def _lag(logarithm: np.ndarray, kept: np.ndarray) -> None:
    for row in range(len(logarithm)):
        value = logarithm[row, 0]
        for lap in range(2):  # the first finds the steady state
            for i in range(logarithm.shape[1]):
                value += (1 - kept[row, i]) * (logarithm[row, i] - value)
                logarithm[row, i] = value if lap else logarithm[row, i]
