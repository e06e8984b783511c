"""The model of a pixel and its light. Times are in periods.

    I(t) = ambient + flicker(t) + (1 - ambient) g L(t),    L = exp(x) or, driven linearly, 1 + x
    tau dr/dt = log(I) / k - r,                            tau = lag / I^darkening
    r(t_m) - r(t_(m-1) + dead time) = p_m C + imbalance + noise

The gain g and the thresholds C are each pixel's own, and the sensitivity k is the true threshold over the nominal one.
The series that is fitted is u = (1 - ambient) x / k. To first order the response is u whatever the other unknowns are,
which keeps the fit close to linear.
"""

from typing import NamedTuple

import numpy as np

from neurofri_hw.core.compiling import inlined, subroutine
from neurofri_hw.fri.linalg import evaluate, fill_harmonics

MAINS_HZ = (100.0, 120.0)  # lamps flicker at twice the frequency of the mains
FLICKER_HARMONICS = 2
FLICKER_TERMS = 2 * FLICKER_HARMONICS
FLICKER_ROWS = FLICKER_TERMS + 1  # of a basis, which begins with a constant
# Places in the vector of unknowns. The series' 2M coefficients follow these nuisances, so that a triangular factor's
# last rows hold the series with the nuisances marginalised. GAIN only holds the derivative by a pixel's log g.
IMBALANCE, DEAD_TIME, SENSITIVITY, LAG, AMBIENT, DARKENING, MAINS_SKEW, GAIN, FLICKER = range(9)
DARK, LIT = AMBIENT, FLICKER + FLICKER_TERMS * len(MAINS_HZ)  # how many nuisances a dark room has, and any other
assert DARK % 2 == LIT % 2 == 0, "`eliminate_thresholds` takes the rows of the design in pairs"
LASTING = GAIN  # how many of them stay the same from window to window

SINGLE_ROWS = 7  # the fields of a `Response` that are one row each

DARKEST = 0.03  # of the mean intensity; the logarithm goes on as a straight line below it
BRIGHTEST = 6.0  # in natural logarithms: 400 times the mean intensity, beyond which a trial step is not followed
DEEPEST = 2.5  # in natural logarithms from the mean: a short lag's growth is not followed further


class Model(NamedTuple):
    """What is given, and not fitted."""

    linear: bool
    slow: bool  # the lag is long, so its equation is integrated. Otherwise it is expanded to first order
    known_lag: float  # that of the rig's cutoff
    mains: np.ndarray  # the rates at which the light may flicker


class Response(NamedTuple):
    """The response at some moments, and its derivatives."""

    times: np.ndarray  # at which the bases were made
    basis: np.ndarray  # the first harmonic at least. With a long lag, the derivatives by the series instead
    flicker_basis: np.ndarray  # the harmonics of one rate of the mains after another
    gain: np.ndarray  # g
    value: np.ndarray
    slope: np.ndarray  # by time, without a short lag
    by_series: np.ndarray  # by u, without a short lag
    by_value: np.ndarray  # by u
    by_slope: np.ndarray  # by du/dt
    by_nuisance: np.ndarray


@inlined
def response_rows(nuisances: int, harmonics: int) -> int:
    flicker_rows = len(MAINS_HZ) * FLICKER_ROWS if nuisances == LIT else 0
    return SINGLE_ROWS + nuisances + 2 * harmonics + 1 + flicker_rows


@subroutine
def response_in(rows: np.ndarray, nuisances: int, harmonics: int) -> Response:
    """A blank one, in so many rows as `response_rows` says."""
    first = SINGLE_ROWS + nuisances
    last = first + 2 * harmonics + 1
    rows[:first].fill(0.0)
    times, gain, value, slope = rows[0], rows[1], rows[2], rows[3]  # unpacking would hide that they are contiguous
    by_series, by_value, by_slope = rows[4], rows[5], rows[6]
    for i in range(len(times)):
        times[i], gain[i], by_series[i], by_value[i] = np.inf, 1.0, 1.0, 1.0
    basis, flicker_basis, by_nuisance = rows[first:last], rows[last:], rows[SINGLE_ROWS:first]
    return Response(times, basis, flicker_basis, gain, value, slope, by_series, by_value, by_slope, by_nuisance)


@inlined
def blank_response(nuisances: int, harmonics: int, moments: int) -> Response:
    return response_in(np.empty((response_rows(nuisances, harmonics), moments)), nuisances, harmonics)


@subroutine
def set_moments(times: np.ndarray, unknowns: np.ndarray, model: Model, response: Response) -> None:
    for i in range(len(times)):
        response.times[i] = times[i]
    fill_harmonics(times, len(response.basis) // 2, response.basis)
    for mains in range(len(response.flicker_basis) // FLICKER_ROWS):
        rate = model.mains[mains] * (1 + unknowns[MAINS_SKEW])
        fill_harmonics(times * rate, FLICKER_HARMONICS, response.flicker_basis[FLICKER_ROWS * mains :])


@inlined
def _flicker(unknowns: np.ndarray, model: Model, response: Response) -> np.ndarray:
    """Its value at each moment, and its slope."""
    both, part = np.zeros((2, len(response.value))), np.empty((2, len(response.value)))
    for mains in range(len(response.flicker_basis) // FLICKER_ROWS):
        first, basis = FLICKER + FLICKER_TERMS * mains, response.flicker_basis[FLICKER_ROWS * mains :]
        evaluate(unknowns[first : first + FLICKER_TERMS], basis, part[0], part[1])
        for i in range(part.shape[1]):
            both[0, i] += part[0, i]
            both[1, i] += part[1, i] * model.mains[mains]
    return both


@inlined
def sum_series(unknowns: np.ndarray, response: Response) -> None:
    """Fill in u and its slope."""
    evaluate(unknowns[len(response.by_nuisance) :], response.basis, response.value, response.slope)


@subroutine
def illuminate(unknowns: np.ndarray, model: Model, response: Response) -> None:
    """Turn u and its slope into log(I) / k and its derivatives, which are the response of a pixel with no lag."""
    times, _, flicker_basis, gain, value, slope, by_series, _, _, by_nuisance = response
    is_lit = len(by_nuisance) == LIT
    if not (is_lit or model.linear):  # the logarithm undoes the lamp's exponential
        return
    sensitivity, share = unknowns[SENSITIVITY], 1 - unknowns[AMBIENT] if is_lit else 1.0
    flicker = _flicker(unknowns, model, response)
    for i in range(len(value)):
        x = sensitivity * value[i] / share
        lamp = gain[i] * (1 + x if model.linear else np.exp(min(x, BRIGHTEST)))
        lamp_by_x = gain[i] if model.linear else lamp
        intensity = 1 - share + flicker[0, i] + share * lamp
        seen = max(intensity, DARKEST * min(lamp_by_x, 1.0))
        by_intensity = 1 / (sensitivity * seen)
        logarithm = np.log(seen) / sensitivity + (intensity - seen) * by_intensity
        by_series[i] = lamp_by_x / seen
        by_nuisance[SENSITIVITY, i] = (value[i] * by_series[i] - logarithm) / sensitivity
        value[i], slope[i] = logarithm, slope[i] * by_series[i] + flicker[1, i] * by_intensity
        if is_lit:
            by_nuisance[AMBIENT, i] = (1 - lamp + x * lamp_by_x) * by_intensity
            by_nuisance[MAINS_SKEW, i] = flicker[1, i] * times[i] * by_intensity
            by_nuisance[GAIN, i] = share * lamp * by_intensity
            for term in range(LIT - FLICKER):
                wave = flicker_basis[term + term // FLICKER_TERMS + 1, i]
                by_nuisance[FLICKER + term, i] = wave * by_intensity


@subroutine
def respond(unknowns: np.ndarray, model: Model, later: float, response: Response) -> None:
    """Turn u and its slope into the response.

    A short lag is followed to first order, and so is a time that is a little `later` than that of the bases.
    A constant lag only delays the signal, so that part is left out.
    """
    illuminate(unknowns, model, response)
    _, _, _, _, value, slope, by_series, by_value, by_slope, by_nuisance = response
    sensitivity, lag = unknowns[SENSITIVITY], unknowns[LAG]
    for i in range(len(value)):
        eighth = min(max(value[i] * sensitivity, -DEEPEST), DEEPEST) / 8
        darkness = (1 - eighth + eighth * eighth / 2) ** 8  # 1 / I, in a form that vectorises
        by_nuisance[LAG, i] = (1 - darkness) * slope[i]
        by_value[i] = (1 + lag * darkness * sensitivity * slope[i]) * by_series[i]
        by_slope[i] = (lag * (1 - darkness) + later) * by_series[i]
        value[i] += lag * by_nuisance[LAG, i] + later * slope[i]
