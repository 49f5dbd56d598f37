"""MLLR: linear regression of the means (Leggetter and Woodland 1995).

A regression R (D, D + 1) moves a mean m to m + R [m 1], so zero is no change and shrinking it is safe.
"""

import numpy as np

from kaldi_ev.model.gmm import Gmm
from kaldi_ev.stats.moments import Stats, weighted_outer
from kaldi_ev.util.arrays import ALL, Array, Index, blocks, with_ones


def curvature(gmm: Gmm, gaussians: Array, count: Array, means: Array) -> Array:
    """The matrix of the normal equations for each row of a regression, (D, D + 1, D + 1).

    `count` (n) has the occupancies of the `gaussians`, and `means` (n, D) the means to regress on.
    """
    return weighted_outer(count[:, None] / gmm.variances[gaussians], with_ones(means))


def slope(gmm: Gmm, gaussians: Array, first: Array, means: Array) -> Array:
    """The right-hand side of the normal equations for each row of a regression, (D, D + 1).

    `first` (n, D) has the first moments of the `gaussians` in standard deviations, and `means` (n, D) the means to
    regress on.
    """
    return (first / gmm.deviations_of(gaussians)).T @ with_ones(means)


def prior_curvature(gmm: Gmm, gaussians: Array, means: Array) -> Array:
    """The `curvature` of one frame spread evenly over the `gaussians`. Times a count of frames, it is a prior.

    `means` (n, D) are theirs. A hundredth of each Gaussian's own variance about its mean is added, which keeps the
    matrices invertible.
    """
    total = np.zeros((gmm.dim, gmm.dim + 1, gmm.dim + 1))
    for block in blocks(len(gaussians), 20_000):
        total += curvature(gmm, gaussians[block], np.ones(block.stop - block.start), means[block])
    diagonal = np.arange(gmm.dim)
    variances = gmm.variances[gaussians]
    total[:, diagonal, diagonal] += 0.01 * (1 / variances).T @ variances  # fewer Gaussians than dimensions
    return total / len(gaussians)


def estimate(gmm: Gmm, stats: Stats, means: Array, prior: Array) -> Array:
    """Estimate the regression R (D, D + 1): the MLLR matrix minus the identity, in feature units.

    `means` (n, D) has a row for each Gaussian of `stats`, whose first moments must be about those means. `prior` (D, D
    + 1, D + 1) is a curvature that holds the regression towards zero.
    """
    matrix = curvature(gmm, stats.gaussians, stats.count, means) + prior
    return np.linalg.solve(matrix, slope(gmm, stats.gaussians, stats.first, means)[..., None])[..., 0]


def offsets(gmm: Gmm, regression: Array, which: Index = ALL, means: Array | None = None) -> Array:
    """The offsets (n, D), in standard deviations, by which `regression` moves the Gaussians `which`.

    It acts on `means` (n, D), in feature units, if they are given, and otherwise on the model's.
    """
    points = with_ones(gmm.means[which] if means is None else means)
    return points @ regression.T.astype(points.dtype) / gmm.deviations_of(which)
