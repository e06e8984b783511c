"""The command, the real dv-processing library, and emulated cameras on a stand-in for libusb."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from firmware_sim import usb
from neurofri_hw import open_source
from neurofri_hw.acquire.emulation import pixel_array
from neurofri_hw.core.events import join
from neurofri_hw.rig.load import amended
from neurofri_hw.stimulus.signal import stimulus_of
from tests.conftest import Ran
from tests.draws import rig_for
from tests.needs import need, program

RIG = rig_for(
    "dvs",
    emulator={"size": [64, 48]},
    stimulus={"delays": [0.012, 0.031, 0.044, 0.063, 0.085], "amplitudes": [1, -0.7, 0.6, 0.9, -0.8]},
    expect={"delay_error": "150 us", "ok_share": 0.8},
)
EVERY_CAMERA = pytest.mark.parametrize("camera", usb.CAMERAS)


@pytest.fixture(scope="module")
def bench(tmp_path_factory):
    program("gcc")
    need(sys.platform == "linux" and Path("/usr/include/libusb-1.0").is_dir(), "Debian's libusb-1.0-0-dev")
    folder = tmp_path_factory.mktemp("usb")
    length = usb.write_tape(folder / "tape", pixel_array(RIG, stimulus_of(RIG)), 1e5, 100)
    return usb.build(folder), folder / "tape", length


@pytest.fixture
def start(bench, spawn):
    def started(camera, *arguments, **faults):
        library, *tape = bench
        return spawn(*arguments, env=os.environ | usb.environment(library, usb.CAMERAS[camera], *tape, **faults))

    return started


@pytest.fixture
def run(start):
    def ran(*arguments, **faults):
        process = start(*arguments, **faults)
        out, err = process.communicate(timeout=200)
        return Ran(process.returncode, out, err)

    return ran


def recorded(path):
    with open_source(path) as source:
        return join(list(source)), source.info


@EVERY_CAMERA
def test_a_camera_is_listed_and_described(run, camera):
    assert "dv:STANDIN1" in run(camera, "devices").out
    (facts,) = run(camera, "info", "dv:STANDIN1", "--json", "--duration", "0.3").lines
    assert (facts["width"], facts["height"]) == usb.CAMERAS[camera][:2] and facts["events"] > 1000
    assert (facts["mean_x"], facts["mean_y"]) == pytest.approx((7.5, 7.5), abs=1) and not facts["warnings"]
    assert facts["settings"].get("readout") == ("variable-5000" if camera == "DVXplorer" else None)


@pytest.mark.slow
@EVERY_CAMERA
def test_a_rig_passes_with_triggers(run, saved, camera):
    ran = run(camera, "run", saved(amended(RIG, camera={"trigger": "rising"})), "--source", "dv:")
    assert ran.status == 0 and "common latency" in ran.out, ran


def test_biases_a_crop_and_the_falling_edge_are_recorded(run, saved, tmp_path):
    rig = amended(RIG, camera={"biases": {"on": [5, 200]}, "crop": [6, 4, 4, 8], "trigger": "falling"})
    assert run("DAVIS346", "record", "dv:", "--rig", saved(rig), "-o", "a.aedat4", "--duration", "0.45").status == 0
    events, info = recorded(tmp_path / "a.aedat4")
    assert info.settings["bias_on"] == [5, 200] and set(events.x) == {6, 7, 8, 9}
    assert len(events.triggers) >= 4 and set(np.diff(events.triggers)) == {100_000}


def test_a_camera_that_cannot_crop_says_so(run, saved):
    rig = saved(amended(RIG, camera={"crop": [6, 4, 4, 8]}))
    run("DAVIS240", "info", "dv:", "--rig", rig).refused("no setting like camera.crop")


@pytest.mark.slow
@EVERY_CAMERA
def test_unplugging_keeps_what_came(run, saved, tmp_path, camera):
    ran = run(
        camera, "decode", "dv:", "--rig", saved(RIG), "--record", "a.aedat4", "--format", "jsonl", unplug_us=2_500_000
    )
    ran.refused("unplugged")
    assert sum(result["status"] == "ok" for result in ran.lines) >= 3 and len(recorded(tmp_path / "a.aedat4")[0]) > 5000


@pytest.mark.slow
def test_no_window_is_wrong_across_a_reset_of_the_clock(run, saved):
    ran = run(
        "DAVIS346", "decode", "dv:", "--rig", saved(RIG), "--duration", "2.5", "--format", "jsonl", reset_us=1_530_000
    )
    good = [result["delays_s"] for result in ran.lines if result["status"] == "ok"]
    assert ran.status == 0 and len(good) > 15 and "clock was reset" in ran.err
    for delays in good:
        apart = np.sort(np.diff(delays, append=delays[0] + 0.1))
        assert apart == pytest.approx([0.013, 0.019, 0.019, 0.022, 0.027], abs=2e-4)


@pytest.mark.parametrize("fault", [{"open_error": usb.NO_ACCESS}, {"claim_error": usb.BUSY}], ids=str)
@pytest.mark.slow
def test_a_camera_that_does_not_open_is_not_blamed_on_one_cause(run, fault):
    ran = run("DAVIS346", "info", "dv:", **fault)
    assert ran.status == 2 and "no permission to open" not in ran.err and "camera" in ran.err


@pytest.mark.slow
def test_a_stall_of_the_capture_is_a_gap_in_the_recording(start, tmp_path):
    process = start("DAVIS346", "record", "dv:", "-o", "a.aedat4", "--duration", "3")
    while not (tmp_path / "a.aedat4").exists() or (tmp_path / "a.aedat4").stat().st_size < 20_000:
        assert process.poll() is None
        time.sleep(0.02)
    capture = int(Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text())
    os.kill(capture, signal.SIGSTOP)
    time.sleep(0.8)
    os.kill(capture, signal.SIGCONT)
    assert "overflowed" in process.communicate(timeout=60)[1] and recorded(tmp_path / "a.aedat4")[0].gaps


@pytest.mark.slow
def test_what_the_library_drops_is_a_gap(bench):
    script = """
import json, time
from neurofri_hw.acquire.hardware import open_device
from neurofri_hw.devices.dv import driver
driver.LONGEST_PAUSE_S, gaps, times = 99, [], []
for batch in open_device("dv:", None, None):
    gaps, times, before = gaps + list(batch.gaps), times + batch.t.tolist(), len(times)
    time.sleep(2.5 * (before < 500 <= len(times)))
    if times and times[-1] - times[0] > 3e6:
        break
print(json.dumps([gaps, max(zip(times, times[1:]), key=lambda pair: pair[1] - pair[0])]))
"""
    environment = os.environ | usb.environment(bench[0], usb.CAMERAS["DAVIS346"], *bench[1:])
    gaps, hole = json.loads(subprocess.check_output([sys.executable, "-c", script], env=environment, timeout=60))
    assert hole[1] - hole[0] > 200_000 and min(gaps)[0] <= hole[0] and max(gaps)[1] >= hole[1]
