"""--fit=ml: a linear space fitted to the statistics by EM (Nguyen, Wellekens and Junqua 1999).

Gaussians that a speaker never used do not count as data. Plain EM overfits, so each Gaussian's eigenvoices have a
prior, centred on those of the references' smooth guess. held_out.py finds its weight. See "Maximum likelihood" in
docs/methods.md.
"""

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
    """The settings of the maximum-likelihood fit.

    `shrinkage` is the first eigenvoice's prior count in frames, `iterations` the number of EM steps, and `count` the
    number of eigenvoices. `discount` is the frame discount to adapt with afterwards.
    """

    shrinkage: float
    iterations: int
    count: int
    discount: float


def prior_counts(eigenvalues: Array, shrinkage: float) -> Array:
    """The frames that the prior is worth for each eigenvoice, and last for the centre, (M, K + 1).

    An eigenvoice may stray from its prior in proportion to its size, so its count is `shrinkage` times its segment's
    first eigenvalue over its own. `eigenvalues` is (M, K). The centre's count is small and fixed.
    """
    largest = np.maximum(eigenvalues[:, :1], 1e-12)
    counts = shrinkage * largest / np.maximum(eigenvalues, 1e-6 * largest)
    return np.c_[counts, np.full(len(counts), _CENTRE_COUNT)].astype(np.float32)


@dataclass(frozen=True)
class BlockStats:
    """Every speaker's statistics for the n Gaussians and d dimensions that one `segment` has in one `block`.

    `part` indexes those within the block, and `pdfs` (n) has each Gaussian's pdf. `count` (S, n) holds occupancies,
    `first` (S, n, d) first moments, and `guess` (S, n, d) the offsets of `References.guess`.
    """

    block: slice
    part: tuple[Any, ...]
    pdfs: Array
    segment: int
    count: Array
    first: Array
    guess: Array

    def regress(self, speakers: Index, coordinates: Array, priors: Array) -> Array:
        """The M step: the K eigenvoices and then the centre, (n, d, K + 1), that best explain the `speakers`.

        `coordinates` (speakers, M, K) are those speakers' weights. The result is held towards the least-squares fit of
        their `guess`, by the counts `priors` from `prior_counts`.
        """
        points, counts = with_ones(coordinates[:, self.segment].astype(np.float32)), priors[self.segment]
        products = (points[:, :, None] * points[:, None]).reshape(len(points), -1)
        matrix = (self.count[speakers].T @ products).reshape(-1, len(counts), len(counts))
        vector = np.tensordot(self.first[speakers], points, (0, 0))
        prior = np.tensordot(self.guess[speakers], np.linalg.pinv(points, 1e-5).T, (0, 0))
        return (vector + counts * prior) @ np.linalg.inv(matrix + np.diag(counts))


def block_stats(references: References, segments: Segments) -> Iterator[BlockStats]:
    """Yield the statistics of all the reference speakers, for each block of Gaussians and each segment in it."""
    for block in references.store.sweep("EM"):
        (count, first), guess = references.store.dense(block), references.guess(block)
        for segment, part in segments.parts(block):
            index, rows = (ALL, *part), part[0].ravel() if part else ALL
            pdfs = references.store.gmm.pdf_of[block][rows]
            yield BlockStats(block, part, pdfs, segment, count[:, rows], first[index], guess[index])


class WeightSums:
    """The E step's normal equations for each speaker's weights in each segment.

    `vector` (S, M, K + 1) sums V' first, and `matrix` sums V' diag(count) V. The last column of V is the centre, whose
    weight is always 1.
    """

    def __init__(self, speakers: int, segments: int, count: int) -> None:
        """Sums of zero for S `speakers`, M `segments` and K = `count` eigenvoices."""
        self.vector = np.zeros((speakers, segments, count + 1))
        self.matrix = np.zeros((*self.vector.shape, count + 1))

    def add(self, segment: int, voices: Array, count: Array, first: Array) -> None:
        """Add n Gaussians: their eigenvoices and centre (n, d, K + 1), counts (S, n) and first moments (S, n, d)."""
        products = (np.ascontiguousarray(voices.transpose(0, 2, 1)) @ voices).reshape(len(voices), -1)
        self.matrix[:, segment] += (count @ products).reshape(self.matrix[:, segment].shape)
        self.vector[:, segment] += np.tensordot(first, voices)

    def weights(self, which: Index, count: int, discount: float = 1.0) -> Array:
        """The most probable weights (speakers, M, K + 1) of the speakers `which`, on the first `count` eigenvoices.

        The other weights are zero, and the last is the centre's 1. `discount` is what a frame counts for against the
        weights' unit prior. The formula is that of docs/auto.md, "Stage 1".
        """
        matrix, vector = self.matrix[which], self.vector[which]
        out = np.zeros(vector.shape)
        system = matrix[..., :count, :count] + np.eye(count) / discount
        out[..., :count] = np.linalg.solve(system, (vector - matrix[..., -1])[..., :count, None])[..., 0]
        out[..., -1] = 1
        return out

    def gain(self, which: Index, weights: Array) -> float:
        """The auxiliary function's gain from `weights` over the unadapted model, summed over the speakers `which`.

        `weights` (speakers, M, K + 1) are those speakers' alone, as the method `weights` returns them.
        """
        return float(np.vdot(self.vector[which] - (self.matrix[which] @ weights[..., None])[..., 0] / 2, weights))

    def coordinates(self, which: Index) -> Array:
        """The most probable weights (speakers, M, K) of the speakers `which`, normalised over those speakers.

        They are moved the least that gives zero mean and unit covariance, since the weights' prior assumes both.
        """
        weights = self.weights(which, self.vector.shape[2] - 1)[..., :-1]
        left, values, right = np.linalg.svd((weights - weights.mean(axis=0)).transpose(1, 0, 2), full_matrices=False)
        return ((left * (values > 1e-6)[:, None]) @ right).transpose(1, 0, 2) * len(weights) ** 0.5


def fit_ml(references: References, segments: Segments, grams: Array, choice: Choice) -> LinearSpace:
    """Fit a linear space by EM, starting from the coordinates that PCA of the Gram matrices `grams` (M, S, S) gives.

    `choice` sets the number of eigenvoices, the prior and the iterations. Each iteration's gain is logged, and a fall
    is warned of. The space's eigenvalues are the eigenvoices' squared lengths, which need not be in order.
    """
    gmm, count, frames = references.store.gmm, choice.count, references.store.occupancy.sum()
    eigenvalues, coordinates = components(grams, count)
    priors, totals = prior_counts(eigenvalues, choice.shrinkage), [0.0]
    centre = np.empty(gmm.means.shape, np.float32)
    basis = np.empty((*centre.shape, count), np.float32)
    for iteration in range(1, choice.iterations + 1):
        sums, values = WeightSums(len(coordinates), segments.count, count), np.zeros((segments.count, count))
        for stats in block_stats(references, segments):
            voices = stats.regress(ALL, coordinates, priors)
            basis[stats.block][stats.part], centre[stats.block][stats.part] = voices[..., :-1], voices[..., -1]
            values[stats.segment] += np.einsum("gdk,gdk->k", voices, voices)[:-1]
            sums.add(stats.segment, voices, stats.count, stats.first)
        totals.append(sums.gain(ALL, sums.weights(ALL, count)) / frames)
        log.info("the space's iteration %d: log-likelihood gain %.4f per frame", iteration, totals[-1] - totals[-2])
        if iteration < choice.iterations:
            coordinates = sums.coordinates(ALL)
    warn_of_fall("the training speakers", np.diff(totals).tolist())
    return LinearSpace(gmm, values, coordinates, centre, basis, segments)
