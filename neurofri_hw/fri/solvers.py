"""The table of fits: which one suits a problem. A new signal model is a module and a row here.

Each fit is imported when it is first needed, because Numba and SciPy take most of a second to load.
"""

from collections.abc import Callable
from importlib import import_module
from types import ModuleType
from typing import NamedTuple, cast

from neurofri_hw.fri.estimator import Estimator
from neurofri_hw.fri.problem import Problem


class Solver(NamedTuple):
    """The module is itself an `Estimator` if it keeps nothing from window to window, or else `maker` names its class.

    One that `learns` from several windows at once supplies `light(problem, layout)`, a `no_kernel.light.Light`, in
    place of `fit`. A module may also supply `prepare(problem)`, which compiles.
    """

    suits: Callable[[Problem], bool]
    path: str
    maker: str = ""
    learns: bool = False

    @property
    def module(self) -> ModuleType:
        return import_module(f"neurofri_hw.fri.{self.path}")

    def estimator(self, hasty: bool = False) -> Estimator:
        """For a new stream. With `hasty`, only whether its windows fit is of interest."""
        return cast(Estimator, getattr(self.module, self.maker)(hasty) if self.maker else self.module)


SOLVERS = (  # the first that suits is taken
    Solver(lambda problem: problem.filtered and problem.sensor.camera, "lit_bench.choice", "CameraEstimator"),
    Solver(lambda problem: problem.filtered, "delays.filtered"),
    Solver(lambda problem: problem.bit_rate is not None, "keyed.light", learns=True),
    Solver(lambda problem: problem.learned, "periodic.light", learns=True),
    Solver(
        lambda problem: problem.steps and problem.sensor.camera and problem.may_keep_a_clock, "keyed.free", learns=True
    ),
    Solver(lambda problem: problem.steps and problem.sensor.camera, "edges.light", learns=True),
    Solver(lambda problem: problem.steps, "no_kernel.level_steps"),
    Solver(lambda problem: problem.spline, "no_kernel.smooth_splines"),
    Solver(lambda problem: True, "templates.pulses", "PulseEstimator"),
)


def solver_for(problem: Problem) -> Solver:
    return next(solver for solver in SOLVERS if solver.suits(problem))
