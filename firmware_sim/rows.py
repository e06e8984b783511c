"""A camera's row arbiter. It serves the rows that hold events in turn, so a busy array sends each row's in clumps."""

import numpy as np

from firmware_sim.compiling import compiled


@compiled
def _serve(
    t: np.ndarray, x: np.ndarray, y: np.ndarray, shape: tuple[int, int], row_us: float, state: np.ndarray, end_us: int
) -> np.ndarray:
    """The stamp of each event: -1 if it still waits at `end_us`, and -2 if its pixel was waiting already.

    `state` holds the time at which the arbiter is free, and the row that it served last.
    """
    stamps, earlier = np.full(len(t), -1), np.full(len(t), -1)
    latest, waiting = np.full(shape[0], -1), np.zeros(shape, np.bool_)  # each row's events are a linked list
    now, row, admitted, queued = state[0], int(state[1]), 0, 0
    while queued or admitted < len(t):
        now = now if queued else max(now, t[admitted])
        if now >= end_us:
            break
        while admitted < len(t) and t[admitted] <= now:
            if waiting[y[admitted], x[admitted]]:
                stamps[admitted] = -2
            else:
                waiting[y[admitted], x[admitted]], queued = True, queued + 1
                earlier[admitted], latest[y[admitted]] = latest[y[admitted]], admitted
            admitted += 1
        row = (row + 1) % shape[0]
        while latest[row] < 0:
            row = (row + 1) % shape[0]
        while latest[row] >= 0:
            event = latest[row]
            stamps[event], waiting[row, x[event]], latest[row], queued = int(now), False, earlier[event], queued - 1
        now += row_us
    state[0], state[1] = now, row
    return stamps


class RowArbiter:
    """A pixel holds one event at a time, so what it would have fired while it waited is lost."""

    def __init__(self, row_us: float, shape: tuple[int, ...]) -> None:
        self._row_us, self._shape, self._state = row_us, (shape[0], shape[1]), np.zeros(2)
        self._waiting: tuple[np.ndarray, ...] = tuple(np.empty(0, kind) for kind in ("i8", "i2", "i2", "?"))

    def read(self, events: tuple[np.ndarray, ...], end_us: int) -> tuple[np.ndarray, ...]:
        """Takes and gives the columns t, x, y and polarity, in time order."""
        t, x, y, on = (np.append(*pair) for pair in zip(self._waiting, events))
        stamps = _serve(t, x, y, self._shape, self._row_us, self._state, end_us)
        waits, served = stamps == -1, np.flatnonzero(stamps >= 0)
        self._waiting = t[waits], x[waits], y[waits], on[waits]
        served = served[np.argsort(stamps[served], kind="stable")]
        return stamps[served], x[served], y[served], on[served]
