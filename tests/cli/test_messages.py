"""A keyed light's message, as the command line shows it."""

import csv
import io

import numpy as np
import pytest

from neurofri_hw import load_rig
from neurofri_hw.report.message import escaped
from neurofri_hw.rig.load import amended
from tests.needs import ROOT

TEXT = "=1+1 \x1b[2J\x07 <b> café, and enough words to fill the line\n"
BEACON = load_rig(ROOT / "rigs" / "serial-beacon.toml")
RIG = amended(BEACON, stimulus={"text": TEXT, "interval": 0.25}, source={"duration": 0.55})


def test_the_summary_gives_the_rate_and_the_text_and_no_control_character(cli, saved, tmp_path):
    ran = cli("decode", "emu:", "--rig", saved(RIG), "--plot", "bits.svg")
    shown = ran.out + ran.err
    assert r"=1+1 \x1b[2J\x07 <b> caf\xc3\xa9, and" in shown and not {"\x1b", "\x07"} & set(shown)
    rate, error = map(float, shown.split(" bit/s, ")[0].split(" at ")[-1].split(" +- "))
    assert abs(rate - 2400) < 4 * error < 2 and "of them doubtful" in shown and shown.count("An amplitude is") == 1
    assert "Eye diagram" in (tmp_path / "bits.svg").read_text("utf-8")


def test_the_csv_holds_what_the_json_does(cli, saved):
    lines = cli("decode", "emu:", "--rig", saved(RIG), "--format", "jsonl").lines
    rows = csv.DictReader(io.StringIO(cli("decode", "emu:", "--rig", saved(RIG), "--format", "csv").out))
    assert rows.fieldnames[-4:] == ["bits", "first_bit_s", "bit_s", "data"]
    by_window = {int(row["window"]): row for row in rows}
    for line in lines:
        row = by_window[line["window"]]
        assert row["bits"] == line["bits"] and float(row["bit_s"]) == line["bit_s"]
        assert [None if word == "??" else int(word, 16) for word in row["data"].split()] == line["data"]


def test_a_spoilt_byte_cannot_be_mistaken_for_text():
    assert escaped([None]) != escaped(b"\\?") != escaped(b"?")


@pytest.mark.slow
def test_with_no_rig_bytes_that_follow_each_other_without_a_pause_are_read(cli, saved):
    text = "Bytes follow each other with no pause at all, for as long as the recording lasts. " * 3
    rig = amended(BEACON, stimulus={"text": text, "interval": None}, source={"duration": 0.9})
    cli("record", "emu:", "--rig", saved(rig), "-o", "a.csv")
    ran = cli("decode", "a.csv", "--format", "jsonl")
    read = bytes(byte for line in ran.lines for byte in line["data"] or () if byte)
    assert "8N1 frames" in ran.err and text[5:200].encode() in read
    assert np.median([line["bit_s"] for line in ran.lines]) == pytest.approx(1 / 2400, rel=1e-4)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('"8N1"', '"9X1"', ["signal.frame", "8N1"]),
        ('bit_rate = "auto"', "", ["signal.frame", "signal.bit_rate"]),
        ('frame = "8N1"', "msb_first = true", ["signal.msb_first", "signal.frame"]),
        ("repeats = false", "", ["bit_rate", "repeats = false"]),
        ('"auto"\nframe', '"1 Hz"\nframe', ["signal.period", "bits"]),
        ('"8N1"', '"5N1"', ["stimulus.text", "5 data bits"]),
        ('"400 ms"', '"100 ms"', ["stimulus.interval", "the text takes"]),
    ],
)
def test_a_rig_that_makes_no_sense_is_refused(cli, tmp_path, old, new, words):
    text = (ROOT / "rigs" / "serial-beacon.toml").read_text("utf-8")
    assert old in text
    (tmp_path / "rig.toml").write_text(text.replace(old, new), "utf-8")
    cli("decode", "emu:", "--rig", "rig.toml").refused(*words)
