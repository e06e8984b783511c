"""What spares work where the events are many must change nothing that is found."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from neurofri_hw.core.events import EventBatch, Gap, join
from neurofri_hw.fri.periodic.search import Periodicities
from neurofri_hw.scanning import lights, sample, search
from tests import rotors
from tests.rotors import INFO
from tests.scanning.test_rates import lamp, noise
from tests.scanning.test_scan import together
from tests.streams import cut_at


def same(first, second):
    np.testing.assert_equal(vars(first), vars(second))


def test_batches_that_are_gathered_are_the_same_as_joined():
    batches = list(cut_at(noise(1), [1, 3, 3, 40, 700]))
    batches[0] = replace(batches[0], restart=True, triggers=(5,))
    batches[3] = replace(batches[3], level=np.arange(len(batches[3])) * 0.5, gaps=(Gap(1, 2, "lost"),), until=9)
    gathered = sample.Gathered()
    for count, batch in enumerate(batches, 1):
        gathered.add(batch)
        same(gathered.joined(), join(batches[:count]))


def test_what_is_replayed_is_what_came_on_each_clock(monkeypatch):
    monkeypatch.setattr(search, "BATCH_EVENTS", 100)
    earlier, later = noise(0.1), replace(lamp(50, 0.5), restart=True, triggers=(7,))
    looking = search.Search([earlier, later], INFO)
    assert len(looking.run().events) == len(later)
    replayed = looking.replay()
    (restart,) = (n for n, batch in enumerate(replayed) if batch.restart)
    assert max(map(len, replayed)) == 100
    same(join(replayed[:restart]), earlier)
    same(join(replayed[restart:]), later)


def thinned(events: EventBatch, side):
    """Only its corner of so many pixels a side."""
    return events.select((events.x < events.x.min() + side) & (events.y < events.y.min() + side))


@cache
def fan():
    return rotors.moving(np.random.default_rng(0), hertz=600, length=0.5, cluttered=False).events


SCENES = {  # with how many sources are found, and in how many searches
    "a fan": (fan, 1, 2),
    "a fan in noise": (lambda: together(fan(), noise(0.5, rate=10_000)), 1, 3),
    "a speck beside it": (lambda: together(fan(), thinned(lamp(23, 0.5), 2)), 2, 3),
    "two rates in the same pixels": (lambda: together(lamp(430, 0.5), lamp(31, 0.5)), 2, 3),
}


@pytest.mark.parametrize("name", SCENES)
def test_a_search_is_spared_only_where_it_would_find_the_same(monkeypatch, name):
    make, sources, searches = SCENES[name]
    events, searched, plain_search = make(), [], lights._search
    with monkeypatch.context() as plain:
        plain.setattr(Periodicities, "any_may_be_alone", True)
        expected = [one.source for one in lights.scan(events, INFO, keyed="none")]
    monkeypatch.setattr(lights, "SLOW_TO_SEARCH", 0)
    monkeypatch.setattr(lights, "_search", lambda *given: searched.append(1) or plain_search(*given))
    found = [one.source for one in lights.scan(events, INFO, keyed="none")]
    assert [one.region for one in found] == [one.region for one in expected]
    assert (len(found), len(searched)) == (sources, searches)
    for one, other in zip(found, expected):
        assert one.period_s == pytest.approx(other.period_s, abs=0.1 * other.period_std_s)
        assert one.strength == pytest.approx(other.strength, rel=0.01)
