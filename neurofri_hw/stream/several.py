"""Several lights in one stream, each with a decoder of its own."""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from neurofri_hw.core.events import EventBatch
from neurofri_hw.stream.plan import Region
from neurofri_hw.stream.windows import Decoded, WindowMaker

MOST_WAITING = 4096  # windows of one light; beyond that, a light that has fallen silent is not waited for


class SeveralLights:
    """Windows come out in the order of their starts, so the order does not depend on the batches either."""

    def __init__(self, lights: Sequence[tuple[Region, WindowMaker]]) -> None:
        self._lights = lights
        self._waiting: list[deque[Decoded]] = [deque() for _ in lights]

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
        self._waiting[number].extend(replace(window, region=self._lights[number][0]) for window in windows)

    def _earliest(self) -> Decoded:
        return min(filter(None, self._waiting), key=lambda queue: queue[0].start).popleft()
