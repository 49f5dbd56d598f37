"""Eigenspaces of MLLR matrices (Wang, Lee, Seide and Lee 2001), whose size hardly grows with the model.

Equation numbers are that paper's. See "Spaces of MLLR matrices" in docs/methods.md.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from kaldi_ev.model.gmm import Gmm
from kaldi_ev.model.tree import groups
from kaldi_ev.spaces import pca
from kaldi_ev.spaces.base import AdditiveSpace
from kaldi_ev.spaces.stats_store import Rows
from kaldi_ev.stats.moments import weighted_outer
from kaldi_ev.util.arrays import ALL, Array, Index, blocks, with_ones
from kaldi_ev.xform import mllr_solver


@dataclass(frozen=True)
class TransformSpace(AdditiveSpace):
    """An additive space whose centre and eigenvoices are MLLR regressions, one for each of C classes.

    A regression R is an MLLR matrix minus the identity: it moves a mean m to m + R [m 1], in feature units. `classes`
    (G) has each Gaussian's class. `centre` (C, D, D + 1) holds the reference speakers' mean regressions, and `basis`
    (C, D, D + 1, K) the eigenvoices. The methods still take and give offsets in standard deviations.
    """

    classes: Array
    centre: Array
    basis: Array

    def _by_class(self, gaussians: Array) -> Sequence[tuple[int, Index]]:
        """Each class that the `gaussians` have, with their places in it."""
        return [(0, ALL)] if len(self.centre) == 1 else groups(self.classes[gaussians])

    def _weighted(self, weights: Array) -> Array:
        """The regressions (C, D, D + 1) that `weights` (1, K) add to the centre's."""
        return (self.basis.reshape(-1, weights.size) @ weights[0].astype(np.float32)).reshape(self.centre.shape)

    def _apply(self, regressions: Array, which: Index) -> Array:
        """The mean offsets (n, D) that `regressions` (C, D, D + 1) give to the Gaussians `which`."""
        gaussians = self.gmm.gaussians[which]
        out = np.empty((len(gaussians), self.gmm.dim), np.float32)
        for label, rows in self._by_class(gaussians):
            out[rows] = mllr_solver.offsets(self.gmm, regressions[label], gaussians[rows])
        return out

    def centre_at(self, which: Index) -> Array:
        """The mean offsets (n, D) that the centre's regressions give to the Gaussians `which`."""
        return self._apply(self.centre, which)

    def expand(self, weights: Array, which: Index) -> Array:
        """V w: the mean offsets (n, D) that `weights` (1, K) add to the centre, for the Gaussians `which`."""
        return self._apply(self._weighted(weights), which)

    def project(self, gaussians: Array, values: Array) -> Array:
        """V' values, (1, K): equation 8, which involves no eigenvoice, and then the left side of equation 10."""
        out = np.zeros(self.eigenvalues.shape)
        for label, rows in self._by_class(gaussians):
            slope = mllr_solver.slope(self.gmm, gaussians[rows], values[rows], self.gmm.means[gaussians[rows]])
            out[0] += slope.ravel() @ self.basis[label].reshape(slope.size, -1)
        return out

    def curvature(self, gaussians: Array, count: Array) -> Array:
        """V' diag(count) V, (1, K, K): equation 9, and then the right side of equation 10.

        Diagonal variances split equation 9 into one block for each row of the regression.
        """
        size = self.basis.shape[-1]
        out = np.zeros((1, size, size))
        for label, rows in self._by_class(gaussians):
            matrix = mllr_solver.curvature(self.gmm, gaussians[rows], count[rows], self.gmm.means[gaussians[rows]])
            out[0] += self.basis[label].reshape(-1, size).T @ (matrix @ self.basis[label]).reshape(-1, size)
        return out


def fit_transforms(gmm: Gmm, classes: Array, regressions: Array | Rows, approach: str, count: int) -> TransformSpace:
    """Fit a space of `count` eigenvoices by PCA of the speakers' `regressions` (S, C, D, D + 1).

    A regression is an MLLR matrix minus the identity, so zero is no change. `classes` (G) has each Gaussian's class.

    `approach` names one of the paper's three, which differ only in how they measure distance. "a" measures between the
    matrices, "b" between the means that they give, and "c" between those in standard deviations. The paper's equation
    14 reranks a's eigenvectors as if they stayed orthogonal once mapped to means. Putting the measure into the Gram
    matrix is exact.
    """
    measures = []
    for _, members in groups(classes):
        units = 1 / gmm.variances[members] if approach == "c" else np.ones((len(members), gmm.dim))
        measures.append(weighted_outer(units, with_ones(gmm.means[members].astype(np.float64))))
    scales, axes = np.linalg.eigh(np.array(measures))
    roots = axes * np.sqrt(np.maximum(scales, 0))[..., None, :] if approach != "a" else np.eye(gmm.dim + 1)
    every = list(blocks(len(regressions), pca.CHUNK))

    def chunks() -> Iterator[Array]:
        """Vectors whose plain distances are those of the approach."""
        for speakers in every:
            measured = (regressions[speakers].transpose(1, 2, 0, 3) @ roots).transpose(2, 0, 1, 3)
            yield measured.reshape(len(measured), -1)

    if len(regressions) <= pca.GRAM_SPEAKERS:
        vectors = np.concatenate(list(chunks()))
        values, coordinates = pca.principal(vectors @ vectors.T, count)
    else:
        values, coordinates = pca.streamed(chunks, count)
    return TransformSpace(
        gmm, values[None], coordinates[:, None], classes, *mixed_regressions(regressions, coordinates)
    )


def mixed_regressions(regressions: Array | Rows, coordinates: Array) -> tuple[Array, Array]:
    """The centre and the basis of a `TransformSpace`, from the speakers' `regressions` and their weights (S, K)."""
    mixing = with_ones(coordinates) / len(regressions)
    voices = sum(np.tensordot(regressions[some], mixing[some], (0, 0)) for some in blocks(len(regressions), pca.CHUNK))
    basis, centre = (np.ascontiguousarray(part, np.float32) for part in np.split(voices, [-1], axis=3))
    return centre[..., 0], basis
