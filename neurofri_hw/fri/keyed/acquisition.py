"""Finding a bit clock in events of which nothing is known, and learning the channel on it.

Edges on a clock put a line in the spectrum of the counts' steepness. So do the frames of a serial line and a camera's
read-out, so the strongest lines are each tried, and the one whose bits explain the counts best is taken.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from neurofri_hw.fri.inference.tests import RISKS
from neurofri_hw.fri.keyed.channel import PARTS, Channel, Lesson
from neurofri_hw.fri.keyed.counts import Counts
from neurofri_hw.fri.keyed.trellis import CELLS, MEMORY, STATES, best_path
from neurofri_hw.fri.no_kernel.noise import is_regular

FASTEST = 60e3  # bits a second: a pixel needs some microseconds for an event
FEWEST_BITS = 4  # in a window, where the rate is to be found
NEAR = 0.04  # a transmitter's rate is within this of the one that it was set to, or no serial port could read it
SAMPLES = 16  # of the steepness, in a bit at the low end of an octave
MOST_LINES = 5
TRIAL_BITS, LESSON_BITS = 400, 2500  # that a line is tried on, and that the channel is learned from
STEADY_BITS = 80  # the standard deviation of the stretch over which the line's phase is measured
CLEAR = 0.15  # of a large net count in a bit: the first guess takes any more for a turn of the light
MOST_UNEXPLAINED = 0.4  # of the counts' variance. Bits that are laid on noise, or on a wrong clock, leave more
FOLLOWED = 0.25  # of a keyed light's edges turn each of its pixels. Passing motion makes many events but few turns
AS_GOOD = 0.01  # of that variance: of two clocks that differ by less, the slower is taken
COHERENT = 0.8  # the mean cosine of the runs' phases, on a clock that they keep
FEWEST_EDGES = 8
FEWEST_EVENTS = 2.0  # of an edge, on average. With fewer, any sparse noise would spell a message
PLAIN_ROUNDS, FULL_ROUNDS = 4, 3  # of training, at most: from each first guess, and then from the best
NO_PRIOR = np.zeros((CELLS, STATES))


class Acquired(NamedTuple):
    bit: float  # seconds
    channel: Channel
    strength: float
    lesson: Lesson

    @property
    def edges(self) -> int:
        return len(self.lesson.turns)

    @property
    def runs(self) -> np.ndarray:
        """The bits from each edge to the next."""
        return np.diff(self.lesson.turns)

    @property
    def is_regular(self) -> bool:
        return is_regular(self.runs[1:] + self.runs[:-1])

    def is_followed(self, times: np.ndarray, on: np.ndarray, channels: np.ndarray) -> bool:
        """Whether the pixels of its events, on average over those, turn as the light does."""
        near = _busiest(times, len(self.lesson.states) * self.bit)
        order = np.argsort(channels[near], kind="stable")
        channels, on = channels[near][order], on[near][order]
        turned = (channels[1:] == channels[:-1]) & (on[1:] != on[:-1])
        return bool(np.bincount(channels[1:], turned)[channels].mean() >= FOLLOWED * self.edges)


class _Trained(NamedTuple):
    log_likelihood: float
    channel: Channel
    lesson: Lesson


def acquire(
    times: np.ndarray, on: np.ndarray, slowest: float, fastest: float = FASTEST, nominal: float | None = None
) -> Acquired | None:
    """None if the events keep no clock. The rates are in bits a second, and a `nominal` one overrules the others."""
    if len(times) < FEWEST_EDGES or times[-1] == times[0]:
        return None
    times = times - times[0]
    band = (slowest, min(fastest, FASTEST)) if nominal is None else (nominal * (1 - NEAR), nominal * (1 + NEAR))
    # Bytes that each start at a phase of their own make no line, so a rate that is given is tried as it is too.
    rates = _lines(times, on, *band) + ([nominal] if nominal else [])
    tried = [one for rate in rates if (one := _trained(times, on, rate, TRIAL_BITS))]
    if not tried:
        return None
    least = min(one.channel.unexplained for one in tried)
    best = max((one for one in tried if one.channel.unexplained < least + AS_GOOD), key=lambda one: one.bit)
    return _trained(times, on, 1 / (best.bit * (1 if nominal else _common_run(best.lesson))), LESSON_BITS)


def _common_run(lesson: Lesson) -> int:
    """A multiple of the true rate fits as well, but then nearly every run is a multiple of that many bits."""
    runs = np.diff(lesson.turns)
    runs = runs[runs < 4 * np.median(runs)]  # a pause may have any length
    multiples = np.arange(1, np.quantile(runs, 1 / 4, method="higher") + 1)
    return int(multiples[np.cos(2 * np.pi * runs / multiples[:, None]).mean(axis=1) > COHERENT].max())


def _steepness(times: np.ndarray, on: np.ndarray, step: float) -> np.ndarray:
    signed = np.bincount((times / step).astype(int), 2.0 * on - 1)
    steepness = np.abs(ndimage.gaussian_filter1d(signed, SAMPLES / 10, order=1))
    return np.asarray(steepness - ndimage.uniform_filter1d(steepness, 4 * SAMPLES + 1))


def _lines(times: np.ndarray, on: np.ndarray, lowest: float, highest: float) -> list[float]:
    """Their frequencies, the most coherent first."""
    found: list[tuple[float, float]] = []
    for low in lowest * 2.0 ** np.arange(np.log2(max(highest / lowest, 1))):
        near = _busiest(times, 4 * LESSON_BITS / low)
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
    """The stretch of this length that holds the most events."""
    starts = np.arange(0, len(times), 1 + len(times) // 256)
    ends = times.searchsorted(times[starts] + length)
    best = int(np.argmax(ends - starts))
    return slice(starts[best], ends[best])


def _places(times: np.ndarray, on: np.ndarray, rate: float) -> np.ndarray:
    """Each event's time in bits, on a clock that follows the phase of the line."""
    step = 1 / (rate * SAMPLES)
    steepness = _steepness(times, on, step)
    by_bit = np.pad(steepness, (0, -len(steepness) % SAMPLES)).reshape(-1, SAMPLES)
    line = ndimage.gaussian_filter1d(by_bit @ np.exp(-2j * np.pi * np.arange(SAMPLES) / SAMPLES), STEADY_BITS)
    places = times * rate + np.interp(times * rate, np.arange(len(line)), np.unwrap(np.angle(line)) / (2 * np.pi))
    return np.asarray(places - places[0])


def _trained(times: np.ndarray, on: np.ndarray, rate: float, most_bits: int) -> Acquired | None:
    """By Viterbi training: the bits and the channel in turn, from the best of several first guesses."""
    near = _busiest(times, most_bits / rate)
    places = MEMORY + _places(times[near] - times[near][0], on[near], rate)
    counts = Counts.of(places, on[near], int(places[-1]) + MEMORY)
    # The full model can learn to misread one pattern every time. So each start is settled with the plain one first.
    settled = (_improved(one, counts.parts, PLAIN_ROUNDS, plain=True) for one in _first_guesses(counts.parts))
    starts = [_improved(Channel.learned(one.lesson), counts.parts, 1) for one in settled]
    _, channel, lesson = _improved(max(starts, key=lambda one: one.log_likelihood).channel, counts.parts, FULL_ROUNDS)
    found = Acquired(1 / rate, channel, counts.usual, lesson)
    scarcer = np.bincount(on[near], minlength=2).min()
    enough = FEWEST_EDGES <= found.edges <= 2 * scarcer / FEWEST_EVENTS
    return found if enough and channel.unexplained < MOST_UNEXPLAINED else None


def _improved(channel: Channel, parts: np.ndarray, rounds: int, plain: bool = False) -> _Trained:
    """Until the bits stay as they are."""
    before = np.empty(0)
    for _ in range(rounds):
        costs = channel.costs(parts)
        path = best_path(costs, NO_PRIOR)
        likelihood, lesson = channel.log_likelihood(costs, path), Lesson(path.states, parts[path.ends])
        channel = Channel.learned(lesson, plain)
        if np.array_equal(path.states, before):
            break
        before = path.states
    return _Trained(likelihood, channel, lesson)


def _first_guesses(parts: np.ndarray) -> Iterator[Channel]:
    """At each quarter of the clock's phase, the light is lit if its last clear net count was upward."""
    for first in range(0, CELLS, CELLS // PARTS):
        own = parts[first::CELLS]
        net = own[:, PARTS:].sum(axis=1)
        clear = np.abs(net) > CLEAR * np.quantile(np.abs(net), 0.98)
        lit = net[np.maximum.accumulate(np.where(clear, np.arange(len(net)), 0))] > 0
        states = np.convolve(lit, 1 << np.arange(MEMORY))[: len(lit)]
        yield Channel.learned(Lesson(states, own), plain=True)
    yield Channel.guessed()
