"""The main job: a source and a rig in, a result for each window out."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from neurofri_hw.errors import NeurofriError, RigError
from neurofri_hw.events import EventBatch, EventSource, SourceInfo
from neurofri_hw.fri.problem import Method, Problem
from neurofri_hw.fri.signals import Dirac
from neurofri_hw.results import Result
from neurofri_hw.rig.load import parse_rig
from neurofri_hw.rig.planning import plan_of
from neurofri_hw.rig.schema import Rig

if TYPE_CHECKING:
    from neurofri_hw.stream.decoder import Decoder
    from neurofri_hw.stream.windows import Decoded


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


def decoder_for(rig: Rig, info: SourceInfo, method: Method = "auto") -> "Decoder":
    from neurofri_hw.stream.decoder import Decoder  # loads Numba

    plan = plan_of(rig, info, method)
    try:
        return Decoder(plan, info)
    except RigError as error:
        raise RigError(f"{rig._name}: {error}") from None


def windows_of(batches: Iterable[EventBatch], decoder: "Decoder") -> Iterator["Decoded"]:
    """If the source fails, what it had delivered is decoded before the error is raised."""
    try:
        for batch in batches:
            yield from decoder.feed(batch)
    except NeurofriError:
        yield from decoder.finish()
        raise
    yield from decoder.finish()


def warm_up(rig: Rig | None) -> None:
    """Compile what this rig will need; with none, what any rig might."""
    from neurofri_hw.stream.warm_up import warm_up

    for problem in (
        [plan_of(rig, None).problem] if rig else [Problem(Dirac(), 1, 1, 2, kind) for kind in ("dvs", "board")]
    ):
        warm_up(problem)
