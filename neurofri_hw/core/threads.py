"""Work shared among threads. How it is cut never depends on the machine, so neither does the result."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any, TypeVar

Item = TypeVar("Item")
Output = TypeVar("Output")
PARTS = 8
DEPTH = 6  # results that may wait for their reader


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, since a fork does not copy threads."""
    return ThreadPoolExecutor(min(os.cpu_count() or 1, PARTS), "fit")


@cache
def _linear_algebra() -> Any:
    import scipy.linalg  # noqa: F401 (it has a BLAS of its own, which must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def one_blas_thread() -> AbstractContextManager[Any]:
    """Our matrices are tiny, and threads only slow them. The caller's own work keeps its threads."""
    return nullcontext() if os.environ.get("OPENBLAS_NUM_THREADS") == "1" else _linear_algebra().limit(limits=1)


def in_parts(work: Callable[[slice], Output], count: int, worth_it: bool = True) -> list[Output]:
    """`work` on consecutive slices of range(count)."""
    if not worth_it:
        return [work(slice(0, count))]
    return list(
        _pool(os.getpid()).map(work, (slice(count * n // PARTS, count * (n + 1) // PARTS) for n in range(PARTS)))
    )


def mapped_ahead(function: Callable[[Item], Output], items: Iterable[Item]) -> Iterator[Output]:
    """`map`, in order, on other threads and a little ahead of its use. It helps where the work releases the GIL."""
    with ThreadPoolExecutor(2, "read") as pool:
        waiting: deque[Future[Output]] = deque()
        for item in items:
            waiting.append(pool.submit(function, item))
            if len(waiting) >= DEPTH:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
