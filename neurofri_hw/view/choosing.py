"""Finding lights as `scan` does, and choosing a rig for them as `decode` does."""

import threading
from collections.abc import Callable, Iterator
from dataclasses import asdict, replace
from functools import cached_property
from math import inf
from typing import Any, NamedTuple

import numpy as np

from neurofri_hw.acquire.encoded import TRACE_FORMAT
from neurofri_hw.core.errors import RigError
from neurofri_hw.core.events import EventBatch, SourceInfo
from neurofri_hw.fri.problem import Method
from neurofri_hw.recordings.summary import activity
from neurofri_hw.rig.load import amended
from neurofri_hw.rig.schema import Region, Rig
from neurofri_hw.scanning.frequency_map import frequency_map
from neurofri_hw.scanning.sample import without_a_stale_start
from neurofri_hw.scanning.search import LONGEST_LOOK, Search, Sighting
from neurofri_hw.scanning.suggest import suggest, suggest_from
from neurofri_hw.scanning.suggestion import Suggestion
from neurofri_hw.view.activity import binning, grey, picture
from neurofri_hw.view.feeds import Cancelled, Feed, FileFeed

# Trials of rigs cannot be interrupted, so quick clicks would otherwise leave many of them running at once.
_TRIALS = threading.Lock()


class Choice(NamedTuple):
    rig: Rig
    note: str = ""  # where it came from
    method: Method = "auto"
    is_the_sources: bool = False  # the source came with it, and is to be opened as it was then


class Lights:
    """What one scan found. `given` is the rig that the command was given, if any."""

    def __init__(self, sighting: Sighting, extent: str, info: SourceInfo, given: Rig | None) -> None:
        self._found, self._events, self._info, self._given = sighting.sources, sighting.events, info, given
        self.listed = [asdict(one.source) for one in self._found]
        self.extent = extent

    def follow(self, light: int, stopping: threading.Event) -> Choice:
        with _TRIALS:
            if stopping.is_set():
                raise Cancelled
            return _choice(suggest([self._found[light]], self._events, self._info), self._info, self._given)

    @cached_property
    def activity(self) -> dict[str, Any]:
        return grey(_binned(activity(self._events, self._info), self._info))

    @cached_property
    def map(self) -> dict[str, Any]:
        """The scanned events' activity, and at each pixel the place of its rate in `hertz`, from 1."""
        shape = self._info.height, self._info.width
        hertz = np.nan_to_num(frequency_map(self._found, self._events, self._info, shape))
        rates = np.unique(np.append(hertz, 0))
        return {
            "activity": self.activity,
            "rates": picture(_binned(rates.searchsorted(hertz), self._info)),
            "hertz": rates[1:].tolist(),
        }


def _binned(image: np.ndarray, info: SourceInfo) -> np.ndarray:
    """The largest value under each pixel of the page's picture."""
    shape, side = (info.height, info.width), binning(info.width, info.height)
    whole = np.pad(image, [(0, size + -size % side - own) for size, own in zip(shape, image.shape)])
    return np.asarray(whole.reshape(len(whole) // side, side, -1, side).max(axis=(1, 3)))


def scan(feed: Feed, given: Rig | None, stopping: threading.Event) -> Lights:
    """A file is searched to its end if need be. A device is not watched for ever."""
    with feed.read(None, stopping) as reading:
        search = Search(without_a_stale_start(reading.batches, reading.info), reading.info)
        sighting = search.run(inf if isinstance(feed, FileFeed) else LONGEST_LOOK)
        return Lights(sighting, _extent(search, feed), reading.info, given)


def best_rig(
    feed: Feed,
    given: Rig | None,
    regions: tuple[Region, ...],
    tell: Callable[[Lights], None],
    stopping: threading.Event,
) -> Choice:
    """For the strongest light in these regions, or with none, anywhere. `tell` is given the lights in between."""
    with feed.read(None, stopping) as reading:
        info = reading.info
        search = Search(_inside(without_a_stale_start(reading.batches, info), regions), info)
        sighting = search.run()
        if stopping.is_set():
            raise Cancelled
        tell(Lights(sighting, _extent(search, feed), info, given))
        if not sighting.sources:
            if info.format == TRACE_FORMAT:
                raise RigError("no pulse stands out of this trace; give a rig with its signal.pulse")
            where = "in these regions; draw others" if regions else "anywhere; draw a region round the light"
            raise RigError(
                f"a scan {_extent(search, feed)}, and found nothing periodic or keyed {where}, or give a rig"
            )
        return _choice(suggest_from(search, sighting, info), info, given)


def _extent(search: Search, feed: Feed) -> str:
    return search.extent if isinstance(feed, FileFeed) else f"watched for {search.lookout.seconds:.3g} s"


def _inside(batches: Iterator[EventBatch], regions: tuple[Region, ...]) -> Iterator[EventBatch]:
    for batch in batches:
        inside = np.zeros(len(batch), bool)
        for x, y, width, height in regions:
            inside |= (batch.x >= x) & (batch.x <= x + width - 1) & (batch.y >= y) & (batch.y <= y + height - 1)
        yield replace(batch.select(inside), until=batch.reached) if regions else batch


def _choice(chosen: Suggestion, info: SourceInfo, given: Rig | None) -> Choice:
    """The rig must make the same events of the source as those that were scanned."""
    rig = chosen.rig
    if given and "source" in given.origin.tables:
        rig = amended(rig, source=given.origin.tables["source"])
    if info.format == TRACE_FORMAT:
        columns = [column for x, _, width, _ in rig.channels.regions for column in range(x, x + width)]
        rig = amended(rig, sensor={"threshold": [info.settings["thresholds"][column] for column in columns]})
    return Choice(rig, f"A scan chose {chosen.summary}.")
