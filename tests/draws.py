"""Random signals and what the decoder makes of them. The tests take a few; the accuracy benchmark takes many."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from neurofri_hw import fri
from neurofri_hw.bench.runner import run_draw
from neurofri_hw.fri.delays.judge import Judge
from neurofri_hw.fri.estimate import pair_delays
from neurofri_hw.fri.problem import Observation, Problem
from neurofri_hw.fri.series.levels import fit_levels
from neurofri_hw.rig.load import amended, parse_rig

K, M = 5, 8
BASE = """
[signal]
model = "dirac"
count = 5
period = "100 ms"
[kernel]
harmonics = 8
"""
SENSORS = {
    "ideal": '[sensor]\ntype = "ideal"\nthreshold = 1.0\n',
    "board": '[sensor]\ntype = "board"\nthreshold = 16\n',
    "dvs": '[sensor]\ntype = "dvs"\nrefractory = "100 us"\ncutoff = "3 kHz"\n'
    "[channels]\nregions = [[4, 4, 8, 8]]\n[emulator]\nsize = [32, 16]\n",
}


def rig_for(kind, **sections):
    """K = 5, M = 8, T = 100 ms on an emulated sensor, with keys changed as given."""
    return amended(parse_rig(BASE + SENSORS[kind], "rig.toml", Path()), **sections)


def random_signal(random, count=K, model=None):
    delays = np.sort(random.random(count)) * (1 - 0.06 * count) + 0.06 * np.arange(count)
    amplitudes = random.uniform(0.5, 1, count) * random.choice([-1, 1], count)
    return fri.Signal(model or fri.Dirac(), 1.0, np.sort((delays + random.random()) % 1), amplitudes)


def noisy_levels(signal, noise, random):
    """An ideal encoder's events at a twentieth of the swing, with noise (in thresholds) on each level."""
    filtered = signal.filtered(M)
    events = fri.encode(filtered, filtered.swing() / 20)
    exact = fri.t_transform(events.polarities, events.threshold, events.initial)
    return events._replace(levels=exact + noise * events.threshold * random.standard_normal(len(exact)))


@dataclass
class Tally:
    windows: int = 0
    errors: list = field(default_factory=list)  # of each ok window's delays, in periods
    stds: list = field(default_factory=list)
    amplitude_scores: list = field(default_factory=list)  # errors in standard deviations
    wrong_counts: int = 0
    refusals: list = field(default_factory=list)

    @property
    def ok_share(self):
        return (len(self.errors) + self.wrong_counts) / self.windows

    @property
    def scores(self):
        return [np.abs(errors / stds) for errors, stds in zip(self.errors, self.stds)]

    @property
    def coverage(self):
        return float(np.mean(np.concatenate(self.scores) < 1.96))

    @property
    def amplitude_coverage(self):
        return float(np.mean(np.concatenate(self.amplitude_scores) < 1.96))

    @property
    def wild(self):
        """Windows called ok with a delay or an amplitude over 6 standard deviations off, or with a wrong count."""
        pairs = zip(self.scores, self.amplitude_scores)
        return self.wrong_counts + sum(max(delays.max(), amplitudes.max()) > 6 for delays, amplitudes in pairs)

    @property
    def median_worst(self):
        return float(np.median([np.abs(errors).max() for errors in self.errors]))


def level_noise_trial(noise, draws, seed=0):
    """The tally, then the RMS delay error of the default method, of Algorithm 1, and of the Cramer-Rao bound."""
    random, tally, squares = np.random.default_rng(seed), Tally(draws), []
    for _ in range(draws):
        signal = random_signal(random)
        events = noisy_levels(signal, noise, random)
        estimate = fri.recover([[events]], fri.Dirac(), 1.0, K, M)
        paper = fri.algorithm_1([[events]], fri.Dirac(), 1.0, K, M)[0]
        bound = fri.cramer_rao_bound(signal, M, events.times, noise * events.threshold)[0]
        ours = estimate.delays
        if estimate.status == "ok":
            order, errors = pair_delays(ours, signal.delays, 1.0)
            tally.errors.append(errors)
            tally.stds.append(estimate.delay_std[order])
            off = estimate.amplitudes[0, order] - signal.amplitudes
            tally.amplitude_scores.append(np.abs(off / estimate.amplitude_std[0, order]))
        else:  # a refused draw is not let off: it counts with the fit that was held back
            problem = Problem(fri.Dirac(), 1.0, K, M)
            ours = Judge(problem, fit_levels(problem, Observation.of([[events]], 1.0))).best_delays()
            tally.refusals.append(estimate.reason)
        squares.append([pair_delays(found, signal.delays, 1.0)[1] ** 2 for found in (ours, paper)] + [bound**2])
    return tally, *np.sqrt(np.mean(squares, axis=(0, 2)))


def emulator_trial(rig, draws, windows=2, any_gain=False):
    """Through the emulator, its driver and the streaming decoder. A camera's common latency is taken out."""
    period = float(rig.stimulus.period or rig.signal.period) * rig.window.periods
    length = rig.source.duration or period * (windows + 1.3)
    rig, tally = amended(rig, source={"duration": float(length)}), Tally()
    for number in range(draws):
        draw = run_draw(rig, "emu:", number)
        whole = [result for result in draw.results if result.ok or not result.partial]
        tally.windows += len(whole)
        tally.refusals += [result.reason for result in whole if not result.ok]
        for comparison in draw.comparisons:
            result, order = comparison.result, comparison.order
            if len(comparison.true_delays) != len(result.delays_s):
                tally.wrong_counts += 1
            elif len(order):
                tally.errors.append(comparison.delay_errors / result.period_s)
                tally.stds.append(np.array(result.delay_std_s)[order] / result.period_s)
                if result.counted:  # its amplitudes count events, so the light's own steps are not their truth
                    continue
                found, stds = (np.array(rows, float)[:, order] for rows in (result.amplitudes, result.amplitude_std))
                if any_gain:
                    found, stds = found * comparison.gains[:, None], stds * comparison.gains[:, None]
                tally.amplitude_scores.append(
                    np.nan_to_num(np.abs((found - comparison.true_amplitudes) / stds)).ravel()
                )
            else:
                tally.windows -= 1
    return tally
