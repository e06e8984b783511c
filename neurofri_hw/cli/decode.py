"""`decode` and `record`."""

import gc
import sys
from pathlib import Path
from textwrap import indent
from typing import TYPE_CHECKING, Annotated

import typer

from neurofri_hw.cli import options as o
from neurofri_hw.cli.console import complain, progress, silence_stdout, watched
from neurofri_hw.core.errors import RigError

if TYPE_CHECKING:
    from neurofri_hw.acquire.session import Request
    from neurofri_hw.cli.one_source import Outcome


def decode(
    sources: Annotated[list[str], typer.Argument(metavar="SOURCE...", help=f"{o.SOURCES} Or several files.")],
    rig: o.RigOption = None,
    format: Annotated[o.OutputFormat | None, typer.Option(help="By default, what -o ends in, or a table.")] = None,
    output: Annotated[
        Path | None, typer.Option("-o", "--output", help="A file; for several sources, a folder.")
    ] = None,
    plot: o.Plot = None,
    method: Annotated[o.MethodName | None, typer.Option(help="paper is Algorithm 1 as written.")] = None,
    every_light: Annotated[
        bool, typer.Option("--all", help="With no rig: follow every light that a scan finds.")
    ] = False,
    duration: o.Duration = None,
    record: Annotated[Path | None, typer.Option(metavar="FILE", help="Also record the source.")] = None,
    force: Annotated[bool, typer.Option("--force", help="Overwrite a recording; decode finished files again.")] = False,
    jobs: Annotated[int | None, typer.Option(min=1, max=512, help="Files to decode at once.")] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Decode the files on a Dask cluster.")
    ] = None,
    stream: o.Stream = None,
    sensor: o.Sensor = None,
    columns: o.Columns = None,
    time_unit: o.TimeUnit = None,
    sample_rate: o.SampleRate = None,
) -> None:
    """Recover delays and amplitudes, window by window.

    With no rig, a recording's own is used, or else one is chosen: for a light, or for the pulses of a trace.
    """
    from neurofri_hw.acquire.session import Request
    from neurofri_hw.recordings.file_source import ReadOptions

    loaded, read, length = (
        o.optional_rig(rig),
        ReadOptions(stream, sensor, columns, time_unit, o.hertz(sample_rate)),
        o.seconds(duration),
    )
    request = Request(
        sources[0], loaded, read, length, record, force, method.value if method else None, every_light=every_light
    )
    if every_light and loaded:
        raise RigError("--all makes a rig for each light that it finds; leave out --rig, or --all")
    if len(sources) > 1 or jobs or scheduler or (output and output.is_dir()):
        from neurofri_hw.cli.many_files import decode_many

        if output is None or plot or record:
            raise RigError("decoding files into a folder needs -o FOLDER, and takes neither --plot nor --record")
        raise typer.Exit(decode_many(sources, request, format or "jsonl", output, jobs or 1, scheduler))
    o.check_plot(plot, sources[0], rig, record, force=force)
    o.check_report(output, sources[0], rig, record, plot, force=force)
    _decode_one(request, format, output, plot)


def _decode_one(request: "Request", format: str | None, output: Path | None, plot: Path | None) -> None:
    from neurofri_hw.acquire.opening import is_live, open_session
    from neurofri_hw.cli.one_source import Outcome, decode_to
    from neurofri_hw.report.formats import FORMATS
    from neurofri_hw.rig.to_plan import warm_up

    by_suffix = {".jsonl": "jsonl", ".json": "jsonl", ".csv": "csv"}.get(
        output.suffix.lower() if output else "", "table"
    )
    with progress("starting"):
        if request.rig is None and is_live(request.uri):
            warm_up(None)
        session = open_session(request)
    if session.info.live:
        gc.freeze()  # a sweep over all that was imported would hold up a result by a fifth of a second
    outcome, form, failed = Outcome(), FORMATS[format or by_suffix], True
    try:
        with watched(session, "decoding", above=outcome.in_words) as batches:
            how = request.rig, request.method, form, output
            decode_to(batches, session.info, *how, _note, outcome, plot is not None, request.every_light)
        failed = False
    except BrokenPipeError:
        silence_stdout()
        outcome.statuses.clear()
        if request.record:
            _note(f"the reader of the results went away, so {request.record} ends after {session.recorded} events")
        return
    finally:
        if outcome.statuses and form.from_the_start and output is None:
            print(f"\n{outcome.in_words()}", flush=True)
        elif outcome.statuses:  # standard output holds only results, and an error stands out from what comes before it
            print(indent(outcome.in_words(), "note: " * failed), file=sys.stderr)
        if plot and outcome.kept:
            _plot(plot, Path(session.info.name).name, outcome)
    if complaint := outcome.complaint():
        _note(complaint)
        raise typer.Exit(1)


def _plot(path: Path, title: str, outcome: "Outcome") -> None:
    from neurofri_hw.recordings.output import writing
    from neurofri_hw.report.plots import Followed, plot_sources
    from neurofri_hw.stream.trace import trace_of

    sources = [
        Followed(list(kept.recent), trace_of(kept.shown), kept.shown.problem.repeats, kept.rates)
        for _, kept in sorted(outcome.kept.items())
    ]
    with writing(path):
        plot_sources(path, title, sources, outcome.origin_s or 0.0)


def _note(message: str) -> None:
    complain("note", message)


def record(
    source: o.Source,
    output: Annotated[Path, typer.Option("-o", "--output", metavar="FILE", help="Ends in .aedat4 or .csv.")],
    rig: o.RigOption = None,
    duration: o.Duration = None,
    force: o.Force = False,
    stream: o.Stream = None,
    sensor: o.Sensor = None,
    columns: o.Columns = None,
    time_unit: o.TimeUnit = None,
    sample_rate: o.SampleRate = None,
) -> None:
    """Capture a device until Ctrl-C, or convert a file."""
    from neurofri_hw.acquire.opening import is_file, open_session
    from neurofri_hw.acquire.session import Request
    from neurofri_hw.recordings.file_source import ReadOptions

    read = ReadOptions(stream, sensor, columns, time_unit, o.hertz(sample_rate))
    session = open_session(
        Request(source, o.optional_rig(rig), read, o.seconds(duration), output, force), decoding=False
    )
    with watched(session, "recording") as batches:
        for _ in batches:
            pass
    if session.stopped and is_file(source):
        _note(f"stopped before the end of {source}; wrote its first {session.recorded} events to {output}")
    else:
        _note(f"wrote {session.recorded} events to {output}")


def encode(
    waveform: Annotated[Path, typer.Argument(metavar="WAVEFORM", help="A sampled trace, as text, WAV or arrays.")],
    threshold: Annotated[float, typer.Option(metavar="C", help="In the unit of the samples; WAV runs from -1 to 1.")],
    output: Annotated[Path, typer.Option("-o", "--output", metavar="FILE", help="Ends in .aedat4 or .csv.")],
    sample_rate: o.SampleRate = None,
    stream: o.Stream = None,
    time_unit: o.TimeUnit = None,
    force: o.Force = False,
) -> None:
    """Turn a sampled trace into events, through the ideal encoder."""
    from neurofri_hw.acquire.encoded import EncodedTrace
    from neurofri_hw.acquire.session import LocalSession, Request
    from neurofri_hw.recordings.file_source import ReadOptions
    from neurofri_hw.recordings.recorder import check_target
    from neurofri_hw.recordings.waveform import LONGEST_TRACE, read_waveform

    read = ReadOptions(stream, time_unit=time_unit, sample_rate=o.hertz(sample_rate))
    if output.exists() and waveform.exists() and output.samefile(waveform):
        raise RigError(f"{output} is the trace itself; write the events to another name")
    check_target(output, force)
    with progress("encoding"):
        trace = read_waveform(waveform, read, LONGEST_TRACE)
        source = EncodedTrace(str(waveform), trace, threshold)
        with LocalSession(source, Request(str(waveform), record=output, force=force)) as session:
            events = sum(map(len, session))
    for warning in source.warnings:
        complain("warning", warning)
    advice = (
        "" if events else f"; the trace spans only {trace.values.max() - trace.values.min():.3g}, so lower --threshold"
    )
    _note(f"wrote {events} events for {trace.values.size} samples to {output}{advice}")
