"""`demo`: a whole run with no hardware and no file."""

import shlex
from enum import StrEnum
from pathlib import Path
from textwrap import fill
from typing import TYPE_CHECKING, Annotated

import typer

from neurofri_hw.cli import options as o
from neurofri_hw.cli.bench import draw_report
from neurofri_hw.cli.console import complain, progress
from neurofri_hw.core.errors import RigError
from neurofri_hw.report.text import aligned, printable

if TYPE_CHECKING:
    from neurofri_hw.bench.runner import Draw

RUNNING = "running (the first run compiles for about half a minute)"


class UseName(StrEnum):
    lamp = "lamp"
    beacon = "beacon"
    fan = "fan"
    echoes = "echoes"


def demo(
    use: Annotated[
        UseName | None,
        typer.Argument(
            metavar="[USE]",
            case_sensitive=False,
            help="lamp, beacon, fan or echoes. With none, an Arduino recovers five Diracs.",
        ),
    ] = None,
    plot: o.Plot = None,
    record: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Keep a use's data: events as .aedat4 or .csv, the echoes as .csv or .wav."),
    ] = None,
    force: o.Force = False,
) -> None:
    """A whole run on emulated data, with the truth beside the result."""
    o.check_plot(plot, record, force=force)
    if use:
        _show(use, plot, record, force)
    elif record:
        raise RigError(f"--record keeps the data of one use; name it, as in `neurofri demo lamp --record {record}`")
    else:
        _board(plot)


def _board(plot: Path | None) -> None:
    from neurofri_hw.bench.runner import run_rig
    from neurofri_hw.report.runs import summary
    from neurofri_hw.rig import examples
    from neurofri_hw.rig.load import load_rig

    print("An emulated Arduino plays five Diracs through an RC filter into its own ADC, and reports only events.\n")
    with progress(RUNNING):
        report = run_rig(load_rig(examples.folder() / "board-loopback.toml"))
    print(summary(report), *report.failures, sep="\n", flush=True)
    if plot:
        draw_report(plot, report)
    complain("note", "`neurofri demo lamp`, `beacon`, `fan` and `echoes` each show one use")
    raise typer.Exit(0 if report.passed else 1)


def _show(name: str, plot: Path | None, record: Path | None, force: bool) -> None:
    from neurofri_hw.bench.demos import USES
    from neurofri_hw.report.formats import WIDTH
    from neurofri_hw.report.runs import windows_line

    use = USES[name]
    print(fill(use.story, WIDTH), end="\n\n", flush=True)
    with progress(RUNNING):
        draw, figures, remark = use.run(record, force)
    print(aligned([("", "found +- one standard deviation", "truth"), *(one.row() for one in figures)]), end="\n\n")
    print(*(fill(line, WIDTH) for line in remark.splitlines()), sep="\n")
    print(windows_line(draw.results))
    if plot:
        _draw(plot, name, draw)
    if record:
        print("\nNext, decode that file:\n  neurofri decode", shlex.quote(printable(str(record))))
    else:
        print(f"\n{use.next_step}", *use.commands, sep="\n  ")
    if not plot and not record:
        print(f"For a picture of this run:\n  neurofri demo {name} --plot {name}.png")


def _draw(path: Path, name: str, draw: "Draw") -> None:
    from neurofri_hw.recordings.output import writing
    from neurofri_hw.report.plots import plot_run
    from neurofri_hw.report.rate_history import RateHistory

    rates = RateHistory()
    for result in draw.results:
        rates.add(result)
    with writing(path):
        plot_run(path, f"neurofri demo {name}", draw.results, draw.trace, repeats=draw.results[0].repeats, rates=rates)
