"""The shortcuts for very many pixels, each against the long way."""

import numpy as np
import pytest

from neurofri_hw import decode
from neurofri_hw.core.compiling import compiled
from neurofri_hw.fri.series.camera import signals
from neurofri_hw.fri.series.camera.noise import Noise, weigh_group
from neurofri_hw.fri.series.camera.priors import Terms
from neurofri_hw.fri.series.camera.simd import Sides, Single, blank_buffers, weigh_pixel
from neurofri_hw.rig.to_plan import decoder_for
from neurofri_hw.stimulus.signal import stimulus_of
from neurofri_hw.stream.windows import windows_of
from tests.draws import rig_for
from tests.streams import DELAYS, STIMULUS, read

PER_PIXEL = {"regions": [[0, 0, 8, 8]], "mode": "mimo", "per_pixel": True}
NOISE = Noise(0.004, 0.5, 0.15)
FIELDS = "amplitudes", "amplitude_std"


def windows(duration, **sections):
    rig = rig_for("dvs", window={"start": 0}, **sections)
    events, info, _ = read("emu:", rig, duration=duration)
    return list(windows_of([events], decoder_for(rig, info)))[1:-1]


@compiled
def with_simd(rises, slopes, on, noise):
    buffers = blank_buffers(len(rises))
    for i in range(len(rises)):
        buffers.ends[i + 1], buffers.end_slopes[i + 1], buffers.on[i + 1] = rises[i], slopes[i], on[i]
    offsets, plausible = weigh_pixel(buffers, len(rises), Sides(Single(0.19), Single(0.21)), 0.0, noise)
    return buffers.weights[1:], offsets, plausible


@compiled
def in_a_group(errors, steepness, weights, step, noise):
    return weigh_group(errors, steepness, weights, step, noise, True)[0]


@pytest.mark.parametrize(("count", "on_threshold"), [(5, 0.23), (32, 0.18), (77, 0.23), (40, 0.7)])
def test_the_simd_weights_are_the_plain_ones(count, on_threshold):
    random = np.random.default_rng(count)
    on, slopes = np.arange(count) % 3 > 0, random.normal(size=count)
    rises = np.where(on, on_threshold, -0.2) + 0.004 * random.standard_t(2, count)
    weights, offsets, plausible = with_simd(rises, slopes, on, NOISE)
    assert not weights[count:].any() and plausible == (1, on_threshold < 0.5)
    for side, step in enumerate((-0.19, 0.21)):
        mine, expected = on == side, np.empty((on == side).sum())
        offset = in_a_group(rises[mine] - step, slopes[mine] ** 2, expected, step, NOISE)
        assert offsets[side] == pytest.approx(offset, abs=1e-6)
        assert weights[:count][mine] * plausible[side] == pytest.approx(expected, abs=1e-4)


def test_the_step_with_all_pixels_is_steadier_than_the_subsample(monkeypatch):
    def scatter():
        found = windows(1.65, channels={"regions": [[0, 0, 64, 32]]}, emulator={"size": None}, stimulus=STIMULUS)
        return np.sqrt(np.var([window.estimate.delays for window in found], axis=0).mean())

    with_all = scatter()
    monkeypatch.setattr(signals, "_newton_step", lambda *given: 1.0)
    assert with_all < scatter() / 2


@pytest.mark.parametrize("light", ["log", "linear"])
@pytest.mark.parametrize("delays", [DELAYS, [*DELAYS[:-1], 0.087], [0.004, 0.021, 0.052, 0.071, 0.093]])
def test_a_start_from_the_last_window_does_not_hold_back_a_signal_that_changed(delays, light):
    before, after = (
        windows(0.35, channels=PER_PIXEL, sensor={"light": light, "threshold": 0.12}, stimulus={"delays": one})[number]
        for number, one in enumerate((DELAYS, delays))
    )
    earlier, later = (signals.CameraWindow(one.problem, one.observation) for one in (before, after))
    warm, cold = later.fit(Terms.NONE, earlier.fit(Terms.NONE)), later.fit(Terms.NONE)
    sound, size = (cold.reports["dof"] > 0) & (cold.reports["noise"] < 0.1), cold.unknowns.shape[1]
    apart = np.einsum("sij,sj->si", cold.factors[:, :size, :size], warm.unknowns - cold.unknowns)[sound]
    chi_squared = (apart**2).sum(axis=1) / cold.reports["variance"][sound]
    assert sound.mean() > 0.7 and chi_squared.any() and np.quantile(chi_squared, 0.9) < 4


def test_the_threads_change_nothing(monkeypatch):
    def numbers():
        return [np.append(one.estimate.delays, one.estimate.amplitudes) for one in windows(0.45, **sections)]

    sections = {"channels": {**PER_PIXEL, "regions": [[0, 0, 16, 16]]}, "emulator": {"size": None}}
    together = numbers()
    monkeypatch.setattr(signals, "in_parts", lambda work, count, worth_it: [work(slice(0, count))])
    assert together and np.array_equal(together, numbers(), equal_nan=True)


def test_a_pixel_with_few_spare_increments_keeps_its_amplitudes():
    """Alone, about one such fit in a thousand discards its spare increments, and its amplitudes shrink towards zero."""
    channels = {**PER_PIXEL, "regions": [[0, 0, 32, 32]]}
    rig = rig_for("dvs", channels=channels, emulator={"size": None})
    results, truth = list(decode("emu:", rig, duration=2.0)), stimulus_of(rig).amplitudes
    amplitudes, stds = (np.array([getattr(one, name) for one in results], float) for name in FIELDS)
    assert np.isfinite(amplitudes).mean() > 0.5
    assert np.nanmax(np.abs(amplitudes - truth) / stds) < 5.5 and not (np.median(amplitudes / truth, -1) < 0.6).any()
