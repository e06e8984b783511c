"""Opening a source by its name."""

import os
import re
from collections.abc import Callable
from dataclasses import fields, replace
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from neurofri_hw.acquire.encoded import open_trace
from neurofri_hw.acquire.session import LocalSession, Request, Session
from neurofri_hw.core.errors import DeviceError, NotEvents, RecordingError, RigError
from neurofri_hw.core.events import EventSource
from neurofri_hw.core.source import Source
from neurofri_hw.devices.schemes import USAGE, scheme_of
from neurofri_hw.recordings.arrays.samples import NoClock, Waveform
from neurofri_hw.recordings.file_source import ReadOptions
from neurofri_hw.recordings.formats import WAV, open_recording
from neurofri_hw.recordings.waveform import LONGEST_TRACE, may_be_events, read_waveform
from neurofri_hw.rig.load import as_rig
from neurofri_hw.rig.schema import Rig
from neurofri_hw.rig.units import hertz_of, seconds_of

if TYPE_CHECKING:
    from neurofri_hw.stimulus.signal import Stimulus

DEFAULT_WINDOWS = 10


def open_source(
    source: Any,
    rig: Rig | str | os.PathLike[str] | None = None,
    *,
    duration: float | str | None = None,
    record: str | os.PathLike[str] | None = None,
    force: bool = False,
    stream: str | None = None,
    sensor: str | None = None,
    columns: str | None = None,
    time_unit: str | None = None,
    sample_rate: float | str | None = None,
) -> EventSource:
    """Open a file, `dv:[SERIAL]`, `prophesee:[SERIAL]`, `dv+tcp://HOST:PORT`, `board:PORT`, `edvs:PORT` or `emu:`.

    Args:
        source: A path or such a name. Or events in memory: a structured array, a dict or table of columns, a tuple
            (t, x, y, p), or an iterable of any of these. Or a sampled trace: an array, or a tuple (times, values).
        rig: A device takes its settings from it, and `emu:` its whole set-up.
        duration: Stop after this long on the source's clock: seconds, or text such as "50 ms".
        record: Also write the events to this `.aedat4` or `.csv` file.
        force: Let `record` replace a file.
        stream: Which camera or topic, in a file that holds several.
        sensor: The sensor of a file that does not say, such as "davis346".
        columns: The columns of a table, such as "t,x,y,p".
        time_unit: The unit of a table's times: "s", "ms", "us" or "ns".
        sample_rate: Of a sampled trace that has no times: hertz, or text such as "60 MHz".

    Returns:
        A source to iterate once, and to close, best in a `with` block.

    Raises:
        NeurofriError: If it cannot be opened. The message names the cause and the remedy.
    """
    duration, sample_rate = seconds_of(duration), hertz_of(sample_rate)
    options = ReadOptions(stream, sensor, columns, time_unit, sample_rate)
    target = None if record is None else Path(record)
    rig = None if rig is None else as_rig(rig)
    if isinstance(source, str | os.PathLike):
        uri = source if isinstance(source, str) else os.path.abspath(source)
        return open_session(Request(uri, rig, options, duration, target, force))
    from neurofri_hw.recordings.arrays.memory import NAME, MemoryEvents, samples_in

    request = Request("", rig, options, duration, target, force)
    return LocalSession(
        _events_or_trace(NAME, partial(MemoryEvents, source), partial(samples_in, source), request), request
    )


def _check_duration(request: Request) -> None:
    if request.duration is not None and not request.duration > 0:
        raise RigError("the duration must be above 0")


def is_live(uri: str) -> bool:
    return scheme_of(uri) is not None


def is_file(uri: str) -> bool:
    return not is_live(uri) and uri != "emu:"


def open_session(request: Request, decoding: bool = True) -> Session:
    _check_duration(request)
    if request.record:
        from neurofri_hw.recordings.recorder import check_target

        if (
            is_file(request.uri)
            and Path(request.uri).exists()
            and request.record.exists()
            and request.record.samefile(request.uri)
        ):
            raise RecordingError(f"{request.record} is the source itself; record to another name")
        check_target(request.record, request.force)
    if not is_live(request.uri):
        return open_here(request)
    from neurofri_hw.acquire.capture import CapturedSession
    from neurofri_hw.rig.to_plan import warm_up

    if request.rig and decoding:
        warm_up(request.rig)
    return CapturedSession(request)


def run_length(rig: Rig, stimulus: "Stimulus") -> float:
    """How long a rig runs when nothing says otherwise."""
    cycle = stimulus.cycle if rig.window.start == "trigger" else stimulus.period
    return float(rig.source.duration or Fraction(str(cycle)) * rig.window.periods * DEFAULT_WINDOWS)


def open_here(request: Request) -> LocalSession:
    uri, rig = request.uri, request.rig
    if is_file(uri):
        return LocalSession(_open_file(request), request)
    stimulus = None
    if rig and (uri == "emu:" or request.play or rig.has_stimulus):
        from neurofri_hw.stimulus.signal import stimulus_of

        stimulus = stimulus_of(rig, request.draw)
    if uri == "emu:":
        from neurofri_hw.acquire.emulation import open_emulated

        if rig is None or stimulus is None:
            raise RigError("emu: emulates a rig's sensor; name one with --rig (`neurofri rigs` lists ready ones)")
        if request.duration is None and not request.endless:
            request = replace(request, duration=run_length(rig, stimulus))
        source = open_emulated(rig, stimulus, request.draw, request.duration)
    else:
        from neurofri_hw.acquire.hardware import open_device

        source = open_device(uri, rig, stimulus)
    if rig and stimulus and rig.sensor.kind.sampled:
        _state_zero(source, rig, stimulus)
    return LocalSession(source, request)


def _state_zero(source: Source, rig: Rig, stimulus: "Stimulus") -> None:
    """With M = K the signal's mean is needed. Otherwise it is better fitted than taken from the nominal offset."""
    from neurofri_hw.devices.board.driver import UNO
    from neurofri_hw.stimulus.board_setup import zeros_of

    if stimulus.harmonics == rig.signal.count and rig.sensor.zero is None:
        by_signal = zeros_of(stimulus, source.info.settings.get("bits", UNO.bits))
        zeros = [float(by_signal[n % stimulus.signals]) for n in range(source.info.width)]
        source.info = replace(source.info, settings=source.info.settings | {"zero": zeros})


def _open_file(request: Request) -> Source:
    path = Path(request.uri)
    if re.match(r"[a-zA-Z][\w+]+:", request.uri) and not os.path.exists(path):
        raise DeviceError(f"{path}: neither a file nor one of {USAGE} and emu:")
    samples = partial(read_waveform, path, most=LONGEST_TRACE)
    return _events_or_trace(str(path), partial(open_recording, path), samples, request)


def _events_or_trace(
    name: str, events: Callable[[ReadOptions], Source], samples: Callable[[ReadOptions], Waveform], request: Request
) -> Source:
    """What is no list of events may be a sampled trace. A sample rate says that it is."""
    options, rig = request.options, request.rig
    if rig:
        options = ReadOptions(
            **{f.name: getattr(options, f.name) or getattr(rig.source, f.name) for f in fields(options)}
        )
    if options.sample_rate:
        return open_trace(name, samples, options, rig)
    try:
        return events(options)
    except NotEvents as error:
        no_events = error

    def trace(options: ReadOptions) -> Waveform:
        try:
            waveform = samples(options)
        except NoClock:
            raise
        except RecordingError as error:
            if str(no_events).endswith(WAV.refusal):
                raise
            raise RecordingError(
                f"{no_events}. If it is a sampled trace, {str(error).removeprefix(f'{name}: ')}"
            ) from None
        if may_be_events(waveform):
            raise no_events
        return waveform

    if options.columns:
        raise no_events
    return open_trace(name, trace, options, rig)
