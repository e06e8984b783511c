"""Compiling before capture starts, so that a first live run does not fall behind."""

from dataclasses import replace
from fractions import Fraction

import numpy as np

from neurofri_hw.core.events import EventBatch, SourceInfo
from neurofri_hw.fri.problem import Problem
from neurofri_hw.fri.solvers import solver_for
from neurofri_hw.stream.decoder import Decoder
from neurofri_hw.stream.plan import Plan
from neurofri_hw.stream.windows import windows_of

EDGES, EVENTS_PER_EDGE = 6, 20


def warm_up(problem: Problem) -> None:
    """Decode a made-up lamp that goes on and off once a second."""
    problem = replace(problem, period=1.0)
    decoder = Decoder(Plan(problem, Fraction(1), initial=(0.0,)), SourceInfo("", "", None, 1, 1))
    edge, event = np.divmod(np.arange(EDGES * EVENTS_PER_EDGE), EVENTS_PER_EDGE)
    list(windows_of([EventBatch.of(edge * 500_000 + event**2, on=edge % 2)], decoder))
    if prepare := getattr(solver_for(problem).module, "prepare", None):
        prepare(problem)
