import numpy as np
import pytest
from scipy.io import wavfile

from neurofri_hw import RecordingError
from neurofri_hw.recordings.file_source import ReadOptions
from neurofri_hw.recordings.waveform import read_waveform
from tests.streams import read, rows

EVENTS = [(1001 + 37 * n, 20 + n * 37 % 200, 30 + n * 11 % 100, n * n // 3 % 2) for n in range(60)]


def table(row, head="", end="\n"):
    def fields(t, x, y, on):
        seconds = f"{t / 1e6:.6f}"
        polarities = {"p": on, "sign": 2 * on - 1, "word": bool(on)}
        return {"us": t, "s": seconds, "comma": seconds.replace(".", ","), "x": x, "y": y, **polarities}

    return (head + "".join(row.format(**fields(*event)) + "\n" for event in EVENTS)).replace("\n", end)


@pytest.fixture
def opened(tmp_path):
    def write_and_read(text, encoding="utf-8", **options):
        (tmp_path / "events.txt").write_bytes(text.encode(encoding))
        return read(tmp_path / "events.txt", **options)

    return write_and_read


@pytest.mark.parametrize(
    ("row", "head"),
    [
        ("{us},{x},{y},{sign}", "t_us,x,y,polarity\n"),
        ("{s} {x} {y} {p}", ""),
        ("{x}\t{y}\t{p}\t{us}", ""),
        ("{word};{y};{comma};{x}", "Polarity;Y;Time (s);X\n"),
        ('"{comma}","{x}","{y}","{p}"', '"t [s]","x","y","p"\n'),
        ("  {us}   {x}  {y} {p}  ", "Lamp test, 3 May 2024\n\n# timestamp[µs] x y pol\n"),
        ("{us},{x},{y},{p}\n\n# a comment", "timeUs, x, y, p\n"),
        ("7,{y},{x},{us},{p},lamp", "id,row,col,t_us,on,label\n"),
    ],
)
@pytest.mark.parametrize(
    ("encoding", "end"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("cp1252", "\r")]
)
def test_lists_as_people_save_them(opened, row, head, encoding, end):
    assert rows(opened(table(row, head, end), encoding)[0]) == EVENTS


def test_a_unit_that_is_only_assumed_is_said(opened):
    assert "read as microseconds; --time-unit" in opened(table("{us} {x} {y} {p}"))[2]
    events, _, warnings = opened(table("{us} {x} {y} {p}"), time_unit="ms")
    assert (events.t[0], warnings) == (1_001_000, "")


def test_what_is_ambiguous_names_the_option(opened):
    text = "".join(f"{n}.5,{n % 2},{n // 3 % 2}\n" for n in range(0, 90, 3))
    with pytest.raises(RecordingError, match=r"ambiguous.*--columns"):
        opened(text)
    with pytest.raises(RecordingError, match=r"ambiguous.*--time-unit"):
        opened(text, columns="t,channel,p")
    assert opened(text, columns="t,channel,p", time_unit="ms")[0].t[:2].tolist() == [500, 3500]


def test_no_digit_of_a_time_is_lost(opened):
    events, info, _ = opened("t_s,channel,polarity\n0.123456789012345678,0,1\n1.9,0,0\n")
    assert events.t[0] / info.ticks_per_second == pytest.approx(0.123456789012345678, rel=0, abs=4e-17)
    events, info, _ = opened("t_s,x,y,p\n1700000000.123456789,1,1,1\n1700000000.223456789,1,1,0\n")
    assert (events.t[0], info.ticks_per_second) == (1700000000123456789, 10**9)


def test_a_bad_row_is_a_gap(opened):
    lines = table("{us},{x},{y},{p}", "t_us,x,y,p\n").splitlines()
    lines[10] = "13?4,oops"
    events, _, warnings = opened("\n".join(lines))
    assert rows(events) == EVENTS[:9] + EVENTS[10:] and "left out (count: 1)" in warnings
    assert events.gaps[0][:2] == (EVENTS[8][0], EVENTS[10][0])


def test_rows_grouped_by_channel_are_sorted(opened):
    events, _, warnings = opened("t_s,channel,polarity\n0.1,0,1\n0.3,0,1\n0.2,1,-1\n")
    assert events.x.tolist() == [0, 1, 0] and "sorted" in warnings


def test_a_file_of_many_chunks(opened):
    events = opened("t_us,x,y,p\n" + "".join(f"{n},{n % 300},7,{n % 2}\n" for n in range(400_000)))[0]
    assert np.array_equal(events.t, np.arange(400_000)) and np.array_equal(events.x, events.t % 300)


def test_an_endless_line_is_refused(opened):
    with pytest.raises(RecordingError, match="limit of 65536"):
        opened("1," * 3_000_000)


@pytest.mark.parametrize(
    ("text", "rate"),
    [("0,1\n0.001,2.5\n0.002,-1\n", None), ("Scope\nTime (ms);Volt\n0;1\n1;2,5\n2;-1", None), ("1\n2.5\n-1\n", 1000)],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_waveforms(tmp_path, text, rate, encoding):
    (tmp_path / "pulse.csv").write_text(text, encoding)
    times, values = read_waveform(tmp_path / "pulse.csv", ReadOptions(sample_rate=rate))
    assert (times.tolist(), values.tolist()) == ([0, 0.001, 0.002], [[1, 2.5, -1]])


@pytest.mark.parametrize("samples", [np.int16([0, 16384, -32768]), np.uint8([128, 192, 0]), np.float32([0, 0.5, -1])])
def test_wav(tmp_path, samples):
    wavfile.write(tmp_path / "pulse.wav", 1000, samples)
    assert read_waveform(tmp_path / "pulse.wav").values.tolist() == [[0, 0.5, -1]]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("0,1\n10,2\n20,1\n", "ambiguous"),
        ("1\n3\n2\n", "sample rate"),
        ("0,1\n0.1,x\n0.2,1\n0.3,1\n", "row 2"),
        ("t_s,v\nnan,1\n0.1,2\n0.2,1\n", "row 1"),
        ("RIFF....", "damaged"),
    ],
)
def test_bad_waveforms(tmp_path, text, words):
    (tmp_path / "pulse.csv").write_text(text)
    with pytest.raises(RecordingError, match=f"pulse.csv.*{words}"):
        read_waveform(tmp_path / "pulse.csv")


def test_notes_in_a_later_format_ask_for_an_upgrade(opened):
    with pytest.raises(RecordingError, match="upgrade"):
        opened(table("{us},{x},{y},{p}", 't_us,x,y,polarity\n# neurofri 2 {"gaps": []}\n'))


def test_a_space_after_each_comma(opened):
    events, _, warnings = opened(table("{s}, {x}, {y}, {sign}", "t_s, x, y, polarity\n"))
    assert (rows(events), warnings) == (EVENTS, "")


@pytest.mark.parametrize("first", ["nan,1,2,1", ",1,2,1", "#N/A,1,2,1", "#VALUE!,1,2,1", "5,1,2,", "about 5,1,2,1"])
def test_a_spoilt_first_row_is_not_taken_for_a_title(opened, first):
    events, _, warnings = opened(table("{us},{x},{y},{p}", f"t_us,x,y,polarity\n{first}\n"))
    assert rows(events) == EVENTS and "left out (count: 1)" in warnings


def test_a_column_without_values_does_not_shift_the_others(opened):
    with pytest.raises(RecordingError, match="names 3 columns but the rows have 2"):
        opened(table("{s},{p},", "t_s,channel,polarity\n"))


@pytest.mark.parametrize(
    "text", ["t_s,v,note\n0,1,ok\n0.5,2,ok\n", "note,t_s,v\nok,0,1\nok,0.5,2\n", "time,1\n0,1\n0.5,2\n"]
)
def test_words_beside_a_waveform(tmp_path, text):
    (tmp_path / "pulse.csv").write_text(text)
    times, values = read_waveform(tmp_path / "pulse.csv")
    assert (times.tolist(), values.tolist()) == ([0, 0.5], [[1, 2]])
