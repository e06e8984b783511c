"""The twin of firmware/encoder.c and the sending half of framing.c, compiled."""

import zlib

import numpy as np

from firmware_sim.compiling import compiled

DATA, TRIGGER = 0x90, 8
MOST_EVENTS, LONGEST_FRAME_US, TOP_CODE = 48, 3000, 1023
END, ESCAPE = 0xC0, 0xDB
LONGEST_FRAME = 2 + 2 * (21 + 2 * MOST_EVENTS + 4)
# The register's next value for each byte, recovered from zlib, which inverts it before and after.
CRC_TABLE = np.array([zlib.crc32(bytes([n]), 0xFFFFFFFF) ^ 0xFFFFFFFF for n in range(256)], np.int64)

STATE = np.dtype(
    [(name, "i8") for name in ("inputs", "slot", "period", "tag", "sequence", "base", "lost", "clipped")]
    + [(name, "i8") for name in ("count", "input", "unprimed", "now", "until_trigger")]
    + [(name, "i8", 4) for name in ("thresholds", "levels", "reference", "previous")]
    + [("events", "i8", MOST_EVENTS)]
)


@compiled
def _put(out: np.ndarray, filled: int, crc: int, value: int, size: int) -> tuple[int, int]:
    for place in range(size):
        byte = value >> 8 * place & 255
        crc = CRC_TABLE[(crc ^ byte) & 255] ^ crc >> 8
        if byte in (END, ESCAPE):
            out[filled] = ESCAPE
            filled += 1
            byte = 0xDC if byte == END else 0xDD
        out[filled] = byte
        filled += 1
    return filled, crc


@compiled
def _flush(states: np.ndarray, out: np.ndarray, filled: int) -> int:
    s = states[0]
    span = max(s.now - s.inputs * s.slot, 0)
    out[filled] = END
    filled, crc = _put(out, filled + 1, np.int64(0xFFFFFFFF), DATA | s.tag << 8, np.int64(2))
    for value, size in ((s.sequence, 2), (s.base, 4), (span, 2), (s.lost, 2), (s.clipped, 1)):
        filled, crc = _put(out, filled, crc, value, size)
    for i in range(s.inputs + s.count):
        filled, crc = _put(out, filled, crc, s.levels[i] if i < s.inputs else s.events[i - s.inputs], np.int64(2))
    filled, crc = _put(out, filled, crc, crc ^ 0xFFFFFFFF, np.int64(4))
    out[filled] = END
    s.sequence += 1
    s.base += span
    s.now -= span
    s.lost = s.clipped = s.count = 0
    for i in range(4):
        s.levels[i] = s.reference[i]
    return int(filled + 1)


@compiled
def _encode(states: np.ndarray, codes: np.ndarray, out: np.ndarray) -> tuple[int, int]:
    """Stops early when `out` might not hold another sample's frames; returns the samples used and the bytes made."""
    s, filled = states[0], int(np.int64(0))  # not a literal, which Numba would compile a second version for
    scan = s.inputs * s.slot
    for used in range(len(codes)):
        if filled > len(out) - (TOP_CODE // MOST_EVENTS + 3) * LONGEST_FRAME:
            return used, filled
        code, i = codes[used], s.input
        if s.unprimed:
            s.unprimed -= 1
            s.levels[i] = s.reference[i] = code
        threshold, before = s.thresholds[i], s.previous[i]
        while code > s.reference[i] + threshold or code <= s.reference[i] - threshold:
            on = code > s.reference[i]
            if s.count == MOST_EVENTS:
                filled = _flush(states, out, filled)
            s.reference[i] += threshold if on else -threshold
            fraction = 256 * abs(2 * (s.reference[i] - before) + 1) // abs(2 * (code - before))
            s.events[s.count] = (2 * i + on) << 12 | s.now - scan + ((2 * fraction + 1) * scan + 256 >> 9)
            s.count += 1
        if s.period:
            if s.until_trigger == 0:
                if s.count == MOST_EVENTS:
                    filled = _flush(states, out, filled)
                s.events[s.count] = TRIGGER << 12 | s.now
                s.count += 1
            s.until_trigger = (s.until_trigger - 1) % s.period
        if code == 0 or code == TOP_CODE:
            s.clipped |= 1 << i
        s.previous[i] = code
        s.input = (i + 1) % s.inputs
        s.now += s.slot
        if s.now > LONGEST_FRAME_US:
            filled = _flush(states, out, filled)
    return len(codes), filled


class Encoder:
    def __init__(self, thresholds: tuple[int, ...], slot_us: int, period_slots: int, tag: int, clock_us: int) -> None:
        self._states, self._out = np.zeros(1, STATE), np.empty(1 << 16, np.uint8)
        state = self._states[0]
        state["inputs"] = state["unprimed"] = len(thresholds)
        state["thresholds"][: len(thresholds)] = thresholds
        state["slot"], state["period"], state["tag"], state["base"] = slot_us, period_slots, tag, clock_us

    def sample(self, codes: np.ndarray) -> bytes:
        codes, pieces = np.array(codes, np.int64), []
        while len(codes):
            used, filled = _encode(self._states, codes, self._out)
            pieces.append(self._out[:filled].tobytes())
            codes = codes[used:]
        return b"".join(pieces)

    def flush(self) -> bytes:
        return self._out[: _flush(self._states, self._out, 0)].tobytes()

    def skip(self, slots: int) -> bytes:
        frame, state = self.flush(), self._states[0]
        state["base"] += state["now"] + slots * state["slot"]
        state["lost"], state["now"], state["unprimed"] = min(slots, 0xFFFF), 0, state["inputs"]
        state["input"] = (state["input"] + slots) % state["inputs"]
        state["until_trigger"] = (state["until_trigger"] - slots) % max(state["period"], 1)
        return frame
