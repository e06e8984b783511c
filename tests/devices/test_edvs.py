import struct

import numpy as np
import pytest

from firmware_sim.serial_device import InProcessPort, spoil
from neurofri_hw import DeviceError
from neurofri_hw.core.events import join
from neurofri_hw.devices.edvs.driver import EdvsSource
from neurofri_hw.devices.edvs.records import RecordReader
from tests.devices.test_board import Stranger
from tests.draws import emulator_trial, rig_for
from tests.streams import read, rows

EDVS = {"camera": "edvs"}


def records(times):
    return b"".join(struct.pack(">BBI", 0x80 | t % 101, t % 2 << 7 | t % 127, t % 2**32) for t in times)


def test_records_across_the_clocks_wrap_and_any_cut():
    times, reader = range(2**32 - 3000, 2**32 + 3000, 31), RecordReader()
    events = join([batch for byte in records(times) for batch in reader.push(bytes([byte]))])
    assert rows(events) == [(t, t % 127, t % 101, 1 - t % 2) for t in times[:-2]] and not events.gaps


@pytest.mark.parametrize("dropped", [1, 2, 3, 4, 5, 40])
def test_dropped_bytes_become_a_gap(dropped):
    times = range(1_000_000, 1_009_000, 31)
    events = join(RecordReader().push(records(times)[:601] + records(times)[601 + dropped :]))
    assert set(events.t.tolist()) <= set(times) and len(events) > len(times) - 15
    assert all(any(gap.start <= t <= gap.end for gap in events.gaps) for t in set(times[:-2]) - set(events.t.tolist()))


def test_reading_resumes_after_any_fault():
    random, times = np.random.default_rng(0), range(1_000_000, 1_100_000, 31)
    for _ in range(300):
        events = join(RecordReader().push(spoil(records(times[:500]), random) + records(times[500:])))
        assert len(events) > len(times) - 800 and events.t[-1] == times[-3]


@pytest.mark.slow
def test_a_spoilt_line_gives_no_wrong_ok():
    tally = emulator_trial(rig_for("dvs", emulator=EDVS | {"loss": 3e-5}), 30)
    assert tally.wild == 0 and 0.55 < tally.ok_share < 0.9
    assert all(reason.startswith("events are missing") for reason in tally.refusals)


@pytest.mark.parametrize(("fault", "words"), [("reboot_after", "restarted"), ("unplug_after", "unplugged")])
def test_a_camera_that_goes_away(fault, words):
    with pytest.raises(DeviceError, match=words):
        read("emu:", rig_for("dvs", emulator=EDVS | {fault: 0.5}))


def test_another_device():
    with pytest.raises(DeviceError, match="no eDVS4337 answers"):
        EdvsSource(InProcessPort(Stranger(b"hello\n")), "edvs:X")
