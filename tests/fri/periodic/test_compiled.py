"""Each compiled loop beside the plain NumPy that it stands for."""

import numpy as np
import pytest

from neurofri_hw.fri.no_kernel.arrivals import GROUPS, Arrivals
from neurofri_hw.fri.periodic.cells import Cells
from neurofri_hw.fri.periodic.comb import _fit_comb
from neurofri_hw.fri.periodic.match import BINS, _add_scores, coefficients
from neurofri_hw.fri.periodic.periodogram import add_lines
from neurofri_hw.fri.periodic.spectrum import ZERO_PADDING, Signed, spectra
from neurofri_hw.scanning.scene import _tally

COUNT, SPAN = 3000, 2.0
CELLS = Cells(np.arange(12, dtype=np.int32) % 3, 3, 1)
_random = np.random.default_rng(0)
TIMES = np.sort(_random.uniform(0, SPAN, COUNT))
PIXELS = _random.integers(0, 12, COUNT).astype(np.int32)
ON = _random.random(COUNT) < 0.6 + 0.3 * np.sin(2 * np.pi * 7 * TIMES + PIXELS % 3)
EVENTS = Signed(TIMES, 2 * ON.astype(np.int8) - 1, PIXELS)
IN_CELL = CELLS.of[PIXELS] == np.arange(3)[:, None]  # cells x events


def test_add_lines_is_the_fourier_sum_of_each_cell_and_part():
    sums, counts = np.zeros((3, 2), complex), np.zeros(3, np.int64)
    add_lines(EVENTS, CELLS.of, 7.0, 0.8, sums, counts)
    in_part = TIMES[:, None] // 0.8 == np.arange(2)
    assert sums == pytest.approx(IN_CELL * EVENTS.signs * np.exp(2j * np.pi * 7 * TIMES) @ in_part, abs=0.15)
    assert counts.tolist() == IN_CELL.sum(axis=1).tolist()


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
    tallies = np.zeros((3, 12), np.int32)
    _tally(PIXELS, ON, *tallies)
    own = [ON[pixel == PIXELS] for pixel in range(12)]
    assert tallies.T.tolist() == [[len(on), on.sum(), np.diff(on).sum()] for on in own]
