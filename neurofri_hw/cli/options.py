"""The arguments that several commands share."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from neurofri_hw.core.errors import RecordingError, RigError
from neurofri_hw.devices.schemes import USAGE

if TYPE_CHECKING:
    from neurofri_hw.rig.schema import Rig

SOURCES = f"A file, {USAGE} or emu:."


class OutputFormat(StrEnum):
    table = "table"
    jsonl = "jsonl"
    csv = "csv"


class MethodName(StrEnum):
    auto = "auto"
    paper = "paper"


Source = Annotated[str, typer.Argument(metavar="SOURCE", help=SOURCES)]
RigFile = Annotated[Path, typer.Argument(metavar="RIG", help="A rig file.")]
RigOption = Annotated[Path | None, typer.Option("--rig", metavar="FILE", help="The rig file.")]
OtherSource = Annotated[
    str | None, typer.Option("--source", metavar="SOURCE", help="Use this instead of the rig's source.")
]
Duration = Annotated[str | None, typer.Option(metavar="TIME", help='Stop after this long, such as 10 or "500 ms".')]
Force = Annotated[bool, typer.Option("--force", help="Overwrite a file that exists.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Plot = Annotated[Path | None, typer.Option(metavar="FILE", help="Draw a picture: .png, .svg or .pdf.")]
Stream = Annotated[str | None, typer.Option(metavar="NAME", help="The camera, in a file that holds several.")]
Sensor = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="For a file that does not say: dvs128, davis240, davis346, davis640 or raw."),
]
Columns = Annotated[str | None, typer.Option(metavar="NAMES", help="A text file's columns, such as t,x,y,p.")]
TimeUnit = Annotated[str | None, typer.Option(metavar="UNIT", help="The unit of a text file's times: s, ms, us or ns.")]


def seconds(text: str | None, default: float | None = None) -> float | None:
    from neurofri_hw.rig.fields import positive_time

    try:
        return default if text is None else float(positive_time(text))
    except ValueError as error:
        raise RigError(f"--duration {text}: {error}") from None


def optional_rig(path: Path | None) -> "Rig | None":
    from neurofri_hw.rig.load import load_rig

    return load_rig(path) if path else None


def check_plot(path: Path | None) -> None:
    from neurofri_hw.recordings.output import check_free

    if path and path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise RecordingError(f"{path}: a picture is written as .png, .svg or .pdf; change the name's ending")
    if path:
        check_free(path, force=True)


def check_report(path: Path | None, *inputs: Path | str | None) -> None:
    """A report replaces an earlier one, but never an input or anything else that cannot be made again."""
    from neurofri_hw.recordings.output import check_free

    if path is None:
        return
    check_free(path, force=True)
    precious = path.is_file() and path.suffix.lower() in (".aedat4", ".aedat", ".dat", ".raw", ".toml")
    if precious or any(other and Path(other).resolve() == path.resolve() for other in inputs):
        raise RecordingError(f"{path} is a recording or a rig, and would be overwritten; choose another name")
