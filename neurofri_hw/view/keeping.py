"""What is kept of a run, in bounded memory: its summary, its latest results, and the events of its latest windows."""

import threading
from collections import deque
from dataclasses import dataclass
from math import inf
from typing import Any, NamedTuple

from neurofri_hw.core.results import Result
from neurofri_hw.report.formats import FORMATS
from neurofri_hw.report.rate_history import Point, RateHistory
from neurofri_hw.report.summary import Summary
from neurofri_hw.stream.windows import Decoded
from neurofri_hw.view.activity import Film, Strip

MOST_AMPLITUDES = 500_000  # in the results that are kept
MOST_WEIGHT = 4_000_000  # of the windows that are kept with their events, counted in events
WINDOW_WEIGHT = 400  # a window's own memory, in events
RESULT_SIZE = 4  # a result's own memory, in amplitudes
FEWEST_HELD = 2  # windows: the one that is shown, and the one before it


class Held(NamedTuple):
    """A window with all that is needed to draw it."""

    window: Decoded
    film: Film
    strips: tuple[Strip, ...]
    weight_before: int  # of all the run's earlier windows


@dataclass(frozen=True, eq=False)
class Contents:
    """A run at one moment. Its windows are counted from 0, and the tuples hold the last of them."""

    count: int
    results: tuple[Result, ...]
    held: tuple[Held, ...]
    origin_s: float  # the first window's start
    summary: str
    facts: dict[str, Any]  # the summary's numbers
    rates: list[Point]

    @property
    def first_result(self) -> int:
        return self.count - len(self.results)

    @property
    def first_held(self) -> int:
        return self.count - len(self.held)

    def result_at(self, index: int) -> Result | None:
        return self.results[index - self.first_result] if self.first_result <= index < self.count else None

    def held_at(self, index: int) -> Held | None:
        return self.held[index - self.first_held] if self.first_held <= index < self.count else None

    def csv(self) -> str:
        return FORMATS["csv"].header + "".join(map(FORMATS["csv"].lines, self.results))


class Kept:
    """One thread adds windows, and any may take the contents."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._results: deque[Result] = deque()
        self._held: deque[Held] = deque()
        self._summary, self._rates = Summary(), RateHistory()
        self._count = self._amplitudes = self._weight = 0
        self._filmed: int | None = None
        self._origin_s = 0.0
        self._contents = Contents(0, (), (), 0.0, "", {}, [])

    def add(self, window: Decoded, film: Film, needed: float = inf) -> None:
        """The window with the index `needed` is not dropped to make room, and nor is any after it."""
        result, problem = window.result, window.problem
        with self._lock:
            if self._filmed is None:
                self._origin_s, self._filmed = result.start_s, film.weight
            self._count += 1
            self._summary.add(result, steps=problem.steps and not problem.learned)
            if problem.learned:
                self._rates.add(result)

            self._results.append(result)
            self._amplitudes += _size(result)
            while self._amplitudes > MOST_AMPLITUDES and len(self._results) > 1:
                self._amplitudes -= _size(self._results.popleft())

            self._held.append(Held(window, film, film.strips, self._weight))
            self._weight += WINDOW_WEIGHT + result.events + film.weight - self._filmed
            self._filmed = film.weight
            while (
                self._weight - self._held[0].weight_before > MOST_WEIGHT
                and len(self._held) > FEWEST_HELD
                and self._count - len(self._held) < needed
            ):
                self._held.popleft()

    def is_far_ahead_of(self, index: int) -> bool:
        """Whether the windows after this one fill half the memory, so that the rest is left to those before it."""
        with self._lock:
            after = self._count - 1 - index
            if after <= 0:
                return False
            return after > len(self._held) or self._weight - self._held[-after].weight_before > MOST_WEIGHT / 2

    def contents(self) -> Contents:
        with self._lock:
            if self._contents.count != self._count:
                summary = str(self._summary), self._summary.lights[0], list(self._rates.points)
                self._contents = Contents(
                    self._count, tuple(self._results), tuple(self._held), self._origin_s, *summary
                )
            return self._contents


def _size(result: Result) -> int:
    return RESULT_SIZE + len(result.delays_s) * len(result.amplitudes)
