"""`run`, `rigs`, `stimulus` and `calibrate`: rigs as experiments."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from neurofri_hw.cli import options as o
from neurofri_hw.cli.console import complain, progress, watched
from neurofri_hw.core.errors import NeurofriError, RigError
from neurofri_hw.report.text import aligned, time_text

if TYPE_CHECKING:
    from neurofri_hw.core.results import RunReport

MOST_SAMPLES = 50_000_000


def draw_report(path: Path, report: "RunReport") -> None:
    from neurofri_hw.recordings.output import writing
    from neurofri_hw.report.plots import plot_run
    from neurofri_hw.report.runs import shown_comparison

    with writing(path):
        plot_run(
            path, Path(report.rig).name, report.results, report.trace, shown_comparison(report), report.comparisons
        )


def run(
    rigs: Annotated[list[Path], typer.Argument(metavar="RIG...", help="Rig files, or ready rigs' names.")],
    source: o.OtherSource = None,
    junit: Annotated[Path | None, typer.Option(metavar="FILE", help="Write JUnit XML.")] = None,
    plot: o.Plot = None,
    keep: Annotated[Path, typer.Option(metavar="FOLDER", help="Where the recordings of failed runs go.")] = Path(
        "failed-runs"
    ),
) -> None:
    """Drive each rig's stimulus, decode, and pass or fail against its [expect]."""
    from neurofri_hw.bench.runner import advice_for, run_rig
    from neurofri_hw.recordings.output import create
    from neurofri_hw.report import runs
    from neurofri_hw.rig.load import load_rig

    o.check_plot(plot)
    o.check_report(junit, source, *rigs)
    reports, errors = [], dict[str, str]()
    try:
        for path in rigs:
            try:
                rig = load_rig(path)
                for advice in advice_for(rig, source):
                    complain("warning", f"{path}: {advice}")
                with progress(f"running {path.name}"):
                    reports.append(report := run_rig(rig, source, keep))
            except NeurofriError as error:
                complain("error", errors.setdefault(str(path), str(error)))
                continue
            for warning in report.warnings:
                complain("warning", f"{path}: {warning}")
            print(runs.verdict(report), flush=True)
            if plot:
                draw_report(plot.with_stem(f"{plot.stem}-{path.stem}") if len(rigs) > 1 else plot, report)
    finally:
        if junit:
            with create(junit, force=True) as file:
                file.write(runs.junit(reports, errors))
    passed = sum(report.passed for report in reports)
    if len(rigs) > 1:
        print(f"{passed} of {len(rigs)} rigs passed")
    raise typer.Exit(2 if errors else 0 if passed == len(rigs) else 1)


def rigs(
    names: Annotated[list[str] | None, typer.Argument(metavar="[NAME]...", help="Rigs to copy.")] = None,
    copy: Annotated[Path | None, typer.Option(metavar="FOLDER", help="Copy here the rigs named, or all.")] = None,
    force: o.Force = False,
) -> None:
    """List the ready rig files, or copy them."""
    from neurofri_hw.rig import examples

    if names or copy:
        print(*examples.copy_to(copy or Path(), names or [], force), sep="\n")
    else:
        print(aligned(list(examples.summaries().items())))
        complain("note", "`neurofri rigs NAME` copies one into this folder")


def stimulus(
    rig: o.RigFile,
    output: Annotated[Path, typer.Option("-o", "--output", metavar="FILE", help="Ends in .wav or .csv.")],
    rate: Annotated[int, typer.Option(min=1, max=2_000_000_000, help="Samples a second.")] = 48_000,
    cycles: Annotated[int, typer.Option(min=1, help="How many times over.")] = 1,
    draw: Annotated[int, typer.Option(min=0, help="Which of the random draws.")] = 0,
    force: o.Force = False,
) -> None:
    """Write the rig's stimulus for a signal generator.

    For a camera it is the light's intensity, up to 1: with sensor.light = "log", the exponential of the signal.
    """
    import numpy as np

    from neurofri_hw.recordings.waveform import write_waveform
    from neurofri_hw.rig.load import load_rig
    from neurofri_hw.stimulus.signal import stimulus_of

    loaded = load_rig(rig)
    signal = stimulus_of(loaded, draw)
    count, needed = round(signal.cycle * rate), 4 * (signal.harmonics or 4) / signal.period
    if rate < needed or count * cycles * signal.signals > MOST_SAMPLES:
        raise RigError(f"give a --rate of at least {needed:.0f}, and --cycles that make under {MOST_SAMPLES} samples")
    if abs(count / rate / signal.cycle - 1) > 1e-6:
        complain(
            "warning",
            f"a cycle is not a whole number of samples, so the file's lasts {count / rate:.9g} s; change --rate",
        )
    values = signal(np.arange(count) * (signal.cycle / count))
    if loaded.sensor.kind.camera:
        values = signal.intensity(values, loaded.sensor.light)
        values /= values.max(axis=1, keepdims=True)
    write_waveform(output, np.tile(values, cycles), rate, force)


def calibrate(
    rig: o.RigFile,
    output: Annotated[Path, typer.Option("-o", "--output", metavar="FILE", help="The calibration, as JSON.")],
    source: o.OtherSource = None,
    duration: o.Duration = None,
    force: o.Force = False,
) -> None:
    """Measure a camera's thresholds, dead time, latency and hot pixels against the rig's stimulus."""
    import numpy as np

    from neurofri_hw.acquire.opening import open_session
    from neurofri_hw.acquire.session import Request
    from neurofri_hw.bench.calibrate import calibrate as measure
    from neurofri_hw.bench.runner import source_of
    from neurofri_hw.recordings.output import check_free
    from neurofri_hw.rig.calibration import write_calibration
    from neurofri_hw.rig.load import load_uncalibrated
    from neurofri_hw.scanning.sample import gather, sample_of
    from neurofri_hw.stimulus.signal import stimulus_of

    loaded = load_uncalibrated(rig)
    if not loaded.sensor.kind.camera:
        raise RigError(f'{rig}: sensor.type: only a camera, "dvs", is calibrated; other sensors\' thresholds are exact')
    check_free(output, force)
    o.check_report(output, rig, source, force=True)
    signal = stimulus_of(loaded)
    length = o.seconds(duration) or max(3.0, 20 * signal.cycle)
    session = open_session(Request(source_of(loaded, source), loaded, duration=length, play=True), decoding=False)
    with watched(session, "measuring") as batches:
        events = sample_of(gather(batches, session.info, length), session.info, length)
    found = measure(loaded, signal, events, session.info)
    write_calibration(output, found, force)
    off, on = (f"{np.median(c):.3f}, with a spread of {np.std(c):.3f}" for c in np.array(found["pixels"])[:, 2:].T)
    latency = time_text(found["latency_s"]) if "latency_s" in found else "unknown: the source has no triggers"
    rows = [("pixels measured", str(len(found["pixels"]))), ("ON threshold", on), ("OFF threshold", off)]
    rows += [
        ("dead time", time_text(found["refractory_s"])),
        ("latency", latency),
        ("hot pixels", str(len(found["hot_pixels"]))),
    ]
    print(aligned(rows))
    complain("note", f"wrote {output}; name it in a rig as sensor.calibration")
