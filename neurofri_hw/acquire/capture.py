"""Live capture in a process of its own, so that neither decoding nor the GIL can make it wait.

The parent sends a request and reads messages. A further byte asks the child to stop; so does the parent's death.
"""

import logging
import os
import pickle
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from neurofri_hw.acquire.session import Request, Session
from neurofri_hw.core.errors import DeviceError, NeurofriError
from neurofri_hw.core.events import EventBatch

EXIT_WAIT_S = 15
INTERRUPTED_WAIT_S = 2  # a sound disk takes a full backlog in less
# By default glibc gives a freed packet's memory back to the system, and every page of the next is then a fault.
KEEP_MEMORY = {"MALLOC_MMAP_THRESHOLD_": str(32 << 20), "MALLOC_TRIM_THRESHOLD_": str(64 << 20)}
_log = logging.getLogger(__name__)


class CapturedSession(Session):
    def __init__(self, request: Request) -> None:
        self._name, self._warnings, self._progress = request.uri, list[str](), None
        self._record, self._recorded, self.stopped = request.record, 0, False
        self._more = False  # whether further messages can be read
        self._output = tempfile.TemporaryFile()  # noqa: SIM115 (closed with the session)
        paths = filter(None, (os.environ.get("PYTHONPATH"), str(Path(__file__).parents[2])))
        self._child = subprocess.Popen(
            [sys.executable, "-P", "-X", "faulthandler", "-m", f"{__package__}.capture_process"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._output,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(paths), "OPENBLAS_NUM_THREADS": "1"} | KEEP_MEMORY,
            start_new_session=True,  # Ctrl-C is the parent's to handle
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
        assert self._child.stdin and self._child.stdout
        self._orders, self._messages = self._child.stdin, self._child.stdout
        try:
            with suppress(OSError):
                pickle.dump(request, self._orders)
                self._orders.flush()
            self.info = self._receive()
        except BaseException:
            self.close()
            raise

    def _receive(self) -> Any:
        self._more = False  # also if Ctrl-C comes in the middle of one
        try:
            content, self._warnings, self._progress, self._recorded = pickle.load(self._messages)
        except (EOFError, pickle.UnpicklingError):
            raise self._crash() from None
        if isinstance(content, NeurofriError):
            raise content
        self._more = content is not None
        return content

    def _crash(self) -> DeviceError:
        """The message has the cause's last line. The error's note and the log have all that the process wrote."""
        status = self._child.wait()
        self._output.seek(0)
        said = self._output.read().decode(errors="replace")
        _log.info("the capture process ended with status %d, and wrote:\n%s", status, said)
        cause = (
            re.split("Stacktrace|\n\n(?:Current t|T)hread", said)[0].strip().rpartition("\n")[2][:200]
            or f"status {status}"
        )
        cause = "the device or its library hangs" if "Timeout (0:" in said else cause
        advice = "a recording keeps what came before, and --verbose shows the whole cause"
        error = DeviceError(f"{self._name}: capture ended abruptly ({cause}); {advice}")
        error.add_note(said)
        return error

    @property
    def warnings(self) -> list[str]:
        return self._warnings

    @property
    def progress(self) -> float | None:
        return self._progress

    @property
    def recorded(self) -> int:
        return self._recorded

    def __iter__(self) -> Iterator[EventBatch]:
        while (batch := self._receive()) is not None:
            yield batch

    def stop(self) -> None:
        self.stopped = True
        with suppress(OSError, ValueError):
            os.write(self._orders.fileno(), b"\n")

    def close(self) -> None:
        """A recording that is left early is still heard out, since its last writes can fail."""
        try:
            if self._record and self._more and not isinstance(sys.exception(), KeyboardInterrupt):
                self.stop()
                with suppress(DeviceError):
                    while self._more:
                        self._receive()
        finally:
            self._end_child(INTERRUPTED_WAIT_S if isinstance(sys.exception(), KeyboardInterrupt) else EXIT_WAIT_S)

    def _end_child(self, wait_s: float) -> None:
        for pipe in (self._orders, self._messages, self._output):
            with suppress(OSError):
                pipe.close()
        try:
            self._child.wait(wait_s)
        except subprocess.TimeoutExpired:
            if self._record:
                self._warnings = [*self._warnings, f"{self._record} was not finished, so it is incomplete"]
        finally:
            self._child.kill()
            self._child.wait()
