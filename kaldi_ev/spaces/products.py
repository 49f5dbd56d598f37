"""Each Gaussian's own V'V, kept so that a speaker's curvature is a weighted sum."""

import numpy as np

from kaldi_ev.native.rows import sum_rows
from kaldi_ev.spaces.packed import PackedBasis
from kaldi_ev.util.arrays import Array, blocks, triangle

_MOST_BYTES = 1 << 28
_BLOCK = 32


class Products:
    """A cache of each Gaussian's V'V (K, K), as upper triangles that are computed on first use.

    Those of a packed basis take 16 bits, and a scale for each Gaussian. The cache may be used only if it `fits` its
    memory limit. That rests on size alone, since a speaker's result must not depend on who came before in the job.
    """

    def __init__(self, basis: Array | PackedBasis) -> None:
        (count, _, size), kind = basis.shape, np.dtype(np.int16 if isinstance(basis, PackedBasis) else np.float32)
        width = size * (size + 1) // 2
        self.fits = count * width * kind.itemsize <= _MOST_BYTES
        self._basis, self._rows = basis, np.empty((count if self.fits else 0, width), kind)
        self._known, self._scales = np.zeros(count, bool), np.ones(count, np.float32)

    def total(self, gaussians: Array, count: Array) -> Array:
        """V' diag(count) V, (K, K): the sum of the `gaussians`' own V'V, each weighted by its occupancy in `count`."""
        rows, columns, place = triangle(size := self._basis.shape[2])
        missing = gaussians[~self._known[gaussians]]
        for some in (missing[block] for block in blocks(len(missing), _BLOCK)):
            part = self._basis[some]
            full = np.ascontiguousarray(part.swapaxes(1, 2)) @ np.ascontiguousarray(part)
            packed = full.reshape(len(some), -1).take(rows * size + columns, 1)
            if self._rows.dtype == np.int16:
                self._scales[some] = np.maximum(packed.max(axis=1), 1e-30) / 32767  # the largest is on the diagonal
                np.rint(np.divide(packed, self._scales[some, None], out=packed), out=packed)
            self._rows[some] = packed
        self._known[missing] = True
        return sum_rows(self._rows, gaussians, count * self._scales[gaussians]).astype(np.float64)[place]
