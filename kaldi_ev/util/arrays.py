"""Array types and the index helpers that every layer shares.

Shapes in docstrings use G for Gaussians, D for the feature dimension, P for pdfs, T for frames,
K for eigenvoices and S for reference speakers.
"""

from collections.abc import Iterator
from functools import cache
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from kaldi_ev.errors import KaldiEvError

Array: TypeAlias = NDArray[Any]
Index: TypeAlias = Array | slice
ALL = slice(None)


def numbers(values: Any, what: str, dtype: type = np.float32) -> Array:
    """Whatever a caller gave as an array of real numbers."""
    try:
        array = np.asarray(values)
        if array.dtype.kind in "biuf" or (array.dtype.kind == "O" and array.ndim):
            with np.errstate(over="ignore"):
                return array.astype(dtype, copy=False)
    except (TypeError, ValueError, OverflowError, RuntimeError):
        pass
    raise KaldiEvError(f"{what} are not an array of real numbers: got {type(values).__name__}")


def whole_numbers(values: Any, what: str) -> Array:
    array = numbers(values, what, np.float64)
    if array.ndim != 1 or not (np.abs(array) < 2**31).all() or (array % 1).any():
        raise KaldiEvError(f"{what} are not a list of whole numbers")
    return array.astype(np.int64)


def blocks(total: int, size: int) -> Iterator[slice]:
    """Consecutive slices of at most `size` that cover range(total)."""
    size = max(size, 1)
    for start in range(0, total, size):
        yield slice(start, min(start + size, total))


def even_blocks(total: int, most: int) -> Iterator[slice]:
    """The fewest blocks of at most `most`, of about equal size."""
    count = max(-(-total // most), 1)
    return blocks(total, -(-total // count))


def edges(sizes: Any) -> Array:
    """Where each run starts, and where the last one ends: [2, 3] gives [0, 2, 5]."""
    result = np.zeros(len(sizes) + 1, np.int64)
    np.cumsum(sizes, out=result[1:])
    return result


def ranges(starts: Array, sizes: Array) -> Array:
    """The ranges start, ..., start + size - 1, one after the other."""
    bounds = edges(sizes)
    return np.arange(bounds[-1]) + np.repeat(starts - bounds[:-1], sizes)


def compact(values: Array, limit: int) -> tuple[Array, Array]:
    """The distinct values, all below `limit`, and each value's place among them. Needs no sort."""
    present = np.zeros(limit, bool)
    present[values] = True
    distinct = np.flatnonzero(present)
    place = np.empty(limit, np.int32)
    place[distinct] = np.arange(len(distinct))
    return distinct, place[values]


@cache
def triangle(size: int) -> tuple[Array, Array, Array]:
    """For packing symmetric matrices: the upper triangle's rows and columns, and each element's place in it."""
    rows, columns = np.triu_indices(size)
    place = np.empty((size, size), np.int64)
    place[rows, columns] = place[columns, rows] = np.arange(len(rows))
    return rows, columns, place


def with_ones(rows: Array) -> Array:
    """Rows (n, D) extended to (n, D + 1), as affine transforms [A b] take them."""
    return np.concatenate([rows, np.ones((len(rows), 1), rows.dtype)], axis=1)


def apply_affine(transform: Array, rows: Array) -> Array:
    """A x + b for each row x, where `transform` is [A b]."""
    transform = transform.astype(rows.dtype, copy=False)
    return rows @ transform[:, :-1].T + transform[:, -1]
