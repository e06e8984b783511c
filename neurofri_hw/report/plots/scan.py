"""The picture of a scan: where each frequency is, over the sensor's activity."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, LogNorm, PowerNorm
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.patheffects import withStroke
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter
from matplotlib.transforms import Bbox

from neurofri_hw.core.results import PeriodicSource
from neurofri_hw.report.plots.style import DPI, new_figure
from neurofri_hw.report.text import measured

SENSOR_SIZE, ROW_SIZE = (10, 6.5), (10, 3)  # in inches
BOX = "#ffffff"
OUTLINE = [withStroke(linewidth=2, foreground="black")]  # so that a box shows on a light colour too
BRIGHTEST = 0.995  # this quantile of the active pixels is the lightest, so that a hot pixel does not darken the rest
ROOM = 1.5  # the colour bar reaches beyond the listed rates by this factor
# The ends of turbo are nearly black, and could not be told from a still scene.
COLOURS = ListedColormap(colormaps["turbo"](np.linspace(0.1, 0.9, 256)))
DENSE_TICKS = 100  # a colour bar whose ends differ by a smaller factor has numbers between the powers of ten
GAP = 3  # points between a box and its label


def plot_scan(
    path: Path, title: str, counts: np.ndarray, sources: Sequence[PeriodicSource], hertz: np.ndarray | None = None
) -> None:
    """`hertz` is each pixel's frequency, or NaN. It has the shape of `counts`."""
    is_row = len(counts) == 1
    figure = new_figure(title, ROW_SIZE if is_row else SENSOR_SIZE)
    axes = figure.subplots()
    brightest = max(float(np.quantile(counts[counts > 0], BRIGHTEST)), 2) if counts.any() else 1
    grey = axes.imshow(counts, "gray", PowerNorm(0.5, 0, brightest), interpolation="nearest")
    figure.colorbar(grey, label="events", shrink=0.7)
    if sources and hertz is not None:
        _frequencies(figure, axes, hertz, sources)
    axes.set(xlabel="x", ylabel="y", aspect="auto" if is_row else "equal")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
    axes.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
    # Labels are kept apart by where they fall in the finished layout.
    figure.draw_without_rendering()
    taken: list[Bbox] = []
    for rank, source in enumerate(sources, 1):
        x, y, width, height = source.region
        axes.add_patch(Rectangle((x - 0.5, y - 0.5), width, height, fill=False, edgecolor=BOX, path_effects=OUTLINE))
        taken.append(_label(axes, rank, source, taken))
    figure.savefig(path, dpi=DPI)


def _frequencies(figure: Figure, axes: Axes, hertz: np.ndarray, sources: Sequence[PeriodicSource]) -> None:
    rates = [1 / source.period_s for source in sources]
    low, high = min(rates) / ROOM, max(rates) * ROOM
    image = axes.imshow(np.ma.masked_invalid(hertz), COLOURS, LogNorm(low, high), interpolation="nearest")
    if len(hertz) == 1:  # an input is one wide cell, whose upper half is left to show its activity
        left, right, bottom, top = image.get_extent()
        image.set_extent((left, right, bottom, (bottom + top) / 2))
        axes.set_ylim(bottom, top)
    label = "frequency (Hz), or bit/s" if any(source.keyed for source in sources) else "frequency (Hz)"
    ticks = LogLocator(subs=(1, 1.5, 2, 3, 5, 7) if high < DENSE_TICKS * low else (1,))
    bar = figure.colorbar(image, label=label, shrink=0.7, ticks=ticks, format="%g")
    bar.ax.yaxis.set_minor_formatter(NullFormatter())


def _rate_text(source: PeriodicSource) -> str:
    rate, unit = 1 / source.period_s, "bit/s" if source.keyed else "Hz"
    if not source.period_std_s:
        return f"{rate:.5g} {unit}"
    return f"{measured(rate, source.period_std_s * rate**2).replace('+-', '±')} {unit}"


def _label(axes: Axes, rank: int, source: PeriodicSource, taken: list[Bbox]) -> Bbox:
    """At the first corner of its box where it is inside the picture and covers no other label. Returns its extent."""
    x, y, width, height = source.region
    backing = {"facecolor": "black", "alpha": 0.85, "linewidth": 0, "pad": 1}
    text = axes.annotate(
        f"{rank}: {_rate_text(source)}",
        (x, y),
        (0, 0),
        textcoords="offset points",
        color=BOX,
        fontsize="small",
        bbox=backing,
        annotation_clip=False,
        in_layout=False,
    )
    top, bottom, frame = y - 0.5, y + height - 0.5, axes.get_window_extent()
    line = text.get_fontproperties().get_size_in_points() + 2 * GAP
    # Below the box, above it, and then line by line inside it.
    places = [(bottom, -GAP), (top, line - GAP), *((top, -GAP - n * line) for n in range(len(taken) + 1))]
    for edge, rise in places:
        for side, align, shift in ((x - 0.5, "left", GAP), (x + width - 0.5, "right", -GAP)):
            text.xy = side, edge
            text.set(position=(shift, rise), ha=align, va="top")
            extent = text.get_window_extent()
            if all(frame.contains(*corner) for corner in extent.corners()) and not extent.count_overlaps(taken):
                return extent
    text.xy = x - 0.5, bottom
    text.set(position=(GAP, -GAP), ha="left")
    return text.get_window_extent()
