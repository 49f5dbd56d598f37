"""Several speakers at once within one job."""

from __future__ import annotations

import contextlib
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

T = TypeVar("T")
R = TypeVar("R")


def ordered_map(function: Callable[[T], R], items: Iterable[T], threads: int) -> Iterator[R]:
    """`map` on threads, which NumPy lets run side by side. It reads only a few items ahead."""
    if threads <= 1:
        yield from map(function, items)
        return
    from concurrent.futures import Future, ThreadPoolExecutor

    with ThreadPoolExecutor(threads) as pool:
        pending: deque[Future[R]] = deque()
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def blas_threads(threads: int) -> contextlib.AbstractContextManager[Any]:
    """For work that is a few large matrix products, and not many speakers."""
    import numpy  # noqa: F401  (threadpoolctl finds only a BLAS that is loaded)
    from threadpoolctl import threadpool_limits

    return threadpool_limits(threads)
