"""Array types and the index helpers that every layer shares.

Shapes in docstrings use G for Gaussians, D for the feature dimension, P for pdfs, T for frames, K for eigenvoices, S
for reference speakers, M for segments and C for regression classes. A small n counts the Gaussians that a call chose.
"""

from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from kaldi_ev.errors import KaldiEvError

Array: TypeAlias = NDArray[Any]
Index: TypeAlias = Array | slice
ALL = slice(None)
# Formulas over a model's Gaussians take this many at a time. Their temporary arrays then stay in the processor's
# cache, and a job's memory holds few arrays of the model's size.
GAUSSIAN_BLOCK = 2048


def numbers(values: Any, what: str, dtype: type = np.float32) -> Array:
    """Convert a caller's `values` to an array of `dtype`, or raise a KaldiEvError that calls them `what`."""
    try:
        array = np.asarray(values)
        if array.dtype.kind in "biuf" or (array.dtype.kind == "O" and array.ndim):
            with np.errstate(over="ignore"):
                return array.astype(dtype, copy=False)
    except (TypeError, ValueError, OverflowError, RuntimeError):
        pass
    raise KaldiEvError(f"{what} are not an array of real numbers: got {type(values).__name__}")


def whole_numbers(values: Any, what: str) -> Array:
    """Convert a caller's `values` to a vector of int64, or raise a KaldiEvError that calls them `what`."""
    array = numbers(values, what, np.float64)
    if array.ndim != 1 or not (np.abs(array) < 2**31).all() or (array % 1).any():
        raise KaldiEvError(f"{what} are not a list of whole numbers")
    return array.astype(np.int64)


def blocks(total: int, size: int) -> Iterator[slice]:
    """Consecutive slices of at most `size` that cover range(total)."""
    size = max(size, 1)
    for start in range(0, total, size):
        yield slice(start, min(start + size, total))


def gaussian_blocks(total: int) -> list[slice]:
    """Consecutive slices of at most GAUSSIAN_BLOCK that cover range(total). For 0 there is one, which is empty."""
    return list(blocks(total, GAUSSIAN_BLOCK)) or [slice(0, 0)]


def by_blocks(rows_of: Callable[[slice], Array], total: int) -> Array:
    """An array of `total` rows, which `rows_of` computes for one of the `gaussian_blocks` at a time."""
    first, *others = gaussian_blocks(total)
    rows = rows_of(first)
    if not others:
        return rows
    out = np.empty((total, *rows.shape[1:]), rows.dtype)
    out[first] = rows
    for block in others:
        out[block] = rows_of(block)
    return out


def even_blocks(total: int, most: int) -> Iterator[slice]:
    """The fewest consecutive slices of at most `most` that cover range(total), with the longest as short as can be."""
    count = max(-(-total // most), 1)
    return blocks(total, -(-total // count))


def edges(sizes: Any) -> Array:
    """The boundaries of consecutive runs of the given `sizes`: [2, 3] gives [0, 2, 5]."""
    result = np.zeros(len(sizes) + 1, np.int64)
    np.cumsum(sizes, out=result[1:])
    return result


def ranges(starts: Array, sizes: Array) -> Array:
    """Several ranges of integers in one array: starts [5, 0] and sizes [2, 3] give [5, 6, 0, 1, 2]."""
    bounds = edges(sizes)
    return np.arange(bounds[-1]) + np.repeat(starts - bounds[:-1], sizes)


def compact(values: Array, limit: int) -> tuple[Array, Array]:
    """`np.unique` with its inverse, but with no sort, for whole `values` below `limit`."""
    present = np.zeros(limit, bool)
    present[values] = True
    distinct = np.flatnonzero(present)
    place = np.empty(limit, np.int32)
    place[distinct] = np.arange(len(distinct))
    return distinct, place[values]


@cache
def triangle(size: int) -> tuple[Array, Array, Array]:
    """The rows and the columns of a symmetric matrix's upper triangle, and each element's place in that triangle.

    The arrays are cached and shared, so do not change them.
    """
    rows, columns = np.triu_indices(size)
    place = np.empty((size, size), np.int64)
    place[rows, columns] = place[columns, rows] = np.arange(len(rows))
    return rows, columns, place


def square(transform: Array) -> Array:
    """The affine [A b] with the row [0 ... 0 1] below it, so that products compose transforms."""
    return np.vstack([transform, np.eye(transform.shape[1])[-1]])


def with_ones(rows: Array) -> Array:
    """A copy of `rows` (n, D), in their dtype, with a 1 appended to each, as affine transforms [A b] take them."""
    return np.concatenate([rows, np.ones((len(rows), 1), rows.dtype)], axis=1)


def apply_affine(transform: Array, rows: Array) -> Array:
    """A x + b for each row x, where `transform` is [A b]. It is cast to the dtype of `rows`, which must be floats."""
    transform = transform.astype(rows.dtype, copy=False)
    return rows @ transform[:, :-1].T + transform[:, -1]
