"""The live path: dv-processing's NetworkWriter, a process that captures, and the decoder."""

import json
import os
import signal
import socket
import sys
import threading
import time
from pathlib import Path

import pytest

from neurofri_hw import DeviceError, decode, open_source
from neurofri_hw.acquire.backlog import Backlog
from neurofri_hw.core.compiling import COMPILING
from neurofri_hw.core.events import EventBatch, SourceInfo, join
from neurofri_hw.devices.dv import network
from neurofri_hw.recordings.aedat.version4 import MAGIC
from neurofri_hw.recordings.aedat.writer import Aedat4Encoder
from tests.draws import rig_for
from tests.streams import STIMULUS, cut_at, decoded, read, rows, spacing_error, wait_for

RIG = rig_for("dvs", stimulus=STIMULUS)
linux = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")


def children(process):
    return [
        int(pid)
        for task in Path(f"/proc/{process.pid}/task").iterdir()
        for pid in (task / "children").read_text().split()
    ]


def gone(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2].startswith("Z")
    except OSError:
        return True


@pytest.fixture
def decoding(serve, spawn, saved):
    """The server and the command, once a few results are out."""

    def start(rig=RIG, *options):
        server, address = serve(rig)
        process = spawn("decode", address, "--rig", saved(rig), "--format", "jsonl", *options, start_new_session=True)
        return server, process, [json.loads(process.stdout.readline()) for _ in range(4)]

    return start


@pytest.mark.slow
def test_live_its_recording_and_the_served_events_agree(serve, cli, saved):
    address = serve(RIG, "--duration", "1.5")[1]
    live = cli("decode", address, "--rig", saved(RIG), "--record", "live.aedat4", "--format", "jsonl")
    served, info, _ = read("emu:", RIG, duration=1.5)
    served = served.of(served.t, served.x, served.y, served.on)
    assert rows(read("live.aedat4")[0]) == rows(served)
    assert live.lines == cli("decode", "live.aedat4", "--format", "jsonl").lines
    assert live.lines == [result.as_dict() for result in decoded([served], RIG, info)]
    assert live.status == 0 and spacing_error(live.lines[3]["delays_s"]) < 5e-5


@pytest.mark.slow
def test_a_live_camera_is_decoded_with_no_rig(serve, cli):
    ran = cli("decode", serve(RIG, "--duration", "3")[1], "--format", "jsonl")
    assert "a scan chose" in ran.err and spacing_error(ran.lines[20]["delays_s"]) < 2e-4


@pytest.mark.parametrize("room", [1, 100, 1 << 20])
def test_packets_are_whole_wherever_the_inbox_is_renewed(monkeypatch, room):
    monkeypatch.setattr(network, "INBOX_BYTES", room)
    events, encoder = EventBatch.of(range(300), range(300)), Aedat4Encoder(SourceInfo("", "", None, 300, 1))
    data = encoder.header()[len(MAGIC) :] + b"".join(map(encoder.encode, cut_at(events, [1, 2, 40, 41, 200])))

    def send():
        with server.accept()[0] as client:
            client.sendall(data)

    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=send).start()
        with network.NetworkSource(f"dv+tcp://127.0.0.1:{server.getsockname()[1]}") as source:
            assert rows(join(list(source))) == rows(events) and source.warnings == ["the server ended the stream"]


def test_windows_close_while_the_server_is_silent(serve):
    server, address = serve(RIG)
    with open_source(address, RIG) as source:
        results = decode(source, RIG)
        next(results), next(results)
        server.send_signal(getattr(signal, "SIGSTOP", None) or pytest.skip("needs SIGSTOP"))
        assert next(result for result in results if not result.events).status == "insufficient"


@linux
def test_killing_the_server(decoding, tmp_path):
    server, process, _ = decoding(RIG, "--record", "a.aedat4")
    capture = children(process)
    server.kill()
    rest, said = process.stdout.read(), process.stderr.read()
    assert process.wait(60) == 0 and "the server" in said and "Traceback" not in said
    assert json.loads(rest.splitlines()[-1])["partial"] and all(map(gone, capture))
    assert read(tmp_path / "a.aedat4")[2] == ""


@linux
def test_ctrl_c(decoding, tmp_path, cli):
    _, process, lines = decoding(RIG, "--record", "a.aedat4")
    capture = children(process)
    os.killpg(process.pid, signal.SIGINT)
    lines += map(json.loads, process.stdout)
    status, said = process.wait(60), process.stderr.read().removeprefix(f"note: {COMPILING}\n")
    assert (status, said[:8]) == (0, "Windows:") and capture and all(map(gone, capture))
    assert cli("decode", "a.aedat4", "--format", "jsonl").lines == lines


@linux
@pytest.mark.parametrize("victims", ["the command", "capture", "both"])
@pytest.mark.slow
def test_kill_9_loses_under_a_second_of_a_slow_stream(decoding, tmp_path, victims):
    slow = rig_for("dvs", stimulus=STIMULUS, channels={"regions": [[4, 4, 1, 1]]})
    _, process, lines = decoding(slow, "--record", "a.aedat4")
    lines += [json.loads(process.stdout.readline()) for _ in range(12)]
    (capture,) = children(process)
    for pid in {"the command": [process.pid], "capture": [capture], "both": [capture, process.pid]}[victims]:
        os.kill(pid, signal.SIGKILL)
    wait_for(lambda: gone(capture))
    if victims == "capture":
        assert process.wait(60) == 2 and "capture ended abruptly" in process.stderr.read()
    events, info, warnings = read(tmp_path / "a.aedat4")
    assert events.t[-1] / 1e6 > lines[-1]["start_s"] - 0.9 and info.rig_text and len(events) < 3000
    assert ("never closed" in warnings) == (victims != "the command")


@pytest.mark.slow
def test_a_stalled_consumer_loses_nothing_of_the_recording(serve, tmp_path):
    """More events pass than the queue holds."""
    size = {"size": [120, 100]}
    busy = rig_for("dvs", stimulus=STIMULUS | {"swing": 3}, channels={"regions": [[0, 0, 120, 100]]}, emulator=size)
    server, address = serve(busy, "--duration", "1.5")
    with open_source(address, busy, record=tmp_path / "a.aedat4") as source:
        server.wait(120)
        time.sleep(0.5)
        results, warnings = list(decode(source, busy)), "\n".join(source.warnings)
    assert "the recording is whole" in warnings and "fell behind" in results[3].reason
    assert results[3].status == "gap" and results[-2].ok
    with open_source(tmp_path / "a.aedat4") as recording, open_source("emu:", busy, duration=1.5) as served:
        assert sum(map(len, recording)) == sum(map(len, served))


def test_a_full_queue_turns_exactly_what_it_drops_into_gaps():
    events, backlog = read("emu:", RIG)[0], Backlog(most=8000)
    for batch in cut_at(events, range(0, len(events), 500)):
        backlog.put(batch)
    backlog.end()
    kept = join(list(iter(backlog.take, None)))
    lost = events.t[: len(events) - len(kept)]
    assert len(lost) == backlog.dropped > 0 and kept.triggers == events.triggers
    assert [gap[:2] for gap in kept.gaps] == [(lost[0], lost[-1])]


def test_a_silent_server_a_closed_port_and_a_bad_address(monkeypatch):
    monkeypatch.setattr(network, "CONNECT_S", 0.3)
    with socket.create_server(("127.0.0.1", 0)) as listener:
        address = f"dv+tcp://127.0.0.1:{listener.getsockname()[1]}"
        with pytest.raises(DeviceError, match="no header within"):
            network.NetworkSource(address)
    with pytest.raises(DeviceError, match="cannot connect"):
        network.NetworkSource(address)
    with pytest.raises(DeviceError, match="HOST:PORT"):
        network.NetworkSource("dv+tcp://127.0.0.1")
