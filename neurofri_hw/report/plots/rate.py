"""A repeating signal's rate against time."""

import numpy as np
from matplotlib.axes import Axes

from neurofri_hw.report.plots.style import FOUND, Z95, add_legend
from neurofri_hw.report.rate_history import RateHistory

SETTLED = 3.0  # a point whose error is more than so many times the median does not widen the axis
MARGIN = 0.1  # of the axis's range, on either side
NARROWEST = 1e-8  # of the rate: the least range, so that the ticks of an exact rate can be told apart
MOST_DOTS = 150  # more would run together
SECONDS_A_MINUTE = 60


def draw_rate(axes: Axes, rates: RateHistory, origin_s: float, end_s: float) -> None:
    """The clock's running estimate, which rests on the windows up to each moment. It needs at least one point."""
    times, hertz, stds, stretches = np.transpose(rates.points)
    low, high = hertz - Z95 * stds, hertz + Z95 * stds
    # Matplotlib breaks a line or a band at a NaN.
    breaks = np.flatnonzero(np.diff(stretches)) + 1
    x, y, below, above = (np.insert(values, breaks, np.nan) for values in (times - origin_s, hertz, low, high))
    _, owners, sizes = np.unique(stretches, return_inverse=True, return_counts=True)
    dotted = (sizes[owners] == 1) | (len(times) <= MOST_DOTS)  # a point alone would draw no line
    dots = np.insert(dotted, breaks, False).tolist()
    axes.plot(x, y, ".-", color=FOUND[0], linewidth=1, markersize=4, markevery=dots, label="rate")
    axes.fill_between(x, below, above, color=FOUND[0], alpha=0.25, linewidth=0, label="95 % interval")
    axes.set(xlim=(0, end_s - origin_s), ylim=_limits(hertz, stds), xlabel="time (s)", ylabel="rate (Hz)")
    axes.ticklabel_format(useOffset=False, style="plain")
    axes.set_title("Rate against time", loc="left", fontsize="medium")
    if rates.blades:
        per_hertz = SECONDS_A_MINUTE / rates.blades
        speed = axes.secondary_yaxis("right", (lambda f: np.multiply(f, per_hertz), lambda n: np.divide(n, per_hertz)))
        speed.set_ylabel("revolutions a minute")
        speed.ticklabel_format(useOffset=False, style="plain")
    add_legend(axes)


def _limits(hertz: np.ndarray, stds: np.ndarray) -> tuple[float, float]:
    """A clock's first values have huge errors, which would flatten the rest. So those may run off the axes."""
    low, high, settled = hertz - Z95 * stds, hertz + Z95 * stds, stds <= SETTLED * np.median(stds)
    bottom, top = low[settled].min(), high[settled].max()
    elsewhere = hertz[(high < bottom) | (low > top)]  # however uncertain, these are at another rate
    bottom, top = elsewhere.min(initial=bottom), elsewhere.max(initial=top)
    margin = max(MARGIN * (top - bottom), NARROWEST * top)
    return bottom - margin, top + margin
