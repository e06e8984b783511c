"""The table of estimators: which one suits a problem.

Each is imported when it is first needed, because Numba and SciPy take most of a second to load.
"""

from collections.abc import Callable
from pkgutil import resolve_name
from typing import Any

from neurofri_hw.fri.delays.annihilation import PaperEstimator
from neurofri_hw.fri.estimator import Estimator, RateEstimator
from neurofri_hw.fri.no_kernel.arrivals import Layout
from neurofri_hw.fri.problem import Method, Problem

ESTIMATORS: dict[str, Callable[[Problem], bool]] = {  # the first that suits is taken
    "delays.camera:CameraEstimator": lambda problem: problem.filtered and problem.sensor.camera,
    "delays.filtered:SeriesEstimator": lambda problem: problem.filtered,
    "keyed.estimator:BitEstimator": lambda problem: problem.bit_rate is not None,
    "periodic.estimator:PatternEstimator": lambda problem: problem.learned,
    "keyed.free:KeyedEstimator": lambda problem: problem.steps and problem.sensor.camera and problem.may_keep_a_clock,
    "edges.estimator:EdgeEstimator": lambda problem: problem.steps and problem.sensor.camera,
    "no_kernel.level_steps:StepEstimator": lambda problem: problem.steps,
    "no_kernel.smooth_splines:SplineEstimator": lambda problem: problem.spline,
    "templates.pulses:PulseEstimator": lambda problem: True,
}


def estimator_for(problem: Problem, method: Method = "auto", layout: Layout | None = None) -> Estimator[Any]:
    """For a new stream. Only a `RateEstimator` needs the channels' layout."""
    name = next(name for name, suits in ESTIMATORS.items() if suits(problem))
    kind = resolve_name(f"neurofri_hw.fri.{name}")
    estimator: Estimator[Any] = kind(problem, layout) if issubclass(kind, RateEstimator) else kind(problem)
    return PaperEstimator(estimator) if method == "paper" else estimator
