"""Delays and amplitudes of sparse signals from event sensors. See docs/python.md."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from neurofri_hw.core.errors import DeviceError, NeurofriError, RecordingError, RigError

if TYPE_CHECKING:
    from neurofri_hw.acquire.opening import open_source
    from neurofri_hw.bench.runner import check_rig
    from neurofri_hw.core.results import Result
    from neurofri_hw.decoding import decode, scan
    from neurofri_hw.report.plots import plot
    from neurofri_hw.report.summary import Summary, summarise
    from neurofri_hw.report.tables import to_arrays, to_table
    from neurofri_hw.rig.load import load_rig, make_rig, save_rig

__all__ = [
    "DeviceError",
    "NeurofriError",
    "RecordingError",
    "Result",
    "RigError",
    "Summary",
    "check_rig",
    "decode",
    "load_rig",
    "make_rig",
    "open_source",
    "plot",
    "save_rig",
    "scan",
    "summarise",
    "to_arrays",
    "to_table",
]

# Imported on first use, so that `neurofri --help` does not wait for NumPy.
_HOMES = {
    "Result": "core.results",
    "check_rig": "bench.runner",
    "decode": "decoding",
    "load_rig": "rig.load",
    "open_source": "acquire.opening",
    "Summary": "report.summary",
    "make_rig": "rig.load",
    "save_rig": "rig.load",
    "scan": "decoding",
    "summarise": "report.summary",
    "to_arrays": "report.tables",
    "to_table": "report.tables",
    "plot": "report.plots",
}


def __getattr__(name: str) -> Any:
    if name == "fri":
        return import_module(f"{__name__}.fri")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "fri"]
