"""Against files that dv-processing writes, and files of ours that it reads."""

import struct
from dataclasses import replace
from pathlib import Path

import dv_processing as dv
import numpy as np
import pytest

from neurofri_hw import RecordingError, decode, open_source
from neurofri_hw.core.events import EventBatch, Gap, SourceInfo, join
from neurofri_hw.recordings.recorder import Recorder
from tests.draws import rig_for
from tests.streams import DELAYS, STIMULUS, read, rows

EPOCH = 1_700_000_000_000_000
EVENTS = [(EPOCH + 3 * n, n * 37 % 346, n * 11 % 260, n % 2) for n in range(45_000)]
STORED = Path(__file__).parents[1] / "stored"


def store(events):
    made = dv.EventStore()
    for t, x, y, on in events:
        made.push_back(t, x, y, bool(on))
    return made


def by_dv(path, compression="LZ4", frame=None, events=EVENTS):
    config = dv.io.MonoCameraWriter.Config("DAVIS346_1", getattr(dv.CompressionType, compression))
    config.addEventStream((346, 260))
    config.addFrameStream((346, 260))
    config.addTriggerStream()
    writer = dv.io.MonoCameraWriter(str(path), config)
    for first in range(0, len(events), 15_000):
        writer.writeEvents(store(events[first : first + 15_000]))
        for kind in (dv.TriggerType.EXTERNAL_SIGNAL_RISING_EDGE, dv.TriggerType.APS_FRAME_START):
            writer.writeTrigger(dv.Trigger(events[first][0], kind))
        if frame is not None:
            writer.writeFrame(dv.Frame(events[first][0], frame))
    del writer
    return path


@pytest.mark.parametrize("compression", ["NONE", "LZ4", "LZ4_HIGH", "ZSTD", "ZSTD_HIGH"])
@pytest.mark.parametrize(
    "frame", [np.zeros((260, 346, 3), np.uint8), np.zeros((260, 346), np.uint16)], ids=["colour", "16"]
)
def test_every_compression_with_frames_between(tmp_path, compression, frame):
    path = by_dv(tmp_path / "a.aedat4", compression, frame).rename(tmp_path / "lampe à côté.txt")
    events, info, warnings = read(path)
    assert (rows(events), info.sensor, info.width, warnings) == (EVENTS, "DAVIS346_1", 346, "")
    assert events.triggers == (EPOCH, EPOCH + 45_000, EPOCH + 90_000)


def test_a_file_cut_short_keeps_its_complete_packets(tmp_path):
    path = by_dv(tmp_path / "a.aedat4", "NONE")
    path.write_bytes(path.read_bytes()[: 16 * 37_000])
    events, _, warnings = read(path)
    assert rows(events) == EVENTS[:30_000] and "cut short" in warnings


@pytest.mark.parametrize("compression", ["NONE", "LZ4", "ZSTD"])
def test_a_damaged_packet_in_the_middle_is_a_gap(tmp_path, compression):
    data = (path := by_dv(tmp_path / "a.aedat4", compression)).read_bytes()
    first = 18 + struct.unpack_from("<i", data, 14)[0]
    second = first + 8 + struct.unpack_from("<i", data, first + 4)[0]
    path.write_bytes(data[:second] + struct.pack("<ii", 0, 2**31 - 1) + data[second + 8 :])
    events, _, warnings = read(path)
    assert rows(events) == EVENTS[:10_000] + EVENTS[15_000:] and "damaged" in warnings
    assert [gap[:2] for gap in events.gaps] == [(EVENTS[9_999][0], EVENTS[15_000][0])]
    assert len(events.triggers) == 3 and "triggers" not in warnings


def test_no_events_and_no_event_stream(tmp_path):
    assert len(read(by_dv(tmp_path / "empty.aedat4", events=[]))[0]) == 0
    dv.io.MonoCameraWriter(str(tmp_path / "f.aedat4"), dv.io.MonoCameraWriter.FrameOnlyConfig("camera", (8, 8)))
    with pytest.raises(RecordingError, match="no event stream, only: frames"):
        read(tmp_path / "f.aedat4")


def test_two_cameras_are_never_merged_or_chosen_silently(tmp_path):
    configs = [dv.io.MonoCameraWriter.EventOnlyConfig(name, (346, 260)) for name in ("left", "right")]
    for config in configs:
        config.addTriggerStream()
    writer = dv.io.StereoCameraWriter(str(path := tmp_path / "two.aedat4"), *configs)
    writer.left.writeEvents(store(EVENTS[:10]))
    writer.right.writeEvents(store(EVENTS[10:30]))
    writer.left.writeTrigger(dv.Trigger(EPOCH + 1, dv.TriggerType.EXTERNAL_SIGNAL_RISING_EDGE))
    writer.right.writeTrigger(dv.Trigger(EPOCH + 40, dv.TriggerType.EXTERNAL_SIGNAL_RISING_EDGE))
    del writer
    with pytest.raises(RecordingError, match=r"left.*right.*--stream"):
        read(path)
    left, right = (read(path, stream=name)[0] for name in ("left", "right"))
    assert (rows(right), left.triggers, right.triggers) == (EVENTS[10:30], (EPOCH + 1,), (EPOCH + 40,))


def test_dv_processing_opens_what_we_write(tmp_path):
    rig = rig_for("board", stimulus=STIMULUS)
    ours, _, _ = read("emu:", rig, record=tmp_path / "board.aedat4")
    theirs = dv.io.MonoCameraRecording(str(tmp_path / "board.aedat4"))
    events = np.concatenate([batch.numpy() for batch in iter(theirs.getNextEventBatch, None)])
    assert events.tolist() == rows(ours)
    assert tuple(t.timestamp for batch in iter(theirs.getNextTriggerBatch, None) for t in batch) == ours.triggers
    assert "dirac" in theirs.getStreamMetadata("events")["neurofri"]


@pytest.mark.parametrize("suffix", [".aedat4", ".csv"])
@pytest.mark.parametrize(("height", "rate"), [(1, 10**15), (1, 10**6), (9, 10**6)])
def test_what_is_recorded_comes_back(tmp_path, suffix, height, rate):
    marks = {"triggers": (5, 70), "gaps": (Gap(20, 30, 'a "loss", <here>\n'),)}
    batch = EventBatch.of(
        [1, 11, 41, 99], [0, 3, 2, 1], [0, height - 1, 0, 0], [1, 0, 0, 1], level=np.arange(4.0), **marks
    )
    recorder = Recorder(path := tmp_path / f"a{suffix}", SourceInfo("", "", "<é>", 4, height, rate, has_triggers=True))
    recorder.write(batch)
    recorder.close()
    back, info, warnings = read(path)
    assert (rows(back), back.triggers, back.gaps, info.ticks_per_second) == (rows(batch), *marks.values(), rate)
    assert not warnings and (suffix == ".csv" or back.level.tolist() == [0, 1, 2, 3])


def test_a_recording_keeps_a_clock_reset(tmp_path):
    recorder, batch = Recorder(path := tmp_path / "a.aedat4", SourceInfo("", "", None, 1, 1)), EventBatch.of([10, 20])
    for part in (batch, replace(batch, restart=True)):
        recorder.write(part)
    recorder.close()
    with open_source(path) as source:
        batches = list(source)
    assert [b.restart for b in batches] == [False, True] and join(batches).t.tolist() == [10, 20, 10, 20]


@pytest.mark.parametrize("sensor", ["ideal", "board", "dvs"])
@pytest.mark.parametrize("method", ["auto", "paper"])
def test_a_replay_needs_no_rig_and_gives_the_same_results(cli, saved, sensor, method):
    rig = saved(rig_for(sensor, emulator={"loss": 1e-4} if sensor == "board" else {}))
    live = cli("decode", "emu:", "--rig", rig, "--method", method, "--record", "a.aedat4", "--format", "jsonl")
    rig.unlink()
    assert len(live.lines) >= 10 and cli("decode", "a.aedat4", "--format", "jsonl").lines == live.lines


def test_recording_format_1_still_opens():
    with open_source(STORED / "recording-1.aedat4") as source:
        np.testing.assert_allclose(next(decode(source)).delays_s, DELAYS, atol=2e-5)
    events, _, warnings = read(STORED / "recording-1.csv")
    assert (len(events), events.triggers, warnings) == (
        len(read(STORED / "recording-1.aedat4")[0]),
        (100_000, 200_000),
        "",
    )


def test_a_later_recording_format_asks_for_an_upgrade(tmp_path):
    data = (STORED / "recording-1.aedat4").read_bytes()
    (tmp_path / "later.aedat4").write_bytes(data.replace(b'"version": 1', b'"version": 2'))
    with pytest.raises(RecordingError, match="upgrade"):
        read(tmp_path / "later.aedat4")


def test_a_later_aedat_4_is_refused(tmp_path):
    data = (STORED / "recording-1.aedat4").read_bytes()
    (tmp_path / "later.aedat4").write_bytes(data.replace(b"DAT4.0", b"DAT4.1"))
    with pytest.raises(RecordingError, match="header"):
        read(tmp_path / "later.aedat4")
