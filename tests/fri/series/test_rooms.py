"""A camera in a real room: ambient light, a spot, flicker, darkness, frames, a busy bus and a second clock."""

from dataclasses import replace

import numpy as np
import pytest

from neurofri_hw.bench.runner import run_draw
from neurofri_hw.core.events import join
from neurofri_hw.fri.series.camera.priors import Terms
from neurofri_hw.fri.series.camera.terms import TermSelector
from neurofri_hw.rig.load import amended
from tests import rooms
from tests.draws import emulator_trial, rig_for
from tests.streams import DELAYS, STIMULUS, decoded, read, spacing_error


@pytest.fixture
def chosen(monkeypatch):
    """The terms of each fit."""
    terms, fit = [], TermSelector.fit

    def noted(self, window):
        found = fit(self, window)
        terms.append(found[0])
        return found

    monkeypatch.setattr(TermSelector, "fit", noted)
    return terms


@pytest.mark.parametrize(
    ("name", "terms", "error_us"),
    [
        ("Dark room", Terms.NONE, 11),
        ("Steady room light", Terms.AMBIENT, 20),
        ("A spot in room light", Terms.AMBIENT | Terms.SPOT, 13),
        ("The same, driven linearly", Terms.AMBIENT | Terms.SPOT, 45),
        ("Flicker at 100 Hz", Terms.AMBIENT | Terms.FLICKER_100, 12),
        ("Flicker at 120 Hz, and a spot", Terms.AMBIENT | Terms.SPOT | Terms.FLICKER_120, 13),
        ("A dim scene", Terms.LONG_LAG, 12),
        ("Frames of 0.5 ms", Terms.NONE, 50),
        ("A clock 0.2 % off", Terms.NONE, 11),
    ],
)
def test_each_room_gets_its_own_terms_and_error_bars_that_hold(chosen, name, terms, error_us):
    """The errors are one and a half times those of docs/accuracy.md, since these are few draws."""
    tally = rooms.trial(name, 6)
    assert tally.ok_share == 1 and not tally.wild and tally.median_worst * 1e5 < error_us
    assert 0.45 < np.sqrt(np.mean(np.concatenate(tally.scores) ** 2)) < 1.1
    assert chosen.count(terms) >= 0.9 * tally.windows and max(set(chosen), key=chosen.count) == terms


def test_a_region_that_goes_dark_or_hot_in_a_lit_room_spoils_no_other():
    regions = {"mode": "mimo", "regions": [[4 * n, 0, 4, 8] for n in range(5)]}
    rig = rooms.rig_in("Steady room light", channels=regions, stimulus={"delays": DELAYS}, window={"start": 0})
    events, info, _ = read("emu:", rig, duration=0.8)
    spoilt, late = events.x < 4, events.t // 100_000
    scrambled = spoilt & (late >= 5) & (np.random.default_rng(0).random(len(events)) < 0.5)
    events = replace(events, on=events.on ^ scrambled).select(~(spoilt & (late == 3)))
    for result in decoded([events], rig, info)[1:8]:
        assert result.ok and spacing_error(result.delays_s) < 4e-5
        assert (result.amplitudes[0][0] is None) == (result.window in (3, 5, 6, 7))


@pytest.mark.parametrize("drift", [0.002, -0.004])
def test_flicker_and_a_second_clock_are_told_apart(drift):
    tally = rooms.trial("Flicker at 120 Hz, and a spot", 3, emulator={"drift": drift})
    assert tally.ok_share == 1 and not tally.wild and tally.median_worst < 1.5e-4


def test_a_little_ambient_light_is_noticed(chosen):
    rooms.trial("Dark room", 1, emulator={"room": 0.08})
    assert chosen[:4] == [Terms.AMBIENT] * 4


def test_the_errors_that_a_busy_bus_gives_all_pixels_are_in_the_error_bars():
    tally = rooms.trial("A busy bus", 12, 2)
    assert tally.ok_share > 0.75 and not tally.wild
    assert 0.5 < np.sqrt(np.mean(np.concatenate(tally.scores) ** 2)) < 1.1


@pytest.mark.parametrize(("before", "after", "height"), [(0, 1, 8), (1, 0.8, 8), (1, 0, 8), (1, 0.8, 1)])
def test_a_room_whose_light_changes_is_learned_anew(chosen, before, after, height):
    keys = {"stimulus": STIMULUS | {"swing": 3}, "window": {"start": 0}, "channels": {"regions": [[4, 4, 7, height]]}}
    rigs = [rooms.rig_in("Dark room", emulator={"room": room}, **keys) for room in (before, after)]
    (first, info, _), (second, _, _) = (read("emu:", rig, duration=1.0) for rig in rigs)
    halves = first.select(first.t < 600_000), second.select(second.t >= 600_000)
    results = decoded([replace(join([replace(one, until=None) for one in halves]), triggers=())], rigs[0], info)
    assert bool(chosen[5]) == bool(before) and bool(chosen[-2]) == bool(after)
    for result in results[6:9]:
        assert result.ok and max(result.delay_std_s) < 3e-5 * np.sqrt(8 / height)
        assert spacing_error(result.delays_s) < 4 * max(result.delay_std_s)  # from the earliest error to the latest
        change = np.subtract(result.amplitudes, results[4].amplitudes)
        assert (np.abs(change) < 3 * np.hypot(result.amplitude_std, results[4].amplitude_std)).all()


@pytest.mark.parametrize("changes", [{"count": 6}, {"period": "93 ms"}], ids=str)
def test_more_terms_do_not_explain_away_a_wrong_rig(changes):
    tally = emulator_trial(rooms.rig_in("Flicker at 120 Hz, and a spot", stimulus=changes), 3)
    assert len(tally.refusals) == tally.windows > 0


@pytest.mark.parametrize(
    ("name", "more", "cause"),
    [
        ("Flicker at 100 Hz", {}, "flickers at 100 Hz"),
        ("Steady room light", {"emulator": {"room": 3}, "stimulus": {"swing": 5, "count": 6}}, "ambient light makes"),
        ("A dim scene", {"emulator": {"lag": "1.6 ms"}, "stimulus": {"count": 7, "swing": 1.5}}, "too dim"),
        ("Dark room", {"sensor": {"refractory": "1 ms"}, "stimulus": {"swing": 8, "count": 6}}, "saturated"),
    ],
)
@pytest.mark.slow
def test_a_refusal_names_what_is_wrong_with_the_room(name, more, cause):
    tally = emulator_trial(rooms.rig_in(name, **{"stimulus": {"count": 6}} | more), 4, windows=1)
    assert 2 * sum(cause in reason for reason in tally.refusals) >= tally.windows, tally.refusals


def test_a_lamp_that_is_lost_in_the_ambient_light_gives_no_wrong_ok():
    tally = rooms.trial("Dark room", 12, 2, emulator={"room": 10, "flicker": 0.1}, stimulus={"swing": 3})
    assert not tally.wild and any("too faint" in reason for reason in tally.refusals)


@pytest.mark.parametrize("drift", [0.002, -0.002, 0.007])
def test_a_delay_that_slides_over_the_border_stays_right(drift):
    delays = (np.array([0, 0.019, 0.032, 0.051, 0.073]) - 2.4 * drift / 10) % 0.1
    stimulus = {"delays": np.sort(delays).tolist(), "amplitudes": [1.0, -0.7, 0.6, 0.9, -0.8]}
    tally = rooms.trial("Dark room", 1, 6, emulator={"drift": drift}, stimulus=stimulus, window={"start": 0})
    assert tally.ok_share == 1 and not tally.wild


@pytest.mark.parametrize("period", [0.1015, 0.0985])
def test_a_period_that_no_clock_could_be_off_by_is_refused_from_the_first_window(period):
    rig = rig_for("dvs", stimulus=STIMULUS | {"period": period}, source={"duration": 0.25}, window={"start": 0})
    first = run_draw(amended(rig, expect={"skip": 0}), "emu:", 0).results[0]
    assert first.status == "misfit"
    assert float(first.reason.split("period near ")[1].split()[0]) == pytest.approx(period, rel=0.003)
