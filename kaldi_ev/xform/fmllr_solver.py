"""fMLLR: estimating a feature transform W = [A b] (Gales 1998).

A prior may be added to the observed statistics, in the form of expected ones (docs/auto.md, "The fixed prior").
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kaldi_ev.model.gmm import Gmm
from kaldi_ev.native import loops
from kaldi_ev.stats.moments import Stats, weighted_outer
from kaldi_ev.util.arrays import Array, with_ones

KALDI_SWEEPS = 40  # over the rows, as in gmm-est-fmllr


@dataclass(frozen=True)
class TransformStats:
    """The statistics of fMLLR, which can be added. They define the objective of a transform W with rows w_i:

        Q(W) = frames x log abs(det A) + sum over i of (w_i . linear_i - w_i' outer_i w_i / 2)

    `linear` (D, D + 1) sums the frames [x 1], weighted in row i by their Gaussians' mean over variance in dimension i.
    `outer` (D, D + 1, D + 1) sums [x 1] [x 1]', weighted by one over that variance.
    """

    frames: float
    linear: Array
    outer: Array

    @staticmethod
    def observed(stats: Stats, gmm: Gmm, sat_model: Gmm) -> TransformStats:
        """A speaker's fMLLR statistics for a transform towards `sat_model`, from `stats` gathered against `gmm`.

        `stats.outer` must have been accumulated for that `sat_model`. If it is None, zeros stand in.
        """
        outer = np.zeros((gmm.dim, gmm.dim + 1, gmm.dim + 1)) if stats.outer is None else stats.outer
        linear = np.zeros((gmm.dim, gmm.dim + 1))
        for part in stats.blocks():
            sums = np.concatenate([part.sums(gmm), part.count[:, None]], axis=1)
            linear += (sat_model.means[part.gaussians] / sat_model.variances[part.gaussians]).T @ sums
        return TransformStats(stats.total, linear, outer)

    @staticmethod
    def expected(count: Array, source: tuple[Array, Array], target: tuple[Array, Array]) -> TransformStats:
        """The statistics that `count` (n) frames drawn from each Gaussian of `source` would give towards `target`.

        `source` and `target` are each the means and the variances (n, D) of Gaussians that pair up.
        """
        points = with_ones(source[0].astype(np.float32))
        precisions = (count[:, None] / target[1]).astype(np.float32)
        outer = weighted_outer(precisions, points)
        diagonal = np.arange(precisions.shape[1])
        outer[:, diagonal, diagonal] += precisions.T @ source[1]
        return TransformStats(float(count.sum()), (precisions * target[0]).T.astype(np.float64) @ points, outer)

    def __add__(self, other: TransformStats) -> TransformStats:
        return TransformStats(self.frames + other.frames, self.linear + other.linear, self.outer + other.outer)

    def objective(self, transform: Array) -> float:
        """The value of Q at `transform` (D, D + 1)."""
        quadratic = np.einsum("ij,ijk,ik->", transform, self.outer, transform)
        log_det = np.linalg.slogdet(transform[:, :-1])[1]
        return float(self.frames * log_det + np.vdot(transform, self.linear) - quadratic / 2)

    def gradient(self, transform: Array) -> Array:
        """The gradient (D, D + 1) of Q at `transform`."""
        gradient = self.linear - (self.outer @ transform[:, :, None])[:, :, 0]
        gradient[:, :-1] += self.frames * np.linalg.inv(transform[:, :-1]).T
        return gradient

    def curvature(self, change: Array) -> float:
        """How fast the slope of Q falls along `change` (D, D + 1), leaving the log-determinant aside."""
        return float(np.vdot(change, self.outer @ change[:, :, None]))


def identity(dim: int) -> Array:
    """The transform [I 0], (dim, dim + 1), which changes nothing."""
    return np.eye(dim, dim + 1)


def is_solvable(stats: TransformStats) -> bool:
    """Whether the frames in `stats` span the feature space, which identical or too few frames do not."""
    pooled = stats.outer.sum(axis=0)
    scale = np.sqrt(np.diag(pooled))
    return bool(scale.min() > 0 and np.linalg.eigvalsh(pooled / np.outer(scale, scale))[0] > 1e-5)


def solve(stats: TransformStats, update_type: str = "full", sweeps: int = KALDI_SWEEPS) -> Array:
    """The transform (D, D + 1) that maximises the objective Q of `stats` (Gales 1998).

    `update_type` is "full", "diag" (A is diagonal), "offset" (A is the identity) or "none" (no change). A full
    transform starts from the identity and takes `sweeps` passes over its rows, with no test of convergence.

    `stats` must include a prior or pass `is_solvable`, which is not checked here.
    """
    if update_type == "full":
        return _row_by_row(stats, sweeps)
    dim = len(stats.linear)
    transform, rows = identity(dim), np.arange(dim)
    cross, total = stats.outer[rows, rows, dim], stats.outer[:, dim, dim]
    if update_type == "diag":  # with the offset eliminated, each scale is the root of a quadratic
        square = stats.outer[rows, rows, rows] - cross**2 / total
        slope = stats.linear[rows, rows] - cross * stats.linear[:, dim] / total
        transform[rows, rows] = (slope + np.sqrt(slope**2 + 4 * square * stats.frames)) / (2 * square)
    if update_type != "none":
        transform[:, dim] = (stats.linear[:, dim] - transform[rows, rows] * cross) / total
    return transform


def _row_by_row(stats: TransformStats, sweeps: int) -> Array:
    """A full transform by Gales's iteration over the rows, starting from the identity."""
    transform, spreads = identity(len(stats.linear)), np.linalg.inv(stats.outer)
    centres = np.einsum("ijk,ik->ij", spreads, stats.linear)
    for _ in range(sweeps):
        inverse = np.linalg.inv(transform[:, :-1].T)  # transposed, so that a column of it is contiguous
        (loops.sweep_rows if loops.library else _sweep)(spreads, centres, stats.frames, inverse, transform)
    return transform


def _sweep(spreads: Array, centres: Array, frames: float, inverse: Array, transform: Array) -> None:
    """Set each row of `transform` in turn to its optimum given the others, in place.

    `spreads` are the inverses of `TransformStats.outer`, and `centres` the rows that would be best without the
    determinant. `inverse` is the transposed inverse of A, which follows by rank-one updates.
    """
    for number, (spread, centre, row) in enumerate(zip(spreads, centres, transform, strict=True)):
        cofactors = inverse[number]
        direction = spread[:, :-1] @ cofactors
        a, b = float(direction[:-1].dot(cofactors)), float(centre[:-1].dot(cofactors))
        root = (b * b + 4 * a * frames) ** 0.5
        step = ((root if b >= 0 else -root) - b) / (2 * a)
        row[:] = centre + step * direction
        change = inverse.dot(row[:-1])
        change[number] -= 1
        inverse -= (change / (step * a + b))[:, None] * cofactors
