"""A linear space fitted to the statistics by EM (Nguyen, Wellekens and Junqua 1999).

Gaussians that a speaker never used do not count as data. Plain EM overfits, so each Gaussian's eigenvoices
have a prior, centred on those of the references' smooth guess. held_out.py finds its weight.
"""

from __future__ import annotations

import logging
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from kaldi_ev.spaces.fit_pca import components
from kaldi_ev.spaces.linear import LinearSpace
from kaldi_ev.spaces.references import References
from kaldi_ev.spaces.segments import Segments
from kaldi_ev.util.arrays import ALL, Array, Index, with_ones
from kaldi_ev.util.gains import warn_of_fall

log = logging.getLogger(__name__)
# The model's means lean towards the speakers who happened to use each Gaussian. A centre that is all but free
# undoes that, which is most of what this fit gains on held-out speakers.
_CENTRE_COUNT = 10.0


@dataclass(frozen=True)
class Choice:
    """`shrinkage` is the first eigenvoice's prior count, in frames."""

    shrinkage: float
    iterations: int
    count: int
    discount: float


def prior_counts(eigenvalues: Array, shrinkage: float) -> Array:
    """(M, K + 1), the last for the centre. An eigenvoice may stray from its prior in proportion to its size."""
    largest = np.maximum(eigenvalues[:, :1], 1e-12)
    counts = shrinkage * largest / np.maximum(eigenvalues, 1e-6 * largest)
    return np.c_[counts, np.full(len(counts), _CENTRE_COUNT)].astype(np.float32)


@dataclass(frozen=True)
class Piece:
    """One segment's part of one block: counts (S, n), first moments and guesses (S, n, d)."""

    block: slice
    part: tuple[Any, ...]
    pdfs: Array
    segment: int
    count: Array
    first: Array
    guess: Array

    def regress(self, speakers: Index, coordinates: Array, priors: Array) -> Array:
        """The M step: (n, d, K + 1), the eigenvoices and then the centre."""
        points, counts = with_ones(coordinates[:, self.segment].astype(np.float32)), priors[self.segment]
        products = (points[:, :, None] * points[:, None]).reshape(len(points), -1)
        matrix = (self.count[speakers].T @ products).reshape(-1, len(counts), len(counts))
        vector = np.tensordot(self.first[speakers], points, (0, 0))
        prior = np.tensordot(self.guess[speakers], np.linalg.pinv(points, 1e-5).T, (0, 0))
        return (vector + counts * prior) @ np.linalg.inv(matrix + np.diag(counts))


def pieces(references: References, segments: Segments) -> Iterator[Piece]:
    for block in references.store.sweep("EM"):
        (count, first), guess = references.store.dense(block), references.guess(block)
        for segment, part in segments.parts(block):
            index, rows = (ALL, *part), part[0].ravel() if part else ALL
            pdfs = references.store.gmm.pdf_of[block][rows]
            yield Piece(block, part, pdfs, segment, count[:, rows], first[index], guess[index])


class Sums:
    """The E step's sums for each speaker and segment, over the K weights and the centre's, which is 1."""

    def __init__(self, speakers: int, segments: int, count: int) -> None:
        self.vector = np.zeros((speakers, segments, count + 1))
        self.matrix = np.zeros((*self.vector.shape, count + 1))

    def add(self, segment: int, voices: Array, count: Array, first: Array) -> None:
        products = (np.ascontiguousarray(voices.transpose(0, 2, 1)) @ voices).reshape(len(voices), -1)
        self.matrix[:, segment] += (count @ products).reshape(self.matrix[:, segment].shape)
        self.vector[:, segment] += np.tensordot(first, voices)

    def weights(self, which: Index, count: int, discount: float = 1.0) -> Array:
        """The most probable first `count` weights, the others zero, with the centre's 1 appended."""
        matrix, vector = self.matrix[which], self.vector[which]
        out = np.zeros(vector.shape)
        system = matrix[..., :count, :count] + np.eye(count) / discount
        out[..., :count] = np.linalg.solve(system, (vector - matrix[..., -1])[..., :count, None])[..., 0]
        out[..., -1] = 1
        return out

    def gain(self, which: Index, weights: Array) -> float:
        """Of the auxiliary function, over the unadapted model."""
        return float(np.vdot(self.vector[which] - (self.matrix[which] @ weights[..., None])[..., 0] / 2, weights))

    def coordinates(self, which: Index) -> Array:
        """The nearest to the speakers' weights with zero mean and unit covariance, as the prior assumes: (S, M, K)."""
        weights = self.weights(which, self.vector.shape[2] - 1)[..., :-1]
        left, values, right = np.linalg.svd((weights - weights.mean(axis=0)).transpose(1, 0, 2), full_matrices=False)
        return ((left * (values > 1e-6)[:, None]) @ right).transpose(1, 0, 2) * len(weights) ** 0.5


def fit_ml(references: References, segments: Segments, grams: Array, choice: Choice) -> LinearSpace:
    """EM, from the coordinates that PCA gives."""
    gmm, count, frames = references.store.gmm, choice.count, references.store.occupancy.sum()
    eigenvalues, coordinates = components(grams, count)
    priors, totals = prior_counts(eigenvalues, choice.shrinkage), [0.0]
    centre = np.empty(gmm.means.shape, np.float32)
    basis = np.empty((*centre.shape, count), np.float32)
    for iteration in range(1, choice.iterations + 1):
        sums, values = Sums(len(coordinates), segments.count, count), np.zeros((segments.count, count))
        for piece in pieces(references, segments):
            voices = piece.regress(ALL, coordinates, priors)
            basis[piece.block][piece.part], centre[piece.block][piece.part] = voices[..., :-1], voices[..., -1]
            values[piece.segment] += np.einsum("gdk,gdk->k", voices, voices)[:-1]
            sums.add(piece.segment, voices, piece.count, piece.first)
        totals.append(sums.gain(ALL, sums.weights(ALL, count)) / frames)
        log.info("the space's iteration %d: log-likelihood gain %.4f per frame", iteration, totals[-1] - totals[-2])
        if iteration < choice.iterations:
            coordinates = sums.coordinates(ALL)
    warn_of_fall("the training speakers", np.diff(totals).tolist())
    return LinearSpace(gmm, values, coordinates, centre, basis, segments)
