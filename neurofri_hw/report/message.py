"""What a keyed light said over a run, in memory that does not grow."""

from collections import deque
from collections.abc import Iterable
from textwrap import wrap
from typing import Any

from neurofri_hw.core.results import Result
from neurofri_hw.report.text import measured

KEPT_BYTES, SHOWN_BYTES = 65_536, 800  # the last of each
KEYS = ("bit_rate_hz", "bit_rate_std_hz", "bits", "doubtful_bits", "data")


def escaped(data: Iterable[int | None]) -> str:
    """As in a Python literal, so that nothing acts on a terminal. A spoilt byte is `\\?`."""
    return "".join("\\?" if byte is None else chr(byte).encode("unicode_escape").decode() for byte in data)


class Transcript:
    def __init__(self) -> None:
        self._bits = self._doubtful = 0
        self._data: deque[int | None] | None = None
        self._weights = self._weighted = self._best_weight = 0.0

    def add(self, result: Result) -> None:
        if result.bits is None or result.bit_s is None:
            return
        self._bits, self._doubtful = self._bits + len(result.bits), self._doubtful + result.bits.count("?")
        if result.data is not None:
            self._data = deque(maxlen=KEPT_BYTES) if self._data is None else self._data
            self._data.extend(result.data)
        if result.delays_s and result.bit_std_s:
            weight = result.bit_std_s**-2
            self._weights, self._weighted = self._weights + weight, self._weighted + weight * result.bit_s
            self._best_weight = max(self._best_weight, weight)

    def facts(self) -> dict[str, Any]:
        """Each window's clock remembers those before, so their mean is taken to be no better than the best of them."""
        if not self._weights:
            return dict.fromkeys(KEYS)
        rate = self._weights / self._weighted
        data = None if self._data is None else list(self._data)
        return dict(zip(KEYS, (rate, rate**2 * self._best_weight**-0.5, self._bits, self._doubtful, data)))


def lines_of(light: dict[str, Any], width: int) -> list[str]:
    if not light["bits"]:
        return []
    rate = measured(light["bit_rate_hz"], light["bit_rate_std_hz"])
    lines = [f"Bits: {light['bits']} at {rate} bit/s, {light['doubtful_bits'] / light['bits']:.2%} of them doubtful"]
    if data := light["data"]:
        part = f", the last {SHOWN_BYTES} bytes" * (len(data) > SHOWN_BYTES)
        lines.append(f"Text{part}:")
        line: list[int | None] = []
        for place, byte in enumerate(data[-SHOWN_BYTES:], 1):
            line.append(byte)
            if byte == ord("\n") or place == min(len(data), SHOWN_BYTES):
                lines += [f"  {part}" for part in wrap(escaped(line), width - 2, drop_whitespace=False)]
                line = []
    return lines
