"""Our decoder of the words, beside faery's writer and reader, and on clocks that misbehave."""

import struct

import faery
import numpy as np
import pytest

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
