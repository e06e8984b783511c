"""Steps behind an RC filter."""

import numpy as np
import pytest

from neurofri_hw import fri
from neurofri_hw.fri.problem import Observation, Problem
from neurofri_hw.fri.solvers import estimator_for

LAG, DELAY = 1e-3, 0.02


@pytest.mark.parametrize(("stray", "widest"), [([], 0.03 * LAG), ([DELAY - 2 * LAG], 0.4 * LAG)])
def test_a_stray_event_before_a_step_widens_its_error_bar(stray, widest):
    times = np.append(stray, DELAY - LAG * np.log1p(-np.arange(1, 31) / 30.6))
    events = fri.Events(times, np.ones(len(times), np.int8), 1.0, 0.0)
    problem = Problem(fri.Spline(0), 0.1, None, None, filtered=False, repeats=False, cutoff=1 / (2 * np.pi * LAG))
    found = estimator_for(problem).fit(Observation.of([[events]], 0.1))
    assert abs(found.delays.item() - DELAY) < 2 * found.delay_std.item() < 2 * widest
