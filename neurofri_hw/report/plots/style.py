"""What all pictures share."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from neurofri_hw.report.text import printable

ON, OFF, FIT, FOUND = "#d55e00", "#0072b2", "#222222", ("#009e73", "#cc79a7", "#e69f00", "#56b4e9")
UNEXPLAINED = "#f7ef9e"
Z95, DPI = 1.96, 110


def new_figure(title: str, size: tuple[float, float]) -> Figure:
    figure = Figure(figsize=size, layout="constrained")
    figure.suptitle(printable(title), parse_math=False)
    return figure


def add_legend(axes: Axes) -> None:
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


def shade(axes: Axes, spans: np.ndarray) -> None:
    if len(spans):
        bars = [(begin, end - begin) for begin, end in spans]
        style: dict[str, Any] = {"color": UNEXPLAINED, "linewidth": 0.5, "zorder": 0}
        axes.broken_barh(bars, (0, 1), transform=axes.get_xaxis_transform(), label="unexplained", **style)
