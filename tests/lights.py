"""Random lights with no kernel, and what the decoder makes of them. The tests take a few; the benchmark many.

They are seen by the emulated pixels, or drawn from the rate model itself, whose Cramer-Rao bound is known.
"""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from firmware_sim.dvs import PixelArray, PixelModel
from firmware_sim.waveform import Periodic
from neurofri_hw.core.events import EventBatch, SourceInfo, join
from neurofri_hw.rig.load import build_rig
from tests.streams import decoded

STEPS = {"model": "spline", "degree": 0}
TIME_STEPS_US = (1, 1, 1, 20, 60, 200)


def rig_of(signal, **sections):
    return build_rig({"signal": signal, "kernel": {"type": "none"}, "sensor": {"type": "dvs"}} | sections, "r", Path())


KEYED = rig_of(STEPS | {"count": "auto", "repeats": False, "period": 0.02})


class Scene(NamedTuple):
    rig: object
    events: EventBatch
    times: np.ndarray  # of the true edges, or of a flicker's brightest moments
    signs: np.ndarray
    bounds: dict | None = None  # by sign, where the events come from the rate model
    label: str = ""

    @property
    def results(self):
        return decoded([self.events], self.rig, SourceInfo("", "", None, int(self.events.x.max()) + 1, 1))


def on_grid(events, step_us):
    return replace(events, t=(np.ceil(np.ceil(events.t / step_us) * step_us)).astype(np.int64))


def from_columns(times, channels, on):
    order = np.argsort(times, kind="stable")
    return EventBatch.of(np.rint(times[order] * 1e6), channels[order], 0, on[order])


def with_motion(events, rate, pixels, random, length=None):
    """Events of both polarities at a rate that swells and fades over tenths of a second, as passing objects give."""
    length = length or events.t[-1] / 1e6
    times = random.uniform(0, length, random.poisson(2 * rate * length))
    times = times[random.random(len(times)) < np.sin(np.pi * times / random.uniform(0.2, 0.6) + random.random()) ** 2]
    more = times, random.integers(0, pixels, len(times)), random.random(len(times)) < random.uniform(0.35, 0.65)
    return from_columns(*map(np.concatenate, zip((events.t / 1e6, events.x, events.on), more)))


def through_pixels(light, cycle, length, pixels, random, **model):
    """`light` is one cycle of the logarithm of the intensity. The pixels are numbered along one row."""
    across = int(pixels**0.5) if model.get("row_time") else pixels
    lit = np.zeros((pixels // across, across), int)
    array = PixelArray(PixelModel(0.22, 0.19, **model), Periodic(light[None], cycle), lit, random.integers(1 << 60))
    settled = round(cycle * 1e6) * (cycle < length)  # the light was on before the recording began
    events = join([EventBatch(*array.advance()) for _ in range(int(length * 100 + settled / 1e4) + 1)])
    events = replace(events, x=events.x + across * events.y, y=0 * events.y)
    return replace(events, t=events.t - settled).select(events.t >= settled)


def burst(times, rise, decay):
    """The density of a Gaussian front with an exponential tail."""
    from scipy.stats import exponnorm

    return exponnorm.pdf(times, decay / rise, scale=rise)


def from_rates(times, signs, size, rise, decay, background, pixels, random):
    """Poisson events: each burst is cut off by the next edge. Also gives the bound for an uncut edge of each sign."""
    columns, bounds, ends = [], {}, np.append(times[1:], times[-1] + 10 * decay)
    for sign, slower in ((1, 1.0), (-1, 1.5)):
        edges = np.repeat(np.flatnonzero(signs == sign), random.poisson(size, (signs == sign).sum()))
        own = times[edges] + slower * (rise * random.normal(size=len(edges)) + random.exponential(decay, len(edges)))
        own = np.append(own[own < ends[edges]], random.uniform(0, ends[-1], random.poisson(background * ends[-1])))
        columns.append((own, random.integers(0, pixels, len(own)), np.full(len(own), sign > 0)))
        grid = slower * np.linspace(-6 * rise, 12 * decay + 6 * rise, 20_000)
        rate = background + size * burst(grid, slower * rise, slower * decay)
        bounds[sign] = np.trapezoid(np.gradient(rate, grid) ** 2 / rate, grid) ** -0.5
    return from_columns(*map(np.concatenate, zip(*columns))), bounds


def spread(random, low, high):
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def _switched(rig, times, signs, cycle, length, shortest, random, model, row_time=0.0):
    """A light that is off at first and is switched at these times, which repeat after `cycle`."""
    pixels, step = int(spread(random, 6, 600)), random.choice([g for g in TIME_STEPS_US if g < 1e6 * shortest / 4])
    laps = np.arange(int((length + 0.02 * (not model)) / cycle) + 1)[:, None]
    every, every_sign, bounds = (times + cycle * laps).ravel(), np.tile(signs, len(laps)), None
    if model:
        rise = min(spread(random, 10e-6, 60e-6), shortest / 12)
        size, decay = spread(random, 40, 1000), rise * spread(random, 3, 10)
        events, bounds = from_rates(every, every_sign, size, rise, decay, 0.03 * size / shortest, pixels, random)
        label, step = f"size {size:.0f} rise {rise:.2g} decay {decay:.2g}", 1
    else:
        samples = int(cycle / 0.5e-6)
        light = np.append(0, np.cumsum(signs))[times.searchsorted((np.arange(samples) + 0.5) * cycle / samples)]
        swing, cutoff = spread(random, 0.6, 3), spread(random, min(max(300, 1 / shortest), 3000), 5000)
        pixel = {"cutoff": cutoff, "refractory": spread(random, 10e-6, min(300e-6, shortest / 4)), "row_time": row_time}
        events = through_pixels(swing * light, cycle, length, pixels, random, shot_rate=spread(random, 0.1, 5), **pixel)
        label = f"swing {swing:.2g} {pixel}"
    if pooled := random.random() < 0.25:
        events = replace(events, x=np.zeros_like(events.x))
    label = f"{label} pixels {pixels} pooled {pooled} step {step} shortest {shortest:.2g}"
    return Scene(rig, on_grid(events, step), every, every_sign, bounds, label)


def lamp(random, windows=50, model=False, row_time=0.0):
    period, duty = spread(random, 2e-3, 30e-3), random.uniform(0.2, 0.8)
    times = period * (random.uniform(0.02, 0.18) + np.array([0, duty]))
    rig = rig_of(STEPS | {"count": "auto", "period": "auto" if period * windows > 0.2 else period})
    return _switched(
        rig, times, np.array([1, -1]), period, windows * period, period * min(duty, 1 - duty), random, model, row_time
    )


def beacon(random, windows=25, model=False, row_time=0.0):
    bit, length = 1 / spread(random, 300, 3000), 0.02 * windows
    changes = np.diff(np.concatenate(([0], random.integers(0, 2, int(length / bit) - 2), [0])))
    return _switched(
        KEYED, bit * (1 + np.flatnonzero(changes)), changes[changes != 0], length, length, bit, random, model, row_time
    )


def flicker(random, windows=50, model=False):
    """Smooth, with a second harmonic, and half of the time under motion as busy as itself."""
    period, pixels, bounds = spread(random, 5e-3, 20e-3), int(spread(random, 40, 2000)), None
    phases, length, second = np.arange(4096) / 4096, windows * period, random.uniform(0, 0.25)
    light = np.cos(2 * np.pi * phases) + second * np.cos(4 * np.pi * phases + random.uniform(0, 7))
    if model:
        size, depth, slope = spread(random, 300, 5000), random.uniform(0.5, 0.9), np.gradient(light)
        rates = 1 + depth * np.array([[-1], [1]]) * slope / np.abs(slope).max()
        count = random.poisson(2 * size * windows)
        times, on = random.uniform(0, length, count), random.random(count) < 0.5
        kept = 2 * random.random(count) < rates[on.astype(int), (times / period % 1 * 4096).astype(int)]
        events, step = from_columns(times[kept], random.integers(0, pixels, kept.sum()), on[kept]), 1
        bounds = {1: period * (size / 2 * (np.gradient(rates, phases, axis=1) ** 2 / rates).mean(axis=1).sum()) ** -0.5}
    else:
        pixel = {"cutoff": spread(random, 300, 3000), "shot_rate": spread(random, 0.1, 20), "mismatch": 0.15}
        events = through_pixels(spread(random, 0.3, 1) * light, period, length, pixels, random, **pixel)
        step = random.choice(TIME_STEPS_US)
        if random.random() < 0.5:
            events = with_motion(events, len(events) / length, pixels, random)
    rig = rig_of({"model": "learned", "period": "auto" if length > 0.2 else period})
    times = period * np.arange(-1, windows + 4)
    return Scene(rig, on_grid(events, step), times, np.ones(len(times)), bounds, f"pixels {pixels} step {step}")


@dataclass
class Score:
    windows: int = 0
    ok: int = 0
    wild: int = 0  # ok windows with a delay over 6 standard deviations off, or with a false edge
    missed: int = 0  # true edges that an ok window lacks
    sigmas: list = field(default_factory=list)
    over_bound: list = field(default_factory=list)
    reasons: list = field(default_factory=list)

    @property
    def coverage(self):
        return float(np.mean(np.abs(self.sigmas) < 1.96))

    @property
    def bound_ratio(self):
        return float(np.sqrt(np.mean(np.square(self.over_bound))))

    def add(self, scene):
        """One latency for each sign is forgiven. The first and last windows, being cut, may be refused."""
        results = scene.results
        results = [r for r in results if r.ok or (r.window and not r.partial)]
        self.windows += len(results)
        self.reasons += [result.reason for result in results if not result.ok]
        good = [result for result in results if result.ok]
        self.ok += len(good)
        rows = [
            (r.start_s + d, s, a, r.window) for r in good for d, s, a in zip(r.delays_s, r.delay_std_s, r.amplitudes[0])
        ]
        found, wild = np.array(rows).reshape(-1, 4), set()
        for sign in {*scene.signs, *np.sign(found[:, 2])}:
            times, stds, _, windows = found[np.sign(found[:, 2]) == sign].T
            truth = scene.times[scene.signs == sign]
            if not len(times):
                continue
            if not len(truth):
                wild |= set(windows)
                continue
            latency = np.median(_nearest(times, truth))
            errors = _nearest(times - latency, truth)
            errors -= np.mean(errors[np.abs(errors) < 6 * stds]) if (np.abs(errors) < 6 * stds).any() else 0
            self.sigmas += list(errors / stds)
            self.over_bound += list(errors / scene.bounds[sign]) if scene.bounds else []
            wild |= set(windows[np.abs(errors) > 6 * stds])
            if not scene.rig.signal.repeats:
                inside = sum(
                    (truth + latency > r.start_s) & (truth + latency < r.start_s + r.period_s) for r in good[1:-1]
                )
                self.missed += int(
                    (np.abs(_nearest(truth[inside > np.zeros(len(truth))] + latency, times)) > 150e-6).sum()
                )
        self.wild += len(wild)
        return self


def _nearest(times, others):
    apart = times[:, None] - others
    return apart[np.arange(len(times)), np.abs(apart).argmin(axis=1)]


def trial(light, draws, seed=0, **options):
    score = Score()
    for draw in range(draws):
        score.add(light(np.random.default_rng([seed, draw]), **options))
    return score
