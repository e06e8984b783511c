"""The main job: a source and a rig in, a result for each window out."""

import logging
import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from itertools import chain
from math import inf
from pathlib import Path
from typing import Any

from neurofri_hw.acquire.encoded import TRACE_FORMAT
from neurofri_hw.acquire.opening import open_source
from neurofri_hw.core.errors import RigError
from neurofri_hw.core.events import EventBatch, EventSource, SourceInfo
from neurofri_hw.core.results import PeriodicSource, Result
from neurofri_hw.core.threads import one_blas_thread
from neurofri_hw.fri.problem import Method
from neurofri_hw.rig.load import as_rig, parse_rig
from neurofri_hw.rig.schema import Rig
from neurofri_hw.rig.to_plan import decoder_for
from neurofri_hw.rig.units import seconds_of
from neurofri_hw.scanning import sample
from neurofri_hw.stream.windows import Decoded, windows_of

_log = logging.getLogger(__name__)


def decode(
    source: Any,
    rig: Rig | str | os.PathLike[str] | None = None,
    *,
    method: Method | None = None,
    every_light: bool = False,
    **options: Any,
) -> Iterator[Result]:
    """A result for each window, as soon as it closes. With no rig, the recording's own, or what a scan chooses.

    Args:
        source: What `open_source` takes, or what it returns.
        rig: A rig, its path, or a ready rig's name.
        method: "auto", or "paper" for the paper's Algorithm 1. By default, that which a recording was made with.
        every_light: With no rig, follow every light that a scan finds, as `--all` does.
        options: For `open_source`, such as `duration`.

    Raises:
        NeurofriError: If the rig does not suit the source, or the source fails. The windows before that come first.
    """
    if method not in (None, "auto", "paper"):
        raise RigError(f'method {method!r} is not known; give "auto" or "paper"')
    rig = None if rig is None else as_rig(rig)
    if rig and every_light:
        raise RigError("every_light makes a rig for each light that it finds; leave out the rig")
    with ExitStack() as opening:
        opened = opening.enter_context(_opened(source, rig, options))
        with one_blas_thread():
            windows = decoded_windows(iter(opened), opened.info, rig, method, every_light)
        return _results(windows, opening.pop_all())


def _results(windows: Iterator[Decoded], opening: ExitStack) -> Iterator[Result]:
    with opening:
        for window in windows:
            yield window.result


@contextmanager
def _opened(source: Any, rig: Rig | None, options: dict[str, Any]) -> Iterator[EventSource]:
    """A source that we open is ours to close, and its warnings are ours to pass on."""
    if isinstance(getattr(source, "info", None), SourceInfo):
        if options:
            raise RigError(f"the source is already open; give {', '.join(options)} to open_source")
        yield source
        return
    with closing(open_source(source, rig, **options)) as opened:
        yield opened
        for warning in opened.warnings:
            warnings.warn(f"{opened.info.name}: {warning}", stacklevel=4)


def scan(source: Any, *, duration: float | str | None = None, **options: Any) -> list[PeriodicSource]:
    """The lights that blink, flicker or are keyed, and what spins or swings, strongest first.

    Args:
        source: What `open_source` takes, or what it returns.
        duration: How long to look, in seconds or as "500 ms". It must hold four periods or more. By default 2 s, and
            then more until something is found or a file ends. A device is watched for up to 16 s.
        options: For `open_source`.
    """
    from neurofri_hw.scanning.search import LONGEST_LOOK, Search

    duration = seconds_of(duration)
    if duration == inf:
        raise RigError("a scan's duration must be finite; leave it out to look until something is found")
    with _opened(source, None, options) as opened, one_blas_thread():
        search = Search(sample.without_a_stale_start(opened, opened.info), opened.info, duration or sample.SCAN_S)
        steps = 1 if duration else LONGEST_LOOK if opened.info.live else inf
        return [one.source for one in search.run(steps).sources]


def stored_rig(info: SourceInfo) -> Rig | None:
    return parse_rig(info.rig_text, f"the rig in {info.name}", Path(info.name).parent) if info.rig_text else None


def chosen_rig(info: SourceInfo) -> str:
    """In words, the rig that was chosen for a sampled trace. Empty for any other source."""
    return str(info.settings.get("chosen", "")) if info.rig_text else ""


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
    if not rig and not every_light and chosen_rig(info):
        tell(f"no rig was given, so {chosen_rig(info)}; `neurofri scan --write-rig` saves these")
    rig = rig or (None if every_light else stored_rig(info))
    if rig is None or (rig.signal.period == "auto" and rig.window.start == "first-event"):
        batches = sample.without_a_stale_start(batches, info)
    if rig:
        return windows_of(batches, decoder_for(rig, info, method))
    from neurofri_hw.scanning.following import all_followed
    from neurofri_hw.scanning.search import Search
    from neurofri_hw.scanning.suggest import suggest_from

    search = Search(batches, info, tell=tell)
    if not (sighting := search.run()).sources:
        if info.format == TRACE_FORMAT:
            raise NothingFound(f"{info.name}: no pulse stands out of this trace; give a rig with its signal.pulse")
        nothing = f"nothing periodic or keyed was found in its {search.lookout.seconds:.3g} s"
        raise NothingFound(f"{info.name} holds no rig, and {nothing}; check the light, or give a rig")
    if every_light:
        return all_followed(search, info, method, tell)
    chosen = suggest_from(search, sighting, info)
    others = f"; --all follows the other {len(chosen.others)} too" * bool(chosen.others)
    saved = f"`neurofri scan --write-rig` saves it{others}"
    tell(f"no rig was given, so a scan chose {chosen.summary}; it {search.extent}; {saved}")
    return windows_of(chain(search.replay(), search.rest()), decoder_for(chosen.rig, info, method))
