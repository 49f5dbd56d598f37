"""--fit=pca and pca-corr: a linear space by PCA of the reference speakers (Kuhn et al. 2000).

The speakers are read in passes over blocks of Gaussians, so that no whole supervector need be in memory.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from kaldi_ev.model.tree import groups
from kaldi_ev.spaces import pca
from kaldi_ev.spaces.linear import LinearSpace
from kaldi_ev.spaces.packed import PackedBasis
from kaldi_ev.spaces.references import References
from kaldi_ev.spaces.segments import Segments
from kaldi_ev.util.arrays import ALL, Array, blocks
from kaldi_ev.util.progress import progress

# The Gram matrix costs speakers squared for each Gaussian, and an even sample of this many measures
# the speakers' distances well. The eigenvoices are still computed for every Gaussian.
_ENOUGH_GAUSSIANS = 16_000
_STREAMED_GAUSSIANS = 1024  # likewise, for each segment, where the speakers are streamed several times


def gram_matrices(references: References, segments: Segments, measure: str) -> Array:
    """The dot products between the speakers' centred supervectors, one matrix for each segment, (M, S, S).

    `measure` sets the units: "deviations" for standard deviations, "means" for the features' own units, or
    "correlation" for unit variance over the speakers. For a large model with one segment, the products are estimated
    from a sample of the Gaussians.
    """
    store = references.store
    grams = np.zeros((segments.count, len(store), len(store)))
    every = list(store.blocks())
    sample = every[:: max(store.gmm.num_gaussians // _ENOUGH_GAUSSIANS, 1) if segments.count == 1 else 1]
    for block in progress(sample, len(sample), "the speakers' distances, blocks of Gaussians"):
        offsets = references.offsets(block)
        offsets -= offsets.mean(axis=0)
        if measure == "means":
            offsets *= store.gmm.deviations_of(block)
        elif measure == "correlation":
            offsets /= np.maximum(offsets.std(axis=0), 1e-4)
        for segment, part in segments.parts(block):
            flat = offsets[(ALL, *part)].reshape(len(store), -1)
            grams[segment] += flat @ flat.T
    return grams * len(every) / len(sample)


def components(grams: Array, count: int) -> tuple[Array, Array]:
    """PCA of each segment's Gram matrix: the `count` largest eigenvalues (M, K), and speakers' weights (S, M, K).

    The weights have unit variance over the speakers. K is `count`, or S if that is less.
    """
    values, coordinates = zip(*(pca.principal(gram, count) for gram in grams), strict=True)
    return np.stack(values), np.stack(coordinates, axis=1)


def streamed_components(references: References, segments: Segments, measure: str, count: int) -> tuple[Array, Array]:
    """The eigenvalues (M, K) and weights (S, M, K) of `components`, for too many speakers to form a Gram matrix.

    They are estimated from a sample of each segment's Gaussians. `gram_matrices` explains `measure`.
    """
    store, parts = references.store, []

    def chunks(gaussians: Array, dims: Array) -> Iterator[Array]:
        every = list(blocks(len(store), pca.CHUNK))
        for speakers in progress(every, len(every), "the principal axes, chunks of speakers"):
            offsets = references.offsets(gaussians, speakers)
            if measure == "means":
                offsets *= store.gmm.deviations_of(gaussians)
            yield (offsets if len(dims) == store.gmm.dim else offsets[..., dims]).reshape(len(offsets), -1)

    for _, members in groups(segments.of_gaussian):
        sample = members[:: -(-len(members) // _STREAMED_GAUSSIANS)]
        for _, dims in groups(segments.of_dim):
            values, coordinates = pca.streamed(partial(chunks, sample, dims), count, measure == "correlation")
            parts.append((values * len(members) / len(sample), coordinates))
    return np.stack([values for values, _ in parts]), np.stack([coordinates for _, coordinates in parts], axis=1)


def speaker_components(references: References, segments: Segments, measure: str, count: int) -> tuple[Array, Array]:
    """The eigenvalues (M, K) and the speakers' weights (S, M, K), by whichever way is cheaper for so many speakers."""
    if len(references.store) <= pca.GRAM_SPEAKERS:
        return components(gram_matrices(references, segments, measure), count)
    return streamed_components(references, segments, measure, count)


def fit_pca(references: References, segments: Segments, measure: str, count: int, packed: bool = False) -> LinearSpace:
    """Fit a linear space of `count` eigenvoices a segment to the references, by PCA (Kuhn et al. 2000).

    `measure` sets the units in which PCA compares speakers, as in `gram_matrices`. The eigenvoices themselves are
    always in standard deviations. With `packed`, they take four bits an element, and no more than a block of them is
    ever in full precision. `count` must not exceed the number of speakers.
    """
    store, gmm = references.store, references.store.gmm
    values, coordinates = speaker_components(references, segments, measure, count)
    chunk = len(store) if len(store) <= pca.GRAM_SPEAKERS else pca.CHUNK
    mixing = (coordinates / len(store)).astype(np.float32)
    centre = np.zeros(gmm.means.shape, np.float32)
    shape = gmm.num_gaussians, gmm.dim, count
    basis = PackedBasis.empty(*shape) if packed else np.empty(shape, np.float32)
    for block in store.sweep("the eigenvoices", chunk):
        voices = np.zeros((*centre[block].shape, count), np.float32)
        for speakers in blocks(len(store), chunk):
            offsets = references.offsets(block, speakers)
            centre[block] += offsets.sum(axis=0) / len(store)
            for segment, part in segments.parts(block):
                voices[part] += np.tensordot(offsets[(ALL, *part)], mixing[speakers, segment], (0, 0))
        basis[block] = voices
    return LinearSpace(gmm, values, coordinates, centre, basis, segments)
