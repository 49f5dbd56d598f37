"""A linear space by PCA of the reference speakers, in two passes over blocks of Gaussians."""

from __future__ import annotations

import numpy as np

from kaldi_ev.spaces.linear import LinearSpace
from kaldi_ev.spaces.pca import principal
from kaldi_ev.spaces.references import References
from kaldi_ev.spaces.segments import Segments
from kaldi_ev.util.arrays import Array
from kaldi_ev.util.progress import progress

# The Gram matrix costs speakers squared for each Gaussian, and an even sample of this many measures
# the speakers' distances well. The eigenvoices are still computed for every Gaussian.
_ENOUGH_GAUSSIANS = 16_000


def gram_matrices(references: References, segments: Segments, measure: str) -> Array:
    """(M, S, S). `measure` is "deviations", "means" for the features' own units, or "correlation"."""
    store = references.store
    grams = np.zeros((segments.count, len(store), len(store)))
    blocks = list(store.blocks())
    sample = blocks[:: max(store.gmm.num_gaussians // _ENOUGH_GAUSSIANS, 1) if segments.count == 1 else 1]
    for block in progress(sample, len(sample), "the speakers' distances, blocks of Gaussians"):
        offsets = references.offsets(block)
        offsets -= offsets.mean(axis=0)
        if measure == "means":
            offsets *= store.gmm.deviations[block]
        elif measure == "correlation":
            offsets /= np.maximum(offsets.std(axis=0), 1e-4)
        for segment, part in segments.parts(block):
            flat = offsets[(slice(None), *part)].reshape(len(store), -1)
            grams[segment] += flat @ flat.T
    return grams * len(blocks) / len(sample)


def components(grams: Array, count: int) -> tuple[Array, Array]:
    """Eigenvalues (M, K) and coordinates (S, M, K)."""
    values, coordinates = zip(*(principal(gram, count) for gram in grams), strict=True)
    return np.stack(values), np.stack(coordinates, axis=1)


def fit_pca(references: References, segments: Segments, grams: Array, count: int) -> LinearSpace:
    store, gmm = references.store, references.store.gmm
    values, coordinates = components(grams, count)
    mixing = (coordinates / len(store)).astype(np.float32)
    centre = np.empty(gmm.means.shape, np.float32)
    basis = np.empty((*centre.shape, count), np.float32)
    for block in store.sweep("the eigenvoices"):
        offsets = references.offsets(block)
        centre[block] = offsets.mean(axis=0)
        for segment, part in segments.parts(block):
            basis[block][part] = np.tensordot(offsets[(slice(None), *part)], mixing[:, segment], (0, 0))
    return LinearSpace(gmm, values, coordinates, centre, basis, segments)
