"""Products and sums over listed rows of matrices: sparse algebra, compiled where that can be had."""

import numpy as np

from kaldi_ev.native import loops
from kaldi_ev.util.arrays import Array, blocks


def dot_rows(left: Array, of_left: Array, right: Array, of_right: Array) -> Array:
    """The dot product of the rows left[of_left[i]] and right[of_right[i]], for each i, as float32."""
    if loops.library:
        return loops.dot_rows(left, of_left, right, of_right)
    out = np.empty(len(of_left), np.float32)
    for block in blocks(len(out), 512):
        np.einsum("qd,qd->q", left.take(of_left[block], 0), right.take(of_right[block], 0), out=out[block])
    return out


def add_rows(rows: Array, source: Array, weights: Array, target: Array, size: int) -> Array:
    """A new float32 matrix of `size` rows, in which weights[i] x rows[source[i]] is added to row target[i]."""
    if loops.library:
        return loops.add_rows(rows, source, weights, target, size)
    from scipy.sparse import coo_matrix

    sparse = coo_matrix((weights.astype(np.float32), (target, source)), (size, len(rows)))
    return sparse @ rows.astype(np.float32, copy=False)


def sum_rows(rows: Array, source: Array, weights: Array) -> Array:
    """One row: the sum over i of weights[i] x rows[source[i]].

    Expect single precision only. The dtype is float32 for int16 `rows` with the compiled loops, and else float64. Rows
    of int16 must be contiguous.
    """
    if loops.library and rows.dtype == np.int16:
        return loops.sum_short_rows(rows, source, weights)
    total = np.zeros(rows.shape[1])
    for block in blocks(len(source), 64):
        total += weights[block].dot(rows.take(source[block], 0).astype(np.float32, copy=False))
    return total
