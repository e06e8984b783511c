"""Recording a live source in a thread of its own, so that a slow disk cannot hold up the device."""

import threading

from neurofri_hw.acquire.backlog import Backlog
from neurofri_hw.core.errors import NeurofriError
from neurofri_hw.core.events import EventBatch
from neurofri_hw.recordings.recorder import Recorder

SLOW_DISK = "the disk fell behind; record to a faster one, or crop the camera"


class BackgroundRecorder:
    """What does not fit in the queue becomes a gap in the recording."""

    def __init__(self, recorder: Recorder) -> None:
        self._recorder, self.backlog = recorder, Backlog(reason=SLOW_DISK)
        self._failure: NeurofriError | None = None
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def _run(self) -> None:
        try:
            while (batch := self.backlog.take()) is not None:
                self._recorder.write(batch)
            self._recorder.close()
        except NeurofriError as error:
            self._failure = error

    def write(self, batch: EventBatch) -> None:
        self._raise()
        self.backlog.put(batch)

    def close(self) -> None:
        self.backlog.end()
        self._thread.join()
        self._raise()

    def _raise(self) -> None:
        failure, self._failure = self._failure, None
        if failure:
            raise failure
