"""The one owner of what the page shows.

It holds one run, which is one rig on one source. A change of rig replaces that run whole, under a lock, and all that
is shown or downloaded is read from the run that is held then.
"""

import threading
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from neurofri_hw.acquire.encoded import TRACE_FORMAT
from neurofri_hw.acquire.opening import is_file
from neurofri_hw.acquire.session import Request, Session
from neurofri_hw.core.errors import RigError
from neurofri_hw.decoding import chosen_rig, stored_method, stored_rig
from neurofri_hw.rig.load import rig_text
from neurofri_hw.rig.schema import Region, Rig
from neurofri_hw.rig.to_plan import decoder_for
from neurofri_hw.view import drawing, editing
from neurofri_hw.view.choosing import Choice, Lights, best_rig, scan
from neurofri_hw.view.feeds import Feed, FileFeed, LiveFeed, Task
from neurofri_hw.view.keeping import Contents
from neurofri_hw.view.playing import FilePlayer, LivePlayer, Moment
from neurofri_hw.view.run import Run

# The sensor's picture gathers the events of so many seconds: the latest ones, or those around a window.
LIVE_EXPOSURE_S, WINDOW_EXPOSURE_S = 0.5, 0.1
SLOWEST, FASTEST = 1e-6, 1e3  # speeds of playing


class Watcher:
    """Each order raises a NeurofriError if it will not do, and then changes nothing."""

    def __init__(self, session: Session, request: Request, folder: Path | None = None) -> None:
        """The session is the one that the request opened, and stays the caller's to close."""
        self._info, self._given = session.info, request.rig
        self._first_choice = _choice_at_the_start(session, request.rig)
        self._feed: Feed = FileFeed(session, request) if is_file(request.uri) else LiveFeed(session, folder)
        self._lock = threading.RLock()
        self._lights: Lights | None = None
        self._scanning: Task | None = None
        self._speed = 1.0
        self._runs = self._scans = 0  # so far; the page tells by these that what it holds is out of date
        self._run = Run(self._feed, self._first_choice or self._seeking(()))
        self._player = self._player_for(self._run, None)
        self._unfinished: list[Task] = []  # of runs that were replaced

    def close(self) -> None:
        with self._lock:
            self._player.close()
            tasks = [*self._unfinished, self._run.task, *filter(None, [self._scanning])]
        for task in tasks:
            task.cancel()
        self._feed.close()
        for task in tasks:
            task.wait()

    def choose(self, regions: Any, mode: Any) -> None:
        """Decode these regions. With no rig yet, seek one there."""
        checked = editing.regions_in(regions, self._info)
        with self._lock:
            if self._run.choice:
                self._change(editing.with_regions(self._run.choice.rig, checked, mode))
            else:
                self._replace(self._seeking(checked), checked)

    def clear(self) -> None:
        with self._lock:
            if self._run.choice:
                self._change(editing.without_regions(self._run.choice.rig, self._info))
            else:
                self._replace(self._seeking(()))

    def reset(self) -> None:
        """Start again, as the command did."""
        with self._lock:
            self._replace(self._first_choice or self._seeking(()))

    def change_signal(self, model: Any, count: Any, period: Any, bit_rate: Any, frame: Any) -> None:
        with self._lock:
            if self._run.choice is None:
                raise RigError("there is no rig to change yet; follow a light, or draw a region round one")
            self._change(editing.with_signal(self._run.choice.rig, model, count, period, bit_rate, frame))

    def find_lights(self) -> None:
        with self._lock:
            self._need_the_source()
            if self._scanning is None or self._scanning.is_done:
                self._scanning = Task(lambda stopping: self._list(scan(self._feed, self._given, stopping)))
                self._scanning.start()

    def follow(self, light: Any) -> None:
        with self._lock:
            if self._lights is None or type(light) is not int or not 0 <= light < len(self._lights.listed):
                raise RigError("there is no such light; find the lights again")
            self._replace(partial(self._lights.follow, light), (self._lights.listed[light]["region"],))

    def record(self, on: Any) -> None:
        if on:
            self._feed.recording.start(self._info, self.rig_text())
        else:
            self._feed.recording.stop()

    def play(self, on: Any, speed: Any) -> None:
        speed = self._speed if speed is None else speed
        if type(speed) not in (int, float) or not SLOWEST <= speed <= FASTEST:
            raise RigError(f"give a speed from {SLOWEST:g} to {FASTEST:g}")
        with self._lock:
            self._speed = speed
            self._player.play(self._player.moment().mode == "playing" if on is None else bool(on), speed)

    def seek(self, to: Any) -> None:
        with self._lock:
            self._player.seek(_whole(to))

    def step(self, by: Any) -> None:
        with self._lock:
            self._player.seek(self._player.moment().cursor + _whole(by))

    def results_csv(self) -> str:
        with self._lock:
            contents = self._player.moment().contents
        return contents.csv()

    def rig_text(self) -> str | None:
        choice = self._run.choice
        return rig_text(choice.rig) if choice else None

    def frequency_map(self) -> dict[str, Any] | None:
        with self._lock:
            lights, number = self._lights, self._scans
        return lights.map | {"scan": number} if lights else None

    def snapshot(self) -> dict[str, Any]:
        with self._lock:
            run, number, is_done = self._run, self._runs, self._run.task.is_done
            moment, scanned = self._player.moment(), self._scanned()
        choice, contents, info = run.choice, moment.contents, self._info
        is_held = moment.nearby.held_at(moment.cursor) is not None
        return {
            "name": info.name,
            "sensor": info.sensor,
            "size": [info.width, info.height],
            "is_file": isinstance(self._feed, FileFeed),
            "is_trace": info.format == TRACE_FORMAT,
            "warnings": self._feed.warnings,
            "recording": self._feed.recording.snapshot(),
            "source_ended": self._source_has_ended(),
            "failure": self._feed.task.failure or run.task.failure or moment.failure,
            "scan": scanned,
            "run": number,
            "is_done": is_done,
            "progress": run.progress,
            "note": choice.note if choice else "",
            "signal": editing.signal_of(choice.rig) if choice else None,
            "regions": choice.rig.channels.regions if choice else run.sought_in,
            "mode": choice.rig.channels.mode if choice else "simo",
            "player": {"mode": moment.mode, "speed": self._speed, "first": moment.first, "cursor": moment.cursor},
            "count": contents.count,
            "dropped": contents.first_result,
            "summary": contents.summary,
            "readings": drawing.readings_of(contents),
            "rates": drawing.rates_of(contents),
            **(drawing.window_of(moment.nearby, moment.cursor) if is_held else {"result": None}),
            "history": drawing.history_of(_with_the_result(moment), moment.cursor) if is_held else None,
            **self._activity(moment),
        }

    def _activity(self, moment: Moment) -> dict[str, Any]:
        held = moment.nearby.held_at(moment.cursor)
        if isinstance(self._feed, LiveFeed) and (held is None or moment.mode != "paused"):
            return self._feed.film.exposed(self._feed.film.strips, None, LIVE_EXPOSURE_S)
        if held is None:
            return {"picture": self._lights.activity if self._lights else None, "rate": None}
        window = held.window
        length = window.result.folds * window.result.period_s
        middle = window.origin + round(length * window.ticks_per_second / 2)
        return held.film.exposed(held.strips, middle, max(length, WINDOW_EXPOSURE_S))

    def _scanned(self) -> dict[str, Any]:
        lights, task = self._lights, self._scanning
        return {
            "number": self._scans,
            "is_busy": task is not None and not task.is_done,
            "failure": task.failure if task else "",
            "lights": lights.listed if lights else [],
            "extent": lights.extent if lights else "",
        }

    def _list(self, lights: Lights) -> None:
        with self._lock:
            self._lights, self._scans = lights, self._scans + 1

    def _seeking(self, regions: tuple[Region, ...]) -> Callable[[threading.Event], Choice]:
        """A scan of only some regions leaves the list of lights as it was."""
        return partial(best_rig, self._feed, self._given, regions, (lambda _: None) if regions else self._list)

    def _change(self, rig: Rig) -> None:
        decoder_for(rig, self._info)  # so that a rig which cannot work is refused, and the run goes on
        self._replace(Choice(rig, "The rig was changed on this page."))

    def _replace(self, choice: Choice | Callable[[threading.Event], Choice], regions: tuple[Region, ...] = ()) -> None:
        self._need_the_source()
        moment = self._player.moment()
        self._player.close()
        self._run.task.cancel()
        self._unfinished = [task for task in (*self._unfinished, self._run.task) if not task.is_done]
        self._run, self._runs = Run(self._feed, choice, regions), self._runs + 1
        self._player = self._player_for(self._run, moment)

    def _player_for(self, run: Run, before: Moment | None) -> FilePlayer | LivePlayer:
        """A file that was not playing stays at the time where it was."""
        if isinstance(self._feed, LiveFeed):
            return LivePlayer(run)
        shown = _with_the_result(before).result_at(before.cursor) if before and before.mode != "playing" else None
        return FilePlayer(run, self._speed, shown.start_s + shown.folds * shown.period_s / 2 if shown else None)

    def _source_has_ended(self) -> bool:
        return isinstance(self._feed, LiveFeed) and self._feed.task.is_done

    def _need_the_source(self) -> None:
        if self._source_has_ended():
            raise RigError("the source has ended, so nothing more can be decoded; run `neurofri view` again")


def _choice_at_the_start(session: Session, given: Rig | None) -> Choice | None:
    info = session.info
    if given:
        choice = Choice(given, f"The rig is {Path(given.origin.name).name}.")
    elif stored := stored_rig(info):
        note = f"No rig was given, so {chosen_rig(info)}." if chosen_rig(info) else "The rig is the recording's own."
        choice = Choice(stored, note, stored_method(info), is_the_sources=True)
    else:
        return None
    decoder_for(choice.rig, info, choice.method)  # a rig that does not suit the source ends the command
    return choice


def _with_the_result(moment: Moment) -> Contents:
    return moment.contents if moment.contents.result_at(moment.cursor) else moment.nearby


def _whole(number: Any) -> int:
    if type(number) is not int:
        raise RigError("give a whole number of windows")
    return number
