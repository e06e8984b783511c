"""One small window, wide ones, many pixels and signals, the emulators, and compiling."""

import os
import time
from dataclasses import replace
from functools import partial
from itertools import islice
from unittest.mock import patch

import numpy as np

from neurofri_hw import decode, fri, open_source
from neurofri_hw.acquire.emulation import pixel_array
from neurofri_hw.fri.problem import Observation, Problem
from neurofri_hw.fri.solvers import estimator_for
from neurofri_hw.stimulus.signal import stimulus_of
from tests.benchmarks.common import NEUROFRI, Row, camera_rig, emulated, seconds, timed
from tests.draws import K, M, noisy_levels, random_signal, rig_for
from tests.needs import ROOT


def plain_algorithm_1(times, levels):
    """The paper's steps in NumPy, with nothing else."""
    harmonics = np.arange(-M, M + 1)
    series = np.linalg.lstsq(np.exp(2j * np.pi * np.outer(times, harmonics)), levels)[0]
    annihilator = np.linalg.svd(series[np.arange(K, 2 * M + 1)[:, None] - np.arange(K + 1)])[2][-1].conj()
    delays = -np.angle(np.roots(annihilator)) / (2 * np.pi) % 1
    return delays, np.linalg.lstsq(np.exp(-2j * np.pi * np.outer(harmonics, delays)), series)[0]


def window(folder):
    random, problem, times, sizes = np.random.default_rng(0), Problem(fri.Dirac(), 1.0, K, M), [], []
    for _ in range(500):
        signal = random_signal(random)
        last, events = (noisy_levels(signal, 0.2, random) for _ in range(2))
        warm, marks = estimator_for(problem), []
        warm.fit(Observation.of([[last]], 1.0))
        for estimator in (estimator_for(problem), warm):
            observation = Observation.of([[events]], 1.0)
            started = time.perf_counter()
            estimator.fit(observation)
            marks.append(time.perf_counter() - started)
        times.append([*marks, seconds(lambda events=events: plain_algorithm_1(events.times, events.levels), 1)])
        sizes.append(len(events.times))
    cold, warm, plain = 1e3 * np.median(times, axis=0)
    for name, taken in (("cold", cold), ("warm", warm)):
        work = f"One window of {np.median(sizes):.0f} events, {name}"
        yield Row(work, f"{taken:.2f} ms", f"{taken / plain:.1f} x plain NumPy Algorithm 1 ({plain:.2f} ms)")


def cold(folder):
    for noise in (0.02, 0.5):
        random, times = np.random.default_rng(0), []
        for _ in range(200):
            events = noisy_levels(random_signal(random), noise, random)
            ours = seconds(partial(fri.recover, [[events]], fri.Dirac(), 1.0, K, M), 2)
            times.append((ours, seconds(partial(plain_algorithm_1, events.times, events.levels), 2)))
        ours, plain = 1e3 * np.median(times, axis=0)
        yield Row(
            f"`fri.recover` at a noise of {noise} C", f"{ours:.2f} ms", f"{ours / plain:.1f} x plain NumPy Algorithm 1"
        )


def widest(folder, count=50, harmonics=75):
    random = np.random.default_rng(0)
    delays = (np.arange(count) + random.uniform(0.2, 0.8, count)) / count
    signal = fri.Signal(fri.Dirac(), 1.0, delays, random.uniform(0.5, 1, count) * random.choice([-1, 1], count))
    filtered = signal.filtered(harmonics)
    events = fri.encode(filtered, filtered.swing() / 20)
    exact = fri.t_transform(events.polarities, events.threshold, events.initial)
    events = events._replace(levels=exact + 0.2 * events.threshold * random.standard_normal(len(exact)), initial=None)
    recover = partial(fri.recover, [[events]], fri.Dirac(), 1.0, count, harmonics, sensor="board")
    yield Row(f"One cold window at K = {count}, M = {harmonics}", f"{recover().status}, in {seconds(recover):.2f} s")


class Played:
    """So many periods of an emulated camera, held in memory as a source."""

    def __init__(self, rig, periods):
        info, batches = emulated(rig, periods)
        self.rig, self.info, self.batches = rig, replace(info, rig_text=None), list(batches)

    def __iter__(self):
        return iter(self.batches)

    def timing(self):
        """Through `decode`, to each window's result. Returns the share of real time, and that in words."""
        oks = [result.ok for result in decode(self, self.rig)]
        each = seconds(lambda: sum(1 for _ in decode(self, self.rig))) / len(self.batches)
        return each / self.rig.signal.period, f"{1e3 * each:.0f} ms a window; {sum(oks)} of {len(oks)} ok"


def crowded(folder):
    rig = rig_for("dvs", signal={"count": 32}, kernel={"harmonics": 48}, stimulus={"swing": 3})
    share, measured = Played(rig, 20).timing()
    yield Row("K = 32, M = 48, T = 100 ms, 64 pixels", measured, f"{share:.2f} x real time")


def simo(folder):
    share, measured = Played(camera_rig(20_000), 10).timing()
    yield Row("SIMO, 20,000 pixels, T = 100 ms, from memory", measured, f"{share:.2f} x real time")


def mimo(folder):
    shares = {}
    for signals in (1024, 4096, 16384):
        shares[signals], measured = Played(camera_rig(signals, mode="mimo", per_pixel=True), 20).timing()
        each = shares[signals] / signals / (shares[1024] / 1024)
        beside = f"{shares[signals]:.2f} x real time; {each:.2f} x the cost a signal at 1024"
        yield Row(f"MIMO, {signals} signals, T = 100 ms", measured, beside)


def emulators(folder):
    def board():
        with open_source("emu:", rig_for("board"), duration=60) as source:
            sum(map(len, source))

    yield Row("The board emulator, through its driver", f"{60 / seconds(board):.0f} x real time")
    rig = camera_rig(20_000)
    pixels, counts = pixel_array(rig, stimulus_of(rig)), []
    taken = seconds(lambda: counts.append(sum(len(step.t) for step in islice(iter(pixels.advance, None), 100))))
    yield Row("The DVS emulator", f"{counts[-1] / taken / 1e6:.0f} M events/s")


def compiling(folder):
    for rig in ("board-loopback", "davis-led-simo", "pwm-lamp"):
        command = [*NEUROFRI, "decode", "emu:", "--rig", ROOT / "rigs" / f"{rig}.toml", "--format", "jsonl"]
        with patch.dict(os.environ, NUMBA_CACHE_DIR=str(folder / rig)):
            first, second = timed(command).seconds, timed(command).seconds
        beside = f"{first / second:.0f} x the second, of {second:.1f} s"
        yield Row(f"The first run of `{rig}`, which compiles", f"{first:.0f} s", beside)
