"""A rig as settings for the board: its scan, and its stimulus as a PWM table."""

from math import ceil

import numpy as np

from neurofri_hw.core.errors import RigError
from neurofri_hw.devices.board.driver import LONGEST_SLOT_US, UNO, Abilities, BoardSettings
from neurofri_hw.fri.sensors import SENSORS
from neurofri_hw.rig.schema import Rig
from neurofri_hw.rig.to_plan import thresholds_of
from neurofri_hw.stimulus.signal import Stimulus

SLOTS_US = {1: 100, 2: 100, 3: 80, 4: 62}  # by the number of inputs
PERIOD_TOLERANCE = 2e-5
PWM_STEPS = 256
FEWEST_STEPS, LONGEST_HOLD = 8, 0xFFFF
OVERSAMPLING = 8


def zeros_of(stimulus: Stimulus, bits: int = UNO.bits) -> np.ndarray:
    """The ADC code at which each signal is zero, when it is centred in the ADC's range."""
    return np.asarray(2 ** (bits - 1) - (stimulus.samples.max(axis=1) + stimulus.samples.min(axis=1)) / 2)


def board_settings(rig: Rig | None, stimulus: Stimulus | None, board: Abilities = UNO) -> BoardSettings:
    if rig is None:
        return BoardSettings((int(SENSORS["board"].nominal_threshold),), _usual_slot(1, board))
    thresholds = thresholds_of(rig)
    if not rig.sensor.kind.sampled:
        raise RigError(f'{rig.origin.name}: sensor.type is "{rig.sensor.type}" but the source is a board; give "board"')
    if len(thresholds) > board.inputs or (thresholds % 1).any() or thresholds.max() >= board.full_scale:
        raise RigError(
            f"{rig.origin.name}: sensor.threshold: the board takes 1 to {board.inputs} whole numbers of ADC steps, "
            f"from 1 to {board.full_scale - 1}"
        )
    inputs, rate = len(thresholds), rig.sensor.sample_rate
    slot_us = min(int(1e6 / (rate * inputs)), LONGEST_SLOT_US) if rate else _usual_slot(inputs, board)
    if slot_us < board.shortest_slot_us:
        most = 1e6 / (board.shortest_slot_us * inputs)
        raise RigError(f"{rig.origin.name}: sensor.sample_rate: with {inputs} inputs, give at most {most:.0f} Hz")
    whole = tuple(map(int, thresholds))
    if stimulus is None or not board.outputs:
        return BoardSettings(whole, slot_us)
    outputs = min(stimulus.signals, board.outputs)
    slot_us, hold, steps = _timing(rig, stimulus.cycle, slot_us, outputs, board)
    # Read at the ends of its steps, a staircase behind an RC filter lags a little more than the smooth signal would.
    slot, tau = slot_us * 1e-6, 1 / (2 * np.pi * (rig.sensor.cutoff or 1e9))
    codes = (
        _averaged(stimulus, steps, lead=slot / -np.expm1(-slot / tau) - tau - slot / 2)[:outputs]
        + zeros_of(stimulus, board.bits)[:outputs, None]
        + 0.5
    )
    return BoardSettings(whole, slot_us, _table(codes * (PWM_STEPS / board.full_scale)), outputs, hold)


def light_settings(rig: Rig, stimulus: Stimulus, board: Abilities = UNO) -> BoardSettings:
    """For a board that only drives LEDs."""
    if stimulus.signals > board.outputs:
        raise RigError(
            f"{rig.origin.name}: source.light: the board drives {board.outputs} LEDs, "
            f"and the rig has {stimulus.signals} signals"
        )
    slot_us, hold, steps = _timing(rig, stimulus.cycle, _usual_slot(1, board), stimulus.signals, board)
    light = stimulus.intensity(_averaged(stimulus, steps), rig.sensor.light)
    return BoardSettings(
        (board.full_scale - 1,),
        slot_us,
        _table(PWM_STEPS * light / light.max(axis=1, keepdims=True)),
        stimulus.signals,
        hold,
    )


def _usual_slot(inputs: int, board: Abilities) -> int:
    return max(SLOTS_US[inputs], board.shortest_slot_us)


def _timing(rig: Rig, cycle: float, longest_slot_us: int, outputs: int, board: Abilities) -> tuple[int, int, int]:
    """The slot, hold and steps whose product is the cycle: the slowest slot that will do, with many steps."""
    cycle_us, most, options = cycle * 1e6, board.table_bytes // outputs, []
    for slot_us in range(longest_slot_us, board.shortest_slot_us - 1, -1):
        least = ceil(cycle_us / slot_us / (most + 0.49))
        for hold in range(least, min(2 * least, least + 200, LONGEST_HOLD) + 1):
            if FEWEST_STEPS <= (steps := round(cycle_us / slot_us / hold)) <= most:
                error = abs(slot_us * hold * steps / cycle_us - 1)
                options.append((max(error, PERIOD_TOLERANCE), -slot_us, hold, steps))
    if not options:
        raise RigError(f"{rig.origin.name}: signal.period: a board plays periods from 0.4 ms to half an hour")
    error, slot_us, hold, steps = min(options)
    if error > 10 * PERIOD_TOLERANCE:
        raise RigError(
            f"{rig.origin.name}: signal.period: a board cannot play it; the nearest is {-slot_us * hold * steps} us"
        )
    return -slot_us, hold, steps


def _averaged(stimulus: Stimulus, steps: int, lead: float = 0.0) -> np.ndarray:
    times = lead + (np.arange(steps * OVERSAMPLING) + 0.5) * (stimulus.cycle / steps / OVERSAMPLING)
    return np.asarray(stimulus(times).reshape(stimulus.signals, steps, OVERSAMPLING).mean(axis=2))


def _table(duties: np.ndarray) -> bytes:
    """Duties are in 256ths. Rounding their running sum moves the error far above the signal's harmonics."""
    rounded = np.diff(np.rint(np.cumsum(np.clip(duties, 1, 256), axis=1)), prepend=0)
    return bytes(np.clip(rounded.T - 1, 0, 255).astype(np.uint8).tobytes())
