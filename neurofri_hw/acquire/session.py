"""A source under our control: it ends after a duration or when asked, and is recorded on the way."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self

from neurofri_hw.acquire.background_recorder import BackgroundRecorder
from neurofri_hw.core.events import EventBatch, EventSource, SourceInfo
from neurofri_hw.fri.problem import Method
from neurofri_hw.recordings.file_source import ReadOptions
from neurofri_hw.recordings.recorder import Recorder
from neurofri_hw.rig.schema import Rig

SILENT_GRACE_S = 2.0


@dataclass(frozen=True)
class Request:
    """What to open and how. It crosses to the capture process, so it is plain data."""

    uri: str
    rig: Rig | None = None
    options: ReadOptions = field(default_factory=ReadOptions)
    duration: float | None = None
    record: Path | None = None
    force: bool = False
    method: Method | None = None
    draw: int = 0
    play: bool = False  # drive the stimulus even if the rig has no [stimulus] table
    endless: bool = False  # an emulator does not stop by itself
    every_light: bool = False  # decode each light that a scan finds


class Session:
    info: SourceInfo
    stopped: bool  # it was asked to end

    @property
    def recorded(self) -> int:
        """How many events the recording holds so far."""
        raise NotImplementedError

    @property
    def warnings(self) -> list[str]:
        raise NotImplementedError

    @property
    def progress(self) -> float | None:
        raise NotImplementedError

    def __iter__(self) -> Iterator[EventBatch]:
        raise NotImplementedError

    def stop(self) -> None:
        """End the stream soon, with nothing lost. Safe in a signal handler or from another thread."""
        raise NotImplementedError

    def close(self) -> None:
        raise NotImplementedError

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


class LocalSession(Session):
    def __init__(self, source: EventSource, request: Request) -> None:
        self._source, self._duration, self.info = source, request.duration, source.info
        self.stopped, self._elapsed = False, 0
        self._recorder: Recorder | BackgroundRecorder | None = None
        if request.record:
            from neurofri_hw.rig.load import rig_text

            stored = source.info
            if request.rig:
                how = {"method": request.method or "auto"} | ({"draw": request.draw} if request.draw else {})
                stored = replace(stored, rig_text=rig_text(request.rig), settings=stored.settings | how)
            try:
                recorder = Recorder(request.record, stored, request.force)
            except BaseException:
                source.close()
                raise
            self._recorder = BackgroundRecorder(recorder) if source.info.live else recorder

    @property
    def warnings(self) -> list[str]:
        if isinstance(self._recorder, BackgroundRecorder):
            return self._source.warnings + self._recorder.warnings
        return self._source.warnings

    @property
    def recorded(self) -> int:
        return self._recorder.written if self._recorder else 0

    @property
    def unrecorded(self) -> int:
        """How many events the recording has lost by falling behind."""
        return self._recorder.backlog.dropped if isinstance(self._recorder, BackgroundRecorder) else 0

    @property
    def progress(self) -> float | None:
        if self._duration is None:
            return self._source.progress
        return max(self._source.progress or 0, min(1, self._elapsed / self.info.ticks_per_second / self._duration))

    def __iter__(self) -> Iterator[EventBatch]:
        for batch in iter(self._source) if self._duration is None else self._limited(self._duration):
            if self._recorder:
                self._recorder.write(batch)
            yield batch
            if self.stopped:
                break
        if isinstance(self._recorder, BackgroundRecorder):
            while not self._recorder.finish(patient=not self.stopped):
                yield EventBatch.of()  # so that the reader hears of a stall, and can stop
        elif self._recorder:
            self._recorder.close()

    def _limited(self, duration: float) -> Iterator[EventBatch]:
        """The duration is on the source's clock, from its first reading."""
        length, started = round(duration * self.info.ticks_per_second), time.monotonic()
        origin: int | None = None
        for batch in self._source:
            if batch.reached is None:
                if origin is None and self.info.live and time.monotonic() - started > duration + SILENT_GRACE_S:
                    return
                yield batch
                continue
            if origin is None or batch.restart:
                origin = min([*batch.t[:1].tolist(), *batch.triggers[:1], batch.reached]) - self._elapsed
            self._elapsed, end = batch.reached - origin, origin + length
            if self._elapsed < length:
                yield batch
                continue
            last = batch.select(slice(0, int(batch.t.searchsorted(end))))
            triggers, gaps = (t for t in last.triggers if t < end), (gap for gap in last.gaps if gap.start < end)
            yield replace(last, triggers=tuple(triggers), gaps=tuple(gaps), until=end)
            return

    def stop(self) -> None:
        self.stopped = True

    def close(self) -> None:
        try:
            if self._recorder:
                self._recorder.close()
        finally:
            self._source.close()
