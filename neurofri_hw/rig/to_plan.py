"""From a rig and an open source to the decoder's plan."""

from dataclasses import replace
from fractions import Fraction
from typing import TYPE_CHECKING, Any

import numpy as np

from neurofri_hw.core.errors import RigError
from neurofri_hw.core.events import SourceInfo
from neurofri_hw.fri.keyed.serial import Frame
from neurofri_hw.fri.problem import Method, Problem
from neurofri_hw.fri.sensors import SENSORS
from neurofri_hw.fri.signals import BSpline, Dirac, Gaussian, MeasuredPulse, Model, Spline
from neurofri_hw.rig.schema import SIGNS, Rig
from neurofri_hw.stream.plan import Plan

if TYPE_CHECKING:
    from neurofri_hw.stream.windows import WindowMaker


def shapes_of(rig: Rig) -> tuple[MeasuredPulse, ...]:
    """The measured pulses that the rig holds: one for all signals, or one for each."""
    pulse = rig.signal.pulse
    return tuple(MeasuredPulse(np.array(pulse.times), np.array(row)) for row in pulse.values or ()) if pulse else ()


def model_of(rig: Rig) -> Model:
    pulse = rig.signal.pulse
    if pulse is None:
        return Dirac() if rig.signal.degree is None else Spline(rig.signal.degree)
    if pulse.span:  # a stand-in of the right length, until the events have come
        return BSpline(1, float(pulse.span[1] - pulse.span[0]) / 2)
    if pulse.shape == "measured" or pulse.width is None:
        return shapes_of(rig)[0]
    return Gaussian(float(pulse.width)) if pulse.shape == "gaussian" else BSpline(pulse.degree, float(pulse.width))


def frame_of(rig: Rig) -> Frame | None:
    return Frame.named(rig.signal.frame, rig.signal.msb_first) if rig.signal.frame else None


def harmonics_of(rig: Rig) -> int | None:
    paper_default = rig.signal.count if isinstance(rig.signal.count, int) and rig.filtered else None
    return rig.kernel.harmonics or paper_default


def thresholds_of(rig: Rig) -> np.ndarray:
    """One for each input of a board or an ideal encoder."""
    values = np.atleast_1d(rig.sensor.threshold or rig.sensor.kind.nominal_threshold)
    return np.broadcast_to(values, rig.sensor.inputs or len(values))


def settled_periods(rig: Rig) -> tuple[int, int] | None:
    """From when until when after a trigger, in periods, a causal kernel overlaps the whole burst."""
    if rig.signal.repeats or not rig.filtered:
        return None
    return rig.kernel.order + 1, rig.kernel.periods or rig.kernel.order + 3


def _reported(info: SourceInfo | None, key: str) -> tuple[float, ...] | None:
    """Numbers that the device, or a recording of it, gave for each channel."""
    values: Any = info.settings.get(key) if info else None
    sound = isinstance(values, list) and values and all(isinstance(v, int | float) and abs(v) < 1e100 for v in values)
    return tuple(map(float, values)) if sound else None


def plan_of(rig: Rig, info: SourceInfo | None, method: Method = "auto") -> Plan:
    signal, sensor, calibration, model = rig.signal, rig.sensor, rig.sensor.calibration, model_of(rig)
    period = signal.period if isinstance(signal.period, Fraction) else None
    if method == "paper" and not rig.filtered:
        raise RigError(f"{rig.origin.name}: --method paper needs a kernel, and this rig has none; use --method auto")
    if calibration and info and info.size_known and calibration.size != (info.width, info.height):
        sizes = "{}x{} sensor, not this {}x{} one".format(*calibration.size, info.width, info.height)
        raise RigError(f"{rig.origin.name}: sensor.calibration is of a {sizes}; calibrate this camera")
    if info and info.sensor == "board" and sensor.kind.camera:
        raise RigError(f'{rig.origin.name}: sensor.type is "dvs" but {info.name} is a board; give "board"')
    settled = settled_periods(rig)
    if settled and period and (settled[1] - settled[0] - 1) * period < 2 * model.reach:
        raise RigError(f"{rig.origin.name}: kernel.periods is too small for so wide a pulse; raise it")
    scan_us = info.settings.get("scan_us") if info else None
    sample_interval = scan_us * 1e-6 if isinstance(scan_us, int) else 1 / (sensor.sample_rate or np.inf)
    problem = Problem(
        model,
        float(period or 1),
        signal.count if isinstance(signal.count, int) else None,
        harmonics_of(rig),
        sensor.kind,
        filtered=rig.filtered,
        repeats=signal.repeats,
        cutoff=sensor.cutoff,
        refractory=calibration.refractory_s if calibration else sensor.refractory,
        linear_light=sensor.light == "linear",
        sample_interval=sample_interval if sensor.kind.sampled else 0.0,
        period_tracked=period is None,
        calibrated=calibration is not None,
        learned=signal.model == "learned",
        least_amplitude=signal.least_amplitude or 0.0,
        sign=SIGNS[signal.sign],
        shapes=shapes if len(shapes := shapes_of(rig)) > 1 else (),
        bit_rate=signal.bit_rate,
        frame=frame_of(rig),
        folds=rig.window.periods,
        blades=signal.blades,
    )
    zero = _reported(info, "zero")
    initial = None if zero or sensor.initial is None or sensor.kind.camera else tuple(np.atleast_1d(sensor.initial))
    return Plan(
        problem,
        period,
        method,
        rig.channels.regions,
        mimo=rig.channels.mode == "mimo",
        per_pixel=rig.channels.per_pixel,
        threshold=sensor.threshold or sensor.kind.nominal_threshold,
        reported_thresholds=_reported(info, "thresholds"),
        initial=initial,
        zero=sensor.zero,
        reported_zeros=zero,
        start=rig.window.start,
        periods=rig.window.periods,
        near=None if signal.near is None else float(signal.near),
        settled=settled,
        latency=(calibration.latency_s or 0.0) if calibration else 0.0,
        measured_pixels=np.array(calibration.pixels if calibration else ()).reshape(-1, 4),
        hot_pixels=np.array(calibration.hot_pixels if calibration else (), int).reshape(-1, 2),
    )


def decoder_for(rig: Rig, info: SourceInfo, method: Method = "auto") -> "WindowMaker":
    from neurofri_hw.stream.decoder import Decoder  # loads Numba

    plan = plan_of(rig, info, method)
    try:
        decoder = Decoder(plan, info)
    except RigError as error:
        raise RigError(f"{rig.origin.name}: {error}") from None
    if not (rig.signal.pulse and rig.signal.pulse.span):
        return decoder
    from neurofri_hw.stream.own_pulse import OwnPulse

    def decoder_of(pulse: MeasuredPulse) -> Decoder:
        return Decoder(replace(plan, problem=replace(plan.problem, model=pulse)), info)

    return OwnPulse(rig.signal.pulse.span, decoder.channels, info, decoder_of, rig.origin.name)


def warm_up(rig: Rig | None) -> None:
    """Compile what this rig will need; with none, what any rig might."""
    from neurofri_hw.rig.warm_up import warm_up

    camera, board = SENSORS["dvs"], SENSORS["board"]
    usual = [Problem(Dirac(), 1, 1, 2, camera), Problem(Dirac(), 1, 1, 2, board)]
    lamp = Problem(Spline(0), 1, None, None, camera, filtered=False)
    usual += [lamp, replace(lamp, repeats=False, bit_rate="auto")]
    for problem in [plan_of(rig, None).problem] if rig else usual:
        warm_up(problem)
