"""Eigenvoices of the means (Kuhn et al. 2000), in one space or in one a segment."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kaldi_ev.spaces.base import AdditiveSpace
from kaldi_ev.spaces.segments import Segments
from kaldi_ev.util.arrays import Array, Index, blocks, triangle

_CACHE_BYTES = 1 << 28
_BLOCK = 32  # Gaussians whose eigenvoices fit the processor's cache


@dataclass(frozen=True)
class LinearSpace(AdditiveSpace):
    """`centre` is (G, D) and `basis` (G, D, K). Each element of the supervector lies in one segment."""

    centre: Array
    basis: Array
    segments: Segments

    def centre_at(self, which: Index) -> Array:
        return self.centre[which]

    def expand(self, weights: Array, which: Index) -> Array:
        weights = weights.astype(np.float32)
        if len(weights) == 1 and (isinstance(which, slice) or 3 * len(which) > len(self.basis)):
            return (self.basis.reshape(-1, weights.size) @ weights[0]).reshape(self.centre.shape)[which]
        gaussians = np.arange(len(self.basis))[which]
        out = np.empty((len(gaussians), self.gmm.dim), np.float32)
        if len(weights) > 1:
            for segment, (rows, dims) in self.segments.parts(gaussians):
                out[rows, dims] = self.basis[gaussians[rows], dims] @ weights[segment]
            return out
        for block in blocks(len(gaussians), _BLOCK):
            np.dot(self._rows(gaussians[block]), weights[0], out=out[block].reshape(-1))
        return out

    def project(self, gaussians: Array, values: Array) -> Array:
        values = values.astype(np.float32)
        out = np.zeros(self.eigenvalues.shape)
        if len(out) > 1:
            for segment, (rows, dims) in self.segments.parts(gaussians):
                out[segment] = np.tensordot(values[rows, dims], self.basis[gaussians[rows], dims])
            return out
        if 2 * len(gaussians) > len(self.basis):
            everywhere = np.zeros_like(self.centre)
            everywhere[gaussians] = values
            return out + everywhere.reshape(-1) @ self.basis.reshape(-1, out.size)
        for block in blocks(len(gaussians), _BLOCK):
            out[0] += values[block].reshape(-1).dot(self._rows(gaussians[block]))
        return out

    def curvature(self, gaussians: Array, count: Array) -> Array:
        segments, size = self.eigenvalues.shape
        out = np.zeros((segments, size, size))
        count = count.astype(np.float32)
        if segments == 1 and 2 * len(self.basis) * size * (size + 1) <= _CACHE_BYTES:
            products, packed = self._products_of(gaussians), np.zeros(size * (size + 1) // 2)
            for block in blocks(len(count), 64):
                packed += count[block].dot(products.take(gaussians[block], 0))
            return packed[None, triangle(size)[2]]
        for block in blocks(len(gaussians), 1024):
            scaled = self.basis[gaussians[block]] * np.sqrt(count[block])[:, None, None]
            for segment, part in self.segments.parts(gaussians[block]):
                rows = scaled[part].reshape(-1, size)
                out[segment] += rows.T @ rows
        return out

    def _rows(self, gaussians: Array) -> Array:
        return self.basis.take(gaussians, 0).reshape(-1, self.basis.shape[2])

    @cached_property
    def _cache(self) -> tuple[Array, Array]:
        count, _, size = self.basis.shape
        return np.empty((count, size * (size + 1) // 2), np.float32), np.zeros(count, bool)

    def _products_of(self, gaussians: Array) -> Array:
        """Each Gaussian's own V'V, packed, made on first use. A speaker's result must not depend on
        who came before in the job, so the choice between this and the direct sum rests on size alone."""
        (products, known), size = self._cache, self.basis.shape[2]
        rows, columns, _ = triangle(size)
        missing = gaussians[~known[gaussians]]
        for block in blocks(len(missing), _BLOCK):
            part = self.basis[missing[block]]
            full = np.ascontiguousarray(part.transpose(0, 2, 1)) @ part
            products[missing[block]] = full.reshape(len(part), -1).take(rows * size + columns, 1)
        known[missing] = True
        return products
