"""What a bench's fit shows: whether the plain fit of a dark room will do, and what to blame for a refusal."""

import numpy as np

from neurofri_hw.fri.lit_bench import model as m
from neurofri_hw.fri.lit_bench.fit import BenchFit
from neurofri_hw.fri.lit_bench.priors import flicker_of
from neurofri_hw.fri.problem import Observation, Problem
from neurofri_hw.fri.series.camera.pixel_model import usable_pixels

SHOWS = 4.0  # standard deviations
# Less than these does the plain fit no harm.
SLIGHT_ROOM, SLIGHT_FLICKER = 0.03, 0.004  # shares of the light
SLIGHT_LAG, SLIGHT_STRETCH = 0.1, 2e-4  # in radians of the top harmonic, and as a share of the period
# More than these is what spoils a window.
BRIGHT_ROOM, STRONG_FLICKER, LONG_LAG = 0.7, 0.08, 0.7
FAINT = 7  # events of a pixel in a window
CROWDED_DEAD_TIMES, CROWDED_SHARE = 2.5, 0.3  # of the intervals, which are then saturated


def _exceeds(fit: BenchFit, which: int, size: float) -> bool:
    mean, deviation = abs(fit.best.means[which]), np.sqrt(fit.best.covariance[which, which] * max(fit.structure, 1))
    return bool(mean > max(size, SHOWS * deviation))


def _flicker(fit: BenchFit, least: float) -> float | None:
    return next((hertz for hertz in fit.priors.mains if np.linalg.norm(fit.unknowns[flicker_of(hertz)]) > least), None)


def _per_radian(problem: Problem) -> float:
    return 1 / (2 * np.pi * (problem.harmonics or 1))


def is_called_for(problem: Problem, fit: BenchFit) -> bool:
    room = fit.uneven if problem.linear_light else fit.unknowns[m.ROOM] > 0 and _exceeds(fit, m.ROOM, SLIGHT_ROOM)
    lags = _exceeds(fit, m.LAG, m.known_lag(problem) + SLIGHT_LAG * _per_radian(problem))
    return bool(room or lags or _exceeds(fit, m.STRETCH, SLIGHT_STRETCH) or _flicker(fit, SLIGHT_FLICKER))


def cause(problem: Problem, fit: BenchFit) -> str:
    if hertz := _flicker(fit, STRONG_FLICKER):
        return f"the room light flickers at {hertz:g} Hz; shade the bench, or brighten the lamp"
    if _exceeds(fit, m.LAG, LONG_LAG * _per_radian(problem)):
        lag = 1e3 * fit.unknowns[m.LAG] * problem.period
        return f"the scene is too dim, so the pixels lag by {lag:.2g} ms; add light, or lengthen the period"
    if not problem.linear_light and _exceeds(fit, m.ROOM, BRIGHT_ROOM):
        return f"room light makes {fit.unknowns[m.ROOM]:.0%} of what the pixels see; shade them, or brighten the lamp"
    return ""


def saturation(problem: Problem, seen: Observation) -> str:
    intervals = np.diff(seen.times)[np.diff(seen.channels) == 0]
    if not problem.refractory or not len(intervals):
        return ""
    crowded = (intervals < CROWDED_DEAD_TIMES * problem.refractory).mean() > CROWDED_SHARE
    return "the pixels are saturated, firing as fast as they can; lower the swing or raise the threshold" * bool(
        crowded
    )


def faintness(seen: Observation, innovations: int) -> str:
    """A pixel's first event and its two thresholds use up three. With few more, another signal fits as well."""
    bounds = seen.channel_bounds
    if len(seen.times) > 2 * FAINT * len(bounds):
        return ""
    usable = usable_pixels(seen.polarities, bounds)
    if (typical := np.diff(bounds)[usable].sum() / max(usable.sum(), 1)) > min(innovations + 2, FAINT):
        return ""
    remedy = "brighten the lamp, shade the room light, or lower the threshold"
    return f"the light is too faint, with about {typical:.0f} events in a pixel; {remedy}"
