"""The error bars of a camera's edges, and the refusals that follow from them."""

import numpy as np
import pytest

from neurofri_hw.fri.edges.estimator import EdgeEstimator
from neurofri_hw.fri.edges.learned import Finder
from neurofri_hw.fri.edges.variance import bit_length, locked_share
from neurofri_hw.fri.no_kernel.quantisation import Quantisation
from tests.fri.no_kernel.test_edges import lamp_of, whole
from tests.lights import Scene, from_rates

RISE = 20e-6  # the standard deviation of a front; its length is about 2.5 times that


def swaying(by, cycles=60):
    """A bright lamp whose edges all sway slowly, with this standard deviation."""
    times, signs = 0.002 + 0.005 * np.arange(2 * cycles), np.tile([1, -1], cycles)
    moved = times + by * np.sqrt(2) * np.sin(2 * np.pi * times / 0.16)
    events, _ = from_rates(moved, signs, 2000, RISE, 100e-6, 100, 100, np.random.default_rng(0))
    return Scene(lamp_of(2), events, times, signs)


@pytest.mark.parametrize(("sway", "least", "most"), [(0, 0, 0.6e-6), (4e-6, 3e-6, 5.5e-6), (60e-6, 4e-6, 12e-6)])
def test_a_wander_widens_the_error_bars_as_far_as_a_latency_could_cause_it(sway, least, most):
    results = whole(swaying(sway).results)
    total, noise = (np.mean([getattr(r, name) for r in results], axis=0) for name in ("delay_std_s", "delay_noise_s"))
    added = np.sqrt(total**2 - noise**2)
    assert (least <= added).all() and (added < most).all() and (noise < 2.5e-6).all()


@pytest.mark.parametrize(
    ("field", "value", "status"),
    [
        ("variance", 1e-3**2, "ok"),
        ("variance", 4e-3**2, "ill_conditioned"),
        ("rival", 6e-3, "ok"),
        ("rival", 9e-3, "ambiguous"),
    ],
)
def test_an_edge_that_may_be_as_far_off_as_its_neighbours_is_refused(monkeypatch, field, value, status):
    timed = Finder.timed

    def spoilt(finder, guess):
        edges = timed(finder, guess)
        if round(guess.window.start / 0.01) == 35:
            edges[field][edges["side"] == 1] = value
        return edges

    monkeypatch.setattr(Finder, "timed", spoilt)
    monkeypatch.setattr(EdgeEstimator, "fits_blocks", False)
    before, result, after = swaying(0, cycles=38).results[34:37]
    assert (before.status, result.status, after.status) == ("ok", status, "ok")
    if status == "ok":
        assert max(result.delay_std_s) == pytest.approx(1.1e-3, rel=0.25)


@pytest.mark.parametrize(("steps", "share"), [(50, 1), (50.5, 1 / 4), (50 + 1 / 3, 1 / 9), (50.15, 0)])
def test_a_light_that_is_locked_to_the_grid_keeps_a_share_of_the_rounding(steps, share):
    assert locked_share(steps * 2e-4, Quantisation(2e-4, 2e-4)) == share
    assert locked_share(steps * 2e-4, Quantisation(2e-4, 3e-4)) == 0


def test_a_bit_is_found_in_intervals_on_a_lattice_and_in_no_others():
    random = np.random.default_rng(0)
    assert bit_length(random.integers(2, 9, 200) + random.normal(0, 0.05, 200)) == pytest.approx(1, rel=0.003)
    assert bit_length(random.uniform(2, 9, 200)) is None
