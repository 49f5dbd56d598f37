"""Linear regression of the means (Leggetter and Woodland 1995).

A regression R (D, D + 1) moves a mean m to m + R [m 1], so zero is no change and shrinking it is safe.
"""

from __future__ import annotations

import numpy as np

from kaldi_ev.model.gmm import Gmm
from kaldi_ev.stats.moments import Stats, weighted_outer
from kaldi_ev.util.arrays import ALL, Array, Index, blocks, with_ones


def curvature(gmm: Gmm, gaussians: Array, count: Array, means: Array) -> Array:
    """The matrix of each row's normal equations, (D, D + 1, D + 1)."""
    return weighted_outer(count[:, None] / gmm.variances[gaussians], with_ones(means))


def slope(gmm: Gmm, gaussians: Array, first: Array, means: Array) -> Array:
    """The right-hand side of each row's normal equations, (D, D + 1)."""
    return (first / gmm.deviations[gaussians]).T @ with_ones(means)


def prior_curvature(gmm: Gmm, gaussians: Array, means: Array) -> Array:
    """`curvature` for one frame spread over the Gaussians, each with its own variance about its mean."""
    total = np.zeros((gmm.dim, gmm.dim + 1, gmm.dim + 1))
    for block in blocks(len(gaussians), 20_000):
        total += curvature(gmm, gaussians[block], np.ones(block.stop - block.start), means[block])
    diagonal = np.arange(gmm.dim)
    variances = gmm.variances[gaussians]
    total[:, diagonal, diagonal] += 0.01 * (1 / variances).T @ variances  # fewer Gaussians than dimensions
    return total / len(gaussians)


def estimate(gmm: Gmm, stats: Stats, means: Array, prior: Array) -> Array:
    """The regression on `means` (n, D), with `stats` about them, held towards zero by the curvature `prior`."""
    matrix = curvature(gmm, stats.gaussians, stats.count, means) + prior
    return np.linalg.solve(matrix, slope(gmm, stats.gaussians, stats.first, means)[..., None])[..., 0]


def offsets(gmm: Gmm, regression: Array, which: Index = ALL, means: Array | None = None) -> Array:
    """How far `regression` moves the Gaussians `which`, in standard deviations."""
    points = with_ones(gmm.means[which] if means is None else means)
    return points @ regression.T.astype(points.dtype) / gmm.deviations[which]
