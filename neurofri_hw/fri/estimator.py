"""What the decoder asks of a fit."""

from typing import Protocol

import numpy as np

from neurofri_hw.fri.estimate import Estimate
from neurofri_hw.fri.problem import Observation, Problem


class Estimator(Protocol):
    """One serves one stream, window after window, and owns whatever it learns from them."""

    def margin(self, problem: Problem) -> float:
        """How far beyond a window's ends it needs the events, in seconds."""

    def fit(self, problem: Problem, observation: Observation, previous: np.ndarray | None, /) -> Estimate:
        """`previous` holds the delays of an earlier window, to start from."""
