"""An array of DVS pixels. Each is followed from event to event, so the cost goes with the events, not with time."""

from dataclasses import dataclass
from math import ceil
from typing import NamedTuple

import numpy as np

from firmware_sim.compiling import compiled, inlined
from firmware_sim.rows import RowArbiter
from firmware_sim.waveform import Periodic

STEP_US = 10_000
PIXEL = np.dtype(
    [(name, "f8") for name in ("due", "crossing", "stray", "leak", "leak_interval", "stray_rate", "off", "on")]
    + [("stamp", "i8"), ("signal", "i4"), ("rising", "i1"), ("hot", "i1")],
    align=True,
)
NORMALS = 1 << 16
LONGEST_QUEUE = 1 << 20


@dataclass(frozen=True)
class PixelModel:
    """A DAVIS346 in good light, at its default biases. Times are in seconds, rates in hertz."""

    on: float = 0.283  # thresholds, in the natural logarithm of the intensity
    off: float = 0.262
    mismatch: float = 0.08  # between pixels, as a share of the threshold
    noise: float = 0.03  # from event to event, likewise
    cutoff: float = 3000.0
    refractory: float = 100e-6  # what the light does meanwhile is lost
    latency: float = 100e-6
    jitter: float = 10e-6
    leak_rate: float = 0.1
    shot_rate: float = 0.1
    hot_share: float = 1e-4
    hot_rate: float = 100.0
    loss: float = 0.0  # the share of events that never leave the chip
    frame: float = 0.0  # the array is read out this often, and an event gets the time of its frame; 0: at once
    bus_rate: float = 0.0  # events queue for a bus that carries this many a second; 0: no limit
    row_time: float = 0.0  # the rows that hold events are read in turn, and each takes this long; 0: all at once


class Events(NamedTuple):
    t: np.ndarray  # microseconds
    x: np.ndarray
    y: np.ndarray
    on: np.ndarray


@compiled
def _prepare(light: np.ndarray, steps_over_tau: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The light behind a first-order filter in its steady state, and where each monotonic run of that ends."""
    signals, count = light.shape
    seen, run_ends = np.empty((signals, count + 1), np.float32), np.empty((signals, count), np.int32)
    for row in range(signals):
        kept = np.exp(-steps_over_tau[row])
        newer = 1 - (1 - kept) / steps_over_tau[row]
        value = 0.0
        for lap in range(2):
            if lap:
                value /= 1 - kept**count
            for i in range(count):
                seen[row, i] = value
                value = kept * value + (1 - kept - newer) * light[row, i] + newer * light[row, (i + 1) % count]
        seen[row, count], run_ends[row, count - 1] = seen[row, 0], count
        heading = 0.0
        for i in range(count - 1, -1, -1):
            change = seen[row, i + 1] - seen[row, i]
            if i < count - 1:
                run_ends[row, i] = i + 1 if change * heading < 0 else run_ends[row, i + 1]
            heading = change if change else heading
    return seen, run_ends


@inlined
def _draw(state: np.ndarray) -> np.uint64:
    """xorshift64*"""
    x = state[0]
    x ^= x >> np.uint64(12)
    x ^= x << np.uint64(25)
    x ^= x >> np.uint64(27)
    state[0] = x
    return np.uint64(x * np.uint64(0x2545F4914F6CDD1D))


@inlined
def _light_time(time: float, speed_up: float) -> float:
    """How far a light has got whose rate changes evenly from time zero on. One that slows down stays at rest."""
    if speed_up == 0 or time <= 0:
        return time
    time = min(time, -1 / speed_up) if speed_up < 0 else time
    return time * (1 + speed_up * time / 2)


@inlined
def _sensor_time(light_time: float, speed_up: float) -> float:
    """The inverse of `_light_time`. It is infinite for what a light that comes to rest never reaches."""
    if speed_up == 0 or light_time <= 0:
        return light_time
    rate_squared = 1 + 2 * speed_up * light_time
    return 2 * light_time / (1 + np.sqrt(rate_squared)) if rate_squared > 0 else np.inf


@compiled
def _simulate(
    pixels: np.ndarray,
    first: int,
    end_us: float,
    seen: np.ndarray,
    run_ends: np.ndarray,
    steps_us: np.ndarray,
    speed_ups: np.ndarray,
    timing: tuple[float, float, float, float, float],
    normals: np.ndarray,
    state: np.ndarray,
    stamps: np.ndarray,
    codes: np.ndarray,
) -> tuple[int, int]:
    """Run the pixels from `first` up to `end_us`, or until the output is full; returns the next pixel and the count."""
    refractory, latency, jitter, noise, loss = timing
    count, filled, mask = run_ends.shape[1], 0, np.uint64(NORMALS - 1)
    for index in range(first, len(pixels)):
        p = pixels[index]
        step_us, speed_up = steps_us[max(p.signal, 0)], speed_ups[max(p.signal, 0)]
        per_us = 1 / step_us
        while p.due < end_us:
            if filled == len(stamps):
                return index, filled
            bits, now, on = _draw(state), p.due, p.rising > 0
            if now != p.crossing:
                on = now == p.leak or p.hot > 0 or bits & np.uint64(1) == 0
            if now >= 0 and (loss == 0 or _draw(state) * 2.0**-64 >= loss):
                p.stamp = max(
                    p.stamp, np.int64(now + max(latency + jitter * normals[bits >> np.uint64(48)], 0.0) + 0.5)
                )
                stamps[filled], codes[filled] = p.stamp, 2 * index + on
                filled += 1
            awake = now + refractory
            if p.stray <= awake:
                p.stray = awake - np.log(_draw(state) * 2.0**-64 + 1e-30) / p.stray_rate
            p.leak, p.crossing = awake + p.leak_interval, np.inf
            if p.signal >= 0:
                row, place = np.uint32(p.signal), _light_time(awake, speed_up) * per_us
                lap = np.floor(place / count) * count
                i = min(np.uint32(place - lap), np.uint32(count - 1))
                reference = seen[row, i] + (place - lap - i) * (seen[row, i + 1] - seen[row, i])
                high = reference + p.on * max(1 + noise * normals[bits >> np.uint64(32) & mask], 0.1)
                low = reference - p.off * max(1 + noise * normals[bits >> np.uint64(16) & mask], 0.1)
                while lap < place + count:
                    j = np.uint32(run_ends[row, i])
                    if seen[row, j] >= high or seen[row, j] <= low:
                        rising = seen[row, j] >= high
                        level, width = high if rising else low, np.uint32(j - i)
                        while width > 1:
                            half = np.uint32(width >> 1)
                            i = np.uint32(i + half * ((seen[row, np.uint32(i + half)] < level) == rising))
                            width = np.uint32(width - half)
                        part = (level - seen[row, i]) / (seen[row, i + 1] - seen[row, i])
                        crossing = _sensor_time((lap + i + part) * step_us, speed_up)
                        p.crossing, p.rising = max(crossing, awake + 0.01), rising
                        break
                    i, lap = (np.uint32(0), lap + count) if j == count else (j, lap)
            p.due = min(p.crossing, p.stray, p.leak)
    return len(pixels), filled


@compiled
def _in_time_order(stamps: np.ndarray, codes: np.ndarray, begin: int, width: int) -> tuple[np.ndarray, ...]:
    """A counting sort of one step's events. Those stamped after it come back apart, as the last two arrays."""
    places = np.zeros(STEP_US + 2, np.uint32)
    for stamp in stamps:
        places[np.uint32(min(stamp - begin, STEP_US) + 1)] += 1
    places = np.cumsum(places).astype(np.uint32)
    due = places[STEP_US]
    t, ordered = np.empty(len(stamps), np.int64), np.empty(len(stamps), np.int32)
    for i in range(len(stamps)):
        slot = np.uint32(min(stamps[i] - begin, STEP_US))
        t[places[slot]], ordered[places[slot]] = stamps[i], codes[i]
        places[slot] += 1
    x, y, on = np.empty(due, np.int16), np.empty(due, np.int16), np.empty(due, np.bool_)
    for i in range(due):
        pixel = np.uint32(ordered[i] >> 1)
        y[i], x[i], on[i] = pixel // np.uint32(width), pixel % np.uint32(width), ordered[i] & 1
    return t[:due], x, y, on, t[due:], ordered[due:]


class PixelArray:
    """`light` is the logarithm of the intensity. `lit_by` gives each pixel's row of it, or -1 for steady light.

    `cycles` gives each row a cycle of its own, in place of the light's. `speed_ups` gives each row the share of its
    first rate that it gains in a second; the photoreceptor's filter is still applied as at that first rate.
    """

    def __init__(
        self,
        model: PixelModel,
        light: Periodic,
        lit_by: np.ndarray,
        seed: int,
        cycles: np.ndarray | None = None,
        speed_ups: np.ndarray | None = None,
    ) -> None:
        random, count = np.random.default_rng(seed), lit_by.size
        step = (np.full(len(light.samples), light.cycle) if cycles is None else cycles) / light.samples.shape[1]
        self._steps_us, self._frame_us = 1e6 * step, 1e6 * model.frame
        self._speed_ups = np.zeros(len(step)) if speed_ups is None else 1e-6 * speed_ups
        self._seen, self._run_ends = _prepare(np.ascontiguousarray(light.samples), 2 * np.pi * model.cutoff * step)
        times_us = (1e6 * time for time in (model.refractory, model.latency, model.jitter))
        self._timing = (*times_us, float(model.noise), float(model.loss))
        self.height, self.width = lit_by.shape
        pixels = self.pixels = np.zeros(count, PIXEL)
        for name in ("off", "on"):
            pixels[name] = getattr(model, name) * np.exp(model.mismatch * random.standard_normal(count))
        pixels["signal"], pixels["hot"] = lit_by.ravel(), random.random(count) < model.hot_share
        pixels["stray_rate"] = 1e-6 * np.where(pixels["hot"], model.hot_rate, model.shot_rate) + 1e-30
        pixels["leak_interval"] = 1e6 / (model.leak_rate * np.exp(0.2 * random.standard_normal(count)) + 1e-24)
        # Each pixel last fired at its own moment before time zero, so they do not all start from one level.
        pixels["due"] = pixels["crossing"] = -1e6 * light.cycle * random.random(count) - 1
        pixels["stray"], dark = random.exponential(1 / pixels["stray_rate"]), pixels["signal"] < 0
        pixels["leak"] = pixels["leak_interval"] * random.random(count)
        pixels["crossing"][dark], pixels["due"][dark] = np.inf, np.minimum(pixels["stray"], pixels["leak"])[dark]
        self._normals, self._state = random.standard_normal(NORMALS), random.integers(1, 1 << 63, 1, np.uint64)
        self._stamps, self._codes = np.empty(1 << 18, np.int64), np.empty(1 << 18, np.int32)
        self._late = np.empty(0, np.int64), np.empty(0, np.int32)
        self._bus_us, self._bus_free_us = 1e6 / model.bus_rate if model.bus_rate else 0.0, 0.0
        self._queued = Events(np.empty(0, np.int64), np.empty(0, np.int16), np.empty(0, np.int16), np.empty(0, bool))
        self._rows = RowArbiter(1e6 * model.row_time, lit_by.shape) if model.row_time else None
        self.now_us = 0

    def cycle_starts(self, cycle_us: float, begin: int, end: int) -> tuple[int, ...]:
        """The times in this span at which the first row's light starts a cycle of this length, in microseconds."""
        speed_up = float(self._speed_ups[0])
        first, last = (ceil(_light_time(float(time), speed_up) / cycle_us) for time in (begin, end))
        starts = (_sensor_time(float(n * cycle_us), speed_up) for n in range(first, last))
        return tuple(round(start) for start in starts if start < np.inf)

    def advance(self) -> Events:
        """The events of the next STEP_US."""
        begin, self.now_us = self.now_us, self.now_us + STEP_US
        stamps, codes, pixel = [self._late[0]], [self._late[1]], 0
        fixed = (
            self._seen,
            self._run_ends,
            self._steps_us,
            self._speed_ups,
            self._timing,
            self._normals,
            self._state,
            self._stamps,
            self._codes,
        )
        while pixel < len(self.pixels):
            pixel, filled = _simulate(self.pixels, pixel, float(self.now_us), *fixed)
            stamps.append(self._read_out(self._stamps[:filled]))
            codes.append(self._codes[:filled].copy())
        t, x, y, on, late_t, late_codes = _in_time_order(
            np.concatenate(stamps), np.concatenate(codes), begin, self.width
        )
        self._late = late_t, late_codes
        events = Events(*self._rows.read((t, x, y, on), self.now_us)) if self._rows else Events(t, x, y, on)
        return self._through_the_bus(events) if self._bus_us else events

    def _through_the_bus(self, events: Events) -> Events:
        """Each event is stamped when its turn comes. Those that find the queue full are lost."""
        events = Events(*(column[: max(0, LONGEST_QUEUE - len(self._queued.t))] for column in events))
        turns = self._bus_us * np.arange(len(events.t))
        stamps = turns + np.maximum.accumulate(np.maximum(events.t - turns, self._bus_free_us))
        self._bus_free_us = stamps[-1] + self._bus_us if len(stamps) else self._bus_free_us
        columns = [np.append(*pair) for pair in zip(self._queued, events._replace(t=stamps.astype(np.int64)))]
        due = int(columns[0].searchsorted(self.now_us))
        self._queued = Events(*(column[due:] for column in columns))
        return Events(*(column[:due] for column in columns))

    def _read_out(self, stamps: np.ndarray) -> np.ndarray:
        if not self._frame_us:
            return stamps.copy()
        return np.ceil(np.ceil(stamps / self._frame_us) * self._frame_us).astype(np.int64)
