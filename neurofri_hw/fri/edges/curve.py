"""A response as compiled code reads it: a thousand times for each edge, so without a search or a division."""

from typing import Any

import numpy as np

from neurofri_hw.core.compiling import inlined
from neurofri_hw.fri.edges.response import Response

TABLE_CELLS = 1024
TABLE_KNOTS = 400  # their distance grows with the time, so these reach 1e15 times as far as the front is long
CURVE = np.dtype(
    [
        ("scale", "f8"),
        ("first", "f8"),  # the times of its end knots
        ("last", "f8"),
        ("cells_per_second", "f8"),
        ("knot_before", "u2", (TABLE_CELLS + 1,)),  # for even cells from the first knot to the last
        *((name, "f8", (TABLE_KNOTS,)) for name in ("knots", "density", "slope", "cumulative")),
    ],
    align=True,
)


def curves_of(responses: list[Response]) -> np.ndarray:
    curves = np.zeros(len(responses), CURVE)
    for curve, (knots, density, cumulative, scale, _) in zip(curves, responses):
        curve["scale"], curve["first"], curve["last"] = scale, knots[0], knots[-1]
        curve["cells_per_second"] = TABLE_CELLS / (knots[-1] - knots[0])
        curve["knot_before"] = knots[1:].searchsorted(np.linspace(knots[0], knots[-1], TABLE_CELLS + 1))
        slope = np.diff(density) / np.diff(knots)
        for name, values in (("knots", knots), ("density", density), ("slope", slope), ("cumulative", cumulative)):
            curve[name][: len(values)] = values
    return curves


@inlined
def _place(curve: Any, time: float) -> tuple[np.uint64, float]:
    """The knot before a time, and how long before. Beyond its ends the curve is level."""
    time = time if time > curve.first else curve.first
    time = time if time < curve.last else curve.last
    knots, one = curve.knots, np.uint64(1)
    knot = np.uint64(curve.knot_before[np.uint64(np.int64((time - curve.first) * curve.cells_per_second))])
    knot += np.uint64(time > knots[knot + one])  # mostly the only step, and a branch here would be a poor guess
    while time > knots[knot + one]:
        knot += one
    return knot, time - knots[knot]


@inlined
def density_at(curve: Any, time: float) -> float:
    knot, past = _place(curve, time)
    return float(curve.density[knot] + curve.slope[knot] * past)


@inlined
def area_until(curve: Any, time: float) -> float:
    knot, past = _place(curve, time)
    return float(curve.cumulative[knot] + past * (curve.density[knot] + curve.slope[knot] * past / 2))
