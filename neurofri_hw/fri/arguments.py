"""Checks of what users pass to the public functions. Compiled code comes after them, and checks nothing."""

from collections.abc import Collection, Sequence
from math import isfinite
from numbers import Integral, Real
from typing import Any, get_args

import numpy as np

from neurofri_hw.fri.encoder import Events
from neurofri_hw.fri.signals import Model

MOST_HARMONICS = 4096
MOST_PERIODS = 1e9  # beyond them, a time no longer resolves the period


def positive(name: str, value: Any) -> None:
    if not (isinstance(value, Real) and isfinite(value) and not value <= 0):
        raise ValueError(f"{name} is {value!r}; give a finite number above 0")


def whole(name: str, value: Any, most: int = MOST_HARMONICS) -> None:
    if isinstance(value, bool) or not (isinstance(value, Integral) and 1 <= int(value) <= most):
        raise ValueError(f"{name} is {value!r}; give a whole number from 1 to {most}")


def one_of(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} is {value!r}; give one of {', '.join(map(repr, choices))}")


def finite(name: str, values: Any) -> None:
    if not np.isfinite(values).all():
        raise ValueError(f"{name} hold a NaN or an infinity; leave those out")


def recovery(signals: Any, model: Any, period: float, count: int | None, harmonics: int) -> None:
    positive("period", period)
    whole("harmonics", harmonics)
    whole("count", 1 if count is None else count)
    if not isinstance(model, get_args(Model)):
        raise ValueError(f"model is {model!r}; give one such as fri.Dirac() or fri.Spline(0)")
    if not _is_list(signals) or not all(_is_list(one) and all(isinstance(c, Events) for c in one) for one in signals):
        raise ValueError("signals must be a list of lists of Events; for one channel, give [[events]]")
    for channel in (channel for signal in signals for channel in signal):
        positive("a channel's threshold", channel.threshold)
        if np.ndim(channel.times) != 1 or not (np.abs(channel.times) < MOST_PERIODS * period).all():
            raise ValueError("a channel's times hold a NaN, or one far beyond the period; count them from the start")
        if not set(np.ravel(channel.polarities).tolist()) <= {-1, 0, 1}:
            raise ValueError("a polarity must be +1, and -1 or 0")
        for levels in (channel.initial, channel.levels):
            if levels is not None:
                finite("a channel's levels", levels)
        if channel.levels is not None and len(channel.levels) != len(channel.times):
            raise ValueError("a channel needs one level for each time, or none")


def _is_list(value: Any) -> bool:
    return isinstance(value, Sequence) and not isinstance(value, Events) and len(value) > 0
