"""Showing how far a long stage is: a bar if a person is watching, and otherwise lines in the log."""

import logging
import sys
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

T = TypeVar("T")
log = logging.getLogger(__name__)
FIRST_SECONDS, MOST_SECONDS = 2.0, 60.0  # the wait between lines doubles, so a short stage says nothing


def progress(items: Iterable[T], total: int | None, label: str) -> Iterable[T]:
    """The same `items`, with the progress through them shown under `label`. `total` is their number, if known."""
    if not log.isEnabledFor(logging.INFO):  # as in a program that uses the API
        return items
    if not sys.stderr.isatty():
        return _logged(items, total, label)
    from tqdm import tqdm

    return tqdm(items, desc=label, total=total, leave=False)


def _logged(items: Iterable[T], total: int | None, label: str) -> Iterator[T]:
    last, wait = time.monotonic(), FIRST_SECONDS
    for done, item in enumerate(items, 1):
        yield item
        if time.monotonic() - last >= wait and done != total:
            log.info("%s: %d%s", label, done, f" of {total} ({100 * done // total}%)" if total else " so far")
            last, wait = time.monotonic(), min(2 * wait, MOST_SECONDS)
