"""A rotor seen along its axis: a still hub, and dark blades that sweep over a bright, even ground.

The blades are straight and all alike, so the scene repeats with each pass of a blade. Nothing wobbles.
"""

from typing import NamedTuple

import numpy as np

HUB = 0.25  # of the rotor's radius
SOLIDITY = 0.4  # the share of the disc that the blades cover
FINEST_PITCH = 4  # pixels from one blade to the next at the rim; with fewer, a pixel would hardly see them pass
# Pixels share rows of samples, so that memory does not grow with the rotor: one for each ring and each phase.
RINGS, PHASES, SAMPLES = 4, 64, 256


class Rotor(NamedTuple):
    """It is as large as fits in the middle of a region."""

    blades: int
    height: int
    width: int

    @property
    def radius(self) -> float:
        return min(self.height, self.width) / 2

    @property
    def smallest_side(self) -> int:
        """Of a region in which so many blades can be told apart."""
        return int(np.ceil(max(FINEST_PITCH * self.blades / np.pi, FINEST_PITCH)))

    def rows(self) -> np.ndarray:
        """Each pixel's row of `intensity`, or -1 on the hub and beyond the rim, where the light is steady."""
        down, across = (np.arange(side) - (side - 1) / 2 for side in (self.height, self.width))
        places = across + 1j * down[:, None]
        ring = np.floor((np.abs(places) / self.radius - HUB) / (1 - HUB) * RINGS).astype(int)
        phase = np.rint(np.angle(places) / (2 * np.pi) * self.blades * PHASES).astype(int) % PHASES
        return np.where((ring >= 0) & (ring < RINGS), ring * PHASES + phase, -1)

    def intensity(self, contrast: float) -> np.ndarray:
        """The light through one pass of a blade. `contrast` is the logarithm of the ground's over a blade's."""
        radii = self.radius * (HUB + (1 - HUB) * (np.arange(RINGS) + 0.5) / RINGS)
        # An edge takes this share of a pass to cross a pixel, so it is softer near the hub, where it moves slowly.
        crossing = (self.blades / (2 * np.pi * radii))[:, None, None]
        lags = np.arange(SAMPLES) / SAMPLES - np.arange(PHASES)[:, None] / PHASES
        inside = SOLIDITY / 2 - np.abs((lags + 0.5) % 1 - 0.5)
        covered = np.clip(inside / crossing + 0.5, 0, np.minimum(SOLIDITY / crossing, 1))
        return np.asarray(1 + covered * np.expm1(-contrast)).reshape(-1, SAMPLES)
