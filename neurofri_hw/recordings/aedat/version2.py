"""AEDAT 1.0 and 2.x: a text header, then big-endian records of an address and a 32-bit time.

Ref: iniVation, "AEDAT file formats", "AEDAT 1.0" and "AEDAT 2.0" (a copy is in github.com/claint76/inivation-docs).
"""

import re
from collections.abc import Iterator
from itertools import islice

import numpy as np

from neurofri_hw.core.events import MAX_PIXELS, MAX_SIDE, EventBatch, SourceInfo
from neurofri_hw.recordings import sensors
from neurofri_hw.recordings.aedat.packets import MAX_HEADER
from neurofri_hw.recordings.file_source import FileSource
from neurofri_hw.recordings.sensors import ASK_FOR_SENSOR, DVS128, RAW, Sensor

RECORDS = {6: np.dtype([("address", ">u2"), ("time", ">u4")]), 8: np.dtype([("address", ">u4"), ("time", ">u4")])}
CHUNK_RECORDS = 1 << 16  # small enough to stay in the cache through every step
WRAP = 1 << 32
WRAP_REACH = 300_000_000  # a step across the counter's end that is shorter than this is a wrap, not a reset
LONGEST_STEP = 10_000_000
RAW_ROW = 1 << 14
NOT_POLARITY = np.uint32(1 << 31 | 1 << 10)
_HEADER_LINE = re.compile(rb"#[^\x00-\x08\x0a-\x0c\x0e-\x1f]*\n")


class Aedat2(FileSource):
    def _open(self) -> None:
        header, ends, closed = self._header()
        declared = re.match(r"#!AER-DAT(\d)(\.\d)?", header)
        sizes = [6 if declared[1] == "1" else 8] if declared else [8, 6]
        # A record can pass for a short header line, so the times decide where the data starts.
        starts = ends[-1:] if closed else [end for end in ends[::-1][:3] if end or not declared]
        layouts = [(start, size) for start in starts for size in sizes]
        self._start, self._size = min(layouts, key=lambda layout: self._disorder(*layout))
        chosen = sensors.chosen_sensor(self.options.sensor)
        if not declared:
            records = self._records_at(self._start, self._size, 256)
            fewest = 2 if chosen or header else 8
            if len(np.unique(records["time"])) < fewest or self._disorder(self._start, self._size)[0] > 0.2:
                raise self.error("not a recording of events: expected AEDAT, text or another format in docs/formats.md")
            self.warn(f"the file gives no AEDAT version; its times fit {self._size}-byte records")
        if (self.length - self._start) % self._size:
            self.warn("the last record is cut short and was left out")
        chip = re.search(r"^# *AEChip: *(\S+)", header, re.IGNORECASE | re.MULTILINE)
        if chip and not chosen and not sensors.sensor_named_in(chip[1]):
            raise self.error(
                f"the chip {chip[1][:80]} is not known; if its addresses follow another's, {ASK_FOR_SENSOR}"
            )
        self._sensor = (
            chosen
            or (sensors.sensor_named_in(chip[1]) if chip else None)
            or self._inferred(bool(declared), "in v2e" in header)
        )
        if self._size == 6 and self._sensor not in (DVS128, RAW):
            raise self.error(f"16-bit addresses cannot come from a {self._sensor.name}; use --sensor dvs128 or raw")
        width, height = self._raw_size() if self._sensor == RAW else self._sensor[1:]
        version = f"{declared[1]}{declared[2] or '.0'}" if declared else ("1.0" if self._size == 6 else "2.0")
        name, sized = self._sensor.name, self._sensor != RAW
        self.info = SourceInfo(
            str(self.path), f"AEDAT {version}", name, width, height, size_known=sized, has_triggers=sized
        )

    def _header(self) -> tuple[str, list[int], bool]:
        """The text, where each line ends, and whether the last line says that it is the last."""
        for limit in (1 << 20, MAX_HEADER):
            head, ends = self.read_at(0, limit), [0]
            while line := _HEADER_LINE.match(head, ends[-1]):
                ends = [*ends[-3:], line.end()]
                if line[0].lower().startswith(b"#end of ascii header"):
                    return head[: ends[-1]].decode("latin-1"), ends, True
            unfinished = _HEADER_LINE.fullmatch(head[ends[-1] :] + b"\n") and len(head) - ends[-1] > 8
            if len(head) == self.length and unfinished:
                self.warn("the file ends inside its header")
                return head.decode("latin-1"), [len(head)], True
            if len(head) == self.length or (ends[-1] < limit - 8 and not unfinished):
                return head[: ends[-1]].decode("latin-1"), ends, False
        raise self.error(f"the header is longer than the limit of {MAX_HEADER >> 20} MB; the file is damaged")

    def _records_at(self, start: int, size: int, count: int) -> np.ndarray:
        data = self.read_at(start, size * count)
        return np.frombuffer(data, RECORDS[size], len(data) // size)

    def _disorder(self, start: int, size: int) -> tuple[float, bool]:
        """The share of implausible steps in time, to a tenth, and whether bytes are left over."""
        steps = np.diff(self._records_at(start, size, 256)["time"].astype(np.uint32)).view(np.int32)
        wild = (steps < -1000) | (steps > LONGEST_STEP)
        return round(float(wild.mean()), 1) if len(wild) else 0.0, bool((self.length - start) % size)

    def _chunks(self) -> Iterator[np.ndarray]:
        for position in range(self._start, self.length, CHUNK_RECORDS * self._size):
            records = self._records_at(position, self._size, CHUNK_RECORDS)
            if len(records):
                yield records

    def _inferred(self, declared: bool, by_v2e: bool) -> Sensor:
        addresses = np.concatenate([np.empty(0, np.uint32), *(c["address"] for c in islice(self._chunks(), 16))])
        if not len(addresses):
            return DVS128
        sensor = None
        pixels = addresses[addresses & NOT_POLARITY == 0]
        if by_v2e and (addresses & 0x3FF).any():  # at 640 x 480 it writes a DVS640's addresses, and else a DAVIS's
            sensor = sensors.DVS640
        elif not by_v2e and np.quantile(addresses & 0x7FFFFFFF, 0.999) < 0x10000:
            # A cochlea's channels fill only the low ten bits.
            sensor = DVS128 if (addresses & 0x7C00).any() or (declared and self._size == 6) else None
        elif len(pixels) and (pixels & 0x3FF != 0).mean() < 0.01:
            right, top = (np.quantile(bits, 0.999, method="lower") for bits in (pixels >> 12 & 0x3FF, pixels >> 22))
            family = (sensors.DAVIS240, sensors.DAVIS346, sensors.DAVIS640)
            sensor = next((one for one in family if right < one.width and top < one.height), None)
            # Events in a corner of a larger sensor would fit too, and the size sets the mirror.
            if sensor == sensors.DAVIS240 and (right < 225 or top < 165):
                sensor = None
        if sensor is None:
            raise self.error(f"the header names no sensor and the addresses fit several; {ASK_FOR_SENSOR}")
        self.warn(f"the header names no sensor; the addresses fit a {sensor.name} (--sensor overrides this)")
        return sensor

    def _raw_size(self) -> tuple[int, int]:
        tops = (int(c["address"][c["address"] < MAX_PIXELS].max(initial=0)) for c in self._chunks())
        channels = max(tops, default=0) + 1
        return (channels, 1) if channels <= MAX_SIDE else (RAW_ROW, -(-channels // RAW_ROW))

    def _read(self) -> Iterator[EventBatch]:
        clock, width, height = Clock(), self.info.width, self.info.height
        for records in self._chunks():
            address, stamps = records["address"].astype(np.uint32), records["time"].astype(np.uint32)
            marker = {DVS128: np.uint32(1 << 31 | 1 << 15), RAW: np.uint32(0), sensors.DVS640: np.uint32(0)}.get(
                self._sensor, NOT_POLARITY
            )
            triggers: tuple[int, ...] = ()
            if np.bitwise_or.reduce(address) & marker:
                pixel = address & marker == 0
                external = (address & NOT_POLARITY == 1 << 10) & (address & 7 != 2)  # 2 is a falling edge
                wanted = np.ones(len(pixel), bool) if self._sensor == DVS128 else pixel | external
                times, pixel = clock.unwrap(stamps[wanted]), pixel[wanted]
                address, triggers, times = address[wanted][pixel], tuple(times[~pixel].tolist()), times[pixel]
            else:
                times = clock.unwrap(stamps)
            if self._sensor == RAW:
                y, x = np.divmod(np.minimum(address, width * height), width)
                yield EventBatch.of(times, x, y)
            elif self._sensor == sensors.DVS640:
                x, y = (address >> 1 & 0x3FF).astype(np.int16), (address >> 11 & 0x3FF).astype(np.int16)
                yield EventBatch(times, width - 1 - x, height - 1 - y, address & 1 != 0)
            elif self._sensor == DVS128:
                low = address.astype(np.int16)
                yield EventBatch(times, 127 - (low >> 1 & 127), 127 - (low >> 8), low & 1 == 0, triggers=triggers)
            else:
                x, y = (address >> 12).astype(np.int16) & 0x3FF, (address >> 22).astype(np.int16)
                yield EventBatch(times, width - 1 - x, height - 1 - y, address & 0x800 != 0, triggers=triggers)


class Clock:
    """Extends a 32-bit counter across its wraps."""

    def __init__(self) -> None:
        self._last: int | None = None
        self._base = 0

    def unwrap(self, stamps: np.ndarray) -> np.ndarray:
        times = stamps.astype(np.int64)
        if not len(times):
            return times
        last, self._last = int(stamps[0]) if self._last is None else self._last, int(stamps[-1])
        if max(int(stamps.max()), last) - min(int(stamps.min()), last) < WRAP - WRAP_REACH:
            times += self._base
            return times
        steps = np.diff(times, prepend=last)
        bases = self._base - WRAP * np.cumsum(np.sign(steps) * (np.abs(steps) >= WRAP - WRAP_REACH))
        self._base = int(bases[-1])
        return np.asarray(times + bases)
