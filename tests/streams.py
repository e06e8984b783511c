"""Reading whole sources, and decoding what was read."""

import time
from dataclasses import replace

import numpy as np

from neurofri_hw import open_source
from neurofri_hw.core.events import join
from neurofri_hw.fri.estimate import pair_delays
from neurofri_hw.rig.to_plan import decoder_for
from neurofri_hw.stream.windows import windows_of

DELAYS = [0.012, 0.031, 0.044, 0.063, 0.085]
STIMULUS = {"delays": DELAYS, "amplitudes": [1.0, -0.7, 0.6, 0.9, -0.8]}
NONE = {"type": "none", "harmonics": None}
STEPS = {"model": "spline", "degree": 0, "count": 4}


def read(source, rig=None, **options):
    """Everything as one batch, the source's description, and its warnings as one text."""
    with open_source(source, rig, **options) as opened:
        return join(list(opened)), opened.info, "\n".join(opened.warnings)


def rows(batch):
    return list(zip(batch.t.tolist(), batch.x.tolist(), batch.y.tolist(), batch.on.astype(int).tolist()))


def decoded(batches, rig, info, method="auto"):
    return [window.result for window in windows_of(batches, decoder_for(rig, info, method))]


def cut_at(batch, places):
    """The same stream in more batches. Each trigger and gap comes with the first events that are past it."""
    edges, parts = [0, *sorted(places), len(batch)], []
    triggers, gaps = list(batch.triggers), list(batch.gaps)
    for number in range(len(edges) - 1):
        part, last = batch.select(slice(edges[number], edges[number + 1])), number == len(edges) - 2
        reached = np.inf if last else part.t[-1] if len(part) else -np.inf
        marks = [t for t in triggers if t <= reached], [gap for gap in gaps if gap.start <= reached]
        triggers, gaps = triggers[len(marks[0]) :], gaps[len(marks[1]) :]
        parts.append(replace(part, triggers=tuple(marks[0]), gaps=tuple(marks[1]), until=batch.until if last else None))
    return parts


def spacing_error(delays, truth=DELAYS, period=0.1):
    """The worst error once a common shift is taken out: for a source whose origin is unknown."""
    shifted = (np.sort((np.array(delays) - delays[0] + first) % period) for first in truth)
    return min(np.ptp(pair_delays(trial, np.array(truth), period)[1]) for trial in shifted)


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)
    return found
