"""The response in dim light, where the lag is no small correction: its equation is integrated on a grid of times."""

import numpy as np

from neurofri_hw.core.compiling import inlined, subroutine
from neurofri_hw.fri.series.camera.increments import Increments
from neurofri_hw.fri.series.camera.model import (
    DARKENING,
    DEAD_TIME,
    LAG,
    LIT,
    SENSITIVITY,
    Model,
    Response,
    blank_response,
    illuminate,
    set_moments,
    sum_series,
)

NODES_PER_CYCLE = 64  # of the top harmonic: straight lines between nodes then miss it by 1 part in 1,000


@inlined
def _integrate(unknowns: np.ndarray, step: float, light: Response, rows: np.ndarray) -> None:
    """`rows` receives the derivative by each unknown at each node, and last the response itself.

    Each step is exact for a logarithm that runs straight from one node to the next.
    """
    logarithm, last, lag = light.value, len(rows) - 1, unknowns[LAG]
    steepness = unknowns[DARKENING] * unknowns[SENSITIVITY]
    before, now = np.zeros(last), np.zeros(last)  # the logarithm's own derivatives
    for node in range(len(logarithm)):
        for j in range(last):
            now[j] = light.by_nuisance[j, node] if j < LIT else light.by_series[node] * light.basis[j - LIT + 1, node]
            rows[j, node] = now[j]
        rows[last, node] = logarithm[node]
        if node:
            earlier, middle = logarithm[node - 1], (logarithm[node - 1] + logarithm[node]) / 2
            lags = step / lag * np.exp(steepness * middle)  # time constants in this step
            kept = np.exp(-lags)
            older, newer = (1 - kept) / lags - kept, 1 - (1 - kept) / lags
            rows[last, node] = kept * rows[last, node - 1] + older * earlier + newer * logarithm[node]
            by_log_tau = kept * lags * (rows[last, node - 1] - earlier) + older * (earlier - logarithm[node])
            older, newer = older - by_log_tau * steepness / 2, newer - by_log_tau * steepness / 2
            for j in range(last):
                rows[j, node] = kept * rows[j, node - 1] + older * before[j] + newer * now[j]
            rows[LAG, node] += by_log_tau / lag
            rows[DARKENING, node] -= by_log_tau * middle * unknowns[SENSITIVITY]
            rows[SENSITIVITY, node] -= by_log_tau * middle * unknowns[DARKENING]
        before, now = now, before


@inlined
def _read(rows: np.ndarray, place: float, step: float, response: Response, i: int) -> None:
    """Moment i of the response, from this place between the nodes. Its basis becomes the derivatives by the series."""
    node, last = min(max(int(place), 0), rows.shape[1] - 2), len(rows) - 1
    part = place - node
    for j in range(last):
        derivative = rows[j, node] + part * (rows[j, node + 1] - rows[j, node])
        if j < LIT:
            response.by_nuisance[j, i] = derivative
        else:
            response.basis[j - LIT + 1, i] = derivative
    response.slope[i] = (rows[last, node + 1] - rows[last, node]) / step
    response.value[i] = rows[last, node] + part * step * response.slope[i]
    response.by_nuisance[LAG, i] += response.slope[i]  # the moment moves with the lag


@subroutine
def respond_slowly(unknowns: np.ndarray, model: Model, data: Increments, starts: Response, ends: Response) -> None:
    """The lag at the mean intensity delays everything alike. Beyond the rig's own, it counts as latency."""
    harmonics, (begin, end) = len(ends.basis) // 2, data.span
    run_in, step = 1 / harmonics, 1 / (NODES_PER_CYCLE * harmonics)  # a cycle is many lags, so the start is forgotten
    grid = np.arange(begin - run_in, end + run_in, step)
    light, rows = blank_response(LIT, harmonics, len(grid)), np.empty((len(unknowns) + 1, len(grid)))
    set_moments(grid, unknowns, model, light)
    origin, gain = grid[0] - unknowns[LAG] + model.known_lag, 0.0
    for i in range(len(data.ends)):
        if ends.gain[i] != gain:  # pixels that are lit alike share one pass
            gain = ends.gain[i]
            light.gain.fill(gain)
            sum_series(unknowns, light)
            illuminate(unknowns, model, light)
            _integrate(unknowns, step, light, rows)
        _read(rows, (data.starts[i] + unknowns[DEAD_TIME] - origin) / step, step, starts, i)
        _read(rows, (data.ends[i] - origin) / step, step, ends, i)
