"""The shipped image in simavr, against its twin and in a closed loop."""

import ast
import os
import subprocess
from pathlib import Path

import numpy as np
import pytest

from firmware_sim import IMAGE
from neurofri_hw import check_rig
from neurofri_hw.devices.board.frames import FrameReader
from neurofri_hw.devices.board.link import Deframer
from tests.firmware_sim import sessions
from tests.firmware_sim.sessions import Run, by_image, by_twin
from tests.needs import ROOT, need, program

STATIC_END = 0x100 + 1802  # RAM starts at 0x100; `make` prints the size of data and bss
firmware = pytest.mark.firmware


@pytest.fixture(scope="module")
def harness(tmp_path_factory):
    program("cc", "gcc")
    need(Path("/usr/include/simavr").is_dir(), "simavr (Debian's libsimavr-dev and libelf-dev)")
    return sessions.build_harness(tmp_path_factory.mktemp("simavr"))


def captured():
    with np.load(sessions.CAPTURED) as arrays:
        for name in sorted({key.partition(".")[0] for key in arrays}):
            items = ast.literal_eval(arrays[f"{name}.in"].tobytes().decode())
            session = [i if isinstance(i, bytes) else Run(*i[:2], np.array(i[2]), *i[3:]) for i in items]
            yield pytest.param(session, arrays[f"{name}.out"].tobytes(), id=name)


@pytest.mark.parametrize(("session", "sent"), list(captured()))
def test_the_twin_sends_what_the_image_sent(session, sent):
    assert by_twin(session) == sent


@firmware
@pytest.mark.parametrize(("session", "sent"), list(captured()))
def test_the_captures_are_of_this_image(harness, session, sent):
    assert by_image(harness, session)[0] == sent


@firmware
def test_the_image_is_built_from_the_source(tmp_path):
    version = subprocess.check_output([program("avr-gcc", "gcc-avr"), "-dumpversion"], text=True).strip()
    need(version == "5.4.0", f"gcc-avr 5.4.0, which built the image, not {version}")
    built = tmp_path / "image.hex"
    sizes = subprocess.check_output([program("make"), "-s", f"IMAGE={built}"], cwd=IMAGE.parent, text=True)
    assert built.read_bytes().split() == IMAGE.read_bytes().split()
    assert 0x100 + sum(map(int, sizes.splitlines()[-1].split()[1:3])) == STATIC_END


@firmware
@pytest.mark.parametrize("kind", sessions.KINDS)
@pytest.mark.parametrize("inputs", [1, 2, 3, 4])
@pytest.mark.slow
def test_no_byte_differs_over_a_million_samples(harness, kind, inputs):
    session = sessions.signal_session(kind, inputs, 1_040_000 // 16)
    sent, lowest_stack = by_image(harness, session)
    assert sent == by_twin(session)
    assert lowest_stack > STATIC_END + 64


def events_in(sent, run):
    reader = FrameReader(run.thresholds, run.slot_us, 9, run.clock_us, run.clock_us, lambda *_: None)
    return reader.take(Deframer().push(sent))


@firmware
@pytest.mark.parametrize("inputs", [1, 3])
def test_an_overload_is_reported_and_invents_nothing(harness, inputs):
    """Which slots are lost depends on the processor's timing, so the bytes are not compared."""
    scans = np.arange(6000)
    wave = np.rint(512 + 480 * np.sin(scans / 10) * ((scans > 1000) & (scans < 3000))).astype(int)
    run = Run((4,) * inputs, 100, np.repeat(wave, inputs), steps=100, hold=3)
    batch = events_in(by_image(harness, [run])[0], run)
    assert batch.gaps and all("overran" in gap.reason for gap in batch.gaps)
    assert batch.gaps[0].start > 1000 * 100 * inputs and batch.gaps[-1].end < 3500 * 100 * inputs
    signal = np.interp((batch.t - 100 * batch.x) / (100 * inputs), scans, wave)
    assert len(batch) > 1000 and np.abs(signal - batch.level).max() < 3
    assert all(trigger % 30_000 == 0 for trigger in batch.triggers) and batch.until > 5990 * 100 * inputs


@firmware
@pytest.mark.parametrize("name", ["board-loopback", "board-mimo"])
def test_the_whole_loop(harness, name):
    """The image's PWM, an RC filter, its ADC, a terminal, pyserial and the decoder."""
    import tty

    near, far = os.openpty()
    tty.setraw(far)
    with subprocess.Popen([harness, IMAGE, "loop", "339"], stdin=near) as board:
        try:
            results = check_rig(ROOT / "rigs" / f"{name}.toml", f"board:{os.ttyname(far)}")
        finally:
            board.kill()
            os.close(near)
            os.close(far)
    np.testing.assert_allclose(results[0].delays_s, [0.012, 0.031, 0.044, 0.063, 0.085], atol=4e-5)


@pytest.mark.parametrize(("inputs", "slot_us"), [(1, 100), (4, 62)])
def test_event_times_are_interpolated_for_each_inputs_place_in_the_scan(inputs, slot_us):
    """A ramp of one code a slot is read without rounding, so each crossing is known exactly."""
    run = Run((7,) * inputs, slot_us, np.arange(1000))
    batch = events_in(by_twin([run]), run)
    assert len(batch) > 130 * inputs and np.abs(batch.t - batch.level * slot_us).max() <= 1
