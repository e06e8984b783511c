"""ROS bags as their recorders leave them: with lost messages, split, packed, or never closed."""

import json
import re
import shutil
import sqlite3
import struct
from contextlib import closing
from functools import cache
from zlib import crc32

import lz4.frame
import numpy as np
import pytest
import zstandard
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from neurofri_hw import RecordingError
from neurofri_hw.acquire.session import Request
from neurofri_hw.cli.many_files import _tasks
from neurofri_hw.recordings.protection import is_precious
from tests.recordings.writers import DEFINITIONS
from tests.streams import read, rows

EVENT, ARRAY, PACKET = DEFINITIONS
TOPIC, WRAP, EPOCH_US = "/cam/events", 1 << 24, 1_700_000_000 * 10**6
# Twelve packets of 1 ms. The high half of the time changes inside some, and just after the start of one.
PACKETS = [[(20_000 + 1000 * k + 100 * n + 7, 10 * k + n, n, n % 2) for n in range(10)] for k in range(12)]
CONTAINERS = ["bag", "SQLITE3", "MCAP"]


@cache
def types(ros1):
    store = get_typestore(Stores.ROS1_NOETIC if ros1 else Stores.LATEST)
    for name, text in DEFINITIONS.items():
        store.register(get_types_from_msg(text, name))
    return store


def words(events, period=50):
    """As a sensor sends them: the high half of the time comes on a clock of its own, not at a packet's start."""
    timed = [(t, [0x6000 | t & 0xFFF, y, 0x2000 | on << 11 | x]) for t, x, y, on in events]
    first, last = events[0][0], events[0][0] + 1000
    ticks = {*range(first + period // 2, last, period), *range(first + -first % 4096, last, 4096)}
    timed += [(t - 0.5, [0x8000 | t >> 12 & 0xFFF]) for t in ticks | ({first} if events[0] == PACKETS[0][0] else set())]
    return [word for _, some in sorted(timed) for word in some]


def message(events, seq=0, encoding="evt3", ros1=False, header_seq=0, stamp_us=None, extra=(), period=50):
    """Its type, the time of its recording, and its bytes."""
    store, stamp = types(ros1), EPOCH_US + (events[0][0] if stamp_us is None else stamp_us)
    time = store.types["builtin_interfaces/msg/Time"]
    header = store.types["std_msgs/msg/Header"](*[header_seq] * ros1, time(stamp // 10**6, stamp % 10**6 * 1000), "")
    if encoding == "list":
        listed = [store.types[EVENT](x, y, time(0, t * 1000), bool(on)) for t, x, y, on in events]
        made = store.types[ARRAY](header, 480, 640, listed)
    else:
        mono = np.array([on << 63 | y << 48 | x << 32 | t * 1000 for t, x, y, on in events], "<u8")
        data = mono if encoding == "mono" else np.array([*words(events, period), *extra], "<u2")
        made = store.types[PACKET](header, 480, 640, seq, 0, encoding, False, data.view(np.uint8))
    serialise = store.serialize_ros1 if ros1 else store.serialize_cdr
    return made.__msgtype__, stamp * 1000, bytes(serialise(made, made.__msgtype__))


def numbered(kept=range(12), **how):
    return [message(PACKETS[k], k, **how) for k in kept]


def events_of(kept=range(12)):
    return [event for k in kept for event in PACKETS[k]]


def write(path, container, messages, topics=(TOPIC,), compression=None):
    if container == "bag":
        writer = rosbag1.Writer(path)
        writer.chunk_threshold = 1000
    else:
        writer = rosbag2.Writer(path, version=9, storage_plugin=rosbag2.StoragePlugin[container])
        compression and writer.set_compression(rosbag2.CompressionMode[compression], rosbag2.CompressionFormat.ZSTD)
    with writer:
        for topic in topics:
            connection = writer.add_connection(topic, messages[0][0], typestore=types(container == "bag"))
            for _, logged, data in messages:
                writer.write(connection, logged, data)
    return path


def file_in(folder):
    return next(path for path in folder.iterdir() if path.suffix != ".yaml")


def split(folder, container="SQLITE3", compression=None, encoding="mono"):
    """Twelve parts, so that their numbers sort otherwise than their names. No counter shows a loss."""
    folder.mkdir()
    names = []
    for k in range(12):
        one = [message(PACKETS[k], encoding=encoding)]
        part = file_in(write(folder.parent / f"part{k}", container, one, compression=compression))
        names.append(part.rename(folder / part.name.replace(f"part{k}", f"run_{k}")).name)
    topic = {"message_count": 12, "topic_metadata": {"name": TOPIC, "type": PACKET}}
    facts = {"relative_file_paths": [f"old name/{name}" for name in names], "topics_with_message_count": [topic]}
    (folder / "metadata.yaml").write_text(f"rosbag2_bagfile_information: {json.dumps(facts)}")
    return folder


def spans(events):
    return [gap[:2] for gap in events.gaps]


def around(first, last):
    """The events on either side of these packets."""
    return PACKETS[first - 1][-1][0], PACKETS[last + 1][0][0]


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize("encoding", ["evt3", "mono"])
def test_lost_packets_are_gaps(tmp_path, container, encoding):
    kept = [0, 1, 2, 5, 6, 7, 9, 10, 11]
    bag = write(tmp_path / "a", container, numbered(kept, encoding=encoding, ros1=container == "bag"))
    events, _, warnings = read(bag)
    assert rows(events) == events_of(kept) and spans(events) == [around(3, 4), around(8, 8)]
    assert re.fullmatch(r"messages were lost.*\(count: 3\)", warnings)


@pytest.mark.parametrize("encoding", ["list", "mono"])
@pytest.mark.parametrize(
    ("counts", "gap"),
    [([0, 0, 0, 0], False), ([2**32 - 2, 2**32 - 1, 0, 1], False), ([7, 8, 10, 11], True), ([7, 8, 0, 1], True)],
)
def test_the_counter_of_a_ros_1_header(tmp_path, encoding, counts, gap):
    messages = [message(PACKETS[k], 0, encoding, True, count) for k, count in enumerate(counts)]
    events, _, warnings = read(write(tmp_path / "a", "bag", messages))
    assert rows(events) == events_of(range(4)) and bool(warnings) == gap
    assert spans(events) == [(PACKETS[1][-1][0], PACKETS[2][0][0])] * gap


def test_a_relay_that_renumbers_headers_hides_no_loss(tmp_path):
    messages = [message(PACKETS[k], k, "mono", True, count) for count, k in enumerate([0, 1, 3])]
    assert spans(read(write(tmp_path / "a", "bag", messages))[0]) == [around(2, 2)]


@pytest.mark.parametrize("lost_us", [3000, 4560, 4653, 5_000_000, WRAP - 20_000, WRAP, 3 * WRAP + 12_345])
def test_the_clock_goes_on_through_a_loss_of_any_length(tmp_path, lost_us):
    later = [[(t + lost_us, *rest) for t, *rest in packet] for packet in PACKETS[4:]]
    messages = numbered(range(4)) + [message(packet, 50 + k, extra=[0xA001]) for k, packet in enumerate(later)]
    events, _, warnings = read(write(tmp_path / "a", "MCAP", messages))
    assert rows(events) == events_of(range(4)) + [event for packet in later for event in packet]
    assert spans(events) == [(PACKETS[3][-1][0], later[0][0][0])] and len(warnings.splitlines()) == 1
    assert 0 <= events.triggers[-1] - later[-1][-1][0] < 100


def test_a_stream_that_gives_each_high_word_only_once(tmp_path):
    """The high half changes in packets 0, 4 and 8. After a loss, events are kept only if it is sure to be the same."""
    for lost, left_out in (([2], 0), ([3, 4], 37)):
        kept = [k for k in range(12) if k not in lost]
        events = read(write(tmp_path / str(lost), "MCAP", numbered(kept, period=10**6)))[0]
        assert rows(events) == events_of(range(lost[0])) + events_of(range(lost[-1] + 1, 12))[left_out:]


def test_a_quiet_time_before_a_loss_is_no_part_of_its_gap(tmp_path):
    quiet = [0x8000 | high for high in range(6, 20) for _ in range(3)]
    later = [(t + 70_000, *rest) for t, *rest in PACKETS[0]]
    events = read(write(tmp_path / "a", "MCAP", [message(PACKETS[0], 0, extra=quiet), message(later, 2)]))[0]
    assert spans(events) == [(19 * 4096 - 100, later[0][0])]


def test_stamps_that_contradict_the_sensor_are_told_of(tmp_path):
    messages = [*numbered(range(2)), message(PACKETS[5], 5, stamp_us=5_000_000)]
    events, _, warnings = read(write(tmp_path / "a", "MCAP", messages))
    assert rows(events) == events_of([0, 1, 5]) and "may be off by steps of 16.8 s" in warnings


def test_a_camera_that_restarts_begins_its_clock_again(tmp_path):
    again = [message(PACKETS[k], k, stamp_us=5_000_000 + 1000 * k) for k in range(3)]
    events, _, warnings = read(write(tmp_path / "a", "MCAP", numbered() + again))
    assert rows(events) == events_of() + events_of(range(3)) and "went back" in warnings and "was reset" in warnings


def test_no_row_or_time_is_carried_over_a_loss(tmp_path):
    kind, logged, data = message(PACKETS[5], 5)
    first_event = struct.pack("<3H", *words(PACKETS[5])[:3])
    for start in (struct.pack("<3H", 0x2001, 0x2002, 0x2003), first_event[:2] + struct.pack("<2H", 0x2001, 0x2002)):
        shutil.rmtree(tmp_path / "a", ignore_errors=True)
        messages = [*numbered(range(2)), (kind, logged, data.replace(first_event, start))]
        events, _, warnings = read(write(tmp_path / "a", "MCAP", messages))
        assert rows(events) == events_of([0, 1]) + PACKETS[5][1:] and "left out" in warnings


@pytest.mark.parametrize("topics", [[TOPIC], ["/cam1/events"], ["/left/events", "/right/events"]])
def test_the_advice_for_another_trigger_input_works(tmp_path, topics):
    """After the loss, input 1 is the first to fire."""
    messages = [message(PACKETS[0], 0, extra=[0xA001]), message(PACKETS[2], 2, extra=[0xA101, 0xA101, 0xA001])]
    bag = write(tmp_path / "a", "MCAP", messages, topics)
    events, _, warnings = read(bag, stream=topics[0])
    assert events.triggers == (PACKETS[0][-1][0], PACKETS[2][-1][0])
    advised = re.search(r"--stream (\S+) takes those of input 1", warnings)[1]
    events, _, warnings = read(bag, stream=advised)
    assert events.triggers == (PACKETS[2][-1][0],) * 2 and "--stream" not in warnings
    assert advised == ("1" if topics == [TOPIC] else f"{topics[0]}:1")


@pytest.mark.parametrize("container", CONTAINERS[1:])
@pytest.mark.parametrize("compression", [None, "MESSAGE", "FILE"])
def test_a_bag_is_named_by_its_folder_its_metadata_or_its_file(tmp_path, container, compression):
    folder = write(tmp_path / "a", container, numbered(), compression=compression).rename(tmp_path / "run #1?a=%41 é")
    for name in (folder, f"{folder}/", folder / "metadata.yaml", file_in(folder)):
        events, _, warnings = read(name)
        assert (rows(events), events.gaps, warnings) == (events_of(), (), "")


@pytest.mark.parametrize(("container", "compression"), [("SQLITE3", None), ("MCAP", "FILE")])
def test_a_split_bag(tmp_path, container, compression):
    folder = split(tmp_path / "run", container, compression, "evt3")
    part = next(folder.glob("run_0.*"))
    events, _, warnings = read(folder)
    assert (rows(events), events.gaps, warnings) == (events_of(), (), "")
    events, _, warnings = read(part)
    assert rows(events) == PACKETS[0] and "is only one part" in warnings and warnings.endswith(str(folder))
    (folder / "metadata.yaml").unlink()
    events, _, warnings = read(folder)
    assert (rows(events), events.gaps) == (events_of(), ()) and "found by their names" in warnings
    assert "seems to be only one part" in read(part)[2]


@pytest.mark.parametrize("metadata", [True, False])
@pytest.mark.parametrize("emptied", [True, False])
def test_a_missing_part_is_a_gap(tmp_path, metadata, emptied):
    folder = split(tmp_path / "run", "MCAP")
    metadata or (folder / "metadata.yaml").write_text("")
    (folder / "run_4.mcap").write_text("") if emptied else (folder / "run_4.mcap").unlink()
    events, _, warnings = read(folder)
    assert rows(events) == events_of([0, 1, 2, 3, *range(5, 12)]) and spans(events) == [around(4, 4)]
    assert re.search(r"run_4\.mcap is (missing|damaged)|before run_5\.mcap is missing", warnings)


def test_a_part_that_the_metadata_omits_is_named(tmp_path):
    folder = split(tmp_path / "run", "MCAP")
    shutil.copy(folder / "run_11.mcap", folder / "run_12.mcap")
    assert "run_12.mcap was left out" in read(folder)[2]


@pytest.mark.parametrize("pause_us", [0, 60_000_000])
def test_numbered_ros_1_bags_are_parts_if_they_follow_on(tmp_path, pause_us):
    for k in range(2):
        one = message(PACKETS[k], 0, "mono", True, stamp_us=1000 * k + pause_us * k)
        write(tmp_path / f"run_{k}.bag", "bag", [one])
    for k in range(2):
        assert ("only one part" in read(tmp_path / f"run_{k}.bag")[2]) == (not pause_us)
    events = read(tmp_path)[0]
    assert rows(events) == events_of(range(2)) and len(events.gaps) == bool(pause_us)


def test_a_folder_that_is_not_one_bag_is_refused(tmp_path):
    with pytest.raises(RecordingError, match="nor a folder that holds a ROS bag"):
        read(tmp_path)
    for name in ("a.mcap", "b.mcap"):
        (tmp_path / name).touch()
    with pytest.raises(RecordingError, match=r"several ROS bags; name one of a\.mcap, b\.mcap"):
        read(tmp_path)


def state_of(folder):
    return {
        path.name: (path.read_bytes(), path.stat().st_ctime_ns) for path in folder.iterdir()
    }, folder.stat().st_mtime_ns


@pytest.mark.parametrize("endings", [["-wal"], ["-wal", "-shm"]])
def test_a_database_whose_end_is_in_its_log(tmp_path, endings):
    original, killed = file_in(write(tmp_path / "a", "SQLITE3", numbered(range(6)))), tmp_path / "killed #1"
    killed.mkdir()
    with closing(sqlite3.connect(original, isolation_level=None)) as database:
        database.execute("PRAGMA journal_mode = WAL")
        for _, logged, data in numbered(range(6, 12)):
            database.execute("INSERT INTO messages (topic_id, timestamp, data) VALUES (1, ?, ?)", (logged, data))
        for ending in ("", *endings):
            shutil.copy(f"{original}{ending}", killed)
    killed.chmod(0o555)
    before = state_of(killed)
    for name in (killed, killed / "a.db3"):
        events, _, warnings = read(name)
        assert rows(events) == events_of() and "has not closed" in warnings and state_of(killed) == before
    with pytest.raises(RecordingError, match=r"name the \.db3 beside it"):
        read(killed / "a.db3-wal")


def test_a_database_that_has_lost_its_log_falls_short_of_its_metadata(tmp_path):
    folder = write(tmp_path / "a", "SQLITE3", numbered())
    shutil.copy(file_in(write(tmp_path / "b", "SQLITE3", numbered(range(5)))), file_in(folder))
    for name in (folder, file_in(folder)):
        assert read(name)[2] == "messages that metadata.yaml lists are missing from the bag's files (count: 7)"


def test_a_database_that_lacks_its_last_pages(tmp_path):
    long = [message(PACKETS[k], k, extra=[0xE000] * 900) for k in range(12)]
    path = file_in(write(tmp_path / "a", "SQLITE3", long))
    path.write_bytes(path.read_bytes()[:-4096])
    events, _, warnings = read(path)
    assert len(events) >= 80 and rows(events) == events_of()[: len(events)] and "stopped early" in warnings
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(RecordingError, match="ends inside a page"):
        read(path)


def record(opcode, content):
    return struct.pack("<BQ", opcode, len(content)) + content


def texts(*strings):
    return b"".join(struct.pack("<I", len(string)) + string.encode() for string in strings)


def mcap(groups, compression="", chunk_crc=True, ros1=False):
    """From the specification, with all three CRCs. Each group of packets is a chunk, unless `compression` is None."""
    channel = record(3, b"\1\0" + texts(PACKET, "", "")) + record(
        4, b"\1\0\1\0" + texts(TOPIC, "ros1" if ros1 else "cdr", "")
    )
    data = b"\x89MCAP0\r\n" + record(1, texts("ros1" if ros1 else "ros2", ""))
    for number, group in enumerate(groups):
        messages = [message(PACKETS[k], encoding="mono", ros1=ros1) for k in group]
        plain = channel * (number == 0)
        plain += b"".join(record(5, struct.pack("<HIQQ", 1, 0, time, time) + one) for _, time, one in messages)
        packed = {"zstd": zstandard.compress, "lz4": lz4.frame.compress}.get(compression, bytes)(plain)
        times = [time for _, time, _ in messages]
        head = struct.pack("<3QI", min(times), max(times), len(plain), crc32(plain) * chunk_crc)
        data += (
            plain
            if compression is None
            else record(6, head + texts(compression) + struct.pack("<Q", len(packed)) + packed)
        )
    data += record(15, struct.pack("<I", crc32(data)))
    summary = channel + struct.pack("<BQQQ", 2, 20, len(data), 0)
    return data + summary + struct.pack("<I", crc32(summary)) + b"\x89MCAP0\r\n"


THIRDS = [range(4), range(4, 8), range(8, 12)]


def altered(data, packet):
    place = data.index(message(PACKETS[packet], encoding="mono")[2][-8:]) + 4
    return data[:place] + bytes([data[place] ^ 1]) + data[place + 1 :]


@pytest.mark.parametrize("how", [{}, {"compression": None}, {"compression": "lz4"}, {"ros1": True}], ids=str)
def test_an_mcap_is_read_in_the_order_of_its_log_times(opened, how):
    events, _, warnings = opened(mcap([[1, 0, 5], [8, 9, 10, 11], [2, 3, 4, 7, 6]], **how))
    assert (rows(events), warnings) == (events_of(), "")


@pytest.mark.parametrize(("compression", "kept"), [("", 11), (None, 11), ("zstd", 8), ("lz4", 8)])
def test_an_mcap_whose_recorder_was_killed(opened, compression, kept):
    data = mcap(THIRDS, compression)
    events, _, warnings = opened(data[: data.rindex(struct.pack("<BQ", 15, 4)) - 20])
    assert rows(events) == events_of(range(kept)) and "recorder was killed" in warnings
    assert spans(events) == [(events.t[-1], events.t[-1])]


def test_a_chunk_that_fails_its_crc_is_a_gap(opened):
    events, _, warnings = opened(altered(mcap(THIRDS), 5))
    assert rows(events) == events_of([*THIRDS[0], *THIRDS[2]]) and spans(events) == [around(4, 7)]
    assert "a chunk fails its CRC" in warnings


def test_a_chunk_whose_header_is_zeros_is_a_gap(opened):
    data_end = struct.pack("<BQ", 15, 4)
    data = re.sub(b"(?s)" + re.escape(data_end) + b"....", data_end + bytes(4), mcap(THIRDS))  # no CRC of the whole
    place = data.index(struct.pack("<Q", message(PACKETS[4])[1]))
    events, _, _ = opened(data[:place] + bytes(40) + data[place + 40 :])
    assert rows(events) == events_of([*THIRDS[0], *THIRDS[2]]) and spans(events) == [around(4, 7)]


@pytest.mark.parametrize("how", [{"chunk_crc": False}, {"compression": None}], ids=str)
def test_damage_that_only_the_files_crc_shows_is_refused(opened, how):
    with pytest.raises(RecordingError, match="fail their CRC"):
        opened(altered(mcap(THIRDS, **how), 5))


def test_a_summary_that_fails_its_crc_is_not_used(opened):
    events, _, warnings = opened(b"/EventPackex".join(mcap(THIRDS).rsplit(b"/EventPacket", 1)))
    assert rows(events) == events_of() and "summary fails its CRC" in warnings


def test_a_ros_1_bag_whose_recorder_was_killed(tmp_path, opened):
    data = write(tmp_path / "a", "bag", numbered(ros1=True)).read_bytes()
    data = re.sub(rb"(?s)(?<=index_pos=).{8}", bytes(8), data[: data.index(numbered([11], ros1=True)[0][2]) + 9])
    events, _, warnings = opened(data)
    assert rows(events) == events_of(range(11)) and "has no index" in warnings


def test_a_folder_among_many_files(tmp_path):
    folder = split(tmp_path / "run_0.5", "MCAP")
    (task,) = _tasks([f"{folder}/"], Request(""), "csv", folder)
    assert task.target == folder / "run_0.5.csv" and is_precious(folder / "metadata.yaml")
    assert _tasks([str(folder / "metadata.yaml")], Request(""), "csv", folder)[0].target == task.target
    before = task.stamp()
    task.target.write_text("window\n")
    assert task.stamp() == before
    (folder / "run_3.mcap").write_text("")
    assert task.stamp() != before


def test_a_report_never_replaces_a_part_of_the_bag_that_it_is_of(cli, tmp_path):
    part = sorted(split(tmp_path / "run").glob("*.db3"))[1]
    before = part.read_bytes()
    cli("decode", part.parent, "-o", part, "--force").refused("would be overwritten")
    assert part.read_bytes() == before
