"""A thread that speaks for the command while a write holds it up, and sees to it that Ctrl-C ends it."""

import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from math import inf
from pathlib import Path

from neurofri_hw.cli.console import complain
from neurofri_hw.recordings import output

LOOK_S = 0.25
LAST_WORDS_S = 3.0  # after a second Ctrl-C, for closing files; that can itself wait for a pipe
INTERRUPTED = 130  # the exit status that shells give to Ctrl-C
_ENDING = (signal.SIGINT, signal.SIGTERM)
_SHOW_CURSOR = "\x1b[?25h"  # the progress bar hides it


@contextmanager
def watching_the_writes() -> Iterator[None]:
    """It hears of signals through a socket, whichever handler is set and wherever the main thread is stuck."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    heard, told = socket.socketpair()
    heard.settimeout(LOOK_S)
    told.setblocking(False)
    earlier = signal.set_wakeup_fd(told.fileno(), warn_on_full_buffer=False)
    threading.Thread(target=_watch, args=(heard,), daemon=True).start()
    with told:
        try:
            yield
        finally:
            signal.set_wakeup_fd(earlier)


def _watch(signals: socket.socket) -> None:
    interrupts, deadline, warned = 0, inf, set[Path]()
    with signals:
        while True:
            with suppress(TimeoutError):
                if not (number := signals.recv(1)):
                    return
                interrupts += number[0] in _ENDING
            if interrupts > 1:
                deadline = min(deadline, time.monotonic() + LAST_WORDS_S)
            for path, seconds in output.stalls().items():
                if seconds > output.STALL_S and path not in warned:
                    warned.add(path)
                    complain("warning", output.stall_warning(path))
                if interrupts and seconds > output.LONGEST_STALL_S:
                    _end(output.given_up(path), 2)
            if time.monotonic() > deadline:
                _end("interrupted twice, so what was being written may be incomplete", INTERRUPTED)


def _end(message: str, status: int) -> None:
    """The message has a thread of its own, since standard error may be the pipe that has stalled."""

    def say() -> None:
        complain("error", message)
        if sys.stderr.isatty():
            os.write(2, _SHOW_CURSOR.encode())

    speaker = threading.Thread(target=say, daemon=True)
    speaker.start()
    speaker.join(LOOK_S)
    os._exit(status)
