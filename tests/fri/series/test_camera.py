"""What real pixels do that the plain model lacks."""

import numpy as np
import pytest

from firmware_sim.dvs import PixelArray, PixelModel
from firmware_sim.waveform import Periodic
from neurofri_hw import fri
from neurofri_hw.core.events import EventBatch, SourceInfo, join
from tests.draws import emulator_trial, rig_for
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


LINEAR, ONE_PIXEL = {"sensor": {"light": "linear"}}, {"channels": {"regions": [[4, 4, 1, 1]]}}


@pytest.mark.parametrize(
    ("delays_ms", "amplitudes", "sections", "is_ambiguous"),
    [
        ([33.5, 42.9, 49.3, 64.9, 75.9], [-0.86, 0.81, 0.64, 1.0, -0.91], LINEAR, False),
        ([1.6, 8.7, 19.0, 29.1, 89.1], [0.79, -0.59, -0.69, -1.0, -0.84], {}, False),
        ([3.4, 10.4, 20.3, 32.4, 39.5], [0.55, -0.55, -0.57, 1.0, -0.72], LINEAR, True),
        ([14.3, 20.5, 32.2, 40.4, 46.6], [0.95, 0.85, -1.0, -0.77, -0.79], LINEAR, True),
        ([16.2, 29.4, 35.7, 41.9, 56.7], [-0.68, -1.0, -0.61, 0.89, -0.81], ONE_PIXEL, True),
    ],
)
def test_a_signal_that_is_silent_for_half_the_period_is_right_or_refused(delays_ms, amplitudes, sections, is_ambiguous):
    stimulus = {"delays": [delay / 1e3 for delay in delays_ms], "amplitudes": amplitudes}
    stimulus |= {"swing": 3} if sections is ONE_PIXEL else {}
    tally = emulator_trial(rig_for("dvs", stimulus=stimulus, **sections), 6)
    assert not tally.wild
    assert any("two different signals" in reason for reason in tally.refusals) == is_ambiguous
    assert tally.ok_share < 0.5 if is_ambiguous else tally.ok_share == 1
