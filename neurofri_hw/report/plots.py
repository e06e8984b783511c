"""Pictures of a run and of a scan."""

import itertools
from collections.abc import Iterable, Sequence
from pathlib import Path
from textwrap import fill
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.ticker import EngFormatter, MaxNLocator

from neurofri_hw.core.results import Comparison, PeriodicSource, Result, Trace
from neurofri_hw.report.steadiness import about_their_means
from neurofri_hw.report.text import printable, time_unit

ON, OFF, FIT, FOUND = "#d55e00", "#0072b2", "#222222", ("#009e73", "#cc79a7", "#e69f00", "#56b4e9")
UNEXPLAINED = "#f7ef9e"
Z95, MOST_NAMED, MOST_LETTERED = 1.96, 6, 110
_BARS: dict[str, Any] = {"fmt": ".", "markersize": 4, "elinewidth": 0.8}


def _figure(title: str, size: tuple[float, float]) -> Figure:
    figure = Figure(figsize=size, layout="constrained")
    figure.suptitle(printable(title), parse_math=False)
    return figure


def _legend(axes: Axes) -> None:
    axes.legend(
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=8,
        columnspacing=0.8,
        handletextpad=0.2,
        frameon=False,
        borderaxespad=0,
        fontsize="small",
    )


def plot_run(
    path: Path,
    title: str,
    results: Sequence[Result],
    trace: Trace | None,
    truth: Comparison | None = None,
    comparisons: Sequence[Comparison] = (),
    repeats: bool = True,
) -> None:
    figure = _figure(title, (9, 8))
    events, innovations, history = figure.subplots(3, height_ratios=(3, 2.2, 2.2))
    result = trace.result if trace else results[-1] if results else None
    size, unit = time_unit(result.period_s if result else 1)
    if trace:
        _events(events, trace, size)
    if result:
        _innovations(innovations, result, truth if truth and truth.result is result else None, size)
    for axes in (events, innovations):
        axes.set(
            xlim=(0, result.period_s / size if result else 1),
            xlabel=f"time in the {'period' if repeats else 'window'} ({unit})",
        )
    if trace and trace.eye is not None:
        _bits(events, trace.result, size)
        _eye(history, trace.eye, trace.result.bits or "")
    elif paired := [comparison for comparison in comparisons if len(comparison.order)]:
        _errors(history, results, paired)
    else:
        _history(history, results, repeats)
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110)


def _events(axes: Axes, trace: Trace, size: float) -> None:
    if trace.rates:
        _rates(axes, trace, size)
    else:
        _levels(axes, trace, size)
    axes.set_title(f"Window {trace.result.window}: {trace.result.events} events", loc="left", fontsize="medium")
    _legend(axes)


def _rates(axes: Axes, trace: Trace, size: float) -> None:
    for mine, colour, label in ((trace.on, ON, "ON events"), (~trace.on, OFF, "OFF events")):
        axes.fill_between(trace.times[mine] / size, trace.levels[mine], step="mid", color=colour, lw=0, label=label)
    if len(trace.fit):
        times, rates = trace.fit_times.reshape(2, -1).T, trace.fit.reshape(2, -1).T
        axes.plot(times / size, rates, color=FIT, linewidth=1)[0].set_label("fitted rate")
    axes.yaxis.set_major_formatter(lambda rate, _: EngFormatter(sep="")(abs(rate)))
    axes.set_ylabel("events a second")


def _bits(axes: Axes, result: Result, size: float) -> None:
    """The light that the bits make, in a band over the events."""
    bits, low, high = result.bits or "", *axes.get_ylim()
    borders = ((result.first_bit_s or 0) + (result.bit_s or 0) * np.arange(len(bits) + 1)) / size
    axes.set_ylim(low, high + 0.35 * (high - low))
    band: dict[str, Any] = {"transform": axes.get_xaxis_transform(), "color": FIT}
    axes.stairs([{"0": 0.78, "1": 0.89}.get(bit, np.nan) for bit in bits], borders, baseline=None, linewidth=1, **band)
    for bit, middle in zip(bits if len(bits) <= MOST_LETTERED else "", (borders[1:] + borders[:-1]) / 2):
        axes.text(middle, 0.92, bit, ha="center", fontsize="x-small", clip_on=True, **band)
    _shade(axes, np.divide(result.unexplained_s, size))


def _eye(axes: Axes, eye: np.ndarray, bits: str) -> None:
    places = np.linspace(-0.5, 1.5, eye.shape[1])
    turns = np.array([before + bit for before, bit in zip(f"?{bits}", bits[: len(eye)])])
    rising, falling = turns == "01", turns == "10"
    for mine, colour, label in (
        (~(rising | falling), "0.6", "no edge"),
        (rising, ON, "rising"),
        (falling, OFF, "falling"),
    ):
        if mine.any():
            axes.plot(places, eye[mine].T, color=colour, linewidth=0.7, alpha=0.6)[0].set_label(label)
    axes.yaxis.set_major_formatter(EngFormatter(sep=""))
    axes.set(xlim=places[[0, -1]], xlabel="time from the start of a bit (bits)", ylabel="ON less OFF events a second")
    axes.set_title("Eye diagram", loc="left", fontsize="medium")
    _legend(axes)


def _levels(axes: Axes, trace: Trace, size: float) -> None:
    fitted = len(trace.fit) > 0
    # The levels of many pixels can be laid over each other only with a fit.
    levelled = fitted or trace.pulses or not trace.rows.any()
    heights, dot = trace.levels if levelled else trace.rows, 14 if len(trace.times) < 600 else 4
    if trace.pulses and not trace.result.repeats and not trace.rows.any():
        axes.plot(trace.times / size, heights, color="0.6", linewidth=0.6, zorder=0.5, drawstyle="steps-post")
    _shade(axes, np.divide(trace.result.unexplained_s, size))
    for mine, colour, marker, label in ((trace.on, ON, "^", "ON events"), (~trace.on, OFF, "v", "OFF events")):
        axes.scatter(trace.times[mine] / size, heights[mine], dot, colour, marker=marker, linewidths=0, label=label)
    if fitted:
        axes.plot(trace.fit_times / size, trace.fit, color=FIT, linewidth=1, label="fitted signal")
    axes.set_ylabel("level" if levelled else "channel")


def _shade(axes: Axes, spans: np.ndarray) -> None:
    if len(spans):
        bars = [(begin, end - begin) for begin, end in spans]
        style: dict[str, Any] = {"color": UNEXPLAINED, "linewidth": 0.5, "zorder": 0}
        axes.broken_barh(bars, (0, 1), transform=axes.get_xaxis_transform(), label="unexplained", **style)


def _innovations(axes: Axes, result: Result, truth: Comparison | None, size: float) -> None:
    axes.set_title("Innovations, with 95 % intervals", loc="left", fontsize="medium")
    axes.set_ylabel("amplitude")
    if not result.delays_s:
        said = fill(printable(f"{result.status}: {result.reason or 'no innovations'}"), 80)
        axes.text(0.5, 0.5, said, ha="center", va="center", transform=axes.transAxes, parse_math=False)
        return
    delays, spread = np.array(result.delays_s) / size, Z95 * np.array(result.delay_std_s) / size
    axes.axhline(0, color="0.7", linewidth=0.8)
    for signal, colour in zip(range(len(result.amplitudes)), FOUND):
        values, stds = (np.array(rows[signal], float) for rows in (result.amplitudes, result.amplitude_std))
        label = "found" if len(result.amplitudes) == 1 else f"signal {signal}"
        axes.vlines(delays, 0, np.nan_to_num(values), colour, linewidth=1)
        axes.errorbar(delays, values, Z95 * stds, spread, "o", color=colour, markersize=4, capsize=3, label=label)
    if truth:
        for signal, row in enumerate(np.nan_to_num(truth.true_amplitudes[: len(FOUND)])):
            style = {"facecolors": "none", "edgecolors": FIT, "label": None if signal else "truth"}
            axes.scatter(truth.true_delays / size, row, 110, **style)  # type: ignore[arg-type]
    axes.margins(y=0.15)
    _legend(axes)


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
    _history(axes, [result for result in results if result.region == results[0].region])
    return axes


def _history(axes: Axes, results: Sequence[Result], repeats: bool = True) -> None:
    """At the scale of a period, neither the scatter nor the error bars could be seen."""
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
        _shade(axes, np.array([np.add(span, r.start_s - origin) for r in results for span in r.unexplained_s]) / length)
        axes.set_xlim(0, duration / length)  # so that a stretch in which nothing was found shows too
        if not rows:
            axes.set(ylim=(-1, 1), yticks=[])
        axes.set_ylabel("amplitude")
        axes.set_title("Innovations against time", loc="left", fontsize="medium")
    axes.axhline(0, color="0.7", linewidth=0.8)
    _refusals(axes, results, [(result.start_s - origin) / length for result in results])
    axes.set_xlabel(f"time ({time_name})")


def _refusals(axes: Axes, results: Sequence[Result], places: Sequence[float]) -> None:
    for partial, label, color in ((False, "not ok", ON), (True, "cut short", "0.6")):
        if refused := [place for place, one in zip(places, results) if not one.ok and one.partial == partial]:
            style: dict[str, Any] = {"c": color, "transform": axes.get_xaxis_transform(), "clip_on": False}
            axes.plot(refused, [0.04] * len(refused), "x", label=label, **style)
    if axes.get_legend_handles_labels()[0]:
        _legend(axes)


def _errors(axes: Axes, results: Sequence[Result], paired: Sequence[Comparison]) -> None:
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


def plot_scan(path: Path, title: str, counts: np.ndarray, sources: Sequence[PeriodicSource]) -> None:
    figure = _figure(title, (9, 6.5 if len(counts) > 1 else 2.5))
    axes = figure.subplots()
    brightest = max(float(np.quantile(counts[counts > 0], 0.995)), 2) if counts.any() else 1
    aspect = None if len(counts) > 1 else "auto"
    image = axes.imshow(counts, "gray", PowerNorm(0.5, 0, brightest), aspect=aspect, interpolation="nearest")  # type: ignore[arg-type]
    figure.colorbar(image, label="events", shrink=0.7)
    for rank, source in enumerate(sources, 1):
        x, y, width, height = source.region
        axes.add_patch(Rectangle((x - 0.5, y - 0.5), width, height, fill=False, edgecolor="#ffb000"))
        label = f"{rank}: {1 / source.period_s:.4g} {'bit/s' if source.keyed else 'Hz'}" if rank <= 4 else str(rank)
        low = y + height < 0.9 * len(counts)
        place = (x - 0.5, y + height if low else y - 1) if len(counts) > 1 else (x - 0.45, 0.4)
        axes.annotate(label, place, color="#ffb000", fontsize="small", va="top" if low else "bottom")
    axes.set(xlabel="x", ylabel="y")
    figure.savefig(path, dpi=110)
