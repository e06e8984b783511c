"""What the readers of files of arrays share."""

from collections.abc import Iterator, Mapping
from fractions import Fraction
from typing import Any

from neurofri_hw.core.events import EventBatch
from neurofri_hw.recordings.arrays.events import ArrayEvents
from neurofri_hw.recordings.arrays.layout import layouts
from neurofri_hw.recordings.arrays.samples import Waveform, waveform_in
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
            return waveform_in(arrays, str(self.path), self.options, most).warning_of(*self.warnings)

    def _stated_size(self) -> tuple[int, int] | None:
        sides = [int(self.number(side)) for side in ("width", "height")]
        return self.checked_size(sides[0], sides[1]) if sides[0] and sides[1] else None

    def number(self, name: str) -> Fraction:
        """A single number of this name, beside the events or above them, with the digits that it shows; or 0."""
        for path in (f"{self.stream}/{name}", f"{self.stream.rpartition('/')[0]}/{name}".lstrip("/"), name):
            if path in self.arrays and self.arrays[path].shape in ((), (1,), (1, 1)):
                return Fraction(str(self.arrays[path][...].ravel()[0]))
        return Fraction(0)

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
            self.events.add_offset(self.number("t_offset"))
            self.events.survey()
            self.info = self.events.info(self.form, self._stated_size())
            self.events.done = 0

    @property
    def progress(self) -> float | None:
        return self.events.done / max(self.events.layout.length, 1)

    def _read(self) -> Iterator[EventBatch]:
        with self.library_errors(f"{self.form} file"):
            yield from self.events
