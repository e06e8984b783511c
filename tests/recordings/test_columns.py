"""Columns of events in text and arrays: their polarities, their times' digits, and their lengths."""

import h5py
import numpy as np
import pytest
from scipy.io import savemat

import neurofri_hw as nf
from neurofri_hw import RecordingError
from neurofri_hw.recordings.arrays import events as array_events
from neurofri_hw.recordings.text import table as text_table
from tests.recordings.writers import P, T, X, Y
from tests.streams import read, rows

CODES = [(1, 2, "u1"), (1, 2, "f8"), (0, 255, "u1"), *((2 ** (8 * n) - 1, 1, f"u{n}") for n in (1, 2, 4, 8))]


def text(*columns, head="t_us,x,y,p\n", row="{},{},{},{}\n"):
    return (head + "".join(row.format(*cells) for cells in zip(*columns))).encode()


@pytest.mark.parametrize(("off", "on", "dtype"), CODES)
@pytest.mark.parametrize("first", [False, True])
@pytest.mark.parametrize("form", ["text", "npz", "batches"])
def test_polarities_do_not_depend_on_batches(tmp_path, monkeypatch, form, first, off, on, dtype):
    monkeypatch.setattr(array_events, "BATCH_EVENTS", 50)
    monkeypatch.setattr(text_table, "CHUNK_CHARACTERS", 1000)
    wanted = (np.arange(len(T)) // 150 % 2 == 0) == first
    columns = {"t": T, "x": X, "y": Y, "p": np.array([off, on], dtype)[wanted * 1]}

    def batches():
        buffers = {key: column[:50].copy() for key, column in columns.items()}
        for start in range(0, len(T), 50):
            for key, buffer in buffers.items():
                buffer[:] = columns[key][start : start + 50]
            yield buffers

    (tmp_path / "text").write_bytes(text(*columns.values()))
    np.savez(tmp_path / "a.npz", **columns)
    with nf.open_source({"text": tmp_path / "text", "npz": tmp_path / "a.npz", "batches": batches()}[form]) as source:
        assert [row for batch in source for row in rows(batch)] == list(zip(T, X, Y, wanted)) and not source.warnings


@pytest.mark.parametrize(("off", "on"), [(1, 2), (255, 1), (2**32 - 1, 1)])
def test_polarities_in_columns_with_no_names(opened, off, on):
    assert rows(opened(text(X, Y, np.where(P, on, off), T, head=""))[0]) == list(zip(T, X, Y, P))


def test_channels_1_and_2_are_no_polarities(opened):
    assert rows(opened(text(T, 1 + X % 2, P, head="", row="{},{},{}\n"))[0]) == list(zip(T, 1 + X % 2, 0 * Y, P))


def test_a_stray_2_does_not_invert_the_rest(opened):
    events, _, warnings = opened(text(T, X, Y, [*P[:-1], 2]))
    assert events.on.tolist() == P[:-1].tolist() and "left out (count: 1)" in warnings


@pytest.mark.parametrize(("codes", "words"), [(255 + 0 * P, "read as OFF"), (1 + (T[9] == T), "a few polarities")])
def test_polarities_that_could_be_either_are_said(opened, codes, words):
    events, _, warnings = opened(text(T, X, Y, codes))
    assert events.on.tolist() == (codes == 2).tolist() and words in warnings


@pytest.mark.parametrize(
    ("times", "offset", "nanoseconds"),
    [
        (T / 1e6, 1700000000.75, 1700000000750000000),
        (T / 1e6, 1700000000.000001, 1700000000000001000),
        (T / 1e6, np.float32(-0.1), -100000000),
        (T, 99.5, 99500),
        (T, 1700000000.75, 1700000000750000000),
        (T / 1e6, 1700000000000001, 1700000000000001000),
    ],
)
def test_an_offset_keeps_its_fraction(tmp_path, times, offset, nanoseconds):
    with h5py.File(tmp_path / "a", "w") as file:
        file.update({"events/t": times, "events/x": X, "events/y": Y, "events/p": P, "t_offset": offset})
    events, info, _ = read(tmp_path / "a")
    assert (events.t * (10**9 // info.ticks_per_second)).tolist() == (1000 * T + nanoseconds).tolist()


@pytest.mark.parametrize("place", ["/", "events", "events/t", "memory"])
@pytest.mark.parametrize(("name", "offset"), [("t_offset", 1500), ("t_offset_ms", 1.5)])
def test_an_offset_is_found_wherever_it_is_kept(tmp_path, place, name, offset):
    columns = {"t": T, "x": X, "y": Y, "p": P}
    with h5py.File(tmp_path / "a", "w") as file:
        file.create_group("events").update(columns)
        file.get(place, file).attrs[name] = offset
    with nf.open_source(columns | {name: offset} if place == "memory" else tmp_path / "a") as source:
        assert [row for batch in source for row in rows(batch)] == list(zip(T + 1500, X, Y, P))


def test_a_fractional_offset_beside_whole_microseconds_is_said():
    with nf.open_source({"t": T, "x": X, "y": Y, "p": P, "t_offset": 2.5}) as source:
        assert "name it t_offset_s" in source.warnings[0]


def test_digits_grouped_as_in_india(opened):
    times = 1_234_000 + np.arange(len(T))
    cells = [f"12,34,{time % 1000:03}" for time in times]
    events, _, warnings = opened(text(cells, X, Y, P, row='"{}",{},{},{}\n'))
    assert events.t.tolist() == times.tolist() and not warnings


def test_spaces_between_thousands_in_columns_with_no_names(opened):
    times = 1_000_000 + 37 * np.arange(len(T))
    cells = [f"{time:,}".replace(",", " ") for time in times]
    assert rows(opened(text(cells, X, Y, P, row="{}\t{}\t{}\t{}\n", head=""))[0]) == list(zip(times, X, Y, P))


@pytest.mark.parametrize("start", [0, 990_000, 5_000_000])
@pytest.mark.parametrize(
    ("marks", "row"),
    [
        (",.", '"{}",{},{},{}\n'),
        (",.", "{}\t{}\t{}\t{}\n"),
        (".,", "{};{};{};{}\n"),
        (" ,", "{};{};{};{}\n"),
        ("\u202f,", "{}\t{}\t{}\t{}\n"),
        ("'.", "{},{},{},{}\n"),
    ],
)
@pytest.mark.parametrize("digits", [0, 1])
def test_thousands_separators(opened, monkeypatch, marks, row, start, digits):
    monkeypatch.setattr(text_table, "CHUNK_CHARACTERS", 4000)
    times = start + 37 * np.arange(len(T)) + digits / 2
    cells = [f"{time:,.{digits}f}".translate(str.maketrans(",.", marks)) for time in times]
    events, info, warnings = opened(text(cells, X, Y, P, row=row, head=row.format("t_us", *"xyp")))
    assert (events.t * 1e6 / info.ticks_per_second).tolist() == times.tolist() and not warnings


def test_a_comma_that_could_be_either_is_said(opened):
    cells = [f"{time:,}" for time in 1000 + np.arange(len(T))]
    assert "thousands separator" in opened(text(cells, X, Y, P, row="{};{};{};{}\n", head="t_us;x;y;p\n"))[2]
    events, _, warnings = opened(text(cells, X, Y, P, row="{};{};{};{}\n", head="t_s;x;y;p\n"))
    assert events.t[:2].tolist() == [1_000_000, 1_001_000] and not warnings


def test_one_damaged_number_does_not_make_points_into_separators(opened):
    cells = ["1.000", "1.001.002", *(f"{1 + n / 1000:.3f}" for n in range(2, len(T)))]
    assert opened(text(cells, X, Y, P, head="t_s,x,y,p\n"))[0].t[:2].tolist() == [1_000_000, 1_002_000]


@pytest.mark.parametrize(
    ("row", "joint"), [("{},{},{},{}", ","), ("{} {} {} {}", " "), ("{};{};{};{};", ""), ("{},{},{},{},lamp", "")]
)
def test_two_rows_that_ran_together_leave_a_gap(opened, row, joint):
    lines = [row.format(*event) for event in zip(T, X, Y, P)]
    lines[9:11] = [joint.join(lines[9:11])]
    events, _, warnings = opened("\n".join([row.format("t_us", *"xyp"), *lines]).encode())
    assert len(events) == len(T) - 2 and events.gaps[0][:2] == (T[8], T[11]) and "left out" in warnings


def test_a_note_after_a_row_loses_nothing(opened):
    events, _, warnings = opened(text(T, X, Y, [f"{on},lamp lit" if n == 9 else on for n, on in enumerate(P)]))
    assert len(events) == len(T) and not warnings


@pytest.mark.parametrize("short", "txyp")
@pytest.mark.parametrize("length", [len(T) - 1, 7, 0])
def test_columns_of_unequal_length_are_refused(tmp_path, short, length):
    columns = {"t": T, "x": X, "y": Y, "p": P}
    columns[short] = columns[short][:length]
    np.savez(tmp_path / "a.npz", **columns, trigger_t=T[:5], trigger_p=P[:5])
    savemat(tmp_path / "a.mat", {"TD": columns})
    for source in (columns, tuple(columns.values()), tmp_path / "a.npz", tmp_path / "a.mat"):
        with pytest.raises(RecordingError, match=f"differ in length.*{short} has {length}"):
            nf.open_source(source)


def test_other_arrays_beside_the_columns_may_have_any_length(tmp_path):
    np.savez(tmp_path / "a.npz", t=T, x=X, y=Y, p=P, frame_ts=T[1:], trigger_t=T[:5], hot_x=X[:9], channel=[3])
    assert rows(read(tmp_path / "a.npz")[0]) == list(zip(T, X, Y, P))


def test_events_in_matlab_4(tmp_path):
    savemat(tmp_path / "a.mat", {"ts": T * 1.0, "x": np.int16(X), "y": np.int16(Y), "p": np.uint8(P + 1)}, format="4")
    assert rows(read(tmp_path / "a.mat")[0]) == list(zip(T, X, Y, P))
