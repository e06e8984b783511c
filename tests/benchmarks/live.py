"""Live decoding over loopback, while recording.

The server sends DV's packets from a plain socket, since NetworkWriter cannot be fed this fast from Python. It keeps to
its schedule unless capture holds it back, and that counts as a loss.
"""

import json
import socket
import struct
import subprocess
import sys
import threading
import time

import lz4.frame
import numpy as np

from neurofri_hw.core.events import EventBatch
from neurofri_hw.recordings.aedat import packets as dv_packets
from neurofri_hw.recordings.aedat.version4 import MAGIC
from neurofri_hw.recordings.aedat.writer import Aedat4Encoder
from neurofri_hw.rig.load import rig_text
from tests.benchmarks.common import NEUROFRI, Row, camera_rig, emulated
from tests.benchmarks.files import read_all

PERIOD_US, PACKET_US, LAP_PERIODS = 100_000, 2000, 20
MOST_LATENESS_S = 0.5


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
        self.events, self.lateness = 0, 0.0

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


def served(folder, pixels, duration):
    """The rate, whether nothing was lost, and each result's time after its window's end."""
    rig, recording = camera_rig(pixels), folder / "live.aedat4"
    (folder / "rig.toml").write_text(rig_text(rig))
    server = Server(rig, duration)
    server.start()
    address = f"dv+tcp://127.0.0.1:{server.listener.getsockname()[1]}"
    command = [*NEUROFRI, "decode", address, "--rig", folder / "rig.toml", "--format", "jsonl", "--record", recording]
    with subprocess.Popen([*command, "--force"], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as decoder:
        arrivals = [(time.monotonic(), json.loads(line)) for line in decoder.stdout][:-1]
    waits = [when - server.began - result["start_s"] - result["period_s"] for when, result in arrivals]
    kept_up = server.lateness < MOST_LATENESS_S and waits[-1] < MOST_LATENESS_S
    whole = (
        kept_up and all(result["status"] != "gap" for _, result in arrivals) and read_all(recording) == server.events
    )
    recording.unlink()
    return server.events / duration / 1e6, whole, 1e3 * np.array(waits)


def latency(folder):
    rate, _, waits = served(folder, 1600, 10 if "--quick" in sys.argv else 60)
    measured = f"{np.quantile(waits, 0.99):.0f} ms at the 99th percentile; median {np.median(waits):.0f} ms"
    yield Row(f"From a window's end to its result, live at {rate:.1f} M events/s", measured)


def live(folder):
    duration = 10 if "--quick" in sys.argv else 60
    for pixels in (8400, 13_400, 20_000):
        rate, whole, _ = served(folder, pixels, duration)
        yield Row(
            f"Live while recording, {rate:.1f} M events/s for {duration} s", "no loss" if whole else "falls behind"
        )
        if not whole:
            break
