"""Prophesee RAW (EVT 2 and 3) and DAT files, through faery.

Ref: docs.prophesee.ai/stable/data, "EVT 2.0 Format", "EVT 3.0 Format" and "DAT File Format".
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from neurofri_hw.core.errors import RecordingError
from neurofri_hw.core.events import MAX_PIXELS, MAX_SIDE, EventBatch, SourceInfo
from neurofri_hw.recordings.file_source import FileSource

UNKNOWN_SIZE = (2048, 2048)  # all that 11-bit coordinates can reach


class Prophesee(FileSource):
    def _open(self) -> None:
        try:
            from faery.extension import dat, evt
        except ImportError:
            raise self.error('Prophesee files need the prophesee extra: pip install "neurofri-hw[prophesee]"') from None
        head = self.read_at(0, 1 << 16)
        lines = re.match(rb"(% [^\n]*\n)*", head)
        assert lines is not None
        header = lines[0].decode("latin-1").lower()
        raw = bool(re.search(r"^% (evt |format evt)", header, re.MULTILINE))
        # After a DAT file's header come the event type and the size of an event, which is 8.
        if not raw and head[lines.end() + 1 : lines.end() + 2] != b"\x08":
            raise self.error("the Prophesee header does not name the encoding; add its line, such as '% evt 2.0'")
        with self._faery():
            self._decoder: Any = (evt if raw else dat).Decoder(str(self.path), UNKNOWN_SIZE, "evt3" if raw else "dat2")
        if not raw and self._decoder.event_type == "trigger":
            raise self.error("the file holds no events of pixels, only triggers; open the _cd or _td file")
        width, height = self._decoder.dimensions or UNKNOWN_SIZE
        if not (0 < min(width, height) <= max(width, height) <= MAX_SIDE and width * height <= MAX_PIXELS):
            raise self.error(f"the header gives an impossible sensor size, {width}x{height}; the file is damaged")
        word = {"evt3": 2, "evt2": 4}.get(self._decoder.version, 8)
        if (self.length - lines.end() - (0 if raw else 2)) % word:
            self.warn("the last record is cut short and was left out")
        name, sized = f"Prophesee {self._decoder.version.upper()}", (width, height) != UNKNOWN_SIZE
        self.info = SourceInfo(str(self.path), name, None, width, height, size_known=sized, has_triggers=raw)

    @contextmanager
    def _faery(self) -> Iterator[None]:
        try:
            yield
        except (KeyboardInterrupt, GeneratorExit):
            raise
        except BaseException as error:  # a panic in faery's Rust is not an Exception
            raise self.error(f"the Prophesee data is damaged ({str(error)[:200]}); copy the file again") from None

    @property
    def progress(self) -> float | None:
        return None

    def _read(self) -> Iterator[EventBatch]:
        try:
            with self._faery():
                for packet in self._decoder:
                    yield _batch(packet if isinstance(packet, dict) else {"events": packet})
        except RecordingError as error:
            self.warn(f"reading stopped early: {error}")


def _batch(packet: dict[str, np.ndarray]) -> EventBatch:
    edges = packet.get("triggers")
    triggers = () if edges is None else tuple(edges["t"][edges["rising"]].tolist())
    if "events" not in packet:
        return EventBatch.of(triggers=triggers)
    events = packet["events"]
    on = events["payload" if "payload" in (events.dtype.names or ()) else "on"]
    return EventBatch.of(events["t"].astype(np.int64), events["x"], events["y"], on, triggers=triggers)
