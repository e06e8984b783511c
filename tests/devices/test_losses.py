"""Where the drivers put a gap, and what they count."""

import struct
from types import SimpleNamespace

import pytest

from firmware_sim.serial_device import InProcessPort
from neurofri_hw import DeviceError
from neurofri_hw.acquire.backlog import BATCH_WEIGHT, Backlog
from neurofri_hw.core.events import EventBatch, Gap
from neurofri_hw.core.source import Source
from neurofri_hw.devices.board.driver import SETTLING_US, BoardSource
from neurofri_hw.devices.board.frames import FrameReader
from neurofri_hw.devices.board.link import DATA
from neurofri_hw.devices.dv import network
from neurofri_hw.devices.heartbeat import ALLOWANCE_S, CLOCK_TOLERANCE, Heartbeat
from neurofri_hw.devices.losses import Losses
from neurofri_hw.recordings.aedat.packets import PACKET_HEAD, Damaged
from tests.devices.test_board import PLAIN, device

TAG, SLOT_US = 9, 100


def frame(sequence, base, span=1000, lost=0):
    """With one event, at its start."""
    return struct.pack("<2BHIHHBhH", DATA, TAG, sequence, base, span, lost, 0, 0, 0x1000)


def taken(*frames):
    reader = FrameReader((16,), SLOT_US, TAG, 0, 0, (source := Source()).warn)
    batch = reader.take(list(frames))
    return batch.t.tolist(), [gap[:2] for gap in batch.gaps], " ".join(source.warnings)


def test_lost_frames_are_counted_and_leave_a_gap():
    times, gaps, warnings = taken(frame(0, 0), frame(4, 4000), frame(5, 5000))
    assert (times, gaps) == ([0, 4000, 5000], [(1000, 4000 + SLOT_US)]) and "gaps (count: 3)" in warnings


def test_skipped_samples_are_counted_and_leave_a_gap():
    times, gaps, warnings = taken(frame(0, 0), frame(1, 1700, lost=7))
    assert (times, gaps) == ([0, 1700], [(1000, 1700 + SLOT_US)]) and "threshold (count: 7)" in warnings


@pytest.mark.parametrize("span", [0, 1000])
def test_a_repeated_frame_is_no_loss(span):
    assert taken(frame(0, 0, span), frame(0, 0, span), frame(1, span)) == ([0, span], [], "")


def test_the_wrap_of_the_sequence_is_no_loss():
    _, gaps, _ = taken(frame(0xFFFF, 1000), frame(0, 2000), frame(1, 3000))
    assert gaps == [(0, 1000 + SLOT_US)]


def test_the_gap_of_a_restart_lasts_as_long_as_the_board_was_silent():
    port = InProcessPort(board := device(), step := 0.05)
    batches = iter(source := BoardSource(port, "board:X", PLAIN))
    reached = [next(batches).reached for _ in range(4)][-1]
    board.reboot()
    (gap,) = next(batch.gaps for batch in batches if batch.gaps)
    assert gap.start == reached and step <= (gap.end - SETTLING_US - gap.start) / 1e6 < 1.2 * step
    assert "new origin after that (count: 1)" in source.warnings[0]


def test_an_overflow_spoils_the_batch_that_shows_it_and_the_time_up_to_the_next():
    losses = Losses((source := Source()).warn)
    assert not losses.mark(EventBatch.of([10, 20])).gaps
    losses.begin("full")
    gaps = [losses.mark(EventBatch.of(times)).gaps for times in ([30, 40], [], [50, 60], [70])]
    assert gaps == [(Gap(20, 40, "full"),), (), (Gap(40, 50, "full"),), ()]
    assert source.warnings == ["full; the windows around that are gaps (count: 1)"]


def test_a_frame_of_another_run_or_of_a_wrong_length_is_passed_over():
    other = frame(1, 1000)[:1] + bytes([TAG + 1]) + frame(1, 1000)[2:]
    assert taken(frame(0, 0), other, frame(1, 1000)[:-1], frame(1, 1000)[:-4]) == ([0], [], "")


@pytest.mark.parametrize(("base", "lost"), [(1000, 2), (1001, 0)])
def test_a_count_of_skipped_samples_or_a_hole_in_time_is_enough_for_a_gap(base, lost):
    assert taken(frame(0, 0), frame(1, base, lost=lost))[1] == [(1000, base + SLOT_US)]


def test_lost_frames_that_took_no_time_leave_a_gap_and_a_long_wait_is_no_wrap():
    assert taken(frame(0, 0), frame(20_000, 1000))[1] == [(1000, 1000 + SLOT_US)]
    assert taken(frame(0, 0), frame(1, 2**31 - 5))[0] == [0, 2**31 - 5]


@pytest.mark.parametrize(("settled_us", "inputs"), [(0, ["1"]), (1, [])])
def test_clipping_names_its_input_once_the_signal_has_settled(settled_us, inputs):
    reader = FrameReader((16,) * 3, SLOT_US, TAG, 0, settled_us, (source := Source()).warn)
    reader.take([struct.pack("<2BHIHHB3h", DATA, TAG, 0, 0, 1000, 0, 0b010, 0, 0, 0)])
    assert [warning.split()[1] for warning in source.warnings] == inputs and "count" not in "".join(source.warnings)


@pytest.mark.parametrize("early", [0, 1])
def test_silence_carries_the_clock_on_and_events_from_before_that_are_a_gap(early):
    host, source = SimpleNamespace(now=50.0), Source()
    heartbeat, promised = Heartbeat(lambda: host.now, source.warn), 20 + int(0.5e6 * (1 - CLOCK_TOLERANCE))
    assert heartbeat.mark(EventBatch.of()).until is None and not heartbeat.mark(EventBatch.of([10, 15, 20])).gaps
    for waited, until in ((ALLOWANCE_S, None), (0.5, promised)):
        host.now += waited
        assert heartbeat.mark(EventBatch.of()).until == until
    gaps = heartbeat.mark(EventBatch.of([promised - early, promised - early])).gaps
    assert [gap[:2] for gap in gaps] == [(promised - 1, promised)] * early
    assert not heartbeat.mark(EventBatch.of([promised - early])).gaps
    assert [warning[-10:] for warning in source.warnings] == ["(count: 1)"] * early


def test_a_full_backlog_keeps_the_marks_of_what_it_drops():
    backlog = Backlog(3 * BATCH_WEIGHT + 10, "full")
    backlog.put(EventBatch.of([10, 15, 20], triggers=(12,), gaps=(Gap(3, 4, "lost"),)))
    backlog.put(EventBatch.of([30, 40], triggers=(35,), until=45))
    backlog.put(EventBatch.of([1, 2, 3], restart=True))
    backlog.put(EventBatch.of([7, 8, 9]))
    backlog.put(EventBatch.of([10] * 7))
    backlog.end()
    found = [(len(one), one.triggers, one.gaps, one.until, one.restart) for one in iter(backlog.take, None)]
    assert found == [(0, (12, 35), (Gap(3, 40, "full"),), 45, False), (10, (), (Gap(1, 3, "full"),), 3, True)]
    assert backlog.dropped == 8


def served(monkeypatch, *receipts):
    """From a played socket, each of whose receipts takes a second. A packet's bytes are its times, or x if damaged."""
    host, receipts = SimpleNamespace(now=0.0), [*receipts, b""]

    def receive(memory):
        host.now += 1
        if (data := receipts.pop(0)) is None:
            raise TimeoutError
        memory[: len(data)] = data
        return len(data)

    def parse(body):
        if body == b"x":
            raise Damaged("a packet")
        return EventBatch.of(list(bytes(body).strip()))

    stream = SimpleNamespace(kind="EVTS", number=0, camera="", size=(4, 4))
    played = SimpleNamespace(settimeout=lambda _: None, recv_into=receive)
    monkeypatch.setattr(network, "socket", SimpleNamespace(create_connection=lambda *_: played))
    monkeypatch.setattr(network, "time", SimpleNamespace(monotonic=lambda: host.now))
    monkeypatch.setattr(network, "dv_packets", SimpleNamespace(parse_events=parse, decompress=lambda body, _: body))
    header = SimpleNamespace(streams={0: stream}, compression=0)
    monkeypatch.setattr(network.NetworkSource, "_read_header", lambda _: header)
    source = network.NetworkSource("dv+tcp://played:1")
    return list(source), source.warnings


def packets(*bodies):
    return b"".join(PACKET_HEAD.pack(0, len(body)) + body for body in bodies)


def test_a_damaged_packet_of_a_network_stream_is_a_gap_between_its_neighbours(monkeypatch):
    (batch, _), warnings = served(monkeypatch, packets(b"x", b"\1\2\3", b"x", b" ", b"\5\6", b"\7"))
    assert batch.t.tolist() == [1, 2, 3, 5, 6, 7] and [gap[:2] for gap in batch.gaps] == [(3, 5)]
    assert warnings == [
        "damaged packets were left out; their windows are gaps (count: 2)",
        "the server ended the stream",
    ]


def test_half_a_packet_is_no_silence_and_may_not_stall_for_long(monkeypatch):
    one, patience = packets(b"\1"), int(network.LONGEST_STALL_S)
    slow = [*[None] * (patience - 1), one[-1:] + one[:-1]]
    batches, warnings = served(monkeypatch, one, *[None] * 20, one[:-1], *slow, *slow, *[None] * patience)
    assert [batch.until is not None for batch in batches[:23]] == [False] + [True] * 20 + [False] * 2
    assert sum(map(len, batches)) == 3 and "in the middle of a packet" in warnings[-1]
    with pytest.raises(DeviceError, match="stalled"):
        served(monkeypatch, one[:-1], *[None] * patience)
