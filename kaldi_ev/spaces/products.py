"""Each Gaussian's own V'V, kept so that a speaker's curvature is a weighted sum."""

from collections.abc import Callable

import numpy as np

from kaldi_ev.native.rows import sum_rows
from kaldi_ev.util.arrays import Array, blocks, triangle

_MOST_BYTES = 1 << 26
_BLOCK = 64  # Gaussians whose eigenvoices fit the processor's cache


class Products:
    """Sums V'V (K, K) over some of a model's `count` Gaussians. `eigenvoices` gives the V (n, D, K) of any of them.

    Each Gaussian's V'V is cached on first use, as an upper triangle of `dtype`: float32, or int16 with a scale. A model
    whose cache could outgrow a limit gets none. That rests on size alone, since a speaker's result must not depend on
    who came before in the job.
    """

    def __init__(self, eigenvoices: Callable[[Array], Array], count: int, size: int, dtype: type) -> None:
        width = size * (size + 1) // 2
        self._eigenvoices, self._size = eigenvoices, size
        self._caches = count * width * np.dtype(dtype).itemsize <= _MOST_BYTES
        self._rows: Array = np.empty((count if self._caches else 0, width), dtype)
        self._known, self._scales = np.zeros(count, bool), np.ones(count, np.float32)

    def total(self, gaussians: Array, count: Array) -> Array:
        """V' diag(count) V, (K, K): the sum of the `gaussians`' own V'V, each weighted by its occupancy in `count`."""
        if not self._caches:
            return self._total_anew(gaussians, count)
        self._fill(gaussians[~self._known[gaussians]])
        total = sum_rows(self._rows, gaussians, count * self._scales[gaussians])
        return total.astype(np.float64)[triangle(self._size)[2]]

    def _total_anew(self, gaussians: Array, count: Array) -> Array:
        total = np.zeros((self._size, self._size))
        for block in blocks(len(gaussians), _BLOCK):
            voices = self._eigenvoices(gaussians[block]).transpose(2, 0, 1)
            scaled = np.multiply(voices, np.sqrt(count[block])[:, None], order="C").reshape(self._size, -1)
            total += scaled @ scaled.T
        return total

    def _fill(self, gaussians: Array) -> None:
        rows, columns, _ = triangle(self._size)
        for some in (gaussians[block] for block in blocks(len(gaussians), _BLOCK)):
            voices = self._eigenvoices(some)
            full = np.ascontiguousarray(voices.swapaxes(1, 2)) @ np.ascontiguousarray(voices)
            packed = full.reshape(len(some), -1).take(rows * self._size + columns, 1)
            if self._rows.dtype == np.int16:
                self._scales[some] = np.maximum(packed.max(axis=1), 1e-30) / 32767  # the largest is on the diagonal
                np.rint(np.divide(packed, self._scales[some, None], out=packed), out=packed)
            self._rows[some] = packed
        self._known[gaussians] = True
