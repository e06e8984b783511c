import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import json
import subprocess
import sys
from contextlib import ExitStack
from typing import NamedTuple

import pytest
from hypothesis import HealthCheck, settings

from neurofri_hw.cli import main
from neurofri_hw.rig.load import rig_text
from tests.needs import ROOT

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=60, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--hardware", metavar="SOURCE", help="Run the contract tests on this real device too.")


WARM_UP = """
import sys
from neurofri_hw import load_rig
from neurofri_hw.rig.to_plan import warm_up
for path in sys.argv[1:]:
    warm_up(load_rig(path))
"""


def pytest_sessionstart(session):
    """Workers would each compile the same fits, and copies that are compiled apart may round differently."""
    if not session.config.getoption("numprocesses"):
        return
    groups = ["davis-led-simo"], ["board-loopback", "pwm-lamp", "serial-beacon"]
    commands = [[sys.executable, "-c", WARM_UP, *(ROOT / "rigs" / f"{name}.toml" for name in one)] for one in groups]
    for process in list(map(subprocess.Popen, commands)):
        assert process.wait() == 0


class Ran(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def lines(self):
        return [json.loads(line, parse_constant=pytest.fail) for line in self.out.splitlines()]

    def refused(self, *words):
        """Status 2 and one message, with these words in it."""
        assert self.status == 2, self
        (message,) = (line for line in self.err.splitlines() if not line.startswith(("warning", "note")))
        assert message.startswith("error: ") and all(word in message for word in words), message


@pytest.fixture
def cli(capsys, monkeypatch, tmp_path):
    """The command, in this process and in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["neurofri", *map(str, arguments)])
        with pytest.raises(SystemExit) as ended:
            main()
        return Ran(ended.value.code or 0, *capsys.readouterr())

    return run


@pytest.fixture
def spawn(tmp_path):
    """The command as a process of its own, which is killed after the test."""
    with ExitStack() as stack:

        def start(*arguments, **options):
            command = [sys.executable, "-m", "neurofri_hw", *map(str, arguments)]
            pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "encoding": "utf-8"}
            process = stack.enter_context(subprocess.Popen(command, cwd=tmp_path, **pipes | options))
            stack.callback(process.kill)
            return process

        yield start


@pytest.fixture
def saved(tmp_path):
    """Writes a rig, and gives its path."""

    def save(rig, name="rig.toml"):
        (tmp_path / name).write_text(rig_text(rig), encoding="utf-8")
        return tmp_path / name

    return save


@pytest.fixture
def serve(spawn, saved):
    """`neurofri emulate` on a rig: gives the process and the source's name."""

    def start(rig, *options):
        serial = "board:" if rig.sensor.type == "board" else "edvs:" if rig.emulator.camera == "edvs" else ""
        if serial and os.name != "posix":
            pytest.skip("needs pseudo-terminals")
        server = spawn("emulate", saved(rig, "served.toml"), *options)
        place = server.stdout.readline().strip()
        assert place, server.stderr.read()
        return server, serial + place

    return start


@pytest.fixture
def bootloader():
    if os.name != "posix":
        pytest.skip("needs pseudo-terminals")
    from tests.devices.bootloader import Bootloader

    (played := Bootloader()).start()
    yield played
    played.stopped = True
    played.join()
    os.close(played.near)
    os.close(played.far)
