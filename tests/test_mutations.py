"""Cut and mutated input to each parser ends in sound events or in our own error, in bounded memory.

That no loss is silent is tested in recordings/test_losses.py.
"""

import tracemalloc
from contextlib import contextmanager, suppress
from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from neurofri_hw import NeurofriError, load_rig, open_source
from neurofri_hw.devices.board.frames import FrameReader
from neurofri_hw.devices.board.link import Deframer
from neurofri_hw.devices.edvs.records import RecordReader
from neurofri_hw.recordings.waveform import read_waveform
from tests.devices.test_edvs import records
from tests.firmware_sim.sessions import by_twin, signal_session
from tests.needs import ROOT
from tests.recordings import test_aedat4, test_text
from tests.recordings import test_old_aedat as old

SAMPLES = ["2.0", "headless", "3.1", "NONE", "LZ4", "ZSTD", "ours", "csv", "dates", "utf-16"]
ODD = [b"\xff\xff\xff\x7f", b"\xff" * 8, bytes(8), b"\n", b"#", b"-", b",", b"e99", b"nan", b"9" * 25, b'"', b"\xc0"]
places = st.floats(0, 1) | st.floats(0, 0.05)
mutations = st.lists(
    st.tuples(places, st.sampled_from([0, 1, 4, 8, 50, 10**6]), st.binary(max_size=8) | st.sampled_from(ODD)),
    min_size=1,
    max_size=4,
)


def mutated(data, changes):
    """Each change replaces some bytes by others; one of as many bytes leaves the rest in place."""
    for share, removed, added in changes:
        place = int(share * len(data))
        data = data[:place] + added + data[place + (len(added) if removed == 4 else removed) :]
    return data


@contextmanager
def bounded(megabytes=40):
    tracemalloc.start()
    try:
        with suppress(NeurofriError):
            yield
        assert tracemalloc.get_traced_memory()[1] < megabytes << 20
    finally:
        tracemalloc.stop()


@cache
def sample(name, folder):
    if name in ("NONE", "LZ4", "ZSTD"):
        return test_aedat4.by_dv(folder / "a.aedat4", name, events=test_aedat4.EVENTS[:150]).read_bytes()
    return {
        "2.0": old.V2 + old.CHIP + old.END + old.davis(old.EVENTS),
        "headless": old.davis(old.EVENTS),
        "3.1": old.V3 + old.polarity(old.EVENTS[:9]) + old.packet(0, [(5, 1100)]) + old.polarity(old.EVENTS[9:30]),
        "ours": (test_aedat4.STORED / "recording-1.aedat4").read_bytes(),
        "csv": (test_aedat4.STORED / "recording-1.csv").read_bytes()[:1500].rpartition(b"\n")[0] + b"\n",
        "dates": test_text.table("170000000{s} {x} {y} {p}").encode(),
        "utf-16": test_text.table("{comma};{x};{y};{word}").encode("utf-16"),
    }[name]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("mutations")


@pytest.mark.parametrize("name", SAMPLES)
@given(changes=mutations)
def test_files(folder, name, changes):
    (folder / "mutant").write_bytes(mutated(sample(name, folder), changes))
    with bounded(), open_source(folder / "mutant") as source:
        for batch in source:
            assert (np.diff(batch.t) >= 0).all()
            assert (
                (batch.x >= 0) & (batch.x < source.info.width) & (batch.y >= 0) & (batch.y < source.info.height)
            ).all()


@given(changes=mutations)
def test_rigs(folder, changes):
    (folder / "mutant.toml").write_bytes(mutated((ROOT / "rigs" / "davis-led-mimo.toml").read_bytes(), changes))
    with bounded():
        assert load_rig(folder / "mutant.toml").signal.model == "dirac"


@given(changes=mutations)
def test_waveforms(folder, changes):
    (folder / "mutant.csv").write_bytes(mutated((ROOT / "rigs" / "echo-pulse.csv").read_bytes(), changes))
    with bounded():
        assert (np.diff(read_waveform(folder / "mutant.csv").times) > 0).all()


@cache
def board_bytes():
    return by_twin(session := signal_session("fri", 2, 600)), session[0]


@given(changes=mutations, resealed=st.booleans())
def test_board_frames(changes, resealed):
    """With `resealed`, the damage is inside frames whose CRC is sound."""
    data, run = board_bytes()
    frames = (
        [mutated(f, changes)[:200] for f in Deframer().push(data)]
        if resealed
        else Deframer().push(mutated(data, changes))
    )
    with bounded():
        batch = FrameReader(run.thresholds, run.slot_us, 9, run.clock_us, 0, lambda *_: None).take(frames)
        assert batch is None or (np.diff(batch.t) >= 0).all()


@given(changes=mutations)
def test_edvs_records(changes):
    with bounded():
        for batch in RecordReader().push(mutated(records(range(0, 9000, 30)), changes)):
            assert (np.diff(batch.t) >= 0).all() and batch.x.max() < 128 and batch.y.max() < 128
