"""A sampled trace as a source of events, through the ideal encoder."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from math import log10

import numpy as np

from neurofri_hw.core.errors import RigError
from neurofri_hw.core.events import MAX_SIDE, EventBatch, SourceInfo
from neurofri_hw.core.source import Source
from neurofri_hw.fri.encoder import encode_samples
from neurofri_hw.recordings.arrays.samples import NoClock, Waveform
from neurofri_hw.recordings.file_source import BATCH_EVENTS, ReadOptions
from neurofri_hw.rig.schema import Rig

TRACE_FORMAT = "encoded trace"
DIGITS = 15  # that a float64 holds
FINEST, COARSEST = 18, 6  # powers of ten of the ticks in a second


class EncodedTrace(Source):
    """Each of the waveform's signals is a channel."""

    def __init__(
        self, name: str, waveform: Waveform, threshold: float | Sequence[float], key: str = "--threshold"
    ) -> None:
        """`key` is where the user gave the threshold."""
        super().__init__()
        _check_width(name, waveform)
        thresholds = np.broadcast_to(threshold, len(waveform.values)).tolist()
        try:
            self._channels = [encode_samples(waveform.times, *one) for one in zip(waveform.values, thresholds)]
        except ValueError as error:
            raise RigError(f"{key} {min(thresholds):g}: {error}") from None
        self._end = waveform.times[-1]
        rate = 10 ** min(max(int(DIGITS - log10(np.abs(waveform.times).max())), COARSEST), FINEST)
        facts = {"thresholds": thresholds}
        self.info = SourceInfo(name, TRACE_FORMAT, "ideal", len(self._channels), 1, rate, settings=facts)
        for warning in waveform.warnings:
            self.warn(warning)

    def _read(self) -> Iterator[EventBatch]:
        rate, channels = self.info.ticks_per_second, self._channels
        events = EventBatch.of(
            np.rint(np.concatenate([events.times for events in channels]) * rate),
            np.repeat(np.arange(len(channels)), [len(events.times) for events in channels]),
            0,
            np.concatenate([events.polarities for events in channels]) > 0,
        )
        events = events.select(np.argsort(events.t, kind="stable"))
        for first in range(0, max(len(events), 1), BATCH_EVENTS):
            until = round(self._end * rate) if first + BATCH_EVENTS >= len(events) else None
            yield replace(events.select(slice(first, first + BATCH_EVENTS)), until=until)


def _check_width(name: str, waveform: Waveform) -> None:
    if len(waveform.values) > MAX_SIDE:
        raise RigError(f"{name}: over {MAX_SIDE} signals; put each in a column, with a row for each sample")


def open_trace(name: str, read: Callable[[ReadOptions], Waveform], options: ReadOptions, rig: Rig | None) -> Source:
    """At the rig's threshold. With no rig, one is chosen, and the source holds it as a recording holds its own."""
    try:
        waveform, counted = read(options), False
    except NoClock:
        waveform, counted = read(replace(options, sample_rate=1.0)), True
    _check_width(name, waveform)
    if rig:
        source = EncodedTrace(name, waveform, _thresholds(rig, waveform), f"{rig.origin.name}: sensor.threshold")
    else:
        from neurofri_hw.acquire.trace_rig import choose  # loads SciPy

        choice = choose(waveform)
        source = EncodedTrace(name, waveform, choice.thresholds, f"{name}: the chosen threshold")
        chosen = {"chosen": choice.summary} if choice.rig_text else {}
        source.info = replace(source.info, rig_text=choice.rig_text, settings=source.info.settings | chosen)
    if counted:
        source.warn("the samples have no times, so each counts as a second; --sample-rate gives their rate")
    return source


def _thresholds(rig: Rig, waveform: Waveform) -> list[float]:
    """The rig's are by channel. A signal that is in none of its regions is given one that makes no events."""
    signals = len(waveform.values)
    given = np.atleast_1d(rig.sensor.threshold or rig.sensor.kind.nominal_threshold)
    columns = [column for x, _, width, _ in rig.channels.regions for column in range(x, x + width)] or range(signals)
    if max(columns) >= signals:
        raise RigError(f"{rig.origin.name}: channels.regions: they reach beyond the trace's {signals} signals")
    if len(given) not in (1, len(columns)):
        counts = f"{len(given)} values for the trace's {len(columns)} signals"
        raise RigError(f"{rig.origin.name}: sensor.threshold has {counts}; give one, or one each")
    thresholds = 2 * np.ptp(waveform.values, axis=1) + 1
    thresholds[list(columns)] = given
    return list(thresholds.tolist())
