"""`info`, `scan` and `view`: looking at a source."""

import json
import threading
from math import inf
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from neurofri_hw.cli import options as o
from neurofri_hw.cli.console import complain, on_interrupt, progress, watched
from neurofri_hw.report.text import aligned, measured, printable

if TYPE_CHECKING:
    from neurofri_hw.acquire.session import Session
    from neurofri_hw.scanning.lights import Found

LIVE_LOOK_S = 2.0


def info(
    source: o.Source,
    as_json: o.Json = False,
    rig: o.RigOption = None,
    duration: o.Duration = None,
    stream: o.Stream = None,
    sensor: o.Sensor = None,
    columns: o.Columns = None,
    time_unit: o.TimeUnit = None,
    sample_rate: o.SampleRate = None,
) -> None:
    """Summarise a file, or two seconds of a device."""
    from neurofri_hw.acquire.opening import is_live, open_session
    from neurofri_hw.acquire.session import Request
    from neurofri_hw.recordings.file_source import ReadOptions
    from neurofri_hw.recordings.summary import summarise
    from neurofri_hw.recordings.timing import timing_in_words

    read, length = (
        ReadOptions(stream, sensor, columns, time_unit, o.hertz(sample_rate)),
        o.seconds(duration, LIVE_LOOK_S if is_live(source) else None),
    )
    session = open_session(Request(source, o.optional_rig(rig), read, length), decoding=False)
    with watched(session, "reading", warn=False) as batches:
        facts: dict[str, Any] = summarise(batches, session.info) | {"warnings": session.warnings}
    if as_json:
        print(json.dumps(facts, allow_nan=False))
    else:
        shown = {key: f"{value:.2f}" if isinstance(value, float) else value for key, value in facts.items()}
        shown |= {
            "warnings": len(session.warnings),
            "settings": json.dumps(facts["settings"]) if facts["settings"] else None,
        }
        del shown["timing"]
        shown |= timing_in_words(facts["timing"])
        print(aligned([(key, "-" if value is None else printable(str(value))) for key, value in shown.items()]))
    for warning in session.warnings:
        complain("warning", warning)


def scan(
    source: o.Source,
    as_json: o.Json = False,
    write_rig: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write a rig that decodes what was found.")
    ] = None,
    plot: o.Plot = None,
    rig: o.RigOption = None,
    duration: o.Duration = None,
    force: o.Force = False,
    stream: o.Stream = None,
    sensor: o.Sensor = None,
    columns: o.Columns = None,
    time_unit: o.TimeUnit = None,
    sample_rate: o.SampleRate = None,
) -> None:
    """Find what blinks, spins or swings: regions and rates, strongest first. Or a trace's pulse.

    It looks at two seconds, and further until it finds something. With --duration, it looks at just that much.
    """
    from dataclasses import asdict

    from neurofri_hw.acquire.opening import open_session
    from neurofri_hw.acquire.session import Request
    from neurofri_hw.decoding import chosen_rig
    from neurofri_hw.recordings.file_source import ReadOptions
    from neurofri_hw.recordings.output import check_free, create, writing
    from neurofri_hw.recordings.summary import activity
    from neurofri_hw.scanning.sample import SCAN_S, without_a_stale_start
    from neurofri_hw.scanning.search import Search

    o.check_plot(plot, source, rig, write_rig, force=force)
    if write_rig:
        check_free(write_rig, force)
        o.check_report(write_rig, source, force=True)
    read, length = (
        ReadOptions(stream, sensor, columns, time_unit, o.hertz(sample_rate)),
        o.seconds(duration),
    )
    session = open_session(Request(source, o.optional_rig(rig), read, length), decoding=False)
    if chosen_rig(session.info) and (write_rig or not as_json):
        session.close()
        return _scanned_trace(session, write_rig, force)
    with watched(session, "scanning") as batches:
        search = Search(without_a_stale_start(batches, session.info), session.info, length or SCAN_S, _note)
        sighting = search.run(1 if length else inf)
    found, events = sighting.sources, sighting.events
    sources = [one.source for one in found]
    if as_json:
        print(json.dumps([asdict(source) for source in sources]))
    elif sources:
        print(_listed(found))
    if plot:
        from neurofri_hw.report.plots import plot_scan
        from neurofri_hw.scanning.frequency_map import frequency_map

        counts = activity(events, session.info)
        hertz = frequency_map(found, events, session.info, counts.shape)
        with writing(plot):
            plot_scan(plot, Path(session.info.name).name, counts, sources, hertz)
    _note(search.extent if found else f"nothing periodic or keyed was found; it {search.extent}; check the light")
    if not found:
        raise typer.Exit(1 if write_rig else 0)
    if write_rig:
        from neurofri_hw.scanning.suggest import suggest

        with progress("trying rigs"):
            suggestion = suggest(found, events, session.info)
        with create(write_rig, force) as file:
            file.write(suggestion.text.encode())
        complain(
            "note", f"wrote {write_rig}: {suggestion.summary}; {suggestion.share:.0%} of the windows tried were ok"
        )


def _note(message: str) -> None:
    complain("note", message)


def _listed(found: "list[Found]") -> str:
    rows = [("region [x, y, width, height]", "period (s)", "frequency (Hz)", "strength", "")]
    for source, seen in ((one.source, one.seen) for one in found):
        hertz, remark = f"{1 / source.period_s:.5g}", "keyed; its bit"
        if seen:
            hertz = measured(seen.rate.hertz, seen.rate.std)
            remark = f"changing by {seen.rate.drift * seen.period:+.1%} a second" * seen.is_changing
        rows.append((str(list(source.region)), f"{source.period_s:.6g}", hertz, f"{source.strength:.0f}", remark))
    return aligned(rows)


def _scanned_trace(session: "Session", write_rig: Path | None, force: bool) -> None:
    """Its rig was chosen when it was opened."""
    from neurofri_hw.decoding import chosen_rig
    from neurofri_hw.recordings.output import create

    for warning in session.warnings:
        complain("warning", warning)
    if write_rig is None:
        print(printable(chosen_rig(session.info)))
        return
    with create(write_rig, force) as file:
        file.write((session.info.rig_text or "").encode())
    complain("note", f"wrote {write_rig}: {chosen_rig(session.info)}")


def view(
    source: o.Source,
    rig: o.RigOption = None,
    host: Annotated[
        str, typer.Option(help="Any other address than this lets others see and steer the page.")
    ] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535, help="0 takes a free one.")] = 0,
    record: Annotated[Path | None, typer.Option(metavar="FILE", help="Also record a device.")] = None,
    folder: Annotated[
        Path | None, typer.Option(exists=True, file_okay=False, help="Where the page's Record button saves.")
    ] = None,
    force: o.Force = False,
    stream: o.Stream = None,
    sensor: o.Sensor = None,
    columns: o.Columns = None,
    time_unit: o.TimeUnit = None,
    sample_rate: o.SampleRate = None,
) -> None:
    """Serve a live page of the source and its results, until Ctrl-C."""
    from contextlib import closing

    from neurofri_hw.acquire.opening import open_session
    from neurofri_hw.acquire.session import Request
    from neurofri_hw.recordings.file_source import ReadOptions
    from neurofri_hw.rig.to_plan import warm_up
    from neurofri_hw.view.server import listen, server_on
    from neurofri_hw.view.watcher import Watcher

    loaded, stopped = o.optional_rig(rig), threading.Event()
    request = Request(
        source,
        loaded,
        ReadOptions(stream, sensor, columns, time_unit, o.hertz(sample_rate)),
        None,
        record,
        force,
        endless=True,
    )
    with listen(host, port) as listener:
        with progress("starting"):
            warm_up(loaded)
        with open_session(request) as session, closing(Watcher(session, request, folder)) as watcher:
            server = server_on(listener, host, watcher)
            threading.Thread(target=server.serve_forever, daemon=True).start()
            with on_interrupt(stopped.set):
                print(f"http://{f'[{host}]' if ':' in host else host}:{listener.getsockname()[1]}/", flush=True)
                complain("note", "open that address in a browser; Ctrl-C stops")
                while not stopped.wait(0.2):
                    pass
            server.shutdown()
