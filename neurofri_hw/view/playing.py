"""Which of a run's windows is on the screen. The watcher's lock guards all of this."""

import threading
from time import monotonic
from typing import Literal, NamedTuple

from neurofri_hw.view.feeds import LONGEST_WAIT_S, WAKE_S, Cancelled, Task
from neurofri_hw.view.keeping import Contents, Held, Kept
from neurofri_hw.view.run import Run

LONGEST_STEP_S = 1.0  # a file plays only while a page is asking for it


class Moment(NamedTuple):
    """All that is shown, and all that is downloaded."""

    contents: Contents  # of the whole run
    nearby: Contents  # that holds the window at the cursor, once any does
    cursor: int
    first: int  # the earliest window that can be sought
    mode: Literal["playing", "paused", "ended"]
    failure: str = ""


class LivePlayer:
    """Shows the latest window. A pause holds the run as it was, and its last windows can then be stepped through."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self._paused: Contents | None = None
        self._cursor = 0

    def moment(self) -> Moment:
        is_done = self._run.task.is_done
        contents = self._paused or self._run.kept.contents()
        if self._paused:
            return Moment(contents, contents, self._cursor, contents.first_held, "paused")
        return Moment(contents, contents, contents.count - 1, contents.first_held, "ended" if is_done else "playing")

    def play(self, on: bool, speed: float) -> None:
        if on:
            self._paused = None
        else:
            self.seek(self.moment().cursor)

    def seek(self, index: int) -> None:
        self._paused = self._paused or self._run.kept.contents()
        self._cursor = min(max(index, self._paused.first_held), self._paused.count - 1)

    def close(self) -> None:
        pass


class _SecondPass:
    """The file decoded again from its start, for windows whose events were not kept. It stays near the cursor."""

    def __init__(self, run: Run, cursor: int) -> None:
        self.cursor, self.kept, self.task = cursor, Kept(), Task(self._decode)
        self._run = run
        self.task.start()

    def _decode(self, stopping: threading.Event) -> None:
        for window, film, _ in self._run.windows(stopping):
            self.kept.add(window, film, needed=self.cursor - 1)
            while self.kept.is_far_ahead_of(self.cursor):
                if stopping.wait(WAKE_S):
                    raise Cancelled


class FilePlayer:
    """The run decodes the whole file at once, and this moves through its windows at the pace that they happened."""

    def __init__(self, run: Run, speed: float, paused_at_s: float | None) -> None:
        """`paused_at_s` is a time on the file's clock to go to. With none, it plays from the start."""
        self._run, self._speed, self._sought_s = run, speed, paused_at_s
        self._cursor, self._is_playing = 0, paused_at_s is None
        self._owed_s, self._played = 0.0, monotonic()
        self._again: _SecondPass | None = None

    def moment(self) -> Moment:
        is_done = self._run.task.is_done  # asked first, so that the contents are then all that there will be
        whole = self._run.kept.contents()
        last = _last_whole(whole)
        if self._sought_s is not None:
            self._find(self._sought_s, whole, is_done)
        if self._is_playing:
            self._advance(whole, last)
        at_the_end = is_done and self._cursor >= last
        if at_the_end and whole.count:
            self._is_playing = False
        nearby, failure = self._holding_the_cursor(whole)
        mode: Literal["playing", "paused", "ended"] = "playing" if self._is_playing else "paused"
        return Moment(whole, nearby, min(self._cursor, whole.count - 1), 0, "ended" if at_the_end else mode, failure)

    def play(self, on: bool, speed: float) -> None:
        if on and self.moment().mode == "ended":
            self._cursor = 0
        self._is_playing, self._speed, self._sought_s = on, speed, None
        self._owed_s, self._played = 0.0, monotonic()

    def seek(self, index: int) -> None:
        self._cursor = max(min(index, self._run.kept.contents().count - 1), 0)
        self._is_playing, self._sought_s = False, None

    def close(self) -> None:
        if self._again:
            self._again.task.cancel()

    def _find(self, time_s: float, whole: Contents, is_done: bool) -> None:
        """Go to the window that holds this time, or as near to it as decoding has come."""
        ends = (result.start_s + result.folds * result.period_s for result in whole.results)
        found = next((index for index, end in enumerate(ends, whole.first_result) if end > time_s), None)
        self._cursor = _last_whole(whole) if found is None else found
        if found is not None or is_done:
            self._sought_s = None

    def _advance(self, whole: Contents, last: int) -> None:
        now = monotonic()
        self._owed_s += min(now - self._played, LONGEST_STEP_S) * self._speed
        self._played = now
        again = self._again.kept.contents() if self._again else whole

        def held_at(index: int) -> Held | None:
            return whole.held_at(index) or again.held_at(index)

        while self._cursor < last and (this := held_at(self._cursor)) and (later := held_at(self._cursor + 1)):
            apart = min(max(later.window.result.start_s - this.window.result.start_s, 0), LONGEST_WAIT_S)
            if apart > self._owed_s:
                return
            self._cursor, self._owed_s = self._cursor + 1, self._owed_s - apart
        self._owed_s = 0.0  # time spent waiting for the decoder is not made up for

    def _holding_the_cursor(self, whole: Contents) -> tuple[Contents, str]:
        if not whole.count or whole.held_at(self._cursor):
            return whole, ""
        if self._again is None or self._cursor < self._again.kept.contents().first_held:
            self.close()
            self._again = _SecondPass(self._run, self._cursor)
        self._again.cursor = self._cursor
        is_done, again = self._again.task.is_done, self._again.kept.contents()
        first, second = whole.result_at(self._cursor), again.result_at(self._cursor)
        differ = first and second and (first.start_s, first.events) != (second.start_s, second.events)
        if differ or (is_done and second is None):
            return whole, self._again.task.failure or "the file has changed since it was decoded; press Reset"
        return again, ""


def _last_whole(contents: Contents) -> int:
    """Playing stops before a last window that the file cut short, which says little."""
    return max(contents.count - 1 - (contents.count > 1 and contents.results[-1].partial), 0)
