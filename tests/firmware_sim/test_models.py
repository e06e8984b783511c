"""The analog front end and the DVS pixel."""

import struct
from dataclasses import replace

import numpy as np
import pytest

from firmware_sim.analog import Analog, FrontEnd
from firmware_sim.board import Board
from firmware_sim.dvs import PixelArray, PixelModel
from firmware_sim.waveform import Periodic
from tests.firmware_sim.sessions import command

CLEAN = PixelModel(0.2, 0.1, 0, 0, 1e7, 0, 0, 0, 0, 0, 0)
PHASES = np.arange(4000) / 4000
TRIANGLE = Periodic(8.3 * np.abs(PHASES - 0.5)[None], 0.2)  # 41.5 a second, falling first


def codes(analog, frequency=10):
    board, wave = Board(), Periodic(512 + 300 * np.sin(2 * np.pi * PHASES)[None], 1 / frequency)
    board.receive(command(2, 1, struct.pack("<BB4HBHH", 1, 100, 16, 0, 0, 0, 0, 0, 0)))
    return FrontEnd(analog, wave, np.random.default_rng(0)).convert(board, 10_000)


def test_the_front_end():
    plain, quiet = codes(Analog(noise=0)), Analog(noise=0)
    assert np.abs(codes(replace(quiet, gain=0.5, offset=30)) - (542 + (plain - 512) / 2)).max() <= 1
    assert np.std(codes(Analog(noise=3)) - plain) == pytest.approx(3, rel=0.05)
    assert codes(replace(quiet, gain=2))[[250, 750]].tolist() == [1023, 0]
    assert np.abs(codes(replace(quiet, clock_error=0.01))[::101] - plain[:10_000:100]).max() <= 1
    assert np.ptp(codes(replace(quiet, cutoff=10))) == pytest.approx(600 / np.sqrt(2), abs=2)


def simulate(model, pixels=1, light=TRIANGLE, lit=0, seconds=1, seed=0):
    array = PixelArray(model, light, np.full((1, pixels), lit), seed)
    return [np.concatenate(column) for column in zip(*(array.advance() for _ in range(100 * seconds)))]


@pytest.mark.parametrize("dead_us", [0, 500])
def test_unequal_thresholds_and_a_dead_time_that_loses_signal(dead_us):
    t, _, _, on = simulate(replace(CLEAN, refractory=dead_us * 1e-6))
    for polarity, threshold in ((True, 0.2), (False, 0.1)):
        assert np.median(np.diff(t)[on[1:] == polarity]) == pytest.approx(1e6 * threshold / 41.5 + dead_us, abs=1.5)


def test_latency_jitter_and_loss():
    clean = simulate(CLEAN, 50)[0]
    assert set(simulate(replace(CLEAN, latency=200e-6), 50)[0][:100] - clean[:100]) == {200}
    t, _, _, on = simulate(replace(CLEAN, latency=200e-6, jitter=20e-6))
    steps = np.diff(t)[on[1:] & on[:-1]]
    assert np.std(steps) == pytest.approx(20 * np.sqrt(2), rel=0.25)
    assert len(simulate(replace(CLEAN, loss=0.2), 50)[0]) / len(clean) == pytest.approx(0.8, abs=0.02)


def test_mismatch_and_bandwidth():
    _, x, _, on = simulate(replace(CLEAN, mismatch=0.1), 400)
    assert np.std(np.log(np.bincount(x[~on]))) == pytest.approx(0.1, rel=0.2)
    sine = Periodic(3 * np.sin(2 * np.pi * PHASES)[None], 0.1)
    fast, slow = (len(simulate(replace(CLEAN, cutoff=cutoff), light=sine)[0]) for cutoff in (1e6, 10))
    assert slow / fast == pytest.approx(np.sqrt(0.5), abs=0.03)


def test_leak_shot_noise_and_hot_pixels():
    leak, shot = (simulate(replace(CLEAN, **{key: 3}), 1000, lit=-1)[3] for key in ("leak_rate", "shot_rate"))
    assert leak.all() and len(leak) == pytest.approx(3000, rel=0.1)
    assert shot.mean() == pytest.approx(0.5, abs=0.05) and len(shot) == pytest.approx(3000, rel=0.1)
    assert (np.bincount(simulate(replace(CLEAN, hot_share=0.05), 1000, lit=-1)[1]) > 60).sum() == pytest.approx(
        50, abs=20
    )


def test_it_is_seeded_and_in_time_order():
    first, again, other = (simulate(PixelModel(), 20, seed=seed)[0] for seed in (1, 1, 2))
    assert first.tolist() == again.tolist() != other.tolist() and (np.diff(first) >= 0).all()
