"""A moment of a run, as the numbers and words that the page draws."""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np

from neurofri_hw.core.results import Result
from neurofri_hw.fri.no_kernel.arrivals import Arrivals
from neurofri_hw.report.message import SHOWN_BYTES, escaped
from neurofri_hw.report.steadiness import about_their_means
from neurofri_hw.report.text import measured, time_text
from neurofri_hw.stream.trace import MOST_DRAWN, trace_of
from neurofri_hw.view.keeping import Contents, Held

SHOWN_SIGNALS = 8
MOST_WINDOWS, FEWEST_WINDOWS = 200, 3  # in the chart of the history
MOST_EYES = 120  # bits that are laid over each other
MOST_ROWS = 400  # pixels in a raster
COHERENT = 0.5  # pixels whose phases agree less than this cancel when they are pooled


# A page asks several times a second, also while nothing moves.
@lru_cache(maxsize=1)
def window_of(contents: Contents, index: int) -> dict[str, Any]:
    """The window's result and its events, which must still be held."""
    held = contents.held_at(index)
    assert held is not None
    result, trace = held.window.result, trace_of(held.window)
    fields = result.as_dict()
    fields |= {key: fields[key][:SHOWN_SIGNALS] for key in ("amplitudes", "amplitude_std")}
    drawn: dict[str, Any] | None = None
    if trace:
        drawn = {key: getattr(trace, key).tolist() for key in ("times", "on", "rows", "levels", "fit_times", "fit")}
        drawn |= {"rates": trace.rates, "pulses": trace.pulses}
        drawn["eye"] = None if trace.eye is None else trace.eye[:MOST_EYES].tolist()
    return {
        "result": fields,
        "time_s": result.start_s - contents.origin_s,
        "signals": len(result.amplitudes),
        "folds": result.folds,
        "trace": drawn,
        "raster": _raster(held, contents.held_at(index - 1) or contents.held_at(index + 1)),
        "text": _text(contents, index),
    }


def _raster(held: Held, neighbour: Held | None) -> dict[str, Any] | None:
    """A row of events for each pixel, since a rotor's pixels take turns and their pooled rate is nearly flat.

    The rows are in the order of the pixels' phases in another window. Their own would put even noise in a line.
    """
    events, other = held.window.arrivals, neighbour.window.arrivals if neighbour else None
    if events is None or not held.window.problem.learned or not len(events.times):
        return None
    events = events.between(0, events.folds * events.period)
    size = 1 + max(int(one.channels.max(initial=0)) for one in (events, other) if one)
    pixels, own = np.unique(events.channels), _phasors(events, size)
    if len(pixels) < 2:
        return None
    if other is not None:
        phasors = _phasors(other, size)
        pixels = pixels[phasors[pixels] != 0]
        pixels = pixels[np.argsort(-np.angle(phasors[pixels]) % (2 * np.pi), kind="stable")]
    pixels = pixels[:: 1 + max(len(pixels) // MOST_ROWS, len(events.times) // MOST_DRAWN)]
    rows = np.full(size, -1)
    rows[pixels] = np.arange(len(pixels))
    drawn = np.flatnonzero(rows[events.channels] >= 0)
    drawn = drawn[:: 1 + len(drawn) // (2 * MOST_DRAWN)]
    return {
        "times": (events.times[drawn] % events.period).tolist(),
        "on": events.on[drawn].tolist(),
        "rows": rows[events.channels[drawn]].tolist(),
        "by_phase": other is not None,
        "take_turns": bool(abs(own.sum()) < COHERENT * np.abs(own).sum()),
    }


def _phasors(events: Arrivals, size: int) -> np.ndarray:
    """Each pixel's first harmonic."""
    inside = events.between(0, events.folds * events.period)
    phasors = np.zeros(size, complex)
    np.add.at(phasors, inside.channels, np.where(inside.on, 1, -1) * np.exp(-2j * np.pi * inside.times / inside.period))
    return phasors


def _text(contents: Contents, index: int) -> dict[str, str] | None:
    """What a beacon had said before this window, and what it said in it."""
    if contents.facts.get("data") is None or (result := contents.result_at(index)) is None:
        return None
    before: list[int | None] = []
    for earlier in reversed(contents.results[: index - contents.first_result]):
        before[:0] = earlier.data or ()
        if len(before) >= SHOWN_BYTES:
            break
    return {"before": _in_lines(before[-SHOWN_BYTES:]), "now": _in_lines(result.data or [])}


def _in_lines(data: list[int | None]) -> str:
    return "".join("\\n\n" if byte == ord("\n") else escaped([byte]) for byte in data)


@lru_cache(maxsize=1)
def history_of(contents: Contents, index: int) -> dict[str, Any]:
    """A page of windows that holds this one. Times are in seconds from the run's first window."""
    mean_count = contents.facts["found"] / contents.count
    size = int(np.clip(MOST_DRAWN / max(mean_count, 1), FEWEST_WINDOWS, MOST_WINDOWS))
    first = max(min(index - index % size, contents.count - size), contents.first_result)
    results = contents.results[first - contents.first_result :][:size]
    drawn: dict[str, Any] = {
        "first": first,
        "windows": [
            (one.start_s - contents.origin_s, one.folds * one.period_s, one.status, one.partial) for one in results
        ],
    }
    if steady := about_their_means(results) if results[0].repeats else None:
        found, offsets, noises = steady
        times = [one.start_s - contents.origin_s + one.folds * one.period_s / 2 for one in found]
        lines = {"times": times, "offsets": offsets.T.tolist(), "noises": noises.T.tolist()}
        return drawn | {"steady": lines | {"delays": found[0].delays_s}}
    return drawn | {"stems": list(_stems(results, contents.origin_s))}


def _stems(results: tuple[Result, ...], origin_s: float) -> Iterator[tuple[float, float | None]]:
    for result in results:
        for delay, amplitude in zip(result.delays_s, result.amplitudes[0] if result.amplitudes else ()):
            yield result.start_s - origin_s + delay, amplitude


def rates_of(contents: Contents) -> list[tuple[float, float, float, int]]:
    return [(point.time_s - contents.origin_s, point.hertz, point.std, point.stretch) for point in contents.rates]


def readings_of(contents: Contents) -> list[tuple[str, str]]:
    """The summary's main numbers, each with its name."""
    if not (facts := contents.facts):
        return []
    readings = [("Windows ok", f"{facts['statuses'].get('ok', 0):,} of {contents.count:,}")]
    if facts["rate_hz"]:
        readings.append(("Rate", f"{measured(facts['rate_hz'], facts['rate_std_hz'])} Hz"))
    if facts["rpm"]:
        readings.append(("Speed", f"{measured(facts['rpm'], facts['rpm_std'])} rpm"))
    if facts["duty"]:
        readings += [("On for", time_text(facts["on_time_s"], 5)), ("Duty", f"{100 * facts['duty']:.2f} %")]
    if facts["bits"]:
        readings.append(("Bit rate", f"{measured(facts['bit_rate_hz'], facts['bit_rate_std_hz'])} bit/s"))
        readings.append(("Doubtful bits", f"{facts['doubtful_bits']:,} of {facts['bits']:,}"))
    elif not facts["rate_hz"]:
        readings.append(("Innovations", f"{facts['found']:,}"))
    if lost := facts["statuses"].get("gap"):
        readings.append(("Windows lost", f"{lost:,}"))
    return [(name, value.replace("+-", "±").replace(" us", " µs")) for name, value in readings]
