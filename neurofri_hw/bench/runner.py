"""A rig as a test: drive its stimulus, decode, and pass or fail against [expect]."""

import os
import shutil
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from fractions import Fraction
from itertools import count
from pathlib import Path

import numpy as np

from neurofri_hw.acquire.opening import is_file, is_live, open_session, run_length
from neurofri_hw.acquire.session import Request
from neurofri_hw.bench.advice import threshold_advice
from neurofri_hw.bench.true_rate import compare_rate
from neurofri_hw.bench.truth import Truth, worst_sigmas
from neurofri_hw.core.errors import DeviceError, RigError
from neurofri_hw.core.events import EventBatch
from neurofri_hw.core.results import Comparison, RateComparison, Result, RunReport, Trace
from neurofri_hw.recordings.output import writing
from neurofri_hw.report.message import escaped
from neurofri_hw.rig.load import as_rig, beside
from neurofri_hw.rig.schema import Rig
from neurofri_hw.rig.to_plan import decoder_for
from neurofri_hw.stimulus.signal import Stimulus, stimulus_of
from neurofri_hw.stream.windows import windows_of

DEFAULT_SIGMAS = 6
KEPT_DRAWS = 5


@dataclass
class Draw:
    """One run of the source."""

    results: list[Result] = field(default_factory=list)
    comparisons: list[Comparison] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    failure: str | None = None
    trace: Trace | None = None
    rate: RateComparison | None = None


def check_rig(rig: Rig | str | os.PathLike[str], source: str | None = None) -> list[Result]:
    """Run a rig as `neurofri run` does, for a test suite: raises AssertionError if it fails.

    Args:
        rig: A rig, its path, or a ready rig's name.
        source: A source to use in place of the rig's own, such as "board:/dev/ttyACM0".

    Returns:
        The results of the windows that were judged.
    """
    __tracebackhide__ = True
    report = run_rig(as_rig(rig), source)
    if not report.passed:
        raise AssertionError(f"{report.rig} failed: " + "; ".join(report.failures))
    return report.results


def source_of(rig: Rig, source: str | None) -> str:
    uri = rig.source.uri
    return source or (str(beside(rig, uri)) if is_file(uri) else uri)


def advice_for(rig: Rig, source: str | None) -> list[str]:
    uri = source_of(rig, source)
    if is_file(uri):
        return []
    advice = threshold_advice(rig, stimulus_of(rig), uri)
    if uri != "emu:" and rig.sensor.kind.sampled and not rig.sensor.cutoff:
        advice.append("sensor.cutoff is not set; if the inputs are wired to the stimulus pins, give the RC filter's")
    return advice


def run_rig(rig: Rig, source: str | None = None, keep_in: Path | None = None) -> RunReport:
    """The recording of a draw that fails is kept in `keep_in`."""
    uri, started, draws, failures, kept = source_of(rig, source), time.monotonic(), list[Draw](), [], list[str]()
    with tempfile.TemporaryDirectory() as scratch:
        suspects: list[Path] = []
        for number in range(1 if is_file(uri) else rig.stimulus.draws):
            record = Path(scratch, f"{number}.aedat4") if keep_in and not is_file(uri) else None
            draws.append(run_draw(rig, uri, number, record))
            if record and len(suspects) < KEPT_DRAWS and _judge(rig, draws[-1:]):
                suspects.append(record)
            elif record:
                record.unlink()
            if draws[-1].failure:
                break
        failures = _judge(rig, draws)
        if failures and keep_in:
            kept = [_keep(record, keep_in, f"{Path(rig.origin.name).stem}-draw-{record.stem}") for record in suspects]
    return RunReport(
        rig.origin.name,
        failures,
        list(dict.fromkeys(warning for draw in draws for warning in draw.warnings)),
        [result for draw in draws for result in draw.results],
        [comparison for draw in draws for comparison in draw.comparisons],
        time.monotonic() - started,
        kept,
        draws[-1].trace,
        _worst_rate(draws),
    )


def _worst_rate(draws: list[Draw]) -> RateComparison | None:
    return max((draw.rate for draw in draws if draw.rate), key=lambda rate: rate.error, default=None)


def _stimulus(rig: Rig, uri: str, number: int) -> Stimulus | None:
    """A recording of something else has no stimulus of ours, and so no truth."""
    stimulus = stimulus_of(rig, number) if not is_file(uri) or rig.has_stimulus else None
    for key, truth in (("delay_error", "delays"), ("amplitude_error", "amplitudes")):
        if getattr(rig.expect, key) is not None and getattr(stimulus, truth, None) is None:
            raise RigError(f"{rig.origin.name}: expect.{key} needs the truth; give stimulus.{truth}")
    if rig.expect.rate_error is not None and stimulus is None:
        raise RigError(f"{rig.origin.name}: expect.rate_error needs the truth; give stimulus.period")
    return stimulus


def run_draw(rig: Rig, uri: str, number: int = 0, record: Path | None = None, force: bool = False) -> Draw:
    from neurofri_hw.stream.trace import trace_of

    stimulus, draw, triggers = _stimulus(rig, uri, number), Draw(), list[int]()
    duration = (
        float(rig.source.duration or 0) or None if is_file(uri) or stimulus is None else run_length(rig, stimulus)
    )
    starts, shown = list[Fraction](), None
    request = Request(uri, rig, duration=duration, record=record, force=force, draw=number, play=True)
    with open_session(request) as session:

        def batches() -> Iterator[EventBatch]:
            for batch in session:
                triggers.extend(batch.triggers)
                yield batch

        if is_file(uri) and stimulus and isinstance(recorded := session.info.settings.get("draw"), int):
            stimulus = _stimulus(rig, uri, max(recorded, 0))
        try:
            for window in windows_of(batches(), decoder_for(rig, session.info)):
                if window.number >= rig.expect.skip:
                    draw.results.append(window.result)
                    starts.append(window.start)
                    shown = window if shown is None or (window.result.ok and not window.partial) else shown
        except DeviceError as error:
            draw.failure = str(error)
        draw.warnings = session.warnings
    if stimulus and stimulus.delays is not None:
        truth = Truth(rig, stimulus, sorted(triggers), session.info.ticks_per_second, draw.results)
        draw.comparisons = [truth.compare(result, start) for result, start in zip(draw.results, starts) if result.ok]
    if stimulus and (rig.expect.rate_error is not None or rig.emulator.blades):
        draw.rate = compare_rate(rig, stimulus, draw.results, emulated=not is_live(uri))
    draw.trace = trace_of(shown) if shown else None
    return draw


def _judge(rig: Rig, draws: list[Draw]) -> list[str]:
    expect, failures = rig.expect, [draw.failure for draw in draws if draw.failure]
    results = [result for draw in draws for result in draw.results if result.ok or not result.partial]
    comparisons = [comparison for draw in draws for comparison in draw.comparisons]
    refused = [result for result in results if not result.ok]
    if not results:
        failures.append("no window closed; check the signal and the triggers, or raise source.duration")
    elif (share := 1 - len(refused) / len(results)) < expect.ok_share - 1e-12:
        example = f"window {refused[0].window} is {refused[0].status}: {refused[0].reason}"
        failures.append(
            f"{share:.0%} of the windows are ok, below expect.ok_share of {expect.ok_share:.0%} ({example})"
        )
    if (lost := sum(result.status == "gap" for result in results)) > expect.losses:
        failures.append(f"{lost} windows lost events, above expect.losses of {expect.losses}")
    if wrong := [c for c in comparisons if len(c.true_delays) != len(c.result.delays_s)]:
        counts = f"{len(wrong[0].result.delays_s)} innovations, not {len(wrong[0].true_delays)}"
        failures.append(f"window {wrong[0].result.window} is ok with {counts}")
    if dark := next((r for r in results if r.ok and any(None in row for row in r.amplitudes)), None):
        signal = next(n for n, row in enumerate(dark.amplitudes) if None in row)
        failures.append(f"signal {signal} has no amplitudes in window {dark.window}; check its light or its wire")
    if rig.stimulus.text and rig.signal.frame:
        read = [byte for result in results for byte in result.data or ()]
        if escaped(rig.stimulus.text.encode()) not in escaped(read):
            failures.append(f'the text was not read whole, but as "{escaped(read[:200])}"')
    paired = [comparison for comparison in comparisons if len(comparison.order)]
    worst = max((float(np.abs(c.delay_errors).max()) for c in paired), default=0.0)
    sigmas = max((worst_sigmas(rig, draw.comparisons) for draw in draws), default=0.0)
    if expect.delay_error is not None and worst > expect.delay_error:
        failures.append(f"a delay is {worst:.3g} s off, above expect.delay_error of {expect.delay_error:.3g} s")
    if expect.delay_error is None and sigmas > DEFAULT_SIGMAS:
        failures.append(f"a delay is {sigmas:.1f} standard deviations off; set expect.delay_error to allow it")
    off = max((comparison.amplitude_error for comparison in paired), default=0.0)
    if expect.amplitude_error is not None and off > expect.amplitude_error:
        failures.append(
            f"an amplitude is off by {off:.3g}, above expect.amplitude_error of {expect.amplitude_error:.3g}"
        )
    return failures + _rate_failures(rig, draws)


def _rate_failures(rig: Rig, draws: list[Draw]) -> list[str]:
    allowed, worst = rig.expect.rate_error, _worst_rate(draws)
    if allowed is None:
        return []
    if worst is None or not all(draw.rate for draw in draws):
        return ["no rate was measured for expect.rate_error; check the signal, or raise source.duration"]
    if worst.error > allowed:
        return [f"the rate is off by {worst.error:.3g} of itself, above expect.rate_error of {allowed:.3g}"]
    return []


def _keep(record: Path, folder: Path, stem: str) -> str:
    names = (folder / f"{stem}{f'-{n}' if n else ''}.aedat4" for n in count())
    target = next(name for name in names if not name.exists())
    with writing(target):
        folder.mkdir(parents=True, exist_ok=True)
        shutil.move(record, target)
    return str(target)
