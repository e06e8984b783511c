import pytest

from neurofri_hw import RigError, load_rig, make_rig
from neurofri_hw.rig import examples
from neurofri_hw.rig.load import _keys, beside, parse_rig, rig_text
from neurofri_hw.rig.schema import Rig
from tests.draws import BASE, SENSORS
from tests.needs import ROOT
from tests.recordings.test_aedat4 import STORED

TEXT = BASE + SENSORS["dvs"]


@pytest.fixture
def loaded(tmp_path):
    def write_and_load(text, encoding="utf-8"):
        (tmp_path / "my rig.toml").write_bytes(text.encode(encoding))
        return load_rig(tmp_path / "my rig.toml")

    return write_and_load


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_as_people_type_them(loaded, encoding):
    typed = TEXT.replace('"100 ms"', '"100MS"\nrepeats = True').replace("100 us", "100 µs").replace("3 kHz", "3,0KHZ")
    typed = typed.replace("dirac", "Dirac").replace("dvs", "DVS").replace("= 5", '= "5"').replace("\n", "\r\n")
    assert dict(loaded(typed, encoding)) == dict(loaded(TEXT))


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("count =", "cuont =", r"signal.cuont: unknown key \(did you mean count\?\)"),
        ("[kernel]", "[kernal]", "did you mean kernel"),
        ("count = 5", "count = 5\nharmonics = 3", "did you mean kernel.harmonics"),
        ("count = 5", "", "signal.count: missing"),
        ("count = 5", "count = 65", "signal.count: 65 is not allowed.*64"),
        ("count = 5", "count = 9", "kernel.harmonics: give at least"),
        ("harmonics = 8", "harmonics = 1000000000", "kernel.harmonics.*128"),
        ('"dirac"', '"comb"', 'signal.model.*"dirac".*"pulse"'),
        ('"dirac"', '"pulse"', "signal.pulse: missing"),
        ('"100 ms"', '"100 Hz"', "signal.period.*ms"),
        ('"100 ms"', "-1", "signal.period"),
        ('"100 ms"', "nan", "signal.period"),
        ('"100 ms"', "100 ms", "cannot read `period = 100 ms`.*quotes"),
        ('"3 kHz"', '"3,000 Hz"', "sensor.cutoff.*ambiguous"),
        ("[[4, 4, 8, 8]]", "[[4, 4, 0, 8]]", "channels.regions"),
        ("[signal]", "version = 2\n[signal]", "upgrade"),
        ('"dirac"', '"pulse"\npulse = { file = "none.csv" }', "signal.pulse.file.*no such file"),
    ],
)
def test_an_error_names_the_file_the_key_and_what_is_allowed(loaded, old, new, words):
    with pytest.raises(RigError, match=f"my rig.toml: .*{words}"):
        loaded(TEXT.replace(old, new))


def test_paths_are_relative_to_the_rig_and_a_stored_rig_needs_no_files(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    rig = load_rig(ROOT / "rigs" / "triggered-echoes.toml")
    assert parse_rig(rig_text(rig), "copy", tmp_path).signal == rig.signal and len(rig.signal.pulse.times) == 41


def test_rig_and_calibration_format_1_still_open():
    rig = load_rig(STORED / "rig-1.toml")
    assert (rig.signal.count, len(rig.sensor.calibration.pixels)) == (5, 64)


def test_every_key_is_documented():
    manual = (ROOT / "docs" / "rig.md").read_text("utf-8")
    tables = {part.partition("]")[0]: part for part in manual.split("\n## `[")}
    for key in _keys(Rig):
        table, _, name = key.partition(".")
        assert not name or name.startswith("calibration.") or f"`{name}`" in tables[table], key


@pytest.mark.parametrize("name", examples.names())
def test_a_ready_rig_is_loaded_by_its_name(name, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    rig, from_its_file = load_rig(name), load_rig(ROOT / "rigs" / f"{name}.toml")
    assert (rig.origin.name, rig.signal, rig.sensor) == (name, from_its_file.signal, from_its_file.sensor)
    assert not rig.stimulus.waveform or beside(rig, rig.stimulus.waveform).is_file()


def test_the_users_own_file_comes_before_a_ready_rig(cli, tmp_path):
    (tmp_path / "fan").mkdir()
    assert load_rig("fan").signal.blades == 7
    (tmp_path / "fan.toml").write_text(TEXT)
    assert load_rig("fan").signal.count == 5
    cli("decode", "emu:", "--rig", "fan", "-o", "fan.toml", "--format", "csv", "--force").refused("of this run")
    (tmp_path / "fan").rmdir()
    (tmp_path / "fan").write_text(TEXT.replace("count = 5", "count = 3"))
    assert load_rig("fan").signal.count == 3


def test_a_path_added_to_a_ready_rig_is_the_users(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.csv").write_text("time,volts\n0,0\n0.001,1\n0.002,0.5\n0.003,0\n")
    assert len(make_rig("triggered-echoes", signal={"pulse": {"file": "mine.csv"}}).signal.pulse.times) == 4


@pytest.mark.parametrize(
    ("wrong", "words"),
    [
        ("fan.toml", "ready rig fan?"),
        ("rigs/pwm-lamp.toml", "ready rig pwm-lamp?"),
        ("PWM_lamp", "pwm-lamp"),
        ("beacon", "keyed-beacon or serial-beacon?"),
        ("zzz", "`neurofri rigs` lists the ready rigs"),
    ],
)
def test_a_wrong_name_is_told_the_right_ones(cli, wrong, words):
    cli("run", wrong).refused(wrong, words)


@pytest.mark.parametrize(
    "command", ["run NAME", "stimulus NAME -o a.wav", "info emu: --rig NAME", "record emu: --rig NAME -o a.csv"]
)
def test_commands_take_a_name(cli, command):
    assert cli(*command.replace("NAME", "paper-dirac-single").split()).status == 0


def test_calibrate_takes_a_name(cli):
    cli("calibrate", "board-loopback", "-o", "a.json").refused("only a camera")
