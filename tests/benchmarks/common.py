"""Timing, and the large inputs."""

import os
import subprocess
import sys
import time
from dataclasses import replace
from itertools import islice
from subprocess import DEVNULL
from typing import NamedTuple

from neurofri_hw.acquire.emulation import EmulatedCamera
from neurofri_hw.core.events import join
from neurofri_hw.recordings.recorder import Recorder
from neurofri_hw.rig.load import rig_text
from neurofri_hw.stimulus.signal import stimulus_of
from tests.draws import rig_for

NEUROFRI = [sys.executable, "-m", "neurofri_hw"]


class Row(NamedTuple):
    work: str
    measured: str
    peer: str = ""


class Finished(NamedTuple):
    seconds: float
    megabytes: float
    output: str


def timed(command):
    """The whole process. A small parent stands between, since a child starts with its parent's peak memory."""
    probe = (
        "import resource, subprocess, sys, time; t = time.perf_counter(); subprocess.run(sys.argv[1:], check=True);"
        "print(time.perf_counter() - t, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024)"
    )
    installed = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}  # an installed package has its bytecode
    text = subprocess.check_output([sys.executable, "-c", probe, *command], text=True, env=installed, stderr=DEVNULL)
    output, _, last = text.rstrip().rpartition("\n")
    return Finished(*map(float, last.split()), output)


def best(command, runs=3):
    return min(timed(command) for _ in range(runs))


def seconds(work, runs=3):
    times = []
    for _ in range(runs):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return min(times)


def camera_rig(pixels, **channels):
    """Each lit pixel fires about 60 times in a period, so 20,000 of them make 12 million events a second."""
    width = min(200, int(pixels**0.5)) if channels else 200
    regions = [[20, 20, width, pixels // width]]
    return rig_for(
        "dvs",
        channels={"regions": regions, **channels},
        emulator={"size": None},
        stimulus={"delays": [0.012, 0.031, 0.044, 0.063, 0.085], "swing": 2.45}
        | ({} if channels else {"amplitudes": [1.0, -0.7, 0.6, 0.9, -0.8]}),
    )


def emulated(rig, periods):
    """The source's description, and a batch for each period after the first."""
    camera = EmulatedCamera(rig, stimulus_of(rig), 0)
    steps = iter(camera)
    return camera.info, islice((join(list(islice(steps, 10))) for _ in range(periods + 1)), 1, None)


def record(path, rig, periods):
    """Returns how many events were written."""
    info, batches = emulated(rig, periods)
    recorder, events = Recorder(path, replace(info, rig_text=rig_text(rig)), force=True), 0
    for batch in batches:
        recorder.write(batch)
        events += len(batch)
    recorder.close()
    os.sync()
    return events
