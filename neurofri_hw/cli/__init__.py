"""The `neurofri` command. Each command imports what it needs when it runs, so that --help is quick."""

import atexit
import gc
import logging
import os
import sys
import warnings
from contextlib import suppress
from typing import Annotated

import typer

from neurofri_hw.cli import bench, decode, demo, devices, inspect
from neurofri_hw.cli.console import complain, show_log, silence_stdout
from neurofri_hw.cli.watchdog import watching_the_writes
from neurofri_hw.core.errors import NeurofriError
from neurofri_hw.recordings.output import DISK_FULL, STANDARD_OUTPUT, writing

app = typer.Typer(add_completion=False, no_args_is_help=True, rich_markup_mode=None, pretty_exceptions_enable=False)
for command in (
    *(demo.demo, decode.decode, inspect.info, inspect.scan, inspect.view, decode.record, decode.encode),
    *(bench.run, bench.rigs, bench.stimulus, bench.calibrate, devices.devices, devices.emulate, devices.flash),
):
    app.command(short_help=(command.__doc__ or "").partition("\n")[0])(command)


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"neurofri-hw {version('neurofri-hw')}")
        raise typer.Exit


@app.callback()
def _top(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
    verbose: Annotated[bool, typer.Option("--verbose", "-v", help="Log what is done, and each error's cause.")] = False,
) -> None:
    """Delays and amplitudes of sparse signals from event sensors. Start with `neurofri demo`."""
    show_log(verbose)


def _verbose_first(words: list[str]) -> list[str]:
    """People put --verbose anywhere, and it means the same for every command."""
    end = words.index("--") if "--" in words else len(words)
    return sorted(words[:end], key=lambda word: word != "--verbose") + words[end:]


def _flush() -> None:
    try:
        print(end="", flush=True)
    except BrokenPipeError:  # its reader has seen enough, and the command's own status stands
        silence_stdout()


def _run(words: list[str]) -> None:
    """What was printed may still be in a buffer, and a run has not succeeded until that is written."""
    try:
        try:
            app(words, prog_name="neurofri")
        finally:
            _flush()
    except OSError as error:
        if error.errno not in DISK_FULL:
            raise
        silence_stdout()
        with writing(STANDARD_OUTPUT):
            raise


def main() -> None:
    for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        os.environ.setdefault(name, "1")  # our matrices are tiny, and threads only slow them
    with suppress(AttributeError):
        sys.stdout.reconfigure(errors="replace")  # type: ignore[union-attr]
    gc.set_threshold(200_000, 5, 5)  # importing Numba makes many objects and no garbage
    atexit.register(gc.freeze)  # spares the last sweep over them
    try:
        with watching_the_writes(), warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: complain("warning", str(message))
            _run(_verbose_first(sys.argv[1:]))
    except NeurofriError as error:
        logging.getLogger(__name__).debug("the error came from here", exc_info=True)
        complain("error", str(error))
        sys.exit(2)
