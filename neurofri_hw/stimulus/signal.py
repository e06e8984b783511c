"""The signal that a rig asks for, as it reaches the sensor, and the truth about it."""

import itertools
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property

import numpy as np

from neurofri_hw.core.errors import NeurofriError, RigError
from neurofri_hw.fri.keyed.serial import Frame
from neurofri_hw.fri.signals import Dirac, MeasuredPulse, Model, Signal, Spline, TrigPolynomial, bspline
from neurofri_hw.rig.load import beside
from neurofri_hw.rig.schema import Rig
from neurofri_hw.rig.to_plan import frame_of, harmonics_of, model_of, settled_periods, shapes_of, thresholds_of

BOARD_SWING, LOG_SWING, LINEAR_SWING = 800.0, 2.0, 1.2
DEFAULT_COUNT = 4
WAVEFORM_PIECES = 32
MESSAGE_WINDOWS, MOST_BITS = 10, 10_000


@dataclass(frozen=True, eq=False)
class Stimulus:
    """It starts at a trigger and starts again after `cycle`. `delays` and `amplitudes` are the truth, where known."""

    period: float
    cycle: float
    delays: np.ndarray | None
    amplitudes: np.ndarray | None  # a row per signal
    # The signal is a sum of shapes, each at a time and with a weight in each signal.
    shapes: list[tuple[Model, float]]
    weights: np.ndarray
    harmonics: int | None  # of the kernel, if there is one
    causal: tuple[int, int] | None  # a causal kernel's order, and its length in periods

    @property
    def signals(self) -> int:
        return len(self.weights)

    @cached_property
    def _series(self) -> np.ndarray:
        assert self.harmonics is not None
        filtered = (Signal(shape, self.period, [time], [1.0]).filtered(self.harmonics) for shape, time in self.shapes)
        return np.array([series.coefficients for series in filtered]).reshape(-1, self.harmonics + 1)

    def polynomial(self, signal: int) -> TrigPolynomial | None:
        periodic = self.harmonics and not self.causal
        return TrigPolynomial(self.weights[signal] @ self._series, self.period) if periodic else None

    def __call__(self, t: np.ndarray) -> np.ndarray:
        """A row per signal."""
        if self.harmonics is None and self.shapes and all(shape == Spline(0) for shape, _ in self.shapes):
            return self._steps(t % self.cycle)
        t, parts = t % self.cycle, np.zeros((len(self.shapes), len(t)))
        for index, (shape, time) in enumerate(self.shapes):
            if self.harmonics is None:
                parts[index] = Signal(shape, self.cycle, [time], [1.0])(t)
                continue
            parts[index] = TrigPolynomial(self._series[index], self.period)(t)
            if self.causal:
                order, periods = self.causal
                since = (t - time) / self.period - (order + 1) / 2
                parts[index] *= sum(bspline(since - shift, order) for shift in range(periods))
        return np.asarray(self.weights @ parts)

    def _steps(self, t: np.ndarray) -> np.ndarray:
        """What the steps leave over is made up on a ramp, as a lamp recovers."""
        phases = np.array([time for _, time in self.shapes]) / self.cycle
        climbed = np.pad(np.cumsum(self.weights, axis=1), ((0, 0), (1, 0)))
        mean = self.weights @ (0.5 - phases)
        steps = climbed[:, phases.searchsorted(t / self.cycle, "right")]
        return np.asarray(steps - climbed[:, -1:] * (t / self.cycle) - mean[:, None])

    @cached_property
    def samples(self) -> np.ndarray:
        """One cycle, finely enough that straight lines between the samples stand for it."""
        per_period = max(1 << 14 if self.signals <= 64 else 1 << 10, 64 * (self.harmonics or 0))
        count = min(1 << 20, round(per_period * max(self.cycle / self.period, 1)))
        return self(np.arange(count) * (self.cycle / count))

    def scaled(self, swing: float) -> "Stimulus":
        """The largest signal then spans `swing`."""
        gain = swing / (np.ptp(self.samples, axis=1).max() or swing)
        return replace(
            self, weights=gain * self.weights, amplitudes=None if self.amplitudes is None else gain * self.amplitudes
        )

    def intensity(self, values: np.ndarray, light: str) -> np.ndarray:
        """The light that makes a pixel see these values of the signal, around 1."""
        centred = values - self.samples.mean(axis=1, keepdims=True)
        return np.exp(centred) if light == "log" else np.maximum(1 + centred, 1e-3)


def count_signals(rig: Rig) -> int:
    channels = rig.channels
    if channels.mode == "simo":
        return 1
    if channels.regions:
        return sum(w * h for _, _, w, h in channels.regions) if channels.per_pixel else len(channels.regions)
    if not rig.sensor.kind.camera:
        return len(thresholds_of(rig))
    if rig.emulator.size is None:
        raise RigError(
            f"{rig.origin.name}: channels.regions: a camera's MIMO stimulus needs regions; give one for each signal"
        )
    return rig.emulator.size[0] * rig.emulator.size[1]


def stimulus_of(rig: Rig, draw: int = 0) -> Stimulus:
    try:
        return _scaled(rig, _unscaled(rig, np.random.default_rng([rig.stimulus.seed, draw])))
    except RigError as error:
        raise error if str(error).startswith(rig.origin.name) else RigError(f"{rig.origin.name}: {error}") from None


def _unscaled(rig: Rig, random: np.random.Generator) -> Stimulus:
    wanted, model, settled, signals = rig.stimulus, model_of(rig), settled_periods(rig), count_signals(rig)
    if rig.signal.pulse and rig.signal.pulse.span and not wanted.waveform:
        raise RigError("stimulus.waveform: missing; a pulse that is cut from the events needs a trace to play")
    given = wanted.period or rig.signal.period
    if not isinstance(given, Fraction):
        raise RigError('stimulus.period: missing; with signal.period = "auto" the stimulus needs its own')
    if wanted.interval and rig.signal.repeats:
        raise RigError("stimulus.interval: is for signal.repeats = false; remove it")
    period, shortest = float(given), sum(settled) if settled else 0
    if rig.signal.model == "learned" and not wanted.waveform:
        return _flicker(rig, period, signals, random)
    if wanted.bit_rate:
        return _message(rig, period, signals, random)
    cycle = float(wanted.interval or given * max(shortest + 1, 1))
    if cycle < shortest * period:
        raise RigError(f"stimulus.interval: the kernel rings for {shortest * period:g} s; give at least that")
    span = period if settled else cycle
    delays = amplitudes = None
    if wanted.delays is not None or not wanted.waveform:
        delays = np.array(wanted.delays) if wanted.delays is not None else _random_delays(rig, span, random)
        if (delays >= span).any():
            raise RigError(f"stimulus.delays: give times below {span:g} s")
        if wanted.amplitudes is not None:
            amplitudes = _given_amplitudes(rig, signals)
        elif not wanted.waveform:
            amplitudes = np.array([_random_amplitudes(len(delays), model, random) for _ in range(signals)])
        order = np.argsort(delays)
        delays, amplitudes = delays[order], None if amplitudes is None else amplitudes[:, order]
    if wanted.waveform:
        shapes, weights = _waveform(rig, wanted.waveform, signals, span)
    else:
        assert delays is not None and amplitudes is not None
        shapes, weights = _innovations(rig, model, delays, amplitudes)
    harmonics = None if not rig.filtered else harmonics_of(rig)
    causal = (rig.kernel.order, settled[1]) if settled else None
    return Stimulus(period, cycle, delays, amplitudes, shapes, weights, harmonics, causal)


def _innovations(
    rig: Rig, model: Model, delays: np.ndarray, amplitudes: np.ndarray
) -> tuple[list[tuple[Model, float]], np.ndarray]:
    """Where each signal has a pulse of its own, the others' have no weight in it."""
    own, signals = shapes_of(rig), len(amplitudes)
    if len(own) < 2:
        return [(model, float(time)) for time in delays], amplitudes
    if len(own) != signals:
        raise RigError(f"signal.pulse: it holds {len(own)} shapes for {signals} signals; give one, or one each")
    weights = (np.eye(signals)[:, :, None] * amplitudes).reshape(signals, -1)
    return [(shape, float(time)) for shape in own for time in delays], weights


def _flicker(rig: Rig, period: float, signals: int, random: np.random.Generator) -> Stimulus:
    """A sinusoid that is brightest at the delay. One harmonic of a Dirac is just that."""
    delays = np.array(rig.stimulus.delays if rig.stimulus.delays is not None else [period * random.random()])
    if len(delays) != 1 or delays[0] >= period:
        raise RigError(f"stimulus.delays: a flicker has one, at its brightest; give a time below {period:g} s")
    truth = None if rig.emulator.blades else delays  # a blade reaches each pixel at another time
    return Stimulus(period, period, truth, None, [(Dirac(), float(delays[0]))], np.ones((signals, 1)), 1, None)


def _message(rig: Rig, window: float, signals: int, random: np.random.Generator) -> Stimulus:
    """Bits that switch a light on and off. The last is like the first, so that the message can loop."""
    assert rig.stimulus.bit_rate is not None
    bit, sent = 1 / rig.stimulus.bit_rate, _framed(rig)
    cycle = float(rig.stimulus.interval or max(MESSAGE_WINDOWS * window, len(sent) * bit))
    if not 3 <= cycle / bit <= MOST_BITS:
        raise RigError(f"stimulus.bit_rate: a message holds 3 to {MOST_BITS} bits; change it or stimulus.interval")
    if len(sent) * bit > cycle:
        raise RigError(f"stimulus.interval: the text takes {len(sent) * bit:.3g} s; give at least that")
    changes = np.diff(sent or np.concatenate(([0, 1], random.integers(0, 2, int(cycle / bit) - 3), [0])))
    delays, amplitudes = bit * (1 + np.flatnonzero(changes)), np.tile(changes[changes != 0] * 1.0, (signals, 1))
    shapes: list[tuple[Model, float]] = [(Spline(0), float(time)) for time in delays]
    return Stimulus(window, cycle, delays, amplitudes, shapes, amplitudes, None, None)


def _framed(rig: Rig) -> list[int]:
    """The text on a serial line, after a pause that shows where its first frame starts. Empty if there is none."""
    frame, data = frame_of(rig) or Frame.named("8N1"), (rig.stimulus.text or "").encode()
    if max(data, default=0) >> frame.data_bits:
        raise RigError(f"stimulus.text: it does not fit in {frame.data_bits} data bits; change it or signal.frame")
    pause = "1" * 2 * frame.length * bool(data)
    return [int(bit) for bit in pause + "".join(map(frame.bits_of, data))]


def _scaled(rig: Rig, stimulus: Stimulus) -> Stimulus:
    swing, sensor = rig.stimulus.swing, rig.sensor
    if sensor.kind.exact:
        if swing is None and (rig.stimulus.amplitudes or rig.stimulus.waveform):
            return stimulus
        return stimulus.scaled(swing or float(thresholds_of(rig).max()) * (20 + 2 * (stimulus.harmonics or 0)))
    if sensor.kind.sampled:
        return stimulus.scaled(swing or BOARD_SWING)
    stimulus = stimulus.scaled(swing or (LOG_SWING if sensor.light == "log" else LINEAR_SWING))
    darkest = float((stimulus.samples.min(axis=1) - stimulus.samples.mean(axis=1)).min())
    if sensor.light == "linear" and darkest < -0.85:
        most = (swing or LINEAR_SWING) * -0.85 / darkest
        if swing:
            raise RigError(f"stimulus.swing: the light would go dark; give at most {0.99 * most:.2g}")
        return stimulus.scaled(most)
    if (swing or 0) > 20:
        raise RigError("stimulus.swing: for a camera it is in natural logarithms of the light; give at most 20")
    return stimulus


def _random_delays(rig: Rig, span: float, random: np.random.Generator) -> np.ndarray:
    count = rig.stimulus.count
    if count is None:
        count = rig.signal.count if isinstance(rig.signal.count, int) else DEFAULT_COUNT
    spacing = float(rig.stimulus.spacing or min(0.06, 0.6 / max(count, 1)) * span)
    if count * spacing > span:
        raise RigError(f"stimulus.spacing: {count} delays do not fit so far apart; give at most {span / count:g} s")
    delays = np.sort(random.random(count)) * (span - count * spacing) + spacing * (np.arange(count) + 0.5)
    return np.asarray((delays + random.random() * span) % span if rig.signal.repeats else delays)


def _random_amplitudes(count: int, model: Model, random: np.random.Generator) -> np.ndarray:
    while True:
        amplitudes = random.uniform(0.5, 1, count) * random.choice([-1, 1], count)
        if not isinstance(model, Spline) or count < 2:
            return np.asarray(amplitudes)
        amplitudes -= amplitudes.mean()
        if np.abs(amplitudes).min() > 0.3:
            return np.asarray(amplitudes)


def _given_amplitudes(rig: Rig, signals: int) -> np.ndarray:
    amplitudes = np.array(rig.stimulus.amplitudes)
    if len(amplitudes) not in (1, signals):
        raise RigError(f"stimulus.amplitudes: give one row, or one for each of the {signals} signals")
    unbalanced = (np.abs(amplitudes.sum(axis=1)) > 1e-9 * np.abs(amplitudes).sum(axis=1)).any()
    if unbalanced and rig.signal.model == "spline" and (rig.filtered or rig.signal.degree):
        raise RigError("stimulus.amplitudes: a periodic spline's amplitudes sum to zero; change one of them")
    return np.array(np.broadcast_to(amplitudes, (signals, amplitudes.shape[1])))


def _waveform(rig: Rig, name: str, signals: int, span: float) -> tuple[list[tuple[Model, float]], np.ndarray]:
    """In short pieces, so that a causal kernel starts on each at its own time."""
    from neurofri_hw.recordings.waveform import read_for_a_rig

    try:
        times, values = read_for_a_rig(beside(rig, name), rig.stimulus.sample_rate)
    except NeurofriError as error:
        raise RigError(f"stimulus.waveform: {error}") from None
    if len(values) not in (1, signals) or np.ptp(times) > 1.001 * span:
        holds = f"{len(values)} signals over {np.ptp(times):g} s"
        raise RigError(f"stimulus.waveform: it holds {holds}; give 1 or {signals}, no longer than {span:g} s")
    if rig.signal.repeats and 0 < span - np.ptp(times) < 1.5 * (times[-1] - times[-2]):  # one whole period: close it
        times, values = np.append(times, times[0] + span), np.hstack((values, values[:, :1]))
    cuts = np.unique(np.linspace(0, len(times) - 1, 1 + (WAVEFORM_PIECES if settled_periods(rig) else 1)).astype(int))
    pieces = [slice(first, last + 1) for first, last in itertools.pairwise(cuts)]
    middles = [float(times[piece].mean()) for piece in pieces]
    shapes: list[tuple[Model, float]] = [
        (MeasuredPulse(times[piece] - middle, row[piece]), middle)
        for row in values
        for piece, middle in zip(pieces, middles)
    ]
    weights = np.repeat(np.eye(len(values)), len(pieces), axis=1)
    return shapes, np.array(np.broadcast_to(weights, (signals, len(shapes))))
