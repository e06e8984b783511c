import errno
from itertools import islice

import numpy as np
import pytest
import serial

from firmware_sim import board as twin
from firmware_sim.serial_device import InProcessPort
from neurofri_hw import DeviceError, check_rig, decode, open_source
from neurofri_hw.acquire.emulation import serial_device
from neurofri_hw.core.events import join
from neurofri_hw.devices.board.driver import BoardSettings, BoardSource
from neurofri_hw.devices.serial_port import SerialPort
from neurofri_hw.rig.load import rig_text
from neurofri_hw.stimulus.board_setup import board_settings
from neurofri_hw.stimulus.signal import stimulus_of
from tests.draws import rig_for
from tests.streams import DELAYS, STIMULUS, decoded, read, rows

PLAIN = BoardSettings((16,), 100)


def board_rig(**changes):
    return rig_for("board", **{"stimulus": STIMULUS, "window": {"start": "trigger"}} | changes)


def device(rig=None, draw=0):
    return serial_device(rig := rig or board_rig(), stimulus_of(rig), draw)


class Stranger:
    def __init__(self, says):
        self.says = says

    def write(self, data):
        pass

    def advance(self, seconds):
        return self.says


class Booting:
    """An Arduino that opening the port has reset: stale bytes, then a bootloader that ignores us."""

    def __init__(self, board):
        self.board, self.elapsed = board, 0.0

    def write(self, data):
        if self.elapsed > 1.8:
            self.board.write(data)

    def advance(self, seconds):
        self.elapsed += seconds
        return self.board.advance(seconds) if self.elapsed > 1.8 else b"\xc0\x90\x07stale\xdb" * (self.elapsed < 0.1)


def first_events(board, settings=PLAIN):
    batch = join(list(islice(BoardSource(InProcessPort(board), "board:X", settings), 8)))
    assert len(batch) > 200 and not batch.gaps
    return batch


def test_the_reset_on_open_and_stale_bytes():
    assert rows(first_events(Booting(device())))[:200] == rows(first_events(device()))[:200]


def test_a_board_that_is_already_streaming():
    first_events(board := device(), BoardSettings((5, 9), 200))
    assert not first_events(board).x.any()


def test_the_clock_wraps():
    start = 2**32 - 150_000
    wrapped, plain = first_events(device(), BoardSettings((16,), 100, first_clock_us=start)), first_events(device())
    assert (wrapped.t - start).tolist() == plain.t.tolist() and wrapped.t[-1] > 2**32


@pytest.mark.parametrize(("says", "words"), [(b"", "does not answer"), (b"Hello\r\n", "not as our firmware does")])
def test_a_device_without_our_firmware(says, words):
    with pytest.raises(DeviceError, match=f"{words}.*neurofri flash"):
        BoardSource(InProcessPort(Stranger(says)), "board:X", PLAIN)


def test_another_protocol_version(monkeypatch):
    monkeypatch.setattr(twin, "IDENTITY", b"NFRI\x02" + twin.IDENTITY[5:])
    with pytest.raises(DeviceError, match="protocol version 2, not 1"):
        BoardSource(InProcessPort(device()), "board:X", PLAIN)


def test_no_such_port(cli, tmp_path):
    cli("info", f"board:{tmp_path / 'ttyNone'}").refused("no such serial port", "neurofri devices")


def test_no_permission(monkeypatch):
    def refuse(*arguments, **options):
        raise serial.SerialException(errno.EACCES, "could not open port")

    monkeypatch.setattr(serial, "Serial", refuse)
    with pytest.raises(DeviceError, match="dialout"):
        SerialPort("X", 9600)


def test_a_served_board_is_busy_while_it_is_read_and_can_be_unplugged(serve, cli):
    server, name = serve(rig := board_rig())
    with open_source(name, rig) as source:
        results = decode(source, rig)
        np.testing.assert_allclose(next(results).delays_s, DELAYS, atol=2e-5)
        cli("info", name).refused("busy")
        server.kill()
        with pytest.raises(DeviceError, match="unplugged"):
            list(results)


def test_a_rig_runs_unchanged_on_a_port(serve):
    rig = board_rig(sensor={"cutoff": 339, "inputs": 2}, channels={"mode": "mimo"}, stimulus={"delays": DELAYS})
    assert len(check_rig(rig, serve(rig)[1])) >= 8


def test_clipping_is_reported():
    events, info, warnings = read("emu:", rig := board_rig(emulator={"gain": 1.6}))
    assert "input 0 clipped" in warnings
    for result in decoded([events], rig, info):  # the events between the rails are still true samples
        assert not result.ok or np.allclose(result.delays_s, DELAYS, atol=5e-5)


def test_an_overrun_is_reported():
    events, info, warnings = read("emu:", rig := board_rig(sensor={"threshold": 1}))
    assert "overran" in warnings and {result.status for result in decoded([events], rig, info)[:-1]} == {"gap"}


def run_with_faults(rig, draw):
    line, batches = device(rig, draw), []
    source = BoardSource(InProcessPort(line), "board:X", board_settings(rig, stimulus_of(rig)))
    try:
        for batch in source:
            batches.append(batch)
            if (batch.reached or 0) > 10_000_000:
                break
    except DeviceError as error:
        assert rig.emulator.unplug_after and "unplugged" in str(error)
    return line.injected, join(batches), decoded(batches, rig, source.info)


@pytest.mark.slow
def test_ten_thousand_faults_invent_nothing_and_give_no_wrong_ok():
    signal, faults, good = stimulus_of(board_rig()), 0, 0
    for draw in range(10**4):
        mishap = [{}, {"reboot_after": 1 + draw / 40}, {"unplug_after": 4 + draw / 40}][draw % 3]
        rig = board_rig(emulator={"loss": (2e-4, 5e-4, 1e-3, 3e-3)[draw % 4], **mishap})
        injected, events, results = run_with_faults(rig, draw)
        # Every event lies on the signal, at the level that it claims.
        offsets = events.level - signal(events.t / 1e6)[0]
        assert np.ptp(offsets) < 8, rig_text(rig)
        for result in (result for result in results if result.ok):
            assert (np.abs(np.array(result.delays_s) - DELAYS) < 6 * np.array(result.delay_std_s)).all()
        if draw % 4 == 0:
            assert any(result.ok for result in results[-10:]), "decoding did not resume"
        faults, good = faults + injected, good + sum(result.ok for result in results)
        if faults >= 10_000:
            break
    assert faults >= 10_000 and good > 1000
