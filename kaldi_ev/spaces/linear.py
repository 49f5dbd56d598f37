"""Eigenvoices of the means (Kuhn et al. 2000), in one space or in one a segment."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kaldi_ev.spaces.base import AdditiveSpace
from kaldi_ev.spaces.packed import PackedBasis
from kaldi_ev.spaces.products import Products
from kaldi_ev.spaces.segments import Segments
from kaldi_ev.util.arrays import Array, Index, blocks

_BLOCK = 32  # Gaussians whose eigenvoices fit the processor's cache


@dataclass(frozen=True)
class LinearSpace(AdditiveSpace):
    """An additive space that stores each eigenvoice as mean offsets for all the Gaussians.

    `centre` (G, D) has the offsets of the speaker whose weights are zero, and `basis` (G, D, K) the eigenvoices. Each
    element of the supervector lies in one of the `segments`, and follows that segment's weights. `AdditiveSpace`
    describes the methods and their shapes.
    """

    centre: Array
    basis: Array | PackedBasis
    segments: Segments

    def centre_at(self, which: Index) -> Array:
        return self.centre[which]

    def expand(self, weights: Array, which: Index) -> Array:
        basis, weights, gaussians = self.basis, weights.astype(np.float32), self.gmm.gaussians[which]
        if len(weights) == 1 and isinstance(basis, PackedBasis):
            return basis.expand(gaussians, weights[0])
        if len(weights) == 1 and isinstance(basis, np.ndarray) and 3 * len(gaussians) > len(basis):
            return (basis.reshape(-1, weights.size) @ weights[0]).reshape(self.centre.shape)[which]
        out = np.empty((len(gaussians), self.gmm.dim), np.float32)
        for block, segment, part, rows in self._parts(gaussians):
            out[block][part] = (rows.reshape(-1, rows.shape[2]) @ weights[segment]).reshape(rows.shape[:2])
        return out

    def project(self, gaussians: Array, values: Array) -> Array:
        basis, values, out = self.basis, values.astype(np.float32, copy=False), np.zeros(self.eigenvalues.shape)
        if len(out) == 1 and isinstance(basis, PackedBasis):
            return basis.project(gaussians, values)[None]
        if len(out) == 1 and isinstance(basis, np.ndarray) and 2 * len(gaussians) > len(basis):
            everywhere = np.zeros(self.centre.shape, np.float32)
            everywhere[gaussians] = values
            return out + everywhere.reshape(-1) @ basis.reshape(-1, out.size)
        for block, segment, part, rows in self._parts(gaussians):
            out[segment] += values[block][part].reshape(-1).dot(rows.reshape(-1, rows.shape[2]))
        return out

    def curvature(self, gaussians: Array, count: Array) -> Array:
        segments, size = self.eigenvalues.shape
        out = np.zeros((segments, size, size))
        count = count.astype(np.float32)
        if segments == 1:
            return self._products.total(gaussians, count)[None]
        for block, segment, part, rows in self._parts(gaussians):
            scaled = (rows * np.sqrt(count[block])[part[:1]].reshape(-1, 1, 1)).reshape(-1, size)
            out[segment] += scaled.T @ scaled
        return out

    def _parts(self, gaussians: Array) -> Iterator[tuple[slice, int, tuple[Array, ...], Array]]:
        """Walk over the `gaussians` in blocks, and over the segments in each block.

        Yields the block, the segment's number, the segment's index into the block, and the eigenvoices at that index.
        """
        for block in blocks(len(gaussians), _BLOCK if self.segments.count == 1 else 1024):
            rows = self.basis[gaussians[block]]
            for segment, part in self.segments.parts(gaussians[block]):
                yield block, segment, part, rows[part]

    @cached_property
    def _products(self) -> Products:
        count, _, size = self.basis.shape
        return Products(
            self.basis.__getitem__, count, size, np.int16 if isinstance(self.basis, PackedBasis) else np.float32
        )
