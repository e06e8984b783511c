"""Each side of the limits by which a reader tells events from damage, on files of a few records."""

import json
import struct

import numpy as np
import pytest

from neurofri_hw import RecordingError
from neurofri_hw.recordings.aedat import version4
from neurofri_hw.recordings.aedat.packets import Damaged
from neurofri_hw.recordings.aedat.version3 import HEAD
from neurofri_hw.recordings.left_out import LeftOut
from neurofri_hw.recordings.text.reader import MARK
from tests.recordings import test_aedat4
from tests.recordings.test_old_aedat import CHIP, END, EVENTS, V2, V3, davis, packet, polarity
from tests.streams import read, rows


def spans(events):
    return [gap[:2] for gap in events.gaps]


def dvs128(times, form=">II"):
    return b"".join(struct.pack(form, 0x4102, time) for time in times)


def test_a_gap_reaches_from_the_event_before_a_bad_record_to_the_one_after():
    left_out = LeftOut("bad")
    chunks = ([5, 9, 7, 12], [0, 2, 2, 4]), ([], []), ([20, 30], []), ([40, 50], []), ([60], [0])
    found = [[gap[:2] for gap in left_out.gaps(np.array(times), places)] for times, places in chunks]
    assert found == [[(5, 5), (7, 9), (12, 12)], [], [(12, 20)], [], [(50, 60)]]


@pytest.mark.parametrize(
    ("header", "form", "version"),
    [
        (b"#!AER-DAT1.0\r\n", ">HI", "1.0"),
        (b"#!AER-DAT2\r\n", ">II", "2.0"),
        (b"#!AER-DAT2.1\r\n", ">II", "2.1"),
        (b"", ">HI", "1.0"),
        (b"# a note\r\n", ">II", "2.0"),
    ],
)
def test_the_version_of_an_old_file_is_the_one_declared_or_that_its_times_fit(opened, header, form, version):
    events, info, warnings = opened(header + dvs128(range(1000, 1240, 10), form), sensor="dvs128")
    assert (len(events), info.format, info.size_known, info.has_triggers) == (24, f"AEDAT {version}", True, True)
    assert warnings == (
        "" if b"!" in header else f"the file gives no AEDAT version; its times fit {struct.calcsize(form)}-byte records"
    )
    raw = opened(header + dvs128(range(1000, 1240, 10), form), sensor="raw")[1]
    assert not raw.size_known and not raw.has_triggers


@pytest.mark.parametrize(
    ("header", "options", "fewest"), [(b"", {}, 8), (b"# a note\r\n", {}, 2), (b"", {"sensor": "dvs128"}, 2)]
)
def test_a_file_with_no_version_needs_several_distinct_times(opened, header, options, fewest):
    times = 1000 + np.arange(16) * fewest // 16
    assert len(opened(header + dvs128(times), **options)[0]) == 16
    with pytest.raises(RecordingError, match="not a recording"):
        opened(header + dvs128(np.maximum(times, 1001)), **options)


def test_a_file_with_no_version_may_have_few_wild_steps(opened):
    def jumping(every):
        return dvs128(np.arange(101) + 20_000_000 * (np.arange(101) // every))

    assert len(opened(jumping(5))[0]) == 101
    with pytest.raises(RecordingError, match="not a recording"):
        opened(jumping(3))


def test_the_sensor_that_is_chosen_outranks_the_chip_that_is_named(opened):
    unknown = V2 + b"# AEChip: some.Retina\r\n" + END + davis(EVENTS)
    with pytest.raises(RecordingError, match=r"chip some\.Retina is not known"):
        opened(unknown)
    assert rows(opened(unknown, sensor="davis346")[0]) == EVENTS
    assert opened(V2 + CHIP + END + dvs128([1, 2]), sensor="dvs128")[1].width == 128
    with pytest.raises(RecordingError, match="16-bit addresses"):
        opened(b"#!AER-DAT1.0\r\n" + CHIP + dvs128([1, 2], ">HI"))


@pytest.mark.parametrize("end", [END, b""])
@pytest.mark.parametrize("beyond", [-30, -3, 4, 40])
def test_a_header_may_end_anywhere_near_the_end_of_the_first_read(opened, end, beyond):
    filler = b"#" + b"x" * ((1 << 20) + beyond - len(V2 + CHIP + end) - 2) + b"\n"
    events, _, warnings = opened(V2 + filler + CHIP + end + davis(EVENTS))
    assert rows(events) == EVENTS and not warnings


def v3_header(**changes):
    fields = {"kind": 1, "source": 1, "size": 8, "stamp": 4, "overflow": 0, "capacity": 0, "count": 0, "valid": 0}
    return HEAD.pack(*(fields | changes).values())


@pytest.mark.parametrize(
    "changes",
    [
        {"kind": -1},
        {"overflow": -1},
        {"stamp": -1},
        {"stamp": 5},
        {"valid": -1},
        {"valid": 1},
        {"count": 1},
        {"size": 12},
        {"kind": 0, "size": 12},
        {"capacity": 1 << 28},
    ],
    ids=str,
)
def test_aedat_3_stops_at_a_header_that_cannot_be(opened, changes):
    before = V3 + polarity(EVENTS[:5])
    events, _, warnings = opened(before + v3_header(**changes) + polarity(EVENTS[5:9]))
    assert rows(events) == EVENTS[:5] and f"header at byte {len(before)} is damaged" in warnings


def test_aedat_3_passes_over_empty_packets_and_unused_room(opened):
    roomy = v3_header(capacity=3, count=2, valid=2) + polarity(EVENTS[5:8])[HEAD.size :]
    data = V3 + polarity(EVENTS[:5]) + v3_header() + v3_header(kind=2, size=4, stamp=0) + roomy + polarity(EVENTS[8:9])
    events, _, warnings = opened(data)
    assert rows(events) == EVENTS[:7] + EVENTS[8:9] and not warnings
    for cut in (data + v3_header()[:-1], data + roomy[:-1]):
        assert "cut short" in opened(cut)[2]


def test_aedat_3_marks_a_reset_at_the_last_event_before_it(opened):
    reset = packet(0, [(1 << 1 | 1, 5)])
    events, _, _ = opened(V3 + reset + polarity(EVENTS[:5]) + v3_header() + reset + packet(0, [(3 << 1 | 1, 6)]))
    assert spans(events) == [(EVENTS[4][0], EVENTS[4][0])] and not events.triggers


def test_aedat_4_counts_each_run_of_damage_once_and_keeps_its_triggers_in_step(tmp_path, monkeypatch):
    events, parse = test_aedat4.EVENTS, version4.dv_packets.parse_events
    path, firsts = test_aedat4.by_dv(tmp_path / "a.aedat4", "NONE"), []
    monkeypatch.setattr(
        version4.dv_packets,
        "parse_events",
        lambda *body: firsts.append(parse(*body).t[[0, -1]].tolist()) or parse(*body),
    )
    read(path)
    firsts.sort()

    def spoilt(*body):
        if (batch := parse(*body)).t[0] in (firsts[0][0], firsts[2][0], firsts[3][0]):
            raise Damaged("a packet")
        return batch

    monkeypatch.setattr(version4.dv_packets, "parse_events", spoilt)
    found, _, warnings = read(path)
    assert (
        spans(found) == [(firsts[1][0], firsts[1][0]), (firsts[1][1], firsts[4][0])] and "gaps (count: 2)" in warnings
    )
    assert found.triggers == tuple(event[0] for event in events[::15_000])


def test_aedat_4_counts_damaged_packets_of_triggers(tmp_path, monkeypatch):
    def damaged(_):
        raise Damaged("a packet")

    monkeypatch.setattr(version4.dv_packets, "parse_triggers", damaged)
    events, _, warnings = read(test_aedat4.by_dv(tmp_path / "a.aedat4", events=test_aedat4.EVENTS[:9]))
    assert len(events) == 9 and warnings == "damaged packets of triggers were left out (count: 1)"


def text(*lines, head="t_us,x,y,p"):
    return "\n".join((head, *lines)).encode()


@pytest.mark.parametrize(
    ("rows", "fractions", "is_refused"), [(10, 5, False), (10, 6, True), (4, 2, False), (4, 3, True)]
)
def test_a_few_fractions_among_the_places_are_bad_rows_and_many_are_a_wrong_column(opened, rows, fractions, is_refused):
    data = text(*(f"{n},{1.5 if n >= rows - fractions else 1},2,{n % 2}" for n in range(rows)), "")
    if is_refused:
        with pytest.raises(RecordingError, match=r"whole|fraction"):
            opened(data)
    else:
        assert f"(count: {fractions})" in opened(data)[2]


@pytest.mark.parametrize(("head", "form", "kept"), [("x,y,p,t_us", "1,2,1,{}", 3), ("t_us,x,y,p", "{},1,2,1", 4)])
def test_a_last_time_that_has_lost_digits_is_left_out(opened, head, form, kept):
    assert len(opened(text(*map(form.format, (10, 110, 120, 115)), head=head))[0]) == kept
    assert len(opened(text(*map(form.format, (10, 110, 120, 120)), head=head))[0]) == 4


def test_times_and_places_beyond_their_types_are_left_out_and_not_wrapped(opened):
    events, _, warnings = opened(
        text("10,1,2,1", "20,65537,2,1", "30,1,-65534,0", "1e19,1,2,1", "-1e19,1,2,1", "40,1,2,0", "")
    )
    assert events.t.tolist() == [10, 40] and spans(events) == [(30, 40)] and warnings.count("(count: 2)") == 2


def test_the_notes_in_text_are_converted_to_its_ticks_or_counted_as_damaged(opened):
    notes = json.dumps({"ticks_per_second": 1000, "triggers": [2], "gaps": [[3, 4, "lost"]]})
    events, _, warnings = opened(
        text("10,1,2,1", f"# {MARK}{notes}", f"# {MARK}{notes[:-3]}", "# a remark", "9000,1,2,0", "")
    )
    assert (events.triggers, spans(events)) == ((2000,), [(3000, 4000)])
    assert warnings == "damaged notes of triggers and gaps were left out (count: 1)"


def test_aedat_4_keeps_the_triggers_after_its_last_sound_event(tmp_path, monkeypatch):
    late = test_aedat4.EPOCH + 10**6
    monkeypatch.setattr(version4.dv_packets, "parse_triggers", lambda _: [test_aedat4.EPOCH, late])
    events = read(test_aedat4.by_dv(tmp_path / "a.aedat4", events=test_aedat4.EVENTS[:9]))[0]
    assert events.triggers == (test_aedat4.EPOCH, late)
