"""What the keys of a rig require of each other."""

from fractions import Fraction
from itertools import pairwise

import numpy as np

from neurofri_hw.core.errors import RigError
from neurofri_hw.rig.schema import Rig

MOST_BITS = 20_000  # in a window


def _need(holds: object, key: str, message: str) -> None:
    if not holds:
        raise RigError(f"{key}: {message}")


def check_rules(rig: Rig) -> None:
    _signal(rig)
    _bits(rig)
    _kernel(rig)
    _sensor(rig)
    _need(not rig.channels.per_pixel or rig.channels.mode == "mimo", "channels.per_pixel", 'needs mode = "mimo"')
    _fan(rig)
    no_rate = "a signal with repeats = false has no rate; remove it"
    _need(rig.signal.repeats or rig.expect.rate_error is None, "expect.rate_error", no_rate)
    stimulus = rig.stimulus
    if stimulus.bit_rate:
        keyed = rig.signal.degree == 0 and not (rig.signal.repeats or rig.filtered or stimulus.delays)
        _need(keyed, "stimulus.bit_rate", "is for steps with no kernel, repeats = false and no stimulus.delays")
    _need(stimulus.bit_rate or not stimulus.text, "stimulus.text", 'needs stimulus.bit_rate, such as "2400 Hz"')
    for row in stimulus.amplitudes or ():
        _need(
            stimulus.delays and len(row) == len(stimulus.delays),
            "stimulus.amplitudes",
            "give one for each of stimulus.delays",
        )


def _signal(rig: Rig) -> None:
    signal, pulse = rig.signal, rig.signal.pulse
    if signal.model == "learned":
        _need(signal.count in (None, 1, "auto"), "signal.count", "a learned shape has one delay; remove it")
        _need(signal.repeats, "signal.repeats", 'a shape is learned from its repeats; remove it, or use "spline"')
    else:
        _need(signal.count, "signal.count", 'missing; add count = the number of innovations, or "auto"')
    example = '{ shape = "bspline", degree = 3, width = "10 ms" }'
    _need(pulse or signal.model != "pulse", "signal.pulse", f"missing; add one such as {example}")
    _need(not pulse or signal.model == "pulse", "signal.pulse", 'goes with model = "pulse"; remove one of them')
    _need(
        signal.degree is not None or signal.model != "spline",
        "signal.degree",
        "missing; give 0 for steps, 1 for ramps, ...",
    )
    _need(
        signal.degree is None or signal.model == "spline",
        "signal.degree",
        'goes with model = "spline"; a pulse has its own',
    )
    for key in {"least_amplitude", "sign"} & signal.model_fields_set:
        _need(pulse, f"signal.{key}", 'is for model = "pulse"; remove it')
    if pulse and pulse.span:
        _need(
            pulse.shape == "measured" and not pulse.times,
            "signal.pulse.span",
            "cuts a measured pulse; remove the shape",
        )
        _need(pulse.span[0] < pulse.span[1], "signal.pulse.span", "give [start, end], with the start first")
    elif pulse and pulse.shape == "measured":
        times, values = pulse.times or (), pulse.values or ()
        _need(times, "signal.pulse", 'give shape = "bspline" or "gaussian" with a width, file = "pulse.csv", or a span')
        rising = len(times) > 1 and all(a < b for a, b in pairwise(times))
        sound = rising and values and all(len(row) == len(times) and any(row) for row in values)
        _need(sound, "signal.pulse.times", "give two or more rising times, and as many values, not all zero")
        several = f'holds {len(values)} shapes; give one, or channels.mode = "mimo" for a signal with each'
        _need(len(values) == 1 or rig.channels.mode == "mimo", "signal.pulse", several)
    elif pulse:
        _need(pulse.width, "signal.pulse.width", 'missing; give a time such as "10 ms"')
    _need(not signal.near or signal.period == "auto", "signal.near", 'guides period = "auto"; remove one of them')
    _need(not signal.blades or signal.repeats, "signal.blades", "is for a signal that repeats; remove it")
    if not signal.repeats:
        _need(signal.period != "auto", "signal.period", "with repeats = false it is the window's length; give a time")
        _need(rig.window.periods == 1, "window.periods", "a signal with repeats = false cannot be folded; give 1")


def _fan(rig: Rig) -> None:
    emulator, blades = rig.emulator, rig.emulator.blades
    if not blades:
        _need(not emulator.speed_up, "emulator.speed_up", "only a fan speeds up; add emulator.blades, or remove it")
        return
    _need(rig.sensor.kind.camera, "emulator.blades", 'only a camera sees a fan; give sensor.type = "dvs", or remove it')
    is_learned = rig.signal.model == "learned"
    _need(
        is_learned, "emulator.blades", 'a fan\'s shape has to be learned; give signal.model = "learned", or remove it'
    )
    differs = f"is {rig.signal.blades}, but emulator.blades is {blades}, so the speed would be wrong; make them equal"
    _need(rig.signal.blades in (None, blades), "signal.blades", differs)
    for key in ("delays", "waveform"):
        unused = "a fan's blades make its signal; remove it, or emulator.blades"
        _need(getattr(rig.stimulus, key) is None, f"stimulus.{key}", unused)
    for key in ("delay_error", "amplitude_error"):
        unknown = "a fan has a true rate, but no true delay or amplitude; give expect.rate_error in its place"
        _need(getattr(rig.expect, key) is None, f"expect.{key}", unknown)
    tied = "the emulator would speed up the room's flicker too; remove it, or emulator.flicker"
    _need(not (emulator.speed_up and emulator.flicker), "emulator.speed_up", tied)


def _bits(rig: Rig) -> None:
    signal = rig.signal
    keyed = signal.degree == 0 and not (signal.repeats or rig.filtered)
    _need(keyed or not signal.bit_rate, "signal.bit_rate", 'is for steps with kernel.type = "none" and repeats = false')
    _need(signal.bit_rate or not signal.frame, "signal.frame", 'needs signal.bit_rate; give a frequency, or "auto"')
    _need(signal.frame or not signal.msb_first, "signal.msb_first", 'needs signal.frame, such as "8N1"')
    if isinstance(signal.bit_rate, float) and isinstance(signal.period, Fraction):
        bits = signal.bit_rate * signal.period
        remedy = f"with this bit_rate, give a window of 1 to {MOST_BITS} bits, such as {32 / signal.bit_rate:.2g} s"
        _need(1 <= bits <= MOST_BITS, "signal.period", remedy)


def _kernel(rig: Rig) -> None:
    signal, kernel = rig.signal, rig.kernel
    if signal.model == "learned":
        unfiltered = kernel.type == "none" or not kernel.model_fields_set
        _need(unfiltered, "kernel.type", 'a learned shape includes any filter; give "none"')
        return
    causal = not signal.repeats and kernel.type != "none"
    _need(
        causal or kernel.periods is None,
        "kernel.periods",
        "is the length of a causal kernel, for signal.repeats = false",
    )
    if kernel.type == "none":
        _need(
            signal.model != "dirac",
            "kernel.type",
            'Diracs cannot be seen without a kernel; use "sms", or another model',
        )
        _need(signal.repeats or not signal.degree, "signal.degree", "with no kernel and repeats = false, give 0")
        return
    _need(kernel.harmonics or signal.count != "auto", "kernel.harmonics", 'missing; give M, or type = "none"')
    if isinstance(signal.count, int):
        enough = (kernel.harmonics or signal.count) >= signal.count
        _need(enough, "kernel.harmonics", f"give at least signal.count, which is {signal.count}")
        _need(signal.model != "spline" or signal.count > 1, "signal.count", "a filtered spline has 2 knots or more")
    if causal:
        one_off = kernel.type == "sms" and rig.window.start == "trigger" and signal.model != "spline"
        advice = 'false needs kernel.type = "none", or else Diracs or pulses, "sms" and window.start = "trigger"'
        _need(one_off, "signal.repeats", advice)
        least = kernel.order + 2
        _need((kernel.periods or least) >= least, "kernel.periods", f"give at least {least} for this order")


def _sensor(rig: Rig) -> None:
    sensor = rig.sensor
    _need(sensor.threshold or (not sensor.kind.exact), "sensor.threshold", "missing; give C, or a list by channel")
    _need(sensor.kind.camera or not sensor.calibration, "sensor.calibration", 'is for type = "dvs"; remove it')
    _need(sensor.kind.camera or sensor.light == "log", "sensor.light", 'is for type = "dvs"; remove it')
    _need(sensor.kind.camera or not sensor.refractory, "sensor.refractory", 'is for type = "dvs"; remove it')
    _need(sensor.kind.sampled or not sensor.sample_rate, "sensor.sample_rate", 'is for type = "board"; remove it')
    if sensor.inputs and np.size(sensor.threshold or 1) not in (1, sensor.inputs):
        _need(False, "sensor.threshold", f"give one value, or one for each of the {sensor.inputs} inputs")
