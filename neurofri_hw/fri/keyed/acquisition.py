"""Finding a bit clock in events of which nothing is known, and learning the channel on it.

Edges on a clock put a line in the spectrum of the counts' steepness. So do the frames of a serial line and a camera's
read-out, so the strongest lines are each tried, and the one whose bits explain the counts best is taken.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from neurofri_hw.fri.inference.tests import RISKS
from neurofri_hw.fri.keyed.channel import Channel, TrainingSet
from neurofri_hw.fri.keyed.counts import Counts
from neurofri_hw.fri.keyed.training import trained
from neurofri_hw.fri.keyed.trellis import MEMORY
from neurofri_hw.fri.no_kernel.noise import is_regular
from neurofri_hw.fri.no_kernel.read_out import unclumped

FASTEST_BIT_RATE = 60e3  # bits a second: a pixel needs some microseconds for an event
FEWEST_BITS = 4  # in a window, where the rate is to be found
NEAR = 0.04  # a transmitter's rate is within this of the one that it was set to, or no serial port could read it
SAMPLES = 16  # of the steepness, in a bit at the low end of an octave
MOST_LINES = 4
# Rising and falling edges that show half a bit apart cancel the line at the bit rate, and leave only its harmonics.
LINE_HARMONICS = 1, 2, 3
TRIAL_BITS, TRAINING_BITS = 400, 2500  # that a line is tried on, and that the channel is learned from
STEADY_BITS = 80  # the standard deviation of the Gaussian window in which the line's phase is measured
MOST_UNEXPLAINED = 0.4  # of the counts' variance. Bits that are laid on noise, or on a wrong clock, leave more
POOR_FIT = 0.1  # of that variance. Empirical: a wrong clock leaves about 0.3
RIVAL_RATES = 3  # rivals of a given rate are sought within this factor of it
AS_GOOD = 0.01  # of that variance: of two clocks that differ by less, the slower is taken
FOLLOWED = 0.25  # of a keyed light's edges turn each of its pixels. Passing motion makes many events but few turns
COHERENT = 0.6  # the mean cosine of the runs' phases, on a clock that they keep to a sixth of a bit
STEPS_NEAR = 8  # lengths of a bit are tried within NEAR of each other
LEAST_MULTIPLE = 1.5  # of a clock's bit that is tried. Whole runs fit any length near one
PAUSED = 3.0  # times the usual pair of runs: a longer one holds a pause, which may have any length
FEWEST_EDGES = 8
EVENTS_PER_EDGE_NEEDED = 2.0  # of an edge, on average. With fewer, any sparse noise would spell a message


class Acquired(NamedTuple):
    bit: float  # seconds
    channel: Channel
    strength: float
    training: TrainingSet
    events: float  # for each edge of the scarcer polarity

    @property
    def edges(self) -> int:
        return len(self.training.turns)

    @property
    def runs(self) -> np.ndarray:
        """The bits from each edge to the next."""
        return np.diff(self.training.turns)

    @property
    def cycles(self) -> np.ndarray:
        """The bits from each edge to the next of its sign."""
        return np.asarray(self.runs[1:] + self.runs[:-1])

    @property
    def is_regular(self) -> bool:
        return is_regular(self.cycles)

    def is_followed(self, times: np.ndarray, on: np.ndarray, channels: np.ndarray) -> bool:
        """Whether the pixels of its events, on average over those, turn as the light does."""
        near = _busiest(times, len(self.training.states) * self.bit)
        order = np.argsort(channels[near], kind="stable")
        channels, on = channels[near][order], on[near][order]
        turned = (channels[1:] == channels[:-1]) & (on[1:] != on[:-1])
        return bool(np.bincount(channels[1:], turned)[channels].mean() >= FOLLOWED * self.edges)


class _Line(NamedTuple):
    """A line in the spectrum, as a bit clock."""

    hertz: float
    harmonic: int = 1  # of the bit rate

    @property
    def rate(self) -> float:
        return self.hertz / self.harmonic


def acquire(
    times: np.ndarray,
    on: np.ndarray,
    cycle: float,
    slowest: float,
    fastest: float = FASTEST_BIT_RATE,
    nominal: float | None = None,
) -> Acquired | None:
    """None if the events keep no clock. The rates are in bits a second, and a `nominal` one overrules the others.

    `cycle` is the read-out's. Every event keeps that clock, and no shorter bit could be read.
    """
    if len(times) < FEWEST_EDGES or times[-1] == times[0]:
        return None
    times = unclumped(times, on, cycle)
    times = times - times[0]
    if not nominal:
        return _at_any_rate(times, on, cycle, slowest, fastest)
    found = _at_about(times, on, nominal)
    # The bits of a wrong clock still explain most of the counts, so a poor fit has to stand against other clocks.
    if found and found.channel.unexplained > POOR_FIT:
        rival = _at_any_rate(times, on, cycle, nominal / RIVAL_RATES, nominal * RIVAL_RATES)
        far_better = rival and 2 * rival.channel.unexplained < found.channel.unexplained
        if rival and far_better and abs(rival.bit / found.bit - 1) > NEAR:
            return None
    return found


def _at_about(times: np.ndarray, on: np.ndarray, rate: float) -> Acquired | None:
    best = _best(times, on, _near(times, on, rate))
    return _trained(times, on, best[0], TRAINING_BITS) if best else None


def _at_any_rate(times: np.ndarray, on: np.ndarray, cycle: float, slowest: float, fastest: float) -> Acquired | None:
    fastest = min(fastest, (1 - 2 * NEAR) / max(cycle, 1 / FASTEST_BIT_RATE))
    if not (best := _best(times, on, _anywhere(times, on, slowest, fastest))):
        return None
    line, trial = best
    rate = _true_rate(line.rate, trial.runs, cycle)
    return _trained(times, on, line, TRAINING_BITS) if rate == line.rate else _at_about(times, on, rate)


def _best(times: np.ndarray, on: np.ndarray, lines: list[_Line]) -> tuple[_Line, Acquired] | None:
    """Of those that fit equally well, the first."""
    tried = [(line, one) for line in lines if (one := _trained(times, on, line, TRIAL_BITS))]
    # A light that repeats also fits a slower clock, with several of its edges inside each bit.
    repeat = min((one.bit * np.median(one.cycles) for _, one in tried if one.is_regular), default=np.inf)
    tried = [(line, one) for line, one in tried if 2 * one.bit < (1 + NEAR) * repeat]
    least = min((one.channel.unexplained for _, one in tried), default=0.0)
    good = [(line, one) for line, one in tried if one.channel.unexplained < least + AS_GOOD]
    best = good[0] if good else None
    # This comes last, or else a slower clock that misses most edges would stand in for the true one.
    return best if best and best[1].events >= EVENTS_PER_EDGE_NEEDED else None


def _near(times: np.ndarray, on: np.ndarray, nominal: float) -> list[_Line]:
    """Bytes that each start at a phase of their own make no line, so the rate is tried as it is too."""
    bands = {n: (n * nominal * (1 - NEAR), n * nominal * (1 + NEAR)) for n in LINE_HARMONICS[:2]}
    found = [_Line(hertz, n) for n, band in bands.items() for hertz in _lines(times, on, *band)]
    return [*found, _Line(nominal)]


def _anywhere(times: np.ndarray, on: np.ndarray, slowest: float, fastest: float) -> list[_Line]:
    found = _lines(times, on, slowest, fastest)
    under = [_Line(hertz, n) for hertz in found[:1] for n in LINE_HARMONICS if hertz >= n * slowest]
    others = [hertz for hertz in found[1:] if not any(abs(hertz / line.rate - 1) < NEAR for line in under)]
    return sorted(under + [_Line(hertz) for hertz in others], key=lambda line: line.rate)


def _true_rate(rate: float, runs: np.ndarray, cycle: float) -> float:
    """A clock that fits may be a multiple of the true one, or its alias about half the rate of the camera's frames."""
    if (multiple := _common_run(runs)) > 1:
        return rate / multiple
    if rate * cycle > 1 / 2 and np.bincount(runs).argmax() > 1:  # the faster of two aliases has few lone bits
        return 1 / cycle - rate
    return rate


def _common_run(runs: np.ndarray) -> float:
    """Any much faster clock fits sharp edges as well. But then its runs are all near multiples of the true bit.

    Rising and falling edges each have their own latency, so the runs are taken in pairs.
    """
    shortest = np.mean([np.quantile(runs[lit::2], 1 / 4, method="higher") for lit in (0, 1)])
    cycles = runs[1:] + runs[:-1]
    cycles = cycles[cycles < PAUSED * np.median(cycles)]
    bits = np.exp(np.arange(np.log(LEAST_MULTIPLE), np.log(shortest + 0.5), NEAR / STEPS_NEAR))
    coherence = np.cos(2 * np.pi * cycles / bits[:, None]).mean(axis=1)
    peaks = (coherence > COHERENT) & (coherence == ndimage.maximum_filter1d(coherence, 4 * STEPS_NEAR + 1))
    return float(bits[peaks].max(initial=1))


def _steepness(times: np.ndarray, on: np.ndarray, step: float) -> np.ndarray:
    signed = np.bincount((times / step).astype(int), 2.0 * on - 1)
    steepness = np.abs(ndimage.gaussian_filter1d(signed, SAMPLES / 10, order=1))
    return np.asarray(steepness - ndimage.uniform_filter1d(steepness, 4 * SAMPLES + 1))


def _lines(times: np.ndarray, on: np.ndarray, lowest: float, highest: float) -> list[float]:
    """Their frequencies, the most coherent first."""
    found: list[tuple[float, float]] = []
    for low in lowest * 2.0 ** np.arange(np.log2(max(highest / lowest, 1))):
        near = _busiest(times, 4 * TRAINING_BITS / low)
        found += _lines_in_an_octave(times[near] - times[near][0], on[near], low, min(2 * low, highest))
    return [hertz for _, hertz in sorted(found, reverse=True)[:MOST_LINES]]


def _lines_in_an_octave(times: np.ndarray, on: np.ndarray, low: float, high: float) -> Iterator[tuple[float, float]]:
    step = 1 / (low * SAMPLES)
    steepness = _steepness(times, on, step)
    size = fft.next_fast_len(4 * len(steepness), real=True)
    power, hertz = np.abs(fft.rfft(steepness, size)) ** 2, fft.rfftfreq(size, step)
    around = power[slice(*hertz.searchsorted((0.7 * low, 2.5 * low)))]
    if not around.any():
        return
    # Away from a line, the power is exponentially distributed.
    noise = np.median(around) / np.log(2)
    limit = noise * np.log(len(around) / RISKS.clock)
    tops = (power == ndimage.maximum_filter1d(power, int(NEAR * low / hertz[1]) * 2 + 1)) & (power > limit)
    for top in np.flatnonzero(tops & (hertz >= low) & (hertz < high)):
        yield float(power[top] / np.abs(steepness).sum() ** 2), float(hertz[top])


def _busiest(times: np.ndarray, length: float) -> slice:
    """The span of this length that holds the most events."""
    starts = np.arange(0, len(times), 1 + len(times) // 256)
    ends = times.searchsorted(times[starts] + length)
    best = int(np.argmax(ends - starts))
    return slice(starts[best], ends[best])


def _places(times: np.ndarray, on: np.ndarray, line: _Line) -> np.ndarray:
    """Each event's time in bits, on a clock that follows the phase of the line."""
    cycles, steepness = times * line.hertz, _steepness(times, on, 1 / (line.hertz * SAMPLES))
    by_cycle = np.pad(steepness, (0, -len(steepness) % SAMPLES)).reshape(-1, SAMPLES)
    phasors = by_cycle @ np.exp(-2j * np.pi * np.arange(SAMPLES) / SAMPLES)
    phases = np.unwrap(np.angle(ndimage.gaussian_filter1d(phasors, STEADY_BITS * line.harmonic)))
    cycles += np.interp(cycles, np.arange(len(phases)), phases / (2 * np.pi))
    return np.asarray((cycles - cycles[0]) / line.harmonic)


def _trained(times: np.ndarray, on: np.ndarray, line: _Line, most_bits: int) -> Acquired | None:
    near = _busiest(times, most_bits / line.rate)
    places = MEMORY + _places(times[near] - times[near][0], on[near], line)
    counts = Counts.of(places, on[near], int(places[-1]) + MEMORY)
    channel, training = trained(counts.parts)
    if len(training.turns) < FEWEST_EDGES or channel.unexplained >= MOST_UNEXPLAINED:
        return None
    events = 2 * np.bincount(on[near], minlength=2).min() / len(training.turns)
    return Acquired(1 / line.rate, channel, counts.usual, training, float(events))
