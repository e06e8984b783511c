"""Pictures of a run and of a scan."""

from neurofri_hw.report.plots.history import plot
from neurofri_hw.report.plots.run import Followed, plot_run, plot_sources
from neurofri_hw.report.plots.scan import plot_scan

__all__ = ["Followed", "plot", "plot_run", "plot_scan", "plot_sources"]
