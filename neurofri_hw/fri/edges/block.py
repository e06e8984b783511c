"""The edges of a block of windows in one call: the steps of `EdgeEstimator.fit`, for a repeating light and one signal.

It stops at the first window against which anything speaks. `fit` then looks at that one more closely, and says why.
"""

from typing import NamedTuple, Self

import numpy as np

from neurofri_hw.core.compiling import compiled
from neurofri_hw.fri.edges.amplitudes import of_one_signal
from neurofri_hw.fri.edges.edge_fit import EDGE, fit_edges
from neurofri_hw.fri.edges.learned import Learned
from neurofri_hw.fri.edges.search import find_edges
from neurofri_hw.fri.edges.selection import in_order, owned, watched
from neurofri_hw.fri.edges.verdict import background_share, delays_with_errors, left_over, loose_or_rivalled, oddity
from neurofri_hw.fri.no_kernel.arrivals import Block
from neurofri_hw.fri.no_kernel.quantisation import spread


class Light(NamedTuple):
    """What was learned, as compiled code reads it."""

    signal_of: np.ndarray
    group_of: np.ndarray
    signals: int
    time_step: float
    longest_step: float
    sides: np.ndarray
    rises: np.ndarray
    offsets: np.ndarray
    reaches: np.ndarray
    curves: np.ndarray
    typical: np.ndarray
    misfits: np.ndarray
    units: np.ndarray  # the amplitude of one event

    @classmethod
    def of(cls, learned: Learned) -> Self:
        finder, layout, timer = learned.finder, learned.finder.layout, learned.finder.timer
        return cls(
            *(layout.signal_of, layout.group_of, layout.signals),
            *(float(finder.quantisation.size), float(finder.quantisation.longest)),
            *(finder.sides, finder.rises, timer.offsets, timer.reaches, timer.curves),
            *(learned.events, learned.misfits, layout.thresholds[0] / learned.lit_pixels[0]),
        )


class Found(NamedTuple):
    """A row for each window, and a column for each of its edges."""

    edges: np.ndarray  # in the order in which they came; the rest is in the order of the delays
    delays: np.ndarray
    delay_std: np.ndarray
    delay_noise: np.ndarray
    amplitudes: np.ndarray
    amplitude_std: np.ndarray
    residuals: np.ndarray  # one for each window


def plain_windows(block: Block, most: int, count: int, light: Light, budgets: np.ndarray, near: float) -> Found:
    """Of the block's first windows, at `most`, that hold `count` edges. `near` is as in `selection.owned`."""
    edges, values, residuals = np.empty((most, count), EDGE), np.empty((5, most, count)), np.empty(most)
    windows = block.ticks, block.on, block.channels, block.tick, block.period, block.origins, block.shares, block.spans
    plain = _fit_each(*windows, light, budgets, near, edges, values, residuals)
    delays, delay_std, delay_noise, amplitudes, amplitude_std = values[:, :plain]
    return Found(edges[:plain], delays, delay_std, delay_noise, amplitudes, amplitude_std, residuals[:plain])


@compiled
def _fit_each(
    ticks: np.ndarray,
    all_on: np.ndarray,
    all_channels: np.ndarray,
    tick: float,
    period: float,
    origins: np.ndarray,
    shares: np.ndarray,
    spans: np.ndarray,
    light: Light,
    budgets: np.ndarray,
    near: float,
    found: np.ndarray,
    values: np.ndarray,
    residuals: np.ndarray,
) -> int:
    """Fills in the last three, and returns for how many windows."""
    for n in range(len(found)):
        first, last, begin, end = shares[n, 0], shares[n, 1], spans[n, 0], spans[n, 1]
        on, channels = all_on[first:last], all_channels[first:last]
        stamps, times = np.empty(last - first), np.empty(last - first)
        for i in range(last - first):
            stamps[i] = (ticks[first + i] - origins[n]) * tick
        spread(stamps, light.longest_step, times)

        sides, time_step = light.sides, light.time_step
        guesses = find_edges(times, on, channels, light.signal_of, light.signals, sides, time_step, begin, end)
        edges = watched(guesses, light.rises, period, begin, end)
        roughly = np.bool_(False)  # a plain False would have `fit_edges` compiled once more
        fit_edges(times, on, channels, light.group_of, light.offsets, light.reaches, light.curves, edges, roughly)
        edges = owned(in_order(edges, np.inf), period, near)

        if len(edges) != found.shape[1] or oddity(guesses, edges, light.typical, light.misfits, period):
            return n
        loose, rivalled = loose_or_rivalled(edges, budgets, period)
        if loose or rivalled or len(left_over(times, on, guesses, sides, light.typical, period)):
            return n

        reported = in_order(edges, period)
        delays, errors, noise = delays_with_errors(reported, budgets, period)
        sizes, size_errors = of_one_signal(reported, light.units)
        residuals[n] = background_share(times, reported, delays, period)
        for k in range(len(edges)):
            found[n, k] = edges[k]
            values[0, n, k], values[1, n, k], values[2, n, k] = delays[k], errors[k], noise[k]
            values[3, n, k], values[4, n, k] = sizes[0, k], size_errors[0, k]
    return len(found)
