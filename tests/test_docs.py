"""The manual's commands and examples run as they are written, with emulators in place of the hardware."""

import os
import re
import shlex
import signal
from itertools import pairwise
from urllib.request import ProxyHandler, build_opener

import numpy as np
import pytest

from neurofri_hw import load_rig
from neurofri_hw.rig.load import amended
from tests.needs import ROOT, program
from tests.streams import read

PORT = "/dev/ttyACM0"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text("utf-8"), re.DOTALL)


def commands(page):
    lines = "".join(blocks(page, "sh")).splitlines()
    assert lines and all(line.startswith("neurofri ") for line in lines)
    return [shlex.split(line)[1:] for line in lines]


def edit(path, old, new):
    text = path.read_text("utf-8")
    assert old in text
    path.write_text(text.replace(old, new), "utf-8")


@pytest.fixture
def follow(cli, spawn, tmp_path):
    def run(words):
        if words[0] == "view":
            viewer = spawn(*words)
            with build_opener(ProxyHandler({})).open(viewer.stdout.readline().strip(), timeout=30) as page:
                assert b"<canvas" in page.read()
            viewer.send_signal(signal.SIGINT if os.name == "posix" else signal.SIGTERM)
            assert viewer.wait(30) == 0 or os.name != "posix"
            return
        ran = cli(*words)
        assert ran.status == 0, (words, ran)
        for option, name in pairwise(words):
            assert option not in ("-o", "--plot", "--record", "--write-rig") or (tmp_path / name).stat().st_size

    return run


@pytest.mark.slow
def test_the_walk_through_without_hardware(follow, cli, tmp_path):
    for words in commands("walkthrough-emulator.md"):
        follow(words)
    edit(tmp_path / "davis-led-simo.toml", "count = 5", "count = 4")
    ran = cli("run", "davis-led-simo.toml")
    assert ran.status == 1 and "misfit" in ran.out


@pytest.mark.slow
def test_the_walk_through_with_an_arduino(follow, serve, cli, tmp_path):
    _, board = serve(load_rig(ROOT / "rigs" / "board-loopback.toml"))
    for words in commands("walkthrough-arduino.md"):
        if words[0] != "flash":
            follow([word.replace(f"board:{PORT}", board) for word in words])

    # The rig for a signal from outside.
    text = re.sub(
        r"(?ms)^\[(stimulus|window)\].*?\n\n|^cutoff.*?\n", "", (tmp_path / "board-loopback.toml").read_text()
    )
    (tmp_path / "outside.toml").write_text(text.replace('"100 ms"', '"auto"'))
    results = cli("decode", "loop.aedat4", "--rig", "outside.toml", "--format", "jsonl").lines
    assert [result["period_s"] for result in results if result["status"] == "ok"][-1] == pytest.approx(0.1, rel=1e-4)


@pytest.mark.slow
def test_the_walk_through_flashes(follow, bootloader):
    program("avrdude")
    (words,) = (words for words in commands("walkthrough-arduino.md") if words[0] == "flash")
    follow([word.replace(PORT, os.ttyname(bootloader.far)) for word in words])
    assert set(bootloader.memory) != {0xFF}


@pytest.mark.slow
def test_the_walk_through_with_a_camera(follow, serve, tmp_path):
    _, light = serve(load_rig(ROOT / "rigs" / "board-loopback.toml"))
    _, camera = serve(load_rig(ROOT / "rigs" / "davis-led-simo.toml"))
    rig = tmp_path / "davis-led-simo.toml"
    for words in commands("walkthrough-camera.md"):
        follow([camera if word == "dv:" else word for word in words])
        if words[0] == "rigs":
            edit(rig, f'# light = "board:{PORT}"', f'light = "{light}"')
        if words[0] == "calibrate":
            edit(rig, "[sensor]", '[sensor]\ncalibration = "camera.json"')
            follow(["run", rig.name, "--source", camera])


@pytest.mark.slow
def test_the_walk_through_with_a_beacon(follow, serve, cli):
    rig = amended(load_rig(ROOT / "rigs" / "serial-beacon.toml"), emulator={"lit": [[169, 126, 8, 8]]})
    _, camera = serve(rig)
    first, *others = (
        [camera if word == "dv:" else word for word in words] for words in commands("walkthrough-beacon.md")
    )
    assert "This line came by way of an LED." in cli(*first).out
    for words in others:
        follow(words)


@pytest.mark.slow
def test_the_walk_through_with_echoes(follow, cli, tmp_path):
    names = {}
    make, measure = blocks("walkthrough-echoes.md", "python")
    exec(make, names)
    (tmp_path / "plate.toml").write_text(blocks("walkthrough-echoes.md", "toml")[0])
    for words in commands("walkthrough-echoes.md"):
        follow(words)
    exec(measure, names)
    assert abs(names["thickness"] - 0.012) < 4 * names["error"] < 30e-6


def test_the_python_examples(monkeypatch, tmp_path):
    monkeypatch.chdir(ROOT)
    monkeypatch.setenv("MPLBACKEND", "agg")
    lamp = read("emu:", load_rig("rigs/pwm-lamp.toml"), duration=0.3)[0]
    names = {"folder": tmp_path, "events": np.rec.fromarrays([lamp.t, lamp.x, lamp.y, lamp.on], names="t,x,y,p")}
    exec("".join(blocks("python.md", "python")), names)
    names["test_the_loop"]()
    assert (names["table"].status == "ok").mean() > 0.9 and names["axes"].containers


def test_the_example_rig(tmp_path):
    (tmp_path / "rig.toml").write_text(blocks("rig.md", "toml")[0], "utf-8")
    assert load_rig(tmp_path / "rig.toml").signal.count == 5


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\(([\w./-]+)(?:#([\w-]+))?\)", page.read_text("utf-8")):
        assert (page.parent / name).is_file(), name
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", (page.parent / name).read_text("utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
