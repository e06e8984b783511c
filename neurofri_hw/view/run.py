"""One rig on one source. Neither ever changes: another rig is another run, which starts with nothing kept."""

import threading
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain, dropwhile

from neurofri_hw.core.events import LATEST_TICK, EventBatch, Gap
from neurofri_hw.decoding import decoded_windows
from neurofri_hw.fri.problem import Method
from neurofri_hw.rig.schema import Region, Rig
from neurofri_hw.stream.windows import Decoded
from neurofri_hw.view.activity import Film
from neurofri_hw.view.choosing import Choice
from neurofri_hw.view.feeds import Cancelled, Feed, Reading, Task
from neurofri_hw.view.keeping import Kept

_JOINED = "this rig took over from another while the source was running"


class Run:
    """It decodes as fast as the source delivers, whatever the page is showing."""

    def __init__(
        self, feed: Feed, choice: Choice | Callable[[threading.Event], Choice], regions: tuple[Region, ...] = ()
    ) -> None:
        """The choice may be one that takes time to make. The regions are then those in which a rig is sought."""
        self.choice = choice if isinstance(choice, Choice) else None
        self.kept, self.task = Kept(), Task(self._decode)
        self.progress: float | None = None
        self._feed, self._wanted, self.sought_in = feed, choice, regions
        self.task.start()

    def _decode(self, stopping: threading.Event) -> None:
        self.choice = self._wanted if isinstance(self._wanted, Choice) else self._wanted(stopping)
        for window, film, progress in self.windows(stopping):
            self.kept.add(window, film)
            self.progress = progress

    def windows(self, stopping: threading.Event) -> Iterator[tuple[Decoded, Film, float | None]]:
        """Each with the share of the source that has been read. Those of a file are the same every time."""
        assert self.choice is not None
        rig, _, method, is_the_sources = self.choice
        with self._feed.read(None if is_the_sources else rig, stopping) as reading:
            if reading.is_late:
                windows = _joined_late(reading, rig, method)
            else:
                windows = decoded_windows(reading.batches, reading.info, rig, method)
            for window in windows:
                if stopping.is_set():
                    raise Cancelled
                yield window, reading.film, reading.progress()


def _joined_late(reading: Reading, rig: Rig, method: Method) -> Iterator[Decoded]:
    """The decoder must not take the time before it joined for a silence, nor count levels from the rig's first."""
    batches: Iterator[EventBatch] = dropwhile(lambda batch: batch.reached is None, reading.batches)
    if (first := next(batches, None)) is None:
        return iter(())
    joined = int(first.t[0]) if len(first) else first.reached or 0
    first = replace(first, gaps=(Gap(-LATEST_TICK, joined - 1, _JOINED), *first.gaps))
    windows = decoded_windows(chain([first], batches), reading.info, rig, method)
    return dropwhile(lambda window: window.origin < joined or _JOINED in window.estimate.reason, windows)
