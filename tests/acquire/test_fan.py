"""The emulated fan: what its pixels see, and the speed that is measured from that."""

import numpy as np
import pytest

import neurofri_hw as nf
from firmware_sim.rotor import HUB
from neurofri_hw.rig.load import amended
from tests.needs import ROOT
from tests.streams import read

PATH = ROOT / "rigs" / "fan.toml"
FAN, HERTZ, BLADES = nf.load_rig(PATH), 160, 7
QUIET = {"shot_rate": 0, "leak_rate": 0, "hot_share": 0}


def events_of(duration, **emulator):
    return read("emu:", amended(FAN, emulator=emulator), duration=duration)[0]


def places_of(events):
    """From the rotor's axis, in radii, as complex numbers."""
    x, y, width, height = FAN.channels.regions[0]
    return (events.x - x - (width - 1) / 2 + 1j * (events.y - y - (height - 1) / 2)) / (width / 2)


@pytest.mark.parametrize("room", [{}, {"room": 0.2, "spot": 2}])
def test_the_blades_sweep_a_ring_around_a_still_hub(room):
    events = events_of(0.05, **QUIET, **room)
    places = places_of(events)
    assert HUB <= np.abs(places).min() < HUB + 0.05 and 0.95 < np.abs(places).max() < 1
    # A pixel darkens when a blade reaches its angle, so only the true number of blades brings them all into step.
    off, turns = ~events.on, HERTZ * events.t / 1e6
    in_step = [abs(np.exp(1j * (2 * np.pi * turns - n * np.angle(places)))[off].mean()) for n in range(12)]
    assert in_step[BLADES] > 0.9 and sorted(in_step)[-2] < 0.1


def test_the_summary_gives_the_revolutions_a_minute(cli):
    (fan,) = nf.summarise(nf.decode("emu:", FAN)).lights
    assert fan["rpm"] == pytest.approx(60 * HERTZ / BLADES, abs=0.01) and fan["rpm_std"] < 0.01
    assert "Speed: 1371.4" in cli("decode", "emu:", "--rig", PATH).out


def test_its_recording_decodes_with_no_rig_at_the_rate_of_the_blades():
    events = events_of(0.3)
    (fan,) = nf.summarise(nf.decode((events.t, events.x, events.y, events.on))).lights
    assert fan["rate_hz"] == pytest.approx(HERTZ, rel=1e-4) and fan["rpm"] is None


@pytest.mark.parametrize("emulator", [{"speed_up": 0.1}, {"speed_up": -0.1}, {"drift": 0.01}, {"camera": "edvs"}])
def test_the_rate_is_checked_against_the_fans_own(emulator):
    small = {"regions": [[50, 50, 12, 12]]} if "camera" in emulator else {}
    nf.check_rig(amended(FAN, emulator=emulator, channels=small))


def test_triggers_keep_step_with_a_fan_that_speeds_up_and_markers_do_not():
    events = events_of(0.5, speed_up=0.5, markers=[{"region": [0, 0, 1, 1], "rate": 100}], **QUIET)
    times = np.array(events.triggers) / 1e6
    assert HERTZ * times * (1 + 0.5 * times / 2) == pytest.approx(np.arange(len(times)), abs=1e-3)
    marker = events.t[(events.x == 0) & events.on]
    assert len(times) >= 90 and abs(np.exp(2j * np.pi * 100e-6 * marker).mean()) > 0.9


def test_a_fan_that_slows_down_comes_to_rest():
    events = events_of(1.3, speed_up=-1, **QUIET)
    assert 0.9e6 < events.t[-1] < 1.001e6 and len(events.triggers) in (HERTZ // 2, HERTZ // 2 + 1)


def test_a_run_fails_on_a_wrong_rate_and_on_none(cli, saved):
    assert "where the truth is 160 Hz" in cli("run", PATH).out
    cli("record", "emu:", "--rig", saved(amended(FAN, emulator={"drift": 0.001})), "-o", "slow.aedat4")
    ran = cli("run", PATH, "--source", "slow.aedat4")
    assert ran.status == 1 and "above expect.rate_error" in ran.out
    with pytest.raises(AssertionError, match="no rate was measured"):
        nf.check_rig(amended(FAN, emulator={"lit": [[0, 0, 20, 20]]}))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"sensor": {"type": "board", "threshold": 8}}, 'emulator.blades: only a camera.*"dvs"'),
        ({"signal": {"model": "spline", "degree": 0, "count": 2}}, 'emulator.blades: .*"learned"'),
        ({"signal": {"blades": 5}}, "signal.blades: .*make them equal"),
        ({"emulator": {"blades": None, "speed_up": 0.1}}, "emulator.speed_up: .*add emulator.blades"),
        ({"emulator": {"speed_up": 0.1, "flicker": 0.2}}, "emulator.speed_up: .*emulator.flicker"),
        ({"stimulus": {"delays": ["1 ms"]}}, "stimulus.delays: .*remove it"),
        ({"stimulus": {"waveform": "a.csv"}}, "stimulus.waveform: .*remove it"),
        ({"expect": {"delay_error": "1 ms"}}, "expect.delay_error: .*expect.rate_error"),
        ({"channels": {"regions": [[0, 0, 40, 6]]}}, "too small to show 7 blades.*at least 9 pixels"),
    ],
)
def test_keys_that_do_not_go_with_a_fan_are_refused(changes, words):
    with pytest.raises(nf.RigError, match=words):
        nf.check_rig(amended(FAN, **changes))
