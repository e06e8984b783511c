"""Where the drivers put a gap, and what they count."""

import struct

import pytest

from firmware_sim.serial_device import InProcessPort
from neurofri_hw.core.events import EventBatch, Gap
from neurofri_hw.core.source import Source
from neurofri_hw.devices.board.driver import SETTLING_US, BoardSource
from neurofri_hw.devices.board.frames import FrameReader
from neurofri_hw.devices.board.link import DATA
from neurofri_hw.devices.losses import Losses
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
