"""Before a run: will the threshold give enough events, and not more than the link can carry?"""

import numpy as np

from neurofri_hw.devices.schemes import scheme_of
from neurofri_hw.rig.schema import Rig
from neurofri_hw.rig.to_plan import thresholds_of
from neurofri_hw.stimulus.board_setup import board_settings
from neurofri_hw.stimulus.signal import Stimulus

BOARD_SLOT_COST_US, BOARD_EVENT_COST_US = 31, 35  # of its processor's time, in simavr
BURST_S = 0.01  # the board's queues smooth its rate over about this long
LIT_PIXELS = 144  # assumed where a camera rig names no region


def _event_times(values: np.ndarray, threshold: float) -> np.ndarray:
    """Where in the cycle, from 0 to 1, an ideal encoder fires."""
    reference, moves = 0, []
    for height in np.tile((values - values[0]) / threshold + 0.5, 2).tolist():
        following = min(max(reference, int(height // 1)), -int(-height // 1))
        moves.append(min(abs(following - reference), 1000))
        reference = following
    return np.repeat(np.arange(len(values)), moves[len(values) :]) / len(values)


def _capacity(rig: Rig, uri: str) -> float:
    """Events a second."""
    if rig.sensor.kind.exact:
        return np.inf
    if rig.sensor.kind.camera:
        return (scheme_of(uri) or rig.emulated_scheme).events_per_second
    return round(1e6 * (1 - BOARD_SLOT_COST_US / board_settings(rig, None).slot_us) / BOARD_EVENT_COST_US, -3)


def threshold_advice(rig: Rig, stimulus: Stimulus, uri: str) -> list[str]:
    if not len(stimulus.shapes):
        return []
    sensor, thresholds = rig.sensor, thresholds_of(rig)[:4]
    seen = np.log(stimulus.intensity(stimulus.samples, sensor.light)) if sensor.kind.camera else stimulus.samples
    samples = seen[:4, :: max(1, seen.shape[1] // 4096)]
    if sensor.kind.camera:
        thresholds = np.resize(thresholds, len(samples))
    pixels = sum(w * h for _, _, w, h in rig.channels.regions) or LIT_PIXELS
    capacity = _capacity(rig, uri)
    copies = pixels / len(samples) if sensor.kind.camera else 1
    needed = (
        2 * stimulus.harmonics + 1 + (not sensor.kind.exact) * 8 if stimulus.harmonics else 2 * len(stimulus.shapes)
    )

    def verdict(factor: float) -> str:
        times = [_event_times(samples[n % len(samples)], c * factor) for n, c in enumerate(thresholds)]
        counts = np.bincount(np.arange(len(times)) % len(samples), list(map(len, times)))
        # Pixels and periods repeat nearly the same times, so they count for only a little more.
        fewest = counts.min() * (3 if sensor.kind.camera and pixels > stimulus.signals else 1)
        if fewest < needed:
            return f"too coarse: about {counts.min():.0f} events a period, where the fit needs {needed}"
        bins = max(1, min(int(stimulus.cycle / BURST_S), 4096)) if sensor.kind.sampled else 1
        rate = np.histogram(np.concatenate(times), bins, (0, 1))[0].max() * bins * copies / stimulus.cycle
        if rate > capacity:
            return f"too fine: about {rate:.0f} events a second, where the link carries {capacity:.0f}"
        return ""

    if not (fault := verdict(1)):
        return []
    step = 0.7 if "coarse" in fault else 1 / 0.7
    good = next((step**n for n in range(1, 25) if not verdict(step**n) and not verdict(step ** (n + 1))), None)
    if good is None:
        return [f"sensor.threshold is {fault}; no threshold suits: lengthen signal.period or use fewer channels"]
    value = float(thresholds.mean()) * good * step
    return [f"sensor.threshold is {fault}; try {max(1, round(value)) if sensor.kind.sampled else f'{value:.2g}'}"]
