import os
import socket
import subprocess
import sys
import threading
from dataclasses import replace

import pytest

from firmware_sim.edvs import Edvs
from firmware_sim.serial_device import InProcessPort
from neurofri_hw import DeviceError, open_source
from neurofri_hw.acquire import emulation
from neurofri_hw.acquire.session import LocalSession, Request
from neurofri_hw.core.events import join
from neurofri_hw.devices.dv import network
from neurofri_hw.devices.edvs.driver import EdvsSource
from neurofri_hw.recordings.recorder import Recorder
from neurofri_hw.stimulus.signal import stimulus_of
from tests.draws import rig_for
from tests.needs import ROOT

RIG = rig_for("dvs")


@pytest.mark.parametrize("room", [10**7, 3000])
def test_a_stuck_disk_does_not_hold_up_a_live_source(monkeypatch, tmp_path, room):
    freed, write = threading.Event(), Recorder.write
    monkeypatch.setattr(Recorder, "write", lambda *given: (freed.wait(20), write(*given)))
    camera = emulation.EmulatedCamera(RIG, stimulus_of(RIG), 0)
    camera.info = replace(camera.info, live=True)
    with LocalSession(camera, Request("dv:", duration=1.0, record=tmp_path / "a.aedat4")) as session:
        session._recorder.backlog._most = room
        events = 0
        for batch in session:
            events += len(batch)
            if session.progress == 1 and not freed.is_set():
                assert (tmp_path / "a.aedat4").stat().st_size < 10_000
                freed.set()
    with open_source(tmp_path / "a.aedat4") as source:
        stored = join(list(source))
    assert session.recorded == len(stored) == events - session.unrecorded
    assert (len(stored) == events) == (not stored.gaps) == (not session.warnings) == (room > events)


def test_a_server_that_stalls_inside_a_packet_ends_the_run(monkeypatch, serve):
    host, port = serve(RIG)[1].removeprefix("dv+tcp://").split(":")
    with socket.create_connection((host, int(port))) as real, real.makefile("rb") as stream:
        data = stream.read(30_001)
    monkeypatch.setattr(network, "LONGEST_STALL_S", 0.3)
    with socket.create_server(("127.0.0.1", 0)) as server:
        held, batches = [], []
        threading.Thread(target=lambda: (held.append(server.accept()[0]), held[0].sendall(data))).start()
        with (
            network.NetworkSource(f"dv+tcp://127.0.0.1:{server.getsockname()[1]}") as source,
            pytest.raises(DeviceError, match="stalled"),
        ):
            batches.extend(source)
        held[0].close()
    assert sum(map(len, batches)) > 500


def test_a_driver_that_hangs_is_ended_with_its_cause():
    script = """
import time
from neurofri_hw.acquire import capture_process
capture_process.LONGEST_HANG_S = 0.2
list(capture_process._watched(time.sleep(30) for _ in "1"))
"""
    ran = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=25)
    assert ran.returncode and "Timeout (0:" in ran.stderr


def edvs(**options):
    rig = rig_for("dvs", emulator={"camera": "edvs"})
    device = Edvs(emulation.pixel_array(rig, stimulus_of(rig)), **options)
    return device, EdvsSource(InProcessPort(device, 0.02), "edvs:")


def test_events_that_an_edvs_had_queued_are_no_loss():
    with LocalSession(edvs(queue=500)[1], Request("edvs:", duration=0.5)) as session:
        events = join(list(session))
    assert len(events) > 5000 and not events.gaps and not session.warnings and events.t[0] < 200_000


def test_an_edvs_that_falls_silent_ends_the_run():
    device, source = edvs()
    with pytest.raises(DeviceError, match="stopped answering"):
        for _ in source:
            device.write(b"E-\n")


def test_compiled_code_runs_where_no_cache_can_be_written():
    script = """
from numba.core import caching
caching.CacheImpl._locator_classes = []
import firmware_sim.dvs
import numpy as np
from neurofri_hw.stream.continuity import slides_between
assert slides_between(np.array([0.1, 0.9]), np.array([0.0, 0.2]), 1.0)[0] == 1
"""
    environment = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA")}
    subprocess.run([sys.executable, "-c", script], check=True, cwd=ROOT, env=environment)
