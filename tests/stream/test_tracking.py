"""Finding, following and losing a period. The periodogram is played, and a tick is a millisecond."""

from fractions import Fraction
from types import SimpleNamespace

import numpy as np
import pytest

from neurofri_hw.core.events import EventBatch, SourceInfo
from neurofri_hw.fri.estimate import Estimate
from neurofri_hw.fri.inference.clock import REMEMBERED, Clock
from neurofri_hw.fri.inference.following import Follower
from neurofri_hw.fri.inference.rate import Rate
from neurofri_hw.fri.periodic.comb import EXPLAINED, EXPLAINED_IN_FULL
from neurofri_hw.fri.periodic.search import FASTEST, Periodicity
from neurofri_hw.fri.problem import Problem
from neurofri_hw.fri.sensors import SENSORS
from neurofri_hw.fri.signals import Dirac
from neurofri_hw.stream import tracking
from neurofri_hw.stream.buffer import EventBuffer
from neurofri_hw.stream.channels import Channels
from neurofri_hw.stream.learning import PATIENCE
from neurofri_hw.stream.plan import Plan
from neurofri_hw.stream.tracking import LEEWAY, SEARCH_ERROR, Pace, Tracker

BEGIN, SPANS = 500, [62, 125, 250, 500, 1000, 2000, 4000, 8000, 16_000, 32_000]
OK = Estimate("ok", "", np.array([0.002]), np.array([3e-6]), delay_noise=np.array([1e-6]))


def line(period, share_std=0.0, alone=True):
    return Periodicity(Rate(1 / period, share_std / period), 1.0, np.ones(2), 1, 0, alone)


@pytest.fixture
def pace_of(monkeypatch):
    def made(*looks, near=None, learns=False, **problem):
        """Each look finds one of these lists of rates, and later ones the last."""

        def periodicities(*arguments):
            pace.asked.append(arguments)
            return iter(looks[min(len(pace.asked), len(looks)) - 1])

        monkeypatch.setattr(tracking, "periodicities", periodicities)
        monkeypatch.setattr(tracking, "sharing_pixels", lambda rates, *_: rates)
        plan = Plan(Problem(Dirac(), 1.0, 1, 1, tick=0.001, **problem), None, near=near)
        channels = Channels(plan, SourceInfo("", "", None, 1, 1))
        buffer = EventBuffer(channels, 1000)
        buffer.add(EventBatch.of(np.arange(0, 40_000, 10), on=np.arange(4000) % 2))
        pace = Pace(plan, 1000, buffer, channels.places, learns)
        pace.asked = []
        return pace

    return made


def sought(pace, reached=40_000, final=False):
    """The period that is found, and after how many ticks."""
    found, end = pace.seek(BEGIN, reached, final)
    return found and pytest.approx(found.period), end - BEGIN


@pytest.mark.parametrize(
    ("problem", "limits"),
    [({}, (np.inf, EXPLAINED_IN_FULL)), ({"sensor": SENSORS["dvs"], "filtered": False}, (FASTEST, EXPLAINED))],
)
def test_the_looks_double_and_wait_for_their_events(pace_of, problem, limits):
    pace = pace_of([], **problem)
    assert pace.seek(BEGIN, BEGIN + 249, False) is None and len(pace.asked) == 2
    assert sought(pace) == (None, SPANS[-1]) and pace.period is None
    assert [arguments[1] for arguments in pace.asked] == pytest.approx(np.divide(SPANS, 1000))
    events = pace.asked[0][0]
    assert events.times == pytest.approx(np.arange(7) / 100) and events.signs.tolist() == [-1, 1] * 3 + [-1]
    assert pace.asked[0][-2:] == limits


def test_the_last_look_is_taken_unconfirmed(pace_of, monkeypatch):
    assert sought(pace_of([], [], [line(0.1)]), BEGIN + 200, final=True) == (0.1, 200)
    assert sought(pace_of([line(0.1)]), BEGIN, final=True) == (None, 1)
    assert pace_of([line(0.1)]).seek(40_000, 80_000, False).found is None
    monkeypatch.setattr(tracking, "MOST_SEARCHED", 25)
    assert sought(pace_of([line(0.1)])) == (0.1, 500)


@pytest.mark.parametrize(("period", "span"), [(0.001, 125), (0.031, 250), (0.032, 500)])
def test_a_period_is_confirmed_by_two_looks_of_which_one_holds_eight_cycles(pace_of, period, span):
    assert sought(pace_of([line(period)])) == (period, span)


@pytest.mark.parametrize(("look", "std", "allowed"), [(2, 0, 0.0225), (2, 0.01, 0.0421), (7, 0, 0.11)])
@pytest.mark.parametrize("share", [-1.02, -0.98, 0.98, 1.02])
def test_two_looks_may_differ_by_their_error_and_by_what_a_rate_can_change(pace_of, look, std, allowed, share):
    pace = pace_of(*[[]] * (look - 1), [line(0.002)], [line(0.002 * (1 + share * allowed), std)])
    assert sought(pace)[1] == SPANS[look + (abs(share) > 1)]


@pytest.mark.parametrize(
    ("ratio", "alone", "span"),
    [
        (1.005, False, 62),
        (0.98, False, None),
        (1.02, False, None),
        (2.8, True, 125),
        (2.9, True, None),
        (1 / 2.8, True, 125),
        (1 / 2.9, True, None),
    ],
)
def test_a_rate_near_the_rigs_is_taken_before_a_stronger_one(pace_of, ratio, alone, span):
    pace = pace_of([line(0.1), line(0.002 * ratio, alone=alone)], near=0.002)
    assert sought(pace) == ((0.002 * ratio, span) if span else (None, SPANS[-1]))


def test_spans_too_short_for_the_rigs_rate_are_not_searched(pace_of):
    pace = pace_of([line(0.1)], near=0.1)
    assert sought(pace) == (0.1, 1000)
    assert [arguments[1] for arguments in pace.asked] == pytest.approx([0.5, 1.0])


@pytest.mark.parametrize(
    ("drift_z", "folds", "learns", "times"),
    [(2, 1, True, 0), (9, 1, False, 0.5), (9, 4, False, 2), (2, 5, True, 4 / 12**0.5)],
)
def test_the_tracker_is_a_clock_that_starts_from_the_searchs_first_moment(drift_z, folds, learns, times):
    tracker = Tracker(Periodicity(Rate(50.0, 0.01, 0.3, 0.3 / drift_z), 3.0, np.ones(2), 1, 0, True), folds, learns)
    drift, drift_std = (0.3, 0.3 / drift_z) if drift_z > 3 else (0, 0)
    hertz, hertz_std = 50 - 1.5 * drift, np.linalg.norm([0.01, 1.5 * drift_std])
    clock = Clock(1 / hertz, np.hypot(hertz_std / hertz, SEARCH_ERROR) / hertz, -drift / hertz**3, folds)
    follower, periods, weights, start = Follower(clock), [0.02], [clock.period_std**-2], 0.0
    for number in range(12):
        usual = np.average(periods, weights=weights * (1 - 1 / REMEMBERED) ** np.arange(len(weights))[::-1])
        ahead, period = clock.ahead(start + folds * clock.period / 2)[1], tracker.period_from(start)
        assert period == pytest.approx(
            ahead + np.clip(usual - ahead, *LEEWAY * clock.period_std * np.array([-1, 1])), rel=1e-10
        )
        assert tracker.is_locked == (number > 1)
        for nothing in (Estimate("ok"), Estimate("misfit")):
            assert tracker.follow(nothing, start, period) is nothing
        found = tracker.follow(OK, start, period)
        follower.follow([start + (folds - 1) // 2 * period + 0.002], [1e-12])
        added = times * np.hypot(clock.period_std, clock.period - period)
        np.testing.assert_allclose([found.delay_std[0], found.noise[0]], np.hypot([3e-6, 1e-6], added), rtol=1e-6)
        periods, weights, start = [*periods, clock.period], [*weights, clock.period_std**-2], start + folds * period


def followed(pace, windows, period):
    """Windows of a source whose innovations come at this period."""
    start = Fraction(BEGIN)
    for number in range(windows):
        length = pace.period_at(round(start))
        delays = np.array([0.004 + number * period - (round(start) - BEGIN) / 1000])
        pace.follow(
            SimpleNamespace(
                origin=round(start), problem=pace.problem, estimate=Estimate("ok", "", delays, np.array([1e-7]))
            )
        )
        start += length


def failures_borne(pace):
    sought(pace)
    return next(count for count in range(1, 200) if pace.count(Estimate("misfit")) or pace.period is None)


def test_the_problem_is_renewed_as_the_period_moves_and_the_next_search_looks_there(pace_of):
    pace = pace_of([line(0.01, 0.01)], [line(0.01, 0.01)], [line(0.01015, alone=False)], near=0.0102)
    assert sought(pace) == (0.01, 125) and (pace.period, pace.problem.period) == pytest.approx((10, 0.01))
    problem = pace.problem
    assert pace.period_at(BEGIN) == pace.period and pace.problem is problem
    followed(pace, 30, 0.01005)
    assert (pace.period, pace.problem.period) == pytest.approx((10.05, 0.01005), rel=3e-5)
    pace.forget()
    assert pace.period_at(BEGIN) is None and sought(pace)[0] == 0.01015


@pytest.mark.parametrize("learns", [False, True])
def test_each_period_that_was_never_followed_is_given_twice_as_long(pace_of, learns):
    pace, first = pace_of([line(0.01)], learns=learns), PATIENCE * (1 + learns)
    assert [failures_borne(pace) for _ in range(3)] == [first, 2 * first, 4 * first]
    for windows, borne in ((1, 16 * first), (2, first)):
        sought(pace)
        followed(pace, windows, 0.01)
        pace.forget()
        assert failures_borne(pace) == borne


@pytest.mark.parametrize(("learns", "left"), [(False, PATIENCE), (True, 2 * PATIENCE - 2)])
def test_a_window_that_fits_outweighs_all_failures_or_only_one(pace_of, learns, left):
    pace = pace_of([line(0.01)], learns=learns)
    sought(pace)
    for verdict in (
        OK,
        *[Estimate("misfit")] * 3,
        Estimate("gap"),
        OK,
        Estimate("ok"),
        *[Estimate("misfit")] * (left - 1),
    ):
        pace.count(verdict)
    assert pace.period is not None
    pace.count(Estimate("ambiguous"))
    assert pace.period is None
