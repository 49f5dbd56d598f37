"""MAP estimates of the mean offsets: plain (Gauvain and Lee 1994) and structural (Shinoda and Lee 2001)."""

from collections.abc import Sequence

import numpy as np

from kaldi_ev.model.tree import Tree
from kaldi_ev.native.rows import add_rows
from kaldi_ev.stats.moments import Stats
from kaldi_ev.util.arrays import Array


def map_offsets(count: Array, first: Array, prior: Array, tau: float) -> Array:
    """The MAP estimate of mean offsets (n, D): (`first` + `tau` x `prior`) / (`count` + `tau`).

    `count` (n) has occupancies, and `first` (n, D) first moments about the model's means, in standard deviations. The
    `prior` offsets are worth `tau` frames (Gauvain and Lee 1994). A row with no frames gets its prior, even at `tau` 0.
    """
    weight = max(tau, 1e-10)
    return (first + weight * prior) / (count[..., None] + weight)


def pooled(labels: Array, size: int, count: Array, first: Array) -> tuple[Array, Array]:
    """Counts (size) and first moments (size, D), summed over the rows that have each label, in single precision."""
    firsts = add_rows(first, np.arange(len(labels)), np.ones(len(labels)), labels, size)
    return np.bincount(labels, count, size).astype(np.float32), firsts


def leaf_shifts(tree: Tree, stats: Stats, tau: float) -> Array:
    """Structural MAP (Shinoda and Lee 2001): a mean offset for each node of the tree, as rows by node number.

    Offsets are in standard deviations, and include those of the nodes above. Index the result with `tree.leaf` to get
    each Gaussian's. A node's prior is its parent's shift, worth `tau` frames, and the root's is zero.
    """
    count, first = pooled(tree.leaf[stats.gaussians], 2 << tree.depth, stats.count, stats.first)
    for node in range((1 << tree.depth) - 1, 0, -1):
        count[node], first[node] = count[2 * node : 2 * node + 2].sum(), first[2 * node : 2 * node + 2].sum(0)
    shifts = np.zeros_like(first)
    for level in range(tree.depth + 1):
        nodes = np.arange(1 << level, 2 << level)
        shifts[nodes] = map_offsets(count[nodes], first[nodes], shifts[nodes // 2], tau)
    return shifts.astype(np.float32)


def smoothed_offsets(count: Array, first: Array, levels: Sequence[Array], taus: Sequence[float]) -> Array:
    """MAP mean offsets (P, D) for every pdf, smoothed through ever finer groups of pdfs.

    `count` (P) and `first` (P, D) are the pdfs' statistics, as in `map_offsets`. Each of the `levels`, coarsest first,
    gives every pdf a group's label, and has the level above as its prior; the first has zero. `taus` has a prior count
    for each level, and then the pdfs' own. See docs/auto.md, "Cross-validation".
    """
    offsets, above = np.zeros((1, first.shape[1]), np.float32), np.zeros(len(count), np.int64)
    for labels, tau in zip(levels, taus, strict=False):
        parents = np.zeros(labels.max() + 1, np.int64)
        parents[labels] = above
        counts, firsts = pooled(labels, len(parents), count, first)
        offsets, above = map_offsets(counts, firsts, offsets[parents], tau), labels
    return map_offsets(count, first, offsets[above], taus[-1])
