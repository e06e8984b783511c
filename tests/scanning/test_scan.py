from dataclasses import replace

import numpy as np
import pytest

from neurofri_hw.core.events import SourceInfo, join
from neurofri_hw.decoding import decoded_windows
from neurofri_hw.scanning.lights import scan
from tests.draws import rig_for
from tests.fri.no_kernel.test_edges import PHASES, SQUARE, beacon_of
from tests.fri.no_kernel.test_every_sensor import NONE, STEPS
from tests.lights import from_columns, on_grid, through_pixels
from tests.needs import ROOT, case
from tests.streams import STIMULUS, cut_at, read, spacing_error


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
@pytest.mark.slow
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
@pytest.mark.slow
def test_a_written_rig_decodes_what_was_found(cli, saved, tmp_path, sensor, lamp):
    stimulus = {"delays": [0.01, 0.03, 0.05, 0.085], "amplitudes": [1, -1, 1, -1]} if lamp else STIMULUS
    rig = rig_for(sensor, stimulus=stimulus, **({"signal": STEPS, "kernel": NONE} if lamp else {}))
    cli("record", "emu:", "--rig", saved(rig), "--duration", 2, "-o", "a.aedat4")
    assert cli("scan", "a.aedat4", "--write-rig", "found.toml", "--plot", "scan.png").status == 0
    assert "#" in (tmp_path / "found.toml").read_text() and (tmp_path / "scan.png").stat().st_size
    line = cli("decode", "a.aedat4", "--rig", "found.toml", "--format", "jsonl").lines[12]
    assert line["status"] == "ok" and spacing_error(line["delays_s"], stimulus["delays"]) < 3e-4
    cli("scan", "a.aedat4", "--write-rig", "found.toml").refused("exists", "--force")


SMALL = SourceInfo("", "", None, 32, 32)


def placed(events, x, y, side=4):
    return replace(events, x=events.x % side + x, y=events.x // side + y)


def together(*batches):
    events = join(list(batches))
    return events.select(np.argsort(events.t, kind="stable"))


@pytest.mark.parametrize(
    ("hertz", "grain", "duty"), [(100, 1, 0.05), (120, 200, 0.3), (120, 1000, 0.3), (2917, 1, 0.5)]
)
def test_a_sharp_lamp_is_listed_once_at_its_fundamental(hertz, grain, duty):
    events = through_pixels(1.2 * (duty > PHASES), 1 / hertz, 1, 16, np.random.default_rng(0), refractory=20e-6)
    (found,) = scan(placed(on_grid(events, grain), 3, 3), SMALL)
    assert found.source.region == (3, 3, 4, 4)
    assert found.source.period_s * hertz == pytest.approx(1, abs=1e-3) and not found.source.keyed


def test_a_beacon_beside_a_lamp_is_found_as_keyed():
    lamp = through_pixels(SQUARE, 0.01, 0.3, 16, np.random.default_rng(0))
    found = scan(together(placed(lamp, 3, 3), placed(beacon_of(pixels=16).events, 20, 20)), SMALL)
    listed = sorted((one.source.region[0], one.source.keyed, 1 / one.source.period_s) for one in found)
    assert listed == [(3, False, pytest.approx(100, rel=1e-3)), (20, True, pytest.approx(500, rel=1e-3))]


def test_motion_that_comes_by_a_few_times_is_no_light():
    random = np.random.default_rng(0)
    passes = np.repeat(0.2 + 0.4 * np.arange(5) + random.normal(0, 0.03, 5), 40_000)
    on, x = random.random(len(passes)) < 0.5, random.integers(0, 1024, len(passes))
    bar = from_columns(passes + 0.002 * (x % 32) + 0.08 * on + 0.02 * random.random(len(x)), x, on)
    faint = through_pixels(0.3 * np.cos(2 * np.pi * PHASES), 1 / 120, 2, 16, random)
    found = scan(together(placed(bar, 0, 0, 32), placed(faint, 3, 3)), SMALL)
    assert found[0].source.period_s == pytest.approx(1 / 120, rel=1e-3)


@pytest.mark.parametrize(
    ("name", "words"),
    [("pwm-lamp", "2 sharp edges"), ("keyed-beacon", "a keyed light"), ("mains-flicker", "a learned")],
)
@pytest.mark.slow
def test_with_no_rig_the_model_is_chosen_and_explained(cli, name, words):
    cli("record", "emu:", "--rig", ROOT / "rigs" / f"{name}.toml", "-o", "a.csv")
    ran = cli("decode", "a.csv", "--format", "jsonl")
    assert words in ran.err and "since" in ran.err and np.mean([line["status"] == "ok" for line in ran.lines]) > 0.9
    assert {line["region"] for line in ran.lines} == {None}


def test_all_follows_each_marker_at_its_own_rate_whatever_the_batches(cli):
    cli("record", "emu:", "--rig", ROOT / "rigs" / "three-markers.toml", "--duration", 0.3, "-o", "a.aedat4")
    lines = cli("decode", "a.aedat4", "--all", "--format", "jsonl").lines
    for region, hertz in (([60, 50, 6, 6], 125), ([200, 80, 5, 5], 330), ([120, 190, 4, 4], 910)):
        mine = [line for line in lines if line["region"] == region and line["status"] == "ok"]
        assert len(mine) > 0.27 * hertz and {len(line["delays_s"]) for line in mine} == {2}
        assert all(line["period_s"] * hertz == pytest.approx(1, abs=1e-3) for line in mine)
    events, info, _ = read("a.aedat4")
    windows = decoded_windows(iter(cut_at(events, range(0, len(events), 997))), info, None, None, every_light=True)
    assert [window.result.as_dict() for window in windows] == lines
    cli("decode", "a.aedat4", "--all", "--rig", ROOT / "rigs" / "three-markers.toml").refused("--all", "--rig")


@pytest.mark.parametrize(
    ("name", "words", "count"),
    [
        ("davis346_lamps_100hz.aedat4", "1 sharp edge", 1),
        ("gen3_mains_120hz.raw", "a learned shape at 120", 1),
        ("dvs128_screen_30hz.aedat", "2 sharp edges", 2),
    ],
)
@pytest.mark.slow
def test_real_lights_get_the_right_model(cli, name, words, count):
    ran = cli("decode", case(f"recordings/{name}"), "--format", "jsonl")
    assert words in ran.err and {len(line["delays_s"]) for line in ran.lines if line["status"] == "ok"} == {count}
