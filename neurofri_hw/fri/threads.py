"""Compiled work shared among threads. How it is cut never depends on the machine, so neither does the result."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

Output = TypeVar("Output")
PARTS = 8


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, since a fork does not copy threads."""
    return ThreadPoolExecutor(min(os.cpu_count() or 1, PARTS), "fit")


def in_parts(work: Callable[[slice], Output], count: int, worth_it: bool = True) -> list[Output]:
    """`work` on consecutive slices of range(count)."""
    if not worth_it:
        return [work(slice(0, count))]
    return list(
        _pool(os.getpid()).map(work, (slice(count * n // PARTS, count * (n + 1) // PARTS) for n in range(PARTS)))
    )
