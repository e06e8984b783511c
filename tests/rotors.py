"""Random fans and vibrating things among passing objects, and what the product makes of them with no rig.

They are drawn independently of the emulator: each pixel fires where its own noisy light has moved by a threshold.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numba
import numpy as np
from scipy import ndimage

import neurofri_hw
from neurofri_hw.core.events import EventBatch, SourceInfo
from neurofri_hw.decoding import NothingFound, decoded_windows
from tests.lights import spread

SIDE, TABLE, NOISE = 64, 4096, 0.03
INFO = SourceInfo("", "", None, SIDE, SIDE)
Y, X = np.indices((SIDE, SIDE)).reshape(2, -1)


class Scene(NamedTuple):
    events: EventBatch
    hertz: float = 0.0  # at time 0
    ramp: float = 0.0  # the share by which it grows in a second
    latency: float = 0.0  # the pixels' mean
    label: str = ""

    def cycles(self, times):
        return self.hertz * (times + self.ramp * times**2 / 2)

    def rate_seen_at(self, time):
        return self.hertz * (1 + self.ramp * (time - self.latency))

    def results(self, every_light=False):
        try:
            return [one.result for one in decoded_windows(iter([self.events]), INFO, None, None, every_light)]
        except NothingFound:
            return []


@numba.njit
def _crossings(profile, places, shifts, step, thresholds, seed):
    """Rows of time, pixel and polarity. Each pixel sees `profile` at its place plus the shift of the moment."""
    np.random.seed(seed)
    rows = []
    for pixel in range(len(places)):
        before = level = 0.0
        threshold = thresholds[pixel]
        for n in range(len(shifts)):
            place = (places[pixel] + shifts[n]) % 1 * TABLE
            whole = int(place) % TABLE
            now = profile[whole] + (place - int(place)) * (profile[(whole + 1) % TABLE] - profile[whole])
            now += NOISE * np.random.randn()
            level = level if n else now + threshold * (np.random.random() - 0.5)
            while abs(now - level) >= threshold:
                level += threshold * np.sign(now - level)
                rows.append(((n - 1 + (level - before) / (now - before)) * step, 1.0 * pixel, 1.0 * (now > before)))
            before = now
    return np.array(rows).reshape(-1, 3) if len(rows) else np.empty((0, 3))


def _seen(profile, mask, places, shifts, step, random):
    pixels = np.flatnonzero(mask)
    thresholds = 0.3 * np.exp(0.12 * random.normal(size=len(pixels)))
    rows = _crossings(profile, places[pixels], shifts, step, thresholds, random.integers(1 << 30))
    rows[:, 1] = pixels[rows[:, 1].astype(int)]
    return rows


def _texture(random, smoothness):
    texture = ndimage.gaussian_filter1d(random.normal(size=TABLE), smoothness, mode="wrap")
    return texture / texture.std()


def _across(random):
    """Each pixel's distance along a random direction, in sensor widths."""
    angle = random.uniform(0, np.pi)
    return (X * np.cos(angle) + Y * np.sin(angle)) / SIDE


def _clutter(rows, length, random):
    """Textured things that sway at random, and one that passes in front of everything. Then noise and hot pixels."""
    times, parts = np.arange(0, length, 2e-3), []
    for _ in range(random.integers(1, 4)):
        walk = ndimage.gaussian_filter1d(random.normal(size=len(times)), spread(random, 10, 100)).cumsum()
        walk *= spread(random, 2, 12) / SIDE * 2e-3 / np.diff(walk).std()
        mask = np.hypot(X - random.uniform(0, SIDE), Y - random.uniform(0, SIDE)) < random.uniform(6, 20)
        mask[np.unique(rows[:, 1]).astype(int)] = False
        parts.append(_seen(0.6 * _texture(random, 20), mask, _across(random) / 4, walk / 4, 2e-3, random))
    start, speed, across = random.uniform(0, length), SIDE / random.uniform(0.2, 0.6) / length, _across(random) * SIDE
    across += 10 * ndimage.gaussian_filter(random.normal(size=(SIDE, SIDE)), 3).ravel()  # its outline is uneven
    body = 0.6 * _texture(random, 4) * (np.arange(TABLE) < TABLE / 256)  # four pixels wide
    behind = (across[rows[:, 1].astype(int)] - speed * (rows[:, 0] - start)) % (16 * SIDE) < 4
    parts.append(_seen(body, X >= 0, across / (16 * SIDE), -speed * (times - start) / (16 * SIDE), 2e-3, random))
    for part in parts:  # or the steps of the drawing would be a rhythm
        part[:, 0] += 2e-3 * random.random(len(part))
    count = random.poisson(spread(random, 0.1, 3) * SIDE**2 * length)
    noise = np.column_stack((length * random.random(count), random.choice(SIDE**2, count), random.random(count) < 0.6))
    hot = np.arange(0, length, 1 / spread(random, 20, 500))
    parts += [noise, np.column_stack((hot, np.full(len(hot), random.integers(SIDE**2)), np.ones(len(hot))))]
    return np.concatenate([rows[~behind], *parts])


def batch_of(rows, length, latency, random):
    times = rows[:, 0] + random.exponential(latency, len(rows))
    order = np.argsort(times)
    order = order[(times[order] >= 0) & (times[order] < length)]
    pixels = rows[order, 1].astype(int)
    return EventBatch.of(np.rint(times[order] * 1e6), X[pixels], Y[pixels], rows[order, 2] > 0)


def _fan(cycles, step, random):
    """The rate is that at which blades pass. They are not quite alike."""
    blades, radius = random.integers(2, 10), random.uniform(7, 16)
    x, y = X - random.uniform(radius, SIDE - radius), Y - random.uniform(radius, SIDE - radius)
    around = np.arange(TABLE) / TABLE * blades
    profile = (around % 1 < random.uniform(0.2, 0.7)) * (1 + 0.05 * random.normal(size=blades))[around.astype(int)]
    profile = random.uniform(0.7, 1.5) * ndimage.gaussian_filter1d(profile, TABLE / blades / 30, mode="wrap")
    places = np.arctan2(y, x) / (2 * np.pi) + random.uniform(0, 0.01) * np.hypot(x, y)  # the blades are swept
    mask = (np.hypot(x, y) < radius) & (np.hypot(x, y) > radius / 4)
    return _seen(profile, mask, places, cycles / blades, step, random), f"{blades} blades, radius {radius:.0f}"


def _vibration(cycles, step, random):
    swing, size = spread(random, 0.7, 4), random.uniform(6, 14)
    mask = np.maximum(abs(X - random.uniform(size, SIDE - size)), abs(Y - random.uniform(size, SIDE - size))) < size
    shifts = swing / SIDE * (np.sin(2 * np.pi * cycles) + random.uniform(0, 0.2) * np.sin(4 * np.pi * cycles + 1))
    profile = 0.5 * _texture(random, random.uniform(1, 2) * TABLE / SIDE)
    return _seen(profile, mask, _across(random), shifts, step, random), f"swing {swing:.1f}, size {size:.0f}"


def moving(random, kind="fan", changing=False, hertz=None, length=None, cluttered=True, latency=None):
    """It lasts 80 periods or more. One that changes does so by up to 20 % a second, and by 40 % in all."""
    hertz = hertz or (spread(random, 20, 400) if kind == "fan" else spread(random, 8, 200))
    length = length or max(80 / hertz, 0.6)
    ramp = changing * random.choice([-1, 1]) * random.uniform(0.25, 1) * min(0.2, 0.4 / length)
    step, scene = 1 / hertz / 48, Scene(EventBatch.of(), hertz, ramp)
    rows, label = {"fan": _fan, "vibration": _vibration}[kind](scene.cycles(np.arange(0, length, step)), step, random)
    rows = _clutter(rows, length, random) if cluttered else rows
    latency = latency or spread(random, 20e-6, 150e-6)
    return Scene(batch_of(rows, length, latency, random), hertz, ramp, latency, f"{hertz:.5g} Hz, {ramp:.3f}, {label}")


def still(random, length=4.0):
    """Nothing in it repeats."""
    return Scene(batch_of(_clutter(np.empty((0, 3)), length, random), length, 1e-4, random))


@dataclass
class Score:
    scenes: int = 0
    missed: int = 0  # scenes with no rate, or another than a harmonic
    harmonics: int = 0  # scenes whose rate is a multiple or a fraction of the true one
    windows: int = 0
    ok: int = 0
    rate_errors: list = field(default_factory=list)  # as shares of the rate
    rate_sigmas: list = field(default_factory=list)
    delay_sigmas: list = field(default_factory=list)

    def add(self, scene):
        """A stretch's true rate is its mean. One offset of the delays is forgiven, since a pattern has no true zero."""
        results, self.scenes = scene.results(), self.scenes + 1
        lights = neurofri_hw.summarise(results).lights
        if not lights or not lights[0]["stretches"]:
            self.missed += 1
            return self
        longest = max(lights[0]["stretches"], key=lambda one: one["to_s"] - one["from_s"])
        true = scene.rate_seen_at((longest["from_s"] + longest["to_s"]) / 2)
        ratio = max(longest["rate_hz"] / true, true / longest["rate_hz"])
        if ratio > 1.05:
            is_harmonic = abs(ratio / round(ratio) - 1) < 0.05
            self.harmonics, self.missed = self.harmonics + is_harmonic, self.missed + (not is_harmonic)
            return self
        self.rate_errors.append(longest["rate_hz"] / true - 1)
        self.rate_sigmas.append((longest["rate_hz"] - true) / longest["rate_std_hz"])
        good = [one for one in results if one.delays_s]
        self.windows, self.ok = self.windows + sum(not one.partial for one in results), self.ok + len(good)
        rows = np.array(
            [
                (one.start_s + (one.folds - 1) // 2 * one.period_s + delay, std / one.period_s, amplitude > 0)
                for one in good
                for delay, std, amplitude in zip(one.delays_s, one.delay_std_s, one.amplitudes[0])
            ]
        )
        for rising in set(rows[:, 2]):  # a lone edge that vibrates is taken for a lamp, with a rise and a fall
            times, stds, _ = rows[rows[:, 2] == rising].T
            turns = np.exp(2j * np.pi * scene.cycles(times - scene.latency))
            self.delay_sigmas += list(np.angle(turns / (turns @ stds**-2)) / (2 * np.pi) / stds)
        return self

    @property
    def rate_coverage(self):
        return float(np.mean(np.abs(self.rate_sigmas) < 1.96))

    @property
    def delay_coverage(self):
        return float(np.mean(np.abs(self.delay_sigmas) < 1.96))

    @property
    def wild(self):
        return int(np.sum(np.abs(self.delay_sigmas) > 6))


def trial(draws, seed=0, **options):
    score = Score()
    for draw in range(draws):
        score.add(moving(np.random.default_rng([seed, draw]), **options))
    return score
