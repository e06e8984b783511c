"""The paper's encoder as a source, with times as fine as a float can hold."""

from collections.abc import Iterator
from fractions import Fraction
from functools import partial
from itertools import count
from math import log10

import numpy as np

from neurofri_hw.core.errors import RigError
from neurofri_hw.core.events import LATEST_TICK, EventBatch, SourceInfo
from neurofri_hw.core.source import Source
from neurofri_hw.fri.encoder import Events, encode, encode_monotonic
from neurofri_hw.rig.schema import Rig
from neurofri_hw.rig.to_plan import thresholds_of
from neurofri_hw.stimulus.signal import Stimulus

MOST_EVENTS = 1_000_000  # in a cycle
LONGEST_RUN_S = 1e5


class IdealSource(Source):
    def __init__(self, rig: Rig, stimulus: Stimulus, duration: float | None) -> None:
        super().__init__()
        self._stimulus, self._thresholds, self._drift = stimulus, thresholds_of(rig), rig.emulator.drift
        if np.abs(np.diff(stimulus.samples)).sum(axis=1).max() * (1 / self._thresholds).sum() > MOST_EVENTS:
            raise RigError(f"{rig.origin.name}: sensor.threshold gives over {MOST_EVENTS} events a period; raise it")
        digits = int(log10(LATEST_TICK / 4 / ((duration or LONGEST_RUN_S) + 2 * stimulus.cycle)))
        inputs = len(self._thresholds)
        facts = {"thresholds": self._thresholds.tolist(), "zero": [0.0] * inputs}
        rate = 10 ** min(max(digits, 6), 18)
        self.info = SourceInfo("emu:", "ideal encoder", "ideal", inputs, 1, rate, has_triggers=True, settings=facts)

    def _value(self, signal: int, t: np.ndarray) -> np.ndarray:
        return np.asarray(self._stimulus(t)[signal])

    def _encode(self, channel: int, reference: float) -> Events:
        stimulus, threshold = self._stimulus, float(self._thresholds[channel])
        signal = channel % stimulus.signals
        if polynomial := stimulus.polynomial(signal):
            return encode(polynomial, threshold, initial=reference)
        cuts = np.linspace(0, stimulus.cycle, stimulus.samples.shape[1] + 1)
        return encode_monotonic(partial(self._value, signal), cuts, threshold, reference)

    def _read(self) -> Iterator[EventBatch]:
        stimulus, channels = self._stimulus, np.arange(len(self._thresholds))
        rate = self.info.ticks_per_second * (1 + Fraction(str(self._drift)))
        cycle = Fraction(str(stimulus.cycle)) * rate
        # Channels that start from one level would all fire together at it.
        first = stimulus.samples[channels % stimulus.signals, 0] + self._thresholds * (channels + 0.5) / (
            len(channels) + 1
        )
        steps = np.zeros(len(channels), int)
        for number in count():
            if (number + 1) * cycle >= LATEST_TICK:
                return
            seen = [self._encode(c, first[c] + steps[c] * self._thresholds[c]) for c in channels.tolist()]
            x = np.repeat(channels, [len(events.times) for events in seen])
            counts = np.concatenate([steps[c] + np.cumsum(events.polarities) for c, events in enumerate(seen)])
            steps += [int(events.polarities.sum()) for events in seen]
            begin, end = round(number * cycle), round((number + 1) * cycle)
            offsets = np.rint(np.concatenate([events.times for events in seen]) * float(rate)).astype(np.int64)
            on, levels = (
                np.concatenate([events.polarities for events in seen]) > 0,
                first[x] + counts * self._thresholds[x],
            )
            batch = EventBatch.of(
                np.minimum(begin + offsets, end), x, 0, on, level=levels, triggers=(begin,), until=end
            )
            yield batch.select(np.argsort(batch.t, kind="stable"))
