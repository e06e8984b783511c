"""What real pixels do that the plain model lacks."""

import numpy as np
import pytest

from firmware_sim.dvs import PixelArray, PixelModel
from firmware_sim.waveform import Periodic
from neurofri_hw import fri
from neurofri_hw.bench.runner import run_draw
from neurofri_hw.core.events import EventBatch, SourceInfo, join
from tests.draws import rig_for
from tests.streams import DELAYS, STIMULUS, decoded, spacing_error

RIG = rig_for("dvs", channels={"regions": [[0, 0, 8, 8]]}, window={"start": 0})
HALF_QUIET = [0.006, 0.018, 0.030, 0.043, 0.055], [-0.86, 0.57, 0.66, 0.97, -0.98]


def log_light(delays, amplitudes):
    values = fri.Signal(fri.Dirac(), 0.1, delays, amplitudes).filtered(8)(np.arange(10_000) / 1e5)
    return 2.5 * (values - values.mean()) / np.ptp(values)


def seen(light, **pixel):
    pixels = PixelArray(PixelModel(0.21, 0.19, **pixel), Periodic(light[None], 0.1), np.zeros((8, 8), int), 0)
    events = join([EventBatch(*pixels.advance()) for _ in range(91)])
    return decoded([events], RIG, SourceInfo("", "", None, 8, 8))[1:9]


def test_a_photoreceptor_that_is_slower_in_the_dark():
    light, response = log_light(DELAYS, STIMULUS["amplitudes"]), [0.0]
    for value in np.tile(light, 2):  # steps of 10 us, and a lag of 60 us at the mean
        response.append(response[-1] - (value - response[-1]) * np.expm1(-np.exp(value) / 6))
    for result in seen(np.array(response[-10_000:]), cutoff=1e6, noise=0.01):
        assert result.ok and spacing_error(result.delays_s) < 1.5e-5


@pytest.mark.parametrize("shift", [0, 0.02, 0.044])
def test_a_long_silence_with_stray_events_in_it_wherever_the_window_is_cut(shift):
    delays = np.array(HALF_QUIET[0]) + shift
    for result in seen(log_light(delays, HALF_QUIET[1]), shot_rate=0.5):
        assert result.ok and spacing_error(result.delays_s, delays) < 5e-5


@pytest.mark.parametrize("draw", [33, 42, 222])
def test_signals_that_half_the_period_hides_give_no_wrong_ok(draw):
    run = run_draw(rig_for("dvs", sensor={"light": "linear"}), "emu:", draw)
    assert len(run.results) >= 8
    for found in run.comparisons:
        assert (np.abs(found.delay_errors) < 6 * np.array(found.result.delay_std_s)[found.order]).all()


def test_a_close_pair_that_one_pixel_cannot_tell_from_a_single_innovation_is_ambiguous():
    rig = rig_for("dvs", channels={"regions": [[4, 4, 1, 1]]}, stimulus={"swing": 3}, source={"duration": 0.33})
    assert [result.status for result in run_draw(rig, "emu:", 429).results[:2]] == ["ambiguous"] * 2
