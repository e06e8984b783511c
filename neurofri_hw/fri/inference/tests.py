"""The tests that a fit ends in, and the probabilities that their thresholds follow from."""

from functools import lru_cache
from math import inf, log
from typing import NamedTuple

import numpy as np
from scipy import special

from neurofri_hw.fri.estimate import Estimate, Status

NEEDLESS = "an innovation is lost in the noise or too near another; lower signal.count or the threshold"
NO_EVENTS = "no events; check channels.regions or lower the threshold"
ENDED_EARLY = "the source ended before this window held a whole period; record for longer"


class Risks(NamedTuple):
    """How often each test may be wrong."""

    interval: float = 0.05  # that the truth lies outside 1.96 standard deviations
    misfit: float = 1e-4  # that noise alone leaves a residual for which a right model is refused
    suspect: float = 0.02  # that noise alone leaves one which is looked into further, at the cost of time only
    false_alarm: float = 1e-5  # that noise alone passes for an innovation at a given place, or for a term of a model
    needless: float = 1e-5  # that an innovation is kept beside others which explain the events without it
    rival: float = 1e-3  # that the answer is another minimum, outside the error bar
    wild: float = 1e-4  # that any one account of the noise puts an error beyond `WILD_SIGMAS`
    false_edge: float = 1e-3  # that a background of independent events passes for an edge, anywhere in a window
    clock: float = 1e-2  # that noise alone makes a line worth trying as a clock, in an octave
    source: float = 1e-5  # that noise alone makes a line which a scan lists, in an octave of one spectrum
    period: float = 1e-3  # the same, where a rig says that there is a period to be found
    jump: float = 1e-3  # that a clock's next tick is anywhere in its period, since it jumped or was mistimed
    trend: float = 2.7e-3  # that noise alone passes for a drift of a rate or of an amplitude
    bit: float = 0.05  # that a bit is wrong, though it is not marked as doubtful


RISKS = Risks()
WILD_SIGMAS = 6.0  # an `ok` answer that is further off than so many standard deviations counts as wrong
RIVAL_SIGMAS = WILD_SIGMAS - 1  # a rival that is not ruled out lies within so many, which leaves one for its own error
OUTLIER_SIGMAS = 4.0  # the scale of the Geman-McClure weights: a residual of so many keeps a quarter of its weight
ROUNDING = 2e-15  # the relative error of a time or a level after some operations in double precision
RIVAL_LOG_ODDS = -log(RISKS.rival)  # another answer within this much log-likelihood is a rival


def z_limit(risk: float) -> float:
    """The z-score that a Gaussian error exceeds in size with this probability."""
    return float(-special.ndtri(risk / 2))


@lru_cache(maxsize=4096)
def chi_squared_limit(dof: float, risk: float, noise_dof: float = inf) -> float:
    """The value exceeded with this probability. If the noise was measured, with `noise_dof`, it is an F quantile."""
    if dof <= 0:
        return 1.0
    return float(special.chdtri(dof, risk) if noise_dof == inf else dof * special.fdtri(dof, noise_dof, 1 - risk))


def student_widening(dof: float) -> float:
    """The factor on a variance that was measured with `dof`, so that a Gaussian interval has the stated coverage."""
    return chi_squared_limit(1, RISKS.interval, dof) / chi_squared_limit(1, RISKS.interval)


def detection_limit(dof: float, signals: int = 1) -> float:
    """The z-score that noise passes in any of the signals with the risk of a false alarm.

    The noise was itself measured, with `dof` degrees of freedom, so the quantile is Student's.
    """
    return float(-special.stdtrit(max(dof, 1.0), RISKS.false_alarm / signals))


def is_needed(log_evidence: float, log_evidence_without: float, added: int) -> bool:
    """Whether the Bayes factor for so many more innovations is beyond the risk that each is needless."""
    return bool(log_evidence - log_evidence_without > -added * np.log(RISKS.needless))


class Diagnosis(NamedTuple):
    """Each is a reason to refuse the window, with its remedy, or empty. The first that holds gives the status."""

    scarce: str = ""  # the events are too few to determine an answer
    unexplained: str = ""  # what the answer leaves over is more than noise
    needless: str = ""  # it fits about as well without one of its innovations
    loose: str = ""  # a delay's error is too large for a standard deviation to describe
    rival: str = ""  # another answer fits about as well

    def refusal(self, residual: float | None = None) -> Estimate | None:
        statuses: tuple[Status, ...] = ("insufficient", "misfit", "ill_conditioned", "ill_conditioned", "ambiguous")
        return next((Estimate(status, why, residual=residual) for status, why in zip(statuses, self) if why), None)
