"""The manual's commands and examples run as they are written, each alone in an empty folder.

A block that starts with "# Needs" is for hardware. Its walk-through is followed instead, with emulators in its place.
"""

import os
import re
import shlex
import signal
import subprocess
import sys
from itertools import pairwise
from urllib.request import ProxyHandler, build_opener

import pytest

from neurofri_hw import load_rig
from neurofri_hw.rig.load import amended
from tests.needs import ROOT, need, program

PORT = "/dev/ttyACM0"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
HARDWARE = re.compile(r"\b(dv|prophesee|board|edvs):")
INSTALLS = "python3 -m venv"  # the README's two commands, which .ci/run runs from a clone
EXTRAS = "pandas", "h5py", "faery", "rosbags", "distributed", "pytest"  # a plain install has none of these


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text("utf-8"), re.DOTALL)


def lines_of(block):
    return [line for line in block.splitlines() if line and not line.startswith("#")]


def commands(page):
    lines = lines_of("".join(blocks(page, "sh")))
    assert lines and all(line.startswith("neurofri ") for line in lines)
    return [shlex.split(line)[1:] for line in lines]


def examples(language):
    return [
        pytest.param(block, id=f"{page.stem}-{n}")
        for page in PAGES
        for n, block in enumerate(blocks(page, language), 1)
        if not block.startswith("# Needs") and INSTALLS not in block
    ]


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


@pytest.fixture
def shell(tmp_path, tmp_path_factory):
    """A real shell, which takes a process for each command."""

    def run(script):
        need(os.name == "posix", "a POSIX shell")
        command = tmp_path_factory.mktemp("bin") / "neurofri"
        command.write_text(f'#!/bin/sh\nexec {shlex.quote(sys.executable)} -m neurofri_hw "$@"\n')
        command.chmod(0o700)
        path = f"{command.parent}{os.pathsep}{os.environ['PATH']}"
        subprocess.run(["sh", "-ec", script], cwd=tmp_path, env=os.environ | {"PATH": path}, check=True)

    return run


@pytest.mark.slow
@pytest.mark.parametrize("block", examples("sh"))
def test_a_shell_example_runs_alone(block, follow, shell):
    lines = lines_of(block)
    if not all(re.fullmatch(r'neurofri [\w .:/"-]+', line) for line in lines):
        return shell(block)
    for line in lines:
        follow(shlex.split(line)[1:])


@pytest.mark.parametrize("block", examples("python"))
def test_a_python_example_runs_alone(block, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    for extra in EXTRAS:
        monkeypatch.setitem(sys.modules, extra, None)
    names = {}
    exec(block, names)
    for name in names:
        if name.startswith("test_"):
            names[name]()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_no_example_escapes_these_tests(page):
    text = page.read_text("utf-8")
    assert set(re.findall(r"(?m)^ *```(\w+)", text)) <= {"sh", "python", "toml", "cpp", "text"}
    assert not re.search(r"(?m)^\s*(\$ )?(neurofri \w|import \w)", re.sub(r"(?s)```(sh|python)\n.*?```", "", text))
    for block in blocks(page, "sh"):
        assert block.startswith("# Needs") == bool(HARDWARE.search(block)), block
        assert INSTALLS not in block or all(line.startswith(INSTALLS) for line in lines_of(block))
    # A recording is not overwritten, so a reader who pastes one block after another needs a new name in each.
    recorded = re.findall(r"(?:neurofri record .*-o|--record) (\S+)", "".join(blocks(page, "sh")))
    assert len(recorded) == len(set(recorded))


@pytest.mark.slow
def test_the_walk_through_without_hardware_fails_as_it_says(cli, tmp_path):
    cli("rigs", "davis-led-simo")
    edit(tmp_path / "davis-led-simo.toml", "count = 5", "count = 4")
    ran = cli("run", "davis-led-simo.toml")
    assert ran.status == 1 and "misfit" in ran.out


def test_the_walk_through_without_hardware_has_its_true_delay_explained(cli):
    shown = cli("run", "davis-led-simo").out
    first = float(re.search(r"true delay.*\n *([\d.]+)", shown)[1])
    shift = re.search(r"window's start, which is (\d+) us after", shown)[1]
    assert first + int(shift) / 1000 == pytest.approx(12, abs=1e-3)
    assert f"{first} ms" in (ROOT / "docs" / "walkthrough-emulator.md").read_text("utf-8")
    assert "window's start" not in cli("run", "board-loopback").out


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
def test_the_picture_of_the_uses_can_be_drawn(tmp_path):
    from tests.uses import draw

    draw(tmp_path / "uses.png")
    assert 0 < (tmp_path / "uses.png").stat().st_size < 200_000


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
