"""Work done on other threads a little ahead of its use. It helps where the work releases the GIL."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
Output = TypeVar("Output")
DEPTH = 6


def mapped_ahead(function: Callable[[Item], Output], items: Iterable[Item]) -> Iterator[Output]:
    """`map`, in order, with a bounded number of results waiting."""
    with ThreadPoolExecutor(2, "read") as pool:
        waiting: deque[Future[Output]] = deque()
        for item in items:
            waiting.append(pool.submit(function, item))
            if len(waiting) >= DEPTH:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
