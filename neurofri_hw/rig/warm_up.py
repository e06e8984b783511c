"""Compiling before capture starts, so that a first live run does not fall behind."""

from dataclasses import replace
from fractions import Fraction

import numpy as np

from neurofri_hw.core.events import EventBatch, SourceInfo
from neurofri_hw.fri.estimate import Estimate
from neurofri_hw.fri.inference.clock import Clock
from neurofri_hw.fri.inference.tests import RISKS
from neurofri_hw.fri.periodic.cells import pooled
from neurofri_hw.fri.periodic.search import periodicities
from neurofri_hw.fri.periodic.spectrum import Signed
from neurofri_hw.fri.problem import Problem
from neurofri_hw.stream.decoder import Decoder
from neurofri_hw.stream.plan import Plan
from neurofri_hw.stream.tracking import Tracker
from neurofri_hw.stream.windows import windows_of

EDGES, KEYED_EDGES, EVENTS_PER_EDGE = 6, 24, 20
HALF_PERIOD = 0.5  # seconds
SEARCHED_EVENTS = 1000


def warm_up(problem: Problem) -> None:
    """Decode a made-up lamp that goes on and off once a second, and find the period of another."""
    problem = replace(problem, period=1.0, bit_rate=problem.bit_rate and 1 / HALF_PERIOD)
    decoder = Decoder(Plan(problem, Fraction(1), initial=(0.0,)), SourceInfo("", "", None, 1, 1))
    edge, event = np.divmod(np.arange((KEYED_EDGES if problem.bit_rate else EDGES) * EVENTS_PER_EDGE), EVENTS_PER_EDGE)
    list(windows_of([EventBatch.of(edge * round(1e6 * HALF_PERIOD) + event**2, on=edge % 2)], decoder))
    ticks = np.arange(SEARCHED_EVENTS)
    signs = np.where(ticks // EVENTS_PER_EDGE % 2, 1, -1).astype(np.int8)
    events = Signed(ticks / SEARCHED_EVENTS, signs, np.zeros(len(ticks), np.int32))
    tracker = Tracker(next(periodicities(events, 1.0, [pooled(1)], RISKS.period)), 1, True)
    for start in range(2):
        period = tracker.period_from(0.0)
        tracker.follow(Estimate("ok", "", np.zeros(1), np.ones(1)), start * period, period)
    Clock(1.0, 1.0).ahead(0.0)
    decoder.estimator.prepare()
