"""Decoding and reading large files, memory and start-up."""

import json
import sys

import dv_processing as dv
import faery
import numpy as np

from neurofri_hw import open_source
from neurofri_hw.core.events import join
from neurofri_hw.rig.load import rig_text
from tests.benchmarks.common import NEUROFRI, Row, best, camera_rig, emulated, record, seconds, timed
from tests.draws import rig_for

DV_READS = """
import sys, dv_processing as dv
file = dv.io.MonoCameraRecording(sys.argv[1])
while (events := file.getNextEventBatch()) is not None:
    events.numpy()
"""


def as_dv_writes_it(ours, path):
    reader = dv.io.MonoCameraRecording(str(ours))
    writer = dv.io.MonoCameraWriter(str(path), dv.io.MonoCameraWriter.EventOnlyConfig("DAVIS346", (346, 260)))
    while (events := reader.getNextEventBatch()) is not None:
        writer.writeEvents(events)


def as_aedat2(ours, path):
    with open_source(ours) as source, path.open("wb") as file:
        file.write(b"#!AER-DAT2.0\r\n# AEChip: eu.seebetter.ini.chips.davis.Davis346B\r\n#End Of ASCII Header\r\n")
        for batch in source:
            address = (259 - batch.y.astype(int)) << 22 | (345 - batch.x.astype(int)) << 12 | batch.on * 0x800
            file.write(np.column_stack((address, batch.t)).astype(">u4").tobytes())


def read_all(path):
    with open_source(path) as source:
        return sum(map(len, source))


def read_with_dv(path):
    file = dv.io.MonoCameraRecording(str(path))
    while (events := file.getNextEventBatch()) is not None:
        events.numpy()


def files(folder):
    rig, ours, theirs, old = camera_rig(20_000), folder / "ours.aedat4", folder / "dv.aedat4", folder / "old.aedat"
    (folder / "rig.toml").write_text(rig_text(rig))
    events = record(ours, rig, 34)
    as_dv_writes_it(ours, theirs)
    decode = [*NEUROFRI, "decode", "--rig", folder / "rig.toml", "--format", "jsonl"]
    in_turns = [(timed([*decode, theirs]), timed([sys.executable, "-c", DV_READS, theirs])) for _ in range(9)]
    run, peer = map(min, zip(*in_turns))
    ok = sum(json.loads(line)["status"] == "ok" for line in run.output.splitlines())
    yield Row(
        f"`decode` of {events / 1e6:.0f} M events (3.4 s, 20,000 pixels), the whole process",
        f"{run.seconds:.2f} s; {ok} windows ok",
        f"{run.seconds / peer.seconds:.1f} x dv-processing only reading it ({peer.seconds:.2f} s)",
    )
    for work, words in (
        ("The same with no rig", ["decode", theirs, "--format", "jsonl"]),
        ("`scan` of it", ["scan", theirs]),
    ):
        other = best([*NEUROFRI, *words])
        beside = (
            f"{other.seconds / run.seconds:.1f} x with the rig, and {other.seconds / peer.seconds:.1f} x the reading"
        )
        yield Row(work, f"{other.seconds:.2f} s; {other.megabytes:.0f} MB", beside)
    as_aedat2(ours, old)
    reference = seconds(lambda: read_with_dv(theirs))
    for name, path in (("AEDAT 4 (LZ4)", theirs), ("AEDAT 2.0", old)):
        taken = seconds(lambda path=path: read_all(path))
        rate = f"{events / taken / 1e6:.0f} M events/s"
        yield Row(f"Reading {name}", rate, f"{taken / reference:.2f} x dv-processing's time for AEDAT 4")
    if "--quick" not in sys.argv:
        record(ours, rig, 340)
        (taken, longer, _), reading = best([*decode, ours], 2), best([sys.executable, "-c", DV_READS, ours], 2).seconds
        yield Row(
            "A file ten times as long", f"{taken:.1f} s", f"{taken / reading:.1f} x dv-processing only reading it"
        )
        yield Row("Peak memory of that `decode`", f"{run.megabytes:.0f} MB", f"{longer:.0f} MB for ten times as long")


def startup(folder):
    numpy = best([sys.executable, "-c", "import numpy"], 5).seconds
    record(small := folder / "small.aedat4", rig_for("dvs"), 5)
    for work, arguments in (("`--help`", ["--help"]), ("`decode` of a small file", ["decode", small])):
        taken = best([*NEUROFRI, *arguments], 5).seconds
        yield Row(work, f"{taken:.2f} s", f"{taken / numpy:.1f} x importing NumPy")


def prophesee(folder):
    info, batches = emulated(camera_rig(20_000), 10)
    events = join(list(batches))
    array = np.rec.fromarrays([events.t, events.x, events.y, events.on], dtype=faery.EVENTS_DTYPE).view(np.ndarray)
    for version in ("evt2", "evt3"):
        path = folder / f"{version}.raw"
        faery.events_stream_from_array(array, (info.width, info.height)).to_file(path, version=version)
        taken = seconds(lambda path=path: read_all(path))
        peer = seconds(lambda path=path: sum(map(len, faery.events_stream_from_file(path))))
        yield Row(
            f"Reading {version.upper()}",
            f"{len(events) / taken / 1e6:.0f} M events/s",
            f"{taken / peer:.2f} x faery's time",
        )
