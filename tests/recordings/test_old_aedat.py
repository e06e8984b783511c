import struct

import numpy as np
import pytest

from neurofri_hw import RecordingError, open_source
from tests.streams import rows

CHIP = b"# AEChip: eu.seebetter.ini.chips.davis.Davis346B\r\n"
END = b"#End Of ASCII Header\r\n"
V2 = b"#!AER-DAT2.0\r\n"
EVENTS = [(1000 + 7 * n, n * 37 % 346, n * 11 % 260, n % 2) for n in range(300)]


def davis(events):
    return b"".join(
        struct.pack(">II", (259 - y) % 512 << 22 | (345 - x) % 1024 << 12 | on << 11, t % 2**32)
        for t, x, y, on in events
    )


@pytest.mark.parametrize(
    ("header", "warning"),
    [
        (V2 + CHIP + END, ""),
        (V2 + CHIP, ""),
        ((V2 + CHIP + END).replace(b"\r", b""), ""),
        (V2 + b"# <entry key='bias' value='1'/>\r\n" * 10_000 + CHIP + END, ""),
        (b"#!AER-DAT2.1\r\n" + CHIP + END, ""),
        (V2 + END, "fit a DAVIS346"),
        (b"", "no AEDAT version"),
    ],
    ids=["whole", "no end", "bare LF", "300 kB", "2.1", "no chip", "none"],
)
def test_headers(opened, header, warning):
    events, info, warnings = opened(header + davis(EVENTS))
    assert rows(events) == EVENTS and (info.width, info.height) == (346, 260)
    assert warning in warnings and bool(warnings) == bool(warning)


def test_a_sensor_that_cannot_be_inferred_is_asked_for(opened):
    corner = [(t, 345 - x % 50, 259 - y % 50, on) for t, x, y, on in EVENTS]
    with pytest.raises(RecordingError, match="--sensor"):
        opened(V2 + davis(corner))
    assert rows(opened(V2 + davis(corner), sensor="DAVIS346")[0]) == corner


@pytest.mark.parametrize("end", [b"", END])
def test_a_first_data_byte_that_is_a_hash(opened, end):
    events = [(0x0A, 345 - 0x241 % 346, 259 - 0x8D, 1), *EVENTS]
    assert davis(events)[:1] == b"#"
    assert rows(opened(V2 + CHIP + end + davis(events))[0]) == events


def test_frames_and_imu_words_are_skipped_and_triggers_kept(opened):
    others = struct.pack(">8I", 0x80000123, 5, 0x80000C00 | 3 << 28, 5, 0x404, 1005, 0x402, 1006)
    events, _, warnings = opened(V2 + CHIP + END + davis(EVENTS[:1]) + others + davis(EVENTS[1:]))
    assert (rows(events), events.triggers, warnings) == (EVENTS, (1005,), "")


@pytest.mark.parametrize("first", [2**31 - 1500, 2**32 - 1500])
def test_times_go_on_past_the_sign_bit_and_the_wrap(opened, first):
    later = [(t + first, *rest) for t, *rest in EVENTS]
    events, _, warnings = opened(V2 + CHIP + END + davis(later))
    assert (rows(events), warnings) == (later, "")


def test_a_step_back_of_a_microsecond_is_not_a_wrap(opened):
    events, _, warnings = opened(V2 + CHIP + END + davis([(t, 1, 1, 1) for t in (10, 20, 19, 30)]))
    assert events.t.tolist() == [10, 20, 20, 30] and "given its time" in warnings


@pytest.mark.parametrize(("before", "after"), [(5_000_000, 4_000_000), (3_000_000_000, 0)])
def test_a_long_step_back_or_a_reset_starts_a_new_clock(tmp_path, before, after):
    times = [before, before + 1, after, after + 1]
    (path := tmp_path / "reset.aedat").write_bytes(V2 + CHIP + END + davis([(t, 1, 1, 1) for t in times]))
    with open_source(path) as source:
        assert [(batch.t.tolist(), batch.restart) for batch in source] == [(times[:2], False), (times[2:], True)]
        assert "stepped back" in source.warnings[0]


def test_coordinates_outside_the_sensor_and_a_cut_record(opened):
    events, _, warnings = opened(V2 + CHIP + END + davis([(1, -400, 0, 1), (2, 0, -100, 1), *EVENTS])[:-3])
    assert rows(events) == EVENTS[:-1]
    assert "outside the 346x260 sensor were left out (count: 2)" in warnings and "cut short" in warnings


@pytest.mark.parametrize(("header", "form"), [(b"#!AER-DAT1.0\r\n", ">HI"), (b"", ">HI"), (V2, ">II")])
def test_dvs128(opened, header, form):
    events = [(t, x % 128, y % 128, on) for t, x, y, on in EVENTS]
    data = b"".join(struct.pack(form, 127 - y << 8 | 127 - x << 1 | 1 - on, t) for t, x, y, on in events)
    assert rows(opened(header + data)[0]) == events


def test_a_cochlea_opens_as_plain_channels(opened):
    data = V2 + b"".join(struct.pack(">II", n % 64, n) for n in range(200))
    with pytest.raises(RecordingError, match="raw"):
        opened(data)
    events, info, _ = opened(data, sensor="raw")
    assert events.x.tolist() == [n % 64 for n in range(200)] and (info.width, info.height) == (64, 1)


def packet(kind, records, overflow=0, source=1, size=8):
    body = b"".join(struct.pack("<Ii", *record).ljust(size, b"\0") for record in records)
    valid = sum(data & 1 for data, _ in records)
    return struct.pack("<hhiiiiii", kind, source, size, 4, overflow, len(records), len(records), valid) + body


def polarity(events, **options):
    return packet(1, [(x << 17 | y << 2 | on << 1 | 1, t) for t, x, y, on in events], **options)


V3 = b"#!AER-DAT3.1\r\n#Format: RAW\r\n#Source 1: DAVIS346B\r\n#Source 2: DVS128\r\n#!END-HEADER\r\n"


def test_aedat_3(opened):
    data = V3 + polarity(EVENTS[:100]) + packet(77, [(1, 1)] * 3, size=20) + packet(1, [(5 << 17, 1700)])
    data += packet(0, [(2 << 1 | 1, 1701), (3 << 1 | 1, 1702)]) + polarity(EVENTS[100:], overflow=3)
    events, info, warnings = opened(data)
    assert rows(events) == EVENTS[:100] + [(t + 3 * 2**31, *rest) for t, *rest in EVENTS[100:]]
    assert (events.triggers, info.width, warnings) == ((1701,), 346, "")
    events, _, warnings = opened(data[:-11])
    assert len(events) == len(EVENTS) - 2 and "cut short" in warnings


def test_aedat_3_with_two_cameras(opened):
    data = V3 + polarity(EVENTS) + polarity([(5, 6, 7, 1)], source=2)
    with pytest.raises(RecordingError, match="--stream"):
        opened(data)
    assert rows(opened(data, stream="dvs128")[0]) == [(5, 6, 7, 1)]


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (b"", "empty"),
        (b"#!AER-DAT9.0\r\n", "version"),
        (b"\x89HDF\r\n", "HDF5"),
        (np.random.default_rng(0).bytes(5000), "not a recording"),
        (V2 + b"#" + b"x" * (17 << 20), "limit of 16 MB"),
    ],
    ids=["empty", "version", "hdf5", "random", "endless header"],
)
def test_what_is_refused(opened, data, words):
    with pytest.raises(RecordingError, match=f"events.bin.*{words}"):
        opened(data)
