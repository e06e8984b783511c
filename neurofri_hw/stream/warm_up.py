"""Compiling before capture starts, so that a first live run does not fall behind."""

from dataclasses import replace
from fractions import Fraction

import numpy as np

from neurofri_hw.core.events import EventBatch, SourceInfo
from neurofri_hw.fri.problem import Problem
from neurofri_hw.fri.recover import prepare
from neurofri_hw.stream.decoder import Decoder
from neurofri_hw.stream.plan import Plan


def warm_up(problem: Problem) -> None:
    problem = replace(problem, period=1.0)
    decoder = Decoder(Plan(problem, Fraction(1), initial=(0.0,)), SourceInfo("", "", None, 1, 1))
    list(decoder.feed(EventBatch.of(np.arange(4) * 500_000, on=[1, 0, 1, 0])))
    prepare(problem)
