"""A sampled trace as a source."""

import h5py
import numpy as np
import pytest
from scipy.io import savemat, wavfile

import neurofri_hw as nf
from neurofri_hw.decoding import decoded_windows
from neurofri_hw.stream.trace import trace_of
from tests import echoes

RATE = 10**8
TIMES = np.arange(6000) / RATE
DELAYS = np.array([4.0, 12.3, 19.1, 27.7, 36.2, 44.4, 53.0]) * 1e-6
AMPLITUDES = np.array([1, 0.8, 0.7, 0.9, 0.5, 0.6, 0.8])
OFFSETS = (TIMES[:, None] - DELAYS) * 1e6
NOISE = 0.004 * np.random.default_rng(0).normal(size=(3, len(TIMES)))
VALUES = echoes.ringing(OFFSETS) @ AMPLITUDES + NOISE[0]
LEADS = np.array([echoes.bump(OFFSETS) @ AMPLITUDES, -echoes.ringing(OFFSETS, 0.1, 2) @ AMPLITUDES[::-1]]) + NOISE[:2]


def times_of(rows):
    rows = [row if isinstance(row, dict) else row.as_dict() for row in rows]
    return np.array([row["start_s"] + delay for row in rows for delay in row["delays_s"]])


def assert_found(rows, scale=1.0):
    """A learned pulse has its time zero at its largest sample, which all of them share."""
    found = times_of(rows) / scale
    assert len(found) == len(DELAYS) and abs(found[0] - DELAYS[0]) < 2e-8 and np.ptp(found - DELAYS) < 3e-9


def csv(path, columns, header="time,volts"):
    np.savetxt(path, np.column_stack(columns), delimiter=",", header=header, comments="")


def hdf5(path):
    with h5py.File(path, "w") as file:
        file["scope/ch1"], file["scope/gains"] = VALUES, [1.0, 2.0]
        file["scope/ch1"].attrs["sample_rate"] = RATE


SAVED = {
    "a.csv": lambda path: csv(path, (TIMES, VALUES)),
    "channels.csv": lambda path: csv(path, (TIMES * 1e6, VALUES, NOISE[1]), "Time (us),CH1,CH2"),
    "a.wav": lambda path: wavfile.write(path, RATE, np.float32(VALUES)),
    "a.npy": lambda path: np.save(path, np.column_stack((TIMES, VALUES))),
    "a.npz": lambda path: np.savez(path, t=TIMES, v=VALUES),
    "a.mat": lambda path: savemat(path, {"y": VALUES, "Fs": RATE}),
    "picoscope.mat": lambda path: savemat(path, {"A": VALUES[:, None], "Tinterval": 1 / RATE}),
    "a.h5": hdf5,
}


@pytest.mark.parametrize("name", SAVED)
def test_one_command_decodes_a_trace_and_says_what_it_chose(cli, tmp_path, name):
    SAVED[name](tmp_path / name)
    ran = cli("decode", name, "--format", "jsonl")
    assert_found(ran.lines)
    assert all(word in " ".join(ran.err.split()) for word in ("threshold", "learned from 7", "window"))
    assert "Rate" not in ran.err and "warning" not in ran.err


def test_the_chosen_rig_is_saved_and_recorded(cli, tmp_path):
    csv(tmp_path / "a.csv", (TIMES, NOISE[2], *LEADS), "t,dead,I,II")
    chosen = cli("decode", "a.csv", "--format", "jsonl", "--record", "a.aedat4").lines
    assert cli("scan", "a.csv", "--write-rig", "a.toml").status == 0 and "2 of its 3" in cli("scan", "a.csv").out
    assert cli("decode", "a.csv", "--rig", "a.toml", "--format", "jsonl").lines == chosen
    assert cli("decode", "a.aedat4", "--format", "jsonl").lines == chosen
    assert len(times_of(chosen)) == 7 and len(chosen[0]["amplitudes"]) == 2


def test_samples_with_no_times(cli, tmp_path):
    np.save(tmp_path / "a.npy", VALUES)
    np.savetxt(tmp_path / "a.txt", np.rint(1000 * VALUES), "%d")
    for name in ("a.npy", "a.txt"):
        counted = cli("decode", name, "--format", "jsonl")
        assert_found(counted.lines, scale=RATE)
        assert "--sample-rate" in counted.err
        assert_found(cli("decode", name, "--sample-rate", "100 MHz", "--format", "jsonl").lines)


def test_arrays_in_python():
    assert_found(nf.decode(VALUES, sample_rate=RATE))
    assert_found(nf.decode(list(VALUES), sample_rate=RATE))
    assert_found(nf.decode((TIMES, VALUES)))
    assert_found(nf.decode({"time": TIMES, "volts": VALUES}))
    with pytest.raises(nf.RecordingError, match="finite"):
        nf.decode(np.where(TIMES > 1e-5, np.nan, VALUES), sample_rate=RATE)


def pulse_rig(pulse, **signal):
    signal = {"model": "pulse", "pulse": pulse, "count": "auto", "period": "8 us", "repeats": False} | signal
    sensor, channels = {"type": "ideal", "threshold": 0.03}, {"mode": "mimo"}
    return nf.make_rig(signal=signal, kernel={"type": "none"}, sensor=sensor, channels=channels, window={"start": 0})


def test_each_signal_may_have_a_pulse_of_its_own(tmp_path):
    csv(tmp_path / "leads.csv", (TIMES, *LEADS), "t,I,II")
    rig = pulse_rig({"file": tmp_path / "leads.csv", "span": ["3.4 us", "4.6 us"]})
    results = list(nf.decode(tmp_path / "leads.csv", rig))
    assert_found(results)
    amplitudes = np.hstack([result.amplitudes for result in results])
    assert amplitudes == pytest.approx(np.array([AMPLITUDES, AMPLITUDES[::-1] / 0.8]), abs=0.03)
    with pytest.raises(nf.RigError, match="2 shapes for 1 signals"):
        nf.decode((TIMES, VALUES), rig)


def test_a_signal_that_does_not_repeat_has_no_rate():
    values = echoes.bump(TIMES[:, None] * 1e6 - np.arange(4, 60, 8)).sum(axis=1) + NOISE[0]
    (light,) = nf.summarise(nf.decode((TIMES, values), pulse_rig({"shape": "gaussian", "width": 1e-7}))).lights
    assert light["found"] == 7 and light["rate_hz"] is None and light["drift_ppm"] is None


def test_a_refused_window_is_drawn_with_its_trace(cli, tmp_path):
    rig = pulse_rig({"shape": "gaussian", "width": 1e-7}, count=9, period="60 us", least_amplitude=0.3)
    csv(tmp_path / "a.csv", (TIMES, LEADS[0] + (np.abs(TIMES - 8e-6) < 1e-6) * np.sin(7e7 * TIMES)))
    with nf.open_source(tmp_path / "a.csv", rig) as source:
        (window,) = decoded_windows(iter(source), source.info, rig, None)
    assert not window.result.ok and np.ptp(trace_of(window).levels) == pytest.approx(2, abs=0.1)
    nf.save_rig(rig, tmp_path / "a.toml")
    assert cli("decode", "a.csv", "--rig", "a.toml", "--plot", "a.svg").status == 1
    assert all(f"<!-- {label} -->" in (tmp_path / "a.svg").read_text("utf-8") for label in ("level", "unexplained"))


def test_a_clipped_burst_is_not_learned_as_the_pulse():
    burst = (np.abs(TIMES - 8e-6) < 1.2e-6) * np.clip(9 * np.sin(3.14e7 * TIMES), -3, 3)
    results = list(nf.decode((TIMES, VALUES + burst)))
    assert_found(results)
    assert any(begin < 8e-6 < end for begin, end in results[0].unexplained_s)


def test_a_burst_that_opens_the_trace_is_not_learned_as_the_pulse():
    burst = 5 * np.sin(2 * np.pi * 9e6 * TIMES) * np.exp(-((TIMES / 0.8e-6) ** 2))
    results = list(nf.decode((TIMES, VALUES + burst)))
    assert np.ptp(times_of(results)[-len(DELAYS) :] - DELAYS) < 3e-9 and results[0].unexplained_s[0][0] < 1e-6


@pytest.mark.parametrize("faint", [60, 12])
def test_two_artefacts_do_not_hide_many_faint_pulses_without_a_word(cli, tmp_path, faint):
    times, random = np.arange(30000) / 1e4, np.random.default_rng(0)
    delays = np.linspace(0.5, 2.9, faint) + random.uniform(-0.005, 0.005, faint)
    artefacts = echoes.bump(times[:, None] - [0.1, 0.3], 3e-4) @ [20, -20]
    values = echoes.bump(times[:, None] - delays, 1e-3).sum(axis=1) + artefacts + random.normal(0, 0.02, len(times))
    csv(tmp_path / "a.csv", (times, values))
    ran = cli("decode", "a.csv", "--format", "jsonl")
    found = times_of(ran.lines)
    if faint == 60:
        assert np.abs(found[found > 0.4] - delays).max() < 2e-4
    else:
        assert len(found) == 2 and "leaves out about 12 fainter waves" in " ".join(ran.err.split())


def test_unrelated_pulses_in_two_windows_are_not_averaged():
    rig = {"model": "pulse", "pulse": {"shape": "gaussian", "width": 1e-7}, "count": "auto", "period": 3e-5}
    rig = nf.make_rig(
        signal=rig | {"repeats": False}, kernel={"type": "none"}, sensor={"type": "ideal", "threshold": 0.1}
    )
    (light,) = nf.summarise(nf.decode((TIMES, echoes.bump(OFFSETS[:, [1, 5]]) @ [3, -3]), rig)).lights
    assert not light["innovations"] and light["intervals"]["mean_s"] == pytest.approx(DELAYS[5] - DELAYS[1])


def test_a_trace_that_rests_at_zero_is_no_list_of_events():
    counts = np.rint(200 * echoes.bump(OFFSETS[:, 0]))
    for source in ((TIMES, counts), np.column_stack((TIMES, counts))):
        assert times_of(nf.decode(source)) == pytest.approx([DELAYS[0]], abs=1e-8)


def test_noise_holds_no_pulse(cli, tmp_path):
    csv(tmp_path / "a.csv", (TIMES, NOISE[0]))
    ran = cli("decode", "a.csv")
    assert ran.status == 1 and "no pulse" in ran.err


def test_events_that_cannot_be_read_do_not_pass_for_a_trace(cli, tmp_path):
    random = np.random.default_rng(0)
    times, places = np.sort(random.random(500)), random.integers(0, 99, (2, 500))
    csv(tmp_path / "a.csv", (times, *places, random.integers(0, 2, 500), places[0]), "a,b,c,d,e")
    cli("decode", "a.csv").refused("--columns")
