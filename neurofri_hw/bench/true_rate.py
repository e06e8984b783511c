"""Laying the rate that a run measured beside that of its stimulus."""

from neurofri_hw.core.results import RateComparison, Result
from neurofri_hw.report.summary import summarise
from neurofri_hw.rig.schema import Rig
from neurofri_hw.stimulus.signal import Stimulus


def compare_rate(rig: Rig, stimulus: Stimulus, results: list[Result], emulated: bool) -> RateComparison | None:
    """Over the longest stretch whose cycles were counted. None if there is no such stretch."""
    stretches = [stretch for light in summarise(results).lights for stretch in light["stretches"]]
    if not stretches:
        return None
    longest, truth = max(stretches, key=lambda one: one["to_s"] - one["from_s"]), 1 / stimulus.period
    if emulated:  # the rate changes evenly, so its mean is its value in the middle
        middle = (longest["from_s"] + longest["to_s"]) / 2
        truth *= (1 + rig.emulator.speed_up * middle) / (1 + rig.emulator.drift)
    return RateComparison(longest["rate_hz"], longest["rate_std_hz"], truth)
