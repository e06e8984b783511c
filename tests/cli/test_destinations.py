"""Pipes whose reader leaves or stalls, and a standard output that is full."""

import os
import select
import signal
import socket
import subprocess
import sys
import threading
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest

from neurofri_hw import RecordingError, open_source
from neurofri_hw.acquire import background_recorder
from neurofri_hw.acquire.background_recorder import BackgroundRecorder
from neurofri_hw.acquire.session import LocalSession, Request
from neurofri_hw.core.events import EventBatch, SourceInfo
from neurofri_hw.core.source import Source
from neurofri_hw.recordings import output
from neurofri_hw.recordings.aedat.version4 import MAGIC
from neurofri_hw.recordings.aedat.writer import Aedat4Encoder
from neurofri_hw.recordings.recorder import Recorder
from tests.draws import rig_for

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs named pipes")

COUNT = 100_000  # far more than a pipe holds
INFO = SourceInfo("noise", "test", None, 64, 64)
RANDOM = np.random.default_rng(0)
EVENTS = EventBatch.of(np.arange(COUNT), *RANDOM.integers(64, size=(2, COUNT)), RANDOM.random(COUNT) < 0.5)
HASTY = """
from neurofri_hw.cli import main, watchdog
watchdog.output.STALL_S, watchdog.output.LONGEST_STALL_S, watchdog.LAST_WORDS_S = 0.1, {}, {}
main()
"""


@pytest.fixture(autouse=True)
def inputs(tmp_path, saved):
    recorder = Recorder(tmp_path / "in.aedat4", INFO)
    recorder.write(EVENTS)
    recorder.close()
    np.save(tmp_path / "trace.npy", np.sin(np.arange(3000) / 10))
    saved(rig_for("dvs"))


@pytest.fixture
def pipe(tmp_path):
    """The reading end of pipe.csv, from which nothing is read."""
    os.mkfifo(tmp_path / "pipe.csv")
    with open(os.open(tmp_path / "pipe.csv", os.O_RDONLY | os.O_NONBLOCK), "rb", 0) as reader:
        yield reader


def leave_once_written_to(reader):
    threading.Thread(target=lambda: (select.select([reader], [], [], 100), reader.close()), daemon=True).start()


@pytest.fixture
def device():
    """A server that sends the events, and then keeps silent."""
    encoder = Aedat4Encoder(INFO)
    with socket.create_server(("127.0.0.1", 0)) as server:

        def serve():
            with suppress(OSError), server.accept()[0] as client:
                client.sendall(encoder.header()[len(MAGIC) :] + encoder.encode(EVENTS))
                client.recv(1)

        threading.Thread(target=serve, daemon=True).start()
        yield f"dv+tcp://127.0.0.1:{server.getsockname()[1]}"


@pytest.fixture
def hasty(tmp_path):
    """The command as a process that calls a short wait a stall."""
    started = []

    def start(*words, longest_stall=1000, last_words=1000):
        command = [sys.executable, "-c", HASTY.format(longest_stall, last_words), *words]
        started.append(subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.communicate()


def interrupt_twice(process):
    process.send_signal(signal.SIGINT)
    with pytest.raises(subprocess.TimeoutExpired):  # the first still waits for a clean end
        process.wait(0.5)
    process.send_signal(signal.SIGINT)


@pytest.mark.parametrize(
    "words",
    [
        "record in.aedat4 -o",
        "record DEVICE -o",
        "decode emu: --rig rig.toml --duration 5 --record",
        "encode trace.npy --sample-rate 1000 --threshold 0.005 -o",
        "stimulus rig.toml --cycles 10 -o",
    ],
)
def test_a_reader_that_leaves_is_an_error(cli, pipe, device, words):
    leave_once_written_to(pipe)
    ran = cli(*words.replace("DEVICE", device).split(), "pipe.csv")
    ran.refused("pipe.csv", "its reader went away")
    assert "wrote" not in ran.err


def test_a_live_recording_that_is_left_early_still_reports_its_failure(tmp_path, pipe, device):
    source = open_source(device, record=tmp_path / "pipe.csv")
    next(batch for batch in source if len(batch))
    pipe.close()
    with pytest.raises(RecordingError, match="its reader went away"):
        source.close()


def test_a_pipe_that_is_read_gets_all_that_a_file_does(cli, tmp_path):
    os.mkfifo(tmp_path / "pipe.csv")
    got = []
    (reader := threading.Thread(target=lambda: got.append((tmp_path / "pipe.csv").read_bytes()), daemon=True)).start()
    for name in ("pipe.csv", "file.csv"):
        assert cli("record", "in.aedat4", "-o", name) == (0, "", f"note: wrote {COUNT} events to {name}\n")
    reader.join()
    assert got == [(tmp_path / "file.csv").read_bytes()]


@pytest.mark.parametrize("source", ["in.aedat4", pytest.param("DEVICE", marks=pytest.mark.slow)])
def test_a_stall_is_told_and_two_interrupts_end_it(hasty, pipe, device, source):
    process = hasty("record", source.replace("DEVICE", device), "-o", "pipe.csv")
    assert "pipe.csv has stalled" in process.stderr.readline()
    interrupt_twice(process)
    assert process.wait(30) == 130 and "wrote" not in process.stderr.read()


@pytest.mark.parametrize("words", ["record in.aedat4", "decode emu: --rig rig.toml"])
def test_a_pipe_with_no_reader_is_given_up_after_a_polite_kill(hasty, tmp_path, words):
    os.mkfifo(tmp_path / "pipe.csv")
    process = hasty(*words.split(), "-o", "pipe.csv", longest_stall=0.2)
    assert "pipe.csv has stalled" in next(line for line in process.stderr if not line.startswith("note:"))
    process.terminate()
    assert process.wait(30) == 2 and "given up, so it is incomplete" in process.stderr.read()


def test_two_interrupts_end_a_command_whose_last_flush_waits_too(hasty, pipe, tmp_path):
    process = hasty("decode", "emu:", "--rig", "rig.toml", "--duration", "10 h", "-o", "pipe.csv", last_words=0.1)
    assert select.select([pipe], [], [], 100)[0]
    with open(tmp_path / "pipe.csv", "wb", 0) as writer:
        os.set_blocking(writer.fileno(), False)
        while writer.write(b" "):
            pass
    interrupt_twice(process)
    assert process.wait(30) == 130 and "interrupted twice" in process.stderr.read()


class Live(Source):
    info = replace(INFO, live=True)

    def _read(self):
        yield EVENTS


def test_a_live_recording_waits_out_a_stall_until_it_is_stopped(monkeypatch, tmp_path, pipe):
    monkeypatch.setattr(output, "STALL_S", 0.05)
    monkeypatch.setattr(output, "LONGEST_STALL_S", 0.01)
    with LocalSession(Live(), Request("dv:", record=tmp_path / "pipe.csv")) as session:
        batches = iter(session)
        while not session.warnings:
            next(batches)
        next(batches)
        session.stop()
        with pytest.raises(RecordingError, match="given up"):
            list(batches)
    assert session.recorded == 0


@pytest.mark.skipif(not hasattr(os, "posix_fadvise"), reason="the system takes no such advice")
def test_a_live_recordings_pages_are_released_without_holding_up_its_writer(monkeypatch, tmp_path):
    advised, disk_is_ready = threading.Event(), threading.Event()
    monkeypatch.setattr(background_recorder, "RELEASED_BYTES", COUNT)
    monkeypatch.setattr(os, "posix_fadvise", lambda *_: (advised.set(), disk_is_ready.wait(60)))
    recorder = BackgroundRecorder(Recorder(tmp_path / "a.aedat4", INFO))
    recorder.write(EVENTS)
    assert advised.wait(30)
    recorder.write(replace(EVENTS, t=EVENTS.t + COUNT))
    recorder.close()
    disk_is_ready.set()
    assert recorder.written == 2 * COUNT


def test_no_failure_of_the_recorders_thread_passes_for_success(monkeypatch, tmp_path):
    monkeypatch.setattr(Aedat4Encoder, "encode", lambda *_: 1 / 0)
    recorder = BackgroundRecorder(plain := Recorder(tmp_path / "a.aedat4", INFO))
    recorder.write(EVENTS)
    with pytest.raises(ZeroDivisionError):
        recorder.close()
    plain.close()


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
@pytest.mark.parametrize("unbuffered", ["", "1"])
def test_a_full_standard_output_gets_one_message(spawn, unbuffered):
    with open("/dev/full", "wb") as full:
        process = spawn("info", "in.aedat4", stdout=full, env=os.environ | {"PYTHONUNBUFFERED": unbuffered})
    (message,) = process.stderr.read().splitlines()
    assert process.wait(30) == 2 and message.startswith("error: standard output: the disk is full")
