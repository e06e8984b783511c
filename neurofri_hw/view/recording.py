"""The page's Record button."""

import threading
import time
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any

from neurofri_hw.acquire.background_recorder import BackgroundRecorder
from neurofri_hw.core.errors import NeurofriError, RecordingError
from neurofri_hw.core.events import EventBatch, SourceInfo
from neurofri_hw.recordings.recorder import Recorder


class Recording:
    """The page chooses neither the folder nor the name, and no file is ever replaced."""

    def __init__(self, folder: Path | None) -> None:
        self._folder, self._lock = folder, threading.Lock()
        self._recorder: BackgroundRecorder | None = None
        self._name = self._note = self._failure = ""
        self._refusal = "" if folder else "to record, run `neurofri view` with --folder"

    def start(self, info: SourceInfo, rig_text: str | None) -> None:
        with self._lock:
            if self._refusal or self._folder is None:
                raise RecordingError(self._refusal)
            if self._recorder is None:
                names = (self._folder / f"{time.strftime('%Y%m%d-%H%M%S')}-{n}.aedat4" for n in count(1))
                path = next(name for name in names if not name.exists() and not name.is_symlink())
                self._recorder = BackgroundRecorder(Recorder(path, replace(info, rig_text=rig_text)))
                self._name, self._note, self._failure = path.name, "", ""

    def write(self, batch: EventBatch) -> None:
        with self._lock:
            try:
                if self._recorder:
                    self._recorder.write(batch)
            except NeurofriError as error:
                self._recorder, self._failure = None, str(error)

    def stop(self) -> None:
        with self._lock:
            recorder, self._recorder = self._recorder, None
            name = self._name
        if recorder is None:
            return
        try:
            recorder.close()
        except NeurofriError as error:
            self._failure = str(error)
            return
        self._note, self._failure = f"saved {recorder.written:,} events in {name}", "; ".join(recorder.warnings)

    def end(self, refusal: str) -> None:
        """Stop, and answer any later start with these words."""
        with self._lock:
            self._refusal = refusal
        self.stop()

    def snapshot(self) -> dict[str, Any]:
        with self._lock:
            recorder, note, failure = self._recorder, self._note, self._failure
            if recorder:
                note, failure = f"recording to {self._name}: {recorder.written:,} events", "; ".join(recorder.warnings)
            return {"on": recorder is not None, "note": note, "refusal": self._refusal, "failure": failure}
