"""MAP estimates of the mean offsets: plain (Gauvain and Lee 1994) and structural (Shinoda and Lee 2001)."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from kaldi_ev.model.tree import Tree
from kaldi_ev.native.rows import add_rows
from kaldi_ev.stats.moments import Stats
from kaldi_ev.util.arrays import Array


def map_offsets(count: Array, first: Array, prior: Array, tau: float) -> Array:
    """MAP estimate of the mean offsets, with `prior` worth `tau` frames."""
    weight = max(tau, 1e-10)
    return (first + weight * prior) / (count[..., None] + weight)


def pooled(labels: Array, size: int, stats: Stats) -> tuple[Array, Array]:
    """Counts (size) and first moments (size, D) summed over the Gaussians of each label."""
    first = add_rows(stats.first, np.arange(len(labels)), np.ones(len(labels)), labels, size)
    return np.bincount(labels, stats.count, size), first


def leaf_shifts(tree: Tree, stats: Stats, tau: float) -> Array:
    """A shift for each node of the last level, by node number. Each node's prior is its parent's shift."""
    count, first = pooled(tree.leaf[stats.gaussians], 2 << tree.depth, stats)
    for node in range((1 << tree.depth) - 1, 0, -1):
        count[node], first[node] = count[2 * node : 2 * node + 2].sum(), first[2 * node : 2 * node + 2].sum(0)
    shifts = np.zeros_like(first)
    for level in range(tree.depth + 1):
        nodes = np.arange(1 << level, 2 << level)
        shifts[nodes] = map_offsets(count[nodes], first[nodes], shifts[nodes // 2], tau)
    return shifts.astype(np.float32)


def smoothed_offsets(count: Array, first: Array, levels: Sequence[Array], taus: Sequence[float]) -> Array:
    """MAP for every Gaussian, (G, D), down ever finer `levels` of labels (G). Each level's prior is the one above.

    `taus` has one for each level, and then the Gaussians'.
    """
    offsets, above = np.zeros((1, first.shape[1]), np.float32), np.zeros(len(count), np.int64)
    for labels, tau in zip(levels, taus, strict=False):
        parents = np.zeros(labels.max() + 1, np.int64)
        parents[labels] = above
        counts, firsts = pooled(labels, len(parents), Stats(np.arange(len(count)), count, first))
        offsets, above = map_offsets(counts.astype(count.dtype), firsts, offsets[parents], tau), labels
    return map_offsets(count, first, offsets[above], taus[-1])
