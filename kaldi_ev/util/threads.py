"""Threads within one job: for several speakers at once, or for large matrix products."""

import contextlib
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

T = TypeVar("T")
R = TypeVar("R")


def ordered_map(function: Callable[[T], R], items: Iterable[T], threads: int) -> Iterator[R]:
    """Like `map`, with results in order, but on so many `threads`. It reads only a few items ahead."""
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
    """A context in which the whole process's matrix products use at most so many `threads`."""
    import numpy  # noqa: F401  (threadpoolctl finds only a BLAS that is loaded)
    from threadpoolctl import threadpool_limits

    return threadpool_limits(threads)
