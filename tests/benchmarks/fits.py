"""One small window, many MIMO signals, and the emulators."""

import time
from functools import partial
from itertools import islice

import numpy as np

from neurofri_hw import fri, open_source
from neurofri_hw.acquire.emulation import pixel_array
from neurofri_hw.fri.problem import Observation, Problem
from neurofri_hw.fri.solvers import estimator_for
from neurofri_hw.rig.to_plan import decoder_for
from neurofri_hw.stimulus.signal import stimulus_of
from neurofri_hw.stream.windows import windows_of
from tests.benchmarks.common import Row, camera_rig, emulated, seconds
from tests.draws import K, M, noisy_levels, random_signal, rig_for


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


def mimo(folder):
    costs = {}
    for signals in (1024, 4096, 16384):
        rig = camera_rig(signals, mode="mimo", per_pixel=True)
        info, batches = emulated(rig, 20)
        batches, results = list(batches), []

        def decode(rig=rig, info=info, batches=batches, results=results):
            results[:] = [window.result for window in windows_of(batches, decoder_for(rig, info))]

        costs[signals] = seconds(decode, 2) / 20
        ok, each = sum(result.ok for result in results), costs[signals] / signals / (costs[1024] / 1024)
        measured = f"{1e3 * costs[signals]:.0f} ms a window; {ok} of {len(results)} ok"
        yield Row(f"MIMO, {signals} signals, T = 100 ms", measured, f"{each:.2f} x the cost a signal at 1024")


def emulators(folder):
    def board():
        with open_source("emu:", rig_for("board"), duration=60) as source:
            sum(map(len, source))

    yield Row("The board emulator, through its driver", f"{60 / seconds(board):.0f} x real time")
    rig = camera_rig(20_000)
    pixels, counts = pixel_array(rig, stimulus_of(rig)), []
    taken = seconds(lambda: counts.append(sum(len(step.t) for step in islice(iter(pixels.advance, None), 100))))
    yield Row("The DVS emulator", f"{counts[-1] / taken / 1e6:.0f} M events/s")
