"""What stands between a signal and the board's ADC. Voltages are in ADC codes: 1024 is the supply."""

from dataclasses import dataclass

import numpy as np

from firmware_sim.board import Board
from firmware_sim.compiling import compiled
from firmware_sim.waveform import Periodic


@dataclass(frozen=True)
class Analog:
    gain: float = 1.0  # about mid-scale
    offset: float = 0.0
    noise: float = 0.5
    clock_error: float = 0.0  # the share by which the board's clock runs fast
    cutoff: float | None = None  # of the RC filter before each input


@compiled
def _charge(drive: np.ndarray, kept: float, voltages: np.ndarray) -> None:
    """Replace each slot's drive by the capacitor's voltage at the start of that slot."""
    for row in range(len(drive)):
        for slot in range(drive.shape[1]):
            drive[row, slot], voltages[row] = voltages[row], kept * voltages[row] + (1 - kept) * drive[row, slot]


class FrontEnd:
    """With no `signal`, the board's PWM outputs are wired back to its inputs. Input n sees signal n, wrapping round."""

    def __init__(self, analog: Analog, signal: Periodic | None, random: np.random.Generator) -> None:
        self._analog, self._signal, self._random = analog, signal, random
        self._voltages = np.zeros(2)
        if signal is not None and analog.cutoff:
            spectrum = np.fft.rfft(signal.samples)
            spectrum /= 1 + 1j * np.arange(spectrum.shape[1]) / (signal.cycle * analog.cutoff)
            self._signal = Periodic(np.fft.irfft(spectrum, signal.samples.shape[1]), signal.cycle)

    def convert(self, board: Board, count: int) -> np.ndarray:
        """The codes of the board's next slots."""
        assert board.settings is not None
        analog, slots = self._analog, np.arange(board.slot, board.slot + count)
        inputs, slot_s = (
            slots % len(board.settings.thresholds),
            board.settings.slot_us * 1e-6 / (1 + analog.clock_error),
        )
        if self._signal is None:
            volts = self._looped_back(board, slots, slot_s)[inputs % max(board.settings.outputs, 1), np.arange(count)]
        else:
            volts = self._signal.at(inputs % len(self._signal.samples), slots * slot_s)
        volts = 512 + (volts - 512) * analog.gain + analog.offset + analog.noise * self._random.standard_normal(count)
        return np.asarray(np.clip(volts, 0, 1023).astype(np.int64))

    def _looped_back(self, board: Board, slots: np.ndarray, slot_s: float) -> np.ndarray:
        """The PWM's mean through the filter; its ripple is left out."""
        assert board.settings is not None
        _, _, outputs, steps, hold = board.settings
        drive = np.zeros((1, len(slots)))
        if outputs:
            table = np.frombuffer(board.table, np.uint8, steps * outputs).reshape(steps, outputs)
            drive = np.ascontiguousarray(4.0 * table[slots // hold % steps].T + 4)
        _charge(drive, np.exp(-2 * np.pi * (self._analog.cutoff or np.inf) * slot_s), self._voltages)
        return drive
