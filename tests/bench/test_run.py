import json
from xml.etree import ElementTree

import numpy as np
import pytest
from scipy.io import wavfile

from neurofri_hw import check_rig, load_rig
from neurofri_hw.acquire.emulation import pixel_array
from neurofri_hw.bench.advice import threshold_advice
from neurofri_hw.rig.load import amended
from neurofri_hw.stimulus.signal import stimulus_of
from tests.draws import rig_for
from tests.needs import ROOT
from tests.streams import DELAYS, STIMULUS, decoded, read

READY = sorted((ROOT / "rigs").glob("*.toml"))


@pytest.mark.parametrize("path", READY, ids=lambda path: path.stem)
def test_a_ready_rig_passes_with_no_advice(path):
    rig = load_rig(path)
    assert any(result.ok for result in check_rig(path)) and not threshold_advice(rig, stimulus_of(rig), "emu:")


def test_ready_rigs_are_listed_and_copied_with_their_files(cli):
    assert [line.split()[0] for line in cli("rigs").out.splitlines()] == [path.stem for path in READY]
    assert cli("rigs", "triggered-echoes").status == cli("run", "triggered-echoes.toml").status == 0
    cli("rigs", "triggered-echos").refused("no ready rig", "neurofri rigs")


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"expect": {"delay_error": "10 ns"}}, "expect.delay_error"),
        ({"expect": {"amplitude_error": 0.01}, "emulator": {"gain": 0.9}}, "expect.amplitude_error"),
        ({"stimulus": {"count": 7}}, "expect.ok_share"),
        ({"expect": {"ok_share": 0.1}, "emulator": {"loss": 3e-4}}, "expect.losses"),
        ({"emulator": {"unplug_after": 0.6}}, "unplugged"),
    ],
)
def test_a_wrong_expectation_fails_and_keeps_the_recording(cli, saved, tmp_path, changes, words):
    good, bad = saved(rig_for("board"), "good.toml"), saved(rig_for("board", **changes), "b<a>d.toml")
    ran = cli("run", good, bad, "--junit", "report.xml")
    assert ran.status == 1 and words in ran.out and "true delay" in ran.out and "1 of 2 rigs passed" in ran.out
    cases = ElementTree.parse(tmp_path / "report.xml").findall("testsuite/testcase")
    assert [case.find("failure") is None for case in cases] == [True, False] and cases[1].get("name") == str(bad)
    (kept,) = (tmp_path / "failed-runs").iterdir()
    assert len(read(kept)[0]) > 500
    with pytest.raises(AssertionError, match=words):
        check_rig(bad)


def test_a_broken_rig_does_not_stop_the_others(cli, saved):
    ran = cli("run", "none.toml", saved(rig_for("ideal")))
    ran.refused("none.toml")
    assert "PASS" in ran.out


@pytest.mark.parametrize(("threshold", "words"), [(400, "too coarse"), (1, "too fine")])
def test_the_suggested_threshold_works(threshold, words):
    rig = rig_for("board", sensor={"threshold": threshold}, stimulus=STIMULUS)
    (advice,) = threshold_advice(rig, stimulus_of(rig), "emu:")
    assert words in advice and check_rig(amended(rig, sensor={"threshold": int(advice.split()[-1])}))


@pytest.mark.slow
def test_a_board_lights_a_cameras_scene(serve):
    """The two emulators are not joined by light: this shows that the board is set playing, and released."""
    light = serve(rig_for("board"))[1]
    rig = rig_for("dvs", stimulus=STIMULUS, source={"light": light}, expect={"delay_error": "100 us"})
    assert check_rig(rig, serve(rig)[1]) and read(light, duration=0.1)[1].width == 1


def test_a_stimulus_file_is_shaped_for_a_log_pixel_and_plays_back(cli, saved, tmp_path):
    rig = rig_for("dvs", stimulus=STIMULUS)
    assert cli("stimulus", saved(rig), "-o", "light.wav", "--cycles", 2).status == 0
    rate, light = wavfile.read(tmp_path / "light.wav")
    assert (rate, len(light)) == (48_000, 9600)
    assert np.ptp(np.log(light[:4800].astype(float)) - stimulus_of(rig)(np.arange(4800) / rate)[0]) < 1e-3
    cli("stimulus", saved(rig_for("board", stimulus=STIMULUS)), "-o", "volts.csv")
    played = rig_for("board", stimulus={"waveform": str(tmp_path / "volts.csv")}, window={"start": "trigger"})
    np.testing.assert_allclose(check_rig(played)[0].delays_s, DELAYS, atol=2e-5)


def test_calibration_measures_the_emulated_camera_and_fixes_the_scale(cli, saved, tmp_path):
    camera = {"latency": "250 us", "hot_share": 0.02, "seed": 3}
    rig = rig_for(
        "dvs", stimulus=STIMULUS, emulator=camera, sensor={"refractory": "200 us"}, window={"start": "trigger"}
    )
    assert cli("calibrate", saved(rig), "-o", "camera.json").status == 0
    found, pixels = json.loads((tmp_path / "camera.json").read_text()), pixel_array(rig, stimulus_of(rig)).pixels
    x, y, off, on = np.array(found["pixels"]).T
    true = pixels[(32 * y + x).astype(int)]
    np.testing.assert_allclose([off, on], [true["off"], true["on"]], rtol=0.03)
    assert found["refractory_s"] == pytest.approx(200e-6, abs=1e-5) and found["latency_s"] == pytest.approx(
        250e-6, abs=1e-5
    )
    assert sorted(32 * y + x for x, y in found["hot_pixels"]) == np.flatnonzero(pixels["hot"]).tolist()

    events, info, _ = read("emu:", rig)
    result = decoded(
        [events], amended(rig, sensor={"calibration": str(tmp_path / "camera.json"), "threshold": 0.3}), info
    )[2]
    np.testing.assert_allclose(result.delays_s, DELAYS, atol=3e-5)
    np.testing.assert_allclose(result.amplitudes, stimulus_of(rig).amplitudes, rtol=0.015)


@pytest.mark.slow
def test_calibration_refuses_another_stimulus(cli, saved):
    cli("record", "emu:", "--rig", saved(rig_for("dvs", stimulus={"seed": 5})), "--duration", 3, "-o", "a.aedat4")
    rig = saved(rig_for("dvs", stimulus=STIMULUS))
    cli("calibrate", rig, "--source", "a.aedat4", "-o", "c.json").refused("do not follow the stimulus")


@pytest.mark.parametrize(
    ("delays", "words"),
    [([0.012, 0.031, 0.0445, 0.063, 0.085], "standard deviations off"), ([0.012, 0.031], "5 innovations, not 2")],
)
def test_a_recording_of_another_signal_fails_with_no_expectation(cli, saved, delays, words):
    cli("record", "emu:", "--rig", saved(rig_for("board", stimulus=STIMULUS)), "-o", "a.aedat4")
    ran = cli("run", saved(rig_for("board", stimulus={"delays": delays})), "--source", "a.aedat4")
    assert ran.status == 1 and words in " ".join(ran.out.split())


def test_a_dead_led_fails(cli, saved):
    regions = [[2, 2, 6, 6], [12, 2, 6, 6]]
    ran = cli(
        "run", saved(rig_for("dvs", channels={"mode": "mimo", "regions": regions}, emulator={"lit": regions[:1]}))
    )
    assert ran.status == 1 and "signal 1 has no amplitudes" in ran.out


@pytest.mark.slow
@pytest.mark.parametrize("drift", [0.005, -0.005])
@pytest.mark.parametrize(
    "path", [p for p in sorted((ROOT / "rigs").glob("*.toml")) if '"dvs"' in p.read_text()], ids=lambda p: p.stem
)
def test_a_ready_rig_with_two_clocks_stands_a_ceramic_resonator(path, drift):
    check_rig(amended(load_rig(path), emulator={"drift": drift}))


@pytest.mark.slow
def test_calibration_works_in_a_lit_room(cli, saved, tmp_path):
    room = {"room": 0.3, "spot": 3, "flicker": 0.2}
    rig = rig_for("dvs", stimulus=STIMULUS | {"swing": 3}, emulator=room, window={"start": "trigger"})
    assert cli("calibrate", saved(rig), "-o", "camera.json").status == 0
    found, pixels = json.loads((tmp_path / "camera.json").read_text()), pixel_array(rig, stimulus_of(rig)).pixels
    x, y, _, on = np.array(found["pixels"]).T
    assert np.abs(on / pixels["on"][(32 * y + x).astype(int)] - 1).mean() < 0.03
    assert found["latency_s"] == pytest.approx(100e-6, abs=2e-5)
