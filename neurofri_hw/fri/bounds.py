"""What can be known beforehand: how fine the threshold must be, and how precise any decoder can be."""

import numpy as np
from numpy.typing import ArrayLike

from neurofri_hw.fri import arguments
from neurofri_hw.fri.signals import Signal, Spline, TrigPolynomial


def threshold_bound(signal: TrigPolynomial, count: int, channels: int = 1) -> float:
    """The paper's upper bound on the threshold.

    One channel gives Proposition 1, and Proposition 3 when applied to each MIMO signal. Several SIMO channels give
    Proposition 2, which does not guarantee enough events: judge the decoded window, not the bound.

    Args:
        signal: The signal behind the kernel.
        count: K.
        channels: How many see it.
    """
    arguments.whole("count", count)
    arguments.whole("channels", channels, 1 << 30)
    return channels * signal.swing() / (2 * count + 1)


def cramer_rao_bound(
    signal: Signal, harmonics: int, times: ArrayLike, noise: float, level_known: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """The least standard deviations of the delays and of the amplitudes.

    Args:
        signal: The truth.
        harmonics: M, the highest that the kernel passes.
        times: When the filtered signal is read.
        noise: The standard deviation of the readings' independent Gaussian errors.
        level_known: Without it, f(t_0) is one more unknown.
    """
    arguments.whole("harmonics", harmonics)
    arguments.positive("noise", noise)
    arguments.finite("the times", times)
    times, delays, amplitudes = (np.asarray(values, float) for values in (times, signal.delays, signal.amplitudes))
    count, spline = len(delays), isinstance(signal.model, Spline)
    atom = Signal(signal.model, signal.period, [0.0], [1.0]).filtered(harmonics)
    offsets = times[:, None] - delays
    # A periodic spline's amplitudes sum to zero, so one of them is not free.
    free = np.eye(count)[:, :-1] - np.eye(count)[:, -1:] if spline else np.eye(count)
    columns = [-atom.derivative()(offsets) * amplitudes, atom(offsets) @ free]
    if spline or not level_known:
        columns.append(np.ones((len(times), 1)))
    jacobian = np.hstack(columns)
    scale = np.linalg.norm(jacobian, axis=0)
    spread = noise * np.linalg.inv(np.linalg.qr(jacobian / scale, mode="r")) / scale[:, None]
    return np.linalg.norm(spread[:count], axis=1), np.linalg.norm(free @ spread[count : count + free.shape[1]], axis=1)
