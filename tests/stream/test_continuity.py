"""Each side of the limits by which a window is set beside its neighbours. A period is 2 s, and a tick 1 ms."""

from dataclasses import replace
from fractions import Fraction
from types import SimpleNamespace

import numpy as np
import pytest

from neurofri_hw.fri.estimate import Estimate
from neurofri_hw.fri.inference.tests import WILD_SIGMAS
from neurofri_hw.fri.problem import MOST_CLOCK_ERROR, MOST_SKEW, Problem
from neurofri_hw.fri.sensors import SENSORS
from neurofri_hw.fri.signals import Dirac, Spline
from neurofri_hw.stream.continuity import MISFIT_Z, MOST_SLIDE, NeighbourCheck, RepeatCheck
from neurofri_hw.stream.plan import Plan
from neurofri_hw.stream.windows import Decoded

DELAYS = np.array([0.3, 0.9, 1.995])
FILTERED, ONE_OFF = (
    Problem(Dirac(), 2.0, 3, 8, SENSORS["board"]),
    Problem(Spline(0), 2.0, 3, None, filtered=False, repeats=False),
)


def window(delays, std=1e-6, origin=7000, problem=FILTERED, amplitudes=None, partial=False, status="ok"):
    delays = np.array(delays, float)
    amplitudes = np.ones((1, len(delays))) if amplitudes is None else np.array(amplitudes, float)
    estimate = Estimate(status, "", delays, np.full(len(delays), std), amplitudes, amplitudes, 0.5)
    return Decoded(0, origin, 1000, problem, estimate, 9, partial, observation=None if status == "gap" else "events")


def checked(*windows, periods=1, start="first-event"):
    plan = Plan(windows[0].problem, Fraction(2), periods=periods, start=start)
    check = NeighbourCheck(plan, SimpleNamespace(margin=lambda period: 0.4 * period))
    return [check.checked(one) for one in windows][-1]


def slid(slides, std=1e-6, problem=FILTERED, periods=1, late=0):
    later = window(np.sort((DELAYS + slides) % 2), 0.8 * std, 7000 + 2000 * periods + late, problem)
    return checked(window(DELAYS, 0.6 * std, problem=problem), later, periods=periods)


@pytest.mark.parametrize(
    ("sensor", "periods", "std", "limit"),
    [
        ("board", 1, 1e-6, 2 * MOST_SKEW),
        ("dvs", 3, 1e-6, 6 * MOST_CLOCK_ERROR),
        ("board", 1, 0.01, MISFIT_Z * 0.01 / 2**0.5),
    ],
)
@pytest.mark.parametrize("sign", [-1, 1])
def test_delays_may_slide_by_the_clocks_error_or_by_their_own(sensor, periods, std, limit, sign):
    problem = replace(FILTERED, sensor=SENSORS[sensor])
    assert slid(0.98 * sign * limit, std, problem, periods).status == "ok"
    refused = slid(1.02 * sign * limit, std, problem, periods)
    assert f"period were {2 + 1.02 * sign * limit / periods:.5g} s" in refused.reason and refused.residual == 0.5


@pytest.mark.parametrize(("share", "status"), [(0.98, "misfit"), (-0.98, "misfit"), (1.02, "ok"), (-1.02, "ok")])
def test_delays_that_move_apart_are_the_signals_own_change(share, status):
    apart = share * (0.1 / 4 + MISFIT_Z * 0.005)
    assert slid(np.array([-0.1, -0.1 + apart, -0.1]), 0.005).status == status


def test_only_an_adjoining_window_with_as_many_delays_shows_a_slide():
    assert [slid(0.1, late=late).status for late in (-3, -1, 1, 3)] == ["ok", "misfit", "misfit", "ok"]
    assert checked(window([0.3, 0.9]), window([0.4, 1.0], origin=9000)).status == "misfit"
    for earlier, later in (([0.3], [0.4]), ([0.3, 0.9], [0.4, 1.0, 1.5])):
        assert checked(window(earlier), window(later, origin=9000)).status == "ok"
    assert checked(window([0.3, 0.9]), window([], status="gap"), window([0.4, 1.0], origin=9000)).status == "ok"


@pytest.mark.parametrize(
    ("earlier", "later", "own"),
    [
        ([], [-0.3, -0.01, 0.01, 3.99, 4.01], [0.01, 3.99]),
        ([1.0, 4.01], [-0.02, 1.0], [0, 1.0]),  # the earlier window left it to this one
        ([3.99], [0.02, 1.0], [1.0]),  # the earlier one has reported it
        ([3.95, 4.04], [-0.04, 0.03], [0.03]),
        ([3.95], [0.06], [0.06]),  # too far apart to be the same
        ([3.95], [0.04], []),
        ([3.995], [0.102], [0.102]),
        ([4.3], [-0.05], []),
        ([4.0], [-0.11], []),
    ],
)
def test_an_innovation_at_a_border_is_reported_once(earlier, later, own):
    found = checked(window(earlier, problem=ONE_OFF), window(later, 0.015, 11_000, ONE_OFF), periods=2)
    assert found.delays.tolist() == own
    assert found.delay_std == pytest.approx([0.015 if delay else 0.025 for delay in own])


@pytest.mark.parametrize(
    ("changes", "start", "status"),
    [
        ({}, "first-event", "ok"),
        ({}, "trigger", "misfit"),
        ({"model": Dirac()}, "first-event", "misfit"),
        ({"model": Dirac(), "count": None}, "trigger", "ok"),
        ({"repeats": True}, "trigger", "ok"),
        ({"filtered": True}, "trigger", "ok"),
    ],
)
def test_which_one_off_signals_are_counted_here(changes, start, status):
    problem = replace(ONE_OFF, **changes)
    assert checked(window([0.5], problem=problem), start=start).status == status
    assert checked(window([], problem=problem, status="ambiguous"), start=start).status == "ambiguous"


def repeated(*windows):
    check = RepeatCheck()
    settled = [*(one for each in windows for one in check.push(each)), *check.finish()]
    return " ".join(one.estimate.status for one in settled)


@pytest.mark.parametrize(
    ("kinds", "statuses"),
    [
        ("a", "ok"),
        ("ab", "misfit misfit"),
        ("aB", "ok insufficient"),
        ("aab", "ok ok misfit"),
        ("abb", "misfit ok ok"),
        ("bbaB", "ok ok misfit insufficient"),
        ("a0a", "misfit ok misfit"),
        ("00", "ok ok"),
        ("ac", "misfit misfit"),
    ],
)
def test_a_window_needs_one_neighbour_that_agrees(kinds, statuses):
    """A capital is a partial window."""
    delays = {"a": [0.3, 0.9], "b": [0.6, 1.5], "c": [0.3], "0": []}
    assert repeated(*(window(delays[kind.lower()], partial=kind.isupper()) for kind in kinds)) == statuses


@pytest.mark.parametrize(
    ("partial", "slide", "refused"), [(False, 2 * MOST_SLIDE, "misfit"), (True, 0.2 * MOST_SLIDE, "insufficient")]
)
@pytest.mark.parametrize("share", [-1.02, -0.98, 0.98, 1.02])
def test_an_edge_may_move_by_its_errors_and_a_little_more(partial, slide, refused, share):
    delays = (DELAYS + np.array([0, 0, share * (slide + WILD_SIGMAS * 0.005)])) % 2
    signs, order = np.array([[1, 1, -1], [np.nan, 1, 0.1]]), np.argsort(delays)
    later = window(delays[order], 0.004, amplitudes=signs[:, order], partial=partial)
    assert repeated(window(DELAYS, 0.003, amplitudes=signs), later).split()[1] == ("ok" if abs(share) < 1 else refused)


@pytest.mark.parametrize(("second", "statuses"), [(0.3, "ok ok"), (0.1, "misfit misfit"), (np.nan, "misfit misfit")])
def test_the_larger_signals_decide_whether_an_edge_has_kept_its_sign(second, statuses):
    assert repeated(window([0.3], amplitudes=[[0.2], [0.1]]), window([0.3], amplitudes=[[-0.1], [second]])) == statuses
