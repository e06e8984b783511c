"""A sampled trace as a source of events, through the ideal encoder."""

from collections.abc import Iterator
from math import log10

import numpy as np

from neurofri_hw.core.errors import RigError
from neurofri_hw.core.events import MAX_SIDE, EventBatch, SourceInfo
from neurofri_hw.core.source import Source
from neurofri_hw.fri.encoder import encode_samples
from neurofri_hw.recordings.waveform import Waveform

DIGITS = 15  # that a float64 holds
FINEST, COARSEST = 18, 6  # powers of ten of the ticks in a second


class EncodedTrace(Source):
    """Each of the waveform's signals is a channel."""

    def __init__(self, name: str, waveform: Waveform, threshold: float) -> None:
        super().__init__()
        if len(waveform.values) > MAX_SIDE:
            raise RigError(f"{name}: over {MAX_SIDE} signals; put each in a column, with a row for each sample")
        try:
            self._channels = [encode_samples(waveform.times, row, threshold) for row in waveform.values]
        except ValueError as error:
            raise RigError(f"--threshold {threshold:g}: {error}") from None
        self._end = waveform.times[-1]
        rate = 10 ** min(max(int(DIGITS - log10(np.abs(waveform.times).max())), COARSEST), FINEST)
        facts = {"thresholds": [threshold] * len(self._channels)}
        self.info = SourceInfo(name, "encoded trace", "ideal", len(self._channels), 1, rate, settings=facts)

    def _read(self) -> Iterator[EventBatch]:
        rate, channels = self.info.ticks_per_second, self._channels
        batch = EventBatch.of(
            np.rint(np.concatenate([events.times for events in channels]) * rate),
            np.repeat(np.arange(len(channels)), [len(events.times) for events in channels]),
            0,
            np.concatenate([events.polarities for events in channels]) > 0,
            until=round(self._end * rate),
        )
        yield batch.select(np.argsort(batch.t, kind="stable"))
