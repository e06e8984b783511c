"""The rig that a scan chooses."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from neurofri_hw.core.results import PeriodicSource
from neurofri_hw.decoding import decoded_windows
from neurofri_hw.fri.inference.rate import Rate
from neurofri_hw.fri.periodic.search import Periodicities, Periodicity, sharing_pixels
from neurofri_hw.scanning.lights import Found, scan
from neurofri_hw.scanning.suggest import _Trials, suggest
from neurofri_hw.scanning.suggestion import Suggestion
from tests.rotors import INFO
from tests.scanning.test_rates import lamp, noise, scattered
from tests.scanning.test_scan import together


def test_a_light_that_no_model_fits_is_refused_and_never_called_absent():
    random = np.random.default_rng(0)
    times = np.sort(random.uniform(0, 1.2, 240))
    events, notes = scattered(times, 2 * random.random(len(times)) < 1 + np.sin(2 * np.pi * 120 * times)), []
    results = [one.result for one in decoded_windows(iter([events]), INFO, None, None, tell=notes.append)]
    assert "no model fits" in notes[0] and any(result.events == 0 for result in results)
    assert not any(result.ok for result in results)


@pytest.mark.parametrize(
    ("windows", "share"),
    [("11111-1111", 0.9), ("1111101111", 0), ("1100000000", 0), ("0011111111", 1), ("1111111100", 0.8)],
)
def test_a_model_that_calls_a_window_empty_while_the_source_is_there_does_not_count(monkeypatch, windows, share):
    results = [SimpleNamespace(ok=one != "-", delays_s=[0.0] * (one == "1"), period_s=0.01) for one in windows]
    monkeypatch.setattr(_Trials, "_results", lambda *_: results)
    steps = Suggestion((PeriodicSource((0, 0, 1, 1), 0.01, 1.0),), (), "dvs", "steps")
    assert _Trials(noise(0.1), INFO).scored(steps).share == share


@pytest.mark.parametrize(("lag", "regions"), [(0.0, 2), (0.03, 1)])
def test_lamps_of_one_rate_share_a_rig_only_if_they_share_their_delays(monkeypatch, lag, regions):
    events = together(lamp(50, 0.5), lamp(50, 0.5, start=lag / 50, place=(40, 40)))
    # Decoding them together must not be what tells them apart.
    monkeypatch.setattr(_Trials, "scored", lambda _, one: replace(one, share=float(one.model == "steps")))
    chosen = suggest(scan(events, INFO), events, INFO)
    assert (len(chosen.sources), len(chosen.others)) == (regions, 2 - regions)


@pytest.mark.parametrize(
    ("shares", "strengths", "taken"),
    [((0.5, 0.9), (90, 10), 0), ((0.5, 0.9), (90, 70), 1), ((0, 0.9), (90, 10), 1), ((0.5, 0.4), (10, 90), 0)],
)
def test_a_far_weaker_source_is_taken_only_if_the_strongest_hardly_decodes(monkeypatch, shares, strengths, taken):
    sources = [PeriodicSource((9 * n, 0, 1, 1), 1 / (30 + 7 * n), strengths[n]) for n in range(2)]
    tried = {
        one: Suggestion((one,), (), "dvs", "learned", tracked=True, share=shares[n]) for n, one in enumerate(sources)
    }
    monkeypatch.setattr(_Trials, "best_model", lambda _, one: tried[one.source])
    chosen = suggest([Found(one, None) for one in sources], noise(0.1), INFO)
    assert chosen.sources == (sources[taken],)
    assert ("a stronger source at" in chosen.summary) == (strengths[taken] < max(strengths))


@pytest.mark.parametrize(("near", "alone", "kept"), [(None, True, 1), (30, True, 2), (30, False, 1), (33, True, 1)])
def test_the_rate_that_a_scan_gave_is_not_hidden_by_a_stronger_line_near_it(monkeypatch, near, alone, kept):
    rates = (Periodicity(Rate(hertz, 0.01), 1.0, np.ones(2), 1, 0, alone) for hertz in (41.6, 30.0))
    monkeypatch.setattr(Periodicities, "__next__", lambda _: next(rates))
    monkeypatch.setattr(Periodicities, "any_may_be_alone", True)
    assert len(sharing_pixels(Periodicities(None, [], 0.0, 1.0, False), 4, near and 1 / near)) == kept
