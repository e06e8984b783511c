"""`--method paper`: the numbers of Algorithm 1, the annihilating filter, with a status and error bars."""

from dataclasses import replace

import numpy as np

from neurofri_hw.fri import paper
from neurofri_hw.fri.estimate import Estimate, pair_delays
from neurofri_hw.fri.estimator import Estimator
from neurofri_hw.fri.inference.tests import Diagnosis
from neurofri_hw.fri.problem import Observation

FURTHEST = 0.05  # of the kernel's main lobe: further from the best fit, the roots no longer mark the same innovations


class PaperEstimator(Estimator[Observation]):
    """The algorithm cannot judge its own answer, so its distance from the least-squares fit counts as its error."""

    def __init__(self, least_squares: Estimator[Observation]) -> None:
        super().__init__(least_squares.problem)
        self._least_squares = least_squares

    def prepare(self) -> None:
        self._least_squares.prepare()

    def fit(self, window: Observation) -> Estimate:
        best, problem = self._least_squares.fit(window), self.problem.at(window.period)
        if not len(best.delays):
            return best
        if np.isnan(best.amplitudes).any():
            return Estimate("insufficient", "a signal has too few events; lower the threshold or use --method auto")
        as_written = replace(problem, count=len(best.delays), cutoff=None, sample_interval=0.0)
        delays, amplitudes = paper.solve(as_written, window)
        order, errors = pair_delays(delays, best.delays, problem.period)
        worst, apart = np.abs(errors).max() / problem.period, ""
        if not worst < FURTHEST / (2 * len(problem.gains) - 1):
            apart = f"Algorithm 1 is {worst:.2g} of a period from the best fit; use --method auto"
        back = np.argsort(order)
        return Diagnosis(unexplained=apart).refusal(best.residual) or replace(
            best,
            delays=delays,
            delay_std=np.hypot(best.delay_std, errors)[back],
            delay_noise=None,
            amplitudes=amplitudes,
            amplitude_std=np.hypot(best.amplitude_std, amplitudes[:, order] - best.amplitudes)[:, back],
        )
