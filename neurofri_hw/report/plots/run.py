"""The picture of a run: which panels it has, for one source or for several."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from neurofri_hw.core.results import Comparison, Result, Trace
from neurofri_hw.report.plots.history import draw_errors, draw_history
from neurofri_hw.report.plots.rate import draw_rate
from neurofri_hw.report.plots.style import DPI, new_figure
from neurofri_hw.report.plots.window import draw_bits, draw_events, draw_eye, draw_innovations
from neurofri_hw.report.rate_history import RateHistory
from neurofri_hw.report.text import time_unit

# In inches.
WIDTH, HEIGHT, RATE_HEIGHT = 9, 8, 2.4
ROW_WIDTH, ROW_HEIGHT = 17, 3
TALL, LOW = 3, 2.2  # the height of the events' panel, beside that of each other


class Followed(NamedTuple):
    """What is drawn of one source."""

    results: Sequence[Result]
    trace: Trace | None
    repeats: bool
    rates: RateHistory


def plot_run(
    path: Path,
    title: str,
    results: Sequence[Result],
    trace: Trace | None,
    truth: Comparison | None = None,
    comparisons: Sequence[Comparison] = (),
    repeats: bool = True,
    rates: RateHistory | None = None,
    origin_s: float = 0.0,
) -> None:
    """With `rates` of a signal that repeats, a last panel has the rate against the time since `origin_s`."""
    rates = rates if rates and rates.points else None
    figure = new_figure(title, (WIDTH, HEIGHT + RATE_HEIGHT if rates else HEIGHT))
    heights = (TALL, LOW, LOW, LOW) if rates else (TALL, LOW, LOW)
    events, innovations, history, *last = figure.subplots(len(heights), height_ratios=heights)
    _window(events, innovations, results, trace, truth, repeats)
    _windows(history, results, trace, comparisons, repeats, origin_s if rates else None)
    if rates:
        draw_rate(last[0], rates, origin_s, rates.end_s)
    _save(figure, path)


def plot_sources(path: Path, title: str, sources: Sequence[Followed], origin_s: float) -> None:
    """Several get a row each: a window, its innovations, and the rate if there is one. The rates share their times."""
    if len(sources) == 1:
        (one,) = sources
        return plot_run(path, title, one.results, one.trace, repeats=one.repeats, rates=one.rates, origin_s=origin_s)
    figure = new_figure(title, (ROW_WIDTH, ROW_HEIGHT * len(sources)))
    end_s = max(one.rates.end_s for one in sources)
    for rank, (row, one) in enumerate(zip(np.ravel(figure.subfigures(len(sources), squeeze=False)), sources), 1):
        row.suptitle(f"{rank}: the source in {one.results[-1].region}", x=0.005, ha="left", fontweight="bold")
        events, innovations, history = row.subplots(1, 3, width_ratios=(TALL, LOW, TALL))
        _window(events, innovations, one.results, one.trace, None, one.repeats)
        if one.rates.points:
            draw_rate(history, one.rates, origin_s, end_s)
        else:
            _windows(history, one.results, one.trace, (), one.repeats)
    _save(figure, path)


def _window(
    events: Axes,
    innovations: Axes,
    results: Sequence[Result],
    trace: Trace | None,
    truth: Comparison | None,
    repeats: bool,
) -> None:
    result = trace.result if trace else results[-1] if results else None
    size, unit = time_unit(result.period_s if result else 1)
    if trace:
        draw_events(events, trace, size)
    if result:
        draw_innovations(innovations, result, truth if truth and truth.result is result else None, size)
    for axes in (events, innovations):
        axes.set(
            xlim=(0, result.period_s / size if result else 1),
            xlabel=f"time in the {'period' if repeats else 'window'} ({unit})",
        )
    if trace and trace.eye is not None:
        draw_bits(events, trace.result, size)


def _windows(
    axes: Axes,
    results: Sequence[Result],
    trace: Trace | None,
    comparisons: Sequence[Comparison],
    repeats: bool,
    origin_s: float | None = None,
) -> None:
    if trace and trace.eye is not None:
        draw_eye(axes, trace.eye, trace.result.bits or "")
    elif paired := [comparison for comparison in comparisons if len(comparison.order)]:
        draw_errors(axes, results, paired)
    else:
        draw_history(axes, results, repeats, origin_s)


def _save(figure: Figure, path: Path) -> None:
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=DPI)
