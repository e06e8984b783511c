"""What the readers of files of arrays share."""

from collections.abc import Iterator, Mapping
from typing import Any

from neurofri_hw.core.events import EventBatch
from neurofri_hw.recordings.arrays.events import ArrayEvents
from neurofri_hw.recordings.arrays.layout import Layout, Offset, layouts, number_beside, offset_beside
from neurofri_hw.recordings.arrays.samples import Waveform, names_in, waveform_in
from neurofri_hw.recordings.arrays.transitions import names_logic, with_steps
from neurofri_hw.recordings.file_source import FileSource


class ArrayFile(FileSource):
    """Subclasses name their `form`, and supply `_arrays`."""

    form: str
    marks_over_range = True  # an instrument may have written it, so an infinity is no sign of damage

    def _arrays(self) -> Mapping[str, Any]:
        raise NotImplementedError

    def _check(self, array: Any) -> None:
        """Refuse an array that should not be read."""

    def _attributes(self) -> dict[str, Any]:
        """Single numbers that the format keeps beside its arrays, by their paths."""
        return {}

    def waveform(self, most: int) -> Waveform:
        """For a file that was not opened for its events."""
        with self.library_errors(f"{self.form} file"):
            self.arrays = self._arrays()
            for array in self.arrays.values():
                self._check(array)
            arrays = {**self._attributes(), **self.arrays}
            waveform = waveform_in(arrays, str(self.path), self.options, most).warning_of(*self.warnings)
            return with_steps(waveform, names_logic(names_in(self.arrays)))

    def _stated_size(self) -> tuple[int, int] | None:
        sides = [int(number_beside(self.arrays, self.stream, side)) for side in ("width", "height")]
        return self.checked_size(sides[0], sides[1]) if sides[0] and sides[1] else None

    def _offset(self, layout: Layout) -> Offset:
        return offset_beside(self.arrays, self.stream)

    def _open(self) -> None:
        with self.library_errors(f"{self.form} file"):
            self.arrays = self._arrays()
            found = layouts(self.arrays, self.options.columns, str(self.path))
            self.stream = self.chosen_stream(list(found))
            if self.stream in self.arrays:  # a matrix is read to find its columns
                self._check(self.arrays[self.stream])
            layout = found[self.stream]()
            for array in layout.arrays:
                self._check(array)
            self.events = ArrayEvents(layout, str(self.path), self.options, self.warn)
            self.events.add_offset(self._offset(layout))
            self.events.survey()
            self.info = self.events.info(self.form, self._stated_size())
            self.events.done = 0

    @property
    def progress(self) -> float | None:
        return self.events.done / max(self.events.layout.length, 1)

    def _read(self) -> Iterator[EventBatch]:
        with self.library_errors(f"{self.form} file"):
            yield from self.events
