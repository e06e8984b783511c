"""AEDAT 3.1: a text header, then little-endian packets, each of one type and from one source.

Ref: iniVation, "AEDAT file formats", "AEDAT 3.1" (a copy is in github.com/claint76/inivation-docs).
"""

import re
import struct
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from neurofri_hw.core.events import MAX_PIXELS, MAX_SIDE, EventBatch, Gap, SourceInfo
from neurofri_hw.recordings import sensors
from neurofri_hw.recordings.aedat.packets import MAX_HEADER, MAX_PACKET
from neurofri_hw.recordings.file_source import FileSource
from neurofri_hw.recordings.left_out import LeftOut

HEAD = struct.Struct("<hhiiiiii")
RECORD = np.dtype([("data", "<u4"), ("time", "<i4")])
SPECIAL, POLARITY, SPIKE = 0, 1, 12
EIGHT_BYTE_KINDS = (SPECIAL, POLARITY, 5, 6, SPIKE)  # 5 is an ADC's sample, and 6 a cochlea's event
RESET = 1
START_OF_PERIOD = (2, 4, 12)  # an external rising edge or pulse, or the camera's own generator rising
LARGEST_GUESS = 2048  # for a sensor of unknown size


class _Packet(NamedTuple):
    kind: int
    source: int
    overflow: int
    position: int
    events: int
    invalid: int  # how many of them the header says are marked so


class Aedat3(FileSource):
    def _open(self) -> None:
        if not self.read_at(0, 12).endswith(b"3.1"):
            raise self.error("AEDAT 3.0 has several address layouts that cannot be told apart; convert it with jAER")
        for limit in (1 << 16, MAX_HEADER):
            head = self.read_at(0, limit)
            if end := re.search(rb"#!END-HEADER\r?\n", head):
                break
        else:
            raise self.error("the header has no #!END-HEADER line; the file is cut short or damaged")
        self._start, header = end.end(), head[: end.end()].decode("latin-1")
        if (form := re.search(r"^#Format: *(\S+)", header, re.MULTILINE)) and form[1].upper() != "RAW":
            raise self.error(f"the packets are compressed ({form[1][:40]}); save the file again in RAW format")
        names = {int(n): name.strip() for n, name in re.findall(r"^#Source (\d{1,5}): *(.*)", header, re.MULTILINE)}
        contents = {(packet.kind, packet.source) for packet in self._packets()}
        cameras = {source: names.get(source, "") for kind, source in sorted(contents) if kind == POLARITY}
        if not cameras and any(kind != SPECIAL for kind, _ in contents):
            held = "spikes from a neural chip" if any(kind == SPIKE for kind, _ in contents) else "other packets"
            raise self.error(f"the file holds no polarity events, only {held}; use a camera's recording")
        self._source = self._choose(cameras or names or {0: ""})
        name = names.get(self._source, "")
        sensor = sensors.chosen_sensor(self.options.sensor) or sensors.sensor_named_in(name)
        sized = sensor is not None and sensor != sensors.RAW
        width, height = sensor[1:] if sensor and sized else self._extent()
        self.info = SourceInfo(
            str(self.path), "AEDAT 3.1", name or None, width, height, size_known=sized, has_triggers=True
        )

    def _choose(self, cameras: dict[int, str]) -> int:
        wanted = self.options.stream
        matches = [n for n, name in cameras.items() if wanted is None or wanted.lower() in (str(n), name.lower())]
        if len(matches) != 1:
            choices = ", ".join(f"{number} ({name})" for number, name in list(cameras.items())[:8])
            raise self.error(f"the file's cameras are {choices}; choose one with --stream NUMBER")
        return matches[0]

    def _extent(self) -> tuple[int, int]:
        width = height = 1
        for batch in self._read():
            inside = (batch.x < LARGEST_GUESS) & (batch.y < LARGEST_GUESS)
            width = max(width, int(batch.x[inside].max(initial=0)) + 1)
            height = max(height, int(batch.y[inside].max(initial=0)) + 1)
        assert width <= MAX_SIDE and width * height <= MAX_PIXELS
        return width, height

    def _packets(self) -> Iterator[_Packet]:
        position = self._start
        while position < self.length:
            head = self.read_at(position, HEAD.size)
            if len(head) < HEAD.size:
                self.warn("the file is cut short; every complete event was kept")
                return
            kind, source, size, stamp_offset, overflow, capacity, count, valid = HEAD.unpack(head)
            sound = kind >= 0 and overflow >= 0 and 0 <= stamp_offset <= size - 4 and 0 <= valid <= count <= capacity
            if not sound or (kind in (SPECIAL, POLARITY) and (size != 8 or size * capacity > MAX_PACKET)):
                self.warn(f"a packet's header at byte {position} is damaged; the rest of the file cannot be read")
                return
            if size == RECORD.itemsize and kind not in EIGHT_BYTE_KINDS:
                self.warn("packets of an unknown type were left out; they may be events with a damaged header")
            position += HEAD.size
            if position + size * capacity > self.length:
                self.warn("the file is cut short; every complete event was kept")
            yield _Packet(kind, source, overflow, position, min(count, (self.length - position) // size), count - valid)
            position += size * capacity

    def _read(self) -> Iterator[EventBatch]:
        latest, left_out = None, LeftOut("a packet is damaged")
        for packet in self._packets():
            if packet.source != self._source or packet.kind not in (SPECIAL, POLARITY):
                continue
            records = np.frombuffer(self.read_at(packet.position, 8 * packet.events), RECORD)
            valid = records["data"] & 1 == 1
            records, invalid = records[valid], np.flatnonzero(~valid)
            data, times = records["data"], records["time"] + np.int64(packet.overflow << 31)
            if packet.kind == POLARITY:
                latest = int(times[-1]) if len(times) else latest
                places = []
                if len(invalid) not in (0, packet.invalid):
                    self.warn("damaged events were left out; their windows are gaps")
                    places = (invalid - np.arange(len(invalid))).tolist()
                yield EventBatch.of(times, data >> 17, data >> 2 & 0x7FFF, data & 2, gaps=left_out.gaps(times, places))
                continue
            kinds = data >> 1 & 0x7F
            triggers = tuple(times[np.isin(kinds, START_OF_PERIOD)].tolist())
            reset = latest is not None and (kinds == RESET).any()
            gaps = (Gap(latest, latest, "the camera's clock was reset"),) if reset and latest is not None else ()
            if triggers or gaps:
                yield EventBatch.of(triggers=triggers, gaps=gaps)
