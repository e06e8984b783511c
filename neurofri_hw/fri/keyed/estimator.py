"""A light that is keyed on a bit clock: its bits, its bytes, and the times of its edges."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import ndimage

from neurofri_hw.fri.edges.amplitudes import sizes_of
from neurofri_hw.fri.estimate import Estimate, Message, no_innovations
from neurofri_hw.fri.estimator import RateEstimator
from neurofri_hw.fri.inference.tests import Diagnosis
from neurofri_hw.fri.keyed.acquisition import FEWEST_BITS, acquire
from neurofri_hw.fri.keyed.link import Link
from neurofri_hw.fri.keyed.reader import Reading
from neurofri_hw.fri.keyed.serial import Receiver
from neurofri_hw.fri.no_kernel.arrivals import Arrivals, Layout
from neurofri_hw.fri.no_kernel.background import is_only_background
from neurofri_hw.fri.no_kernel.read_out import read_out_cycle, unclumped
from neurofri_hw.fri.problem import Problem

MARGIN_BITS = 12  # beyond these, no bit has a say in the window
DRAWN_POINTS = 16  # in a bit
SIGN_BIN_S = 200e-6  # over which signals are compared
NO_CLOCK = (
    "the light varies, but no bit clock was found in it; check signal.bit_rate and channels.regions, or remove the key"
)
UNREAD = "most of the bits are doubtful; check channels.regions and the light"


class BitEstimator(RateEstimator):
    def __init__(self, problem: Problem, layout: Layout) -> None:
        super().__init__(problem, layout)
        self._link: Link | None = None
        self._flipped, self._cycle = np.zeros(layout.signals, bool), 0.0
        self._last: Reading | None = None
        self._next_bit = 0.0
        self._receiver = Receiver(problem.frame) if problem.frame else None
        self._wants_more = True
        self.edges = 0  # of a message, in the training set. A flicker fits a clock too, but its bits repeat

    def margin(self, period: float) -> float:
        """A bit is decided by those that follow it too."""
        bit_rate = self.problem.bit_rate
        slowest = FEWEST_BITS / period if isinstance(bit_rate, str | None) else bit_rate
        return max(period / 4, FEWEST_BITS / slowest / (2 if bit_rate == "auto" else 1))

    @property
    def wants_more(self) -> bool:
        return self._wants_more

    def learn(self, windows: Sequence[Arrivals], anchored: bool = False) -> None:
        if anchored:  # every window revises what is known
            return
        length = len(windows) * windows[0].period
        inside = [one.between(0, one.period) for one in windows if 0 <= one.start - windows[0].start < 2 * length]
        times = np.concatenate([one.start - windows[0].start + one.times for one in inside])
        on, channels = (np.concatenate(columns) for columns in zip(*((one.on, one.channels) for one in inside)))
        self._flipped = _opposed(times, on, self.layout.signal_of[channels], self.layout.signals)
        on = on ^ self._flipped[self.layout.signal_of[channels]]
        self._cycle = read_out_cycle(times, on)
        nominal = None if self.problem.bit_rate == "auto" else self.problem.bit_rate
        acquired = acquire(times, on, self._cycle, FEWEST_BITS / windows[0].period, nominal=nominal)
        self._link, self._last, self._wants_more, self.edges = None, None, True, 0
        if acquired is None or not acquired.is_followed(times, on, channels):
            return
        self._cycle = min(self._cycle, acquired.bit)
        finest = max(self.problem.tick, self._cycle / 2)
        self._link = Link.learned(acquired, [self._prepared(one) for one in windows], self.layout, finest)
        self.edges = self._link.edges if self._link and not acquired.is_regular else 0
        self._wants_more = self._link is None or self._link.first_edge > windows[0].start + length / 2

    def _prepared(self, window: Arrivals) -> Arrivals:
        on = window.on ^ self._flipped[self.layout.signal_of[window.channels]] if self._flipped.any() else window.on
        return replace(window, times=unclumped(window.times, on, self._cycle), on=on)

    def fit(self, window: Arrivals) -> Estimate:
        if (link := self._link) is None:
            return self._with_no_clock(window)
        last, reach = self._last, MARGIN_BITS * link.clock.period
        near_by = window.between(-reach, window.period + reach)
        adjoining = last is not None and abs(window.start - last.window.start - window.period) < last.bit / 8
        before = link.lit_at_first if last is None else last if adjoining else None
        reading = link.reader.read(self._prepared(near_by), link.clock, before)
        edges = link.timer.edges(reading.turns)
        delays, errors = link.timed(reading, edges)

        starts = reading.starts + link.jitter.mean
        begin = self._next_bit - window.start if adjoining else -reading.bit / 2
        own = slice(*starts.searchsorted((begin, window.period)))
        bits = "".join(np.where(reading.sure[own], reading.values[own].astype(str), "?"))
        self._last, self._next_bit = reading, window.start + (starts[own][-1] + reading.bit / 2 if bits else begin)
        if self._receiver and not adjoining:
            self._receiver.restart()
        data = self._receiver.bytes_of(bits) if self._receiver else None
        mostly_misfit = 2 * reading.misfit[own].sum() > len(bits)
        if refusal := Diagnosis(unexplained=UNREAD if mostly_misfit else "").refusal():
            return refusal

        near = self.margin(window.period) / 4
        kept = reading.sure_turns & (delays > -near) & (delays < window.period + near)
        sizes, size_errors = sizes_of(self.layout, link.lit_pixels, reading.window, edges[kept])
        sizes[self._flipped] *= -1
        spans = _spans(starts[own], reading.bit, ~reading.sure[own], window.period)
        first = float(starts[own][0]) if bits else None
        message = Message(bits, first, link.clock.period, link.clock.period_std, data)
        reason = f"{bits.count('?')} of the bits are doubtful, and their edges are not reported" if "?" in bits else ""
        estimate = Estimate(
            "ok", reason, delays[kept], errors[kept], sizes, size_errors, unexplained=spans, message=message
        )
        return replace(estimate, curves=partial(_signed_rate, reading))

    def _with_no_clock(self, window: Arrivals) -> Estimate:
        inside = window.between(0, window.period)
        steady = is_only_background(inside.times, inside.on, window.period, self.problem.tick)
        return Diagnosis(unexplained="" if steady else NO_CLOCK).refusal() or no_innovations(self.layout.signals)


def _signed_rate(reading: Reading) -> tuple[np.ndarray, ...]:
    """For drawing: ON less OFF events a second, over half a bit."""
    window, step = reading.window, reading.bit / DRAWN_POINTS
    borders = np.arange(*window.span, step)
    counts = np.histogram(window.times, borders, weights=2.0 * window.on - 1)[0]
    return borders[:-1] + step / 2, ndimage.uniform_filter1d(counts / step, DRAWN_POINTS // 2 + 1)[None]


def _spans(starts: np.ndarray, bit: float, marked: np.ndarray, period: float) -> tuple[tuple[float, float], ...]:
    borders = np.flatnonzero(np.diff(marked, prepend=False, append=False)).reshape(-1, 2)
    return tuple((max(float(starts[a]), 0.0), min(float(starts[b - 1]) + bit, period)) for a, b in borders)


def _opposed(times: np.ndarray, on: np.ndarray, signal_of: np.ndarray, signals: int) -> np.ndarray:
    """Which signals go dark as the first lights up. They are found by the power method, from the busiest."""
    if signals == 1 or not len(times):
        return np.zeros(signals, bool)
    bins, signs = (times / SIGN_BIN_S).astype(int), 2.0 * on - 1
    weights = np.arange(signals) == np.bincount(signal_of).argmax()
    for _ in range(3):
        pooled = np.bincount(bins, signs * weights[signal_of])
        weights = np.sign(np.bincount(signal_of, signs * pooled[bins], signals))
    return np.asarray(weights * (weights[0] or 1) < 0)
