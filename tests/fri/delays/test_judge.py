"""Each guard of the judgement, on a series whose noise is known exactly."""

from dataclasses import replace

import numpy as np
import pytest

from neurofri_hw import fri
from neurofri_hw.fri.delays import judge
from neurofri_hw.fri.delays.judge import Judge
from neurofri_hw.fri.problem import Problem
from neurofri_hw.fri.sensors import SENSORS
from neurofri_hw.fri.series.fit import SeriesFit
from tests.draws import emulator_trial, rig_for


def judged(delays, amplitudes, count, noise=1e-3, whole=True, **changes):
    problem = Problem(fri.Dirac(), 1.0, count, 8, SENSORS["dvs"])
    sums = np.exp(-2j * np.pi * np.outer(np.arange(1, 9), delays)) @ amplitudes
    series = np.append(0, 2 * sums.conj().view(float) / noise + np.random.default_rng(0).normal(size=16))
    fit = SeriesFit(np.diag([0] + [1 / noise] * 16)[None], series[None], np.ones(1, bool), 16, 1000.0, 0.03)
    return Judge(problem, replace(fit, **changes), whole).estimate(None)


def test_a_sound_series_is_ok():
    assert judged([0.2, 0.6], [1, -1], 2).delays == pytest.approx([0.2, 0.6], abs=1e-4)


def test_too_wide_an_error_is_refused(monkeypatch):
    assert judged([0.2, 0.6], [1, -1], 2, noise=0.5).delay_std.max() > 1e-3
    monkeypatch.setattr(judge, "WIDEST_ERROR", 1e-3 * 17)
    assert "barely constrain" in judged([0.2, 0.6], [1, -1], 2, noise=0.5).reason


def test_a_weak_innovation_does_not_pass_for_the_sensors_distortion():
    assert "more than 2" in judged([0.2, 0.6, 0.85], [1, -1, 0.03], 2).reason


def test_a_strong_innovation_that_is_left_out_is_a_misfit():
    assert "unexplained" in judged([0.2, 0.6, 0.85], [1, -1, 0.5], 2).reason


def test_an_innovation_that_is_not_there_is_refused():
    assert "lost in the noise" in judged([0.2, 0.6], [1, -1], 3).reason


def test_part_of_a_period_is_not_trusted_alone():
    assert judged([0.2, 0.6], [1, -1], 2, whole=False).status == "insufficient"


def test_a_cameras_amplitude_errors_are_neither_narrow_nor_wide():
    scores = np.concatenate(emulator_trial(rig_for("dvs"), 10).amplitude_scores)
    assert 0.55 < np.sqrt(np.mean(scores**2)) < 1.1
