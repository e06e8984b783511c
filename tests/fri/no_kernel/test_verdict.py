"""Each side of every limit that a camera's edges are judged by."""

import numpy as np
import pytest
from scipy import stats

from neurofri_hw.fri.edges import verdict
from neurofri_hw.fri.edges.edge_fit import EDGE
from neurofri_hw.fri.edges.search import MIXED, SIDE
from neurofri_hw.fri.edges.verdict import BUDGET, MISSHAPEN, MOTION, NO_ODDITY
from neurofri_hw.fri.inference.tests import RISKS, RIVAL_SIGMAS

TYPICAL, MISFITS = np.array([30.0, 60.0]), np.array([0.3, 0.1])
BUDGETS = np.array([(9, 5, 7, 3), (4, 1, 2, 1.5)], BUDGET)


def edges_of(count=1, side=1, **fields):
    edges = np.zeros(count, EDGE)
    for name, values in ({"side": side, "kind": side} | fields).items():
        edges[name] = values
    return edges


@pytest.mark.parametrize(
    ("kind", "delay", "events", "oddity"),
    [
        (MIXED, 0.5, 31, MOTION),
        (MIXED, 0.5, 29, NO_ODDITY),
        (1, 0.5, 31, NO_ODDITY),
        (MIXED, -0.1, 31, NO_ODDITY),
        (MIXED, 2.1, 31, NO_ODDITY),
    ],
)
def test_motion_in_the_window_counts_from_half_an_edge(kind, delay, events, oddity):
    guesses = edges_of(kind=kind, delay=delay, events=events)
    assert verdict.oddity(guesses, edges_of(0), TYPICAL, MISFITS, 2.0) == oddity


@pytest.mark.parametrize("events", [0, 100])
@pytest.mark.parametrize(("beyond", "oddity"), [(-0.01, NO_ODDITY), (0.01, MISSHAPEN)])
def test_an_edge_may_differ_from_the_others_as_far_as_chance_and_the_light_allow(events, beyond, oddity):
    chance = stats.kstwobign.isf(RISKS.suspect) / np.sqrt(events or 1)
    edges = edges_of(events=events, misfit=0.1 + verdict.MISFIT + chance + beyond)
    assert verdict.oddity(edges_of(0), edges, TYPICAL, MISFITS, 2.0) == oddity


@pytest.mark.parametrize(("side", "enough"), [(0, 2 * 3 * 2 + 10), (1, 2 * 5 * 2 + 20)])
@pytest.mark.parametrize(("more", "ramps"), [(-1, False), (1, False), (1, True)])
def test_events_outside_the_edges_count_once_they_could_hide_one(side, enough, more, ramps):
    sides, guesses = np.zeros(2, SIDE), edges_of(4, [0, 1, 1, 0], begin=[0.1, 0.5, 1.1, 1.5], end=[0.3, 0.7, 1.3, 1.7])
    sides["background"], sides["fewest"][side] = (3, 5), np.inf if ramps else 0
    own, others = (guesses["begin"][guesses["side"] == which] + 0.1 for which in (side, 1 - side))
    strays = np.resize([*others, 0.05, 0.9, 1.9], enough + more)
    times = np.sort([*strays, *np.repeat([-0.5, *own, 2.5], 50)])
    left = verdict.left_over(times, np.full(len(times), bool(side)), guesses, sides, TYPICAL, 2.0)
    assert left.tolist() == (np.isin(times, strays).tolist() if more > 0 and not ramps else [])


@pytest.mark.parametrize(("place", "room"), [(0, 1.25), (1, 0.75), (2, 1.5)])
@pytest.mark.parametrize("share", [0.98, 1.02])
def test_an_error_and_a_rival_are_measured_against_the_distance_to_the_neighbours(place, room, share):
    for field, limit in (("variance", (room / 3 / 2) ** 2), ("rival", room)):
        edges = edges_of(3, delay=[0.25, 0.75, 1.75])
        edges[field][place] = share * limit
        found = verdict.loose_or_rivalled(edges, BUDGETS, 2.0)
        assert found == (share > 1 and field == "variance", share > 1 and field == "rival")


@pytest.mark.parametrize(("wrap", "delays"), [(np.inf, [-0.5, 2.5]), (2.0, [1.5, 0.5])])
def test_an_edges_error_is_the_sum_of_its_budget(wrap, delays):
    edges = edges_of(2, [0, 1], delay=[-0.5, 2.5], variance=2, rival=[1, 3 * RIVAL_SIGMAS], moved=[0, 3])
    changing = np.array([9 * 2 + 5, 4 * 3**2 + 1 + 3**2])
    expected = delays, np.sqrt(changing * [3, 1.5] + [7, 2]), np.sqrt(changing)
    np.testing.assert_allclose(verdict.delays_with_errors(edges, BUDGETS, wrap), expected)


@pytest.mark.parametrize(("events", "share"), [(10, 0.7), (2, 0), (0, 0)])
def test_the_background_is_what_the_windows_own_edges_leave(events, share):
    times, edges = np.array([-0.1, *np.linspace(0, 1.9, events), 2.0]), edges_of(4, events=[5, 1, 2, 5])
    assert verdict.background_share(times, edges, np.array([-0.1, 0.5, 1.5, 2.1]), 2.0) == pytest.approx(share)
