"""When a fit learns, and from which windows. The estimator is played, and only records what it is asked."""

from types import SimpleNamespace

import numpy as np
import pytest

from neurofri_hw.fri.estimate import Estimate
from neurofri_hw.stream import learning
from neurofri_hw.stream.learning import FIRST_REVISION, MOST_WINDOWS, PATIENCE, SHORT_TRAINING, Learner

ANSWERS = {"+": Estimate("ok", delays=np.zeros(1)), "0": Estimate("ok"), "-": Estimate("misfit")}


class Played:
    is_undertrained = wants_more = is_stale = False

    def __init__(self, eager=False, period=0.125, events=10):
        self.learner, self.learned, self.count = Learner(self, eager), [], 0
        self._period, self._events = period, events

    def learn(self, windows, anchored=False):
        self.learned.append(([window.number for window in windows], anchored))

    def fit(self, window):
        return ANSWERS[window.answer if window.answer != "?" else "-+"[window.number in self.learned[-1][0]]]

    def push(self, answers):
        """Each is a window: + has an innovation, 0 none, - is refused, ? is until it is learned from, x is a gap."""
        out = []
        for answer in answers:
            times = range(self._events)
            arrivals = SimpleNamespace(number=self.count, answer=answer, times=times, period=self._period, folds=2)
            window = SimpleNamespace(number=self.count, events=self._events, estimate=Estimate("gap"))
            window.watched_events = self._events
            window.arrivals = None if answer == "x" else arrivals
            out += self.learner.push(window)
            self.count += 1
        return written(out)


def written(windows):
    signs = {"gap": "x", "misfit": "-", "ok": "0"}
    return "".join("+" if len(one.estimate.delays) else signs[one.estimate.status] for one in windows)


def span(first, end):
    return list(range(first, end))


@pytest.mark.parametrize(
    ("period", "events", "wanted"),
    [(5, 10, learning.FEWEST_WINDOWS), (0.045, 10, 12), (1e-4, 10, MOST_WINDOWS), (1e-4, 150_000, 3), (1e-4, 10**6, 2)],
)
def test_the_training_set_is_a_second_within_its_limits(period, events, wanted):
    played = Played(period=period, events=events)
    assert played.push("+" * (wanted - 1)) == "" and played.push("+") == "+" * wanted
    assert played.push("-+") == "-+" and played.learned == [(span(0, wanted), False)]


def test_gaps_keep_their_place_and_teach_nothing():
    played = Played()
    assert [played.push(one) for one in "x+x0-x"] == ["x", "", "", "", "+x0-", "x"]
    assert played.learned == [([1, 3, 4], False)]


def test_what_waits_is_learned_from_when_the_source_ends():
    played = Played()
    played.push("+-")
    played.wants_more = True
    assert written(played.learner.flush()) == "+-" and played.learner.flush() == []
    assert played.learned == [([0, 1], False)]


@pytest.mark.parametrize(
    ("answers", "out", "again"), [("+0-+", "+0", [2, 3]), ("+0x+", "+", [1, 3]), ("+xx+", "+xx+", [])]
)
def test_the_later_half_is_learned_from_again_if_the_estimator_asks(answers, out, again):
    played = Played()
    played.wants_more = True
    assert played.push(answers) == out
    played.wants_more = False
    played.push("+" * len(out))
    assert played.learned[1] == (again + span(4, 4 + len(out)), False)


def test_it_learns_anew_after_failures_in_a_row_after_a_reset_and_where_there_was_no_light():
    played, nearly = Played(), "-" * (PATIENCE - 1)
    assert played.push("0000") == "0000" and played.push("+++") == ""
    assert played.push(f"+{nearly}0{nearly}x-") == f"++++{nearly}0{nearly}x-" and len(played.learned) == 2
    assert played.push("---") == "" and played.push("++") == "---++"
    played.learner.forget()
    assert played.push("000") == "" and played.push("00") == "0000"
    assert [anchored for _, anchored in played.learned] == [False] * 4


def test_a_training_set_that_ends_in_failures_is_not_kept():
    played = Played(period=0.5 / (PATIENCE + 1))
    assert len(played.push("+" + "-" * PATIENCE)) == PATIENCE + 1 and played.push("+") == ""


def test_an_undertrained_estimator_learns_from_the_first_window_that_it_refuses():
    played = Played()
    played.is_undertrained = True
    assert played.push("0000?+?-?") == "0000+++--"
    assert played.learned[1:] == [([4], False), ([4, 5, 6], True), ([4, 5, 6, 7], True)]


def test_revisions_come_ever_more_rarely_from_the_latest_windows_with_innovations():
    played = Played()
    played.push("++++0-" + "+" * 6000)
    ends = [numbers[-1] + 1 for numbers, _ in played.learned]
    first, latest = FIRST_REVISION + 4, learning.LATEST_REVISION
    assert ends[1] == first + 2 and np.diff(ends[1:]).tolist() == [4 * first, 16 * first, latest, latest]
    assert played.learned[1:] == [(span(end - MOST_WINDOWS, end), True) for end in ends[1:]]


def test_a_fast_light_is_revised_no_more_often_in_time_than_a_slow_one():
    played = Played(period=learning.LATEST_REVISION_S / 5000 / 2)
    played.push("+" * 13_000)
    assert np.diff([numbers[-1] for numbers, _ in played.learned])[-2:].tolist() == [5000, 5000]


@pytest.mark.parametrize(("events", "kept"), [(20_000, MOST_WINDOWS), (150_000, 5), (10**6, 2)])
def test_a_revision_holds_a_bounded_number_of_events(events, kept):
    played = Played(events=events)
    played.push("+" * 2 * FIRST_REVISION)
    assert len(played.learned[1][0]) == kept


def test_a_stale_estimator_learns_at_once_from_a_few_windows_and_soon_again():
    played = Played()
    played.push("+" * 20)
    played.is_stale = True
    played.push("+")
    played.is_stale = False
    played.push("+" * MOST_WINDOWS)
    assert played.learned[1:] == [(span(21 - SHORT_TRAINING, 21), True), (span(21, 21 + MOST_WINDOWS), True)]


def test_a_short_training_set_serves_a_waiting_clock_if_all_its_windows_have_answers():
    played, short = Played(eager=True, period=1e-3), "+x" + "+" * (SHORT_TRAINING - 2)
    assert played.push(short[:-1]) == "" and played.push("++") == short + "+"
    played.push("+" * (MOST_WINDOWS - SHORT_TRAINING))
    assert played.learned == [([0, *span(2, SHORT_TRAINING)], False), ([0, *span(2, MOST_WINDOWS + 1)], True)]
    played, long = Played(eager=True, period=1e-3), "+0" + "+" * (MOST_WINDOWS - 2)
    assert played.push(long[:-1]) == "" and played.push("+") == long
    played.push("+" * FIRST_REVISION)
    assert [len(numbers) for numbers, _ in played.learned] == [SHORT_TRAINING, MOST_WINDOWS]
