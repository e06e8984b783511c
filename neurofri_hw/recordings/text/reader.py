"""Text lists of events. The file is read twice: first for the sensor's size and the finest digit of its times."""

import json
import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from neurofri_hw.core.events import LATEST_TICK, MAX_PIXELS, MAX_SIDE, MICROSECONDS, EventBatch, Gap, SourceInfo, join
from neurofri_hw.recordings import sensors
from neurofri_hw.recordings.file_source import BATCH_EVENTS, FileSource
from neurofri_hw.recordings.left_out import LeftOut
from neurofri_hw.recordings.text.columns import FRACTIONS, chosen_unit, find_columns, guess_unit
from neurofri_hw.recordings.text.polarities import EXPECTED, Polarities, are_codes
from neurofri_hw.recordings.text.table import DOUBTFUL_MARK, UNITS, Rows, Table

MOST_TO_SORT = 5_000_000
MOST_OUT_OF_PLACE = 20
FINEST_TICKS = 10**18
MARK = "neurofri 1 "  # opens a comment that holds triggers and gaps, in version 1 of that form
_LATER_MARK = re.compile(r'neurofri (?!1 )\d+ \{"')


class TextEvents(FileSource):
    def _open(self) -> None:
        self._table = Table(self.path)
        self._places, unit = find_columns(self._table, self.options.columns)
        unit = chosen_unit(self.options.time_unit) or unit
        self._roles = ["t", "p", *(role for role in ("channel", "x", "y") if role in self._places)]
        self._polarities = Polarities()
        if self._table.notation.doubtful and unit != "s":
            self.warn(DOUBTFUL_MARK)
        if unit is None:
            unit, doubt = guess_unit(str(self.path), next(self._rows()).values[:, 0])
            if doubt:
                self.warn(doubt)
        self._per_second = UNITS[unit]
        self._survey()

    def _rows(self, surveyed: bool = False) -> Iterator[Rows]:
        """Rows of time, polarity and place that can be events. The survey tells which polarities the file uses."""
        latest = -np.inf
        for rows in self._table.rows([self._places[role] for role in self._roles]):
            values = rows.values
            whole = (values[:, 2:] % 1 == 0).all(axis=1)
            sound = self._polarities.hold(values[:, 1]) if surveyed else are_codes(values[:, 1])
            if 2 * (sound & ~whole).sum() > max(len(whole), 4):
                raise self.error(FRACTIONS)
            sound &= whole
            sound &= np.abs(values[:, 0]) < LATEST_TICK
            latest = values[-2, 0] if len(values) > 1 else latest
            if rows.last and len(values) and self._places["t"] == self._table.width - 1 and values[-1, 0] < latest:
                sound[-1] = False  # its time has lost digits
            if not sound.all():
                before = np.concatenate(([0], np.cumsum(sound)))
                unreadable = [*before[rows.unreadable].tolist(), *before[:-1][~sound].tolist()]
                lines = [line for line, keep in zip(rows.lines, sound) if keep]
                rows = replace(rows, values=values[sound], lines=lines, unreadable=unreadable)
            if surveyed and rows.unreadable:
                self.warn("rows that are cut short or are not events were left out", len(rows.unreadable))
            yield rows

    def _survey(self) -> None:
        count = unreadable = steps_back = 0
        rate, largest, latest, marked = MICROSECONDS, 0.0, -np.inf, False
        extent = np.ones(2, int)
        for rows in self._rows():
            times, places = rows.values[:, 0], rows.values[:, 2:]
            count, unreadable = count + len(times), unreadable + len(rows.unreadable)
            marked |= any(comment.startswith(MARK) for comment in rows.comments)
            if any(map(_LATER_MARK.match, rows.comments)):
                raise self.error("its triggers and gaps are in the format of a later release; upgrade neurofri-hw")
            if not len(times):
                continue
            self._polarities.count(rows.values[:, 1])
            steps_back += int((np.diff(times, prepend=latest) < 0).sum())
            latest, largest = times[-1], max(largest, float(np.quantile(np.abs(times), 0.99, method="higher")))
            rate = max(rate, self._rate_for(rows))
            inside = ((places >= 0) & (places < MAX_SIDE)).all(axis=1) & (np.prod(places + 1, axis=1) <= MAX_PIXELS)
            reach = places[inside].max(axis=0, initial=0).astype(int) + 1
            extent[: len(reach)] = np.maximum(extent[: len(reach)], reach)
        if unreadable + self._polarities.strays > max(count - self._polarities.strays, 1):
            raise self.error(f"most rows are not events ({EXPECTED}); check the order with --columns")
        while rate > MICROSECONDS and largest / self._per_second * rate >= LATEST_TICK / 2:
            rate //= 10
        sensor = sensors.chosen_sensor(self.options.sensor)
        sensor = None if sensor == sensors.RAW else sensor
        stated = self._stated_size(extent) if "y" in self._places else None
        width, height = sensor[1:] if sensor else stated or extent.tolist()
        if width * height > MAX_PIXELS:
            raise self.error(
                f"the places span {width}x{height}, over the limit of {MAX_PIXELS} pixels; check --columns"
            )
        self._count, self._steps_back = count, steps_back
        name = sensor.name if sensor else None
        self.info = SourceInfo(
            str(self.path),
            "gzipped text" if self._table.packed else "text",
            name,
            width,
            height,
            rate,
            bool(sensor or stated),
            has_triggers=marked,
        )
        for warning in filter(None, (self._table.damage, self._polarities.doubt)):
            self.warn(warning)

    def _stated_size(self, extent: np.ndarray) -> tuple[int, int] | None:
        """From a line above the rows, such as `346 260` or `# width=346 height=260`, if the events fit in it."""
        above = "\n".join(self._table.preamble[-20:]).lower()
        named = [re.search(rf"\b{side}\W{{1,4}}(\d{{1,5}})\b", above) for side in ("width", "height")]
        plain = re.search(r"(?m)^[#%\s\ufeff]*(?:[a-z ]+[:= ]\s*)?(\d{1,5})[ ,;\tx]+(\d{1,5})[ ,;\t]*$", above)
        sides = [
            int(side) for side in ([one[1] for one in named if one] if all(named) else plain.groups() if plain else ())
        ]
        # Some programs write the height first.
        return (
            next(
                (
                    (w, h)
                    for w, h in (sides, sides[::-1])
                    if w >= extent[0] and h >= extent[1] and max(w, h) <= MAX_SIDE
                ),
                None,
            )
            if sides
            else None
        )

    def _rate_for(self, rows: Rows) -> int:
        """The fewest ticks a second that hold every digit of these times."""
        times, rate = rows.values[:, 0], MICROSECONDS
        if self._beyond_floats(rows):
            places = int(np.strings.str_len(np.strings.rstrip(self._digits(rows)[1], b"0")).max())
            return min(max(rate, self._per_second * 10**places), FINEST_TICKS)
        while rate < FINEST_TICKS:
            scaled = times * (rate / self._per_second)
            if (np.abs(scaled - np.rint(scaled)) <= 3e-16 * np.abs(scaled)).all():
                break
            rate *= 10
        return rate

    def _beyond_floats(self, rows: Rows) -> bool:
        """Whether the times are so large that a float64 would lose nanoseconds."""
        top = np.abs(rows.values[:, 0]).max(initial=0)
        plain = rows.values[:, 0].min(initial=0) >= 0 and (top > 2**53 or (rows.values[:, 0] % 1).any())
        return bool(top > 1e6 * self._per_second and plain and not any("e" in line for line in rows.lines))

    def _digits(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        texts = np.strings.strip(self._table.load(rows.lines, [self._places["t"]], "S64")[:, 0])
        whole, _, fraction = np.strings.partition(texts, b".")
        return whole, fraction

    def _batch(self, rows: Rows, left_out: LeftOut) -> EventBatch:
        rate, values = self.info.ticks_per_second, rows.values
        scale = max(rate // self._per_second, 1)
        times = np.clip(values[:, 0], -LATEST_TICK / scale, LATEST_TICK / scale)
        whole, fraction = np.floor(times).astype(np.int64), times - np.floor(times)
        if self._beyond_floats(rows) and (times == values[:, 0]).all():
            before, after = self._digits(rows)
            whole = np.strings.add(b"0", np.strings.lstrip(before, b"+-")).astype(np.int64)
            fraction = np.strings.add(b"0.", after).astype(float)
        ticks = (whole * scale + np.rint(fraction * scale).astype(np.int64)) // max(self._per_second // rate, 1)
        x, y = (np.clip(values[:, n], -1, MAX_SIDE) if n < values.shape[1] else 0 for n in (2, 3))
        gaps, triggers = list(left_out.gaps(ticks, rows.unreadable)), []
        for comment in rows.comments:
            try:
                if comment.startswith(MARK):
                    marks = json.loads(comment[len(MARK) :])
                    theirs = int(marks["ticks_per_second"])
                    triggers += [int(time) * rate // theirs for time in marks["triggers"]]
                    gaps += [
                        Gap(int(a) * rate // theirs, int(b) * rate // theirs, str(why)) for a, b, why in marks["gaps"]
                    ]
            except (ValueError, TypeError, LookupError, ArithmeticError, RecursionError):
                self.warn("damaged notes of triggers and gaps were left out", 1)
        on = self._polarities.are_on(values[:, 1])
        return EventBatch.of(ticks, x, y, on, gaps=tuple(gaps), triggers=tuple(triggers))

    @property
    def progress(self) -> float | None:
        return self._table.position / self.length

    def _read(self) -> Iterator[EventBatch]:
        left_out = LeftOut("a row of the file is unreadable")
        batches = (self._batch(rows, left_out) for rows in self._rows(surveyed=True))
        shuffled = self._steps_back > max(10, self._count // 100)
        if self._count > MOST_TO_SORT and self._steps_back > self._count // 4:
            raise self.error(f"the rows are not in time order, and over {MOST_TO_SORT} to sort; sort the file by time")
        if not self._steps_back or self._count > MOST_TO_SORT:
            yield from batches
            return
        everything = join(list(batches))
        channels = everything.y.astype(np.int32) << 16 | everything.x
        by_channel = np.argsort(channels, kind="stable")
        # When a clock is reset, time runs back within a channel too. When rows are merely grouped, it does not.
        within = (np.diff(everything.t[by_channel]) < 0) & (np.diff(channels[by_channel]) == 0)
        # A camera's pixels may fire too seldom to show that, so there only a few rows out of place are sorted.
        firsts = np.flatnonzero(np.diff(everything.t) < 0) + 1
        grouped = self.info.height == 1 or len(np.unique(channels)) <= len(firsts) + 1 or _is_slight(everything.t)
        if shuffled or (grouped and not within.any()):
            self.warn("the rows were not in time order and were sorted")
            everything = everything.select(np.argsort(everything.t, kind="stable"))
        for start in range(0, len(everything), BATCH_EVENTS):
            part = everything.select(slice(start, start + BATCH_EVENTS))
            yield replace(part, gaps=(), triggers=()) if start else part


def _is_slight(times: np.ndarray) -> bool:
    return bool((times < np.maximum.accumulate(times)).sum() <= MOST_OUT_OF_PLACE)
