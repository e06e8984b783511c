"""The response h(t): how the events of one kind of edge are spread in time, learned from many such edges."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

KNOTS_PER_SCALE = 10  # at the front; behind it their distance grows with the time
SMOOTHING = 1.5  # in knots
TABLE_REACH = 8.0  # in scales: how far the table reaches ahead of the front, and past the last event
FRONT_EVENTS = 20  # of each edge: aligned on fewer, edges would show a sharper front than they have
LEAST_COVERAGE, SURE_COVERAGE = 0.02, 0.3  # shares of the sightings that must reach a knot: to use it, and to trust it
_TAPS = np.exp(-0.5 * (np.arange(-6, 7) / SMOOTHING) ** 2)


class Response(NamedTuple):
    """Straight lines between knots, with an area of 1. Time 0 is where the front reaches half of the peak."""

    knots: np.ndarray
    density: np.ndarray
    cumulative: np.ndarray
    scale: float  # the time over which its front changes, as far as it is resolved
    rise: float  # the front's length, at the slope that it has half-way up

    def shifted(self, by: float) -> "Response":
        return self._replace(knots=self.knots + by)

    def quantile(self, share: float) -> float:
        return float(np.interp(share, self.cumulative, self.knots))


class Sighting(NamedTuple):
    """One edge's events, and the interval in which they were looked for, all timed from the edge."""

    times: np.ndarray
    begin: float
    end: float
    background: float  # events a second
    size: float  # the events that the whole burst would have had


def _time_for(sightings: Sequence[Sighting], events: float) -> float:
    """How long a typical edge takes to give so many events, or a third of its own if that is fewer."""
    fronts = [s.times[s.times >= 0][: max(2, round(min(events, s.size / 3)))] for s in sightings]
    return float(np.median([front[-1] for front in fronts if len(front)] or [0]))


def learn_response(sightings: Sequence[Sighting], scale: float, finest: float) -> tuple[Response, float]:
    """Events over exposure, so that bursts which are cut off leave the tail unbiased.

    Also returns where the front's half height lies among the sightings' times.
    """
    times = np.sort(np.concatenate([sighting.times for sighting in sightings]))
    scale = max(scale, finest, _time_for(sightings, FRONT_EVENTS))
    begins, ends, backgrounds, sizes = np.array([sighting[1:] for sighting in sightings]).T
    reach = np.arcsinh([-TABLE_REACH, ends.max() / scale + TABLE_REACH]) * KNOTS_PER_SCALE
    borders = scale * np.sinh(np.arange(np.floor(reach[0]), np.ceil(reach[1]) + 1) / KNOTS_PER_SCALE)
    watched = np.diff(np.clip(borders, begins[:, None], ends[:, None]), axis=1)
    excess = np.convolve(np.diff(times.searchsorted(borders)) - backgrounds @ watched, _TAPS, "same")
    exposure = np.convolve(sizes @ watched, _TAPS, "same")
    knots = (borders[1:] + borders[:-1]) / 2
    # Where few sightings reach, the quotient is noise: there the nearest good value stands.
    coverage = exposure / np.convolve(np.diff(borders), _TAPS, "same")
    seen = coverage >= LEAST_COVERAGE * coverage.max()
    density = np.interp(knots, knots[seen], np.maximum(excess[seen], 0) / (exposure[seen] + 1e-300)) + 1e-12 / scale
    cumulative = np.append(0, np.cumsum(np.diff(knots) * (density[1:] + density[:-1]) / 2))
    cumulative -= cumulative[seen][0]
    area = cumulative[seen][-1] or 1.0
    sure = density * (coverage >= SURE_COVERAGE * coverage.max())
    low, half, high = (_first_reaches(knots, sure, share * sure.max()) for share in (0.25, 0.5, 0.75))
    rise = max(2 * (high - low), scale / KNOTS_PER_SCALE)
    return Response(knots - half, density / area, cumulative / area, scale, rise), half


def _first_reaches(knots: np.ndarray, density: np.ndarray, height: float) -> float:
    past = max(int(np.argmax(density >= height)), 1)
    return float(np.interp(height, density[past - 1 : past + 1], knots[past - 1 : past + 1]))
