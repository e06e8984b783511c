"""Random traces of echoes in clutter, and what the decoder makes of their events."""

from typing import NamedTuple

import numpy as np
from scipy.signal import hilbert

from neurofri_hw import fri
from neurofri_hw.fri.problem import Observation, Problem
from neurofri_hw.fri.solvers import estimator_for

# Times are in microseconds: a 5 MHz transducer, sampled at 100 MHz.
TIMES = np.arange(0, 12, 0.01)
OFFSETS = np.arange(-0.6, 0.605, 0.01)


def ringing(t, width=0.13, frequency=5.0):
    return np.exp(-0.5 * (t / width) ** 2) * np.cos(2 * np.pi * frequency * t)


def bump(t, width=0.1, frequency=None):
    return np.exp(-0.5 * (t / width) ** 2)


class Trace(NamedTuple):
    values: np.ndarray
    delays: np.ndarray
    amplitudes: np.ndarray
    pulse: fri.MeasuredPulse

    def estimator(self, **problem):
        problem = {"count": None, "harmonics": None, "filtered": False, "repeats": False} | problem
        return estimator_for(Problem(self.pulse, 12.0, **problem))

    def decoded(self, threshold, estimator=None, **problem):
        events = fri.encode_samples(TIMES, self.values, threshold)
        return (estimator or self.estimator(**problem)).fit(Observation.of([[events]], 12.0)), len(events.times)

    def through_the_kernel(self, threshold, harmonics=100, count=None):
        """The paper's way: the trace as one period, low-passed to these harmonics, and then encoded."""
        spectrum = np.fft.rfft(self.values)[: harmonics + 1]
        times, values = np.linspace(0, 12, 9601), np.fft.irfft(spectrum, 9600) * 8
        events = fri.encode_samples(times, np.append(values, values[0]), threshold)
        return fri.recover([[events]], self.pulse, 12.0, count, harmonics)

    def matched_filter(self):
        """The peak of the correlation with all the samples, given the right cycle."""
        fine = np.linspace(-0.05, 0.05, 501)
        heights = [self.pulse(TIMES[:, None] - delay - fine) for delay in self.delays]
        best = [
            np.argmax(np.sign(a) * self.values @ (h - h.mean(axis=0)) / np.linalg.norm(h, axis=0))
            for h, a in zip(heights, self.amplitudes)
        ]
        return self.delays + fine[best]


def distorted(random, shape, offsets, kind):
    """A pulse that is up to 20 % wider or narrower, turned in phase by up to 0.7 rad, or clipped at 40 to 90 %."""
    if kind == "width":
        return shape(offsets * np.exp(random.uniform(-0.2, 0.2)))
    if kind == "phase":
        return (hilbert(shape(offsets)) * np.exp(1j * random.uniform(-0.7, 0.7))).real
    limit = random.uniform(0.4, 0.9) if kind == "clipping" else np.inf
    return np.clip(shape(offsets), -limit, limit)


VARIED = ("none", "width", "phase", "clipping")
PULSES = {shape: fri.MeasuredPulse(OFFSETS, shape(OFFSETS)) for shape in (ringing, bump)}


def trace(random, shape=ringing, delays=None, amplitudes=None, speckle=0.015, white=0.005, kinds=None):
    """Each echo is up to 3 % wider or narrower than the template, among speckle and on a wandering baseline.

    With `kinds`, each is also distorted in one of those ways.
    """
    delays = np.array([2.0, 6.0, 10.0]) + random.uniform(-1, 1, 3) if delays is None else np.array(delays)
    amplitudes = random.uniform(0.3, 1, len(delays)) if amplitudes is None else np.array(amplitudes)
    scales = 1 + random.uniform(-0.03, 0.03, len(delays)) * (speckle > 0)
    values = shape((TIMES[:, None] - delays) / scales) @ amplitudes
    if kinds:
        each = ((TIMES - delay) / scale for delay, scale in zip(delays, scales))
        values = amplitudes @ [distorted(random, shape, offsets, random.choice(kinds)) for offsets in each]
    scatter = np.convolve(random.normal(size=len(TIMES)), shape(OFFSETS), "same") / np.linalg.norm(shape(OFFSETS))
    wander = 3 * speckle * np.sin(TIMES / random.uniform(1.5, 4) + random.uniform(0, 7))
    values = values + speckle * scatter + wander + white * random.normal(size=len(TIMES))
    return Trace(values, delays, amplitudes, PULSES[shape])


class Score(NamedTuple):
    windows: int
    ok: int
    wild: int  # pulses that are false, or over 6 standard deviations off
    missed: int
    coverage: float
    error: float  # RMS
    matched_filter_error: float
    events: float
    rms_sigmas: float


def trial(draws, threshold, seed=0, shape=ringing, stream=False, **options):
    """With `stream`, the draws are the windows of one run, and the estimator learns from them."""
    ok = wild = missed = 0
    errors, sigmas, peers, counts = [], [], [], []
    estimator = None
    for draw in range(draws):
        made = trace(np.random.default_rng([seed, draw]), shape, **options)
        estimator = estimator if stream and draw else made.estimator()
        found, events = made.decoded(threshold, estimator)
        counts.append(events)
        if found.status != "ok":
            continue
        nearest = np.abs(found.delays[:, None] - made.delays).argmin(axis=1)
        off = found.delays - made.delays[nearest]
        ok, missed = ok + 1, missed + len(made.delays) - len(set(nearest))
        alone = np.bincount(nearest, minlength=3)[nearest] == 1
        wild += len(nearest) - len(set(nearest)) + int((np.abs(off) > 6 * found.delay_std)[alone].sum())
        sigmas += list((off / found.delay_std)[alone])
        if draw < 200 and alone.all():
            errors += list(off)
            peers += list((made.matched_filter() - made.delays)[nearest])
    rms = (float(np.sqrt(np.mean(np.square(one)))) for one in (errors, peers))
    return Score(
        draws,
        ok,
        wild,
        missed,
        float(np.mean(np.abs(sigmas) < 1.96)),
        *rms,
        float(np.mean(counts)),
        float(np.sqrt(np.mean(np.square(sigmas)))),
    )


def resolution(decoded, separations, draws, **options):
    """The least separation from which on 9 in 10 pairs of echoes are found as two, in their right places."""
    least = np.inf
    for apart in sorted(separations, reverse=True):
        told = 0
        for draw in range(draws):
            made = trace(np.random.default_rng(draw), delays=[6, 6 + apart], amplitudes=[1, 0.7], **options)
            found = decoded(made)
            told += len(found.delays) == 2 and bool((np.abs(found.delays - made.delays) < apart / 4).all())
        if told < 0.9 * draws:
            break
        least = apart
    return least
