"""Looking through a source for what repeats: at its start, and further if need be, in bounded memory.

The stream is cut into steps at fixed times, so that what is found does not depend on the batches.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from math import ceil, inf
from typing import NamedTuple

from neurofri_hw.core.events import LATEST_TICK, EventBatch, SourceInfo
from neurofri_hw.fri.periodic.spectrum import SURE_PERIODS
from neurofri_hw.recordings.file_source import BATCH_EVENTS
from neurofri_hw.scanning.lights import Found, Keying, scan, sources_among
from neurofri_hw.scanning.sample import MOST_SCANNED, SCAN_S, Gathered, on_one_clock
from neurofri_hw.stream.plan import Region

SLOWEST = 0.5  # hertz: the slowest source that is sought
LONGEST_LOOK = round(SURE_PERIODS / SLOWEST / SCAN_S)  # steps
LONG_LOOK_EVERY = 4  # steps, once that length is reached


class Sighting(NamedTuple):
    found: list[Found]  # with the camera's own lines last
    events: EventBatch  # those in which they were found
    steps: int  # how many of the latest steps those span

    @property
    def sources(self) -> list[Found]:
        return sources_among(self.found)


class Lookout:
    """Takes batches, and scans each step as it is completed."""

    def __init__(self, info: SourceInfo, step_s: float = SCAN_S) -> None:
        self._info, self._length = info, min(ceil(step_s * info.ticks_per_second), LATEST_TICK)
        self._steps: deque[list[EventBatch]] = deque(maxlen=LONGEST_LOOK)
        self._open: list[Gathered] = []  # one for each clock
        self._begin: int | None = None
        self._reached = self._events = self._closed = 0
        self._stopped = self._was_long = False
        self.seconds = 0.0  # that have been looked at

    def cut(self, batch: EventBatch) -> Iterator[tuple[EventBatch, bool]]:
        """The batch in parts, each with whether it completes a step. Call `look` after those that do."""
        if batch.restart:
            self._begin = None  # a sample is taken from one clock, so what came before is only replayed
        while not self._stopped:
            if self._begin is None and len(batch):
                self._begin = int(batch.t[0])
            end = LATEST_TICK if self._begin is None else min(self._begin + self._length, LATEST_TICK)
            inside = min(int(batch.t.searchsorted(end)), MOST_SCANNED - self._events)
            if inside == len(batch):
                self._add(batch)
                yield batch, (batch.reached or 0) >= end
                return
            first, batch = _split(batch, inside)
            self._add(first)
            self._reached = min(int(batch.t[0]), end)
            yield first, True
        yield batch, False

    def stop(self) -> None:
        """From now on, nothing is cut or held."""
        self._stopped = True
        self._steps.clear()

    def _add(self, batch: EventBatch) -> None:
        if len(batch) or batch.triggers or batch.gaps or batch.restart:
            if batch.restart or not self._open:
                self._open.append(Gathered())
            self._open[-1].add(batch)
        self._events, self._reached = self._events + len(batch), batch.reached or self._reached

    def _close_step(self) -> None:
        if self._begin is not None:
            self.seconds += min(max(self._reached - self._begin, 0), self._length) / self._info.ticks_per_second
        self._steps.append([run.joined() for run in self._open])
        self._open, self._begin, self._events, self._closed = [], None, 0, self._closed + 1
        while len(self._steps) > 1 and sum(len(batch) for step in self._steps for batch in step) > MOST_SCANNED:
            self._steps.popleft()

    def look(self, skipping: tuple[Region, ...] = (), final: bool = False, thorough: bool = False) -> Sighting:
        """At the latest step. Now and then at all that are held too, if that shows nothing sure or with `thorough`."""
        if final and not self._open and self._was_long:
            return Sighting([], EventBatch.of(), 0)
        self._close_step()
        latest = self._scanned(1, skipping)
        is_due = final or self._closed in (2, 4) or self._closed % LONG_LOOK_EVERY == 0
        self._was_long = is_due or len(self._steps) == 1
        if (is_sure(latest, self._info) and not thorough) or len(self._steps) == 1 or not is_due:
            return latest
        longer = self._scanned(len(self._steps), skipping)
        return longer if longer.sources else latest

    def _scanned(self, steps: int, skipping: tuple[Region, ...]) -> Sighting:
        events = on_one_clock(self._joined(steps))
        # Each further look is another chance for motion to pass for edges, so those must then keep a clock.
        keyed: Keying = "any" if self._closed == 1 else "clocked" if steps == 1 else "none"
        return Sighting(scan(events, self._info, skipping, keyed), events, steps)

    def would_lose(self, steps: int) -> bool:
        """Whether one more like the last would push the first of so many steps out."""
        return steps >= LONGEST_LOOK or sum(map(len, self._joined(steps) + self._joined(1))) > MOST_SCANNED

    def held(self, steps: int) -> list[EventBatch]:
        """The latest steps, in batches of the size that a file gives."""
        batches = []
        for rest in self._joined(steps):
            while len(rest) > BATCH_EVENTS:
                first, rest = _split(rest, BATCH_EVENTS)
                batches.append(first)
            batches.append(rest)
        return batches

    def _joined(self, steps: int) -> list[EventBatch]:
        return [batch for step in list(self._steps)[-steps:] for batch in step]


def is_sure(sighting: Sighting, info: SourceInfo) -> bool:
    """Whether a source was seen for enough periods. One among like lines may be a harmonic of what needs longer."""
    times = sighting.events.t
    return any(
        one.periods_in((times[-1] - times[0]) / info.ticks_per_second) >= SURE_PERIODS
        for one in sighting.sources
        if one.kind == "lamp" or (one.seen and (one.seen.alone or one.seen.moves_on))
    )


def _split(batch: EventBatch, count: int) -> tuple[EventBatch, EventBatch]:
    """The triggers and the gaps go with the first part, since it does no harm to hear of them early."""
    first = replace(batch.select(slice(count)), until=None)
    return first, replace(batch.select(slice(count, None)), triggers=(), gaps=(), restart=False)


class Search:
    """Reads until a source is found. `replay` then gives the batches that held it, and `parts` goes on after them."""

    def __init__(
        self,
        batches: Iterable[EventBatch],
        info: SourceInfo,
        step_s: float = SCAN_S,
        tell: Callable[[str], None] = lambda _: None,
    ) -> None:
        self.lookout, self._info, self._tell = Lookout(info, step_s), info, tell
        self._batches, self._cutting = iter(batches), iter(list[tuple[EventBatch, bool]]())
        self.sighting = Sighting([], EventBatch.of(), 0)
        self._steps_back = 0  # to the first in which the sighting's source was seen
        self._named_the_camera = False

    def parts(self) -> Iterator[tuple[EventBatch, bool]]:
        for part in self._cutting:  # `yield from` would close what is left of a batch when this is dropped
            yield part
        for batch in self._batches:
            self._cutting = self.lookout.cut(batch)
            for part in self._cutting:
                yield part

    def run(self, most_steps: float = inf) -> Sighting:
        """A source that was seen for few periods is kept, while longer looks have their say."""
        steps = 0
        for _, completes in self.parts():
            steps += completes
            if completes and (self._settles(self.lookout.look()) or steps >= most_steps):
                return self.sighting
            if completes and steps == 1 and self._info.live:
                self._tell(f"nothing sure repeats in the first {self.lookout.seconds:.3g} s, so the watch goes on")
        self._settles(self.lookout.look(final=True))
        return self.sighting

    def longer_looks(self) -> Iterator[Sighting]:
        """After `run`, for a source that decodes badly: a slower one may be what upsets it."""
        looks = (self.lookout.look(thorough=True) for _, completes in self.parts() if completes)
        while not self.lookout.would_lose(self._steps_back):
            look = next(looks, None)
            new = look or self.lookout.look(final=True, thorough=True)
            self._steps_back = max(new.steps, self._steps_back + 1)
            if new.steps > 1 and new.sources:
                yield new
            if look is None:
                return

    def _settles(self, new: Sighting) -> bool:
        if (own := [one for one in new.found if one.is_the_cameras]) and not self._named_the_camera:
            rates, self._named_the_camera = ", ".join(f"{1 / one.source.period_s:.5g}" for one in own), True
            self._tell(f"no pixel follows the rhythm at {rates} Hz, so it is taken for the camera's own and left out")
        old, is_new_sure = self.sighting, is_sure(new, self._info)
        self._steps_back = max(new.steps, self._steps_back + 1 if old.sources else 0)
        if is_new_sure or (bool(new.sources), len(new.events)) >= (bool(old.sources), len(old.events)):
            self.sighting = new
        return is_new_sure or bool(self.sighting.sources and self.lookout.would_lose(self._steps_back))

    @property
    def extent(self) -> str:
        return f"looked at the first {self.lookout.seconds:.3g} s"

    def replay(self) -> list[EventBatch]:
        return self.lookout.held(self._steps_back)

    def rest(self) -> Iterator[EventBatch]:
        """What follows the replay, with no more looks at it."""
        self.lookout.stop()
        yield from (part for part, _ in self._cutting)
        yield from self._batches
