"""The arguments that several commands share."""

import os
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from neurofri_hw.core.errors import RecordingError, RigError
from neurofri_hw.devices.schemes import USAGE

if TYPE_CHECKING:
    from neurofri_hw.rig.schema import Rig

SOURCES = f"A file of events or samples, {USAGE} or emu:."


class OutputFormat(StrEnum):
    table = "table"
    jsonl = "jsonl"
    csv = "csv"


class MethodName(StrEnum):
    auto = "auto"
    paper = "paper"


Source = Annotated[str, typer.Argument(metavar="SOURCE", help=SOURCES)]
RigFile = Annotated[Path, typer.Argument(metavar="RIG", help="A rig file, or a ready rig's name.")]
RigOption = Annotated[Path | None, typer.Option("--rig", metavar="RIG", help="A rig file, or a ready rig's name.")]
OtherSource = Annotated[
    str | None, typer.Option("--source", metavar="SOURCE", help="Use this instead of the rig's source.")
]
Duration = Annotated[str | None, typer.Option(metavar="TIME", help='Stop after this long, such as 10 or "500 ms".')]
Force = Annotated[bool, typer.Option("--force", help="Overwrite a file that exists.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Plot = Annotated[Path | None, typer.Option(metavar="FILE", help="Draw a picture: .png, .svg or .pdf.")]
Stream = Annotated[
    str | None, typer.Option(metavar="NAME", help="The camera or the array, in a file that holds several.")
]
Sensor = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="For a file that does not say: dvs128, davis240, davis346, davis640 or raw."),
]
Columns = Annotated[str | None, typer.Option(metavar="NAMES", help="A text file's columns, such as t,x,y,p.")]
TimeUnit = Annotated[str | None, typer.Option(metavar="UNIT", help="The unit of a text file's times: s, ms, us or ns.")]
SampleRate = Annotated[
    str | None, typer.Option(metavar="RATE", help='For a sampled trace with no times, such as "60 MHz".')
]


def hertz(text: str | None) -> float | None:
    from neurofri_hw.rig.fields import frequency

    try:
        return None if text is None else frequency(text)
    except ValueError as error:
        raise RigError(f"--sample-rate {text}: {error}") from None


def seconds(text: str | None, default: float | None = None) -> float | None:
    from neurofri_hw.rig.fields import positive_time

    try:
        return default if text is None else float(positive_time(text))
    except ValueError as error:
        raise RigError(f"--duration {text}: {error}") from None


def optional_rig(path: Path | None) -> "Rig | None":
    from neurofri_hw.rig.load import load_rig

    return load_rig(path) if path else None


def check_plot(path: Path | None, *inputs: Path | str | None, force: bool | None = None) -> None:
    if path and path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise RecordingError(f"{path}: a picture is written as .png, .svg or .pdf; change the name's ending")
    check_report(path, *inputs, force=force)


def check_report(path: Path | None, *inputs: Path | str | None, force: bool | None = None) -> None:
    """A report replaces an earlier one, but never an input, and only with `force` what cannot be made again.

    `force` is None for a command that has no such option.
    """
    from neurofri_hw.recordings.output import check_free
    from neurofri_hw.recordings.protection import is_precious
    from neurofri_hw.recordings.ros.layout import files_of
    from neurofri_hw.rig.examples import file_of

    if path is None:
        return
    check_free(path, force=True)
    named = [file_of(other) for other in inputs if other]
    for other in (file for one in named for file in (one, *files_of(one))):
        if other.resolve() == path.resolve() or (path.exists() and os.path.exists(other) and path.samefile(other)):
            raise RecordingError(
                f"{path} is a recording or a rig of this run, and would be overwritten; choose another name"
            )
    if not force and is_precious(path):
        remedy = "choose another name" + ", or give --force" * (force is not None)
        raise RecordingError(f"{path} is a recording or a rig, and would be overwritten; {remedy}")
