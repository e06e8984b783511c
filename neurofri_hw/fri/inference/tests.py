"""The tests that a fit ends in, and the probabilities that their thresholds follow from."""

from typing import NamedTuple

import numpy as np
from scipy import special

from neurofri_hw.fri.estimate import Estimate, Status

NEEDLESS = "an innovation is lost in the noise or too near another; lower signal.count or the threshold"
ENDED_EARLY = "the source ended before this window held a whole period; record for longer"


class Risks(NamedTuple):
    """How often each test may be wrong."""

    false_alarm: float = 1e-5  # that noise alone passes for an innovation at a given place
    needless: float = 1e-5  # that an innovation is kept beside others which explain the events without it
    rival: float = 1e-3  # that the answer is another minimum, outside the error bar
    wild: float = 1e-4  # that any one account of the noise puts an error beyond `WILD_SIGMAS`
    false_edge: float = 1e-3  # that a background of independent events passes for an edge, anywhere in a window
    clock: float = 1e-2  # that noise alone makes a line worth trying as a clock, in an octave
    source: float = 1e-5  # that noise alone makes a line which a scan lists, in an octave of one spectrum
    period: float = 1e-3  # the same, where a rig says that there is a period to be found
    jump: float = 1e-3  # that a clock's next tick is anywhere in its period, since it jumped or was mistimed
    bit: float = 0.05  # that a bit is wrong, though it is not marked as doubtful


RISKS = Risks()
WILD_SIGMAS = 6.0


def detection_limit(dof: float, signals: int = 1) -> float:
    """The z-score that noise passes in any of the signals with the risk of a false alarm.

    The noise was itself measured, with `dof` degrees of freedom, so the quantile is Student's.
    """
    return float(-special.stdtrit(max(dof, 1.0), RISKS.false_alarm / signals))


def is_needed(log_evidence: float, log_evidence_without: float, added: int) -> bool:
    """Whether the Bayes factor for so many more innovations is beyond the risk that each is needless."""
    return bool(log_evidence - log_evidence_without > -added * np.log(RISKS.needless))


class Doubts(NamedTuple):
    """Each is a reason to refuse the window, with its remedy, or empty. The first that holds gives the status."""

    unexplained: str = ""  # what the answer leaves over is more than noise
    needless: str = ""  # it fits about as well without one of its innovations
    loose: str = ""  # a delay's error is too large for a standard deviation to describe
    rival: str = ""  # another answer fits about as well

    def refusal(self, residual: float | None = None) -> Estimate | None:
        statuses: tuple[Status, ...] = ("misfit", "ill_conditioned", "ill_conditioned", "ambiguous")
        return next((Estimate(status, why, residual=residual) for status, why in zip(statuses, self) if why), None)
