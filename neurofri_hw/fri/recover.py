"""One window in, one judged estimate out: picks the fit that suits the sensor and the signal."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import get_args

import numpy as np

from neurofri_hw.core.threads import one_blas_thread
from neurofri_hw.fri import arguments, paper
from neurofri_hw.fri.encoder import Events
from neurofri_hw.fri.estimate import Estimate, pair_delays
from neurofri_hw.fri.estimator import Estimator
from neurofri_hw.fri.problem import Method, Observation, Problem
from neurofri_hw.fri.sensors import SENSORS, SensorType
from neurofri_hw.fri.signals import Model
from neurofri_hw.fri.solvers import solver_for

_problem = lru_cache(maxsize=8)(Problem)  # which keeps its gains


def recover(
    signals: Sequence[Sequence[Events]],
    model: Model,
    period: float,
    count: int | None,
    harmonics: int,
    *,
    sensor: SensorType = "ideal",
    method: Method = "auto",
) -> Estimate:
    """Delays and amplitudes, with error bars and a status.

    Args:
        signals: A list of signals, each a list of the channels that saw it: [[a, b]] is SIMO, and [[a], [b]] MIMO.
        model: What one innovation looks like.
        period: T, in the unit of the events' times.
        count: K, or None to choose it.
        harmonics: M, the highest that the kernel passes.
        sensor: "ideal", "board" or "dvs", which chooses the model of the noise.
        method: "auto", or "paper" for the numbers of Algorithm 1 (Kamath and Seelamantula), judged by the default fit.

    Raises:
        ValueError: If an argument makes no sense. Events that do not fit give a status instead.
    """
    arguments.recovery(signals, model, period, count, harmonics)
    arguments.one_of("sensor", sensor, SENSORS)
    arguments.one_of("method", method, get_args(Method))
    problem = _problem(model, float(period), count, harmonics, SENSORS[sensor])
    return solve(problem, Observation.of(signals, period), method)


def solve(
    problem: Problem,
    observation: Observation,
    method: Method = "auto",
    previous: np.ndarray | None = None,
    estimator: Estimator | None = None,
) -> Estimate:
    """`previous` holds an earlier window's delays, to start from. `estimator` is that of the window's stream."""
    estimator = estimator or solver_for(problem).estimator()
    with one_blas_thread():
        estimate = estimator.fit(problem, observation, previous)
        return _by_the_paper(problem, observation, estimate) if method == "paper" and len(estimate.delays) else estimate


def _by_the_paper(problem: Problem, observation: Observation, best: Estimate) -> Estimate:
    """Algorithm 1's numbers. It cannot judge them, so their distance from the best fit counts as their error."""
    as_written = replace(problem, count=len(best.delays), cutoff=None, sample_interval=0.0)
    if np.isnan(best.amplitudes).any():
        return Estimate("insufficient", "a signal has too few events; lower the threshold or use --method auto")
    delays, amplitudes = paper.solve(as_written, observation)
    order, errors = pair_delays(delays, best.delays, problem.period)
    worst = np.abs(errors).max() / problem.period
    if not worst < 0.05 / (2 * len(problem.gains) - 1):
        reason = f"Algorithm 1 is {worst:.2g} of a period from the best fit; use --method auto"
        return Estimate("misfit", reason, residual=best.residual)
    back = np.argsort(order)
    delay_std = np.hypot(best.delay_std, errors)[back]
    amplitude_std = np.hypot(best.amplitude_std, amplitudes[:, order] - best.amplitudes)[:, back]
    return replace(
        best, delays=delays, delay_std=delay_std, delay_noise=None, amplitudes=amplitudes, amplitude_std=amplitude_std
    )
