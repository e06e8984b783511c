"""The events of the windows still open, and the cut that turns a span of them into an observation."""

from collections import deque
from typing import NamedTuple

import numba
import numpy as np

from neurofri_hw.core.compiling import compiled, compiled_for
from neurofri_hw.core.events import LATEST_TICK, EventBatch
from neurofri_hw.fri.problem import Observation
from neurofri_hw.stream.channels import Channels


def _any_array(dtype: numba.types.Type) -> numba.types.Array:
    return numba.types.Array(dtype, 1, "A", readonly=True)


# One signature for every kind of array, so that no source makes a running decoder stop to compile.
@compiled_for(
    numba.int64(
        *map(_any_array, (numba.int64, numba.int16, numba.int16, numba.boolean)),
        *(numba.int32[:, ::1], numba.int64[::1], numba.int32[::1]),
    )
)
def _to_channels(
    t: np.ndarray, x: np.ndarray, y: np.ndarray, on: np.ndarray, table: np.ndarray, times: np.ndarray, codes: np.ndarray
) -> int:
    """Keep the events of chosen pixels. A code is twice the channel, plus one for ON."""
    for i in range(len(t)):
        row, column = np.uint16(y[i]), np.uint16(x[i])
        channel = table[row, column] if row < table.shape[0] and column < table.shape[1] else -1
        codes[i] = 2 * channel + on[i]
    kept = 0
    for i in range(len(t)):  # in one loop, each store would have to wait for the table
        code = codes[i]
        times[np.uint64(kept)], codes[np.uint64(kept)] = t[i], code
        kept += code >= 0
    return kept


@compiled
def _running_counts(codes: np.ndarray, counts: np.ndarray, before: np.ndarray) -> None:
    for i in range(len(codes)):
        before[i] = counts[codes[i] >> 1]
        counts[codes[i] >> 1] += 2 * (codes[i] & 1) - 1


@compiled_for(numba.void(numba.int32[::1], numba.uint32[::1]))  # at once, since a live search for the period needs it
def _tally(codes: np.ndarray, counts: np.ndarray) -> None:
    for i in range(len(codes)):
        counts[np.uint32(codes[i] >> 1)] += 1


@compiled
def _deal(t: np.ndarray, codes: np.ndarray, begin: int, places: np.ndarray, packed: np.ndarray) -> None:
    """Time and polarity go into one word: scattering is bound by the number of cache lines that it touches."""
    for i in range(len(t)):
        channel = np.uint32(codes[i] >> 1)
        place = places[channel]
        places[channel] = place + np.uint32(1)
        packed[place] = (t[i] - begin) << 1 | codes[i] & 1


@compiled
def _unpack(packed: np.ndarray, lead: int, tick: float, times: np.ndarray, signs: np.ndarray) -> None:
    for i in range(len(packed)):
        times[i], signs[i] = (np.int64(packed[i] >> 1) + lead) * tick, 2 * (packed[i] & 1) - 1


@compiled
def _first_from(t: np.ndarray, time: int) -> int:
    """`searchsorted`, which is slow to call from Python and to compile."""
    low, high = 0, len(t)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if t[middle] < time else (low, middle)
    return low


@compiled
def _from_origin(
    t: np.ndarray, codes: np.ndarray, origin: int, tick: float, times: np.ndarray, on: np.ndarray, channels: np.ndarray
) -> None:
    for i in range(len(t)):
        times[i], on[i], channels[i] = (t[i] - origin) * tick, codes[i] & 1, codes[i] >> 1


class Piece(NamedTuple):
    t: np.ndarray
    codes: np.ndarray
    before: np.ndarray | None  # the channel's level before each event
    earliest: int  # no event lies outside these two times
    latest: int

    def between(self, begin: int, end: int) -> "Piece":
        begin, end = self.clipped(begin, end)
        inside = slice(_first_from(self.t, begin), _first_from(self.t, end))
        before = None if self.before is None else self.before[inside]
        return Piece(self.t[inside], self.codes[inside], before, begin, end - 1)

    def clipped(self, begin: int, end: int) -> tuple[int, int]:
        """A window may reach beyond what 64 bits hold."""
        return (begin if begin > self.earliest else self.earliest), (end if end <= self.latest else self.latest + 1)


class EventBuffer:
    def __init__(self, channels: Channels, ticks_per_second: int) -> None:
        self._channels, self._tick = channels, 1 / ticks_per_second
        self._pieces: deque[Piece] = deque()
        self._counts = np.zeros(0 if channels.initial is None else channels.count, np.int64)
        self.size = 0

    def add(self, batch: EventBatch) -> None:
        channels, t, codes = self._channels, np.empty(len(batch), np.int64), np.empty(len(batch), np.int32)
        kept = _to_channels(batch.t, batch.x, batch.y, batch.on, channels.table, t, codes)
        if not kept:
            return
        t, codes = (t[:kept].copy(), codes[:kept].copy()) if 2 * kept < len(t) else (t[:kept], codes[:kept])
        before = None
        if channels.initial is not None:
            before = np.empty(kept)
            _running_counts(codes, self._counts, before)
            before = channels.initial[codes >> 1] + before * channels.thresholds[codes >> 1, 1]
        elif channels.zero is not None and batch.level is not None:
            after = batch.level[channels.table[batch.y, batch.x] >= 0] - channels.zero[codes >> 1]
            before = after - (2 * (codes & 1) - 1) * channels.thresholds[codes >> 1, 1]
        self._pieces.append(Piece(t, codes, before, int(t[0]), int(t[-1])))
        self.size += kept

    def forget_before(self, time: int) -> None:
        while self._pieces and self._pieces[0].latest < time:
            self.size -= len(self._pieces.popleft().t)

    def _overlapping(self, begin: int, end: int) -> list[Piece]:
        found = []
        for piece in self._pieces:
            if piece.earliest >= end:
                break
            if piece.latest >= begin:
                found.append(piece)
        return found

    def pieces(self, begin: int, end: int) -> list[Piece]:
        found = (piece.between(begin, end) for piece in self._overlapping(begin, end))
        return [piece for piece in found if len(piece.t)]

    def count(self, begin: int, end: int) -> int:
        total = 0
        for piece in self._overlapping(begin, end):
            first, last = piece.clipped(begin, end)
            total += _first_from(piece.t, last) - _first_from(piece.t, first)
        return total

    def count_by_channel(self, pieces: list[Piece]) -> np.ndarray:
        counts = np.zeros(self._channels.count, np.uint32)
        for piece in pieces:
            _tally(piece.codes, counts)
        return counts

    def first_from(self, time: int, default: int) -> int:
        """The time of the first event from this one on."""
        later = (piece.between(time, LATEST_TICK).t for piece in self._pieces if piece.latest >= time)
        return next((int(t[0]) for t in later), default)

    def cut(
        self, begin: int, end: int, origin: int, period: float, levels_are_known: bool
    ) -> tuple[Observation, np.ndarray]:
        """The events from `begin` up to `end`, timed from `origin`; and the numbers of the channels that fired."""
        pieces, channels = self.pieces(begin, end), self._channels
        places = np.zeros(channels.count + 1, np.uint32)
        places[1:] = self.count_by_channel(pieces)
        active = np.flatnonzero(places[1:])
        np.cumsum(places, out=places)
        bounds = np.append(places[active], places[-1]).astype(np.int64)
        times, signs, initial = np.empty(bounds[-1]), np.empty(bounds[-1], np.int8), np.full(len(active), np.nan)
        packed = np.empty(len(times), np.uint32 if end - begin < 1 << 31 else np.uint64)
        for piece in pieces:
            _deal(piece.t, piece.codes, begin, places, packed)
        _unpack(packed, begin - origin, self._tick, times, signs)
        if levels_are_known and pieces and all(piece.before is not None for piece in pieces):
            _, firsts = np.unique(np.concatenate([piece.codes for piece in pieces]) >> 1, return_index=True)
            initial = np.concatenate([piece.before for piece in pieces if piece.before is not None])[firsts]
        span = (begin - origin) * self._tick, (end - origin) * self._tick
        signal_bounds = active.searchsorted(channels.signal_bounds)
        thresholds = channels.thresholds[active]
        return Observation(times, signs, bounds, signal_bounds, thresholds, initial, span, period, names=active), active

    def in_ticks(self, begin: int, end: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """As `in_order`, with the times as they are."""
        pieces = self.pieces(begin, end)
        ticks = np.concatenate([np.empty(0, np.int64), *(piece.t for piece in pieces)])
        codes = np.concatenate([np.empty(0, np.int32), *(piece.codes for piece in pieces)])
        return ticks, (codes & 1).astype(bool), codes >> 1

    def in_order(self, begin: int, end: int, origin: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The same events as they came: their times from `origin`, whether each is ON, and its channel."""
        pieces = self.pieces(begin, end)
        count, first = sum(len(piece.t) for piece in pieces), 0
        times, on, channels = np.empty(count), np.empty(count, bool), np.empty(count, np.int32)
        for piece in pieces:
            _from_origin(piece.t, piece.codes, origin, self._tick, times[first:], on[first:], channels[first:])
            first += len(piece.t)
        return times, on, channels
