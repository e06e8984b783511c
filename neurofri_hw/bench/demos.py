"""Four uses, each on emulated data whose truth is known: `neurofri demo lamp`, `beacon`, `fan` and `echoes`."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from neurofri_hw import fri
from neurofri_hw.acquire.opening import open_source
from neurofri_hw.bench.runner import Draw, run_draw
from neurofri_hw.core.errors import NeurofriError
from neurofri_hw.decoding import decoded_windows
from neurofri_hw.recordings.waveform import write_waveform
from neurofri_hw.report.message import escaped
from neurofri_hw.report.summary import summarise
from neurofri_hw.report.text import measured
from neurofri_hw.rig import examples
from neurofri_hw.rig.load import load_rig
from neurofri_hw.rig.schema import Rig
from neurofri_hw.stimulus.signal import stimulus_of
from neurofri_hw.stream.trace import trace_of

# The plate and its pulse, in SI units.
THICKNESS, SOUND_SPEED, ECHOES = 0.012, 5920, (1.0, 0.55, 0.3)
FIRST_ECHO, CARRIER, PULSE_WIDTH = 2e-6, 5e6, 0.13e-6
SAMPLE_RATE, SAMPLES, SCATTERERS = 100_000_000, 1500, 200
SPECKLE, NOISE = 0.005, 0.003  # standard deviations, beside the first echo: of a scatterer's echo, and of a sample


class Figure(NamedTuple):
    """A measured quantity beside its truth."""

    name: str
    value: float
    std: float
    truth: float

    def row(self) -> tuple[str, str, str]:
        found = measured(self.value, self.std)
        places = len(found.partition(" ")[0].partition(".")[2])
        return self.name, found, f"{self.truth:.{places}f}"


class Outcome(NamedTuple):
    draw: Draw
    figures: list[Figure]
    remark: str


class Use(NamedTuple):
    story: str
    run: Callable[[Path | None, bool], Outcome]  # takes the file to record to, and whether it may be replaced
    next_step: str
    commands: tuple[str, ...]


def _light_of(draw: Draw, needed: str) -> dict[str, Any]:
    lights = summarise(draw.results).lights
    if not lights or not lights[0][needed]:
        reason = draw.failure or next((result.reason for result in draw.results if not result.ok), "no window closed")
        raise NeurofriError(f"the demo measured nothing ({reason}); reinstall neurofri-hw, or report this")
    return lights[0]


def _emulated(name: str, record: Path | None, force: bool) -> tuple[Rig, Draw]:
    """From the package's own file, since the story would not fit a copy that the user has edited."""
    rig = load_rig(examples.folder() / f"{name}.toml")
    return rig, run_draw(rig, "emu:", record=record, force=force)


def _lamp(record: Path | None, force: bool) -> Outcome:
    rig, draw = _emulated("pwm-lamp", record, force)
    light, stimulus, skew = _light_of(draw, "duty"), stimulus_of(rig), 1 + rig.emulator.drift
    assert stimulus.delays is not None
    on_time, std = skew * float(np.ptp(stimulus.delays)), light["distances"][0]["std_s"]
    figures = [
        Figure("rate (Hz)", light["rate_hz"], light["rate_std_hz"], 1 / (skew * stimulus.period)),
        Figure("time on (us)", 1e6 * light["on_time_s"], 1e6 * std, 1e6 * on_time),
    ]
    remark = (
        f"The lamp is on for {100 * light['duty']:.1f} % of the time. A pixel answers a rise and a fall with slightly "
        "different latencies. Their difference is part of the time on, and its error bar leaves that out."
    )
    return Outcome(draw, figures, remark)


def _beacon(record: Path | None, force: bool) -> Outcome:
    rig, draw = _emulated("serial-beacon", record, force)
    light, text = _light_of(draw, "data"), (rig.stimulus.text or "").encode()
    rate = Figure("bit rate (bit/s)", light["bit_rate_hz"], light["bit_rate_std_hz"], rig.stimulus.bit_rate or 0)
    read = light["data"]
    # The text is sent over and over, and the run begins somewhere within it.
    sent = np.resize(list(text), len(read) + len(text))
    wrong = [np.count_nonzero(sent[begin : begin + len(read)] != read) for begin in range(len(text))]
    begin = -int(np.argmin(wrong)) % len(text)
    remark = (
        f"Sent: {escaped(text)}\nRead: {escaped(read[begin : begin + len(text)])}\n"
        f"Of the {len(read)} bytes that were read, {min(wrong)} differ from those sent."
    )
    return Outcome(draw, [rate], remark)


def _fan(record: Path | None, force: bool) -> Outcome:
    rig, draw = _emulated("fan", record, force)
    light = _light_of(draw, "rpm")
    assert draw.rate is not None
    rate, per_hertz = draw.rate.true_hz, 60 / (rig.emulator.blades or 1)
    figures = [
        Figure("blades passing (Hz)", light["rate_hz"], light["rate_std_hz"], rate),
        Figure("revolutions a minute", light["rpm"], light["rpm_std"], per_hertz * rate),
    ]
    return Outcome(draw, figures, "The blades look alike, so their number comes from the rig and not from the events.")


def _plate_trace() -> np.ndarray:
    times, random = np.arange(SAMPLES) / SAMPLE_RATE, np.random.default_rng(1)
    offsets, length = np.linspace(-4 * PULSE_WIDTH, 4 * PULSE_WIDTH, 201), SAMPLES / SAMPLE_RATE
    pulse = fri.MeasuredPulse(offsets, fri.Gaussian(PULSE_WIDTH)(offsets) * np.cos(2 * np.pi * CARRIER * offsets))
    echoes = fri.Signal(pulse, length, FIRST_ECHO + np.arange(len(ECHOES)) * 2 * THICKNESS / SOUND_SPEED, ECHOES)
    speckle = fri.Signal(pulse, length, random.uniform(0, length, SCATTERERS), random.normal(0, SPECKLE, SCATTERERS))
    return echoes(times) + speckle(times) + random.normal(0, NOISE, SAMPLES)


def _echoes(record: Path | None, force: bool) -> Outcome:
    volts = _plate_trace()
    if record:
        write_waveform(record, volts[None], SAMPLE_RATE, force)
    with open_source(volts, sample_rate=SAMPLE_RATE) as source:
        windows = list(decoded_windows(iter(source), source.info, None, None))
    draw = Draw([window.result for window in windows], trace=trace_of(windows[0]))
    distances = _light_of(draw, "distances")["distances"]
    figures = [
        Figure(f"echo {n} to {n + 1} (us)", 1e6 * one["distance_s"], 1e6 * one["std_s"], 2e6 * THICKNESS / SOUND_SPEED)
        for n, one in enumerate(distances, 1)
    ]
    thickness, std = (1e3 * SOUND_SPEED / 2 * distances[0][key] for key in ("distance_s", "std_s"))
    remark = (
        f"The thickness is from the first two echoes: sound crosses the plate twice between them, at {SOUND_SPEED} m/s."
    )
    return Outcome(draw, [*figures, Figure("thickness (mm)", thickness, std, 1e3 * THICKNESS)], remark)


USES = {
    "lamp": Use(
        "An emulated event camera watches a dimmed lamp for 0.3 s. The lamp switches on and off about 200 times a "
        "second. Each edge is timed from the events of 144 pixels.",
        _lamp,
        "Next, record the lamp, and find it from its events alone:",
        ("neurofri demo lamp --record lamp.aedat4", "neurofri scan lamp.aedat4 --plot map.png"),
    ),
    "beacon": Use(
        "An emulated event camera watches an LED on a serial line, which sends a text over and over. The bit rate is "
        "found from the events, and then the bits and the bytes are read.",
        _beacon,
        "Next, see the bits and the bytes window by window:",
        ("neurofri decode emu: --rig serial-beacon",),
    ),
    "fan": Use(
        "An emulated event camera watches a fan with 7 blades for half a second. The pattern that a blade draws is "
        "learned from the events, and each blade's passing is timed against it.",
        _fan,
        "Next, see which pixels carry that rate:",
        ("neurofri scan emu: --rig fan --plot map.png",),
    ),
    "echoes": Use(
        "A simulated 5 MHz ultrasound pulse bounces inside a steel plate, with speckle and noise. The sampled trace is "
        "turned into events, the pulse's shape is learned from it, and the echoes are timed.",
        _echoes,
        "Next, save the trace, and decode it as you would an oscilloscope's file:",
        ("neurofri demo echoes --record trace.csv", "neurofri decode trace.csv --plot pulses.png"),
    ),
}
