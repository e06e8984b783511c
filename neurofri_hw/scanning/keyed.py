"""Whether a region holds a keyed light: one whose edges go up and down in turn, at times that do not repeat."""

from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from neurofri_hw.core.events import EventBatch, SourceInfo
from neurofri_hw.fri.no_kernel.noise import bit_length, is_regular
from neurofri_hw.fri.problem import Problem
from neurofri_hw.fri.sensors import SENSORS
from neurofri_hw.fri.signals import Spline
from neurofri_hw.stream.decoder import Decoder
from neurofri_hw.stream.plan import Plan, Region
from neurofri_hw.stream.windows import windows_of

WINDOWS = Fraction(1, 50), Fraction(1, 5)  # seconds: for fast messages, and for slow ones
SLOW_BIT = 5e-3
TRIAL_WINDOWS = 32
FEWEST_EDGES = 12
GOOD_SHARE = 0.4  # of the windows
IN_TURN = 0.9  # of the edges


class Keyed(NamedTuple):
    bit: float  # or, where the edges keep no clock, the shortest usual time between two
    edge_rate: float


def window_for(bit: float) -> Fraction:
    return WINDOWS[bit > SLOW_BIT]


def keyed_light(events: EventBatch, info: SourceInfo, region: Region) -> Keyed | None:
    return next(filter(None, (_tried(events, info, region, window) for window in WINDOWS)), None)


def _tried(events: EventBatch, info: SourceInfo, region: Region, window: Fraction) -> Keyed | None:
    problem = Problem(Spline(0), float(window), None, None, SENSORS["dvs"], filtered=False, repeats=False)
    end = events.t.searchsorted(events.t[0] + int(TRIAL_WINDOWS * window * info.ticks_per_second))
    batch = replace(events.select(slice(0, end)), until=None, restart=False)
    windows = list(windows_of([batch], Decoder(Plan(problem, window, regions=(region,)), info)))
    good = [one for one in windows if one.estimate.status == "ok"]
    if not good or len(good) < GOOD_SHARE * len(windows):
        return None
    times = np.concatenate([float(one.start - good[0].start) + one.estimate.delays for one in good])
    rising = np.concatenate([one.estimate.amplitudes[0] > 0 for one in good])
    if len(times) < FEWEST_EDGES or (rising[1:] != rising[:-1]).mean() < IN_TURN:
        return None
    cycles = np.concatenate([np.diff(times[rising == side]) for side in (False, True)])
    if is_regular(cycles):
        return None
    bit = bit_length(cycles) or float(np.quantile(np.diff(times), 0.1))
    return Keyed(bit, len(times) / float(np.ptp(times)))
