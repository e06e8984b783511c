import numpy as np
import pytest

from tests.draws import rig_for
from tests.fri.test_no_kernel import NONE, STEPS
from tests.needs import case
from tests.streams import STIMULUS, spacing_error


def holds(region, x, y):
    return region[0] <= x < region[0] + region[2] and region[1] <= y < region[1] + region[3]


def test_the_lamps_are_found_and_decoded_with_no_rig(cli):
    lamps = case("recordings/davis346_lamps_100hz.aedat4")
    (found,) = cli("scan", lamps, "--json").lines
    for place in ((60, 10), (211, 18)):
        assert [s["period_s"] for s in found[:2] if holds(s["region"], *place)] == [pytest.approx(0.01, rel=0.01)]
    assert [s["strength"] for s in found] == sorted((s["strength"] for s in found), reverse=True)
    ran = cli("decode", lamps, "--format", "jsonl")
    assert "a scan chose" in ran.err and np.mean([line["status"] == "ok" for line in ran.lines]) > 0.8


def test_the_checkerboard_is_found(cli):
    (found,) = cli("scan", case("recordings/dvs128_checkerboard_30hz.aedat"), "--json").lines
    assert found[0]["period_s"] == pytest.approx(1 / 30, rel=0.01)


@pytest.mark.parametrize("seed", range(3))
def test_nothing_is_found_in_noise(cli, saved, seed):
    noise = {"size": None, "seed": seed, "shot_rate": 2, "leak_rate": 0.5, "hot_share": 1e-3}
    cli(
        "record",
        "emu:",
        "--rig",
        saved(rig_for("dvs", stimulus={"count": 0}, emulator=noise)),
        "--duration",
        2,
        "-o",
        "a.csv",
    )
    assert cli("scan", "a.csv", "--json").lines == [[]]
    ran = cli("decode", "a.csv")
    assert ran.status == 1 and "nothing periodic" in ran.err


@pytest.mark.parametrize("sensor", ["dvs", "board"])
@pytest.mark.parametrize("lamp", [False, True])
def test_a_written_rig_decodes_what_was_found(cli, saved, tmp_path, sensor, lamp):
    stimulus = {"delays": [0.01, 0.03, 0.05, 0.085], "amplitudes": [1, -1, 1, -1]} if lamp else STIMULUS
    rig = rig_for(sensor, stimulus=stimulus, **({"signal": STEPS, "kernel": NONE} if lamp else {}))
    cli("record", "emu:", "--rig", saved(rig), "--duration", 2, "-o", "a.aedat4")
    assert cli("scan", "a.aedat4", "--write-rig", "found.toml", "--plot", "scan.png").status == 0
    assert "#" in (tmp_path / "found.toml").read_text() and (tmp_path / "scan.png").stat().st_size
    line = cli("decode", "a.aedat4", "--rig", "found.toml", "--format", "jsonl").lines[12]
    assert line["status"] == "ok" and spacing_error(line["delays_s"], stimulus["delays"]) < 3e-4
    cli("scan", "a.aedat4", "--write-rig", "found.toml").refused("exists", "--force")
