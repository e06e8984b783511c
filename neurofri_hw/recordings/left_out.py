"""The gaps that records leave when they cannot be read."""

from collections.abc import Iterable

import numpy as np

from neurofri_hw.core.events import Gap


class LeftOut:
    """A gap runs from the event before a bad record to the one after it, whichever chunks those are in."""

    def __init__(self, reason: str) -> None:
        self._reason = reason
        self._latest: int | None = None
        self._unfinished = False  # a bad record has come since the latest event

    def gaps(self, times: np.ndarray, places: Iterable[int] = ()) -> tuple[Gap, ...]:
        """For the next chunk. A bad record's place is the number of the chunk's events that come before it."""
        distinct = set(places) | ({0} if self._unfinished else set())
        self._unfinished = len(times) in distinct
        if not len(times):
            return ()
        earlier, self._latest = times[0] if self._latest is None else self._latest, int(times[-1])
        sides = (
            (int(times[place - 1] if place else earlier), int(times[min(place, len(times) - 1)]))
            for place in sorted(distinct)
        )
        return tuple(Gap(min(pair), max(pair), self._reason) for pair in sides)
