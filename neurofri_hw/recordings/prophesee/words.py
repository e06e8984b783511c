"""The words of EVT 2.0, 2.1 and 3.0, and the clock that they carry.

Ref: docs.prophesee.ai/stable/data, "EVT 2.0 Format", "EVT 2.1 Format" and "EVT 3.0 Format".
"""

from typing import NamedTuple

import numpy as np

from neurofri_hw.core.compiling import compiled, inlined

TIME_HIGH, TRIGGER = 8, 10  # the types that all three share
ADDRESS_Y, ADDRESS_X, VECTOR_BASE, VECTOR_12, VECTOR_8, TIME_LOW = 0, 2, 3, 4, 5, 6  # EVT 3's
# A bit for each type of word that the format does not define.
UNDEFINED_IN_EVT2 = sum(1 << kind for kind in (2, 3, 4, 5, 6, 7, 9, 11, 12, 13))
UNDEFINED_IN_EVT3 = sum(1 << kind for kind in (1, 9, 11, 12, 13))
LOOK_AHEAD = 1 << 16  # words, for the time words that follow
WRAP_REACH = 4  # a step over the counter's end is a wrap if it is under 1/this of its range, and otherwise a reset
RESET_REACH = 16  # or under 1/this, if it lands on zero
MOST_BAD_VALUES = 16  # that time words may take in a row, and still be told from a step of the clock
SWAP_REACH_US = 100  # sensors swap neighbouring stamps, so just after a carry the time word before it may come again
MOST_IN_A_WORD = 32
BAD_TIME = -1  # in place of a trigger's input, less the counts that the clock made while it could not be read
NONE = -1

COUNTS = ("events", "marks", "untimed", "undefined")  # of one call
# While time words are passed over, `bad` is the latest one's value, and `strays` counts the other values still to come.
STATE = np.dtype([(name, "i8") for name in ("high", "bad", "strays", "wraps", "low", "x", "y", "on", *COUNTS)])


class Output(NamedTuple):
    t: np.ndarray
    x: np.ndarray
    y: np.ndarray
    on: np.ndarray
    marks: np.ndarray  # rows of a rising edge's time and input; or of the time before a bad time word, and BAD_TIME


@inlined
def _next_time_word(words: np.ndarray, place: int, end: int, span: int) -> tuple[int, int]:
    """The place and the value of the first one after `place`, or `end` and NONE."""
    type_shift = 8 * words.itemsize - 4
    value_shift = 32 if words.itemsize == 8 else 0
    for i in range(place + 1, end):
        word = np.int64(words[i])
        if word >> type_shift & 15 == TIME_HIGH:
            return i, int(word >> value_shift & (span - 1))
    return end, NONE


@inlined
def _resumption(words: np.ndarray, place: int, old: int, new: int, span: int) -> tuple[int, int]:
    """Whether the time words from `place` on stray from `old` and return to it.

    Gives how far past `old` the clock resumes, or NONE if it does not, and how many values strayed.
    A value between `old` and `new` contradicts `new`. A clock that was reset comes to such values too, but by counting.
    Whichever of the two readings must discard fewer values is taken.
    """
    end, step = min(place + LOOK_AHEAD, len(words)), (new - old) % span
    latest, strayed, returned, resumes = new, 1, 0, NONE
    while returned < strayed <= MOST_BAD_VALUES:
        place, value = _next_time_word(words, place, end, span)
        if value == NONE:
            break
        if value == latest:
            continue
        ahead, jump, latest = (value - old) % span, (value - latest) % span, value
        if returned:
            if ahead >= step:
                return NONE, 0
            returned += 1
        elif ahead < step and (strayed == 1 or jump >= span // WRAP_REACH or (jump > 1 and ahead <= strayed + 1)):
            returned, resumes = 1, ahead
        else:
            strayed += 1
    return resumes, strayed


@inlined
def _mark(state: np.ndarray, marks: np.ndarray, time: int, what: int) -> None:
    s = state[0]
    if s.high >= 0:
        marks[s.marks, 0], marks[s.marks, 1] = time, what
        s.marks += 1


@inlined
def _set_clock(
    state: np.ndarray, marks: np.ndarray, now: int, words: np.ndarray, place: int, high: int, span: int
) -> None:
    """Take a time word, unless those that follow contradict it. The counter has `span` values."""
    s = state[0]
    if high == s.bad:
        return
    if s.strays:
        s.bad, s.strays = high, s.strays - 1
        return
    s.bad, step = NONE, (high - s.high) % span
    if s.high < 0:
        following = _next_time_word(words, place, min(place + LOOK_AHEAD, len(words)), span)[1]
        if following != NONE and (following - high) % span > span // WRAP_REACH:
            return
    elif not step:
        return
    else:
        swapped = step == span - 1 and s.low < SWAP_REACH_US
        if step > 1 and not swapped:
            resumes, strayed = _resumption(words, place, s.high, high, span)
            if resumes != NONE:
                s.bad, s.strays = high, strayed - 1
                _mark(state, marks, now, BAD_TIME - resumes)
                return
        if step >= span - MOST_BAD_VALUES:  # a slip, which may cross the counter's end backwards
            s.wraps -= high > s.high
        elif high < s.high and step < span // (WRAP_REACH if high else RESET_REACH):
            s.wraps += 1
        elif high < s.high - high:  # nearer to zero than to where it was, so a reset and not a slip
            s.wraps = 0
    s.high, s.low = high, 0


@compiled
def decode_evt3(words: np.ndarray, first: int, last: int, state: np.ndarray, out: Output) -> int:
    """Decode from word `first` until `last`, or until `out` is full. Returns the next word's place."""
    s, span = state[0], 1 << 12
    t, x, y, on, marks = out
    count, place, row, now = 0, first, s.y, (s.wraps * span + s.high) << 12 | s.low
    while place < last and count < len(t) - MOST_IN_A_WORD and s.marks < len(marks):
        word = int(np.int64(words[place]))
        kind, value, before = word >> 12, word & 0xFFF, count
        if kind == ADDRESS_X:
            t[count], x[count], y[count], on[count] = now, value & 0x7FF, row, value >> 11
            count += 1
        elif kind == ADDRESS_Y:
            row = value & 0x7FF
        elif kind == VECTOR_BASE:
            s.x, s.on = value & 0x7FF, value >> 11
        elif kind in (VECTOR_12, VECTOR_8) and s.x >= 0:
            width = 12 if kind == VECTOR_12 else 8
            for bit in range(width):
                t[count], x[count], y[count], on[count] = now, min(s.x + bit, 0x7FFF), row, s.on
                count += value >> bit & 1
            s.x += width
        elif kind == TIME_LOW:
            if s.bad == NONE or value > s.low:  # a carry that a bad time word hides must not turn time back
                s.low, now = value, now & ~0xFFF | value
        elif kind == TIME_HIGH and (value != s.high or s.bad != NONE):
            _set_clock(state, marks, now, words, place, value, span)
            now = (s.wraps * span + s.high) << 12 | s.low
        elif kind == TRIGGER and value & 1:
            _mark(state, marks, now, value >> 8)
        else:
            s.undefined += UNDEFINED_IN_EVT3 >> kind & 1
        if s.high < 0 or row < 0:
            s.untimed, count = s.untimed + count - before, before
        place += 1
    s.events, s.y = count, row
    return place


@compiled
def decode_evt2(words: np.ndarray, first: int, last: int, state: np.ndarray, out: Output) -> int:
    """The same for EVT 2.0 and 2.1. A word of 2.1 is one of 2.0, followed by a bit for each of 32 pixels."""
    s, span, shift = state[0], 1 << 28, 8 * words.itemsize - 32
    t, x, y, on, marks = out
    count, place, base, timed = 0, first, (s.wraps * span + s.high) << 6, s.high >= 0
    while place < last and count < len(t) - MOST_IN_A_WORD:
        whole = int(np.int64(words[np.uint64(place)]))
        word, pixels = whole >> shift & 0xFFFFFFFF, whole & 0xFFFFFFFF if shift else 1
        kind, now, column, before = word >> 28, base | word >> 22 & 63, word >> 11 & 0x7FF, count
        if kind <= 1:
            while pixels:
                slot = np.uint64(count)  # an unsigned index needs no wrapping
                t[slot], x[slot], y[slot], on[slot] = now, column, word & 0x7FF, kind
                count, column, pixels = count + (pixels & 1), column + 1, pixels >> 1
        elif s.marks == len(marks):
            break
        elif kind == TIME_HIGH and (word & (span - 1) != s.high or s.bad != NONE):
            _set_clock(state, marks, base, words, place, word & (span - 1), span)
            base, timed = (s.wraps * span + s.high) << 6, s.high >= 0
        elif kind == TRIGGER and word & 1:
            _mark(state, marks, now, word >> 8 & 31)
        else:
            s.undefined += UNDEFINED_IN_EVT2 >> kind & 1
        if not timed:
            s.untimed, count = s.untimed + count - before, before
        place += 1
    s.events = count
    return place
