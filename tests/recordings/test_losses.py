"""Events that a damaged file has lost are told of, by a warning, a gap or an error, wherever the format can know."""

import re
import struct
from random import Random

import h5py
import numpy as np
import pytest
from rosbags import rosbag1

from neurofri_hw import NeurofriError
from neurofri_hw.recordings.arrays import events as array_events
from neurofri_hw.recordings.text import table as text_table
from tests.recordings import test_aedat4
from tests.recordings import test_old_aedat as old
from tests.recordings.test_prophesee import EVENTS, SIZE, evt2, evt3
from tests.recordings.writers import FILES, RECORDS, P, T, X, Y
from tests.streams import read, rows
from tests.test_mutations import SAMPLES, sample

DAMAGES = 25  # of each file

# These have a checksum over every event, so no event may change unseen. In the rest, altered bytes can be an event.
SEALED = {"ours", "gzip", "npz", "mat packed", "bag bz2"}
# These do not count their events. So a record that is dropped whole cannot be missed, nor can one that is altered into
# a valid record of another kind: a frame's word, a time word or a comment. Here are the fewest bytes of an event.
TEXT = {"csv": 12, "dates": 20, "utf-16": 32, "0 and 255": 11, "size line": 11}
UNCOUNTED = TEXT | {"2.0": 8, "headless": 8, "dat": 8, "evt2": 4, "evt2.1": 8, "imx636": 8, "evt3": 8}
UNCOUNTED |= {"bag lz4": 8, "mcap": 8}  # they count their bytes, but those are words of EVT 3
# Nor can a cut at a record's end be seen, in a format with no count and no index. Here are the bytes of a record.
RECORD_BYTES = {"2.0": 8, "headless": 8, "dat": 8, "evt2": 4, "evt2.1": 8, "imx636": 8, "evt3": 2}


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    """The bytes of each sample."""
    folder = tmp_path_factory.mktemp("losses")
    for name, write in FILES.items():
        write(folder / name)
    return {name: (folder / name).read_bytes() for name in FILES} | {name: sample(name, folder) for name in SAMPLES}


@pytest.fixture
def opened(tmp_path):
    def write_and_read(data):
        (tmp_path / "a").write_bytes(data)
        events, _, warnings = read(tmp_path / "a")
        return events, warnings

    return write_and_read


def put(data, place, new):
    return data[:place] + new + data[place + len(new) :]


def spans(events):
    return [gap[:2] for gap in events.gaps]


def damages(data):
    """Its kind, its size in bytes, and the damaged file. Headers and indexes, at the ends, are hit more often."""
    random = Random(0)
    for _ in range(DAMAGES):
        near = random.randrange(min(len(data), 400))
        place = random.choice([random.randrange(len(data)), near, len(data) - 1 - near])
        dropped = random.choice([1, 8, 50])
        yield random.choice(
            [
                ("cut", 0, data[:place]),
                ("dropped", dropped, data[:place] + data[place + dropped :]),
                ("zeros", 64, put(data, place, bytes(64))[: len(data)]),
                ("altered", 1, put(data, place, bytes([data[place] ^ 1 << random.randrange(8)]))),
                ("altered", 1, put(data, place, random.randbytes(1))),
            ]
        )


def cannot_be_seen(name, data, kind, size, damaged, lost):
    if name == "3.1":  # each packet counts its events, but nothing counts the packets
        starts = [len(old.V3), len(data) - len(old.polarity(old.EVENTS[9:30]))]
        ends = (*starts, starts[1] - len(old.packet(0, [(5, 1100)])))
        retyped = kind == "altered" and any(damaged[start] in (0, 5, 6, 12) for start in starts)
        emptied = kind == "zeros" and any(damaged[start + 20 : start + 28] == bytes(8) for start in starts)
        return len(damaged) in ends if kind == "cut" else retyped or emptied
    if kind == "cut" and name in TEXT:  # the last row is as long as it was, or has lost only its line end
        kept, text = (one.decode("utf-16" if name == "utf-16" else "utf-8", "ignore") for one in (damaged, data))
        return "\n" in text[len(kept) - 1 : len(kept) + 1] or kept.rpartition("\n")[2].startswith("#")
    if kind == "cut":
        in_header = name == "2.0" and damaged.endswith(b"\r\n")
        return name in RECORD_BYTES and (in_header or (len(data) - len(damaged)) % RECORD_BYTES[name] == 0)
    if kind == "zeros" and name in TEXT:
        return False
    return name in UNCOUNTED and lost <= size // UNCOUNTED[name] + 2


@pytest.mark.parametrize("name", [*SAMPLES, *FILES])
def test_no_loss_is_silent(whole, opened, name):
    sound, usual = opened(whole[name])
    for kind, size, damaged in damages(whole[name]):
        try:
            events, warnings = opened(damaged)
        except NeurofriError:
            continue
        if set(warnings.splitlines()) - set(usual.splitlines()) or set(events.gaps) - set(sound.gaps):
            continue
        lost = len(sound) - len(events)
        assert lost <= 0 or cannot_be_seen(name, whole[name], kind, size, damaged, lost), (kind, lost)
        assert name not in SEALED or rows(events) == rows(sound), kind


# A count or a type is a few bytes, which chance seldom hits.


@pytest.mark.parametrize("chunk", [1000, 10])
@pytest.mark.parametrize("bad", [[7], [7, 8, 9], [20], range(8, 33), [3, 14, 15]], ids=str)
def test_bad_rows_of_an_array_leave_a_gap(tmp_path, monkeypatch, chunk, bad):
    monkeypatch.setattr(array_events, "BATCH_EVENTS", chunk)
    spoilt = np.isin(np.arange(len(T)), bad)
    np.savez(tmp_path / "a.npz", t=T, x=X, y=Y, p=np.where(spoilt, 7, P))
    events, _, warnings = read(tmp_path / "a.npz")
    assert events.t.tolist() == T[~spoilt].tolist() and f"left out (count: {len(bad)})" in warnings
    sides = T[np.flatnonzero(np.diff(spoilt)).reshape(-1, 2) + np.array([0, 1])]
    assert [[start, end] for start, end in spans(events) if end > start] == sides.tolist()


def test_bad_rows_at_the_ends_of_an_array_leave_gaps(tmp_path):
    np.savez(tmp_path / "a.npz", t=T, x=X, y=Y, p=[7, *P[1:-1], 7])
    assert spans(read(tmp_path / "a.npz")[0]) == [(T[1], T[1]), (T[-2], T[-2])]


@pytest.mark.parametrize("row", ["{},{},{},7", "{},{}.5,{},1", "{},{},?,1"])
def test_bad_rows_of_text_leave_gaps_at_their_places(opened, row):
    lines = [(row if n in (0, 9, 20) else "{},{},{},{}").format(*event) for n, event in enumerate(EVENTS[:30])]
    events, warnings = opened("\n".join(["t_us,x,y,p", *lines]).encode())
    assert spans(events) == [(T[1], T[1]), (T[8], T[10]), (T[19], T[21])] and "left out (count: 3)" in warnings


def test_a_gap_in_text_reaches_across_chunks(opened, monkeypatch):
    monkeypatch.setattr(text_table, "CHUNK_CHARACTERS", 500)
    lines = ["{},{},{},{}\n".format(*event) for event in EVENTS]
    events, _ = opened("".join(["t_us,x,y,p\n", *lines[:100], *["not a row\n"] * 150, *lines[250:]]).encode())
    assert (T[99], T[250]) in spans(events)


@pytest.mark.parametrize("offset", [0, 2, 7])
def test_zeros_among_text_are_a_gap(whole, opened, offset):
    first, last = (whole["size line"].index(b"\n%d " % T[n]) + 1 for n in (100, 110))
    events, warnings = opened(put(whole["size line"], first + offset, bytes(last - first)))
    assert rows(events) == EVENTS[:100] + EVENTS[111:] and spans(events) == [(T[99], T[111])] and "left out" in warnings


def test_zeros_after_text_are_told_of(whole, opened):
    events, warnings = opened(whole["size line"] + bytes(100_000))
    assert rows(events) == EVENTS and "ends in zeros" in warnings


def test_a_cut_archive_gives_only_what_it_holds(whole, opened):
    events, warnings = opened(whole["gzip"][:-4])
    assert rows(events) == EVENTS and warnings == "the archive is cut short; what came before that was read"


def test_an_array_longer_than_its_header_says(whole, opened):
    events, warnings = opened(whole["npy structured"].replace(b"(500,)", b"(400,)"))
    assert rows(events) == EVENTS[:400] and f"left out (count: {100 * RECORDS.itemsize})" in warnings


def test_a_damaged_name_in_an_npz_hides_no_column(whole, opened):
    with pytest.raises(NeurofriError, match="damaged"):
        opened(put(whole["npz"], whole["npz"].rindex(b"ys.npy"), b"ys.npx"))


def test_an_hdf5_dataset_longer_than_its_header_says(whole, opened):
    events, warnings = opened(whole["metavision"].replace(struct.pack("<2q", 500, 500), struct.pack("<2q", 400, 500)))
    assert len(events) == 400 and "/CD/events is not stored at the size" in warnings


@pytest.mark.parametrize("written", [450, 500])
def test_a_missing_chunk_of_hdf5(tmp_path, written):
    with h5py.File(tmp_path / "a", "w") as file:
        file.update(t=T, y=Y, p=P)
        file.create_dataset("x", X.shape, X.dtype, chunks=(150,))[:written] = X[:written]
    assert ("/x is not stored at the size" in read(tmp_path / "a")[2]) == (written < 500)


@pytest.mark.parametrize("name", ["bag", "db3"])
@pytest.mark.parametrize("count", [298, 300])
def test_a_bag_that_stops_early_says_so(whole, opened, name, count):
    """The second message miscounts its 299 events."""
    events, warnings = opened(whole[name].replace(struct.pack("<2I", 640, 299), struct.pack("<2I", 640, count)))
    assert rows(events) == EVENTS[:201] and re.fullmatch(r"reading stopped early: .*than it says.*", warnings)


def test_a_message_that_the_library_passes_over_is_missed(whole, opened, monkeypatch):
    messages = rosbag1.Reader.messages
    monkeypatch.setattr(rosbag1.Reader, "messages", lambda *given: (one for one in messages(*given) if one[1] == 1))
    events, warnings = opened(whole["bag"])
    assert rows(events) == EVENTS[:201] and "missing, so the file is damaged (count: 1)" in warnings


def three_packets(tmp_path, compression):
    """The file, its events, and where the second packet of events begins."""
    events = test_aedat4.EVENTS[:25_000]
    data = test_aedat4.by_dv(tmp_path / "a.aedat4", compression, events=events).read_bytes()
    first = 18 + struct.unpack_from("<i", data, 14)[0]
    return data, events, first + 8 + struct.unpack_from("<i", data, first + 4)[0]


@pytest.mark.parametrize("compression", ["NONE", "LZ4", "ZSTD"])
def test_a_packet_with_another_streams_number_is_found_by_the_index(tmp_path, opened, compression):
    data, events, second = three_packets(tmp_path, compression)
    assert data[second] == 0 and rows(opened(put(data, second, b"\1"))[0]) == events


def test_a_packet_that_counts_too_few_events_is_a_gap(tmp_path, opened):
    data, events, second = three_packets(tmp_path, "NONE")
    found, warnings = opened(put(data, data.index(struct.pack("<I", 5000), second), struct.pack("<I", 4999)))
    assert spans(found) == [(events[9_999][0], events[15_000][0])] and "damaged" in warnings


@pytest.mark.parametrize("kept", [9, 20])
def test_a_cut_line_of_a_header_longer_than_a_record_is_no_event(opened, kept):
    events, warnings = opened(old.V2 + old.CHIP + old.END[:kept])
    assert (len(events), warnings) == (0, "the file ends inside its header")


def test_aedat_3_misses_a_packet_of_a_damaged_type(whole, opened):
    events, warnings = opened(put(whole["3.1"], len(old.V3), b"\3"))
    assert rows(events) == old.EVENTS[9:30] and "unknown type" in warnings


@pytest.mark.parametrize("valid", [9, 8, 0])
def test_aedat_3_leaves_a_gap_for_an_invalid_event_that_its_header_miscounts(whole, opened, valid):
    count = len(old.V3) + 24
    events, warnings = opened(put(put(whole["3.1"], count, bytes([valid])), count + 4 + 8 * 5, b"\0"))
    assert rows(events) == old.EVENTS[:5] + old.EVENTS[6:30] and bool(warnings) == (valid != 8)
    assert spans(events) == ([(old.EVENTS[4][0], old.EVENTS[6][0])] if valid != 8 else [])


@pytest.mark.parametrize(("write", "code", "shift", "undefined"), [(evt2, "I", 28, 10), (evt3, "H", 12, 5)])
def test_words_of_no_defined_type_are_counted(opened, write, code, shift, undefined):
    every_type = struct.pack(f"<16{code}", *(kind << shift for kind in range(16)))
    assert f"define were left out (count: {undefined})" in opened(write(EVENTS).replace(SIZE, SIZE + every_type))[1]
