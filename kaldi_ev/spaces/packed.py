"""Eigenvoices at four bits an element. docs/formats.md, "Our files", has the layout."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kaldi_ev.native import loops
from kaldi_ev.util.arrays import Array, blocks

GROUP = 8  # eigenvoices in a word, and dimensions in a vector: both axes are padded to a multiple of it
_SHIFTS = np.arange(0, 32, 4, dtype=np.uint32)[:, None]
_BLOCK = 64  # Gaussians whose eigenvoices, unpacked, fit the processor's cache


def _scales_as_floats(halves: Array) -> Array:
    """Single-precision floats from their upper 16 bits."""
    return (halves.astype(np.uint32) << 16).view(np.float32)


@dataclass(frozen=True)
class PackedBasis:
    """Eigenvoices in four bits. Stands for an array of `shape` (G, D, K), and is indexed by Gaussians like one.

    Each 32-bit word of `codes` holds one Gaussian's and dimension's levels in eight eigenvoices. `scales` holds what a
    level is worth for each Gaussian and eigenvoice, as the upper half of a float.
    """

    codes: Array
    scales: Array
    shape: tuple[int, int, int]

    def __post_init__(self) -> None:
        (count, _, _), (dim, size) = self.shape, (-(-length // GROUP) * GROUP for length in self.shape[1:])
        found = [(array.shape, array.dtype) for array in (self.codes, self.scales)]
        if found != [((count, size // GROUP, dim), np.uint32), ((count, size), np.uint16)]:
            raise ValueError(f"packed eigenvoices of {found} do not stand for the shape {self.shape}")

    @staticmethod
    def empty(count: int, dim: int, size: int) -> PackedBasis:
        """A basis of zeros for `count` Gaussians, `dim` dimensions and `size` eigenvoices, to be filled by blocks."""
        groups = -(-size // GROUP)
        codes = np.zeros((count, groups, -(-dim // GROUP) * GROUP), np.uint32)
        return PackedBasis(codes, np.zeros((count, groups * GROUP), np.uint16), (count, dim, size))

    @staticmethod
    def of(basis: Array | PackedBasis, size: int | None = None) -> PackedBasis:
        """Pack the first `size` eigenvoices of `basis` (G, D, K), or all, by rounding each element to four bits.

        What is packed already loses nothing more.
        """
        count, dim, most = basis.shape
        packed = PackedBasis.empty(count, dim, min(size or most, most))
        for block in blocks(count, 8 * _BLOCK):
            packed[block] = basis[np.arange(block.start, block.stop)][..., :size]
        return packed

    def __len__(self) -> int:
        return self.shape[0]

    def __setitem__(self, block: slice, basis: Array) -> None:
        """Round the eigenvoices (n, D, K) of a `block` of Gaussians to four bits, and store them.

        For each Gaussian and eigenvoice, the element of largest size becomes -8, so that no code of the sixteen is
        wasted.
        """
        count, dim, size = basis.shape
        padded = np.zeros((count, self.scales.shape[1], self.codes.shape[2]), np.float32)
        padded[:, :size, :dim] = basis.swapaxes(1, 2)
        extreme = np.take_along_axis(padded, np.abs(padded).argmax(axis=2)[..., None], 2)[..., 0]
        self.scales[block] = ((extreme / np.float32(-8)).view(np.uint32) + np.uint32(0x8000)) >> 16
        scales = _scales_as_floats(self.scales[block])[..., None]
        levels = np.clip(np.rint(padded / np.where(scales, scales, 1)), -8, 7).astype(np.int32).view(np.uint32) & 15
        self.codes[block] = np.bitwise_or.reduce(levels.reshape(count, -1, GROUP, padded.shape[2]) << _SHIFTS, axis=2)

    def __getitem__(self, gaussians: Array) -> Array:
        """The eigenvoices of the `gaussians`, unpacked to floats, (n, D, K)."""
        if loops.library:
            padded = loops.unpack(self.codes, self.scales, gaussians)
        else:
            levels = (self.codes[gaussians][:, :, None] << (28 - _SHIFTS)).view(np.int32) >> 28
            padded = levels.reshape(len(gaussians), self.scales.shape[1], self.codes.shape[2]).astype(np.float32)
            padded *= _scales_as_floats(self.scales[gaussians])[..., None]
        return padded[:, : self.shape[2], : self.shape[1]].swapaxes(1, 2)

    def expand(self, gaussians: Array, weights: Array) -> Array:
        """V w: the sum of the eigenvoices times their `weights` (K), as offsets (n, D) of the `gaussians`."""
        if loops.library:
            return loops.expand_packed(self.codes, self.scales, gaussians, weights)[:, : self.shape[1]]
        out = np.empty((len(gaussians), self.shape[1]), np.float32)
        for block in blocks(len(gaussians), _BLOCK):
            out[block] = self[gaussians[block]] @ weights
        return out

    def project(self, gaussians: Array, values: Array) -> Array:
        """V' values: the dot product (K) of each eigenvoice with `values` (n, D), a row for each of the `gaussians`."""
        if loops.library:
            return loops.project_packed(self.codes, self.scales, gaussians, values)[: self.shape[2]]
        out = np.zeros(self.shape[2])
        for block in blocks(len(gaussians), _BLOCK):
            out += (values[block, None] @ self[gaussians[block]]).sum(axis=(0, 1))
        return out
