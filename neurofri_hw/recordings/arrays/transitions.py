"""A logic analyser's list of transitions, which has a row for each change and often one for the end of its capture."""

import re
from collections.abc import Iterable

import numpy as np

from neurofri_hw.recordings.arrays.samples import EVEN, Waveform, is_even

EDGE = 1e-6  # of the shortest level: the time that a transition is given
TRIANGLE_CORNERS, MOST_CORNERS = 4, 8  # of one triangle with a rest after it, and of any pulse that is drawn by hand
READ_AS_STEPS = "each row changes a value between 0 and 1, so the rows were read as steps, as from a logic analyser"
READ_AS_RAMPS = (
    "each row changes a value between two levels, and straight lines were drawn between the rows; "
    "if they are a logic analyser's transitions, write them as 0 and 1 under a name such as D0"
)
_LOGIC_NAME = re.compile(r"logic|(channel|ch|d|dio|digital)[ _]?\d+", re.IGNORECASE)


def names_logic(names: Iterable[str]) -> bool:
    return any(map(_LOGIC_NAME.fullmatch, names))


def with_steps(waveform: Waveform, logic: bool) -> Waveform:
    """If the rows are transitions, each level holds until the next. `logic` says that they are named as such."""
    times, values = waveform
    if len(times) < 3 or not (np.diff(times) > 0).all():
        return waveform
    low, high = values.min(axis=1, keepdims=True), values.max(axis=1, keepdims=True)
    if not ((values == low) | (values == high)).all():
        return waveform
    binary = np.isin((low, high), (0, 1)).all()
    changes = (values[:, 1:-1] != values[:, :-2]).any(axis=0).all()
    if logic and binary:
        return _held(waveform) if changes or not is_even(times) else waveform
    if not changes or len(times) <= TRIANGLE_CORNERS:
        return waveform
    if binary and len(times) > MOST_CORNERS and not _is_sawtooth(waveform):
        return _held(waveform).warning_of(READ_AS_STEPS)
    return waveform.warning_of(READ_AS_RAMPS)


def _is_sawtooth(waveform: Waveform) -> bool:
    """Its teeth are alike from the first row to the last, whereas a capture starts and ends at any moment."""
    times, values = waveform
    lengths = np.diff(times)
    return bool(np.allclose(lengths[2:], lengths[:-2], rtol=EVEN, atol=0) and (values[:, -1] != values[:, -2]).any())


def _held(waveform: Waveform) -> Waveform:
    times, values = waveform
    edge = max(EDGE * np.diff(times).min(), 2 * np.spacing(np.abs(times).max()))
    corners = np.column_stack((times - edge, times)).ravel()[1:]
    return Waveform(corners, np.repeat(values, 2, axis=1)[:, :-1], waveform.warnings, stepped=True)
