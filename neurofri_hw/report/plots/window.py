"""One window: its events, its fit, and its innovations or bits."""

from textwrap import fill
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter

from neurofri_hw.core.results import Comparison, Result, Trace
from neurofri_hw.report.plots.style import FIT, FOUND, OFF, ON, Z95, add_legend, shade
from neurofri_hw.report.text import printable

MOST_LETTERED = 110


def draw_events(axes: Axes, trace: Trace, size: float) -> None:
    if trace.rates:
        _rates(axes, trace, size)
    else:
        _levels(axes, trace, size)
    axes.set_title(f"Window {trace.result.window}: {trace.result.events} events", loc="left", fontsize="medium")
    add_legend(axes)


def _rates(axes: Axes, trace: Trace, size: float) -> None:
    for mine, colour, label in ((trace.on, ON, "ON events"), (~trace.on, OFF, "OFF events")):
        axes.fill_between(trace.times[mine] / size, trace.levels[mine], step="mid", color=colour, lw=0, label=label)
    if len(trace.fit):
        times, rates = trace.fit_times.reshape(2, -1).T, trace.fit.reshape(2, -1).T
        axes.plot(times / size, rates, color=FIT, linewidth=1)[0].set_label("fitted rate")
    axes.yaxis.set_major_formatter(lambda rate, _: EngFormatter(sep="")(abs(rate)))
    axes.set_ylabel("events a second")


def draw_bits(axes: Axes, result: Result, size: float) -> None:
    """The light that the bits make, in a band over the events."""
    bits, low, high = result.bits or "", *axes.get_ylim()
    borders = ((result.first_bit_s or 0) + (result.bit_s or 0) * np.arange(len(bits) + 1)) / size
    axes.set_ylim(low, high + 0.35 * (high - low))
    band: dict[str, Any] = {"transform": axes.get_xaxis_transform(), "color": FIT}
    axes.stairs([{"0": 0.78, "1": 0.89}.get(bit, np.nan) for bit in bits], borders, baseline=None, linewidth=1, **band)
    for bit, middle in zip(bits if len(bits) <= MOST_LETTERED else "", (borders[1:] + borders[:-1]) / 2):
        axes.text(middle, 0.92, bit, ha="center", fontsize="x-small", clip_on=True, **band)
    shade(axes, np.divide(result.unexplained_s, size))


def draw_eye(axes: Axes, eye: np.ndarray, bits: str) -> None:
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
    add_legend(axes)


def _levels(axes: Axes, trace: Trace, size: float) -> None:
    fitted = len(trace.fit) > 0
    # The levels of many pixels can be laid over each other only with a fit.
    levelled = fitted or trace.pulses or not trace.rows.any()
    heights, dot = trace.levels if levelled else trace.rows, 14 if len(trace.times) < 600 else 4
    if trace.pulses and not trace.result.repeats and not trace.rows.any():
        axes.plot(trace.times / size, heights, color="0.6", linewidth=0.6, zorder=0.5, drawstyle="steps-post")
    shade(axes, np.divide(trace.result.unexplained_s, size))
    for mine, colour, marker, label in ((trace.on, ON, "^", "ON events"), (~trace.on, OFF, "v", "OFF events")):
        axes.scatter(trace.times[mine] / size, heights[mine], dot, colour, marker=marker, linewidths=0, label=label)
    if fitted:
        axes.plot(trace.fit_times / size, trace.fit, color=FIT, linewidth=1, label="fitted signal")
    axes.set_ylabel("level" if levelled else "channel")


def draw_innovations(axes: Axes, result: Result, truth: Comparison | None, size: float) -> None:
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
    add_legend(axes)
