"""The bytes of an asynchronous serial line, which is lit when idle.

A stream may be joined in the middle of a frame, so every place in the frame is a hypothesis. The forward algorithm
weighs them, and a byte is given only if its frame is all but sure to be one.
"""

import re
from functools import lru_cache
from math import log
from operator import mul
from typing import NamedTuple, Self

FORM = re.compile(r"([5-8])([NEO])([12])", re.IGNORECASE)
BROKEN = 1e-4  # the chance of a wrong stop bit or parity bit in a true frame
MISFRAMED = 1e-3  # the risk that a byte which is given was cut from the wrong bits
BACK_TO_BACK, AFTER_A_PAUSE = 0.5, 0.1  # the chance that a start bit comes next
CACHED_PATTERNS = 1 << 13  # of the last bits; a frame has at most 11 after its start bit


class Frame(NamedTuple):
    data_bits: int
    parity: str  # N, E or O
    stop_bits: int
    msb_first: bool = False

    @classmethod
    def named(cls, name: str, msb_first: bool = False) -> Self:
        if not (found := FORM.fullmatch(name.strip().replace("-", ""))):
            raise ValueError('give 5 to 8 data bits, N, E or O for the parity, and 1 or 2 stop bits, as in "8N1"')
        return cls(int(found[1]), found[2].upper(), int(found[3]), msb_first)

    @property
    def name(self) -> str:
        return f"{self.data_bits}{self.parity}{self.stop_bits}"

    @property
    def length(self) -> int:
        """In bits, after the start bit."""
        return self.data_bits + (self.parity != "N") + self.stop_bits

    def bits_of(self, byte: int) -> str:
        data = f"{byte % (1 << self.data_bits):0{self.data_bits}b}"
        return "0" + self._completed(data if self.msb_first else data[::-1])

    def _completed(self, data: str) -> str:
        parity = "" if self.parity == "N" else str((data.count("1") + (self.parity == "O")) % 2)
        return data + parity + "1" * self.stop_bits

    def chance_of_the_last(self, bits: str) -> float:
        """Of these bits, which follow a start bit, given the others."""
        data, last = bits[: self.data_bits], bits[-1]
        unknown = len(bits) <= self.data_bits or ("?" in data and len(bits) <= self.length - self.stop_bits)
        if last == "?" or unknown:
            return 1.0 if last == "?" else 0.5
        return 1.0 if last == self._completed(data)[len(bits) - 1] else BROKEN

    def byte_of(self, bits: str) -> int | None:
        data = bits[: self.data_bits]
        if "?" in data or any(seen not in (due, "?") for seen, due in zip(bits, self._completed(data))):
            return None
        return int(data if self.msb_first else data[::-1], 2)


class Receiver:
    def __init__(self, frame: Frame) -> None:
        self._frame = frame
        self.log_likelihood = 0.0
        self.restart()

    def restart(self) -> None:
        """Bits were lost, so any place in a frame is as likely as any other."""
        self._recent = "?" * self._frame.length
        # The chances that the line is so many bits past a start bit; or just after a frame, later on, or staying dark.
        even = 1 / (self._frame.length + 2)
        self._inside, self._idle, self._paused, self._dark = [even] * self._frame.length, even, even, BROKEN
        self._since_a_byte = 0

    def bytes_of(self, bits: str) -> list[int | None]:
        """Of the frames that end in these bits. One that is spoilt, or may be no frame, is None."""
        found: list[int | None] = []
        length = self._frame.length
        for bit in bits:
            ended = self._step(bit)
            self._since_a_byte += 1
            if ended > 1 - MISFRAMED:
                found.append(self._frame.byte_of(self._recent))
            elif ended * length > 1 and self._since_a_byte > length:
                found.append(None)
            else:
                continue
            self._since_a_byte = 0
        return found

    def _step(self, bit: str) -> float:
        """Returns the probability that a frame ends with this bit."""
        self._recent = recent = self._recent[1:] + bit
        *going_on, idle = map(mul, self._inside, _fits(self._frame, recent))
        starting = self._idle * BACK_TO_BACK + self._paused * AFTER_A_PAUSE
        started = starting * (bit != "1")
        paused = (self._idle + self._paused - starting + self._dark * AFTER_A_PAUSE) * (bit != "0")
        dark = self._dark * (1 - AFTER_A_PAUSE) * (bit != "1") + idle * ("1" not in recent)
        total = started + sum(going_on) + idle + paused + dark
        self._inside = [chance / total for chance in (started, *going_on)]
        self._idle, self._paused, self._dark = idle / total, paused / total, dark / total
        self.log_likelihood += log(total)
        return self._idle


@lru_cache(CACHED_PATTERNS)
def _fits(frame: Frame, recent: str) -> list[float]:
    """The chance of the last bit, for each place in the frame that it may have."""
    return [frame.chance_of_the_last(recent[-count:]) for count in range(1, frame.length + 1)]
