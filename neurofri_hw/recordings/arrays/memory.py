"""Events that another library holds in memory, as a source."""

from collections.abc import Iterable, Iterator, Mapping
from copy import deepcopy
from dataclasses import replace
from itertools import chain
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from neurofri_hw.core.errors import NotEvents, RecordingError
from neurofri_hw.core.events import EventBatch
from neurofri_hw.core.source import Source
from neurofri_hw.recordings.arrays.events import ArrayEvents
from neurofri_hw.recordings.arrays.layout import ONE_EACH, Layout, Offset, layouts, offset_beside
from neurofri_hw.recordings.arrays.samples import Waveform, names_in, waveform_in
from neurofri_hw.recordings.arrays.transitions import names_logic, with_steps
from neurofri_hw.recordings.file_source import ReadOptions
from neurofri_hw.recordings.prophesee.files import UNKNOWN_SIZE
from neurofri_hw.recordings.text.columns import MOST_POLAR_VALUES
from neurofri_hw.recordings.text.polarities import Polarities
from neurofri_hw.recordings.waveform import LONGEST_TRACE, checked

NAME = "the array"
IN_ORDER = {4: "txyp", 3: ("t", "channel", "p"), 2: "tp"}  # of columns that come without names
MOST_BATCHES_AHEAD, MOST_EVENTS_AHEAD = 256, 1 << 20  # that are held while their polarities could be either


class Given(NamedTuple):
    """One batch as it was handed over."""

    layout: Layout
    offset: Offset


class MemoryEvents(Source):
    """One batch, or an iterable of them that is read only as far as is needed."""

    def __init__(self, events: Any, options: ReadOptions) -> None:
        super().__init__()
        self._options, whole = options, _is_one_batch(events)
        if not whole and not isinstance(events, Iterable):
            raise RecordingError(f"a {type(events).__name__} is no source; give a path, a device, or arrays of events")
        self._batches = (one for one in ([events] if whole else events) if one is not None)
        self._polarities = Polarities()
        self._ahead = self._first_batches(copied=not whole)
        if not self._ahead:
            raise RecordingError(f"{NAME} holds no events")
        first = self._ahead.pop(0)
        self._first = self._surveyed(first, options)
        self.info = self._first.info("array")
        if not whole and not self.info.size_known:  # later batches may reach further
            height = UNKNOWN_SIZE[1] if "y" in first.layout.readers else 1
            width = UNKNOWN_SIZE[0] if "y" in first.layout.readers else self.info.width
            self.info = replace(self.info, width=max(width, self.info.width), height=max(height, self.info.height))

    def _surveyed(self, given: Given, options: ReadOptions) -> ArrayEvents:
        events = ArrayEvents(given.layout, NAME, options, self.warn)
        events.add_offset(given.offset)
        events.survey()
        return events

    def _first_batches(self, copied: bool) -> list[Given]:
        """As many batches as show how polarities are written. They are copied, since a buffer may be used again."""
        held: list[Given] = []
        for events in self._batches:
            if (given := self._given(events, copied)).layout.length:
                held.append(given)
                self._polarities.count(given.layout.readers["p"](slice(None)))
            enough = len(held) >= MOST_BATCHES_AHEAD or sum(one.layout.length for one in held) >= MOST_EVENTS_AHEAD
            if self._polarities.settled or enough:
                break
        return held

    def _given(self, events: Any, copied: bool = False) -> Given:
        events = events.numpy() if hasattr(events, "numpy") else events  # dv-processing's store, or a tensor
        if hasattr(events, "keys"):
            arrays = {str(name): np.asarray(events[name]) for name in events.keys()}  # noqa: SIM118
        elif isinstance(events, tuple | list) and len(events) in IN_ORDER and np.ndim(events[0]):
            arrays = dict(zip(IN_ORDER[len(events)], map(np.asarray, events)))
            if len(events) == 2 and len(np.unique(arrays["p"])) > MOST_POLAR_VALUES:
                raise NotEvents(f"{NAME}: the second of the pair holds no polarities")
            if len(events) > 2 and len({column.size for column in arrays.values()}) > 1:
                counts = ", ".join(f"{key} has {column.size}" for key, column in arrays.items())
                raise RecordingError(f"{NAME}: the columns differ in length ({counts}); {ONE_EACH}")
        else:
            arrays = {"events": np.asarray(events)}
        arrays = deepcopy(arrays) if copied else arrays
        stream, layout = next(iter(layouts(arrays, self._options.columns, NAME).items()))
        try:
            offset = offset_beside(arrays, stream)
        except ValueError:
            raise RecordingError(f"{NAME}: its t_offset is no finite number; correct it") from None
        return Given(layout(), offset)

    def _read(self) -> Iterator[EventBatch]:
        alike = replace(self._options, time_unit=self._first.unit)
        later = (given for given in chain(self._ahead, map(self._given, self._batches)) if given.layout.length)
        for events in chain([self._first], (self._surveyed(given, alike) for given in later)):
            if events is not self._first:
                if not self._polarities.settled:
                    self._polarities.count(events.layout.readers["p"](slice(None)))
                    if self._polarities.from_one:
                        raise RecordingError(f"{NAME}: a polarity of 2 came after many of 1; give them as 1 and 0")
                if events.rate > self._first.rate:
                    self.warn("times were rounded to the finest digit of the first batch")
                events.rate = self._first.rate
            events.polarities = self._polarities
            yield from events


def samples_in(source: Any, options: ReadOptions) -> Waveform:
    """A sampled trace: an array with a column for each signal, a pair of times and values, or named columns."""
    if hasattr(source, "keys"):
        arrays = {str(name): np.asarray(source[name]) for name in source.keys()}  # noqa: SIM118
    elif isinstance(source, tuple | list) and len(source) == 2 and np.ndim(source[0]) == 1:
        arrays = {"t": np.asarray(source[0]), "values": np.asarray(source[1])}
        if len(arrays["t"]) not in arrays["values"].shape:
            raise RecordingError(f"{NAME}: give as many times as samples")
    else:
        arrays = {"values": np.asarray(source.numpy() if hasattr(source, "numpy") else source)}
    waveform = waveform_in(arrays, NAME, options, LONGEST_TRACE)
    return checked(with_steps(waveform, names_logic(names_in(arrays))), NAME)


def _is_one_batch(events: Any) -> bool:
    if isinstance(events, tuple | list):  # of columns, or of samples, or else of batches
        columns = len(events) in IN_ORDER and all(
            np.ndim(one) == 1 and not np.asarray(one).dtype.names for one in events
        )
        return columns or (len(events) > 0 and isinstance(events[0], Real))
    return isinstance(events, np.ndarray | Mapping) or hasattr(events, "numpy") or hasattr(events, "columns")
