"""Windows by the block, for a light that gives thousands of them a second.

The clock says where the next windows start, so they are cut, fitted, compared and followed in one call each. A block
ends wherever going window by window would change something: at a window that is not plainly `ok`, at a gap, where the
period is renewed, and where the estimator learns. So the results do not depend on where blocks end.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from math import nextafter
from typing import Any

import numpy as np

from neurofri_hw.core.results import Result, ResultBlock, changed
from neurofri_hw.fri.estimate import Estimate, Estimates
from neurofri_hw.fri.estimator import RateEstimator
from neurofri_hw.fri.no_kernel.arrivals import Arrivals, Block
from neurofri_hw.fri.problem import Problem
from neurofri_hw.stream.continuity import RepeatCheck
from neurofri_hw.stream.cutting import Cutter, Timeline
from neurofri_hw.stream.learning import Learner
from neurofri_hw.stream.tracking import Pace
from neurofri_hw.stream.windows import Decoded, Grid

MOST_WINDOWS = 256  # in a block: beyond that, its fixed cost no longer shows


class Blocks:
    """It shares the decoder's parts, and leaves them as the same windows would, one by one."""

    def __init__(
        self, grid: Grid, pace: Pace, cutter: Cutter, estimator: RateEstimator, learner: Learner, repeats: RepeatCheck
    ) -> None:
        self._grid, self._pace, self._cutter = grid, pace, cutter
        self._estimator, self._learner, self._repeats = estimator, learner, repeats
        self._size = 1  # of the next block. What is fitted beyond a change of the period is wasted, so it starts small
        self._not_plain: tuple[int, Fraction] | None = None  # a window that ended a block, and the period that it had
        self._model: Result | None = None  # for the fields that are the same in all results

    def close(
        self, number: int, period: Fraction, margin: int, reached: int, timeline: Timeline
    ) -> tuple[int, list[Decoded]]:
        """Returns how many windows it closed, and those whose verdicts now stand.

        It closes none if the next has to wait for its events, or to go by itself.
        """
        if not self._learner.room or self._not_plain == (number, period):
            return 0, []
        until, problem = min(reached, timeline.whole_until(self._grid.first - margin)) - margin, self._pace.problem
        origins, firsts = self._grid.spans(period, until, min(self._size, MOST_WINDOWS, self._learner.room))
        if not len(origins):
            return 0, []
        block, events = self._cutter.block(origins, firsts, margin, problem.period, timeline)
        estimates = self._estimator.fit_block(block)
        count, first_agrees = self._repeats.agreeing(estimates, problem.period)
        if not count:
            return 0, []
        count = self._pace.follow_block(estimates, origins[:count], firsts[1 : count + 1])
        if count < len(estimates.delays):
            self._size = 2 * count
        else:
            self._size = max(self._size, 2 * count)
            self._not_plain = (number + count, period) if estimates.is_cut_short else None

        rate = self._cutter.ticks_per_second
        self._model = self._model or Decoded(0, 0, rate, problem, estimates.of(0), 0, False, arrivals=block[0]).result
        fitted = _Fitted(block, estimates, problem, rate, self._model, number, events[:count])
        places = enumerate(zip(origins[:count].tolist(), events.tolist()))
        windows: list[Decoded] = [_InBlock(fitted, row, number + row, origin, own) for row, (origin, own) in places]
        windows[-1].more_at_once = False

        estimates.accept(count)
        self._grid.advance(period, period, count)
        self._learner.keep_block(windows)
        settled = self._repeats.push_block(windows, first_agrees)
        self._pace.count_block(len(settled))
        return count, settled


@dataclass(frozen=True, eq=False)
class _Fitted:
    block: Block
    estimates: Estimates
    problem: Problem
    ticks_per_second: int
    model: Result
    first_number: int
    events: np.ndarray  # in each window that was accepted

    @cached_property
    def columns(self) -> dict[str, np.ndarray]:
        """By the names of a result's fields."""
        found, count = self.estimates, len(self.events)
        return {
            "window": self.first_number + np.arange(count),
            # Python's division is exact for ticks that a float cannot hold.
            "start_s": np.array([origin / self.ticks_per_second for origin in self.block.origins[:count].tolist()]),
            "delays_s": np.minimum(found.delays[:count], nextafter(self.problem.period, 0)),
            "delay_std_s": found.delay_std[:count],
            "delay_noise_s": found.delay_noise[:count],
            "amplitudes": found.amplitudes[:count],
            "amplitude_std": found.amplitude_std[:count],
            "events": self.events,
            "residual": found.residuals[:count],
        }

    @cached_property
    def rows(self) -> list[tuple[Any, ...]]:
        return list(zip(*(column.tolist() for column in self.columns.values())))


class _InBlock(Decoded):
    """Few of a fast light's windows are ever drawn or learned from, so their parts are made when they are asked for."""

    partial, more_at_once = False, True

    def __init__(self, fitted: _Fitted, row: int, number: int, origin: int, events: int) -> None:
        self._fitted, self._row = fitted, row
        self.number, self.origin, self.events = number, origin, events
        self.problem, self.ticks_per_second = fitted.problem, fitted.ticks_per_second

    @cached_property
    def estimate(self) -> Estimate:  # type: ignore[override]
        return self._fitted.estimates.of(self._row)

    @cached_property
    def arrivals(self) -> Arrivals:  # type: ignore[override]
        return self._fitted.block[self._row]

    @property
    def watched_events(self) -> int:
        first, last = self._fitted.block.shares[self._row].tolist()
        return int(last - first)

    @cached_property
    def result(self) -> Result:
        return self._result_from(self._fitted.rows[self._row])

    def rest_of_its_block(self) -> ResultBlock | None:
        if not self.more_at_once:
            return None
        columns = {name: column[self._row :] for name, column in self._fitted.columns.items()}
        return ResultBlock(self._result_from(column[0].tolist() for column in columns.values()), columns)

    def _result_from(self, row: Iterable[Any]) -> Result:
        own = dict(zip(self._fitted.columns, row), period_s=self.problem.period, source=self.source)
        return changed(
            self._fitted.model, unexplained_s=[], region=None if self.region is None else list(self.region), **own
        )
