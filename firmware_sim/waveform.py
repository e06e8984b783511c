"""What the emulated sensors look at."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Periodic:
    """One cycle of evenly spaced samples, a row per signal, joined by straight lines."""

    samples: np.ndarray
    cycle: float

    def at(self, signals: np.ndarray, times: np.ndarray) -> np.ndarray:
        count = self.samples.shape[1]
        place = times * (count / self.cycle)
        whole = place.astype(np.int64)
        before, after = self.samples[signals, whole % count], self.samples[signals, (whole + 1) % count]
        return np.asarray(before + (place - whole) * (after - before))
