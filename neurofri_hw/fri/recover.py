"""One window in, one judged estimate out: picks the fit that suits the sensor and the signal."""

from collections.abc import Sequence
from functools import lru_cache
from typing import get_args

from neurofri_hw.core.threads import one_blas_thread
from neurofri_hw.fri import arguments
from neurofri_hw.fri.encoder import Events
from neurofri_hw.fri.estimate import Estimate
from neurofri_hw.fri.problem import Method, Observation, Problem
from neurofri_hw.fri.sensors import SENSORS, SensorType
from neurofri_hw.fri.signals import Model
from neurofri_hw.fri.solvers import estimator_for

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
    with one_blas_thread():
        return estimator_for(problem, method).fit(Observation.of(signals, period))
