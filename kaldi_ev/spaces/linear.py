"""Eigenvoices of the means (Kuhn et al. 2000), in one space or in one a segment."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from kaldi_ev.arrays import Array, Index, blocks, triangle
from kaldi_ev.spaces.base import AdditiveSpace
from kaldi_ev.spaces.segments import Segments

_CACHE_BYTES = 1 << 28
_BLOCK = 32  # Gaussians whose eigenvoices fit the processor's cache


@dataclass(frozen=True)
class LinearSpace(AdditiveSpace):
    """`centre` is (G, D) and `basis` (G, D, K). Each element of the supervector lies in one segment."""

    centre: Array
    basis: Array
    segments: Segments
    _visited: list[int] = field(default_factory=lambda: [0], init=False, repr=False)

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
        self._visited[0] += len(gaussians)
        if segments == 1 and self._visited[0] > len(self.basis) and self._products is not None:
            packed = sum(count[b].dot(self._products.take(gaussians[b], 0)) for b in blocks(len(count), 64))
            out[0] += np.take(packed, self._unpack) if len(count) else 0
            return out
        for block in blocks(len(gaussians), 1024):
            scaled = self.basis[gaussians[block]] * np.sqrt(count[block])[:, None, None]
            for segment, part in self.segments.parts(gaussians[block]):
                rows = scaled[part].reshape(-1, size)
                out[segment] += rows.T @ rows
        return out

    def _rows(self, gaussians: Array) -> Array:
        return self.basis.take(gaussians, 0).reshape(-1, self.basis.shape[2])

    @cached_property
    def _unpack(self) -> Array:
        return triangle(self.basis.shape[2])[2]

    @cached_property
    def _products(self) -> Array | None:
        """Each Gaussian's own V'V, packed: worth making once a job has visited as many Gaussians."""
        count, _, size = self.basis.shape
        rows, columns, _ = triangle(size)
        if 4 * count * len(rows) > _CACHE_BYTES:
            return None
        out = np.empty((count, len(rows)), np.float32)
        for block in blocks(count, _BLOCK):
            part = self.basis[block]
            full = np.ascontiguousarray(part.transpose(0, 2, 1)) @ part
            full.reshape(len(part), -1).take(rows * size + columns, 1, out[block], "clip")
        return out
