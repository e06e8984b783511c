"""Traces as instruments and sound programs save them."""

import struct

import numpy as np
import pytest
from scipy.io import savemat

import neurofri_hw as nf
from neurofri_hw import RecordingError
from neurofri_hw.recordings.file_source import ReadOptions
from neurofri_hw.recordings.waveform import may_be_events, read_waveform

COUNT = 200
TIMES = (np.arange(COUNT) - 50) * 1e-6
A = np.round(0.1 + 0.5 * np.sin(np.arange(COUNT) / 9), 4)
B = np.round(0.3 * np.cos(np.arange(COUNT) / 5), 4)
SIGLENT = "Record Length,Analog:200\nSample Interval,1.0E-06\nHorizontal Units,s\nSource,C1,C2\nSecond,Volt,Volt\n"
LECROY = "LECROYHDO9404,30152,Waveform\nSegments,1,SegmentSize,200\n#1,28-Dec-2020 13:34:10,0   \nTime,Ampl,Ampl\n"
EXPORTS = {
    "PicoScope": ("Time,Channel A,Channel B\n(ms),(V),(V)\n\n", "{ms},{a},{b}"),
    "German PicoScope": ("Zeit;Kanal A;Kanal B\n(ms);(V);(V)\n\n", "{ms};{a};{b}"),
    "Keysight": ("x-axis,1,2\nsecond,Volt,Volt\n", "{t},{a},{b}"),
    "Infiniium": ("Points:,200\nXInc:,1.0E-6\nXOrg:,-5.0E-5\nData:\n", "{a},{b}"),
    "Rigol numbered": ("X,CH1,CH2,Start,Increment,\nSequence,Volt,Volt,-5.0e-05,1.0e-06\n", "{n},{a},{b},"),
    "Rigol unnumbered": ("CH1,CH2,Start,Increment,\nVolt,Volt,-5.0e-05,1.0e-06\n", "{a},{b},"),
    "Rigol digital": ("X,CH1,CH2,D7-D0,Start,Increment,\nSequence,Volt,Volt,,-5e-05,1e-06\n", "{n},{a},{b},0x10,"),
    "Rigol t0": ("CH1V,CH2V,t0 =-5.000000e-05, tInc = 1.000000e-06,\n", "{a},{b},,"),
    "Rigol padded": (",CH1,CH2\nSecond,Volt,Volt\n", "{t},{a},{b}, "),
    "settings above": ("Model,X\nt0,-5e-5\nTime Interval,1e-6\n", "{a},{b}"),
    "settings with units": ("# Start: -50 us\n# Sample rate: 1 MSa/s\nCH1,CH2\n", "{a},{b}"),
    "Siglent": (SIGLENT, "{t},{a},{b}"),
    "Siglent padded": (SIGLENT.replace("\n", ",,,\n"), "{t},{a},{b}, , ,"),
    "LeCroy": (LECROY, "{t},{a},{b}"),
    "Scopy": (";Sample rate,1e+06\n;Additional Information,\nSample,Time(S),CH1(V),CH2(V)\n", "{n},{t},{a},{b}"),
    "WaveForms": ("#Digilent\n#Sample rate: 1e+06Hz\n\nTime (s),Channel 1 (V),Channel 2 (V)\n", "{t},{a},{b}"),
    "numbered, mS": ("#,Time(mS),CH1,CH2\n", "{n},{ms},{a},{b}"),
    "numbered, no names": ("", "{n},{t},{a},{b}"),
    "picoseconds": ("Time,A,B\n(ps),(V),(V)\n", "{ps},{a},{b}"),
    "unit from the clock": ("Sample rate,1e6\nX,A,B\n", "{ms},{a},{b}"),
    "an empty channel": ("Time (ms),A,B,C\n", "{ms},{a},{b},"),
    "spaces in names": ("Time (ms) Channel A Channel B\n", "{ms} {a} {b}"),
    "a setting in other units": ("Time Scale (ms),5,CH1,CH2\n", "{t},{a},{b}"),
    "units split by tabs": ("Time\tChannel A\tChannel B\n(ms)\t(V)\t(V)\n\n", "{ms}\t{a}\t{b}"),
    "units split by spaces": ("Time A B\n(ms) (V) (V)\n\n", "{ms} {a} {b}"),
    "a garbled micro sign": ("Time,A,B\n(?s),(V),(V)\n", "{us},{a},{b}"),
    "signals named by numbers": ("Model,X\ntime,1,2\n", "{t},{a},{b}"),
    "Yokogawa": ('"HResolution",1e-6,1e-6\n"HOffset",-5e-5,-5e-5\n', "{a},{b}"),
    "LabVIEW": ("X0\t-5.0E-5\t-5.0E-5\nDelta_X\t1.0E-6\t1.0E-6\nA\tB\n", "{a}\t{b}"),
    "a first sample's number": ("Start,7\nt0,-5e-5\ntInc,1e-6\n", "{a},{b}"),
    "a rate with separators": ("# Start: -50 us\n# Sample rate: 1,000,000 Hz\nCH1,CH2\n", "{a},{b}"),
    "units in cells of their own": ("Start,-50,us\nSample Interval,1,us\nCH1,CH2\n", "{a},{b}"),
    "German settings": ("t0 (us);-50,0\nSample Interval (us);1,0\n", "{a};{b}"),
    "comments below names": ("t_ms,a,b\n# one two three\n# four five six\n# seven eight nine\n", "{ms},{a},{b}"),
}


def lines(row, **cells):
    columns = {"n": range(COUNT), "t": TIMES, "ms": TIMES * 1e3, "us": TIMES * 1e6, "ps": TIMES * 1e12, "a": A, "b": B}
    columns |= cells
    texts = {key: [one if isinstance(one, str) else f"{one:.8g}" for one in column] for key, column in columns.items()}
    made = [row.format(**dict(zip(texts, one))) + "\n" for one in zip(*texts.values())]
    return [line.replace(".", ",") for line in made] if ";" in row else made


def marked(values, where, mark):
    return [mark if one else value for value, one in zip(values, where)]


@pytest.fixture
def saved(tmp_path):
    def write(*parts):
        (tmp_path / "a").write_bytes(b"".join(one if isinstance(one, bytes) else one.encode() for one in parts))
        return tmp_path / "a"

    return write


def assert_trace(waveform, values=(A, B), times=TIMES):
    assert waveform.times == pytest.approx(times, rel=0, abs=1e-12)
    assert waveform.values == pytest.approx(np.array(values), rel=0, abs=1e-7)


@pytest.mark.parametrize("name", EXPORTS)
def test_exports(saved, name):
    head, row = EXPORTS[name]
    waveform = read_waveform(saved(head, *lines(row)))
    assert_trace(waveform)
    assert not waveform.warnings


@pytest.mark.parametrize("row", ["{m},{t},{a},", "{m},{t},{a},,{m},{t},{b},"])
def test_settings_beside_the_rows(saved, row):
    margin = ['"Record Length",200,"Points"', "Sample Interval,1e-6,", ",,", "Source,CH1,", 'Note,"a, b",']
    waveform = read_waveform(saved(*lines(row, m=margin + [",,"] * COUNT)))
    assert_trace(waveform, (A, B)[: row.count("{t}")])


def test_numbered_samples_are_no_signal(saved, tmp_path):
    path, since = saved("Sample,CH1,CH2\n", *lines("{n},{a},{b}")), TIMES - TIMES[0]
    assert_trace(read_waveform(path, ReadOptions(sample_rate=1e6)), times=since)
    assert_trace(read_waveform(path, ReadOptions(time_unit="us")), times=since)
    np.savez(tmp_path / "a.npz", index=np.arange(COUNT), t=TIMES, a=A, b=B)
    np.save(tmp_path / "a.npy", np.column_stack((np.arange(COUNT), TIMES, A, B)))
    assert_trace(read_waveform(tmp_path / "a.npz"))
    assert_trace(read_waveform(tmp_path / "a.npy"))


@pytest.mark.parametrize("numbers", [4 * np.arange(COUNT), np.arange(COUNT) % 128], ids=["skipping", "wrapping"])
def test_sample_numbers_may_skip_or_wrap(saved, tmp_path, numbers):
    times = (numbers if numbers[-1] > COUNT else np.arange(COUNT)) / 1e6
    np.savez(tmp_path / "a.npz", index=numbers, a=A, b=B)
    for path in (saved("Index,CH1,CH2\n", *lines("{n},{a},{b}", n=numbers)), tmp_path / "a.npz"):
        assert_trace(read_waveform(path, ReadOptions(sample_rate=1e6)), times=times)


def test_one_column_below_its_settings(saved):
    path = saved("t0,-5e-5\ntInc,1e-6\nTime base 2\nTime\n", *lines("{a}"))
    assert_trace(read_waveform(path), [A])


def test_one_column_with_decimal_commas(saved):
    path = saved(*(line.replace(".", ",") for line in lines("{b}")))
    assert_trace(read_waveform(path, ReadOptions(sample_rate=1e6)), [B], TIMES - TIMES[0])


def test_an_array_of_times_named_by_its_unit(tmp_path):
    np.savez(tmp_path / "a.npz", a=A, b=B, milliseconds=TIMES * 1e3)
    assert_trace(read_waveform(tmp_path / "a.npz"))


@pytest.mark.parametrize("encoding", ["utf-8", "gbk", "big5", "cp932", "cp949"])
def test_infinity_in_other_encodings(saved, encoding):
    rows = "".join(lines("{us},{a}", a=marked(A, A > 0.5, "∞")))
    waveform = read_waveform(saved(b"Time,A\n(\xb5s),(V)\n", rows.encode(encoding)))
    assert_trace(waveform, [np.minimum(A, A[A <= 0.5].max())])


def test_a_unit_that_is_not_known_is_said(saved):
    assert "'мс', is not known" in read_waveform(saved("t (мс),a\n", *lines("{ms},{a}"))).warnings[0]


@pytest.mark.parametrize(
    ("high", "low"), [("∞", "-∞"), ("Infinity", "-Infinity"), ("+9.9E+37", "-9.9E+37"), ("99.999E+33", "99.999E+30")]
)
@pytest.mark.parametrize("limit", [0.5, -0.2])
@pytest.mark.parametrize("name", ["PicoScope", "German PicoScope"])
def test_samples_over_range_are_held_at_the_limit(saved, name, high, low, limit):
    head, row = EXPORTS[name]
    inside = A[(A >= -0.35) & (limit >= A)]
    path = saved(head, *lines(row, a=marked(marked(A, limit < A, high), A < -0.35, low)))
    assert_trace(read_waveform(path), (A.clip(inside.min(), inside.max()), B))
    assert f"{COUNT - len(inside)} samples of channel 0 are over range" in read_waveform(path).warnings[0]


def test_a_source_passes_on_the_warning(saved):
    path = saved(EXPORTS["PicoScope"][0], *lines("{ms},{a},{b}", b=marked(0 * B, TIMES > 0, "∞")))
    with nf.open_source(path, trace_rig(0.2)) as source:
        assert source.info.width == 2 and "149 samples of channel 1 are over range" in source.warnings[0]


def trace_rig(threshold):
    signal = {"model": "pulse", "pulse": {"shape": "gaussian", "width": 1e-5}, "count": "auto", "period": 1e-3}
    return nf.make_rig(signal=signal, kernel={"type": "none"}, sensor={"type": "ideal", "threshold": threshold})


@pytest.mark.parametrize("form", ["4", "5"])
def test_picoscopes_matlab_file(tmp_path, form):
    arrays = {"Tstart": TIMES[0], "Tinterval": 1e-6, "Length": np.int32(COUNT), "note": "x" * COUNT}
    savemat(tmp_path / "a.mat", arrays | {"A": np.float32(np.where(A > 0.5, np.inf, A))[:, None], "B": B}, format=form)
    assert_trace(read_waveform(tmp_path / "a.mat"), (np.minimum(A, A[A <= 0.5].max()), B))
    (tmp_path / "a.mat").write_bytes((tmp_path / "a.mat").read_bytes()[:-9])
    with pytest.raises(RecordingError, match="cut short"):
        read_waveform(tmp_path / "a.mat")


def test_matlab_4_in_the_other_byte_order(saved):
    matrix = np.array([TIMES, A, B], ">f8")
    assert_trace(read_waveform(saved(struct.pack(">5I", 1000, COUNT, 3, 0, 2), b"m\0", matrix.tobytes())))


@pytest.mark.parametrize("blank", [1, 30, 90])
def test_empty_cells_at_the_ends(saved, blank):
    ends, kept = np.minimum(np.arange(COUNT), np.arange(COUNT)[::-1]) < blank, slice(blank, -blank)
    for a, warns in ((marked(A, ends, ""), False), (A, True)):
        waveform = read_waveform(saved("x-axis,1,2\nms,V,V\n", *lines("{ms},{a},{b}", a=a, b=marked(B, ends, ""))))
        assert_trace(waveform, (A[kept], B[kept]), TIMES[kept])
        assert bool(waveform.warnings) == warns


@pytest.mark.parametrize("mark", ["", "nan", "9.91E+37", "oops"])
def test_a_missing_sample_inside_is_refused(saved, mark):
    with pytest.raises(RecordingError, match="data row 52 is not 3"):
        read_waveform(saved("t,a,b\n", *lines("{t},{a},{b}", a=marked(A, np.arange(COUNT) == 51, mark))))


def test_two_rows_that_ran_together_are_refused(saved):
    rows = lines("{t},{a},{b}")
    with pytest.raises(RecordingError, match="data row 10 "):
        read_waveform(saved("t,a,b\n", *rows[:9], rows[9].replace("\n", ","), *rows[10:]))


def test_signals_with_times_of_their_own_are_refused(saved):
    with pytest.raises(RecordingError, match="separate times"):
        read_waveform(saved("Time[s],A,Time[s],B\n", *lines("{t},{a},{ms},{b}")))


@pytest.mark.parametrize("name", ["Channel 0", "CLK"])
@pytest.mark.parametrize("changes", [[0.01, 0.012, 0.03, 0.032], [0.01, 0.02, 0.03, 0.04]])
def test_transitions_are_steps(saved, name, changes):
    rows = (f"{time:.9f},{level}\n" for time, level in zip([0, *changes, 0.05], [0, 1, 0, 1, 0, 0]))
    with nf.open_source(saved(f"Time [s],{name}\n", *rows), trace_rig(0.25)) as source:
        times = np.concatenate([batch.t for batch in source]) / source.info.ticks_per_second
    assert times == pytest.approx(np.repeat(changes, 4), rel=0, abs=2e-8)


CHANGES, LEVELS = np.array([0, 0.01, 0.012, 0.03, 0.032, 0.05]), np.array([0, 1, 0, 1, 0, 0])


@pytest.mark.parametrize("form", ["npz", "memory", "sigrok"])
def test_transitions_are_steps_in_every_form(saved, tmp_path, form):
    np.savez(tmp_path / "a.npz", t=CHANGES, D0=LEVELS)
    text = saved("; CSV generated by libsigrok\nTime,CLK\n", *map("{},{}\n".format, CHANGES, LEVELS))
    given = {"npz": tmp_path / "a.npz", "memory": {"t": CHANGES, "D0": LEVELS}, "sigrok": text}[form]
    with nf.open_source(given, trace_rig(0.25)) as source:
        times = np.concatenate([batch.t for batch in source]) / source.info.ticks_per_second
    assert times == pytest.approx(np.repeat(CHANGES[1:-1], 4), rel=0, abs=2e-8)


def test_ramps_between_two_levels_that_may_be_transitions_are_said(saved):
    waveform = read_waveform(saved("t,v\n", *map("{},{}\n".format, CHANGES, 3.3 * LEVELS)))
    assert_trace(waveform, [3.3 * LEVELS], CHANGES)
    assert "logic analyser's transitions" in waveform.warnings[0]


def test_a_sampled_logic_signal_that_ends_high_is_no_list_of_events(saved):
    levels = np.repeat([0, 1, 0, 1], COUNT // 4)
    assert not may_be_events(read_waveform(saved("t,v\n", *lines("{t},{a}", a=levels))))


def test_transitions_decode_with_no_rig(saved):
    starts = np.array([4.0, 12.3, 19.1, 27.7, 36.2, 44.4, 53.0]) * 1e-3
    rows = (f"{start:.9f},1\n{start + 4e-4:.9f},0\n" for start in starts)
    results = nf.decode(saved("Time [s],Channel 0\n0.000000000,0\n", *rows, "0.060000000,0\n"))
    found = np.concatenate([one.start_s + np.array(one.delays_s) for one in results if one.ok])
    assert found - found[0] == pytest.approx(starts - starts[0], rel=0, abs=1e-5)


def test_a_pulse_drawn_between_0_and_1_keeps_its_ramps(saved):
    assert_trace(read_waveform(saved("Time [s],v\n0,0\n0.1,1\n0.3,0\n1,0\n")), [[0, 1, 0, 0]], [0, 0.1, 0.3, 1])


@pytest.mark.parametrize("ended", [False, True])
def test_a_sawtooth_with_no_names_is_told_from_transitions(saved, ended):
    rows = [f"{n // 2 / 10 + n % 2 / 100},{n % 2}\n" for n in range(20)]
    waveform = read_waveform(saved(*rows, "1.5,1\n" if ended else ""))
    assert len(waveform.times) == (41 if ended else 20)
    assert ("read as steps" if ended else "straight lines were drawn") in waveform.warnings[0]


def test_the_first_rows_are_no_preamble_if_a_channel_ends_early(saved):
    rows = lines("{ms},{a},{b}", b=marked(B, np.arange(COUNT) >= 40, "nan"))
    waveform = read_waveform(saved("t_ms,a,b\n", *rows[:9], "# a note\n", *rows[9:]))
    assert_trace(waveform, (A[:40], B[:40]), TIMES[:40])
    assert "count: 160" in waveform.warnings[0]


def test_sigroks_samples(saved):
    head = "; CSV generated by libsigrok 0.5.2\n; Channels (2/13): D0, D1\n; Samplerate: 1 MHz\nlogic,logic\n"
    levels = 1.0 * (A > 0), 1.0 * (B > 0)
    assert_trace(read_waveform(saved(head, *lines("{a},{b}", a=levels[0], b=levels[1]))), levels, TIMES - TIMES[0])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("number", [np.inf, np.nan, 1e300, -1.7e308, 9.9e37])
@pytest.mark.parametrize("column", [0, 1])
def test_an_altered_array_is_refused(tmp_path, number, column):
    matrix = np.column_stack((TIMES, A))
    matrix[-2:, column] = -number, number
    np.save(tmp_path / "a.npy", matrix)
    with pytest.raises(RecordingError, match="finite"):
        nf.open_source(tmp_path / "a.npy")


@pytest.mark.parametrize(("times", "values"), [(TIMES * 1e-200, A), (TIMES, A * 1e-310), (TIMES * 1e20, A)])
def test_numbers_of_an_absurd_scale_are_refused(times, values):
    with pytest.raises(RecordingError, match=r"cannot be a trace's|not all zero"):
        nf.open_source({"t_s": times, "v": values})


def test_arrays_of_a_trace_that_differ_in_length(tmp_path):
    with pytest.raises(RecordingError, match="199 times for 200 samples"):
        nf.open_source({"t": TIMES[1:], "v": A})
    np.savez(tmp_path / "a.npz", t=TIMES, a=A, b=B[1:])
    assert "b was left out" in read_waveform(tmp_path / "a.npz").warnings[0]


SAMPLES = np.rint(np.column_stack((A, B)) * 32768).astype("<i2")
SIZE, LIST = SAMPLES.nbytes, b"LIST\x0c\0\0\0INFOISFT\0\0\0\0"
PLAIN = struct.pack("<HHIIHH", 1, 2, 1000, 4000, 4, 16)
EXTENSIBLE = b"\xfe\xff" + PLAIN[2:] + bytes.fromhex("1600 1000 03000000 01000000 0000 1000 800000aa00389b71")


def wav(riff, size, form=PLAIN, kind=b"RIFF"):
    sizes = struct.pack("<4sI3QI", b"ds64", 28, riff, size, 0, 0) if kind == b"RF64" else b""
    riff, size = (0xFFFFFFFF, 0xFFFFFFFF) if sizes else (riff, size)
    head = struct.pack("<4sI4s", kind, riff, b"WAVE") + sizes + struct.pack("<4sI", b"fmt ", len(form)) + form
    return head + LIST + struct.pack("<4sI", b"data", size) + SAMPLES.tobytes()


@pytest.mark.parametrize(
    ("riff", "size", "warns"),
    [
        (0xFFFFFFFF, 0xFFFFFFFF, False),
        (0x7FFFF024, 0x7FFFF000, False),
        (0, 0, False),
        (36, 0, False),
        (SIZE // 2, SIZE, False),
        (SIZE + 999, SIZE, False),
        (SIZE + 56, SIZE + 44, True),
        (156, 100, True),
    ],
)
@pytest.mark.parametrize(("form", "kind"), [(PLAIN, b"RIFF"), (EXTENSIBLE, b"RIFF"), (PLAIN, b"RF64")], ids=range(3))
@pytest.mark.parametrize("tail", [b"", LIST], ids=range(2))
def test_a_wav_file_whose_sizes_are_off(saved, riff, size, warns, form, kind, tail):
    waveform = read_waveform(saved(wav(riff, size, form, kind), tail))
    assert_trace(waveform, SAMPLES.T / 32768, np.arange(COUNT) / 1000)
    assert bool(waveform.warnings) == warns


def test_a_wav_file_with_its_true_header_at_the_end(saved):
    waveform = read_waveform(saved(wav(0xFFFFFFFF, 0xFFFFFFFF), wav(SIZE + 56, SIZE)[:-SIZE]))
    assert_trace(waveform, SAMPLES.T / 32768, np.arange(COUNT) / 1000)


def test_a_wav_file_that_is_cut_inside_a_frame(saved):
    waveform = read_waveform(saved(wav(SIZE + 56, SIZE)[:-5]))
    assert (waveform.values == SAMPLES[:-2].T / 32768).all() and "cut short" in waveform.warnings[0]
