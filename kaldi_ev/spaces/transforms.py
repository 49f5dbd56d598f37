"""Eigenspaces of MLLR matrices (Wang, Lee, Seide and Lee 2001). Their size does not depend on G."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kaldi_ev.model.gmm import Gmm
from kaldi_ev.model.tree import groups
from kaldi_ev.spaces.base import AdditiveSpace
from kaldi_ev.spaces.pca import principal
from kaldi_ev.stats.moments import weighted_outer
from kaldi_ev.util.arrays import Array, Index, with_ones
from kaldi_ev.xform import mllr_solver


@dataclass(frozen=True)
class TransformSpace(AdditiveSpace):
    """`centre` (C, D, D + 1) and `basis` (C, D, D + 1, K) are regressions for the C `classes` (G)."""

    classes: Array
    centre: Array
    basis: Array

    def _apply(self, regressions: Array, which: Index) -> Array:
        gaussians = np.arange(len(self.classes))[which]
        out = np.empty((len(gaussians), self.gmm.dim), np.float32)
        for label, rows in groups(self.classes[gaussians]):
            out[rows] = mllr_solver.offsets(self.gmm, regressions[label], gaussians[rows])
        return out

    def centre_at(self, which: Index) -> Array:
        return self._apply(self.centre, which)

    def expand(self, weights: Array, which: Index) -> Array:
        return self._apply(self.basis @ weights[0].astype(np.float32), which)

    def project(self, gaussians: Array, values: Array) -> Array:
        """Equation 8, which involves no eigenvoice, and then the left side of equation 10."""
        out = np.zeros(self.eigenvalues.shape)
        for label, rows in groups(self.classes[gaussians]):
            slope = mllr_solver.slope(self.gmm, gaussians[rows], values[rows], self.gmm.means[gaussians[rows]])
            out[0] += np.tensordot(slope, self.basis[label])
        return out

    def curvature(self, gaussians: Array, count: Array) -> Array:
        """Equation 9, which diagonal variances split into one block a row, and then the right side of 10."""
        size = self.basis.shape[-1]
        out = np.zeros((1, size, size))
        for label, rows in groups(self.classes[gaussians]):
            matrix = mllr_solver.curvature(self.gmm, gaussians[rows], count[rows], self.gmm.means[gaussians[rows]])
            out[0] += self.basis[label].reshape(-1, size).T @ (matrix @ self.basis[label]).reshape(-1, size)
        return out


def fit_transforms(gmm: Gmm, classes: Array, regressions: Array, approach: str, count: int) -> TransformSpace:
    """PCA of `regressions` (S, C, D, D + 1). The approaches differ only in how they measure distance.

    "a" measures between the matrices, "b" between the means that they give, and "c" between those in
    standard deviations. The paper's equation 14 reranks a's eigenvectors as if they stayed orthogonal
    once mapped to means. Putting the measure into the Gram matrix is exact.
    """
    centre = regressions.mean(axis=0, dtype=np.float64)
    gram = np.zeros((len(regressions), len(regressions)))
    for label, members in groups(classes):
        spread = measured = regressions[:, label] - centre[label]
        if approach != "a":
            units = 1 / gmm.variances[members] if approach == "c" else np.ones((len(members), gmm.dim))
            measure = weighted_outer(units, with_ones(gmm.means[members].astype(np.float64)))
            measured = (spread.transpose(1, 0, 2) @ measure).transpose(1, 0, 2)
        gram += measured.reshape(len(gram), -1) @ spread.reshape(len(gram), -1).T
    values, coordinates = principal(gram, count)
    basis = np.tensordot(regressions, coordinates.astype(np.float32) / len(gram), (0, 0))
    return TransformSpace(gmm, values[None], coordinates[:, None], classes, centre.astype(np.float32), basis)
