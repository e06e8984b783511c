"""The judgement that every fit ends in, with a kernel or without."""

from typing import NamedTuple

from neurofri_hw.fri.estimate import Estimate, Status

NEEDLESS = "an innovation is lost in the noise or too near another; lower signal.count or the threshold"
ENDED_EARLY = "the source ended before this window held a whole period; record for longer"


class Doubts(NamedTuple):
    """Each is a reason to refuse the window, with its remedy, or empty. The first that holds gives the status."""

    unexplained: str = ""  # what the answer leaves over is more than noise
    needless: str = ""  # it fits about as well without one of its innovations
    loose: str = ""  # a delay's error is too large for a standard deviation to describe
    rival: str = ""  # another answer fits about as well

    def refusal(self, residual: float | None = None) -> Estimate | None:
        statuses: tuple[Status, ...] = ("misfit", "ill_conditioned", "ill_conditioned", "ambiguous")
        return next((Estimate(status, why, residual=residual) for status, why in zip(statuses, self) if why), None)
