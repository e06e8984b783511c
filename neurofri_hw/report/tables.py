"""Results as NumPy arrays, or as a pandas table."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from neurofri_hw.core.errors import NeurofriError
from neurofri_hw.core.results import Result
from neurofri_hw.report.formats import COLUMNS, rows_of

_PER_WINDOW = ("window", "start_s", "period_s", "status", "reason", "events", "partial")


def to_arrays(results: Iterable[Result]) -> dict[str, np.ndarray]:
    """An array for each field, with a row for each window. What a window lacks is NaN.

    The delays are windows x innovations, and the amplitudes windows x signals x innovations.
    The unexplained spans are windows x spans x 2.

    Args:
        results: From `decode`.
    """
    results = list(results)
    count = max((len(result.delays_s) for result in results), default=0)
    signals = max((len(result.amplitudes) for result in results), default=0)
    arrays = {name: np.array([getattr(result, name) for result in results]) for name in _PER_WINDOW}
    for name in ("residual", "first_bit_s", "bit_s"):
        arrays[name] = np.array([getattr(result, name) for result in results], float)
    arrays["bits"] = np.array([result.bits or "" for result in results], str)
    arrays["region"] = np.array([result.region or np.full(4, np.nan) for result in results], float).reshape(-1, 4)
    shapes: dict[str, tuple[int, ...]] = dict.fromkeys(("delays_s", "delay_std_s", "delay_noise_s", "match"), (count,))
    shapes["unexplained_s"] = max((len(result.unexplained_s) for result in results), default=0), 2
    shapes["data"] = (max((len(result.data or ()) for result in results), default=0),)
    for name, shape in (shapes | dict.fromkeys(("amplitudes", "amplitude_std"), (signals, count))).items():
        arrays[name] = np.full((len(results), *shape), np.nan)
        for row, result in zip(arrays[name], results):
            if (values := np.array(getattr(result, name) or [], float)).size:
                row[tuple(map(slice, values.shape))] = values
    return arrays


def to_table(results: Iterable[Result]) -> Any:
    """A pandas DataFrame with the rows and columns of the CSV: one for each innovation of each signal.

    Args:
        results: From `decode`.
    """
    try:
        import pandas
    except ImportError:
        raise NeurofriError("to_table needs pandas; run `pip install pandas`, or use to_arrays") from None
    return pandas.DataFrame([row for result in results for row in rows_of(result)], columns=COLUMNS)
