"""EVT 3 words from packets of which some may be lost.

A word only changes what the words before it have set: the time, the row or the column. So after a loss, decoding begins
afresh. The sensor's clock wraps every 16.8 s, and the packets' own stamps say how often it did during the loss.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from neurofri_hw.core.events import MICROSECONDS, EventBatch, Gap
from neurofri_hw.core.source import REORDER_LIMIT_S
from neurofri_hw.recordings.prophesee.decoder import WordDecoder
from neurofri_hw.recordings.prophesee.words import TIME_HIGH, TIME_LOW, TRIGGER

BITS = 12  # of a word's value, and so of each half of the time
SPAN, WRAP_US = 1 << BITS, 1 << 2 * BITS
HELD_BYTES = 1 << 18  # packets are small, so they are decoded many at a time
# A packet is stamped by the computer, on arrival. This allows for its delay, and for two crystals of 100 ppm each.
STAMP_DELAY_US, CLOCK_SKEW = 500_000, 200e-6


class BeforeLoss(NamedTuple):
    """What a run knew of the sensor's clock when it ended."""

    anchor: tuple[int, int] | None  # a packet's stamp, and the sensor's time then
    latest_us: int
    restarted: bool  # the publisher then began its count again, so that the sensor may have too


class Evt3Run:
    """Decodes packets that follow each other with none lost, and places them on the clock of the run before."""

    def __init__(self, warn: Callable[[str, int], None], triggers: "TriggerInput", before: BeforeLoss | None) -> None:
        self._warn, self._triggers, self._decoder = warn, triggers, WordDecoder("evt3", warn)
        self._held, self._begun, self._after_loss = bytearray(), False, before is not None
        self._anchor, self._latest_us, self._restarted = before or BeforeLoss(None, 0, False)
        self._stamp_us: int | None = None  # of the first packet that has a time word
        self._offset_us = 0
        self._last_high: int | None = None
        self.inferred_until_us: int | None = None  # up to here, the high half of each time is inferred

    def after_loss(self, restarted: bool) -> "Evt3Run":
        before = BeforeLoss(self._anchor, self._latest_us, restarted or (self._restarted and not self._begun))
        return Evt3Run(self._warn, self._triggers, before)

    @property
    def complete_until_us(self) -> int:
        """Once the run is finished: every event before this time was in it. Time words go on while no event comes."""
        if self._last_high is None:
            return self._latest_us
        reached = self._last_high * SPAN - round(REORDER_LIMIT_S * MICROSECONDS)
        quiet = (reached - self._latest_us) % WRAP_US
        return self._latest_us + (quiet if quiet < WRAP_US // 2 else 0)

    def push(self, data: bytes, stamp_us: int) -> Iterator[EventBatch]:
        if self._stamp_us is None and (_words(data) >> BITS == TIME_HIGH).any():
            self._stamp_us = stamp_us
        self._held += data
        if len(self._held) >= HELD_BYTES:
            yield from self._decode(final=False)

    def finish(self) -> Iterator[EventBatch]:
        return self._decode(final=True)

    def _decode(self, final: bool) -> Iterator[EventBatch]:
        words = _words(bytes(self._held))
        del self._held[: words.nbytes]
        if not self._begun and self._stamp_us is not None and (words >> BITS == TIME_HIGH).any():
            words, self._begun = self._begin(words, self._stamp_us), True
        highs = words[words >> BITS == TIME_HIGH][-2:] % SPAN
        if len(highs) == 2 and int(highs[1]) - int(highs[0]) in (0, 1):  # one alone may be damaged
            self._last_high = int(highs[1])
        data = self._triggers.without_others(words).tobytes() + (bytes(self._held) if final else b"")
        for batch in self._decoder.push(data, final):
            moved = _later(batch, self._offset_us)
            self._latest_us = int(moved.t[-1]) if len(moved) else self._latest_us
            yield moved

    def _begin(self, words: np.ndarray, stamp_us: int) -> np.ndarray:
        inferred_us = None
        if self._after_loss:
            words, inferred_us = _resumed(words, self._latest_us // SPAN % SPAN, self._warn)
        first_us = int(words[np.argmax(words >> BITS == TIME_HIGH)]) % SPAN * SPAN
        self._offset_us = self._wraps(first_us, stamp_us) * WRAP_US
        self._anchor = stamp_us, first_us + self._offset_us
        self._latest_us = self._anchor[1]
        self.inferred_until_us = None if inferred_us is None else inferred_us + self._offset_us
        return words

    def _wraps(self, first_us: int, stamp_us: int) -> int:
        if self._anchor is None:
            return 0
        elapsed = stamp_us - self._anchor[0]
        # `first_us` lacks its low half, and sensors swap neighbouring time words, so it may be two of them early.
        fewest = -((first_us + 2 * SPAN - self._latest_us) // WRAP_US)
        expected = self._anchor[1] + elapsed - first_us
        wraps = max(fewest, round(expected / WRAP_US))
        if abs(wraps * WRAP_US - expected) <= STAMP_DELAY_US + CLOCK_SKEW * abs(elapsed):
            return wraps
        if self._restarted:
            return 0
        self._warn("the messages' stamps do not confirm a loss's length; later times may be off by steps of 16.8 s", 0)
        return wraps


class TriggerInput:
    """Keeps the rising edges of one input, through every run. By default, that is the first that fires."""

    def __init__(self, chosen: int | None, stream_for: Callable[[int], str], warn: Callable[[str], None]) -> None:
        self._input, self._chosen, self._stream_for, self._warn = chosen, chosen is not None, stream_for, warn

    def without_others(self, words: np.ndarray) -> np.ndarray:
        places = np.flatnonzero((words >> BITS == TRIGGER) & (words & 1 == 1))
        if not len(places):
            return words
        inputs = words[places] >> 8 & 15
        self._input = int(inputs[0]) if self._input is None else self._input
        for other in () if self._chosen else sorted(set(inputs.tolist()) - {self._input}):
            advice = f"--stream {self._stream_for(other)} takes those of input {other}"
            self._warn(f"the triggers are input {self._input}'s; {advice}")
        return np.delete(words, places[inputs != self._input])


def _words(data: bytes) -> np.ndarray:
    return np.frombuffer(data, "<u2", len(data) // 2)


def _later(batch: EventBatch, offset: int) -> EventBatch:
    if not offset:
        return batch
    triggers = tuple(time + offset for time in batch.triggers)
    gaps = tuple(Gap(gap.start + offset, gap.end + offset, gap.reason) for gap in batch.gaps)
    until = None if batch.until is None else batch.until + offset
    return replace(batch, t=batch.t + offset, triggers=triggers, gaps=gaps, until=until)


def _resumed(words: np.ndarray, old_high: int, warn: Callable[[str, int], None]) -> tuple[np.ndarray, int | None]:
    """The words after a loss, from where both halves of the time are known; and the last time that is inferred."""
    kinds, values = words >> BITS, words % SPAN
    highs, lows = np.flatnonzero(kinds == TIME_HIGH), np.flatnonzero(kinds == TIME_LOW)
    first, early = highs[0], lows[lows < highs[0]]
    changes = highs[values[highs] != values[first]]
    change = changes[0] if len(changes) else len(words)
    late = lows[(lows > first) & (lows < change)]
    high = None
    if len(early):
        next_low = int(values[late[0]]) if len(late) else None
        high = _high_before(values[highs], int(values[early[-1]]), next_low, old_high)
    start = early[0] if high is not None else late[0] if len(late) else change
    if (kinds[:start] < TIME_LOW).any():  # the types below it are rows, columns and vectors
        warn("events just after a loss were left out, since their times went with it", 0)
    time_word = words[first] if high is None else TIME_HIGH << BITS | high
    resumed = np.concatenate((np.array([time_word], words.dtype), words[start:]))
    return resumed, None if high is None else high * SPAN + int(values[early[-1]])


def _high_before(highs: np.ndarray, low: int, next_low: int | None, old_high: int) -> int | None:
    """The high half that went with `low`, from the high words after it and the next low word under the first of them.

    A sensor repeats its high word at even steps, many times for each value. So the answer is the first of `highs`,
    unless the low half has just wrapped. A stream with no repeats gives a high word only for a new value, so the
    answer is sure only if that follows on from `old_high`, the last before the loss.
    """
    repeats = np.diff(np.flatnonzero(np.diff(highs)), prepend=-1)  # of each value but the last
    if len(repeats) == len(highs) - 1:
        return old_high if len(highs) > 1 and highs[0] == (old_high + 1) % SPAN else None
    if next_low is not None:
        wrapped = next_low < low
    elif low < SPAN // 2:
        wrapped = False
    elif len(repeats) > 1:  # a value that has just begun has all its repeats to come, and any other half at most
        wrapped = repeats[0] > repeats[1] * 3 / 4
    else:
        return None
    return (int(highs[0]) - int(wrapped)) % SPAN
