"""The eDVS's six-byte records. They have no checksum: only a marker bit and their times show a broken stream.

Ref: iniVation, "User Guide - eDVS4337", section "Event recording formats", format !E4.
"""

import numpy as np

from neurofri_hw.core.events import EventBatch, Gap

RECORD = np.dtype([("y", "u1"), ("x", "u1"), ("time", ">u4")])
LONGEST_STEP_US = 2_000_000  # even a dark sensor fires far more often
PROOF = 12  # records in a row that must make sense before the stream is trusted again
LOST_FOR_GOOD = 1 << 12  # bytes; after these the last good time is no guide
SPOILT = "bytes were lost or spoilt on the serial line"


class RecordReader:
    """Bytes in, batches out. A record is passed on only when the next ones vouch for it."""

    def __init__(self) -> None:
        self._bytes, self._aligned, self._skipped = b"", False, 0
        self._latest: int | None = None  # unwrapped
        self._broken_at: int | None = None
        self.breaks = 0

    def push(self, data: bytes) -> list[EventBatch]:
        self._bytes += data
        batches = []
        while self._aligned or self._realign():
            records = np.frombuffer(self._bytes, RECORD, min(len(self._bytes) // RECORD.itemsize, 4096))
            steps = self._steps(records["time"])
            bad = np.flatnonzero((records["y"] < 0x80) | (steps > LONGEST_STEP_US))
            good = max((int(bad[0]) if len(bad) else len(records)) - 2, 0)
            if good:
                batches.append(self._batch(records[:good], steps[:good]))
            self._bytes = self._bytes[good * RECORD.itemsize + bool(len(bad)) :]
            if len(bad):
                self._aligned, self.breaks = False, self.breaks + 1
                self._broken_at = self._latest if self._broken_at is None else self._broken_at
            elif len(records) < 4096:
                break
        return batches

    def _steps(self, stamps: np.ndarray) -> np.ndarray:
        stamps = stamps.astype(np.int64)
        return np.asarray(np.diff(stamps, prepend=stamps[:1] if self._latest is None else self._latest) % (1 << 32))

    def _batch(self, records: np.ndarray, steps: np.ndarray) -> EventBatch:
        before = int(records["time"][0]) if self._latest is None else self._latest
        t = before + np.cumsum(steps)
        gaps = () if self._broken_at is None else (Gap(self._broken_at, int(t[0]), SPOILT),)
        self._latest, self._broken_at = int(t[-1]), None
        return EventBatch.of(t, records["x"] & 0x7F, records["y"] & 0x7F, records["x"] < 0x80, gaps=gaps)

    def _realign(self) -> bool:
        """Drop bytes up to the first place where a run of records makes sense and carries on from the last time."""
        need = PROOF * RECORD.itemsize
        while len(self._bytes) >= need:
            raw = np.frombuffer(self._bytes[:2048], np.uint8).astype(np.int64)
            stamps = raw[2:-3] << 24 | raw[3:-2] << 16 | raw[4:-1] << 8 | raw[5:]
            places = np.arange(len(raw) - need + 1)[:, None] + RECORD.itemsize * np.arange(PROOF)
            sound = (raw[places] >= 0x80).all(axis=1) & (np.diff(stamps[places]) % (1 << 32) <= LONGEST_STEP_US).all(
                axis=1
            )
            if self._latest is not None and self._skipped < LOST_FOR_GOOD:
                sound &= (stamps[places[:, 0]] - self._latest) % (1 << 32) <= LONGEST_STEP_US
            skip = int(np.argmax(sound)) if sound.any() else len(sound)
            self._bytes, self._skipped = self._bytes[skip:], self._skipped + skip
            if sound.any():
                if self._skipped >= LOST_FOR_GOOD and self._latest is not None:
                    self._latest += (int(stamps[skip]) - self._latest) % (1 << 32)
                self._aligned, self._skipped = True, 0
                return True
        return False
