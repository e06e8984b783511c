"""Live decoding over loopback, while recording.

The server sends DV's packets from a plain socket, since NetworkWriter cannot be fed this fast from Python. It keeps to
its schedule unless capture holds it back, and that counts as a loss.
"""

import json
import os
import socket
import struct
import subprocess
import sys
import threading
import time
from typing import NamedTuple

import lz4.frame
import numpy as np

from neurofri_hw.core.events import EventBatch
from neurofri_hw.recordings.aedat import packets as dv_packets
from neurofri_hw.recordings.aedat.version4 import MAGIC
from neurofri_hw.recordings.aedat.writer import Aedat4Encoder
from neurofri_hw.rig.load import rig_text
from tests.benchmarks.common import NEUROFRI, Row, camera_rig, emulated
from tests.benchmarks.files import read_all
from tests.benchmarks.windows import lamp_rig

PERIOD_US, PACKET_US, LAP_PERIODS = 100_000, 2000, 20
MOST_LATENESS_S = 0.5
SETTLING = 20  # one part in so many of a run is left out of its latency, since the first results wait for learning


class Server(threading.Thread):
    """Plays a few emulated periods over and over."""

    def __init__(self, rig, duration):
        super().__init__(daemon=True)
        info, batches = emulated(rig, LAP_PERIODS)
        encoder, self.packets = Aedat4Encoder(info), []
        self.header = bytearray(encoder.header()[len(MAGIC) :])
        table = dv_packets._root(self.header, 4, b"IOHE")
        struct.pack_into("<i", self.header, table.Pos + dv_packets._slot(table, 0), dv_packets.NONE)
        for batch in batches:
            for part in np.split(np.arange(len(batch)), np.flatnonzero(np.diff(batch.t // PACKET_US)) + 1):
                part = batch.select(part)
                body = lz4.frame.decompress(encoder.encode(EventBatch(part.t - PERIOD_US, part.x, part.y, part.on))[8:])
                packet = bytearray(dv_packets.PACKET_HEAD.pack(0, len(body)) + body)
                self.packets.append((packet, dv_packets.parse_events(memoryview(packet)[8:]).t))
        self.listener, self.duration = socket.create_server(("127.0.0.1", 0)), duration
        self.events, self.lateness, self.played_s = 0, 0.0, 0.0

    def run(self):
        with self.listener, self.listener.accept()[0] as client:
            client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            client.sendall(self.header)
            self.began = time.monotonic()
            while time.monotonic() - self.began < self.duration - 0.5:
                for packet, times in self.packets:
                    early = self.began + times[-1] / 1e6 - time.monotonic()
                    time.sleep(max(early, 0))
                    client.sendall(packet)
                    times += LAP_PERIODS * PERIOD_US
                    self.events, self.lateness = self.events + len(times), max(self.lateness, -early)
                self.played_s += LAP_PERIODS * PERIOD_US / 1e6


class Served(NamedTuple):
    rate: float  # million events a second
    losses: list[str]  # what was lost, and where
    waits: np.ndarray  # milliseconds from each window's end to its result
    cores: float  # that the command kept busy, with its capture and its start


def served(folder, rig, duration):
    recording = folder / "live.aedat4"
    (folder / "rig.toml").write_text(rig_text(rig))
    server = Server(rig, duration)
    server.start()
    address = f"dv+tcp://127.0.0.1:{server.listener.getsockname()[1]}"
    command = [*NEUROFRI, "decode", address, "--rig", folder / "rig.toml", "--format", "jsonl", "--record", recording]
    before = os.times()
    with subprocess.Popen([*command, "--force"], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as decoder:
        lines = [(time.monotonic(), line) for line in decoder.stdout][:-1]
    arrivals = [(when, json.loads(line)) for when, line in lines]
    after = os.times()
    busy = after.children_user + after.children_system - before.children_user - before.children_system
    waits = [when - server.began - result["start_s"] - result["period_s"] for when, result in arrivals]
    losses = []
    if server.lateness > MOST_LATENESS_S:
        losses.append(f"capture held the server back by {server.lateness:.1f} s")
    if missing := server.events - read_all(recording):
        losses.append(f"the recording lacks {missing / server.events:.1%} of the events")
    if gaps := sum(result["status"] == "gap" for _, result in arrivals):
        losses.append(f"the decoder skipped {gaps} of {len(arrivals)} windows")
    if waits[-1] > MOST_LATENESS_S:
        losses.append(f"the last result came {waits[-1]:.1f} s late")
    recording.unlink()
    return Served(server.events / server.played_s / 1e6, losses, 1e3 * np.array(waits), busy / server.played_s)


def latency(folder):
    for name, rig in (("Diracs on 1,600 pixels", camera_rig(1600)), ("a lamp of 2 kHz", lamp_rig(2000))):
        run = served(folder, rig, 10 if "--quick" in sys.argv else 60)
        waits = run.waits[len(run.waits) // SETTLING :]
        measured = f"median {np.median(waits):.0f} ms; {np.quantile(waits, 0.99):.0f} ms at the 99th percentile"
        yield Row(f"From a window's end to its result, live: {name}, {run.rate:.2g} M events/s", measured)


def live(folder):
    """A DAVIS346's 12 million events a second, and fewer until nothing is lost."""
    duration = 10 if "--quick" in sys.argv else 60
    for pixels in (21_200, 13_400, 8400):
        run = served(folder, camera_rig(pixels), duration)
        work = f"Live while recording, {run.rate:.1f} M events/s for {duration} s"
        yield Row(work, "; ".join(run.losses) or "no loss", f"{run.cores:.2f} cores busy")
        if not run.losses:
            break
