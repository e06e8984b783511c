"""The table of fits: which one suits a problem. A new signal model is a module and a row here.

Each fit is imported when it is first needed, because Numba and SciPy take most of a second to load.
"""

from collections.abc import Callable
from importlib import import_module
from types import ModuleType
from typing import NamedTuple

from neurofri_hw.fri.problem import Problem


class Solver(NamedTuple):
    """The module supplies `margin(problem)`: how far beyond a window's ends it needs the events, in seconds.

    If it `learns` from the stream, it also supplies `light(problem, layout)`, a `no_kernel.light.Light`. Otherwise
    it supplies `fit(problem, observation, previous)`, an `Estimate`, and may supply `prepare(problem)`, which compiles.
    If it `remembers`, `fit` takes a fourth argument too: the module's `Memory(hasty)`, one for each stream.
    """

    suits: Callable[[Problem], bool]
    path: str
    learns: bool = False
    remembers: bool = False

    @property
    def module(self) -> ModuleType:
        return import_module(f"neurofri_hw.fri.{self.path}")


SOLVERS = (  # the first that suits is taken
    Solver(lambda problem: problem.filtered and problem.sensor.camera, "lit_bench.choice", remembers=True),
    Solver(lambda problem: problem.filtered, "delays.filtered"),
    Solver(lambda problem: problem.learned, "no_kernel.shape", learns=True),
    Solver(lambda problem: problem.steps and problem.sensor.camera, "no_kernel.edges.light", learns=True),
    Solver(lambda problem: problem.steps, "no_kernel.level_steps"),
    Solver(lambda problem: problem.spline, "no_kernel.smooth_splines"),
    Solver(lambda problem: True, "no_kernel.pulses.verdict"),
)


def solver_for(problem: Problem) -> Solver:
    return next(solver for solver in SOLVERS if solver.suits(problem))
