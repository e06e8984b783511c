"""Every key of a rig file. docs/rig.md describes them."""

from fractions import Fraction
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import Field, PrivateAttr

from neurofri_hw.core.events import MAX_SIDE
from neurofri_hw.devices.dv.settings import BIASES, READOUTS
from neurofri_hw.devices.schemes import SCHEMES, Scheme
from neurofri_hw.fri.keyed.serial import Frame
from neurofri_hw.fri.sensors import SENSORS, Sensor, SensorType
from neurofri_hw.rig import units
from neurofri_hw.rig.calibration import Calibration
from neurofri_hw.rig.fields import (
    Section,
    checked,
    choice,
    duration,
    each,
    flag,
    frequency,
    number,
    one_or_each,
    or_word,
    positive_time,
    region,
    rows,
    text,
    whole,
)

RIG_VERSION = 1
SIGNS = {"any": 0, "positive": 1, "negative": -1}
EMULATED_CAMERAS = {"davis346": "dv", "edvs": "edvs"}  # and their schemes
MAX_COUNT, MAX_HARMONICS, MAX_REGIONS, MAX_BLADES = 64, 128, 16384, 1000

Region = tuple[int, int, int, int]
Text = Annotated[str | None, checked(text)]
Flag = Annotated[bool, checked(flag)]
Span = Annotated[Fraction | None, checked(positive_time)]
Duration = Annotated[float | None, checked(duration)]
Frequency = Annotated[float | None, checked(frequency)]
Share = Annotated[float | None, checked(number(0, 1))]
Amount = Annotated[float | None, checked(number(0, 1e6))]
Numbers = Annotated[tuple[float, ...] | None, checked(each(number()))]
Levels = Annotated[float | tuple[float, ...] | None, checked(one_or_each(number()))]
Regions = Annotated[tuple[Region, ...], checked(rows(region, MAX_REGIONS))]
Seed = Annotated[int, checked(whole(0, 2**63 - 1))]


def _biases(value: Any) -> dict[str, int | tuple[int, int]]:
    if not isinstance(value, dict) or not set(value) <= {*BIASES, "high_pass"}:
        raise ValueError(f"give a table with any of {', '.join(BIASES)}, high_pass")
    biases = {key: one_or_each(whole(-255, 2**24 - 1), 2, 2)(bias) for key, bias in value.items()}
    if any(isinstance(bias, tuple) and not (0 <= bias[0] <= 7 and 0 <= bias[1] <= 255) for bias in biases.values()):
        raise ValueError("a DAVIS bias is [coarse, fine], from [0, 0] to [7, 255]")
    return biases


def _frame(value: Any) -> str:
    return Frame.named(text(value)).name


def _message(value: Any) -> str:
    if not isinstance(value, str) or not value:
        raise ValueError('give the text to send, such as "Hello"')
    return value


class Marker(NamedTuple):
    """Another light in an emulated scene, which goes on and off at its own rate."""

    region: tuple[int, ...]
    rate: float
    duty: float


def _marker(value: Any) -> Marker:
    if not isinstance(value, dict) or not {"region", "rate"} <= set(value) <= set(Marker._fields):
        raise ValueError('give tables such as { region = [10, 10, 4, 4], rate = "330 Hz", duty = 0.5 }')
    return Marker(region(value["region"]), frequency(value["rate"]), number(0.01, 0.99)(value.get("duty", 0.5)))


class Pulse(Section):
    shape: Annotated[str, checked(choice("bspline", "gaussian", "measured"))] = "measured"
    degree: Annotated[int, checked(whole(0, 15))] = 3
    width: Span = None
    file: Text = None
    sample_rate: Frequency = None
    times: Numbers = None
    values: Annotated[tuple[tuple[float, ...], ...] | None, checked(rows(each(number()), MAX_REGIONS))] = None
    span: Annotated[tuple[Fraction, Fraction] | None, checked(each(units.seconds, 2, 2))] = None


class SignalSection(Section):
    model: Annotated[str, checked(choice("dirac", "pulse", "spline", "learned"))]
    degree: Annotated[int | None, checked(whole(0, 15))] = None
    pulse: Pulse | None = None
    count: Annotated[int | Literal["auto"] | None, checked(or_word(whole(1, MAX_COUNT), "auto"))] = None
    period: Annotated[Fraction | Literal["auto"], checked(or_word(positive_time, "auto"))]
    near: Span = None
    blades: Annotated[int | None, checked(whole(1, MAX_BLADES))] = None
    repeats: Flag = True
    least_amplitude: Annotated[float | None, checked(number(0))] = None
    sign: Annotated[str, checked(choice(*SIGNS))] = "any"
    bit_rate: Annotated[float | Literal["auto"] | None, checked(or_word(frequency, "auto"))] = None
    frame: Annotated[str | None, checked(_frame)] = None
    msb_first: Flag = False


class KernelSection(Section):
    type: Annotated[str, checked(choice("sms", "sinc", "none"))] = "sms"
    order: Annotated[int, checked(whole(0, 15))] = 0
    harmonics: Annotated[int | None, checked(whole(1, MAX_HARMONICS))] = None
    periods: Annotated[int | None, checked(whole(2, 1000))] = None


class SensorSection(Section):
    type: Annotated[SensorType, checked(choice(*SENSORS))]
    threshold: Annotated[float | tuple[float, ...] | None, checked(one_or_each(number(1e-100)))] = None
    initial: Levels = None
    zero: Levels = None
    refractory: Duration = None
    cutoff: Frequency = None
    light: Annotated[str, checked(choice("log", "linear"))] = "log"
    inputs: Annotated[int | None, checked(whole(1, MAX_SIDE))] = None
    sample_rate: Frequency = None
    calibration: Calibration | None = None

    @property
    def kind(self) -> Sensor:
        return SENSORS[self.type]


class ChannelsSection(Section):
    mode: Annotated[str, checked(choice("simo", "mimo"))] = "simo"
    regions: Regions = ()
    per_pixel: Flag = False


class WindowSection(Section):
    start: Annotated[
        Fraction | Literal["first-event", "trigger"], checked(or_word(units.seconds, "first-event", "trigger"))
    ] = "first-event"
    periods: Annotated[int, checked(whole(1, 100_000))] = 1


class CameraSection(Section):
    biases: Annotated[dict[str, int | tuple[int, int]], checked(_biases)] = Field(default_factory=dict)
    contrast: Annotated[tuple[int, int] | None, checked(each(whole(0, 17), 2, 2))] = None
    readout: Annotated[str | None, checked(choice(*READOUTS))] = None
    crop: Annotated[Region | None, checked(region)] = None
    background_filter: Duration = None
    refractory_filter: Duration = None
    trigger: Annotated[str | None, checked(choice("rising", "falling"))] = None


class SourceSection(Section):
    uri: Annotated[str, checked(text)] = "emu:"
    duration: Span = None
    light: Text = None
    stream: Text = None
    sensor: Text = None
    columns: Text = None
    time_unit: Text = None
    sample_rate: Frequency = None


class StimulusSection(Section):
    delays: Annotated[tuple[float, ...] | None, checked(each(duration, 0, 10_000))] = None
    amplitudes: Annotated[tuple[tuple[float, ...], ...] | None, checked(rows(each(number()), MAX_REGIONS))] = None
    draws: Annotated[int, checked(whole(1, 100_000))] = 1
    seed: Seed = 0
    count: Annotated[int | None, checked(whole(0, MAX_COUNT))] = None
    spacing: Span = None
    period: Span = None
    interval: Span = None
    bit_rate: Frequency = None
    text: Annotated[str | None, checked(_message)] = None
    swing: Annotated[float | None, checked(number(1e-100))] = None
    waveform: Text = None
    sample_rate: Frequency = None


class EmulatorSection(Section):
    seed: Seed = 0
    camera: Annotated[str, checked(choice(*EMULATED_CAMERAS))] = "davis346"
    size: Annotated[tuple[int, int] | None, checked(each(whole(1, 2048), 2, 2))] = None
    lit: Regions = ()
    noise: Amount = None
    loss: Share = None
    drift: Annotated[float, checked(number(-0.2, 0.2))] = 0.0
    unplug_after: Duration = None
    reboot_after: Duration = None
    gain: Annotated[float, checked(number(-100, 100))] = 1.0
    offset: Annotated[float, checked(number(-1024, 1024))] = 0.0
    mismatch: Share = None
    latency: Duration = None
    jitter: Duration = None
    leak_rate: Amount = None
    shot_rate: Amount = None
    hot_share: Share = None
    frame: Duration = None
    bus_rate: Amount = None
    row_time: Duration = None
    room: Annotated[float, checked(number(0, 1000))] = 0.0
    spot: Annotated[float, checked(number(1, 1000))] = 1.0
    flicker: Annotated[float, checked(number(0, 0.99))] = 0.0
    mains: Annotated[int, checked(whole(40, 70))] = 50
    lag: Duration = None
    blades: Annotated[int | None, checked(whole(1, MAX_BLADES))] = None
    speed_up: Annotated[float, checked(number(-1, 1))] = 0.0
    markers: Annotated[tuple[Marker, ...], checked(each(_marker, 0, 64))] = ()


class ExpectSection(Section):
    delay_error: Duration = None
    amplitude_error: Amount = None
    rate_error: Share = None
    ok_share: Annotated[float, checked(number(0, 1))] = 1.0
    losses: Annotated[int, checked(whole(0, 10**9))] = 0
    latency: Duration = None
    any_gain: Annotated[bool | None, checked(flag)] = None
    skip: Annotated[int, checked(whole(0, 10**9))] = 1


class Origin(NamedTuple):
    """Where a rig came from."""

    name: str  # for messages
    folder: Path  # which its paths are relative to
    tables: dict[str, Any]  # as typed, but with the files that decoding needs inlined


class Rig(Section):
    """An experiment, as read by `load_rig`."""

    version: Annotated[int, checked(whole(1, RIG_VERSION))] = RIG_VERSION
    signal: SignalSection
    kernel: KernelSection = Field(default_factory=KernelSection)
    sensor: SensorSection
    channels: ChannelsSection = Field(default_factory=ChannelsSection)
    window: WindowSection = Field(default_factory=WindowSection)
    camera: CameraSection = Field(default_factory=CameraSection)
    source: SourceSection = Field(default_factory=SourceSection)
    stimulus: StimulusSection = Field(default_factory=StimulusSection)
    emulator: EmulatorSection = Field(default_factory=EmulatorSection)
    expect: ExpectSection = Field(default_factory=ExpectSection)
    _origin: Origin = PrivateAttr(Origin("the rig", Path(), {}))

    @property
    def origin(self) -> Origin:
        return self._origin

    def read_from(self, origin: Origin) -> Self:
        self._origin = origin
        return self

    @property
    def has_stimulus(self) -> bool:
        return "stimulus" in self.model_fields_set

    @property
    def emulated_scheme(self) -> Scheme:
        """The device that `emu:` stands for."""
        return SCHEMES["board" if self.sensor.kind.sampled else EMULATED_CAMERAS[self.emulator.camera]]

    @property
    def filtered(self) -> bool:
        """Whether a kernel stands before the sensor."""
        return self.kernel.type != "none" and self.signal.model != "learned"
