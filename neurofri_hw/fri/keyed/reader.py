"""The bits of one window after another. The channel and the light's strength are followed as they change."""

from collections import deque
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from neurofri_hw.fri.inference.clock import Clock
from neurofri_hw.fri.keyed.acquisition import TRAINING_BITS, Acquired
from neurofri_hw.fri.keyed.channel import PARTS, Channel, TrainingSet
from neurofri_hw.fri.keyed.counts import DEEPEST_FADE, Counts
from neurofri_hw.fri.keyed.timing import Turns
from neurofri_hw.fri.keyed.trellis import CELLS, PAUSE, RESTING, STATES, best_path
from neurofri_hw.fri.no_kernel.arrivals import Arrivals

NO_MESSAGE, MISFIT_BITS = 6.0, 16  # so many bits in a row with this many times the noise's variance are no message
WILD = 50.0  # times that variance, in one bit. Student's noise reaches it once in 100,000
MOST_UNEXPLAINED = 0.5  # of the counts' power, in either case. Bits that explain more are told apart all the same
STRENGTH_BITS = 200  # over which the usual strength is averaged


class Reading(NamedTuple):
    """An entry for each bit in a window and its margins."""

    window: Arrivals
    bit: float
    starts: np.ndarray  # from the window's
    values: np.ndarray
    sure: np.ndarray
    misfit: np.ndarray  # whether it is doubtful because the events are unlike any bit's
    slipped: np.ndarray  # whether the clock slipped or paused just before it

    @property
    def turned(self) -> np.ndarray:
        """The bits that begin with an edge."""
        return 1 + np.flatnonzero(np.diff(self.values))

    @property
    def sure_turns(self) -> np.ndarray:
        """Whether each edge lies between two sure bits, and came after the watch began."""
        watched = self.starts[self.turned] > self.window.span[0] + self.bit / 2
        return np.asarray(self.sure[self.turned] & self.sure[self.turned - 1] & watched)

    @property
    def own(self) -> np.ndarray:
        """Whether each edge is sure, and lies in the window itself."""
        times = self.starts[self.turned]
        return np.asarray(self.sure_turns & (times >= 0) & (times < self.window.period))

    @property
    def turns(self) -> Turns:
        return Turns(self.window, self.starts[self.turned], self.values[self.turned], self.bit)

    def lit_at(self, time: float) -> bool | None:
        """On the stream's clock. None if that is doubtful."""
        place = int(self.starts.searchsorted(time - self.window.start)) - 1
        return bool(self.values[place]) if place >= 0 and self.sure[place] else None


class Reader:
    def __init__(self, acquired: Acquired) -> None:
        self._channel, self._strength = acquired.channel, acquired.strength
        self._least_edge = float(np.mean(acquired.training.parts**2)) / DEEPEST_FADE**2  # as a bit's mean square
        self._recent, self._fresh = deque([acquired.training]), 0

    def read(self, window: Arrivals, clock: Clock, before: Reading | bool | None, adapt: bool = True) -> Reading:
        """`before` is the adjoining window's reading; or else whether the light is lit at first, if that is known."""
        # The trellis starts with the second bit, which has one to be predicted from. That must lie before the window.
        clock.move_to(window.start + min(window.span[0], -2 * clock.period))
        origin, bit = clock.origin - window.start, clock.period
        cells = int((window.span[1] - origin) / bit * CELLS)
        counts = Counts.of((window.times - origin) / bit, window.on, cells // CELLS + 1, self._strength)
        parts = counts.parts[2 * CELLS : max(cells + 1, 3 * CELLS)]
        if len(parts) < CELLS:
            return Reading(window, bit, np.empty(0), np.empty(0, int), *np.empty((3, 0), bool))
        lit = before.lit_at(clock.origin + 1.5 * bit) if isinstance(before, Reading) else before
        path = best_path(self._channel.costs(parts), _prior(clock.phase_std / bit * CELLS, lit), with_odds=True)
        misfit = self._misfit(TrainingSet(path.states, parts[path.ends]))
        sure = path.sure & ~misfit
        starts = origin + (path.ends / CELLS + 1) * bit
        if adapt:
            own = sure & (starts >= 0) & (starts < window.period)
            self._adapt(
                TrainingSet(path.states[own], parts[path.ends[own]]), counts.strengths[path.ends[own] // CELLS + 1]
            )
        # A pause of over half a bit counts as a bit.
        lengths = np.diff(path.ends, append=path.ends[-1] + CELLS)
        each = np.repeat(np.arange(len(lengths)), 1 + (lengths > 1.5 * CELLS))
        added = np.diff(each, prepend=-1) == 0
        slipped = np.append(False, lengths[:-1] != CELLS)[each] & ~added
        return Reading(window, bit, starts[each] + added * bit, path.bits[each], sure[each], misfit[each], slipped)

    def _misfit(self, bits: TrainingSet) -> np.ndarray:
        """Where the bits leave both far more than the noise, and much of the counts themselves."""
        noises, squares = self._channel.misfits(bits)
        powers = np.mean(bits.parts[:, PARTS:] ** 2, axis=1)
        # The logarithm keeps one wild bit from condemning its neighbours.
        surprise, left, whole = ndimage.uniform_filter1d([np.log1p(noises), squares, powers], MISFIT_BITS)
        misfit = (surprise > np.log1p(NO_MESSAGE)) & (left > MOST_UNEXPLAINED * whole)
        wild = (noises > WILD) & (squares > MOST_UNEXPLAINED * powers) & (squares > self._least_edge)
        return np.asarray(ndimage.maximum_filter1d(misfit, MISFIT_BITS) | ndimage.maximum_filter1d(wild, 3))

    def _adapt(self, bits: TrainingSet, strengths: np.ndarray) -> None:
        """Only bits near an edge teach anything, and a long pause must not push them out."""
        busy = (bits.states[:, None] != RESTING).all(axis=1)
        if not busy.any():
            return
        self._strength += (strengths[busy].mean() - self._strength) * min(busy.sum() / STRENGTH_BITS, 1)
        self._recent.append(bits)
        self._fresh += len(bits.states)
        remembered = sum(len(one.states) for one in self._recent)
        while remembered - len(self._recent[0].states) > TRAINING_BITS:
            remembered -= len(self._recent.popleft().states)
        if 4 * self._fresh > remembered:
            self._channel, self._fresh = Channel.learned(TrainingSet(*map(np.concatenate, zip(*self._recent)))), 0


def _prior(phase_std: float, lit: bool | None) -> np.ndarray:
    """The cost of each first node. `phase_std` is in cells. Either belief may be wrong as often as a pause comes."""
    most = -np.log(PAUSE)
    off_the_clock = np.minimum(np.arange(CELLS), CELLS - np.arange(CELLS)) ** 2 / (2 * phase_std**2 + 1 / 6)
    off_the_level = (np.arange(STATES) & 1 != lit) & (lit is not None)
    return np.asarray(np.minimum(off_the_clock, most)[:, None] + most * off_the_level)
