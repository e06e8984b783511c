"""The board's data frames as batches of events in time order, with a gap for whatever went missing."""

import struct
from collections.abc import Callable

import numpy as np

from neurofri_hw.core.events import EventBatch, Gap
from neurofri_hw.devices.board.link import DATA

TRIGGER = 8


class FrameReader:
    """For one run of the board, from one START. What comes before `settled_us` is left out."""

    def __init__(
        self,
        thresholds: tuple[int, ...],
        slot_us: int,
        tag: int,
        clock_us: int,
        settled_us: int,
        warn: Callable[[str, int], None],
    ) -> None:
        self._thresholds, self._scan_us, self._warn = np.array(thresholds), len(thresholds) * slot_us, warn
        self._prefix, self._head = bytes([DATA, tag]), struct.Struct(f"<2xHIHHB{len(thresholds)}h")
        self._sequence, self._settled_us = 0, settled_us
        self.reached = clock_us  # every event before this has come
        self._early = np.empty((3, 0), np.int64)  # time, kind and level of events that others may yet precede

    def take(self, frames: list[bytes]) -> EventBatch | None:
        """None if no frame among these is news."""
        rows, words, gaps, size = [], [], [], self._head.size
        for frame in frames:
            if not frame.startswith(self._prefix) or len(frame) < size or (len(frame) - size) % 2:
                continue
            sequence, base, span, lost, clipped, *levels = self._head.unpack_from(frame)
            ahead = (base - self.reached + (1 << 31)) % (1 << 32) - (1 << 31)
            missed = (sequence - self._sequence) % (1 << 16)
            if ahead < 0 or (ahead == 0 and missed >= 1 << 15):
                continue  # the line repeated it
            base = self.reached + ahead
            if missed:
                self._warn("frames were lost on the serial line; their windows are gaps", missed)
                gaps.append(
                    Gap(self.reached, base + self._scan_us, "frames were lost on the serial line; check the cable")
                )
            elif lost or ahead:
                self._warn("the board overran and skipped samples; raise sensor.threshold", lost)
                gaps.append(Gap(self.reached, base + self._scan_us, "the board overran; raise sensor.threshold"))
            for number in range(len(levels)) if clipped and base >= self._settled_us else ():
                if clipped >> number & 1:
                    self._warn(
                        f"input {number} clipped at the end of the ADC's range; reduce or re-centre the signal", 0
                    )
            self._sequence, self.reached = sequence + 1, base + span
            rows.append((base, (len(frame) - size) // 2, *levels))
            words.append(frame[size:])
        return self._batch(np.array(rows), b"".join(words), tuple(gaps)) if rows else None

    def _batch(self, rows: np.ndarray, data: bytes, gaps: tuple[Gap, ...]) -> EventBatch:
        words = np.frombuffer(data, "<u2").astype(np.int64)
        frame, kinds = np.repeat(np.arange(len(rows)), rows[:, 1]), words >> 12
        firsts, levels = (np.cumsum(rows[:, 1]) - rows[:, 1])[frame], np.zeros(len(words), np.int64)
        for number, threshold in enumerate(self._thresholds):
            mine = kinds >> 1 == number
            steps = mine * (2 * (kinds & 1) - 1) * threshold
            running = np.cumsum(steps)
            levels += mine * (rows[frame, 2 + number] + running - (running - steps)[firsts])
        events = np.hstack((self._early, (rows[frame, 0] + (words & 0xFFF), kinds, levels)))
        events = events[:, np.argsort(events[0], kind="stable")]
        first, due = events[0].searchsorted((self._settled_us, self.reached))
        (t, kinds, levels), self._early = events[:, first:due], events[:, due:]
        pixel = kinds < TRIGGER
        marks = {"triggers": tuple(t[kinds == TRIGGER].tolist()), "gaps": gaps, "until": self.reached}
        return EventBatch.of(t[pixel], kinds[pixel] >> 1, 0, kinds[pixel] & 1, level=levels[pixel] + 0.5, **marks)
