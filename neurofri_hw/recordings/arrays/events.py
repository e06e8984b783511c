"""Columns of numbers as batches. They are read twice: first for the sensor's size and the finest digit of the times."""

from collections.abc import Callable, Iterator
from fractions import Fraction

import numpy as np

from neurofri_hw.core.errors import NotEvents, RecordingError
from neurofri_hw.core.events import LATEST_TICK, MAX_PIXELS, MAX_SIDE, MICROSECONDS, EventBatch, SourceInfo, join
from neurofri_hw.recordings import sensors
from neurofri_hw.recordings.arrays.layout import SAMPLE_ROWS, Layout, Offset
from neurofri_hw.recordings.file_source import BATCH_EVENTS, ReadOptions
from neurofri_hw.recordings.left_out import LeftOut
from neurofri_hw.recordings.text.columns import FRACTIONS, chosen_unit, date_unit, guess_unit
from neurofri_hw.recordings.text.polarities import EXPECTED, Polarities, are_codes
from neurofri_hw.recordings.text.reader import FINEST_TICKS, MOST_TO_SORT
from neurofri_hw.recordings.text.table import UNITS

ROUNDINGS = 2.0  # a float's time may be this many of its last digits from a whole tick


class ArrayEvents:
    def __init__(self, layout: Layout, name: str, options: ReadOptions, warn: Callable[[str, int], None]) -> None:
        self.layout, self._name, self._warn, self._sensor = layout, name, warn, sensors.chosen_sensor(options.sensor)
        self.unit = chosen_unit(options.time_unit) or layout.unit or self._guessed_unit()
        self.done = 0  # rows
        self.rate, self.extent, self._steps_back = MICROSECONDS, [1, 1], 0
        self.polarities = Polarities()
        self._offset = Fraction(0)  # seconds

    def add_offset(self, offset: Offset) -> None:
        """This comes before the survey."""
        self._offset = offset.value / UNITS[offset.unit or self._unit_of(offset.value)]
        if abs(self._offset) * MICROSECONDS >= LATEST_TICK / 2:
            raise RecordingError(
                f"{self._name}: its t_offset, {float(offset.value):g}, is no possible time; correct it"
            )
        while self.rate < FINEST_TICKS and (self._offset * self.rate).denominator > 1:
            self.rate *= 10

    def _unit_of(self, offset: Fraction) -> str:
        """That of the times, unless the offset is a date: with a fraction of a second, or too late in their unit."""
        fractional = offset.denominator > 1
        dated = date_unit(float(offset), fractional)
        if dated and dated != self.unit and (dated == "s" or UNITS[dated] > UNITS[self.unit]):
            self._warn(f"t_offset was read as a date in {dated}, though the times are in {self.unit}", 0)
            return dated
        if fractional and self.unit != "s" and not (self.layout.readers["t"](slice(SAMPLE_ROWS)) % 1).any():
            self._warn(f"t_offset has a fraction and was read as {self.unit}; if it is seconds, name it t_offset_s", 0)
        return self.unit

    def _guessed_unit(self) -> str:
        times = self.layout.readers["t"](slice(SAMPLE_ROWS))
        unit, doubt = guess_unit(self._name, times[np.isfinite(times)].astype(float))
        if doubt and not (self.layout.named and times.dtype.kind in "iu"):  # as every library has them
            self._warn(doubt, 0)
        return unit

    def _chunks(self, are_polarities: Callable[[np.ndarray], np.ndarray]) -> Iterator[tuple[np.ndarray, ...]]:
        """Times, polarities, x and y, and whether each row can be an event."""
        readers = self.layout.readers
        for first in range(0, self.layout.length, BATCH_EVENTS):
            rows = slice(first, min(first + BATCH_EVENTS, self.layout.length))
            t, p, self.done = readers["t"](rows), readers["p"](rows), rows.stop
            x, y = (
                read(rows) if read else np.zeros(len(t), int)
                for read in (readers.get("x") or readers.get("channel"), readers.get("y"))
            )
            with np.errstate(all="ignore"):
                sound = (np.abs(t.astype(float)) < LATEST_TICK) & are_polarities(p)
                for place in (place for place in (x, y) if place.dtype.kind == "f"):
                    if 2 * (place % 1 > 0).sum() > len(place):
                        raise RecordingError(f"{self._name}: {FRACTIONS}")
                    sound &= place % 1 == 0
            yield t, p, x, y, sound

    def survey(self) -> None:
        unsound, largest, per_second = 0, 0.0, UNITS[self.unit]
        for t, p, x, y, sound in self._chunks(are_codes):
            unsound, t = unsound + int((~sound).sum()), t[sound]
            if not len(t):
                continue
            self.polarities.count(p[sound])
            self._steps_back += int((t[1:] < t[:-1]).sum())
            largest = max(largest, abs(float(t[len(t) // 2])), abs(float(t[len(t) * 99 // 100])))
            inside = sound & (x >= 0) & (y >= 0) & (x < MAX_SIDE) & (y < MAX_SIDE)
            inside[inside] = (x[inside] + 1.0) * (y[inside] + 1.0) <= MAX_PIXELS
            self.extent = [max(side, int(place[inside].max(initial=0)) + 1) for side, place in zip(self.extent, (x, y))]
            while self.rate < FINEST_TICKS and not _are_whole(t, self.rate, per_second):
                self.rate *= 10
        if 2 * (unsound + self.polarities.strays) > self.layout.length:
            raise NotEvents(f"{self._name}: most rows are not events ({EXPECTED}); check --columns")
        while self.rate > MICROSECONDS and (largest / per_second + abs(self._offset)) * self.rate >= LATEST_TICK / 2:
            self.rate //= 10

    def info(self, form: str, size: tuple[int, int] | None = None) -> SourceInfo:
        sensor = None if self._sensor == sensors.RAW else self._sensor
        width, height = sensor[1:] if sensor else size or self.extent
        if width * height > MAX_PIXELS:
            raise RecordingError(f"{self._name}: the places span {width}x{height}, over the limit; check --columns")
        return SourceInfo(
            self._name, form, sensor.name if sensor else None, width, height, self.rate, bool(sensor or size)
        )

    def ticks(self, times: np.ndarray) -> np.ndarray:
        per_second = UNITS[self.unit]
        scale = max(self.rate // per_second, 1)
        limit = LATEST_TICK // scale
        whole = np.floor(times.astype(float)) if times.dtype.kind == "f" else times
        fraction = np.rint((times - whole) * scale).astype(np.int64) if times.dtype.kind == "f" else 0
        ticks = (whole.astype(np.int64).clip(-limit, limit) * scale + fraction) // max(per_second // self.rate, 1)
        return np.asarray(ticks + round(self._offset * self.rate))

    def _batches(self) -> Iterator[EventBatch]:
        left_out = LeftOut("a row is not an event")
        if self.polarities.doubt:
            self._warn(self.polarities.doubt, 0)
        for t, p, x, y, sound in self._chunks(self.polarities.hold):
            places = np.flatnonzero(~sound)
            if len(places):
                self._warn("rows that are not events were left out", len(places))
                t, p, x, y = (column[sound] for column in (t, p, x, y))
            ticks = self.ticks(t)
            gaps = left_out.gaps(ticks, (places - np.arange(len(places))).tolist())
            x, y = (np.clip(place.astype(float), -1, MAX_SIDE) if place.itemsize > 2 else place for place in (x, y))
            yield EventBatch.of(ticks, x, y, self.polarities.are_on(p), gaps=gaps)

    def __iter__(self) -> Iterator[EventBatch]:
        if self._steps_back <= max(10, self.layout.length // 100):
            return self._batches()
        if self.layout.length > MOST_TO_SORT:
            raise RecordingError(f"{self._name}: the rows are not in time order, and too many to sort; sort them")
        self._warn("the rows were not in time order and were sorted", 0)
        everything = join(list(self._batches()))
        return iter([everything.select(np.argsort(everything.t, kind="stable"))])


def _are_whole(times: np.ndarray, rate: int, per_second: int) -> bool:
    if times.dtype.kind != "f":
        return rate >= per_second or not (times.astype(np.int64) % (per_second // rate)).any()
    scaled = times.astype(float) * (rate / per_second)
    return bool((np.abs(scaled - np.rint(scaled)) <= ROUNDINGS * np.finfo(times.dtype).eps * np.abs(scaled)).all())
