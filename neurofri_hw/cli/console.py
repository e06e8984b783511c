"""Standard error, the progress bar, Ctrl-C and closed pipes."""

import logging
import os
import re
import signal
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from neurofri_hw.report.text import printable

if TYPE_CHECKING:
    from neurofri_hw.acquire.session import Session
    from neurofri_hw.core.events import EventBatch

REWRITE_S = 0.25


def complain(kind: str, message: str) -> None:
    print(f"{kind}: {printable(message)}", file=sys.stderr, flush=True)


class _ToStandardError(logging.Handler):
    def __init__(self, kind: str) -> None:
        super().__init__()
        self._kind = kind

    def emit(self, record: logging.LogRecord) -> None:
        for line in self.format(record).splitlines():
            complain(self._kind, line)


def show_log(wanted: bool) -> None:
    """Without it, only compiling is told of: what else a user needs is said by `complain`."""
    logger = logging.getLogger("neurofri_hw")
    logger.handlers = [_ToStandardError("log") if wanted else logging.NullHandler()]
    logger.setLevel(logging.DEBUG if wanted else logging.NOTSET)
    compiling = logger.getChild("core.compiling")
    compiling.handlers, compiling.propagate = [_ToStandardError("note")], False


def silence_stdout() -> None:
    """After the reader of a pipe has gone, so that Python's last flush does not complain."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


@contextmanager
def on_interrupt(stop: Callable[[], None]) -> Iterator[None]:
    """The first Ctrl-C, or a polite kill, asks for a clean end. A second does not wait for it."""

    def handle(number: int, frame: object) -> None:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        stop()

    earlier = {number: signal.signal(number, handle) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)


@contextmanager
def progress(
    label: str, share: Callable[[], float | None] = lambda: None, above: Callable[[], str] = str
) -> Iterator[Callable[[], None]]:
    """A bar on a terminal, with some text above it; and nothing elsewhere. Call what this yields to move it."""
    if not sys.stderr.isatty():
        yield lambda: None
        return
    from rich.console import Console, Group
    from rich.live import Live
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn
    from rich.text import Text

    columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    console = Console(stderr=True, soft_wrap=True, highlight=False, markup=False, emoji=False)
    bar, text, written = Progress(*columns, console=console), Text(), time.monotonic()
    task = bar.add_task(printable(label), total=None)

    def move() -> None:
        nonlocal written
        bar.update(task, total=None if (done := share()) is None else 1, completed=done)
        if time.monotonic() > written + REWRITE_S:
            text.plain, written = above(), time.monotonic()

    with Live(Group(text, bar), console=console, transient=True, redirect_stdout=sys.stdout.isatty()):
        yield move


@contextmanager
def watched(
    session: "Session", label: str, warn: bool = True, above: Callable[[], str] = str
) -> Iterator[Iterator["EventBatch"]]:
    """The session's batches, with a progress bar, Ctrl-C and its warnings. A live source's come as they happen."""
    told: set[str] = set()

    def tell(final: bool) -> None:
        for warning in session.warnings if warn else ():
            kind = re.sub(r"\d+", "", warning)
            if warning not in told and (final or kind not in told):
                told.update((kind, warning))
                complain("warning", warning)

    def batches(move: Callable[[], None]) -> Iterator["EventBatch"]:
        for batch in session:
            move()
            if session.info.live:
                tell(final=False)
            yield batch

    try:
        with session, on_interrupt(session.stop), progress(label, lambda: session.progress, above) as move:
            yield batches(move)
    finally:
        tell(final=True)
