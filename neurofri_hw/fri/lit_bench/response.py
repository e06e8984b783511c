"""A pixel's response r to an intensity I, and its derivatives: tau dr/dt = log I - r, with tau = lag / I^darkening."""

from typing import NamedTuple

import numpy as np

from neurofri_hw.core.compiling import compiled, inlined

DARKEST = 0.02  # of the mean intensity; the logarithm goes on as a straight line below it
# The columns of the derivatives. Those of the light's own unknowns follow.
BY_LAMP_GAIN, BY_LAG, BY_DARKENING, BY_LIGHT = range(4)


class Light(NamedTuple):
    """I = room + gain * lamp, on an even grid. Each derivative has a row for each node."""

    start: float
    step: float
    room: np.ndarray
    lamp: np.ndarray
    by_room: np.ndarray
    by_lamp: np.ndarray


class Rises(NamedTuple):
    """Of the response over each increment."""

    sizes: np.ndarray
    slopes: np.ndarray  # at its start, and at its end
    derivatives: np.ndarray
    slope_derivatives: np.ndarray

    @classmethod
    def blank(cls, count: int, columns: int) -> "Rises":
        return cls(np.zeros(count), np.zeros((2, count)), np.zeros((count, columns)), np.empty((2, count, columns)))


@inlined
def _follow(light: Light, gain: float, lag: float, darkening: float, values: np.ndarray, changes: np.ndarray) -> None:
    """Each step is exact for a logarithm that runs straight between two nodes."""
    _, step, room, lamp, by_room, by_lamp = light
    columns = changes.shape[1]
    before, now = np.zeros(columns), np.zeros(columns)  # the logarithm's derivatives
    last = 0.0
    for node in range(len(room)):
        intensity = room[node] + gain * lamp[node]
        lit = max(intensity, DARKEST)
        logarithm = np.log(lit) + (intensity - lit) / lit
        now[BY_LAMP_GAIN] = gain * lamp[node] / lit
        for j in range(columns - BY_LIGHT):
            now[BY_LIGHT + j] = (by_room[node, j] + gain * by_lamp[node, j]) / lit
        if node == 0:
            values[0] = logarithm
            for j in range(columns):
                changes[0, j] = now[j]
        else:
            middle = (last + logarithm) / 2
            lags = step / lag * np.exp(darkening * middle)
            kept = np.exp(-lags)
            mean_kept = (1 - kept) / lags
            older, newer = mean_kept - kept, 1 - mean_kept
            values[node] = kept * values[node - 1] + older * last + newer * logarithm
            by_log_tau = kept * lags * (values[node - 1] - last) + older * (last - logarithm)
            older, newer = older - by_log_tau * darkening / 2, newer - by_log_tau * darkening / 2
            for j in range(columns):
                changes[node, j] = kept * changes[node - 1, j] + older * before[j] + newer * now[j]
            changes[node, BY_LAG] += by_log_tau / lag
            changes[node, BY_DARKENING] -= by_log_tau * middle
        last, before, now = logarithm, now, before


@compiled
def respond(
    light: Light, gains: np.ndarray, lag: float, darkening: float, times: np.ndarray, bounds: np.ndarray, rises: Rises
) -> None:
    """`times` has a row of starts and a row of ends. Pixel p owns the increments [bounds[p], bounds[p + 1])."""
    sizes, slopes, derivatives, slope_derivatives = rises
    nodes, columns = len(light.room), derivatives.shape[1]
    values, changes = np.empty(nodes), np.empty((nodes, columns))
    for pixel in range(len(gains)):
        _follow(light, gains[pixel], lag, darkening, values, changes)
        for node in range(1, nodes - 1):  # the times move with the lag
            changes[node, BY_LAG] += (values[node + 1] - values[node - 1]) / (2 * light.step)
        for i in range(bounds[pixel], bounds[pixel + 1]):
            for side in range(2):
                place = min(max((times[side, i] - light.start) / light.step, 0.0), nodes - 1.001)
                node, sign = int(place), 2 * side - 1
                part = place - node
                slopes[side, i] = (values[node + 1] - values[node]) / light.step
                sizes[i] += sign * (values[node] + part * (values[node + 1] - values[node]))
                for j in range(columns):
                    change = changes[node + 1, j] - changes[node, j]
                    derivatives[i, j] += sign * (changes[node, j] + part * change)
                    slope_derivatives[side, i, j] = change / light.step
