"""What the page keeps of a run: its results, and a recording when that is asked for."""

import threading
import time
from collections import deque
from dataclasses import replace
from itertools import count, islice
from math import inf
from pathlib import Path
from typing import Any

from neurofri_hw.acquire.background_recorder import BackgroundRecorder
from neurofri_hw.core.errors import NeurofriError, RecordingError
from neurofri_hw.core.events import EventBatch, SourceInfo
from neurofri_hw.core.results import Result
from neurofri_hw.recordings.recorder import Recorder
from neurofri_hw.report.formats import FORMATS
from neurofri_hw.report.steadiness import about_their_means
from neurofri_hw.report.summary import Summary
from neurofri_hw.stream.windows import Decoded

HISTORY = 200  # windows that are drawn
MOST_AMPLITUDES = 500_000  # that are kept to download


class Kept:
    """The results since the rig last changed. The decoder's thread adds, and the server's threads read."""

    def __init__(self, replays: bool) -> None:
        """A file `replays`, and each of its windows must count only once."""
        self._replays, self._first_s, self._last_s = replays, inf, -inf
        self._results: deque[Result] = deque()
        self._summary, self._lock, self._amplitudes, self._repeats = Summary(), threading.Lock(), 0, True

    def add(self, window: Decoded) -> None:
        problem, self._repeats = window.problem, window.problem.repeats
        start = window.result.start_s
        if self._replays and self._first_s - problem.period / 2 < start < self._last_s + problem.period / 2:
            return
        self._first_s, self._last_s = min(start, self._first_s), max(start, self._last_s)
        with self._lock:
            self._summary.add(window.result, steps=problem.steps and not problem.learned, repeats=problem.repeats)
            self._results.append(window.result)
            self._amplitudes += _size(window.result)
            while self._amplitudes > MOST_AMPLITUDES:
                self._amplitudes -= _size(self._results.popleft())

    def csv(self) -> str:
        with self._lock:
            results = list(self._results)
        return FORMATS["csv"].header + "".join(map(FORMATS["csv"].lines, results))

    def snapshot(self) -> dict[str, Any]:
        """The history has a row for each innovation: its number, windows ago, a value and that value's noise."""
        with self._lock:
            recent, summary = list(islice(reversed(self._results), HISTORY))[::-1], str(self._summary)
        ago = {id(result): n + 1 - len(recent) for n, result in enumerate(recent)}
        rows: list[tuple[int, float, float, float]]
        if steady := about_their_means(recent) if self._repeats else None:
            rows = [
                (k, ago[id(result)], *pair)
                for result, offsets, noises in zip(*steady)
                for k, pair in enumerate(zip(offsets.tolist(), noises.tolist()))
            ]
        else:
            rows = [
                (0, ago[id(result)] - 1 + delay / result.period_s, amplitude or 0.0, 0.0)
                for result in recent
                for delay, amplitude in zip(result.delays_s, result.amplitudes[0] if result.amplitudes else ())
            ][-HISTORY:]
        return {"summary": summary, "history": rows, "steady": bool(steady)}


def _size(result: Result) -> int:
    return 4 + len(result.delays_s) * len(result.amplitudes)


class Recording:
    """The page chooses neither the folder nor the name, and no file is ever replaced."""

    def __init__(self, folder: Path | None) -> None:
        self._folder, self._lock, self.note = folder, threading.Lock(), ""
        self._recorder: BackgroundRecorder | None = None

    def start(self, info: SourceInfo, rig_text: str | None) -> None:
        if self._folder is None:
            raise RecordingError("there is no folder to record into; run `neurofri view` with --folder")
        with self._lock:
            if self._recorder is None:
                names = (self._folder / f"{time.strftime('%Y%m%d-%H%M%S')}-{n}.aedat4" for n in count(1))
                self._path = next(name for name in names if not name.exists() and not name.is_symlink())
                self._recorder = BackgroundRecorder(Recorder(self._path, replace(info, rig_text=rig_text)))
                self.note = f"recording to {self._path.name}"

    def write(self, batch: EventBatch) -> None:
        try:
            with self._lock:
                if self._recorder:
                    self._recorder.write(batch)
        except NeurofriError as error:
            self._recorder, self.note = None, str(error)

    def stop(self) -> None:
        with self._lock:
            recorder, self._recorder = self._recorder, None
        try:
            if recorder:
                recorder.close()
                self.note = f"saved {self._path.name}" + f"; {recorder.backlog.reason}" * bool(recorder.backlog.dropped)
        except NeurofriError as error:
            self.note = str(error)

    def snapshot(self) -> dict[str, Any]:
        return {"possible": self._folder is not None, "on": self._recorder is not None, "note": self.note}
