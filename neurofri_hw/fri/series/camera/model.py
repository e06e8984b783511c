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

from neurofri_hw.core.compiling import inlined
from neurofri_hw.fri.linalg import evaluate, fill_harmonics

MAINS_HZ = (100.0, 120.0)  # lamps flicker at twice the frequency of the mains
FLICKER_HARMONICS = 2
FLICKER_TERMS = 2 * FLICKER_HARMONICS
# Places in the vector of unknowns. The series' 2M coefficients follow these nuisances, so that a triangular factor's
# last rows hold the series with the nuisances marginalised. GAIN only holds the derivative by a pixel's log g.
IMBALANCE, DEAD_TIME, SENSITIVITY, LAG, AMBIENT, DARKENING, MAINS_SKEW, GAIN, FLICKER = range(9)
DARK, LIT = AMBIENT, FLICKER + FLICKER_TERMS * len(MAINS_HZ)  # how many nuisances a dark room has, and any other
LASTING = GAIN  # how many of them stay the same from window to window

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
    basis: np.ndarray  # the harmonics of the series
    flicker_basis: np.ndarray  # and those of each rate of the mains
    gain: np.ndarray  # g
    value: np.ndarray
    slope: np.ndarray  # by time, without a short lag
    by_series: np.ndarray  # by u, without a short lag
    by_value: np.ndarray  # by u
    by_slope: np.ndarray  # by du/dt
    by_nuisance: np.ndarray


@inlined
def blank_response(nuisances: int, harmonics: int, moments: int) -> Response:
    rows = np.zeros((7 + nuisances, moments))
    times, gain, value, slope = rows[0], rows[1], rows[2], rows[3]  # unpacking would hide that they are contiguous
    by_series, by_value, by_slope = rows[4], rows[5], rows[6]
    for i in range(moments):
        times[i], gain[i], by_series[i], by_value[i] = np.inf, 1.0, 1.0, 1.0
    basis = np.empty((2 * harmonics + 1, moments))
    flicker_basis = np.empty((len(MAINS_HZ) if nuisances == LIT else 0, FLICKER_TERMS + 1, moments))
    return Response(times, basis, flicker_basis, gain, value, slope, by_series, by_value, by_slope, rows[7:])


@inlined
def set_moments(times: np.ndarray, unknowns: np.ndarray, model: Model, response: Response) -> None:
    for i in range(len(times)):
        response.times[i] = times[i]
    fill_harmonics(times, len(response.basis) // 2, response.basis)
    for mains in range(len(response.flicker_basis)):
        rate = model.mains[mains] * (1 + unknowns[MAINS_SKEW])
        fill_harmonics(times * rate, FLICKER_HARMONICS, response.flicker_basis[mains])


@inlined
def _flicker(unknowns: np.ndarray, model: Model, response: Response) -> np.ndarray:
    """Its value at each moment, and its slope."""
    total, part = np.zeros((2, 2, len(response.value)))
    for mains in range(len(response.flicker_basis)):
        first = FLICKER + FLICKER_TERMS * mains
        evaluate(unknowns[first : first + FLICKER_TERMS], response.flicker_basis[mains], part[0], part[1])
        for i in range(part.shape[1]):
            total[0, i] += part[0, i]
            total[1, i] += part[1, i] * model.mains[mains]
    return total


@inlined
def illuminate(unknowns: np.ndarray, model: Model, response: Response) -> None:
    """Fill in log(I) / k and its derivatives, which are the response of a pixel with no lag."""
    times, basis, flicker_basis, gain, value, slope, by_series, _, _, by_nuisance = response
    evaluate(unknowns[len(by_nuisance) :], basis, value, slope)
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
                wave = flicker_basis[term // FLICKER_TERMS, term % FLICKER_TERMS + 1, i]
                by_nuisance[FLICKER + term, i] = wave * by_intensity


@inlined
def respond(unknowns: np.ndarray, model: Model, later: float, response: Response) -> None:
    """A short lag is followed to first order, and so is a time that is a little `later` than that of the bases.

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
