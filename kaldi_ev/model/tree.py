"""A binary tree over the Gaussians, shared by regression classes, segments and structural methods."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kaldi_ev.model.gmm import Gmm
from kaldi_ev.util.arrays import ALL, Array, Index, edges

DEFAULT_DEPTH = 6


@dataclass(frozen=True)
class Tree:
    """A binary tree that groups similar Gaussians. Node 1 is the root, and node n has the children 2n and 2n + 1.

    `leaf` (G) has each Gaussian's node at `depth` levels below the root.
    """

    leaf: Array
    depth: int

    @staticmethod
    def build(gmm: Gmm, depth: int = DEFAULT_DEPTH) -> Tree:
        """Grow a tree by splitting each node's Gaussians in two by likeness, `depth` times over.

        A node that cannot be split passes all its Gaussians to its first child, so some nodes may be empty.
        """
        leaf = np.ones(gmm.num_gaussians, np.int32)
        for _ in range(depth):
            for _node, members in groups(leaf):
                leaf[members] = 2 * leaf[members] + _halves(gmm.means[members], gmm.variances[members])
        return Tree(leaf, depth)

    def nodes(self, level: int, which: Index = ALL) -> Array:
        """The node at `level` below the root that holds each of the Gaussians `which`."""
        return self.leaf[which] >> (self.depth - level)

    def classes(self, gaussians: Array, count: Array, threshold: float) -> Array:
        """Regression classes (G): each Gaussian's deepest node with `threshold` frames or more, or 0 if none has.

        A node's frames are the occupancies `count` (n), summed over those of a speaker's `gaussians` (n) that lie under
        it. A node with no frames is never chosen, even at a `threshold` of 0.
        """
        chosen = np.zeros(len(self.leaf), np.int32)
        for level in range(self.depth + 1):
            totals = np.bincount(self.nodes(level, gaussians), count, 2 << level)
            nodes = self.nodes(level)
            chosen = np.where(totals[nodes] >= max(threshold, 1e-10), nodes, chosen)
        return chosen

    def under(self, node: int, which: Array) -> Array:
        """A boolean for each of the Gaussians `which`: whether it lies under `node`, which may be at any level."""
        return self.nodes(node.bit_length() - 1, which) == node


def groups(labels: Array) -> list[tuple[int, Array]]:
    """Each distinct label in rising order, paired with the indices at which `labels` has it."""
    order = np.argsort(labels, kind="stable")
    distinct, sizes = np.unique(labels, return_counts=True)
    return list(zip(distinct.tolist(), np.split(order, edges(sizes)[1:-1]), strict=False))


def bhattacharyya(means: Array, variances: Array, mean: Array, variance: Array) -> Array:
    """The Bhattacharyya distance (n) of each diagonal Gaussian (`means`, `variances`) from (`mean`, `variance`)."""
    pooled = (variances + variance) / 2
    terms = (means - mean) ** 2 / (8 * pooled) + 0.25 * np.log(pooled**2 / (variances * variance))
    return terms.sum(axis=1)


def merged(means: Array, variances: Array) -> tuple[Array, Array]:
    """The mean and variance (D) of the one Gaussian that matches an equal mixture of n Gaussians."""
    return means.mean(axis=0), variances.mean(axis=0) + means.var(axis=0)


def _k_means(means: Array, variances: Array, labels: Array) -> Array:
    """Improve the Gaussians' `labels` by k-means under the Bhattacharyya distance, while no cluster vanishes."""
    count = int(labels.max()) + 1
    for _ in range(8):
        centres = [merged(means[labels == label], variances[labels == label]) for label in range(count)]
        nearest = np.argmin([bhattacharyya(means, variances, *centre) for centre in centres], axis=0)
        if (nearest == labels).all() or len(np.unique(nearest)) < count:
            break
        labels = nearest
    return labels


def _halves(means: Array, variances: Array) -> Array:
    """Split Gaussians in two, by a cut across their main direction and then k-means. Gives 0 or 1 for each."""
    scaled = (means - means.mean(axis=0)).astype(np.float64) / np.sqrt(variances.mean(axis=0))
    direction = np.linalg.eigh(scaled.T @ scaled)[1][:, -1]
    labels = (scaled @ (direction * np.sign(direction[np.abs(direction).argmax()])) > 0).astype(np.int64)
    return _k_means(means, variances, labels) if 0 < labels.sum() < len(labels) else np.zeros_like(labels)


def cluster(means: Array, variances: Array, count: int) -> Array:
    """Cluster n diagonal Gaussians by likeness. Returns a label (n) for each, from 0 to at most `count` - 1.

    The cluster with the most members is split until there are `count`, or until it cannot be. Then k-means refines them
    all, under the Bhattacharyya distance.
    """
    labels = np.zeros(len(means), np.int64)
    for new in range(1, count):
        members = np.flatnonzero(labels == np.bincount(labels).argmax())
        moved = members[_halves(means[members], variances[members]) > 0]
        if not len(moved):
            break
        labels[moved] = new
    return _k_means(means, variances, labels)
