"""Whether a region holds a keyed light: one whose edges go up and down in turn, at times that do not repeat."""

from dataclasses import replace
from fractions import Fraction
from itertools import product
from typing import NamedTuple

import numpy as np

from neurofri_hw.core.events import EventBatch, SourceInfo
from neurofri_hw.fri.keyed.acquisition import FEWEST_BITS, TRAINING_BITS, acquire
from neurofri_hw.fri.keyed.serial import Frame, Receiver
from neurofri_hw.fri.no_kernel.noise import is_regular
from neurofri_hw.fri.no_kernel.read_out import read_out_cycle
from neurofri_hw.fri.periodic.spectrum import Signed
from neurofri_hw.fri.problem import Problem
from neurofri_hw.fri.sensors import SENSORS
from neurofri_hw.fri.signals import Spline
from neurofri_hw.scanning.scene import MOST_EDGES
from neurofri_hw.stream.decoder import Decoder
from neurofri_hw.stream.plan import Plan, Region
from neurofri_hw.stream.windows import windows_of

WINDOWS = Fraction(1, 50), Fraction(1, 5)  # seconds: for fast messages, and for slow ones
SLOW_BIT = 5e-3  # seconds
CLOCKED_WINDOW = Fraction(1, 20)  # for a fast message on a clock, since each window has a cost of its own
# The rest are empirical.
UNCLOCKED_WINDOWS, UNCLOCKED_SHARE = 32, 0.4  # that are tried where there is no clock, and the share that must be ok
FEWEST_KEYED_EDGES = 12
IN_TURN = 0.9  # the share of the edges that must go the other way than the last
REPEATED = 0.75  # of a lamp's runs are as long as those of the cycle before. In text, about half are
FRAMED_BITS = 1000
FEWEST_BYTES, UNSPOILT = 4, 0.85  # a framing must give so many bytes, and this share of them unspoilt
# The usual ones. Where several fit, the likeliest is that which checks the most bits.
FRAMES = [Frame.named("".join(parts)) for parts in product("87", "NEO", "12")]


class Keyed(NamedTuple):
    bit: float  # or, where the edges keep no clock, the shortest usual time between two
    edge_rate: float
    clocked: bool = False
    frame: Frame | None = None


def window_for(bit: float, clocked: bool) -> Fraction:
    return WINDOWS[1] if bit > SLOW_BIT else CLOCKED_WINDOW if clocked else WINDOWS[0]


def clocked_light(events: Signed, fastest: float) -> Keyed | None:
    """From a region's own events. `fastest` is in bits a second."""
    times, on = events.times, events.signs > 0
    if (acquired := acquire(times, on, read_out_cycle(times, on), FEWEST_BITS / float(WINDOWS[-1]), fastest)) is None:
        return None
    values, runs = acquired.training.states & 1, acquired.runs
    if len(runs) < FEWEST_KEYED_EDGES or acquired.is_regular:
        return None
    cycles = [lag for lag in range(2, min(MOST_EDGES, len(runs) // 2) + 1, 2) if _repeats(runs, lag)]
    frame = None if 4 in cycles else frame_of("".join(map(str, values[:FRAMED_BITS])))
    if cycles and frame is None:
        return None
    return Keyed(
        acquired.bit,
        len(runs) / max(len(values) * acquired.bit, float(np.ptp(times)) * (len(values) < TRAINING_BITS)),
        True,
        frame,
    )


def unclocked_light(events: EventBatch, info: SourceInfo, region: Region) -> Keyed | None:
    return next(filter(None, (_with_no_clock(events, info, region, window) for window in WINDOWS)), None)


def _repeats(runs: np.ndarray, lag: int) -> bool:
    return bool((runs[lag:] == runs[:-lag]).mean() > REPEATED)


def frame_of(bits: str) -> Frame | None:
    """The likeliest framing of these bits, if any fits. The order of its bits is that which makes more of them text."""
    best, best_likelihood, best_bytes = None, -np.inf, list[int]()
    for frame in FRAMES:
        receiver = Receiver(frame)
        data = receiver.bytes_of(bits)
        whole = [byte for byte in data if byte is not None]
        if len(whole) >= max(FEWEST_BYTES, UNSPOILT * len(data)) and receiver.log_likelihood > best_likelihood:
            best, best_likelihood, best_bytes = frame, receiver.log_likelihood, whole
    if best is None:
        return None
    mirrored = [int(f"{byte:0{best.data_bits}b}"[::-1], 2) for byte in best_bytes]
    return best._replace(msb_first=_letters(mirrored) > max(_letters(best_bytes), len(mirrored) * UNSPOILT / 2))


def _letters(data: list[int]) -> int:
    return sum(byte < 128 and (chr(byte).isalnum() or chr(byte).isspace()) for byte in data)


def _with_no_clock(events: EventBatch, info: SourceInfo, region: Region, window: Fraction) -> Keyed | None:
    problem = Problem(
        Spline(0), float(window), None, None, SENSORS["dvs"], filtered=False, repeats=False, clockless=True
    )
    end = events.t.searchsorted(events.t[0] + int(UNCLOCKED_WINDOWS * window * info.ticks_per_second))
    batch = replace(events.select(slice(0, end)), until=None, restart=False)
    windows = list(windows_of([batch], Decoder(Plan(problem, window, regions=(region,)), info)))
    good = [one for one in windows if one.estimate.status == "ok"]
    if not good or len(good) < UNCLOCKED_SHARE * len(windows):
        return None
    times = np.concatenate([float(one.start - good[0].start) + one.estimate.delays for one in good])
    rising = np.concatenate([one.estimate.amplitudes[0] > 0 for one in good])
    if len(times) < FEWEST_KEYED_EDGES or (rising[1:] != rising[:-1]).mean() < IN_TURN:
        return None
    if is_regular(np.concatenate([np.diff(times[rising == side]) for side in (False, True)])):
        return None
    return Keyed(float(np.quantile(np.diff(times), 0.1)), len(times) / float(np.ptp(times)))
