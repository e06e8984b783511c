"""Recording a live source in a thread of its own, so that a slow disk cannot hold up the device."""

import os
import threading
from contextlib import suppress

from neurofri_hw.acquire.backlog import Backlog
from neurofri_hw.core.errors import RecordingError
from neurofri_hw.core.events import EventBatch
from neurofri_hw.recordings import output
from neurofri_hw.recordings.recorder import Recorder

TOO_SLOW = "writing fell behind; close other programs, record to a faster disk, or crop the camera"
POLL_S = 0.1
RELEASED_BYTES = 16 << 20  # at once, so that a slow stream does not keep its disk busy with small writes


class BackgroundRecorder:
    """What does not fit in the queue becomes a gap in the recording."""

    def __init__(self, recorder: Recorder) -> None:
        self._recorder, self.backlog = recorder, Backlog(reason=TOO_SLOW)
        self._failure: Exception | None = None
        self._has_stalled = self._given_up = False
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()
        if hasattr(os, "posix_fadvise") and recorder.path.is_file():
            threading.Thread(target=self._release_pages, daemon=True).start()

    def _run(self) -> None:
        try:
            while (batch := self.backlog.take()) is not None:
                self._recorder.write(batch)
            self._recorder.close()
        except Exception as error:  # whatever it is, the recording must not pass for whole
            self._failure = error

    def _release_pages(self) -> None:
        """Lets the system reuse the memory that holds what is on the disk already.

        Fresh pages can cost a third of the writer's time. This may wait for the disk, so it has a thread of its own.
        """
        released = 0
        with suppress(OSError), self._recorder.path.open("rb") as file:
            while self._thread.is_alive():
                self._thread.join(POLL_S)
                if (size := os.fstat(file.fileno()).st_size) >= released + RELEASED_BYTES:
                    os.posix_fadvise(file.fileno(), 0, size, os.POSIX_FADV_DONTNEED)
                    released = size

    @property
    def written(self) -> int:
        return self._recorder.written

    @property
    def warnings(self) -> list[str]:
        warnings = []
        if self._has_stalled:
            warnings.append(output.stall_warning(self._recorder.path))
        if self.backlog.dropped:
            warnings.append(f"{self.backlog.dropped} events are missing from the recording: {self.backlog.reason}")
        return warnings

    def write(self, batch: EventBatch) -> None:
        self._raise()
        self._stalled_for()
        self.backlog.put(batch)

    def finish(self, patient: bool) -> bool:
        """Waits a moment for the queue to be written, and says whether it is. Unless `patient`, a stall is an error."""
        self.backlog.end()
        self._thread.join(POLL_S)
        if self._thread.is_alive() and self._stalled_for() > output.LONGEST_STALL_S and not patient:
            self._given_up = True
            raise RecordingError(output.given_up(self._recorder.path))
        finished = not self._thread.is_alive()
        self._raise()
        return finished

    def close(self) -> None:
        while not self._given_up and not self.finish(patient=False):
            pass

    def _stalled_for(self) -> float:
        seconds = output.stalls().get(self._recorder.path, 0.0)
        self._has_stalled |= seconds > output.STALL_S
        return seconds

    def _raise(self) -> None:
        if self._failure:
            failure, self._failure = self._failure, None
            raise failure
