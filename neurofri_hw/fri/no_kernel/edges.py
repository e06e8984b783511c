"""Steps seen with no kernel in front of the sensor. Each makes a burst of events, so the kernel is applied digitally:
a Gaussian over each polarity's events. An edge is a peak of that, and its delay is the peak's place.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import special

from neurofri_hw.fri.estimate import Estimate, no_innovations, wrapped
from neurofri_hw.fri.problem import Observation, Problem

FALSE_EDGE = 1e-7  # the chance that background events pass for an edge at a given place
FEWEST_PER_PIXEL = 0.4  # events; a step that most pixels miss is part of their response to another
ECHO = 0.4  # an opposite burst this much weaker, on top of an edge, is the pixels' overshoot
LEFT_OVER = 0.25  # a further burst this strong, against the weakest edge, means that signal.count is too small
REFINEMENTS = 5
ROUNDING = 2e-15  # of a time, relative to the window
TYPICAL_DEAD_TIME = 100e-6


@dataclass
class _Burst:
    centre: float
    mass: float  # events above the background
    members: np.ndarray  # indices of its events
    polarity: int


def resolution(problem: Problem) -> float:
    """The Gaussian's standard deviation. Edges of one sign closer than about three of these are one edge."""
    if problem.harmonics:
        return problem.period / (4 * problem.harmonics)
    response = (problem.refractory or 0) + (1 / (np.pi * problem.cutoff) if problem.cutoff else 0)
    if problem.sensor != "dvs":
        return max(1.5 * response + problem.sample_interval, problem.period / 2000)
    if not response:
        return problem.period / 32
    return max(1.5 * response, problem.period / (64 if problem.repeats else 2000))


def fit_edges(problem: Problem, observation: Observation) -> Estimate:
    """With `repeats` false, the delays cover the whole span watched, margins included."""
    if not len(observation.times):
        if problem.count is None or not problem.repeats:
            return no_innovations(observation.signals)
        return Estimate("insufficient", "no events; check channels.regions or lower the threshold")
    width = resolution(problem)
    for _ in range(REFINEMENTS):
        finder = _Finder(problem, observation, width)
        bursts = finder.bursts()
        if not any(finder.is_compound(burst) for burst in bursts):
            return finder.estimate(bursts)
        width /= 2
    return Estimate("misfit", "edges follow each other too closely to tell apart; shorten signal.period")


class _Finder:
    def __init__(self, problem: Problem, observation: Observation, width: float) -> None:
        self.problem, self.observation, self.width = problem, observation, width
        self.exact = problem.sensor != "dvs"
        self.origin, end = (0.0, problem.period) if problem.repeats else observation.span
        self.length = end - self.origin
        self.times = observation.times % problem.period if problem.repeats else observation.times - self.origin
        self.signals = observation.channel_signals[observation.channels]
        self.folds = max(1, round(observation.span[1] / problem.period)) if problem.repeats else 1

    def offsets(self, members: np.ndarray, centre: float) -> np.ndarray:
        apart = self.times[members] - centre
        return wrapped(apart, self.length) if self.problem.repeats else apart

    def bursts(self) -> list[_Burst]:
        """Strongest first."""
        found = sorted((burst for sign in (1, -1) for burst in self._peaks(sign)), key=lambda burst: -burst.mass)
        if not found:
            return []
        pixels = len(np.unique(self.observation.channels[found[0].members]))
        edges: list[_Burst] = []
        for burst in found:
            if not self.exact and burst.mass < FEWEST_PER_PIXEL * pixels * self.folds / self.observation.signals:
                break
            if (
                self.problem.sensor == "board"
                and len(burst.members) < 1.5 * pixels * self.folds / self.observation.signals
            ):
                continue  # noise can tip a steady input over one more level
            if not any(self._absorbs(edge, burst) for edge in edges):
                edges.append(burst)
        return edges

    def _absorbs(self, edge: _Burst, burst: _Burst) -> bool:
        """Whether a weaker burst belongs to an edge: as its overshoot, or as other signals stepping the other way."""
        apart = abs(
            wrapped(np.array(burst.centre - edge.centre), self.length if self.problem.repeats else 4 * self.length)
        )
        if burst.polarity == edge.polarity or apart > 3 * self.width:
            return False
        counts = [np.bincount(self.signals[b.members], minlength=self.observation.signals) for b in (edge, burst)]
        own = counts[1] > counts[0]
        if np.minimum(*counts).sum() < ECHO * len(burst.members) and apart < 1.5 * self.width:
            kept = edge.members[~own[self.signals[edge.members]]]
            edge.members = np.sort(np.concatenate((kept, burst.members[own[self.signals[burst.members]]])))
            edge.centre, edge.mass = self._climb(edge.members, edge.centre), edge.mass + burst.mass
            return True
        return not self.exact and burst.mass < ECHO * edge.mass

    def _peaks(self, polarity: int) -> list[_Burst]:
        mine = np.flatnonzero(self.observation.polarities == polarity)
        if not len(mine):
            return []
        bins = int(np.ceil(4 * self.length / self.width))
        pitch, circular = self.length / bins, self.problem.repeats
        places = np.clip((self.times[mine] / pitch).astype(int), 0, bins - 1)
        counts = np.bincount(places, minlength=bins)
        taps = np.exp(-0.5 * (np.arange(-16, 17) * pitch / self.width) ** 2)
        rate = np.convolve(np.pad(counts, 16, "wrap" if circular else "constant"), taps, "valid")
        background = float(np.median(rate))
        # Each peak owns the ground down to the lowest point before the next; those that do not stand out give it up.
        around = np.pad(rate, 1, "wrap" if circular else "constant")
        tops = np.flatnonzero((rate > around[:-2]) & (rate >= around[2:])).tolist()
        while tops:
            ring = [tops[-1] - bins if circular else -1, *tops, tops[0] + bins if circular else bins]
            valleys = np.array(
                [a + 1 + np.argmin(rate[np.arange(a + 1, max(b, a + 2)) % bins]) for a, b in pairwise(ring)]
            )
            floors = rate[valleys % bins]
            if not circular:
                floors[[0, -1]] = 0
            shoulder = np.where(rate[tops] >= rate[np.array(ring[:-2]) % bins], 0, floors[:-1])
            shoulder = np.maximum(shoulder, np.where(rate[tops] > rate[np.array(ring[2:]) % bins], 0, floors[1:]))
            base = np.maximum(shoulder, background)
            stray = 0 if self.exact else max(0.05, 0.5 * np.sqrt(2 * np.pi) * self.width / self.length)
            # A sum under the Gaussian scatters like a Poisson count that is root 2 times as large.
            chance = special.gammainc(np.sqrt(2) * rate[tops], np.sqrt(2) * (base + stray))
            weak = rate[tops] < 1.5 * base if self.exact else (chance > FALSE_EDGE) | (rate[tops] < 1.3 * base)
            if not weak.any():
                break
            tops = [top for top, drop in zip(tops, weak) if not drop]
        bursts = []
        for index, top in enumerate(tops):
            low, high = max(valleys[index], top - 16), min(valleys[index + 1], top + 17)
            members = mine[((places - low) % bins < high - low) if circular else (places >= low) & (places < high)]
            if len(members):
                mass = float(rate[top] - base[index])
                bursts.append(_Burst(self._climb(members, (top + 0.5) * pitch), mass, members, polarity))
        return bursts

    def _climb(self, members: np.ndarray, centre: float) -> float:
        apart, shift = self.offsets(members, centre), 0.0
        for _ in range(100):
            weights = np.exp(-0.5 * ((apart - shift) / self.width) ** 2)
            earlier, shift = shift, float(weights @ apart / weights.sum())
            if abs(shift - earlier) < 1e-7 * self.width:
                break
        return centre + shift

    def is_compound(self, burst: _Burst) -> bool:
        """Whether this is really several edges of one sign, blurred together."""
        observation, problem = self.observation, self.problem
        channels, apart = observation.channels[burst.members], self.offsets(burst.members, burst.centre)
        pixels = len(np.unique(channels)) * self.folds
        # Consecutive events of the burst in one pixel and one period, between which that pixel fired the other way.
        together = (np.diff(channels) == 0) & (np.diff(observation.times[burst.members]) < 8 * self.width)
        if (together & (np.diff(burst.members) > 1)).sum() > 0.6 * pixels:
            return True
        ordered = np.sort(apart)
        side = int(np.ceil(max(1.5 * pixels, 0.15 * len(ordered)))) if problem.sensor != "ideal" else 1
        if len(ordered) < 2 * side or (self.exact and problem.cutoff):
            return False
        silences = np.diff(ordered[side - 1 : len(ordered) - side + 1])
        cut = side + int(np.argmax(silences))
        finest = max(problem.sample_interval, problem.tick, ROUNDING * self.length)
        spread = max(np.std(ordered[:cut]), np.std(ordered[cut:]), finest)
        return bool(silences.max() > 4 * spread + (problem.refractory or 0))

    def estimate(self, bursts: list[_Burst]) -> Estimate:
        problem, count = self.problem, self.problem.count
        if count is not None and problem.repeats:
            if len(bursts) < count:
                reason = f"{len(bursts)} edges stand out, not {count}; check signal.count and signal.period"
                return Estimate("misfit" if len(self.times) > 2 * count else "insufficient", reason)
            if len(bursts) > count and bursts[count].mass > (0 if self.exact else LEFT_OVER) * bursts[count - 1].mass:
                return Estimate(
                    "misfit", f"{len(bursts)} edges stand out, not {count}; raise signal.count or check signal.period"
                )
            bursts = bursts[:count]
        if not bursts:
            pixels = len(np.unique(self.observation.channels))
            if len(self.times) > 4 * pixels * self.folds:
                return Estimate(
                    "misfit", "the sensor is busy but no edge stands out; check signal.period and signal.model"
                )
            return no_innovations(self.observation.signals)
        centres = np.array([burst.centre for burst in bursts])
        delays = centres % self.length % self.length if problem.repeats else centres + self.origin
        order = np.argsort(delays)
        members = np.concatenate([burst.members for burst in bursts])
        signals, channels = self.observation.signals, np.unique(self.observation.channels[members])
        lit = np.maximum(np.bincount(self.observation.channel_signals[channels], minlength=signals), 1) * self.folds
        amplitudes = np.array(
            [np.bincount(self.signals[b.members], self.observation.steps[b.members], signals) for b in bursts]
        )
        threshold = self.observation.thresholds[self.observation.signal_bounds[:-1], 1]
        # Each end of a step is known to a threshold, and all pixels round it the same way.
        amplitude_std = np.repeat(threshold[:, None] * 0.8, len(bursts), axis=1)
        delay_std = np.array([self._delay_std(burst) for burst in bursts])
        if not self.exact:
            # A pixel smears a step, by an amount that depends on its size and sign, and is blind for part of it.
            lag = 1 / (2 * np.pi * (problem.cutoff or np.inf))
            smear = np.array([np.hypot(self._spread(burst), lag) for burst in bursts]) + problem.tick
            blind = np.abs(amplitudes / lit).T / threshold[:, None] * (problem.refractory or TYPICAL_DEAD_TIME)
            amplitude_std = np.hypot(amplitude_std, (amplitudes / lit).T * np.minimum(blind / (1.5 * smear), 3))
            delay_std = np.hypot(delay_std, 0.25 * smear)
        amplitude_std = amplitude_std[:, order]
        stray = 1 - len(members) / len(self.times)
        return Estimate("ok", "", delays[order], delay_std[order], (amplitudes / lit).T[:, order], amplitude_std, stray)

    def _spread(self, burst: _Burst) -> float:
        return 1.48 * float(np.median(np.abs(self.offsets(burst.members, burst.centre))))

    def _delay_std(self, burst: _Burst) -> float:
        apart = self.offsets(burst.members, burst.centre) / self.width
        weights = np.exp(-0.5 * apart**2)
        _, pixel = np.unique(self.observation.channels[burst.members], return_inverse=True)
        pulls = np.bincount(pixel, weights * apart) if pixel.max() >= 7 else weights * apart
        sharpness = max(float(weights @ (1 - apart**2)), 0.05 * weights.sum())
        scatter = self.width * np.sqrt(pulls @ pulls * len(pulls) / max(len(pulls) - 1, 1)) / sharpness
        floor = max(self.problem.tick, self.problem.sample_interval) / np.sqrt(12) + ROUNDING * self.length
        if not self.exact and len(pulls) < 4:
            floor = self.width / 2
        return float(np.hypot(scatter, floor))
