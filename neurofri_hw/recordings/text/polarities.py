"""Which numbers stand for ON and for OFF. That is a property of a whole recording, so they are counted first."""

from collections import Counter

import numpy as np

UNSIGNED = tuple(float(2**bits - 1) for bits in (8, 16, 32, 64))  # what -1 becomes in an unsigned type
CODES = (-1.0, 0.0, 1.0, 2.0, *UNSIGNED)
DAMAGED = 0.02  # the share of rows that may contradict the others
EXPECTED = "a polarity is 1, and 0 or -1; or else 2 and 1"


def are_codes(numbers: np.ndarray) -> np.ndarray:
    return np.isin(numbers.astype(float), CODES)


class Polarities:
    """OFF and ON are written as 0 and 1, as -1 and 1 (signed or not), as 0 and 255, or as 1 and 2."""

    def __init__(self) -> None:
        self._counts = Counter[float]()
        self._boolean = False

    def count(self, numbers: np.ndarray) -> None:
        self._boolean |= numbers.dtype == bool
        numbers = numbers.astype(float)
        self._counts.update({code: int(np.count_nonzero(numbers == code)) for code in CODES})

    @property
    def settled(self) -> bool:
        """A 0, a 1 or an unsigned -1 alone does not show how the others are written."""
        seen = {code for code, count in self._counts.items() if count}
        return self._boolean or len(seen) > 1 or bool(seen - {0.0, 1.0, *UNSIGNED})

    @property
    def from_one(self) -> bool:
        """Whether they are 1 and 2, as MATLAB's users write them."""
        others = self._counts.total() - self._counts[1] - self._counts[2]
        return others < DAMAGED * self._counts[2]

    @property
    def strays(self) -> int:
        """How many of the codes that were counted do not hold."""
        return self._counts.total() - self._counts[1] - self._counts[2] if self.from_one else self._counts[2]

    @property
    def doubt(self) -> str | None:
        if any(self._counts[code] for code in UNSIGNED) and not self.settled:
            return "every polarity is an unsigned -1, such as 255, and was read as OFF"
        if self.from_one and self._counts[2] < DAMAGED * self._counts[1]:
            return "a few polarities are 2, so those were read as ON and every 1 as OFF"
        return None

    def hold(self, numbers: np.ndarray) -> np.ndarray:
        return np.isin(numbers.astype(float), (1, 2) if self.from_one else (-1, 0, 1, *UNSIGNED))

    def are_on(self, numbers: np.ndarray) -> np.ndarray:
        if self.from_one:
            return np.asarray(numbers == 2)
        full_scale = min(self._counts[0], sum(self._counts[code] for code in UNSIGNED)) > self._counts[1]
        return np.asarray(numbers > 0 if full_scale else numbers == 1)
