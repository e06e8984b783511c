"""What every source delivers: batches of events on one clock, with the triggers and gaps among them."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

MICROSECONDS = 1_000_000
MAX_SIDE = 32767  # coordinates are int16, as in AEDAT 4
MAX_PIXELS = 1 << 23
LATEST_TICK = 1 << 62  # so that differences of times cannot overflow


class Gap(NamedTuple):
    """Events between two times (in ticks, both included) are missing or untrustworthy."""

    start: int
    end: int
    reason: str


@dataclass(frozen=True)
class EventBatch:
    """Events in time order. A board's inputs and plain channels are `x`, with `y` zero."""

    t: np.ndarray  # int64 ticks
    x: np.ndarray  # int16
    y: np.ndarray  # int16
    on: np.ndarray  # bool
    level: np.ndarray | None = None  # float64: the encoder's absolute level after each event, where it reports one
    triggers: tuple[int, ...] = ()
    gaps: tuple[Gap, ...] = ()
    until: int | None = None  # no later batch holds an event before this time
    restart: bool = False  # the clock stepped back just before this batch

    @classmethod
    def of(cls, t: Any = (), x: Any = 0, y: Any = 0, on: Any = True, **marks: Any) -> Self:
        """Build a batch from anything array-like; scalars are repeated for every event."""
        times = np.asarray(t, np.int64)

        def column(values: Any, dtype: type) -> np.ndarray:
            array: np.ndarray = np.asarray(values).astype(dtype, copy=False)
            return array if array.ndim else np.full(len(times), array)

        return cls(times, column(x, np.int16), column(y, np.int16), column(on, np.bool_), **marks)

    def __len__(self) -> int:
        return len(self.t)

    def select(self, which: slice | np.ndarray) -> Self:
        """The chosen events, with this batch's triggers, gaps and other marks."""
        level = None if self.level is None else self.level[which]
        return replace(self, t=self.t[which], x=self.x[which], y=self.y[which], on=self.on[which], level=level)

    @property
    def reached(self) -> int | None:
        """The latest time this batch shows the clock to have reached."""
        if not len(self):
            return self.until
        return int(self.t[-1]) if self.until is None else max(int(self.t[-1]), self.until)


def join(batches: list[EventBatch]) -> EventBatch:
    """Consecutive batches as one. Only the first may be a restart."""
    if len(batches) == 1 and batches[0].t.flags.c_contiguous:
        return batches[0]
    if not batches:
        return EventBatch.of()
    t, x, y, on = (np.concatenate([getattr(batch, name) for batch in batches]) for name in ("t", "x", "y", "on"))
    level = None
    if any(batch.level is not None for batch in batches):
        level = np.concatenate([np.full(len(b), np.nan) if b.level is None else b.level for b in batches])
    return EventBatch(
        t,
        x,
        y,
        on,
        level,
        tuple(time for batch in batches for time in batch.triggers),
        tuple(gap for batch in batches for gap in batch.gaps),
        max((batch.until for batch in batches if batch.until is not None), default=None),
        batches[0].restart,
    )


@dataclass(frozen=True)
class SourceInfo:
    """What is known of a source once it is open."""

    name: str
    format: str
    sensor: str | None
    width: int
    height: int
    ticks_per_second: int = MICROSECONDS
    size_known: bool = True  # false: the size is only large enough for the events seen
    live: bool = False
    has_triggers: bool = False
    settings: dict[str, Any] = field(default_factory=dict)  # as read back from the device
    rig_text: str | None = None  # the rig a recording was made with


class EventSource(Protocol):
    """Anything that can be decoded. Iterate it once."""

    info: SourceInfo

    @property
    def warnings(self) -> list[str]:
        """What went wrong so far that did not stop the reading."""

    @property
    def progress(self) -> float | None:
        """The share read so far, where the end is known."""

    def __iter__(self) -> Iterator[EventBatch]: ...

    def close(self) -> None: ...

    def __enter__(self) -> Self: ...

    def __exit__(self, *exception: object) -> None: ...
