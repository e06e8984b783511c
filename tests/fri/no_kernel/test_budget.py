"""The terms of an edge's variance, from edges whose times and errors are given."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import signal

from neurofri_hw.fri.edges import variance
from neurofri_hw.fri.edges.variance import LATENCY_BY_SIZE, LATENCY_WANDER, Variances, bit_length, scatter_about_lines
from neurofri_hw.fri.no_kernel.noise import REMEMBERED_FITS, Measured, disagreement
from neurofri_hw.fri.no_kernel.quantisation import Quantisation
from tests.fri.no_kernel.test_verdict import edges_of

TICK, RISE, STEP, POISSON = 0.01, 80e-6, 20e-6, 1e-6**2
ROUNDING = (STEP * STEP / RISE) ** 2 / 12
BY_THE_SENSOR = ROUNDING + (LATENCY_WANDER * RISE) ** 2


def learned(repeats=True, step=STEP, grid=False, sizes=False, each=1):
    quantisation = Quantisation(step, step if grid else 2 * step)
    finder = SimpleNamespace(rises=[3 * RISE, RISE], quantisation=quantisation, repeats=repeats)
    return SimpleNamespace(finder=finder, edges=[0, 4], usual_counts=[0, each], has_several_sizes=sizes)


def window(start, period=TICK / 2):
    return SimpleNamespace(start=start, period=period, folds=2)


def budget(errors, ticks=None, groups=False, **light):
    """Of the ON edges, one to a window; and the factor by which their groups of pixels disagree."""
    edges = edges_of(len(errors), delay=0.003 + np.asarray(errors), variance=POISSON)
    if groups:
        edges["members"], edges["pulls"] = 5, np.random.default_rng(0).normal(0, 0.4e-6, edges["pulls"].shape)
    windows = [window(TICK * tick) for tick in (range(len(errors)) if ticks is None else ticks)]
    found = Variances(learned(**light), windows, np.split(edges, len(edges))).budgets[1]
    return found, disagreement(edges["pulls"], edges["members"], edges["variance"])


def white(std, count=40):
    return np.random.default_rng(count).normal(0, std, count)


def from_bends(*runs):
    bends = np.concatenate([np.convolve(run, [1, -2, 1], "valid") for run in runs])
    return Measured(np.mean(bends**2) / 6, len(bends) / 2).widened


def from_lines(*runs):
    dof = sum(len(run) - 2 for run in runs)
    return Measured(sum((signal.detrend(run) ** 2).sum() for run in runs) / dof, dof).widened


def assert_terms(found, overdispersion, jitter, bias):
    scale = np.array([1, POISSON, POISSON, 1])
    np.testing.assert_allclose(found.tolist() / scale, [overdispersion, jitter, bias, 1 + 1 / 4] / scale, 1e-5, 1e-6)


@pytest.mark.parametrize("count", [1, 5])
def test_with_too_few_edges_to_measure_the_sensors_worst_is_assumed(count):
    errors = white(1e-6, count)
    if count == 1:
        assert_terms(budget(errors)[0], 1, ROUNDING, 0)
    assert_terms(budget(errors, repeats=False)[0], 1, BY_THE_SENSOR, 0)
    assert_terms(budget(errors, step=2 * RISE, sizes=True)[0], 1, (2 * RISE) ** 2 / 12, (LATENCY_BY_SIZE * RISE) ** 2)


def test_without_groups_the_scatter_lowers_the_variance_or_adds_a_jitter():
    small, large = white(0.3e-6), white(30e-6)
    assert_terms(budget(small)[0], from_bends(small) / POISSON, 0, 0)
    assert_terms(budget(large)[0], 1, from_bends(large) - POISSON, 0)
    assert_terms(budget(white(30e-6, 6))[0], 1, from_bends(white(30e-6, 6)) - POISSON, 0)


def test_with_groups_a_lamps_own_scatter_is_error_only_as_far_as_the_sensor_could_cause_it():
    found, groups = budget(white(0.3e-6), groups=True)
    assert_terms(found, groups.widened, 0, 0)
    assert_terms(budget(white(30e-6), groups=True)[0], groups.widened, ROUNDING, BY_THE_SENSOR - ROUNDING)


@pytest.mark.parametrize(("excess", "counts"), [(1.8, False), (2.4, True)])
def test_a_slow_wander_is_a_bias_once_chance_does_not_explain_it(excess, counts):
    sway, groups = signal.detrend(np.cos(np.arange(40) / 6)), budget(np.zeros(40), groups=True)[1]
    own = groups.widened * POISSON
    sway *= np.sqrt(excess * own * 38 / (sway @ sway))  # chance reaches 2.08 with 38 degrees of freedom
    assert_terms(budget(sway, groups=True)[0], groups.widened, 0, (from_lines(sway) - own) * counts)


def test_a_lamp_that_is_locked_to_the_grid_keeps_the_rounding_as_a_bias():
    errors = white(0.3e-6)
    assert_terms(budget(errors, grid=True)[0], from_bends(errors) / POISSON, 0, ROUNDING)
    step = TICK / 500.15
    assert budget(errors, grid=True, step=step)[0]["bias"] == 0
    assert_terms(budget(errors[:5], grid=True, step=step)[0], 1, (step**2 / RISE) ** 2 / 12, 0)


def test_a_jump_of_the_clock_and_a_missed_window_are_no_scatter():
    errors = white(30e-6)
    jumped = budget(errors + 1e-3 * (np.arange(40) >= 25))[0]
    assert_terms(jumped, 1, from_bends(errors[:25], errors[25:]) - POISSON, 0)
    assert_terms(budget(errors, np.delete(np.arange(60), range(10, 30)))[0], 1, from_bends(errors) - POISSON, 0)


def test_each_edge_of_a_period_keeps_its_own_phase():
    errors = white(30e-6)
    found = budget(errors, np.arange(40) // 2 + np.arange(40) % 2 * 0.37, each=2)[0]
    assert_terms(found, 1, from_bends(errors[::2], errors[1::2]) - POISSON, 0)


@pytest.mark.parametrize("groups", [False, True])
def test_all_the_scatter_of_a_keyed_light_is_error_and_a_long_rest_restarts_its_clock(groups):
    errors, ticks = white(30e-6), 2 * np.arange(40) + (variance.LONGEST_COUNTED_RUN - 1) * (np.arange(40) >= 25)
    found, measured = budget(errors, ticks, groups, repeats=False)
    overdispersion = measured.widened if groups else 1
    assert_terms(found, overdispersion, from_lines(errors[:25], errors[25:]) - overdispersion * POISSON, 0)


def test_a_line_is_fitted_to_each_part_of_a_long_run():
    parts = white(1.0, variance.STRAIGHT), white(1.0, 10), white(1.0, 3)
    runs = [np.stack((np.arange(len(run)), run)) for run in (np.concatenate(parts[:2]), parts[2], [5.0])]
    assert scatter_about_lines(runs).widened == pytest.approx(from_lines(*parts))
    assert scatter_about_lines([]) is None and scatter_about_lines([runs[1]] * 3) is None
    assert scatter_about_lines([runs[1]] * 4).dof == 4


@pytest.mark.parametrize(("length", "wait"), [(2**-7, REMEMBERED_FITS // 2), (2**-10, variance.REMEASURED_S * 2**10)])
def test_it_is_measured_again_as_the_history_doubles_and_then_at_a_steady_pace(length, wait):
    edges, renewed = edges_of(delay=1e-4, variance=POISSON), []
    variances = Variances(learned(), [window(0, length / 2)], [edges])
    for number in range(3 * REMEMBERED_FITS):
        before = variances.budgets
        for _ in range(2):  # a window that is fitted again counts once
            variances.add(window(number * length, length / 2), edges)
        if variances.budgets is not before:
            renewed.append(number)
    assert renewed[:4] == [1, 3, 7, 15] and renewed[-1] - renewed[-2] == wait


def test_only_the_latest_edges_that_were_timed_count():
    edges = edges_of(3 * REMEMBERED_FITS, delay=TICK * np.arange(3 * REMEMBERED_FITS), variance=POISSON)
    errors = white(30e-6, len(edges))
    edges["delay"] += errors
    edges["variance"][-5:] = np.inf
    found = Variances(learned(), [window(0)], [edges]).budgets
    assert_terms(found[1], 1, from_bends(errors[-2 * REMEMBERED_FITS - 5 : -5]) - POISSON, 0)
    assert found[0].tolist() == pytest.approx((1, ROUNDING / 9, 0, 2), abs=1e-20)


@pytest.mark.parametrize("bits", [(1, 2, 3), (2, 3, 5), (3, 4, 8), (4, 5, 7), (1, 6, 12)])
def test_a_bit_is_the_mean_of_the_intervals_that_lie_on_its_lattice(bits):
    counts = np.resize(bits, 60)
    intervals = 0.003 * (counts + white(0.02, 60))
    strays = 0.003 * np.array([0.3, 2.5, 3.45, 13.1, 40.2])
    assert bit_length(np.append(intervals, strays)) == pytest.approx(intervals.sum() / counts.sum(), rel=1e-9)


def test_a_bit_needs_a_dozen_short_intervals():
    intervals = np.resize([2.0, 4.0], variance.FEWEST_INTERVALS)
    assert bit_length(intervals) == 2 and bit_length(intervals[1:]) is None
    assert bit_length(np.append(intervals[1:], 100.0)) is None
