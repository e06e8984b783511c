"""The process that captures a live source. `capture` starts it and reads its messages."""

import faulthandler
import os
import pickle
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import suppress
from typing import BinaryIO

from neurofri_hw.acquire.backlog import BEHIND, Backlog
from neurofri_hw.acquire.opening import open_here
from neurofri_hw.acquire.session import Request, Session
from neurofri_hw.core.errors import NeurofriError
from neurofri_hw.core.events import EventBatch

LONGEST_OPENING_S = 60
LONGEST_HANG_S = 12  # every driver yields far more often, even in silence


def _watched(session: Session) -> Iterator[EventBatch]:
    """A library that hangs may hold the GIL, so the watchdog is faulthandler's, which needs none."""
    armed = time.monotonic()
    faulthandler.dump_traceback_later(LONGEST_HANG_S, exit=True)
    try:
        for batch in session:
            if time.monotonic() > armed + 1:
                armed = time.monotonic()
                faulthandler.dump_traceback_later(LONGEST_HANG_S, exit=True)
            yield batch
    finally:
        faulthandler.cancel_dump_traceback_later()


def _serve(request: Request, messages: BinaryIO) -> None:
    def send(content: object, warnings: list[str], progress: float | None = None, recorded: int = 0) -> None:
        pickle.dump((content, warnings, progress, recorded), messages, pickle.HIGHEST_PROTOCOL)
        messages.flush()

    faulthandler.dump_traceback_later(LONGEST_OPENING_S, exit=True)
    try:
        session = open_here(request)
    except NeurofriError as error:
        send(error, [])
        return
    backlog, failure = Backlog(), None

    def warnings() -> list[str]:
        if not backlog.dropped:
            return session.warnings
        whole = " (the recording is whole)" if request.record and not session.unrecorded else ""
        return [*session.warnings, f"{backlog.dropped} events were skipped{whole}: {BEHIND}"]

    def forward() -> None:
        try:
            send(session.info, warnings())
            while (batch := backlog.take()) is not None:
                send(batch, warnings(), session.progress, session.recorded)
            send(failure, warnings(), session.progress, session.recorded)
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
            for batch in _watched(session):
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
