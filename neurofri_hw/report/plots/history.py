"""The innovations of many windows, against time."""

import itertools
import warnings
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from neurofri_hw.core.results import Comparison, Result
from neurofri_hw.report.plots.style import FIT, FOUND, ON, Z95, add_legend, shade
from neurofri_hw.report.steadiness import about_their_means
from neurofri_hw.report.text import tally_text, time_unit

MOST_NAMED = 6
NO_RESULTS = (
    "there are no results to plot: either no window closed, or what decode() returned has been read already; "
    "keep it with results = list(decode(...))"
)
_BARS: dict[str, Any] = {"fmt": ".", "markersize": 4, "elinewidth": 0.8}


def plot(results: Iterable[Result], axes: Axes | None = None) -> Axes:
    """Draw each delay about its own mean, or the innovations against time if the signal does not repeat.

    Args:
        results: From `decode`. Of several lights, the first is drawn.
        axes: Matplotlib's. By default, those of a new pyplot figure.
    """
    if axes is None:
        from matplotlib import pyplot

        axes = pyplot.subplots(layout="constrained")[1]
    results = list(results)
    if not results:
        warnings.warn(NO_RESULTS, stacklevel=2)
    draw_history(axes, [result for result in results if result.region == results[0].region])
    return axes


def draw_history(axes: Axes, results: Sequence[Result], repeats: bool = True, origin: float | None = None) -> None:
    """At the scale of a period, neither the scatter nor the error bars could be seen.

    Times are counted from `origin`, or else from the first window.
    """
    if origin is None:
        origin = min((result.start_s for result in results), default=0.0)
    duration = max((r.start_s + r.period_s for r in results), default=1.0) - origin
    length, time_name = time_unit(duration)
    if repeats and all(result.repeats for result in results) and (steady := about_their_means(results)):
        found, offsets, noises = steady
        size, unit = time_unit(float(np.quantile(np.abs(offsets) + Z95 * noises, 0.9)))
        times = np.array([result.start_s - origin for result in found])
        for k in range(offsets.shape[1]):
            moments = (times + found[0].period_s * 0.4 * k / offsets.shape[1]) / length
            axes.errorbar(
                moments,
                offsets[:, k] / size,
                Z95 * noises[:, k] / size,
                label=str(k) if k < MOST_NAMED else None,
                **_BARS,
            )
        axes.set_ylabel(f"delay less its mean ({unit})")
        axes.set_title("Each delay about its mean", loc="left", fontsize="medium")
    else:
        rows = [(r.start_s - origin + d, a) for r in results if r.delays_s for d, a in zip(r.delays_s, r.amplitudes[0])]
        times, heights = np.array(rows, float).reshape(-1, 2).T
        axes.vlines(times / length, 0, np.nan_to_num(heights), FOUND[0], linewidth=0.8)
        axes.plot(times / length, heights, ".", color=FOUND[0], markersize=4)
        shade(axes, np.array([np.add(span, r.start_s - origin) for r in results for span in r.unexplained_s]) / length)
        begin = min((result.start_s - origin for result in results), default=0.0)
        axes.set_xlim(begin / length, duration / length)  # so that a stretch in which nothing was found shows too
        if not rows:
            axes.set(ylim=(-1, 1), yticks=[])
            axes.text(0.5, 0.7, _why_empty(results), ha="center", va="center", transform=axes.transAxes)
        axes.set_ylabel("amplitude")
        axes.set_title("Innovations against time", loc="left", fontsize="medium")
    axes.axhline(0, color="0.7", linewidth=0.8)
    _refusals(axes, results, [(result.start_s - origin) / length for result in results])
    axes.set_xlabel(f"time ({time_name})")


def _why_empty(results: Sequence[Result]) -> str:
    if not results:
        return "no results"
    counts = Counter(result.status for result in results).most_common()
    return f"no innovations\nwindows: {tally_text(counts)}"


def _refusals(axes: Axes, results: Sequence[Result], places: Sequence[float]) -> None:
    for partial, label, color in ((False, "not ok", ON), (True, "cut short", "0.6")):
        if refused := [place for place, one in zip(places, results) if not one.ok and one.partial == partial]:
            style: dict[str, Any] = {"c": color, "transform": axes.get_xaxis_transform(), "clip_on": False}
            axes.plot(refused, [0.04] * len(refused), "x", label=label, **style)
    if axes.get_legend_handles_labels()[0]:
        add_legend(axes)


def draw_errors(axes: Axes, results: Sequence[Result], paired: Sequence[Comparison]) -> None:
    rising = all(a.window < b.window for a, b in itertools.pairwise(results))
    places = {id(result): result.window if rising else n for n, result in enumerate(results)}
    rows = [(c.result, c.delay_errors, np.array(c.result.delay_std_s)[c.order]) for c in paired]
    size, unit = time_unit(max(float((np.abs(values) + Z95 * stds).max()) for _, values, stds in rows))
    axes.axhline(0, color=FIT, linewidth=0.8)
    for k in range(max(len(values) for _, values, _ in rows)):
        mine = [(places[id(r)] + ((k + 0.5) / len(v) - 0.5) / 2, v[k], s[k]) for r, v, s in rows if k < len(v)]
        x, y, std = np.array(mine).T
        axes.errorbar(x, y / size, Z95 * std / size, **_BARS)
    _refusals(axes, results, list(places.values()))
    axes.set(xlabel="window", ylabel=f"delay error ({unit})")
    axes.set_title("Delays over time, less the truth", loc="left", fontsize="medium")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
