import numpy as np
import pytest

from neurofri_hw.core.compiling import compiled
from neurofri_hw.fri.edges.curve import area_until, curves_of, density_at
from neurofri_hw.fri.edges.response import Response


@compiled
def read(curves, times, out):
    for i in range(len(times)):
        out[0, i], out[1, i] = density_at(curves[0], times[i]), area_until(curves[0], times[i])


@pytest.mark.parametrize("tail", [3, 12])  # the longer one puts dozens of knots into a cell
def test_a_curve_reads_as_its_straight_lines(tail):
    random = np.random.default_rng(0)
    knots = 1e-5 * np.sinh(np.arange(-2.8, tail, 0.1))
    density = random.random(len(knots))
    cumulative = np.append(0, np.cumsum(np.diff(knots) * (density[1:] + density[:-1]) / 2))
    times = np.concatenate((knots, 1e-5 * np.sinh(random.uniform(-4, tail + 1, 1000))))
    out = np.empty((2, len(times)))
    read(curves_of([Response(knots, density, cumulative, 1e-5, 1e-5)]), times, out)
    assert out[0] == pytest.approx(np.interp(times, knots, density))
    assert out[1, : len(knots)] == pytest.approx(cumulative)
