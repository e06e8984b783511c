"""What the fits that learn from the stream have in common."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from neurofri_hw.fri.estimate import Estimate
from neurofri_hw.fri.no_kernel.arrivals import Arrivals

REMEMBERED_FITS = 256  # from which the noise is measured


class Fitted(NamedTuple):
    estimate: Estimate
    # For drawing: the fitted rates of OFF and of ON events at given times, in events a second over all folds.
    rates: Callable[[np.ndarray], np.ndarray] | None = None
    stale: bool = False  # the latest windows would teach it better


class Light(Protocol):
    """A model of the events' rate that is learned from some windows and then fitted to each."""

    @property
    def sketchy(self) -> bool:
        """Whether it was learned from so little that a window which it refuses may well teach it more."""

    @property
    def wants_more(self) -> bool:
        """Whether the later half of the last lesson should be learned from again, with what follows it."""

    def learn(self, windows: Sequence[Arrivals], anchored: bool = False) -> None:
        """With `anchored`, the delays of these windows stay where they were on average."""

    def fit(self, window: Arrivals) -> Fitted: ...
