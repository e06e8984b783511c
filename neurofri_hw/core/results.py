"""What decoding yields: a result for each window, and the material to draw it."""

from dataclasses import dataclass, field, fields
from operator import attrgetter
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Result:
    """One window. The lists are empty unless `status` is "ok". The fields are described in docs/results.md."""

    window: int
    start_s: float
    period_s: float
    status: str
    reason: str
    delays_s: list[float]
    delay_std_s: list[float]
    amplitudes: list[list[float | None]]
    amplitude_std: list[list[float | None]]
    events: int
    residual: float | None
    partial: bool
    delay_noise_s: list[float] = field(default_factory=list)
    region: list[int] | None = None
    match: list[float] | None = None
    unexplained_s: list[list[float]] = field(default_factory=list)
    bits: str | None = None
    first_bit_s: float | None = None
    bit_s: float | None = None
    data: list[int | None] | None = None
    # Internal: what the rig said, so that a summary does not look for a rate where there is none.
    repeats: bool = field(default=True, repr=False, compare=False)
    bit_std_s: float | None = field(default=None, repr=False, compare=False)  # internal, for the summary
    counted: bool = field(default=False, repr=False, compare=False)  # internal: amplitudes count a camera's events
    folds: int = field(default=1, repr=False, compare=False)  # internal: periods in the window
    blades: int | None = field(default=None, repr=False, compare=False)  # internal: periods in a revolution
    source: int = field(default=0, repr=False, compare=False)  # internal: two sources may share a region
    learned: bool = field(default=False, repr=False, compare=False)  # internal: its one delay is a learned pattern's

    @property
    def ok(self) -> bool:
        return self.status == "ok"

    def as_dict(self) -> dict[str, Any]:
        return dict(zip(_PUBLIC_FIELDS, _public_values(self)))


_PUBLIC_FIELDS = [one.name for one in fields(Result) if one.repr]
_public_values = attrgetter(*_PUBLIC_FIELDS)


def changed(result: Result, **values: Any) -> Result:
    """`dataclasses.replace`. A frozen class sets its fields one by one, which takes as long as a fast light's fit."""
    other = object.__new__(Result)
    object.__setattr__(other, "__dict__", result.__dict__ | values)
    return other


@dataclass(frozen=True, eq=False)
class ResultBlock:
    """Consecutive `ok` results of a repeating light, which come too fast to be handled one by one."""

    first: Result
    columns: dict[str, np.ndarray]  # each field that differs from the first result's, with a row for every result

    def __len__(self) -> int:
        return len(self.columns["window"])


@dataclass(frozen=True, eq=False)
class Trace:
    """A sample of the events of a window's first signal, folded on the period, and the signal fitted to them."""

    result: Result
    times: np.ndarray  # seconds into the period
    on: np.ndarray
    rows: np.ndarray  # the channel, counted among those shown
    levels: np.ndarray  # the t-transform, laid over the fit where its offset is unknown
    fit_times: np.ndarray
    fit: np.ndarray
    rates: bool = False  # the levels and the fit are events a second, with OFF below zero
    pulses: bool = False  # the levels are a trace of pulses, which is worth seeing even with no fit
    eye: np.ndarray | None = None  # of a keyed light: the signed rate over two bits, with a row for each bit


@dataclass(frozen=True, eq=False)
class Comparison:
    """An `ok` window beside the truth, paired in the truth's order."""

    result: Result
    origin: float  # where a cycle of the stimulus begins, counted like the delays: the nearest to the window's start
    true_delays: np.ndarray
    true_amplitudes: np.ndarray
    order: np.ndarray  # which of the result's innovations goes with each true one; empty if their numbers differ
    delay_errors: np.ndarray  # less the latency that is forgiven
    latency: float
    amplitude_error: float  # the worst, as a share of the signal's largest amplitude
    gains: np.ndarray  # by which each signal's amplitudes were multiplied before comparing


@dataclass(frozen=True)
class RateComparison:
    """A run's mean rate beside the truth, in hertz."""

    rate_hz: float
    rate_std_hz: float
    true_hz: float

    @property
    def error(self) -> float:
        """As a share of the truth."""
        return abs(self.rate_hz - self.true_hz) / max(abs(self.true_hz), np.finfo(float).tiny)


@dataclass(frozen=True, eq=False)
class RunReport:
    """A rig run as a test. It passed if `failures` is empty."""

    rig: str
    failures: list[str]
    warnings: list[str]
    results: list[Result]
    comparisons: list[Comparison]
    seconds: float
    recordings: list[str]  # kept from the draws that failed
    trace: Trace | None
    rate: RateComparison | None = None  # of the draw in which it is furthest off, if it was compared

    @property
    def passed(self) -> bool:
        return not self.failures


@dataclass(frozen=True)
class PeriodicSource:
    """Something that blinks. `strength` is its signal in a patch of pixels, in standard deviations of chance."""

    region: tuple[int, int, int, int]
    period_s: float
    strength: float
    keyed: bool = False  # it does not repeat, and `period_s` is the length of its bit
    period_std_s: float | None = None
