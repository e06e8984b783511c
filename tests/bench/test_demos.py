"""Each demo finds its truth, and the commands that it suggests work."""

import re
import shlex

import pytest

from neurofri_hw.bench.demos import USES
from neurofri_hw.cli.demo import UseName

# For each row, the truth, and the widest error bar that is worth having.
TRUTHS = {
    "lamp": [(200 / 1.002, 0.002), (1503, 1)],
    "beacon": [(2400, 0.1)],
    "fan": [(160, 0.005), (160 * 60 / 7, 0.05)],
    "echoes": [(24 / 5.92, 0.003), (24 / 5.92, 0.005), (12, 0.01)],
}
LATENCY_US = 3  # between a rise and a fall, which the lamp's text owns up to


@pytest.mark.parametrize("use", UseName)
def test_a_demo_finds_its_truth(cli, tmp_path, use):
    (tmp_path / "pwm-lamp.toml").write_text("an edited copy, which is not the demo's")
    ran = cli("demo", use)
    assert ran.status == 0 and max(map(len, ran.out.splitlines())) <= 80 and len(list(tmp_path.iterdir())) == 1
    rows = re.findall(r"(?m)^(.*?) +([\d.]+) \+- ([\d.]+) +([\d.]+)$", ran.out)
    for (name, *numbers), (truth, widest) in zip(rows, TRUTHS[use], strict=True):
        found, std, shown = map(float, numbers)
        assert shown == pytest.approx(truth, abs=std / 10) and std < widest
        assert abs(found - truth) < (LATENCY_US if name.startswith("time on") else 4 * std)
    assert use != "beacon" or ("Read: Sparse signals need few events." in ran.out and ", 0 differ" in ran.out)


@pytest.mark.slow
@pytest.mark.parametrize("use", USES)
def test_what_a_demo_suggests_works(cli, tmp_path, use):
    commands = re.findall(r"(?m)^  neurofri (.*)", cli("demo", use).out)
    assert len(commands) > 1 and all(cli(*shlex.split(command)).status == 0 for command in commands)
    assert (tmp_path / f"{use}.png").stat().st_size


@pytest.mark.parametrize(("use", "name"), [("lamp", "my lamp.aedat4"), ("echoes", "trace.wav")])
def test_a_demos_data_replaces_a_file_only_by_force(cli, tmp_path, use, name):
    (tmp_path / name).write_text("mine")
    cli("demo", use, "--record", name).refused("--force")
    assert (tmp_path / name).read_text() == "mine"
    suggested = cli("demo", use, "--record", name, "--force").out.splitlines()[-1]
    assert cli(*shlex.split(suggested)[1:]).status == 0


def test_a_use_must_be_one_of_the_four(cli):
    assert (ran := cli("demo", "lamps")).status == 2 and all(use in ran.err for use in USES)
    cli("demo", "--record", "a.csv").refused("demo lamp")
