"""Each compiled loop beside the plain NumPy that it stands for."""

import numpy as np
import pytest

from neurofri_hw.core.events import EventBatch, SourceInfo
from neurofri_hw.fri.no_kernel.arrivals import GROUPS, Arrivals
from neurofri_hw.fri.periodic.cells import Cells
from neurofri_hw.fri.periodic.comb import _fit_comb
from neurofri_hw.fri.periodic.match import BINS, _add_scores, coefficients
from neurofri_hw.fri.periodic.periodogram import add_lines
from neurofri_hw.fri.periodic.spectrum import ZERO_PADDING, Signed, _beside, lines_in, spectra
from neurofri_hw.scanning.lights import _add_between
from neurofri_hw.scanning.scene import Scene, tallies_of

COUNT, SPAN = 3000, 2.0
CELLS = Cells(np.arange(12, dtype=np.int32) % 3, 3, 1)
_random = np.random.default_rng(0)
TIMES = np.sort(_random.uniform(0, SPAN, COUNT))
PIXELS = _random.integers(0, 12, COUNT).astype(np.int32)
ON = _random.random(COUNT) < 0.6 + 0.3 * np.sin(2 * np.pi * 7 * TIMES + PIXELS % 3)
EVENTS = Signed(TIMES, 2 * ON.astype(np.int8) - 1, PIXELS)
BATCH = EventBatch.of(1e6 * TIMES, PIXELS % 4, PIXELS // 4, ON)
IN_CELL = CELLS.of[PIXELS] == np.arange(3)[:, None]  # cells x events


def test_add_lines_is_the_fourier_sum_of_each_cell_and_part():
    sums, counts = np.zeros((3, 2), complex), np.zeros(3, np.int64)
    add_lines(EVENTS, CELLS.of, 7.0, 0.1, 0.8, sums, counts)
    times = TIMES - 0.1
    in_part = times[:, None] // 0.8 == np.arange(2)
    assert sums == pytest.approx(IN_CELL * EVENTS.signs * np.exp(2j * np.pi * 7 * times) @ in_part, abs=0.15)
    assert counts.tolist() == IN_CELL[:, times >= 0].sum(axis=1).tolist()


def test_pooled_events_that_share_a_stamp_all_count():
    stamped, sums, counts = EVENTS._replace(times=TIMES.round(2)), np.zeros((1, 1), complex), np.zeros(1, np.int64)
    add_lines(stamped, np.zeros(12, np.int32), 7.0, 0.0, np.inf, sums, counts)
    assert sums[0, 0] == pytest.approx(EVENTS.signs @ np.exp(2j * np.pi * 7 * stamped.times), abs=0.5)
    assert counts[0] == COUNT


@pytest.mark.parametrize("cells", [1, 3, 12])
def test_passing_over_hopeless_peaks_loses_no_line(cells):
    rows = spectra(EVENTS, Cells(np.arange(12, dtype=np.int32) % cells, cells, 1), SPAN, 2048)
    every = lines_in(rows, 500, risk=2.0)
    for risk in np.quantile(every.chances, [0.1, 0.5]) * 1.001:
        np.testing.assert_allclose(lines_in(rows, 500, risk), every.chosen(every.chances < risk), rtol=1e-5)


def test_the_power_beside_a_peak_is_the_greatest_outside_its_lobe():
    power, peaks = np.random.default_rng(0).random(256), np.arange(6, 255)
    sides = [np.r_[0, power[n - round(n / 4) : n - 4], power[n + 5 : n + round(n / 4) + 1]] for n in peaks]
    assert _beside(power, peaks).tolist() == list(map(max, sides))


def test_spectra_are_tapered_fourier_sums_in_units_of_chance():
    rows, cycles = spectra(EVENTS, CELLS, SPAN, 2048), np.arange(4 * ZERO_PADDING, 40 * ZERO_PADDING) / ZERO_PADDING
    tapered = IN_CELL * np.sin(np.pi * TIMES / SPAN) ** 2
    sums = tapered * EVENTS.signs @ np.exp(-2j * np.pi * np.outer(TIMES / SPAN, cycles))
    plain = sums / np.linalg.norm(tapered, axis=1, keepdims=True)
    assert rows[:, 4 * ZERO_PADDING : 40 * ZERO_PADDING] == pytest.approx(plain, abs=0.04)


def test_coefficients_are_the_fourier_series_of_each_cell_and_polarity():
    window = Arrivals(TIMES, ON, PIXELS, (0.0, SPAN), 0.0, 1 / 7, 14)
    members = IN_CELL[:, None] & (np.arange(2)[:, None] == ON)
    plain = members @ np.exp(-2j * np.pi * 7 * np.outer(TIMES, np.arange(5)))
    shared = np.sinc(np.arange(5) / BINS) ** 2  # the response of sharing each event between two bins
    assert coefficients(window, CELLS, 5) == pytest.approx(plain * shared, abs=0.2)


def test_scores_are_sums_of_the_interpolated_filter_and_its_slope():
    places, tables = TIMES * BINS, np.random.default_rng(1).normal(size=(2, 6, BINS)).astype(np.float32)
    group_of, signal_of = np.arange(12, dtype=np.int8), np.arange(12, dtype=np.int32) // 6
    by_cell, by_group, by_signal = np.zeros(3), np.zeros((2, GROUPS)), np.zeros((2, 2))
    owners = CELLS.of, group_of, signal_of
    squares, centre = _add_scores(places, ON, PIXELS, owners, tables, by_cell, by_group, by_signal)
    every_row = np.apply_along_axis(lambda row: np.interp(places, np.arange(BINS), row, period=BINS), 2, tables)
    values, slopes = every_row[:, 2 * CELLS.of[PIXELS] + ON, np.arange(COUNT)]
    assert by_cell == pytest.approx(IN_CELL @ slopes)
    assert by_group == pytest.approx(np.array([np.bincount(group_of[PIXELS], one, GROUPS) for one in (slopes, None)]))
    assert by_signal == pytest.approx(np.array([np.bincount(signal_of[PIXELS], one) for one in (values, values**2)]))
    assert (squares, centre) == pytest.approx((slopes @ slopes, np.average(TIMES, weights=slopes**2)))


def test_a_comb_is_the_weighted_fit_of_the_lines_on_its_teeth():
    frequencies, powers, teeth = np.array([10.05, 15.0, 19.9, 30.1]), np.array([1.0, 9, 4, 2]), np.empty(4, np.int64)
    spacing = _fit_comb(frequencies, powers, 19.9, 2, teeth)
    assert teeth.tolist() == [1, 0, 2, 3]
    assert spacing == pytest.approx(powers * teeth @ frequencies / (powers @ teeth**2))
    assert _fit_comb(frequencies, powers, 19.9, 7, teeth) == 0


def test_the_tally_counts_each_pixels_events_and_changes_of_polarity():
    tallies = np.reshape(tallies_of(BATCH), (3, 12))
    own = [ON[pixel == PIXELS] for pixel in range(12)]
    assert tallies.T.tolist() == [[len(on), on.sum(), np.diff(on).sum()] for on in own]


def test_a_scene_gives_the_events_inside_a_mask():
    mask = np.arange(12).reshape(3, 4) % 5 == 1
    inside, kept = Scene(BATCH, SourceInfo("", "", None, 4, 3)).inside(mask), mask.ravel()[PIXELS]
    np.testing.assert_allclose(inside, [(BATCH.t[kept] - BATCH.t[0]) / 1e6, EVENTS.signs[kept], PIXELS[kept]])


def test_signs_are_summed_between_borders():
    borders, net = np.array([0, 0, 700, 701, COUNT]), np.zeros(4)
    _add_between(EVENTS.signs, borders, net)
    assert net.tolist() == [part.sum() for part in np.split(EVENTS.signs, borders[1:-1])]
