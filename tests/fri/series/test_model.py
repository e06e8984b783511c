"""The pixel's compiled response, against its equations in plain NumPy and SciPy."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from neurofri_hw.core.compiling import compiled
from neurofri_hw.fri.series.camera import model as m
from neurofri_hw.fri.series.camera.equations import differentiate
from neurofri_hw.fri.series.camera.increments import Increments
from neurofri_hw.fri.series.camera.long_lag import respond_slowly

SERIES = np.array([0.3, -0.2, 0.1, 0.25, -0.15, 0.1])
STARTS = np.linspace(0.02, 0.9, 23)
ENDS = STARTS + 0.05
MAINS = np.array([2.5, 3.0])


@compiled
def rises_and_design(unknowns, model, gain, data):
    nuisances, count = len(unknowns) - len(SERIES), len(data.ends)
    start, end = m.blank_response(nuisances, 3, count), m.blank_response(nuisances, 3, count)
    start.gain.fill(gain)
    end.gain.fill(gain)
    if model.slow:
        respond_slowly(unknowns, model, data, start, end)
    else:
        for times, response in ((data.starts + unknowns[m.DEAD_TIME], start), (data.ends, end)):
            m.set_moments(times, unknowns, model, response)
            m.sum_series(unknowns, response)
            m.respond(unknowns, model, 0.0, response)
    design = np.zeros((len(unknowns) + 2, count))
    differentiate(data, start, end, model.slow, design)
    return end.value - start.value, design


def ours(unknowns, linear, slow, gain=1.0):
    data = Increments(STARTS, ENDS, 0 * ENDS, np.array([0, len(ENDS)]), np.ones(1), (0.0, 1.0), ENDS)
    return rises_and_design(unknowns, m.Model(linear, slow, 0.0, MAINS), gain, data)


def plain(unknowns, linear, gain):
    def waves(t, rate, coefficients):
        return np.exp(2j * np.pi * rate * t * np.arange(1, len(coefficients) // 2 + 1)).view(float) @ coefficients

    _, dead_time, k, lag, ambient, darkening, skew = unknowns[: m.LASTING]

    def slope(t, response):
        x = k * waves(t, 1, unknowns[m.LIT :]) / (1 - ambient)
        flicker = sum(waves(t, *pair) for pair in zip(MAINS * (1 + skew), unknowns[m.FLICKER : m.LIT].reshape(2, -1)))
        intensity = ambient + flicker + (1 - ambient) * gain * (1 + x if linear else np.exp(x))
        return (np.log(intensity) / k - response) * intensity**darkening / lag

    response = solve_ivp(slope, (-0.3, 1.1), [0.0], "LSODA", dense_output=True, rtol=1e-7, atol=1e-9).sol
    return (response(ENDS + lag) - response(STARTS + dead_time + lag))[0]


def in_a_room(lag):
    return np.array([0, 0.003, 0.9, lag, 0.3, 1.0, 0.003, 0, 0.05, -0.03, 0.01, 0.01, 0.02, 0.04, 0, 0.01, *SERIES])


@pytest.mark.parametrize("linear", [False, True])
@pytest.mark.parametrize(("slow", "lag"), [(False, 2e-4), (True, 2e-4), (True, 0.02)])
def test_the_response_solves_its_equation_and_the_design_holds_its_derivatives(linear, slow, lag):
    unknowns, gain = in_a_room(lag), 0.8
    rises, design = ours(unknowns, linear, slow, gain)
    assert rises == pytest.approx(plain(unknowns, linear, gain), abs=2e-3)
    unused = [m.IMBALANCE] if slow else [m.IMBALANCE, m.DARKENING]
    for which in np.delete(np.arange(len(unknowns)), unused):
        nudge = 1e-6 * (np.arange(len(unknowns)) == which)
        more, less = (ours(unknowns + n, linear, slow, gain * np.exp(n[m.GAIN]))[0] for n in (nudge, -nudge))
        change = (more - less) / 2e-6
        # On the grid, the slopes that the lag's derivative holds are those of straight pieces.
        allowed = 0.1 if slow and which == m.LAG else 0.03
        assert np.linalg.norm(design[which] - change) < allowed * np.linalg.norm(change), which


def test_the_derivative_by_the_period_leaves_the_flicker_alone():
    unknowns = in_a_room(2e-4)
    unknowns[m.LIT :] = 0
    design = ours(unknowns, False, False)[1]
    assert np.linalg.norm(design[-2]) < 0.01 * np.linalg.norm(design[m.MAINS_SKEW])


@pytest.mark.parametrize("linear", [False, True])
def test_the_dark_room_is_the_special_case(linear):
    dark = np.array([0, 0.003, 1.0, 5e-4, *SERIES])
    lit = np.concatenate((dark[: m.DARK], np.zeros(m.LIT - m.DARK), SERIES))
    (special, special_design), (general, general_design) = ours(dark, linear, False), ours(lit, linear, False)
    assert special == pytest.approx(general, abs=1e-12)
    assert special_design == pytest.approx(np.delete(general_design, slice(m.DARK, m.LIT), axis=0), abs=1e-10)
