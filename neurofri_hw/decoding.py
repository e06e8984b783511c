"""The main job: a source and a rig in, a result for each window out."""

import logging
from collections.abc import Callable, Iterator
from itertools import chain
from pathlib import Path

from neurofri_hw.core.errors import RigError
from neurofri_hw.core.events import EventBatch, EventSource, SourceInfo
from neurofri_hw.core.results import Result
from neurofri_hw.fri.problem import Method
from neurofri_hw.rig.load import parse_rig
from neurofri_hw.rig.schema import Rig
from neurofri_hw.rig.to_plan import decoder_for
from neurofri_hw.stream.several import SeveralLights
from neurofri_hw.stream.windows import Decoded, windows_of

_log = logging.getLogger(__name__)


def decode(source: EventSource, rig: Rig | None = None, *, method: Method | None = None) -> Iterator[Result]:
    """A result for each window, as soon as it closes. With no rig, the recording's own, or what a scan chooses.

    Args:
        source: From `open_source`.
        rig: From `load_rig`.
        method: "auto", or "paper" for the paper's Algorithm 1. By default, that which a recording was made with.

    Raises:
        NeurofriError: If the rig does not suit the source, or the source fails. The windows before that come first.
    """
    if method not in (None, "auto", "paper"):
        raise RigError(f'method {method!r} is not known; give "auto" or "paper"')
    return (window.result for window in decoded_windows(iter(source), source.info, rig, method))


def stored_rig(info: SourceInfo) -> Rig | None:
    return parse_rig(info.rig_text, f"the rig in {info.name}", Path(info.name).parent) if info.rig_text else None


def stored_method(info: SourceInfo) -> Method:
    return "paper" if info.settings.get("method") == "paper" else "auto"


class NothingFound(RigError):
    """There is no rig, and a scan found no light to make one for."""


def decoded_windows(
    batches: Iterator[EventBatch],
    info: SourceInfo,
    rig: Rig | None,
    method: Method | None,
    every_light: bool = False,
    tell: Callable[[str], None] = _log.info,
) -> Iterator[Decoded]:
    """The rig is the one given, or else the recording's own, or else what a scan chooses, which `tell` is told."""
    method = method or ("auto" if rig or every_light else stored_method(info))
    if rig := rig or (None if every_light else stored_rig(info)):
        return windows_of(batches, decoder_for(rig, info, method))
    from neurofri_hw.scanning import lights, sample, suggest

    taken = sample.gather(batches, info, sample.SCAN_S)
    events, batches = sample.sample_of(taken, info, sample.SCAN_S), chain(taken, batches)
    if not (found := lights.scan(events, info)):
        remedy = "check the light, scan for longer with `neurofri scan --duration`, or give a rig"
        raise NothingFound(f"{info.name} holds no rig, and nothing periodic or keyed was found in it; {remedy}")
    if not every_light:
        chosen = suggest.suggest(found, events, info)
        others = f"; --all follows the other {len(chosen.others)} too" * bool(chosen.others)
        tell(f"no rig was given, so a scan chose {chosen.summary}; `neurofri scan --write-rig` saves it{others}")
        return windows_of(batches, decoder_for(chosen.rig, info, method))
    each = suggest.suggest_each(found, events, info)
    for chosen in each:
        tell(f"a scan chose {chosen.summary}")
    return windows_of(
        batches, SeveralLights([(one.sources[0].region, decoder_for(one.rig, info, method)) for one in each])
    )
