"""Several lights in one stream, each with a decoder of its own."""

from collections import deque
from collections.abc import Iterable, Iterator

from neurofri_hw.core.events import EventBatch
from neurofri_hw.stream.plan import Region
from neurofri_hw.stream.windows import Decoded, WindowMaker

MOST_WAITING = 4096  # windows of one light; beyond that, a light that has fallen silent is not waited for


class SeveralLights:
    """Windows come out in the order of their starts, so the order does not depend on the batches either."""

    def __init__(self) -> None:
        self._lights: list[tuple[Region, WindowMaker]] = []
        self._waiting: list[deque[Decoded]] = []

    def add(self, region: Region, decoder: WindowMaker, missed: Iterable[EventBatch] = ()) -> None:
        """One that is added late first gets the batches that it has missed, so its first windows come out of turn."""
        self._lights.append((region, decoder))
        self._waiting.append(deque())
        for batch in missed:
            self._take(len(self._lights) - 1, decoder.feed(batch))

    def feed(self, batch: EventBatch) -> Iterator[Decoded]:
        for number, (_, decoder) in enumerate(self._lights):
            self._take(number, decoder.feed(batch))
        while all(self._waiting) or max(map(len, self._waiting)) > MOST_WAITING:
            yield self._earliest()

    def finish(self) -> Iterator[Decoded]:
        for number, (_, decoder) in enumerate(self._lights):
            self._take(number, decoder.finish())
        while any(self._waiting):
            yield self._earliest()

    def _take(self, number: int, windows: Iterable[Decoded]) -> None:
        for window in windows:
            window.region, window.source = self._lights[number][0], number
            window.more_at_once = False  # the next may have to wait for another light's
            self._waiting[number].append(window)

    def _earliest(self) -> Decoded:
        return min(filter(None, self._waiting), key=lambda queue: queue[0].start).popleft()
