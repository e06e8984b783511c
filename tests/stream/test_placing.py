"""Which windows the decoder cuts, and what it gives each. The fit is played, and a tick is a millisecond."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest

from neurofri_hw import RigError
from neurofri_hw.core.errors import NeurofriError
from neurofri_hw.core.events import EventBatch, Gap, SourceInfo
from neurofri_hw.fri.estimate import Estimate, no_innovations
from neurofri_hw.fri.estimator import Estimator, RateEstimator
from neurofri_hw.fri.inference.rate import Rate
from neurofri_hw.fri.periodic.search import Periodicity
from neurofri_hw.fri.problem import Problem
from neurofri_hw.fri.signals import Dirac, Spline
from neurofri_hw.stream import decoder, tracking
from neurofri_hw.stream.decoder import Decoder
from neurofri_hw.stream.learning import PATIENCE, SHORT_TRAINING
from neurofri_hw.stream.plan import Plan
from neurofri_hw.stream.windows import Decoded, windows_of

INFO, EMPTY = SourceInfo("source", "", None, 1, 1, 1000, has_triggers=True), 3
batch = EventBatch.of


class Played(Estimator):
    answer, reach = no_innovations(1), 0.0

    def margin(self, period):
        return self.reach

    def fit(self, window):
        return self.answer


class PlayedRate(Played, RateEstimator):
    def learn(self, windows, anchored=False):
        pass


@pytest.fixture
def make(monkeypatch):
    def made(margin=0.0, rates=False, period=Fraction(1, 10), problem=None, **keys):
        plan = Plan(problem or Problem(Dirac(), 0.1, 1, 1), period, **keys)
        played = lambda problem, _, layout: PlayedRate(problem, layout) if rates else Played(problem)  # noqa: E731
        monkeypatch.setattr(decoder, "estimator_for", played)
        stream = Decoder(plan, INFO)
        stream.estimator.reach = margin
        return stream

    monkeypatch.setattr(decoder, "MAX_EMPTY_WINDOWS", EMPTY)
    return made


def cut(stream, *batches):
    """Each window's number, start, events and status, with a ~ if it is partial."""
    windows = windows_of(batches, stream)
    return [(one.number, one.origin, one.events, one.estimate.status + "~" * one.partial) for one in windows]


def test_a_window_closes_once_time_has_passed_its_margin(make):
    stream = make(margin=0.0195, periods=2)
    assert not [*stream.feed(batch()), *stream.feed(batch([5, 185, 204, 205], until=224))]
    (first,) = stream.feed(batch(until=225))
    assert (first.start, first.events, first.partial) == (Fraction(5, 1000), 3, False)
    assert first.observation.span == pytest.approx((-0.02, 0.22)) and len(first.observation.times) == 4
    (last,) = stream.finish()
    assert last.partial and last.observation.span == pytest.approx((-0.02, 0.021)) and last.problem.tick == 0.001
    assert last.observation.times == pytest.approx([-0.02, -0.001, 0])


@pytest.mark.parametrize(
    ("marks", "last"),
    [
        ({"until": 100}, []),
        ({"until": 101}, [(1, 100, 0, "ok~")]),
        ({"t": [100]}, [(1, 100, 1, "ok~")]),
        ({"until": 100, "gaps": (Gap(100, 100, "lost"),)}, [(1, 100, 0, "gap~")]),
    ],
)
def test_a_source_that_ends_on_a_border_leaves_no_empty_window(make, marks, last):
    assert cut(make(), batch([0, 50]), batch(**marks)) == [(0, 0, 2, "ok"), *last]


def test_nothing_comes_of_a_source_that_ends_before_the_first_window(make):
    assert cut(make()) == cut(make(), batch(until=500)) == cut(make(start=Fraction(1)), batch([0, 999])) == []
    assert cut(make(period=None, start=Fraction(1)), batch([0, 999])) == []


def test_what_a_source_gave_before_it_failed_is_decoded(make):
    def failing():
        yield batch([0, 50])
        raise NeurofriError("it went away")

    windows = windows_of(failing(), make())
    assert next(windows).events == 2
    with pytest.raises(NeurofriError):
        next(windows)


@pytest.mark.parametrize(("gap", "statuses"), [((130, 229), "ok gap ok"), ((129, 230), "gap gap gap")])
def test_a_latency_moves_events_gaps_and_the_clock_back_alike(make, gap, statuses):
    stream = make(latency=0.03, start=Fraction(0))
    windows = list(stream.feed(batch([40, 129, 130, 240], gaps=(Gap(*gap, "lost"),), until=429)))
    assert [one.events for one in windows] == [2, 1, 1] and [one.estimate.status for one in windows] == statuses.split()
    assert [one.number for one in stream.feed(batch([430]))] == [3]


@pytest.mark.parametrize(("resumes", "after"), [(1050, [10]), (1005, [9, 10]), (450, [4]), (550, [5])])
def test_a_long_silence_is_skipped_on_the_same_grid(make, resumes, after):
    windows = list(windows_of([batch([0]), batch([resumes])], make(margin=0.01)))
    assert [(one.number, one.origin) for one in windows] == [(n, 100 * n) for n in (0, 1, 2, 3, *after)]
    assert [one.estimate.reason for one in windows if one.estimate.reason] == [decoder._SILENT]
    assert windows[EMPTY].estimate.reason


def test_events_in_a_margin_are_no_silence_and_triggers_are_never_skipped(make):
    assert not any(one.skips_silence for one in windows_of([batch([0, 95, 450])], make(margin=0.01)))
    windows = list(windows_of([batch(triggers=tuple(range(0, 600, 100)), until=600)], make(start="trigger")))
    assert [one.estimate.reason for one in windows] == [""] * 6


@pytest.mark.parametrize(("first", "numbers"), [(2250, [0, 1, 2]), (2350, [3]), (9050, [70])])
def test_a_start_long_before_the_source_is_skipped_on_its_grid(make, first, numbers):
    found = cut(make(start=Fraction(2)), batch([first]))
    assert [window[:2] for window in found] == [(number, 2000 + 100 * number) for number in numbers]


def test_after_a_reset_the_grid_is_kept_and_the_old_events_are_not(make):
    before = batch([1030, 1140, 1250], restart=True)
    old = [(0, 1030, 1, "ok"), (1, 1130, 1, "ok"), (2, 1230, 1, "gap~")]
    new = [(3, 1030, 1, "gap"), (4, 1130, 0, "ok"), (5, 1230, 1, "ok~")]
    assert cut(make(), before, batch(restart=True), batch([1045, 1260])) == old + new
    folded = cut(make(periods=2), before, batch([745, 860], restart=True))
    assert [window[1] for window in folded] == [1030, 1230, 630, 830]


def test_after_a_reset_the_old_triggers_are_forgotten(make):
    batches = (
        batch([1010], triggers=(1000, 2000), until=1500),
        batch([5, 120], triggers=(100,), restart=True, until=2500),
    )
    assert cut(make(start="trigger"), *batches) == [(0, 1000, 1, "ok"), (1, 100, 1, "ok")]


def test_events_are_kept_for_a_late_trigger_and_its_margin(make):
    for trigger, status in ((750, "ok"), (749, "gap")):
        batches = batch([741]), batch([760], until=1000), batch(triggers=(trigger,), until=1001)
        (window,) = windows_of(batches, make(margin=0.01, start="trigger"))
        assert window.estimate.status == status and (status == "gap" or len(window.observation.times) == 2)


def test_a_window_may_hold_the_limit_of_events_and_the_buffer_a_little_more(make, monkeypatch):
    monkeypatch.setattr(decoder, "MAX_WINDOW_EVENTS", 8)
    assert [one[3] for one in cut(make(), batch([0] * 8 + [100] * 9, until=200))] == ["ok", "gap"]
    assert cut(make(), batch([0] * 10), batch([250]))[:2] == [(0, 0, 10, "gap"), (1, 100, 0, "ok")]
    assert cut(make(), batch([0] * 11), batch([250]))[:2] == [(0, 0, 0, "gap"), (1, 100, 0, "ok")]


@pytest.mark.parametrize(
    ("start", "watched_from"), [("first-event", 0), (Fraction(1), 0), (Fraction(1015, 1000), -0.01)]
)
def test_a_fit_of_the_rate_is_told_what_was_watched(make, start, watched_from):
    stream = make(margin=0.02, rates=True, start=start, periods=2)
    first, second, last = (one.arrivals for one in windows_of([batch([1005, 1210, 1450])], stream))
    assert first.span == pytest.approx((watched_from, 0.22)) and second.span == pytest.approx((-0.02, 0.22))
    assert [(one.start, one.period, one.folds) for one in (first, second)] == [(0, 0.1, 2), (0.2, 0.1, 2)]
    assert last.times[-1] + 0.001 == pytest.approx(last.span[1]) and second.whole and not last.whole


def test_a_whole_window_is_whole_however_its_borders_round(make):
    windows = windows_of(
        [batch(range(1000))], make(rates=True, period=Fraction(1003, 10_000), problem=Problem(Dirac(), 0.1003, 1, 1))
    )
    assert [one.arrivals.whole for one in windows] == [True] * 9 + [False]


def test_a_one_off_burst_is_fitted_where_the_kernel_has_settled(make):
    model = type("Wide", (Dirac,), {"reach": 0.0045})()
    stream = make(start="trigger", settled=(2, 4), problem=Problem(model, 0.1, 1, 1))
    (window,) = windows_of([batch(range(2000), triggers=(1000,))], stream)
    assert window.events == 400 and window.observation.span == pytest.approx((0.205, 0.395))


def test_pulses_must_be_one_for_each_signal(make):
    make(problem=Problem(Dirac(), 0.1, 1, 1, shapes=(None,)))
    with pytest.raises(RigError, match="2 shapes for 1 signals"):
        make(problem=Problem(Dirac(), 0.1, 1, 1, shapes=(None, None)))


@pytest.fixture
def lamp(monkeypatch):
    """A search looks at 100 ms and then at 200, and finds the rates in this list."""
    rates = []
    monkeypatch.setattr(tracking, "SPANS_S", [0.1, 0.2])
    monkeypatch.setattr(tracking, "periodicities", lambda *_: iter(rates))
    return rates


FOUND = Periodicity(Rate(50.0, 1e-6), 0.2, np.ones(2), 1, 0, True)


def test_a_search_that_fails_is_one_refused_window(make, lamp):
    windows = list(windows_of([batch([7, 100, 210, 450])], make(period=None)))
    found = [(one.number, one.origin, one.problem.period, one.events, one.partial) for one in windows]
    assert found == [(0, 7, 0.2, 2, False), (1, 207, 0.2, 1, False), (2, 407, 0.043, 0, True)]
    assert {(one.estimate.status, one.estimate.reason) for one in windows} == {("insufficient", decoder._NO_PERIOD)}


def test_a_search_skips_a_long_silence_and_starts_anew_after_a_reset(make, lamp):
    found = cut(make(period=None), batch([0, 5003], until=5303), batch([77], restart=True, until=276))
    assert [window[:3] for window in found] == [
        *[(0, 0, 1), (1, 200, 0), (2, 400, 0), (3, 600, 0)],
        *[(5, 5003, 1), (6, 5203, 0), (7, 77, 1)],
    ]


def test_windows_start_where_the_search_did_and_a_period_that_keeps_failing_is_sought_again(make, lamp):
    stream = make(period=None)
    stream.estimator.answer = Estimate("misfit")
    lamp.append(FOUND)
    windows = list(stream.feed(batch(range(7, 208))))
    assert [(one.origin, one.problem.period) for one in windows] == [(7 + 20 * n, 0.02) for n in range(PATIENCE)]
    lamp.clear()
    assert [(one.origin, one.estimate.status) for one in stream.feed(batch([400]))] == [
        (7 + 20 * PATIENCE, "insufficient")
    ]


@pytest.mark.parametrize(
    ("learned", "period", "waits"), [(True, None, False), (False, None, True), (True, Fraction(1, 50), True)]
)
def test_only_a_pattern_whose_period_is_followed_learns_early(make, lamp, learned, period, waits):
    stream = make(rates=True, period=period, problem=Problem(Dirac(), 0.02, 1, 1, learned=learned))
    stream.estimator.answer = Estimate("ok", "", np.array([0.01]), np.array([1e-5]))
    lamp.append(FOUND)
    assert len(list(stream.feed(batch(range(211))))) == (0 if waits else SHORT_TRAINING + 2)


def test_a_result_has_no_delay_at_the_period_and_no_number_that_is_not_finite():
    delays, amplitudes = np.array([0.05, 0.1]), np.array([[1.0, np.nan]])
    estimate = Estimate("ok", "", delays, delays, amplitudes, amplitudes, np.inf)
    window = Decoded(3, 250, 1000, Problem(Spline(0), 0.1, 2, None), estimate, 9, False)
    result = window.result
    assert result.delays_s == [0.05, np.nextafter(0.1, 0)] and (result.amplitudes, result.residual) == (
        [[1, None]],
        None,
    )
    assert (result.start_s, result.region, result.match, result.bits, result.source) == (0.25, None, None, None, 0)
    assert replace(window, estimate=replace(estimate, residual=0.5), region=(1, 2, 3, 4)).result.residual == 0.5


def test_a_window_that_still_waits_for_its_neighbour_comes_out_at_the_end(make):
    stream = make(problem=Problem(Spline(0), 0.1, 1, None, filtered=False))
    stream.estimator.answer = Estimate("ok", "", np.array([0.01]), np.array([1e-5]), np.ones((1, 1)))
    assert not list(stream.feed(batch([0], until=100))) and [one.number for one in stream.finish()] == [0]
