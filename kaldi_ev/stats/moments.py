"""Sufficient statistics of a speaker: sparse over the Gaussians, and additive."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from kaldi_ev.model.gmm import Gmm
from kaldi_ev.model.voice import Voice
from kaldi_ev.native.rows import add_rows
from kaldi_ev.stats.enrolled import Enrolled
from kaldi_ev.util.arrays import Array, blocks, by_blocks, compact, gaussian_blocks, square, triangle, with_ones


@dataclass(frozen=True)
class GaussPost:
    """Gaussian posteriors: pairs of a `frame` and a `gaussian` in frame order, each with its `weight`.

    Pairs compete in groups: one pdf's mixture at a frame, or all the Gaussians selected for a frame. `log_likes` has
    each group's log-likelihood, and `log_like` is their sum weighted by the groups' posteriors.
    """

    frame: Array
    gaussian: Array
    weight: Array
    log_like: float = 0.0
    log_likes: Array = field(default_factory=lambda: np.zeros(0))

    def scaled(self, factor: float) -> GaussPost:
        """These posteriors with their weights and total log-likelihood times `factor`.

        `log_likes` is not scaled. A factor of 1 gives this object itself, not a copy.
        """
        return self if factor == 1 else replace(self, weight=self.weight * factor, log_like=self.log_like * factor)


@dataclass(frozen=True)
class PosteriorMix:
    """Which posteriors some statistics are made from, which says how far they can be trusted.

    `ubm_weight` is the share that comes from the model used as a UBM. The rest come with the utterances: `supervised`
    says that they are of the right transcript, and `prune_posteriors` that their faint entries are pruned.
    """

    ubm_weight: float = 0.0  # the share from the Gaussians alone, with the model used as a UBM
    supervised: bool = False  # the rest are of the right transcript
    prune_posteriors: bool = False  # they are of a lattice, whose many faint entries are pruned


@dataclass(frozen=True)
class Stats:
    """A speaker's sufficient statistics: the `count` of frames and the `first` moment for each of the `gaussians` seen.

    A moment is the sum of the frames' distances from the Gaussian's mean, in standard deviations, so `first` has the
    shape (Gaussians seen, D). `outer` (D, D + 1, D + 1) is what a feature transform needs: for each dimension, the sum
    of [x 1] [x 1]' weighted by that dimension's precision. `terms` is what a kernel space needs: it has no sufficient
    statistics, so there is a row for each pair of a frame and a Gaussian. Statistics add with `+`.

    `posterior_mix` says how far to trust them, and `previous_voice` is the last iteration's estimate, from which a
    solver may start. `enrolled` is what the speaker's profile says of them. A sum keeps none of these three, and keeps
    `outer` and `terms` only if both sides have them.
    """

    gaussians: Array
    count: Array
    first: Array
    outer: Array | None = None
    terms: Array | None = None
    posterior_mix: PosteriorMix = field(default_factory=PosteriorMix)
    previous_voice: Voice | None = None  # the last iteration's estimate, where a solver that climbs can start
    enrolled: Enrolled | None = None

    @staticmethod
    def empty(dim: int) -> Stats:
        """The statistics of no speech."""
        return Stats(np.zeros(0, np.int64), np.zeros(0), np.zeros((0, dim)))

    @property
    def total(self) -> float:
        """The number of frames, after silence weighting."""
        return float(self.count.sum())

    def __add__(self, other: Stats) -> Stats:
        if not len(self.gaussians) or not len(other.gaussians):
            return self if len(self.gaussians) else other
        both = np.concatenate([self.gaussians, other.gaussians])
        gaussians, place = compact(both, int(both.max()) + 1)

        def merged(mine: Array, theirs: Array) -> Array:
            out = np.zeros((len(gaussians), *mine.shape[1:]), np.result_type(mine, theirs, np.float32))
            out[place[: len(mine)]] = mine
            for block in gaussian_blocks(len(theirs)):
                out[place[len(mine) :][block]] += theirs[block]
            return out

        return Stats(
            gaussians,
            merged(self.count, other.count),
            merged(self.first, other.first),
            None if self.outer is None or other.outer is None else self.outer + other.outer,
            None if self.terms is None or other.terms is None else np.concatenate([self.terms, other.terms]),
        )

    def select(self, keep: Array | slice) -> Stats:
        """The counts and first moments of some of the seen Gaussians, without `outer` and `terms`.

        `keep` indexes the rows of `first`, and so does not hold the Gaussians' numbers. `posterior_mix` is kept, and
        `previous_voice` is dropped.
        """
        return Stats(self.gaussians[keep], self.count[keep], self.first[keep], posterior_mix=self.posterior_mix)

    def blocks(self) -> list[Stats]:
        """These statistics in parts that are small enough to compute with at once, as `select` gives them."""
        return [self.select(block) for block in gaussian_blocks(len(self.gaussians))]

    def centred_on(self, offsets: Array) -> Stats:
        """A copy whose first moments are about means that have moved by `offsets`, which is shaped as `first`."""
        return replace(self, first=self.first - self.count[:, None] * offsets)

    def gain(self, offsets: Array) -> float:
        """How much the auxiliary function rises when the means move by `offsets`, which is shaped as `first`."""
        return float(np.vdot(self.first - 0.5 * self.count[:, None] * offsets, offsets))

    def sums(self, gmm: Gmm) -> Array:
        """The posterior-weighted sum of the frames themselves for each seen Gaussian, (n, D), as Kaldi keeps it.

        `gmm` is the model that the statistics were gathered against.
        """
        return self.first * gmm.deviations_of(self.gaussians) + self.count[:, None] * gmm.means[self.gaussians]

    def transformed(self, transform: Array, gmm: Gmm, sat_model: Gmm) -> Stats:
        """Turn these statistics against `gmm` into those of the frames after `transform`, against `sat_model`.

        The counts and `posterior_mix` stay the same. `outer`, `terms` and `previous_voice` are dropped.
        """
        transform = transform.astype(np.result_type(self.first, np.float32))

        def first_of(block: slice) -> Array:
            part = self.select(block)
            first = part.sums(gmm) @ transform[:, :-1].T
            first -= part.count[:, None] * (sat_model.means[part.gaussians] - transform[:, -1])
            return first / sat_model.deviations_of(part.gaussians)

        first = by_blocks(first_of, len(self.gaussians))
        return Stats(self.gaussians, self.count, first, posterior_mix=self.posterior_mix)

    def mapped(self, transform: Array, gmm: Gmm) -> Stats:
        """The statistics, still against `gmm`, that the frames would have given after the affine `transform`."""
        outer = None if self.outer is None else square(transform) @ self.outer @ square(transform).T
        return replace(self.transformed(transform, gmm, gmm), outer=outer, terms=self.terms)


def weighted_outer(weights: Array, points: Array) -> Array:
    """Weighted sums (M, d, d) of the outer products of `points` (n, d), one for each column of `weights` (n, M)."""
    rows, columns, place = triangle(points.shape[1])
    packed = np.zeros((len(rows), weights.shape[1]))
    for block in blocks(len(points), 256):
        part = np.ascontiguousarray(points[block].T)
        products = part[rows]
        products *= part[columns]
        packed += products @ weights[block].astype(points.dtype, copy=False)
    return packed.T[:, place]


def transform_outer(feats: Array, frames: Array, precisions: Array) -> Array:
    """The second-order statistics of fMLLR, `Stats.outer`, over the rows `frames` of `feats` (Gales 1998).

    `precisions` has, for each of those frames, the Gaussians' inverse variances summed by their posteriors.
    """
    return weighted_outer(precisions, with_ones(feats[frames]))


def from_sums(gmm: Gmm, gaussians: Array, sums: Array, outer: Array | None) -> Stats:
    """Make `Stats` against `gmm` from `sums` (n, D + 1), each of the `gaussians`' posterior-weighted sum of [x 1].

    The frames x are in feature units, and the last column is the count. `outer` is passed on as it is.
    """

    def first_of(block: slice) -> Array:
        first = sums[block, :-1] - sums[block, -1:] * gmm.means.take(gaussians[block], 0)
        return first / gmm.deviations_of(gaussians[block])

    return Stats(gaussians, sums[:, -1].copy(), by_blocks(first_of, len(gaussians)), outer)


def accumulate(gmm: Gmm, feats: Array, post: GaussPost, sat_model: Gmm | None = None) -> Stats:
    """The statistics of `feats` against `gmm`, given Gaussian posteriors. With `sat_model`, `outer` is made too."""
    gaussians, column = compact(post.gaussian, gmm.num_gaussians)
    outer = None
    if sat_model is not None:
        used, row = compact(post.frame, len(feats))
        precisions = add_rows(sat_model.precisions_of(gaussians), column, post.weight, row, len(used))
        outer = transform_outer(feats, used, precisions)
    return from_sums(gmm, gaussians, add_rows(with_ones(feats), post.frame, post.weight, column, len(gaussians)), outer)
