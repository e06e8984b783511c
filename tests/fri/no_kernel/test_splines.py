"""Ramps and smoother splines with no kernel."""

import numpy as np
import pytest

from neurofri_hw import fri
from neurofri_hw.fri.encoder import encode_monotonic
from neurofri_hw.fri.inference.projection import Design, minimise
from neurofri_hw.fri.problem import Observation, Problem
from neurofri_hw.fri.sensors import SENSORS
from neurofri_hw.fri.solvers import estimator_for

DELAYS, AMPLITUDES = [0.1, 0.35, 0.6], [3, -1, -2]


def events_of(degree=1, delays=DELAYS, amplitudes=AMPLITUDES, levels=40):
    signal, grid = fri.Signal(fri.Spline(degree), 1.0, delays, amplitudes), np.linspace(0, 1, 2001)
    return encode_monotonic(signal, grid, np.ptp(signal(grid)) / (levels + 0.3))


def fitted(events, count, degree=1, sensor="ideal"):
    problem = Problem(fri.Spline(degree), 1.0, count, None, SENSORS[sensor], filtered=False)
    return estimator_for(problem).fit(Observation.of([[one] for one in events], 1.0))


@pytest.mark.parametrize(("degree", "count"), [(1, 3), (1, None), (2, 3), (3, None)])
def test_an_exact_spline_stays_exact(degree, count):
    found = fitted([events_of(degree)], count, degree)
    assert found.delays == pytest.approx(DELAYS, abs=1e-11) and found.amplitudes[0] == pytest.approx(AMPLITUDES)


def test_signals_with_unequal_numbers_of_events_share_their_knots():
    found = fitted([events_of(), events_of(amplitudes=[-1, 3, -2], levels=25)], None)
    assert found.delays == pytest.approx(DELAYS, abs=1e-11)
    np.testing.assert_allclose(found.amplitudes, [AMPLITUDES, [-1, 3, -2]])


def test_a_wrong_count_or_too_few_events_are_refused():
    assert fitted([events_of()], 2).status == "misfit"
    assert fitted([events_of(2)], 4, 2).status == "ill_conditioned"
    assert fitted([events_of(levels=4)], 3).status == "insufficient"


def test_a_further_knot_is_noticed_though_it_leaves_less_than_a_boards_noise():
    found = fitted([events_of(1, [*DELAYS, 0.8], [3, -1, -2.3, 0.3])], 3, sensor="board")
    assert found.status == "misfit" and "more than 3" in found.reason


@pytest.mark.parametrize("delays", [[0.1, 0.3, 0.5], [0.3, 0.5, 0.7], [0.55, 0.75, 0.95]])
def test_a_flat_piece_is_not_bridged_by_a_peak(delays):
    """No event shows where the triangle's feet are, so two knots explain every increment."""
    assert fitted([events_of(1, delays, [1, -2, 1])], None, sensor="board").status != "ok"


def test_the_variances_of_variable_projection_are_those_of_the_whole_jacobian():
    times, weights = np.linspace(0, 1, 30), np.random.default_rng(0).uniform(1, 3, (1, 30))

    def design_at(rate):
        decay = np.exp(-rate * times)
        return Design(np.column_stack((decay, times))[None], (-times * decay)[None, :, None], np.zeros(1, int))

    data, wide = 2 * np.exp(-3 * times)[None] + times, np.array([9.0])
    solution = minimise(design_at, data, weights, np.array([2.0]), (-wide, wide), wide)
    jacobian = np.column_stack((-2 * times * np.exp(-3 * times), np.exp(-3 * times), times))
    expected = np.diag(np.linalg.inv(jacobian.T * weights @ jacobian))
    np.testing.assert_allclose(np.append(*solution.variances(weights)), expected, rtol=1e-6)
