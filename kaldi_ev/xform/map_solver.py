"""MAP estimates of the mean offsets: plain (Gauvain and Lee 1994) and structural (Shinoda and Lee 2001)."""

from __future__ import annotations

import numpy as np

from kaldi_ev.model.tree import Tree
from kaldi_ev.stats.moments import Stats
from kaldi_ev.util.arrays import Array


def map_offsets(count: Array, first: Array, prior: Array, tau: float) -> Array:
    """MAP estimate of the mean offsets, with `prior` worth `tau` frames."""
    weight = max(tau, 1e-10)
    return (first + weight * prior) / (count[..., None] + weight)


def pooled(labels: Array, size: int, stats: Stats) -> tuple[Array, Array]:
    """Counts (size) and first moments (size, D) summed over the Gaussians of each label."""
    first = np.stack([np.bincount(labels, column, size) for column in stats.first.T], axis=1)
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
