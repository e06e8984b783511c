"""Many files into a folder, on this machine or a Dask cluster. Both are a `concurrent.futures.Executor`."""

import hashlib
import json
import multiprocessing
import os
import signal
import threading
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, Executor, ProcessPoolExecutor, as_completed
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from neurofri_hw.acquire.opening import is_file, open_here
from neurofri_hw.acquire.session import Request
from neurofri_hw.cli.console import complain, progress
from neurofri_hw.cli.one_source import Outcome, decode_to
from neurofri_hw.cli.options import check_report
from neurofri_hw.core.errors import DeviceError, NeurofriError, RigError
from neurofri_hw.recordings.output import writing
from neurofri_hw.recordings.ros.layout import METADATA, files_of
from neurofri_hw.report.formats import FORMATS
from neurofri_hw.report.text import printable
from neurofri_hw.rig.load import rig_text

CONNECT_S = 10


class Done(NamedTuple):
    ok: int = 0
    windows: int = 0
    notes: tuple[str, ...] = ()
    error: str | None = None


@dataclass(frozen=True)
class Task:
    request: Request
    format: str
    target: Path

    @property
    def stamp_file(self) -> Path:
        return self.target.with_name(f".{self.target.name}.done")

    def stamp(self) -> str:
        """Changes when the file or the way that it is decoded does."""
        request, path, status = self.request, Path(self.request.uri), os.stat(self.request.uri)
        # A folder's own size and time change when results are written into it.
        own = () if path.is_dir() else (status.st_size, status.st_mtime_ns)
        facts = request.uri, *own, request.rig and rig_text(request.rig), request.options
        parts = [(one.name, one.stat().st_size, one.stat().st_mtime_ns) for one in files_of(path) if one != path]
        how = (request.duration, request.method or "auto", self.format) + ("all",) * request.every_light
        return hashlib.sha256(ascii((facts, *how, *parts)).encode()).hexdigest()

    def finished(self) -> Done | None:
        with suppress(OSError, ValueError, KeyError, TypeError):
            saved = json.loads(self.stamp_file.read_bytes())
            if saved["stamp"] == self.stamp() and saved["bytes"] == self.target.stat().st_size:
                return Done(int(saved["ok"]), int(saved["windows"]))
        return None


def work(task: Task) -> Done:
    """The result file appears only when it is whole."""
    outcome, notes, unfinished = Outcome(), list[str](), task.target.with_name(f".{task.target.name}.part")
    try:
        with open_here(task.request) as session, writing(task.target):
            stamp, request = task.stamp(), task.request
            unfinished.write_text("")
            decode_to(
                iter(session),
                session.info,
                request.rig,
                request.method,
                FORMATS[task.format],
                unfinished,
                notes.append,
                outcome,
                every_light=request.every_light,
            )
            unfinished.replace(task.target)
            done = Done(outcome.statuses["ok"], outcome.statuses.total(), (*notes, *session.warnings))
            saved = {
                "version": 1,
                "stamp": stamp,
                "bytes": task.target.stat().st_size,
                "ok": done.ok,
                "windows": done.windows,
            }
            task.stamp_file.write_text(json.dumps(saved))
        return done._replace(notes=(*done.notes, *filter(None, [outcome.complaint()])))
    except NeurofriError as error:
        unfinished.unlink(missing_ok=True)
        return Done(error=str(error))


def _follow_parent() -> None:
    """A worker leaves Ctrl-C to the parent, and does not outlive it."""

    def wait() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=wait, daemon=True).start()


@contextmanager
def _executor(jobs: int, scheduler: str | None) -> Iterator[Executor]:
    if scheduler is None:
        with ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), _follow_parent) as pool:
            try:
                yield pool
            except KeyboardInterrupt:
                for worker in multiprocessing.active_children():
                    worker.terminate()
                raise
        return
    try:
        from distributed import Client
    except ImportError:
        raise RigError('--scheduler needs the cluster extra: pip install "neurofri-hw[cluster]"') from None
    try:
        client = Client(scheduler, timeout=CONNECT_S)
    except (OSError, ValueError, RuntimeError):
        raise DeviceError(
            f"no Dask scheduler answers at {scheduler}; give an address such as tcp://HOST:8786"
        ) from None
    with client:
        yield client.get_executor(pure=False)


def _stem(path: Path) -> str:
    """A ROS 2 bag is named by its folder, dots and all."""
    folder = path.parent if path.name == METADATA else path
    return Path(os.path.abspath(folder)).name if os.path.isdir(folder) else path.stem


def _tasks(sources: list[str], request: Request, form: str, folder: Path) -> list[Task]:
    if device := next((source for source in sources if not is_file(source)), None):
        raise RigError(f"{device} is not a file; decode a device by itself")
    paths = list(dict.fromkeys(Path(source).absolute() for source in sources))
    stems, tasks = Counter(_stem(path).lower() for path in paths), []
    for path in paths:
        twin = "-" + hashlib.sha256(os.fsencode(path)).hexdigest()[:6] if stems[_stem(path).lower()] > 1 else ""
        target = folder.absolute() / f"{_stem(path)}{twin}{FORMATS[form].suffix}"
        check_report(target, *paths if target.exists() else (), force=request.force)
        tasks.append(Task(replace(request, uri=str(path)), form, target))
    return tasks


def _outcomes(tasks: list[Task], jobs: int, scheduler: str | None) -> Iterator[tuple[Task, Done]]:
    crashed = []
    with _executor(min(jobs, len(tasks)), scheduler) as executor:
        futures = {executor.submit(work, task): task for task in tasks}
        for future in as_completed(futures):
            error = future.exception()
            if isinstance(error, BrokenExecutor) and len(tasks) > 1:
                crashed.append(futures[future])
            else:
                yield (
                    futures[future],
                    Done(error=f"{futures[future].request.uri}: {error!r}") if error else future.result(),
                )
    for task in crashed:  # one worker's death fails them all, so each gets a pool of its own
        yield from _outcomes([task], 1, scheduler)


def decode_many(sources: list[str], request: Request, form: str, folder: Path, jobs: int, scheduler: str | None) -> int:
    """Returns the exit status."""
    if folder.is_file():
        raise RigError(f"{folder} is a file; for several sources, -o names a folder")
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
    waiting, outcomes = [], list[Done]()
    tasks = _tasks(sources, request, form, folder)
    for task in tasks:
        if not request.force and (done := task.finished()):
            print(printable(f"{task.target}: skipped, already finished"), flush=True)
            outcomes.append(done)
        else:
            waiting.append(task)
    with progress("decoding", lambda: len(outcomes) / len(tasks)) as move:
        for task, done in _outcomes(waiting, jobs, scheduler) if waiting else ():
            outcomes.append(done)
            move()
            for note in done.notes:
                complain("warning", f"{task.request.uri}: {note}")
            if done.error:
                complain("error", done.error)
            else:
                print(printable(f"{task.target}: {done.ok} of {done.windows} windows ok"), flush=True)
    return 2 if any(done.error for done in outcomes) else 0 if all(done.ok for done in outcomes) else 1
