"""The rig's sensor, emulated: `emu:` and `neurofri emulate`."""

import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from firmware_sim.analog import Analog, FrontEnd
from firmware_sim.compiling import UNCACHED
from firmware_sim.dvs import Events, PixelArray, PixelModel
from firmware_sim.edvs import Edvs
from firmware_sim.room import Room
from firmware_sim.rotor import Rotor
from firmware_sim.serial_device import FaultyLine, InProcessPort, LineFaults, SerialDevice, WiredBoard
from firmware_sim.waveform import Periodic
from neurofri_hw.acquire.ideal_source import IdealSource
from neurofri_hw.core.compiling import keep_on_disk
from neurofri_hw.core.errors import DeviceError, RigError
from neurofri_hw.core.events import EventBatch, SourceInfo
from neurofri_hw.core.source import Source
from neurofri_hw.devices.board.driver import BoardSource
from neurofri_hw.devices.edvs.driver import EdvsSource
from neurofri_hw.rig.load import amended
from neurofri_hw.rig.schema import Region, Rig
from neurofri_hw.rig.to_plan import thresholds_of
from neurofri_hw.stimulus.board_setup import board_settings, zeros_of
from neurofri_hw.stimulus.signal import Stimulus

NAME, CAMERA_NAME = "emu:", "DAVIS346_emulated"
SIZES = {"davis346": (346, 260), "edvs": (128, 128)}
PATCH = 12  # the side of the lit square, where the rig names no region
FAN_PATCH = 48  # and of a fan's
IMBALANCE = 0.04  # ON thresholds are this much above nominal, and OFF ones below, as on a DAVIS346

for _function in UNCACHED:
    keep_on_disk(_function)


def open_emulated(rig: Rig, stimulus: Stimulus, draw: int, duration: float | None) -> Source:
    """Serial devices are reached through their real drivers."""
    if rig.sensor.kind.exact:
        return IdealSource(rig, stimulus, duration)
    source: Source
    if rig.sensor.kind.sampled:
        # A board whose clock drifts against the signal is not the one that plays it.
        settings = partial(board_settings, rig, None if rig.emulator.drift else stimulus)
        source = BoardSource(InProcessPort(serial_device(rig, stimulus, draw)), NAME, settings)
    elif rig.emulated_scheme.on_a_port:
        source = EdvsSource(InProcessPort(serial_device(rig, stimulus, draw), 0.02), NAME)
    else:
        source = EmulatedCamera(rig, stimulus, draw)
    source.info = replace(source.info, live=False)
    return source


def compile_for(rig: Rig, stimulus: Stimulus) -> None:
    """A short run beforehand, so that a served device does not stall when it is first spoken to."""
    calm = amended(rig, emulator={"unplug_after": None, "reboot_after": None, "loss": None})
    with open_emulated(calm, stimulus, 0, None) as source:
        list(islice(source, 3))


def serial_device(rig: Rig, stimulus: Stimulus, draw: int = 0) -> SerialDevice:
    wanted, random = rig.emulator, np.random.default_rng([rig.emulator.seed, draw])
    device: SerialDevice
    if rig.sensor.kind.camera:
        device = Edvs(pixel_array(rig, stimulus, draw))
    else:
        analog = Analog(wanted.gain, wanted.offset, clock_error=wanted.drift, cutoff=rig.sensor.cutoff)
        analog = analog if wanted.noise is None else replace(analog, noise=wanted.noise)
        looped_back = rig.has_stimulus and rig.sensor.cutoff and stimulus.signals <= 2 and not wanted.drift
        signal = Periodic(stimulus.samples + zeros_of(stimulus)[:, None] + 0.5, stimulus.cycle)
        device = WiredBoard(FrontEnd(analog, None if looped_back else signal, random))
    return FaultyLine(device, LineFaults(wanted.loss or 0.0, wanted.reboot_after, wanted.unplug_after), random)


def pixel_array(rig: Rig, stimulus: Stimulus, draw: int = 0) -> PixelArray:
    wanted, sensor, threshold = rig.emulator, rig.sensor, float(thresholds_of(rig).mean())
    changes = {
        key: getattr(wanted, key)
        for key in (
            "noise",
            "mismatch",
            "latency",
            "jitter",
            "leak_rate",
            "shot_rate",
            "hot_share",
            "frame",
            "bus_rate",
            "row_time",
        )
    }
    changes |= {
        "cutoff": sensor.cutoff,
        "refractory": sensor.refractory,
        "loss": None if rig.emulated_scheme.on_a_port else wanted.loss,
    }
    model = PixelModel(threshold * (1 + IMBALANCE), threshold * (1 - IMBALANCE))
    model = replace(model, **{key: value for key, value in changes.items() if value is not None})
    room = Room(wanted.room, wanted.spot, wanted.flicker, wanted.mains, wanted.lag or 0.0)
    seed = int(np.random.default_rng([wanted.seed, draw]).integers(1 << 62))
    intensity = stimulus.intensity(stimulus.samples, sensor.light)
    if wanted.blades:
        intensity, lit_by = _fans(rig, wanted.blades, float(np.ptp(np.log(intensity))), room)
    else:
        lit_by = _lit_by(rig, stimulus.signals, room)
    light = room.seen(Periodic(intensity, stimulus.cycle * (1 + wanted.drift)), phase=seed / (1 << 62))
    rows, cycles = [light.samples], [light.cycle] * len(light.samples)
    phases = (np.arange(light.samples.shape[1]) + 0.5) / light.samples.shape[1]
    for marker in wanted.markers:
        _area(rig, lit_by, marker.region)[:] = len(cycles)
        rows.append(np.ptp(light.samples) * (phases < marker.duty)[None])
        cycles.append(1 / marker.rate)
    speed_ups = np.repeat([wanted.speed_up, 0.0], [len(light.samples), len(wanted.markers)])
    return PixelArray(model, Periodic(np.concatenate(rows), light.cycle), lit_by, seed, np.array(cycles), speed_ups)


def _area(rig: Rig, image: np.ndarray, region: tuple[int, ...]) -> np.ndarray:
    (x, y, w, h), (height, width) = region, image.shape
    if x + w > width or y + h > height:
        outside = f"the region {list(region)} reaches outside the emulated {width}x{height} sensor"
        raise RigError(f"{rig.origin.name}: {outside}; move it, or raise emulator.size")
    return image[y : y + h, x : x + w]


def _unlit(rig: Rig, patch: int) -> tuple[np.ndarray, Region]:
    """The sensor in steady light, and a square of this side in its middle."""
    width, height = (None if rig.emulated_scheme.on_a_port else rig.emulator.size) or SIZES[rig.emulator.camera]
    middle = (max(0, (width - patch) // 2), max(0, (height - patch) // 2), min(patch, width), min(patch, height))
    return np.full((height, width), -1), middle


def _fans(rig: Rig, blades: int, contrast: float, room: Room) -> tuple[np.ndarray, np.ndarray]:
    """A rotor in each region: the rows of their light, and each pixel's row once the room has had its part."""
    lit_by, middle = _unlit(rig, FAN_PATCH)
    rows: list[np.ndarray] = []
    first_rows: dict[float, int] = {}  # rotors of one size share their rows
    for region in rig.emulator.lit or rig.channels.regions or (middle,):
        area = _area(rig, lit_by, region)
        rotor = Rotor(blades, *area.shape)
        if min(area.shape) < rotor.smallest_side:
            cause = f"the region {list(region)} is too small to show {blades} blades"
            remedy = f"give fewer, or a region of at least {rotor.smallest_side} pixels each way"
            raise RigError(f"{rig.origin.name}: emulator.blades: {cause}; {remedy}")
        if rotor.radius not in first_rows:
            first_rows[rotor.radius] = sum(map(len, rows))
            rows.append(rotor.intensity(contrast))
        own = rotor.rows()
        swept = (first_rows[rotor.radius] + own) * len(room.gains) + room.levels(*area.shape)
        area[own >= 0] = swept[own >= 0]
    return np.concatenate(rows), lit_by


def _lit_by(rig: Rig, signals: int, room: Room) -> np.ndarray:
    lit_by, middle = _unlit(rig, PATCH)
    height, width = lit_by.shape
    everything = ((0, 0, width, height),) if signals > 1 else (middle,)
    regions, first = rig.emulator.lit or rig.channels.regions or everything, 0
    per_pixel = rig.channels.per_pixel or not rig.channels.regions
    for x, y, w, h in regions:
        signal = (first + np.arange(w * h).reshape(h, w) * per_pixel) % signals
        _area(rig, lit_by, (x, y, w, h))[:] = signal * len(room.gains) + room.levels(h, w)
        first += w * h if per_pixel else 1
    return lit_by


class EmulatedCamera(Source):
    """The light's sync output is wired to the camera's trigger input. A fan's fires as each blade passes."""

    def __init__(self, rig: Rig, stimulus: Stimulus, draw: int) -> None:
        super().__init__()
        self._pixels, self._unplug_after = pixel_array(rig, stimulus, draw), rig.emulator.unplug_after
        self._cycle_us = 1e6 * stimulus.cycle * (1 + rig.emulator.drift)
        size = self._pixels.width, self._pixels.height
        self.info = SourceInfo(NAME, "emulated camera", CAMERA_NAME, *size, has_triggers=True)

    def _read(self) -> Iterator[EventBatch]:
        while self._unplug_after is None or self._pixels.now_us < 1e6 * self._unplug_after:
            begin, events, end = self._pixels.now_us, self._pixels.advance(), self._pixels.now_us
            yield EventBatch(*events, triggers=self._pixels.cycle_starts(self._cycle_us, begin, end), until=end)
        raise DeviceError(f"{NAME} the camera was unplugged, as emulator.unplug_after asks; remove it to run on")


def paced_steps(pixels: PixelArray, duration: float | None) -> Iterator[Events]:
    """The array's events, no sooner than they would happen."""
    started = time.monotonic()
    while duration is None or pixels.now_us < 1e6 * duration:
        events = pixels.advance()
        time.sleep(max(0.0, started + pixels.now_us / 1e6 - time.monotonic()))
        yield events
