"""A stream of EVT words as batches, whether from a RAW file or from ROS messages."""

from collections.abc import Callable, Iterator

import numpy as np

from neurofri_hw.core.events import EventBatch, Gap
from neurofri_hw.recordings.file_source import BATCH_EVENTS
from neurofri_hw.recordings.prophesee.words import BAD_TIME, COUNTS, LOOK_AHEAD, STATE, Output, decode_evt2, decode_evt3

WORDS: dict[str, np.dtype] = {"evt2": np.dtype("<u4"), "evt2.1": np.dtype("<u8"), "evt3": np.dtype("<u2")}
TIME_WORD_US = {"evt2": 1 << 6, "evt2.1": 1 << 6, "evt3": 1 << 12}
MOST_MARKS = 4096


class WordDecoder:
    """`trigger_input` is the one to take. By default, that is the first that fires."""

    def __init__(self, encoding: str, warn: Callable[[str, int], None], trigger_input: int | None = None) -> None:
        self._encoding, self._warn, self._input = encoding, warn, trigger_input
        self._held, self._state, self._chosen = b"", np.zeros(1, STATE), trigger_input is not None
        self._state["high"] = self._state["bad"] = self._state["x"] = self._state["y"] = -1

    def push(self, data: bytes, final: bool = False) -> Iterator[EventBatch]:
        """The last words are held back, so that each time word can be checked against the next."""
        word, data, state = WORDS[self._encoding], self._held + data, self._state
        words, place = np.frombuffer(data, word, len(data) // word.itemsize), 0
        last = len(words) if final else (len(words) - LOOK_AHEAD) * (len(words) > 2 * LOOK_AHEAD)
        while place < last:
            columns = (np.empty(BATCH_EVENTS, kind) for kind in (np.int64, np.int16, np.int16, np.bool_))
            out = Output(*columns, np.empty((MOST_MARKS, 2), np.int64))  # type: ignore[call-arg]
            state["marks"] = state["untimed"] = state["undefined"] = 0
            place = (decode_evt3 if self._encoding == "evt3" else decode_evt2)(words, place, last, state, out)
            yield self._batch(out, *(int(state[0][name]) for name in COUNTS))
        self._held = data[last * word.itemsize :]
        if final and self._held:
            self._warn("the last record is cut short and was left out", 0)

    def _batch(self, out: Output, events: int, marks: int, untimed: int, undefined: int) -> EventBatch:
        times, inputs = out.marks[:marks].T
        if untimed:
            self._warn("events before the first word that gives their time or their row were left out", untimed)
        if undefined:
            self._warn("words of a type that the format does not define were left out", undefined)
        bad = inputs <= BAD_TIME
        # The clock may resume in a later count than the one it left, and the gap takes in both and one more.
        ends = times[bad] + (BAD_TIME - inputs[bad] + 2) * TIME_WORD_US[self._encoding]
        gaps = tuple(Gap(*span, "a time word is damaged") for span in zip(times[bad].tolist(), ends.tolist()))
        if gaps:
            self._warn("damaged time words were passed over; their windows are gaps", len(gaps))
        fired = inputs[~bad]
        self._input = int(fired[0]) if self._input is None and len(fired) else self._input
        for other in () if self._chosen else set(fired.tolist()) - {self._input}:
            self._warn(f"the triggers are input {self._input}'s; --stream {other} takes those of input {other}", 0)
        triggers = tuple(times[inputs == self._input].tolist())
        return EventBatch(out.t[:events], out.x[:events], out.y[:events], out.on[:events], triggers=triggers, gaps=gaps)
