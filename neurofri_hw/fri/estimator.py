"""What the decoder asks of a fit. docs/architecture.md shows how to add one."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Generic, TypeVar

from neurofri_hw.fri.estimate import Estimate, Estimates
from neurofri_hw.fri.no_kernel.arrivals import Arrivals, Block, Layout
from neurofri_hw.fri.problem import Observation, Problem

Window = TypeVar("Window", Observation, Arrivals)


class Estimator(ABC, Generic[Window]):
    """One serves one stream, window after window, and owns whatever it learns from them."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def margin(self, period: float) -> float:
        """How far beyond a window's ends it needs the events, in seconds."""
        return 0.0

    def prepare(self) -> None:
        """Compile now the stages that only some windows reach, so that a live run does not stop for them."""

    @abstractmethod
    def fit(self, window: Window) -> Estimate:
        """The window's period is the problem's, unless that is being followed."""


class RateEstimator(Estimator[Arrivals]):
    """It models the rate of the events, with a shape that it first learns from a training set of windows."""

    def __init__(self, problem: Problem, layout: Layout) -> None:
        super().__init__(problem)
        self.layout = layout

    @abstractmethod
    def learn(self, windows: Sequence[Arrivals], anchored: bool = False) -> None:
        """With `anchored`, the delays of these windows stay where they were on average."""

    @property
    def fits_blocks(self) -> bool:
        """Whether it has `fit_block`, as it should if a source may give thousands of windows a second."""
        return False

    def fit_block(self, block: Block) -> Estimates:
        """What `fit` would give for the block's windows, up to the first that is not plainly `ok`.

        Nothing changes until the answers are accepted, so those at the end may be dropped.
        """
        raise NotImplementedError

    @property
    def is_undertrained(self) -> bool:
        """Whether it was learned from so little that a window which it refuses may well teach it more."""
        return False

    @property
    def wants_more(self) -> bool:
        """Whether the later half of the last training set should be learned from again, with what follows it."""
        return False

    @property
    def is_stale(self) -> bool:
        """Whether the latest windows would teach it better."""
        return False
