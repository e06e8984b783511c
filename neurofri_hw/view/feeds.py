"""A source that several readers can use at once. Each reads a file from its start, and a device from now on."""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from neurofri_hw.acquire.backlog import Backlog
from neurofri_hw.acquire.opening import open_session
from neurofri_hw.acquire.session import Request, Session
from neurofri_hw.core.errors import NeurofriError
from neurofri_hw.core.events import EventBatch, SourceInfo
from neurofri_hw.rig.schema import Rig
from neurofri_hw.view.activity import Film
from neurofri_hw.view.recording import Recording

WAKE_S = 0.05  # how often a thread that waits checks whether it is still wanted
MOST_LATE_S = 0.5  # an emulator that is further behind the wall clock does not try to catch up
LONGEST_WAIT_S = 2.0  # a longer silence is cut short when it is played
CLOSING_S = 30
_log = logging.getLogger(__name__)


class Cancelled(Exception):
    """What a thread was working on is no longer wanted."""


class Task:
    """Work on a thread of its own. What ends it early is kept as `failure`, for the page to show."""

    def __init__(self, work: Callable[[threading.Event], None]) -> None:
        """The work is given the event that asks it to stop, and starts with `start`."""
        self.failure, self.is_done = "", False
        self._work, self._stopping = work, threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)

    def start(self) -> None:
        self._thread.start()

    def _run(self) -> None:
        try:
            self._work(self._stopping)
        except Cancelled:
            pass
        except NeurofriError as error:
            self.failure = str(error)
        except Exception as error:
            self.failure = f"this is a fault of ours ({error!r}); please report it, with what the terminal shows"
            _log.exception("the page's work stopped")
        finally:
            self.is_done = True

    def cancel(self) -> None:
        self._stopping.set()

    def wait(self) -> None:
        if self._thread.is_alive():
            self._thread.join(CLOSING_S)


class Reading(NamedTuple):
    info: SourceInfo
    batches: Iterator[EventBatch]  # they end in `Cancelled` if the reader is asked to stop
    film: Film  # which has seen each batch that was given
    progress: Callable[[], float | None]
    is_late: bool  # the source was running before this reading began


class FileFeed:
    def __init__(self, session: Session, request: Request) -> None:
        """The session is the one that the request opened. It is read only to make the copy that `--record` asks for."""
        self.info, self.warnings = session.info, list(session.warnings)
        self.recording = Recording(None)
        self.recording.end("a file is a recording already; `neurofri record` converts it or cuts it short")
        self._session, self._request = session, replace(request, record=None)
        self.task = Task(self._copy)
        if request.record:
            self.task.start()

    def _copy(self, stopping: threading.Event) -> None:
        for _ in self._session:
            pass

    @contextmanager
    def read(self, rig: Rig | None, stopping: threading.Event) -> Iterator[Reading]:
        """A rig says how a table is read and how a trace is encoded. With none, that is as the command was told."""
        with open_session(replace(self._request, rig=rig or self._request.rig)) as session:
            film = Film(session.info)
            yield Reading(session.info, self._batches(session, film, stopping), film, lambda: session.progress, False)

    def _batches(self, session: Session, film: Film, stopping: threading.Event) -> Iterator[EventBatch]:
        for batch in session:
            if stopping.is_set():
                raise Cancelled
            film.add(batch)
            self.warnings = max(session.warnings, self.warnings, key=len)
            yield batch
        self.warnings = session.warnings

    def close(self) -> None:
        self._session.stop()
        self.task.wait()


class _Tap:
    """One reader's queue. If the reader falls far behind, what it misses becomes a gap."""

    def __init__(self) -> None:
        self.backlog, self.is_idle = Backlog(), threading.Event()

    def batches(self, stopping: threading.Event) -> Iterator[EventBatch]:
        while not stopping.is_set():
            self.is_idle.set()
            if (batch := self.backlog.take()) is None:
                return
            yield batch
        raise Cancelled


class LiveFeed:
    """A device, or an emulator at a device's pace. It starts with its first reader, which so misses nothing."""

    def __init__(self, session: Session, folder: Path | None) -> None:
        self.info, self.film, self.recording = session.info, Film(session.info), Recording(folder)
        self.task = Task(self._hand_out)
        self._session, self._lock = session, threading.Lock()
        self._taps: tuple[_Tap, ...] = ()
        self._has_started = self._has_ended = False

    @property
    def warnings(self) -> list[str]:
        return self._session.warnings

    @contextmanager
    def read(self, rig: Rig | None, stopping: threading.Event) -> Iterator[Reading]:
        tap = _Tap()
        with self._lock:
            is_late, self._has_started, self._taps = self._has_started, True, (*self._taps, tap)
            if self._has_ended:
                tap.backlog.end()
            if not is_late:
                self.task.start()
        try:
            yield Reading(self.info, tap.batches(stopping), self.film, lambda: None, is_late)
        finally:
            with self._lock:
                self._taps = tuple(other for other in self._taps if other is not tap)

    def _hand_out(self, stopping: threading.Event) -> None:
        try:
            for batch in self._session if self.info.live else self._paced(stopping):
                self.film.add(batch)
                self.recording.write(batch)
                for tap in self._taps:
                    tap.is_idle.clear()
                    tap.backlog.put(batch)
        finally:
            self.recording.end("the source has ended, so there is nothing to record")
            with self._lock:
                self._has_ended = True
                for tap in self._taps:
                    tap.backlog.end()

    def _paced(self, stopping: threading.Event) -> Iterator[EventBatch]:
        """No sooner than the events would happen. An emulator can wait, so it also waits for its readers."""
        due, last = time.monotonic(), None
        for batch in self._session:
            if batch.reached is not None:
                passed = 0 if last is None else max(batch.reached - last, 0) / self.info.ticks_per_second
                due, last = max(due + min(passed, LONGEST_WAIT_S), time.monotonic() - MOST_LATE_S), batch.reached
                stopping.wait(due - time.monotonic())
            while not (stopping.is_set() or all(tap.is_idle.wait(WAKE_S) for tap in self._taps)):
                pass
            yield batch

    def close(self) -> None:
        self.task.cancel()
        self._session.stop()
        self.task.wait()


Feed = FileFeed | LiveFeed
