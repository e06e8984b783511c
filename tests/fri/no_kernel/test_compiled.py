"""Compiled functions, each beside a plain version of it."""

import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid

from neurofri_hw.core.compiling import compiled
from neurofri_hw.fri.edges import selection
from neurofri_hw.fri.edges.amplitudes import sizes_of
from neurofri_hw.fri.edges.curve import area_until, curves_of, density_at
from neurofri_hw.fri.edges.edge_fit import EDGE, STRAYS, joined
from neurofri_hw.fri.edges.response import Response
from neurofri_hw.fri.edges.timer import Guessed, Timer
from neurofri_hw.fri.no_kernel.arrivals import Arrivals, Layout
from neurofri_hw.fri.no_kernel.quantisation import Quantisation, spread_out
from tests.lights import burst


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
    fine = np.union1d(knots, np.clip(times, knots[0], knots[-1]))
    areas = cumulative_trapezoid(np.interp(fine, knots, density), fine, initial=0)
    assert out[1] == pytest.approx(np.interp(times, fine, areas))


def layout_of(signals):
    return Layout.of(np.arange(signals + 1), np.full((signals, 2), [0.2, 0.3]), np.zeros((2, signals)))


def arrivals(times):
    return Arrivals(times, np.ones(len(times), bool), np.zeros(len(times), np.int32), (0.0, 1.0), 0.0, 1.0)


def test_an_edge_is_timed_at_the_maximum_of_its_likelihood():
    random, knots = np.random.default_rng(0), np.linspace(-0.06, 0.6, 331)
    density = burst(knots, 0.01, 0.05)
    response = Response(knots, density, cumulative_trapezoid(density, knots, initial=0), 0.02, 0.02)
    times = np.sort(0.3 + random.normal(0, 0.01, 500) + random.exponential(0.05, 500))
    edge = np.zeros(1, EDGE)
    edge["side"], edge["kind"], edge["end"], edge["delay"] = 1, 1, 1.0, 0.31
    timer = Timer.of(layout_of(1), [response] * 2, np.zeros(2), np.full(2, 0.04))
    (found,) = timer.timed(Guessed(arrivals(times), edge))

    delays = np.linspace(0.29, 0.31, 401)
    heights = np.log(STRAYS + np.interp(times - delays[:, None], knots, density)).sum(axis=1)
    posterior = np.exp(heights - heights.max())
    variance = np.cov(delays, aweights=posterior, ddof=0)
    assert found["delay"] == pytest.approx(delays[heights.argmax()], abs=np.sqrt(variance) / 5)
    assert found["variance"] == pytest.approx(variance, rel=0.1)


def some_edges():
    random, edges = np.random.default_rng(0), np.zeros(20, EDGE)
    edges["delay"], edges["side"] = random.uniform(-0.5, 1.5, 20), random.integers(0, 2, 20)
    edges["events"], edges["size"], edges["end"] = 400, random.uniform(400, 900, 20), 1.0
    return edges


@pytest.mark.parametrize("period", [1.0, np.inf])
def test_edges_are_sorted_and_joined_as_numpy_does(period):
    edges = some_edges()
    places = edges["delay"] % period if period == 1 else edges["delay"]
    np.testing.assert_array_equal(selection.in_order(edges, period), edges[np.argsort(places)])
    np.testing.assert_array_equal(joined([edges[:7], edges[7:]]), edges)


def test_one_signal_has_the_amplitudes_that_it_has_among_several():
    edges, window = some_edges(), arrivals(np.linspace(0.1, 0.9, 400))
    edges["side"] = 1
    alone, among = (np.array(sizes_of(layout_of(n), np.full(n, 5), window, edges))[:, 0] for n in (1, 2))
    np.testing.assert_allclose(alone, among, rtol=2e-3)  # among several, one more event is counted


def test_events_that_share_a_stamp_are_spread_back_evenly():
    stamps, counts = np.array([0.1, 0.11, 0.5]), [2, 4, 1]
    widths = np.minimum(np.diff(stamps, prepend=-np.inf), 0.02)
    plain = [stamp - width + width * (np.arange(n) + 0.5) / n for stamp, width, n in zip(stamps, widths, counts)]
    spread = spread_out(arrivals(np.repeat(stamps, counts)), Quantisation(0.01, 0.02))
    np.testing.assert_allclose(spread.times, np.concatenate(plain))
