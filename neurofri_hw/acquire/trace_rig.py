"""A rig for a sampled trace that came with none: its pulse, its threshold and its window."""

from math import floor, log10
from typing import Any, NamedTuple

import numpy as np

from neurofri_hw.fri.templates.learning import Learned, learn_pulse
from neurofri_hw.recordings.arrays.samples import Waveform, is_even
from neurofri_hw.rig.fields import LONGEST_S, SHORTEST_S
from neurofri_hw.rig.schema import RIG_VERSION

THRESHOLDS_IN_A_PULSE = 25  # at which the events time a pulse as well as all the samples do
FEWEST_THRESHOLDS = 12  # in a pulse, however noisy the trace: the faintest that is reported then spans three
LEAST_AMPLITUDE, HIGHEST_LEAST = 0.25, 0.5  # of a typical pulse. Clutter and far larger waves raise it to the second
PLAIN = 0.05  # of the trace's range: less does not show in a plot of it
LENGTHS_IN_A_WINDOW = 100  # of the pulse, so that a window shows its own noise
DIGITS = 5  # of the template's values
# A list of transitions is sampled so often in its shortest level. More finely, its edges would pass for the pulses.
SAMPLES_IN_A_LEVEL, MOST_EVEN_SAMPLES = 4, 1_000_000


class Choice(NamedTuple):
    thresholds: list[float]  # one for each of the trace's signals
    rig_text: str | None  # None if the trace holds no pulse
    summary: str = ""


def choose(trace: Waveform) -> Choice:
    import tomli_w

    times, values = trace
    even = np.linspace(times[0], times[-1], _even_samples(trace))
    values = values if is_even(times) else np.array([np.interp(even, times, row) for row in values])
    thresholds = np.array([_rounded(np.ptp(row) / THRESHOLDS_IN_A_PULSE or 1.0) for row in values])
    if (pulse := learn_pulse(values)) is None:
        return Choice(thresholds.tolist(), None)

    # A threshold far under the noise only makes more events.
    heights = np.abs(pulse.shapes).max(axis=1)
    wanted = np.clip(pulse.noise / 2, heights / THRESHOLDS_IN_A_PULSE, heights / FEWEST_THRESHOLDS)
    thresholds[pulse.signals] = [_rounded(one) for one in wanted]
    offsets = pulse.offsets * (even[1] - even[0])
    window = _window(float(np.ptp(offsets)), float(np.ptp(times)))
    plain = float((PLAIN * np.ptp(values[pulse.signals], axis=1) / heights).min())
    least = _rounded(min(max(LEAST_AMPLITUDE, pulse.clutter, plain), HIGHEST_LEAST))
    tables = _tables(pulse, offsets, thresholds, window, least) | {"window": {"start": float(times[0])}}

    shown = ", ".join(f"{one:g}" for one in thresholds[pulse.signals][:4])
    some = f" in {len(pulse.signals)} of its {len(values)} signals" if len(values) > 1 else ""
    downward = "downward " * bool(-pulse.shapes[0].min() > pulse.shapes[0].max())
    summary = (
        f"a {downward}pulse {np.ptp(offsets):.2g} s long was learned from {pulse.pulses} in the trace of "
        f"{np.ptp(times):.3g} s{some}; the threshold is {shown}, the window {window:g} s, "
        f"and the least amplitude {least:g} of a typical pulse"
    )
    if fainter := int((pulse.waves < least).sum()):
        summary += f", which leaves out about {fainter} fainter wave{'s' * (fainter > 1)} above the noise"
    return Choice(thresholds.tolist(), f"# Chosen from a trace: {summary}.\n{tomli_w.dumps(tables)}", summary)


def _even_samples(trace: Waveform) -> int:
    """How many even samples show the trace. A list of transitions has far fewer rows than that."""
    if not trace.stepped:
        return len(trace.times)
    shortest = np.diff(trace.times[::2]).min()
    return int(min(SAMPLES_IN_A_LEVEL * np.ptp(trace.times) / shortest, MOST_EVEN_SAMPLES // len(trace.values))) + 2


def _tables(pulse: Learned, offsets: np.ndarray, thresholds: np.ndarray, window: float, least: float) -> dict[str, Any]:
    shapes = [[_rounded(value, DIGITS) for value in row] for row in pulse.shapes]
    signal = {"model": "pulse", "count": "auto", "period": window, "repeats": False, "least_amplitude": least}
    signal |= {"sign": "positive" if pulse.one_sign else "any"}
    signal |= {"pulse": {"times": offsets.tolist(), "values": shapes if len(shapes) > 1 else shapes[0]}}
    sensor = {
        "type": "ideal",
        "threshold": thresholds[pulse.signals].tolist() if len(shapes) > 1 else float(thresholds[pulse.signals[0]]),
    }
    tables = {"version": RIG_VERSION, "signal": signal, "kernel": {"type": "none"}, "sensor": sensor}
    if len(thresholds) > 1:
        tables["channels"] = {"mode": "mimo", "regions": [[int(column), 0, 1, 1] for column in pulse.signals]}
    return tables


def _window(pulse: float, trace: float) -> float:
    """A round length; or one that holds the whole of a short trace."""
    wanted = LENGTHS_IN_A_WINDOW * pulse
    length = _rounded(1.05 * trace) if trace < 2 * wanted else _rounded(wanted, 1)
    return float(np.clip(length, float(SHORTEST_S), float(LONGEST_S)))


def _rounded(value: float, digits: int = 2) -> float:
    return round(float(value), digits - 1 - floor(log10(abs(value)))) if value else 0.0
