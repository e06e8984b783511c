"""The main job: a source and a rig in, a result for each window out."""

from collections.abc import Iterator
from pathlib import Path

from neurofri_hw.core.errors import RigError
from neurofri_hw.core.events import EventSource, SourceInfo
from neurofri_hw.core.results import Result
from neurofri_hw.fri.problem import Method
from neurofri_hw.rig.load import parse_rig
from neurofri_hw.rig.schema import Rig
from neurofri_hw.rig.to_plan import decoder_for
from neurofri_hw.stream.windows import windows_of


def decode(source: EventSource, rig: Rig | None = None, *, method: Method | None = None) -> Iterator[Result]:
    """A result for each window, as soon as it closes. With no rig, the one that the source was recorded with."""
    if method not in (None, "auto", "paper"):
        raise RigError(f'method {method!r} is not known; give "auto" or "paper"')
    method = method or ("auto" if rig else stored_method(source.info))
    rig = rig or stored_rig(source.info)
    if rig is None:
        raise RigError(f"{source.info.name} holds no rig; pass one, or write one with `neurofri scan --write-rig`")
    return (window.result for window in windows_of(source, decoder_for(rig, source.info, method)))


def stored_rig(info: SourceInfo) -> Rig | None:
    return parse_rig(info.rig_text, f"the rig in {info.name}", Path(info.name).parent) if info.rig_text else None


def stored_method(info: SourceInfo) -> Method:
    return "paper" if info.settings.get("method") == "paper" else "auto"
