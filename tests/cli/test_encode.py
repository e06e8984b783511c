import numpy as np
import pytest
from scipy.io import wavfile

from neurofri_hw import fri, open_source
from tests import echoes

TIMES = np.arange(2000) * 1e-8
DELAYS = np.array([2.0, 4.995, 8.3, 10.004, 17.0]) * 1e-6  # two lie beside the borders of 5 us windows
VALUES = echoes.ringing((TIMES[:, None] - DELAYS) * 1e6) @ [1, 0.8, 0.7, 0.6, 0.5]
VALUES += 0.003 * np.random.default_rng(0).normal(size=len(TIMES))
RIG = """
signal = { model = "pulse", count = "auto", period = "5 us", repeats = false, pulse = { %s } }
kernel = { type = "none" }
sensor = { type = "ideal", threshold = 0.04 }
window = { start = 0 }
"""
SAVED = {
    "plain": ("t,v\n", "{t:.9e},{v:.6f}\n", ()),
    "no times": ("", "{v:.6f}\n", ("--sample-rate", "100 MHz")),
    "Tektronix": ("Model,MSO54\nRecord Length,2000\n\nTIME,CH1\n", "{t:.8e},{v:.6f}\n", ()),
    "Rigol": ("X,CH1,Start,Increment,\nSequence,Volt,0.0e0,1.0e-08\n", "{n},{v:.6f},\n", ()),
}


def save(path, kind="plain"):
    head, row, options = SAVED[kind]
    path.write_text(head + "".join(row.format(n=n, t=t, v=v) for n, (t, v) in enumerate(zip(TIMES, VALUES))))
    return options


def event_times(path):
    with open_source(path) as source:
        return np.concatenate([batch.t for batch in source]) / source.info.ticks_per_second


@pytest.mark.parametrize("kind", SAVED)
def test_a_trace_keeps_the_digits_of_its_events(cli, tmp_path, kind):
    ran = cli("encode", "trace.csv", "--threshold", "0.04", "-o", "events.csv", *save(tmp_path / "trace.csv", kind))
    wanted = fri.encode_samples(TIMES, VALUES.round(6), 0.04).times
    assert ran.status == 0 and f"{len(wanted)} events for 2000 samples" in ran.err
    assert event_times(tmp_path / "events.csv") == pytest.approx(wanted, abs=1e-16, rel=0)


def test_a_sound_file(cli, tmp_path):
    samples = (VALUES * 30000).astype(np.int16)
    wavfile.write(tmp_path / "a.wav", 8000, samples)
    assert cli("encode", "a.wav", "--threshold", "0.04", "-o", "a.aedat4").status == 0
    wanted = fri.encode_samples(np.arange(2000) / 8000, samples / 32768, 0.04).times
    assert event_times(tmp_path / "a.aedat4") == pytest.approx(wanted, abs=1e-12, rel=0)


@pytest.mark.parametrize("threshold", ["0", "-1", "nan", "1e-15"])
def test_a_senseless_threshold_is_refused(cli, tmp_path, threshold):
    save(tmp_path / "trace.csv")
    ran = cli("encode", "trace.csv", f"--threshold={threshold}", "-o", "events.csv")
    assert ran.status == 2 and "--threshold" in ran.err and not (tmp_path / "events.csv").exists()


@pytest.mark.parametrize("file", ["", 'file = "trace.csv", '])
def test_a_pulse_cut_from_the_trace_finds_each_echo_once(cli, tmp_path, file):
    save(tmp_path / "trace.csv")
    (tmp_path / "rig.toml").write_text(RIG % (file + 'span = ["1.4 us", "2.6 us"]'))
    cli("encode", "trace.csv", "--threshold", "0.04", "-o", "events.csv")
    results = cli("decode", "events.csv", "--rig", "rig.toml", "--format", "jsonl").lines
    found = np.array([result["start_s"] + delay for result in results for delay in result["delays_s"]])
    assert found - found[0] == pytest.approx(DELAYS - DELAYS[0], abs=1e-9)


@pytest.mark.filterwarnings("default::UserWarning")
def test_samples_over_range_are_told_of_wherever_the_file_is_used(cli, tmp_path):
    rows = (f"{t:.9e},{'∞' if v > 0.9 else v}\n" for t, v in zip(TIMES[:400], VALUES))
    (tmp_path / "over.csv").write_text("t,v\n" + "".join(rows), encoding="utf-8")
    save(tmp_path / "trace.csv")
    (tmp_path / "rig.toml").write_text(RIG % 'shape = "measured", file = "over.csv"')
    for command in (
        ("encode", "over.csv", "--threshold", 0.04, "-o", "events.csv"),
        ("decode", "over.csv"),
        ("decode", "trace.csv", "--rig", "rig.toml"),
    ):
        (warning,) = (line for line in cli(*command).err.splitlines() if "over range" in line)
        assert warning.startswith("warning: ")
