"""Our decoder of the words, beside faery's writer and reader, and on clocks that misbehave."""

import struct

import faery
import numpy as np
import pytest

from neurofri_hw import RecordingError
from neurofri_hw.recordings.prophesee.decoder import WordDecoder
from tests.streams import read, rows

EVENTS = [(4096 + 37 * n, 197 * n % 640, 313 * n % 480, n % 2) for n in range(500)]
SIZE = b"% geometry 640x480\n% end\n"


def evt2(events, trigger=(), wide=""):
    words, high = [], None
    for t, x, y, on in events:
        words += [8 << 28 | t >> 6] * (t >> 6 != high) + [on << 28 | (t & 63) << 22 | x << 11 | y]
        high = t >> 6
    words += trigger
    if not wide:
        return b"% evt 2.0\n" + SIZE + struct.pack(f"<{len(words)}I", *words)
    pairs = np.array([(word >> 28 <= 1, word) for word in words], "<u4")
    return b"% evt 2.1\n" + SIZE + (pairs[:, ::-1] if wide == "swapped" else pairs).tobytes()


def evt3(events, trigger=()):
    words = [
        w for t, x, y, on in events for w in (0x8000 | t >> 12 & 0xFFF, 0x6000 | t & 0xFFF, y, 0x2000 | on << 11 | x)
    ]
    return b"% evt 3.0\n" + SIZE + struct.pack(f"<{len(words) + len(trigger)}H", *words, *trigger)


def dat(events):
    records = (struct.pack("<II", t % 2**32, on << 28 | y << 14 | x) for t, x, y, on in events)
    return b"% Version 2\n% Width 640\n% Height 480\n\x0c\x08" + b"".join(records)


WRITERS = {
    "evt2": evt2,
    "evt3": evt3,
    "dat": dat,
    "evt2.1": lambda e: evt2(e, wide="plain"),
    "imx636": lambda e: evt2(e, wide="swapped"),
}
EVERY = pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)


@pytest.mark.parametrize(("suffix", "version"), [("raw", "evt2"), ("raw", "evt3"), ("dat", "dat2"), ("dat", "dat1")])
def test_faery_agrees(tmp_path, suffix, version):
    random, path = np.random.default_rng(0), tmp_path / f"a.{suffix}"
    events = np.zeros(300_000, faery.EVENTS_DTYPE)
    events["t"] = np.repeat(np.cumsum(random.integers(1, 700, 60_000)), 5)
    events["x"], events["y"] = np.arange(300_000) % 5 + np.repeat(random.integers(0, 299, 60_000), 5), events["t"] % 240
    events["on"] = events["t"] % 2
    faery.events_stream_from_array(events, (304, 240)).to_file(path, version=version, zero_t0=False)
    theirs = faery.events_stream_from_file(path).to_array()
    assert rows(read(path)[0]) == theirs.tolist() and len(theirs) == len(events)


@EVERY
@pytest.mark.parametrize("cut", [0, 1])
def test_events(opened, write, cut):
    events, info, warnings = opened(write(EVENTS)[: -cut or None])
    assert (rows(events), info.width, "cut short" in warnings) == (EVENTS[: 500 - cut], 640, cut)


@EVERY
@pytest.mark.parametrize("shift", [-64, 300_000])
def test_a_small_step_back_or_a_gap_at_the_wrap_leaves_the_clock_alone(opened, write, shift):
    moved = [(t + 2**24 - 13_350 + shift * (n >= 250), *rest) for n, (t, *rest) in enumerate(EVENTS)]
    assert rows(opened(write(moved))[0])[255:] == moved[255:]


@EVERY
def test_a_reset_is_a_reset(opened, write):
    twice = [(t + 5_000_000, *rest) for t, *rest in EVENTS] + EVENTS
    events, _, warnings = opened(write(twice))
    assert rows(events) == twice and "reset" in warnings


@EVERY
@pytest.mark.parametrize("bad", [3, 9_000_000])
def test_one_bad_time_spoils_nothing_after_it(opened, write, bad):
    events, _, warnings = opened(write([*EVENTS[:400], (bad, 1, 1, 1), *EVENTS[400:]]))
    assert rows(events)[-95:] == EVENTS[-95:] and events.t.max() == EVENTS[-1][0] and warnings


@EVERY
def test_an_event_outside_the_sensor_is_left_out(opened, write):
    events, _, warnings = opened(write([(4096, 700, 1, 1), *EVENTS]))
    assert rows(events) == EVENTS and "outside" in warnings


def test_events_before_the_first_time_are_left_out(opened):
    events, _, warnings = opened(evt3(EVENTS).replace(SIZE, SIZE + struct.pack("<2H", 5, 0x2005)))
    assert rows(events) == EVENTS and "before the first" in warnings


@pytest.mark.parametrize(
    "data",
    [
        evt3(EVENTS[:1], [0x6001, 0xA001, 0x6002, 0xA000, 0x6003, 0xA601]),
        evt2(EVENTS[:1], [10 << 28 | 1 << 22 | 1, 10 << 28 | 2 << 22, 10 << 28 | 3 << 22 | 6 << 8 | 1]),
    ],
    ids=["evt3", "evt2"],
)
def test_triggers_are_the_rising_edges_of_one_input(opened, data):
    events, _, warnings = opened(data)
    assert events.triggers == (4097,) and "--stream 6" in warnings
    assert opened(data, stream="6")[0].triggers == (4099,)


@pytest.mark.parametrize("high", [0x641, 0xFCF, 0x00A, 0x020])
@pytest.mark.parametrize("end", [b"% end\n", b""])
def test_a_quiet_start_is_not_text(opened, high, end):
    late = [(t + (high - 1 << 12), *rest) for t, *rest in EVENTS]
    quiet = b"% geometry 640x480\n" + end + struct.pack("<H", 0x8000 | high) * 300_000
    assert rows(opened(evt3(late).replace(SIZE, quiet))[0]) == late


def test_a_quiet_start_of_evt2_is_not_text(opened):
    late = [(t - 4096 + (0x414141 + (9 << 24) << 6), *rest) for t, *rest in EVENTS]
    assert rows(opened(evt2(late).replace(SIZE, SIZE + b"AAA\x89" * 5000))[0]) == late


def test_a_table_under_prophesees_header_is_text(opened):
    table = "t (µs),x,y,p\n" + "".join("{},{},{},{}\n".format(*event) for event in EVENTS)
    assert rows(opened(b"% evt 3.0\n" + SIZE + table.encode())[0]) == EVENTS


def under(header, data):
    return f"% Date 2019-05-01 10:00:00\n{header}\n".encode() + data.partition(SIZE)[2]


@pytest.mark.parametrize(
    ("header", "write", "width"),
    [
        ("% system_ID 21", evt2, 640),
        ("% integrator_name Prophesee\r\n% system_ID 0x1C\r", evt2, 640),
        ("% system_ID 26", evt2, 1280),
        ("% system_ID 40", evt3, 640),
        ("% system_ID 48", evt3, 1280),
        ("% evt 3.0\n% system_ID 39", evt3, 1280),
        ("% geometry 800x600\n% system_ID 49", evt3, 800),
        ("% evt 3.0\n% integrator_name Other\n% system_ID 40", evt3, 2048),
    ],
)
def test_an_old_header_gives_the_camera(opened, header, write, width):
    events, info, warnings = opened(under(header, write(EVENTS)))
    assert (rows(events), info.width, info.has_triggers, warnings) == (EVENTS, width, True, "")


@pytest.mark.parametrize("high", [0x800, 0x80C, 0x80E, 0x855])
def test_a_first_word_that_looks_like_a_dat_files_type_and_size(opened, high):
    late = [(t - 4096 + (high << 6), *rest) for t, *rest in EVENTS]
    assert rows(opened(under("% system_ID 21", evt2(late)))[0]) == late


@pytest.mark.parametrize("header", [b"% system_ID 21\n", b"% Version 2\n% evt 3.0\n% system_ID 48\n"])
def test_a_dat_file_may_keep_its_cameras_lines(opened, header):
    assert rows(opened(dat(EVENTS).replace(b"% Version 2\n", header))[0]) == EVENTS


@pytest.mark.parametrize(
    ("header", "words"), [("% system_ID 7", "add its line"), ("% format HISTO3D\n% system_ID 49", "only EVT")]
)
def test_an_encoding_is_not_guessed(opened, header, words):
    with pytest.raises(RecordingError, match=words):
        opened(under(header, evt3(EVENTS)))


# Across a wrap, with eight time words to each count as a camera repeats them.
STEADY = [(2**24 - 20 * 4096 + 512 * n + 7, n % 640, 5, n % 2) for n in range(8 * 100)]


def with_times_of(events, place, highs):
    """The time words of the events from `place` on are replaced."""
    words = np.frombuffer(evt3(events).partition(SIZE)[2], "<u2").copy()
    words[4 * place :: 4][: len(highs)] = [0x8000 | high % 4096 for high in highs]
    return b"% evt 3.0\n" + SIZE + words.tobytes()


@pytest.mark.parametrize("place", [8 * 60 + 2, 8 * 60 + 7, 8 * 19 + 6])
@pytest.mark.parametrize(
    "offsets",
    [[-2] * 2, [-1] * 3, [-35] * 5, [-30] * 40, [3] * 2, [900] * 2, [-2000] * 3, [-9, -8, -7], [70, -5, 2000, 71]],
    ids=lambda offsets: str(offsets[:4]),
)
def test_a_few_bad_time_words_are_a_gap_and_keep_the_wraps(opened, place, offsets):
    highs = [(STEADY[place][0] >> 12) + offset for offset in offsets]
    events, _, warnings = opened(with_times_of(STEADY, place, highs))
    after = place + len(highs)
    assert rows(events)[:place] == STEADY[:place] and rows(events)[after:] == STEADY[after:]
    assert "damaged time words" in warnings and "reset" not in warnings
    for (true, *_), given in zip(STEADY[place:after], events.t[place:after]):
        assert any(gap.start <= min(true, given) and max(true, given) <= gap.end for gap in events.gaps)


@pytest.mark.parametrize("write", [evt2, WRITERS["evt2.1"]], ids=["evt2", "evt2.1"])
def test_a_few_bad_time_words_of_evt2_keep_the_wraps(opened, write):
    steady = [(2**34 - 640 + 64 * n, 1, 1, 1) for n in range(100)]
    spoilt = [(t % 2**34 - 3000 * (n in (70, 71, 72)), *rest) for n, (t, *rest) in enumerate(steady)]
    events, _, warnings = opened(write(spoilt))
    assert rows(events)[73:] == steady[73:] and events.gaps and "reset" not in warnings


@pytest.mark.parametrize(("back", "wraps"), [(5, 1), (38, 0)])
def test_a_clock_that_steps_back_for_good_keeps_its_wraps_unless_it_nears_zero(opened, back, wraps):
    place = 8 * 60 + 4
    events, _, warnings = opened(with_times_of(STEADY, place, [(t >> 12) - back for t, *_ in STEADY[place:]]))
    assert events.t[-1] == STEADY[-1][0] - 4096 * back - 2**24 * (1 - wraps)
    assert "reset" in warnings and "damaged" not in warnings


def test_a_clock_that_slips_back_across_its_wrap_counts_that_wrap_once(opened):
    place = 8 * 21 + 4
    events = opened(with_times_of(STEADY, place, [(t >> 12) - 5 for t, *_ in STEADY[place:]]))[0]
    assert events.t[-1] == STEADY[-1][0] - 4096 * 5


def test_one_bad_time_word_among_sparse_ones_is_the_one_blamed(opened):
    sparse = [(40_960 * n, 1, 1, 1) for n in range(1, 30)]
    events = opened(with_times_of(sparse, 10, [75]))[0]
    assert rows(events)[:10] == sparse[:10] and rows(events)[11:] == sparse[11:]


def test_bad_time_words_are_judged_alike_however_the_words_arrive():
    many = [(64 * n, 1, 1, 1) for n in range(50_000)]
    data = with_times_of(many, 17_232, [3] * 9).partition(SIZE)[2]
    decoders, found = [WordDecoder("evt3", lambda *_: None) for _ in range(2)], []
    for decoder, size in zip(decoders, (len(data), 134_470)):
        parts = [decoder.push(data[n : n + size], n + size >= len(data)) for n in range(0, len(data), size)]
        found.append([t for part in parts for batch in part for t in batch.t.tolist()])
    assert found[0] == found[1] == [t for t, *_ in many]
