import bz2
import gzip
import io
import pickle
import struct
import sys
import zlib

import h5py
import numpy as np
import pytest
from hypothesis import given, settings

from neurofri_hw import RecordingError, open_source
from tests.recordings.test_prophesee import EVENTS
from tests.recordings.writers import FILES, RECORDS, P, T, X, Y, ros
from tests.streams import read, rows
from tests.test_mutations import bounded, mutated, mutations


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("formats")
    for name, write in FILES.items():
        write(folder / name)
    return folder


@pytest.mark.parametrize("name", FILES)
def test_the_same_events_come_from_every_format(folder, name):
    events, info, warnings = read(folder / name)
    assert not events.gaps and all("no unit" in line for line in warnings.splitlines())
    assert rows(events) == EVENTS and info.ticks_per_second == 10**6
    assert events.triggers == ((5000,) if name == "metavision" else ())
    assert info.size_known or name != "size line"


@pytest.mark.parametrize("name", FILES)
@settings(max_examples=30)
@given(changes=mutations)
@pytest.mark.slow
def test_cut_and_altered_files(folder, name, changes):
    read(folder / name)  # so that imports do not count as memory
    (folder / "mutant").write_bytes(mutated((folder / name).read_bytes(), changes))
    with bounded(150), open_source(folder / "mutant") as source:
        for batch in source:
            assert (np.diff(batch.t) >= 0).all() and (batch.x < source.info.width).all()


def absurd_npy(path):
    np.lib.format.write_array_header_1_0(
        file := io.BytesIO(), {"descr": "<i8", "fortran_order": False, "shape": (10**12, 4)}
    )
    path.write_bytes(file.getvalue() + bytes(320))


def absurd_hdf5(path, **options):
    with h5py.File(path, "w") as file:
        file.create_dataset("events", (10**12,), RECORDS.dtype, chunks=(1000,), **options)


def absurd_npz(path):
    with open(path, "wb") as file:
        np.savez_compressed(file, events=np.zeros((2_000_000, 4), int))


def absurd_mat(path):
    packed = zlib.compress(struct.pack("<II", 14, 2**31 - 99) + bytes(10**6))
    path.write_bytes(b"MATLAB 5.0".ljust(126) + b"IM" + struct.pack("<II", 15, len(packed)) + packed)


def absurd_bag(path):
    with pytest.MonkeyPatch.context() as patch:
        bomb = bz2.compress(bytes(70 << 20))
        patch.setattr("rosbags.rosbag1.writer.bz2_compress", lambda *_: bomb)
        ros("bag", compression="BZ2")(path)


def absurd_gzip(path):
    path.write_bytes(gzip.compress(b"t x y p\n" + (b"1 2 3 1" + b" " * 999 + b"\n") * 40_000))


@pytest.mark.parametrize("write", [absurd_npy, absurd_hdf5, absurd_npz, absurd_mat, absurd_bag, absurd_gzip])
def test_an_absurd_size_is_refused(tmp_path, write):
    write(tmp_path / "a")
    with bounded(200), pytest.raises(RecordingError, match=r"unpacks to over|declares"):
        read(tmp_path / "a")


def test_a_missing_filter_is_named(tmp_path):
    with h5py.File(tmp_path / "a", "w") as file:
        file.create_dataset("CD/events", (9,), RECORDS.dtype, compression=0x8ECF, allow_unknown_filter=True)
    with pytest.raises(RecordingError, match="ECF"):
        read(tmp_path / "a")


@pytest.mark.parametrize(
    ("name", "module", "extra"), [("dsec", "h5py", "hdf5"), ("bag", "rosbags.rosbag1.reader", "ros")]
)
def test_the_extra_is_named(folder, monkeypatch, name, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(RecordingError, match=rf"neurofri-hw\[{extra}\]"):
        read(folder / name)


def test_a_topic_is_chosen(tmp_path):
    ros("bag", topics=("/left/events", "/right/events"))(tmp_path / "a")
    with pytest.raises(RecordingError, match="/left/events, /right/events with --stream"):
        read(tmp_path / "a")
    assert rows(read(tmp_path / "a", stream="left")[0]) == EVENTS


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (pickle.dumps({"t": T}), "pickle"),
        (b"Event Stream\2\0\0\1" + bytes(range(200)), "Event Stream"),
        (bz2.compress(b"1 2 3 1"), "unpack"),
        (b"t,x,y,p\n" + b"1,2.5,3.25,1\n2,7.5,1.25,0\n" * 9, "fractions"),
    ],
    ids=range(4),
)
def test_what_is_not_read_is_named(tmp_path, data, words):
    (tmp_path / "a").write_bytes(data)
    with pytest.raises(RecordingError, match=words):
        read(tmp_path / "a")


@pytest.mark.parametrize(
    ("array", "words"), [(np.array([{}]), "never unpickled"), (np.column_stack((T, X + 0.3, Y + 0.6, P)), "fractions")]
)
def test_arrays_that_are_refused(tmp_path, array, words):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(RecordingError, match=words):
        read(tmp_path / "a.npy")


def test_columns_and_the_unit_settle_a_matrix(tmp_path):
    np.save(tmp_path / "a.npy", np.column_stack((Y, X, T * 1000, P, P)))
    assert rows(read(tmp_path / "a.npy", columns="y,x,t,p,-", time_unit="ns")[0]) == EVENTS


def test_v2e_at_640_by_480(tmp_path):
    records = np.column_stack(((639 - X) << 1 | (479 - Y) << 11 | P, T)).astype(">u4")
    (tmp_path / "a").write_bytes(b"#!AER-DAT2.0\r\n# created by AEDat2Output in v2e\r\n" + records.tobytes())
    assert rows(read(tmp_path / "a")[0]) == EVENTS


def test_a_reset_of_the_clock_in_a_csv_is_not_sorted_away(tmp_path):
    twice = [(t + 5000, x, y + 1, p) for t, x, y, p in EVENTS] + EVENTS
    (tmp_path / "a").write_text("t_us,x,y,p\n" + "".join("{},{},{},{}\n".format(*row) for row in twice))
    events, _, warnings = read(tmp_path / "a")
    assert rows(events) == twice and "reset" in warnings


@pytest.mark.parametrize("name", ["0 and 255", "npz", "gzip", "dsec"])
@pytest.mark.parametrize(("option", "target"), [("-o", "events.csv"), ("--plot", "events.png")])
def test_no_output_replaces_a_recording(cli, folder, tmp_path, name, option, target):
    (tmp_path / target).write_bytes(data := (folder / name).read_bytes())
    cli("decode", folder / "evt2", option, target).refused("overwritten", "--force")
    assert (tmp_path / target).read_bytes() == data


def test_a_place_too_large_for_int16_does_not_wrap_into_the_sensor(tmp_path):
    np.savez(tmp_path / "a.npz", t=T, x=[2**16 + 5, *X[1:]], y=Y, p=P)
    events, _, warnings = read(tmp_path / "a.npz")
    assert rows(events) == EVENTS[1:] and "outside" in warnings
