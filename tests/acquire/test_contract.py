"""What every source promises. `pytest tests/acquire/test_contract.py --hardware SOURCE` holds a real device to it."""

from functools import partial

import numpy as np
import pytest

from neurofri_hw import open_source
from neurofri_hw.acquire.opening import open_here
from neurofri_hw.acquire.session import Request
from neurofri_hw.core.events import join
from tests.devices.fake_camera import FakeCamera, plug_in
from tests.draws import rig_for
from tests.recordings import test_old_aedat as old
from tests.recordings import test_prophesee
from tests.recordings.test_aedat4 import STORED
from tests.streams import read, rows

DURATION_S = 0.4
RIGS = {
    "ideal": rig_for("ideal"),
    "board": rig_for("board"),
    "dvs": rig_for("dvs"),
    "edvs": rig_for("dvs", emulator={"camera": "edvs"}),
}
FILES = {
    "aedat 2": old.V2 + old.CHIP + old.davis(old.EVENTS),
    "aedat 3": old.V3 + old.polarity(old.EVENTS),
    "raw": test_prophesee.evt2(test_prophesee.EVENTS),
}
KINDS = [*(f"emulated {name}" for name in RIGS), "served board", "served dvs", "served edvs", *FILES]


def pytest_generate_tests(metafunc):
    hardware = ["hardware"] * bool(metafunc.config.getoption("--hardware"))
    metafunc.parametrize("kind", [*KINDS, "recording-1.aedat4", "recording-1.csv", "fake camera", *hardware])


@pytest.fixture
def opener(kind, request, serve, tmp_path, monkeypatch):
    how, _, name = kind.partition(" ")
    if kind == "hardware":
        return partial(open_source, request.config.getoption("--hardware"))
    if how in ("emulated", "served"):
        return partial(open_source, "emu:" if how == "emulated" else serve(RIGS[name])[1], RIGS[name])
    if kind == "fake camera":  # in this process, where the fake is

        def open_fake(**options):
            camera = plug_in(monkeypatch, FakeCamera("DAVIS"))
            camera.packets = [[(5000 * n + k, k, n, k % 2) for k in range(9)] for n in range(200)]
            return open_here(Request("dv:", **options))

        return open_fake
    if kind in FILES:
        (tmp_path / "file").write_bytes(FILES[kind])
    return partial(open_source, tmp_path / "file" if kind in FILES else STORED / kind)


def test_batches_are_sound_end_on_time_and_are_recorded_whole(opener, kind, tmp_path):
    with opener(duration=DURATION_S, record=tmp_path / "a.aedat4") as source:
        batches, info = list(source), source.info
    promised = -np.inf
    for batch in batches:
        assert [column.dtype for column in (batch.t, batch.x, batch.y, batch.on)] == [
            np.int64,
            np.int16,
            np.int16,
            bool,
        ]
        assert (np.diff(batch.t) >= 0).all() and (batch.t >= promised).all()
        assert ((batch.x >= 0) & (batch.x < info.width) & (batch.y >= 0) & (batch.y < info.height)).all()
        promised = promised if batch.reached is None else max(promised, batch.reached)
    events, back = join(batches), read(tmp_path / "a.aedat4")[0]
    assert promised > -np.inf and (len(events) or kind == "hardware")  # a real board's input may be steady
    assert not len(events) or np.ptp(events.t) < DURATION_S * info.ticks_per_second
    assert (rows(back), back.triggers, back.gaps) == (rows(events), events.triggers, events.gaps)


def test_it_can_be_left_early_closed_twice_and_opened_again(opener, kind):
    described = []
    for _ in range(2):
        with opener() as source:
            next(batch for batch in source if batch.reached is not None)
            described.append((source.info.format, source.info.width, source.info.height))
        source.close()
    assert described[0] == described[1]
