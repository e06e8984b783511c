"""Metavision's HDF5, whose events are packed with ECF."""

import struct
from itertools import groupby
from random import Random

import h5py
import numpy as np
import pytest

from neurofri_hw import RecordingError
from neurofri_hw.recordings.arrays import ecf
from neurofri_hw.recordings.arrays import events as array_events
from tests.streams import read, rows

LAYOUTS = pytest.mark.parametrize("flags", [0, 1, 2])
CHUNK = 300


def some_events(count=2050):
    """With runs of every kind, both short and long, and with short and long steps in time."""
    random, events, t = Random(0), [], 5_000_000_000
    while len(events) < count:
        t += random.choice([0, 1, 14, 15, 300, 70_000])
        x, y, on = random.randrange(1000), random.randrange(720), random.randrange(2)
        events += [(t, x + n + n // 3, y, on) for n in range(random.choice([1, 1, 2, 15, 31, 127, 140]))]
    return events[:count]


EVENTS = some_events()


def runs(values, code, bits):
    data, ones = b"", (1 << bits) - 1
    for value, group in groupby(values):
        run = len(list(group))
        data += struct.pack(code, value << bits | min(run, ones)) + (struct.pack("<H", run) if run >= ones else b"")
    return data


def together(values, bits):
    """Written as strings of bits, unlike the decoder's shifts."""
    data, third = b"", bits // 3
    for first in range(0, len(values), 4):
        a, b, c, d = (f"{value:0{bits}b}" for value in [*values[first : first + 4], 0, 0, 0][:4])
        for word in (a + b[-third:], b[:-third] + c[third:], c[:third] + d):
            data += int(word, 2).to_bytes(bits // 6, "little")
    return data


def packed(events, flags):
    t, x, y, on = map(list, zip(*events))
    data, now = struct.pack("<Iq", len(t) << 2 | flags, t[0]), t[0]
    for time, group in groupby(t):
        step, now = time - now, time
        if step >= 15:
            data, step = data + bytes(0xF0 | int(digit, 16) for digit in reversed(f"{step:x}")), 0
        data += runs([step] * len(list(group)), "B", 4)
    if flags == 2:
        return data + together([row << 12 | column << 1 | p for _, column, row, p in events], 24)
    data += runs(y, "<H", 5)
    if flags == 1:
        return data + together([column << 1 | p for _, column, _, p in events], 12)
    while x:
        first, mask = x.pop(0), 0
        for ahead in range(1, 6):
            if x[:1] == [first + ahead]:
                mask, x = mask | 32 >> ahead, x[1:]
        data += struct.pack("<H", first << 5 | mask)
    return data + runs(on, "B", 7)


def chunks_of(events):
    return [packed(events[n : n + CHUNK], n // CHUNK % 3) for n in range(0, len(events), CHUNK)]


def written(path, chunks, unfiltered=()):
    with h5py.File(path, "w") as file:
        file.attrs["geometry"] = "1280x720"
        options = {"chunks": (CHUNK,), "compression": 0x8ECF, "allow_unknown_filter": True}
        dataset = file.create_dataset("CD/events", (len(EVENTS),), ecf.EVENT, **options)
        for number, chunk in enumerate(chunks):
            if chunk:
                dataset.id.write_direct_chunk((number * CHUNK,), chunk, filter_mask=number in unfiltered)
        file["CD/indexes"] = np.zeros(3, [("id", "u8"), ("ts", "i8")])
        file["EXT_TRIGGER/events"] = np.array([(1, EVENTS[9][0], 0)], [("p", "i2"), ("t", "i8"), ("id", "i2")])
    return path


def listed(events):
    return events[["t", "x", "y", "p"]].tolist()


@pytest.mark.parametrize(
    ("chunk", "events"),
    [
        (
            "1400000007000000000000000321f7f9ff016400815751010096a0008302",
            [(7, 10, 3, 1), (7, 11, 3, 1), (7, 15, 3, 1), (9, 1200, 3, 0), (4000, 5, 700, 0)],
        ),
        (
            "1500000007000000000000000212e16300e259f89f37700430300000000000",
            [(7, 1279, 3, 1), (7, 900, 3, 0), (8, 411, 3, 1), (8, 2, 719, 0), (22, 1, 719, 1)],
        ),
        (
            "16000000000000000200000002ff01f1fffffffffffffff10208fff92c374337000410001f000390000000000000000000",
            [(2**33, 1279, 719, 1), (2**33, 900, 3, 0), (2**33 + 15, 411, 500, 1), (2**34, 2, 1, 0), (2**34, 1, 9, 1)],
        ),
    ],
)
def test_what_prophesees_encoder_made_of_these_events(chunk, events):
    assert listed(ecf.decode(bytes.fromhex(chunk))) == events


@pytest.mark.parametrize("batch", [128, 700, 10_000])
def test_a_file_with_every_layout(tmp_path, monkeypatch, batch):
    monkeypatch.setattr(array_events, "BATCH_EVENTS", batch)
    events, info, warnings = read(written(tmp_path / "a", chunks_of(EVENTS)))
    assert (rows(events), events.triggers, info.width, warnings) == (EVENTS, (EVENTS[9][0],), 1280, "")


def test_a_last_chunk_that_is_padded_and_one_that_was_not_packed(tmp_path):
    chunks = chunks_of(EVENTS + [(EVENTS[-1][0], 0, 0, 0)] * (-len(EVENTS) % CHUNK))
    chunks[1] = np.array([(x, y, on, t) for t, x, y, on in EVENTS[CHUNK : 2 * CHUNK]], ecf.EVENT).tobytes()
    assert rows(read(written(tmp_path / "a", chunks, unfiltered=[1]))[0]) == EVENTS


DAMAGES = {
    "missing": lambda chunk: b"",
    "cut": lambda chunk: chunk[:-1],
    "longer": lambda chunk: chunk + bytes(2),
    "huge": lambda chunk: chunk + bytes(10**5),
    "zeros": lambda chunk: chunk[:12] + bytes(len(chunk) - 12),
    "count": lambda chunk: b"\xfc\xff\xff\xff" + chunk[4:],
    "flags": lambda chunk: bytes([chunk[0] | 3]) + chunk[1:],
    "fewer": lambda chunk: packed(EVENTS[3 * CHUNK : 4 * CHUNK - 1], 0),
}


@pytest.mark.parametrize("damage", DAMAGES.values(), ids=DAMAGES)
def test_a_damaged_chunk_is_a_gap(tmp_path, damage):
    chunks = chunks_of(EVENTS)
    chunks[3] = damage(chunks[3])
    events, _, warnings = read(written(tmp_path / "a", chunks))
    assert rows(events) == EVENTS[: 3 * CHUNK] + EVENTS[4 * CHUNK :] and "damaged ECF" in warnings
    assert [gap[:2] for gap in events.gaps] == [(EVENTS[3 * CHUNK - 1][0], EVENTS[4 * CHUNK][0])]


@pytest.mark.parametrize("shift", [-(2**20), 2**20])
def test_a_chunk_whose_first_time_is_damaged_is_not_believed(tmp_path, shift):
    chunks = chunks_of(EVENTS)
    chunks[3] = chunks[3][:4] + struct.pack("<q", EVENTS[3 * CHUNK][0] + shift) + chunks[3][12:]
    events = read(written(tmp_path / "a", chunks))[0]
    assert set(rows(events)) < set(EVENTS) and len(events) == len(EVENTS) - 2 * CHUNK and events.gaps


def test_a_file_that_is_mostly_damaged_is_refused(tmp_path):
    with pytest.raises(RecordingError, match="most of its ECF chunks are damaged"):
        read(written(tmp_path / "a", [chunk[:-1] for chunk in chunks_of(EVENTS)]))


@LAYOUTS
def test_no_damage_reaches_beyond_an_array(monkeypatch, flags):
    """As plain Python, where an index out of bounds is an error."""
    random, chunk = Random(flags), packed(EVENTS[:45], flags)
    damaged = [chunk[:end] for end in range(len(chunk))]
    assert not any(ecf.decode(one) is not None for one in damaged)
    for place in (0, 1, 2, *range(ecf.HEADER_BYTES, len(chunk))):
        damaged += [chunk[:place] + bytes([byte]) + chunk[place + 1 :] for byte in (0xFF, 0x1F, random.randrange(256))]
    sound = [ecf.decode(one) is not None for one in damaged]
    for name in ("_decode", "_number", "_times", "_runs", "_masked_columns", "_packed"):
        monkeypatch.setattr(ecf, name, getattr(getattr(ecf, name), "py_func", getattr(ecf, name)))
    assert [ecf.decode(one) is not None for one in damaged] == sound
