"""Live capture in a process of its own, so that neither decoding nor the GIL can make it wait.

The parent sends a request and reads messages. A further byte asks the child to stop; so does the parent's death.
"""

import os
import pickle
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

from neurofri_hw.acquire.backlog import BEHIND, Backlog
from neurofri_hw.acquire.session import Request, Session
from neurofri_hw.core.errors import DeviceError, NeurofriError
from neurofri_hw.core.events import EventBatch

EXIT_WAIT_S = 15


class CapturedSession(Session):
    def __init__(self, request: Request) -> None:
        self._name, self._warnings, self._progress = request.uri, list[str](), None
        self._log = tempfile.TemporaryFile()  # noqa: SIM115 (closed with the session)
        paths = filter(None, (os.environ.get("PYTHONPATH"), str(Path(__file__).parents[2])))
        self._child = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._log,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(paths), "OPENBLAS_NUM_THREADS": "1"},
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
        try:
            content, self._warnings, self._progress = pickle.load(self._messages)
        except (EOFError, pickle.UnpicklingError):
            self._log.seek(0)
            said = self._log.read().decode(errors="replace").partition("Stacktrace")[0].strip().rpartition("\n")[2]
            cause = said[:200] or f"status {self._child.wait()}"
            raise DeviceError(
                f"{self._name}: capture ended abruptly ({cause}); a recording keeps what came before"
            ) from None
        if isinstance(content, NeurofriError):
            raise content
        return content

    @property
    def warnings(self) -> list[str]:
        return self._warnings

    @property
    def progress(self) -> float | None:
        return self._progress

    def __iter__(self) -> Iterator[EventBatch]:
        while (batch := self._receive()) is not None:
            yield batch

    def stop(self) -> None:
        with suppress(OSError, ValueError):
            os.write(self._orders.fileno(), b"\n")

    def close(self) -> None:
        for pipe in (self._orders, self._messages, self._log):
            with suppress(OSError):
                pipe.close()
        try:
            self._child.wait(EXIT_WAIT_S)
        except subprocess.TimeoutExpired:
            self._child.kill()
            self._child.wait()


def _serve(request: Request, messages: BinaryIO) -> None:
    from neurofri_hw.acquire.opening import open_here

    def send(content: object, warnings: list[str], progress: float | None = None) -> None:
        pickle.dump((content, warnings, progress), messages, pickle.HIGHEST_PROTOCOL)
        messages.flush()

    try:
        session = open_here(request)
    except NeurofriError as error:
        send(error, [])
        return
    backlog, failure = Backlog(), None

    def warnings() -> list[str]:
        whole = " (the recording is whole)" if request.record else ""
        return session.warnings + [f"{backlog.dropped} events were skipped{whole}: {BEHIND}"] * bool(backlog.dropped)

    def forward() -> None:
        try:
            send(session.info, warnings())
            while (batch := backlog.take()) is not None:
                send(batch, warnings(), session.progress)
            send(failure, warnings(), session.progress)
        except OSError:
            session.stop()

    def listen() -> None:
        os.read(0, 1)
        session.stop()

    sender = threading.Thread(target=forward, daemon=True)
    sender.start()
    threading.Thread(target=listen, daemon=True).start()
    try:
        with session:
            for batch in session:
                backlog.put(batch)
    except NeurofriError as error:
        failure = error
    backlog.end()
    sender.join()


def _main() -> None:
    messages = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what a library prints must not land among the messages
    with suppress(ImportError, AttributeError, OSError):  # Linux only
        import fcntl

        fcntl.fcntl(messages, fcntl.F_SETPIPE_SZ, 1 << 20)
    with suppress(BrokenPipeError, EOFError):
        _serve(pickle.load(sys.stdin.buffer), messages)
    os._exit(0)


if __name__ == "__main__":
    _main()
