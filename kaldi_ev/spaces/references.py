"""Reference speakers: a full set of mean offsets for each training speaker, made block by block.

A speaker touches few of a triphone model's Gaussians. With MAP alone, PCA would model which words
were read; a regression first moves every Gaussian, and MAP then adds the detail.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kaldi_ev.model.gmm import Gmm
from kaldi_ev.model.tree import Tree, cluster, groups
from kaldi_ev.options import TrainOptions
from kaldi_ev.spaces.store import StatsStore
from kaldi_ev.stats.moments import Stats
from kaldi_ev.util.arrays import Array, with_ones
from kaldi_ev.util.progress import progress
from kaldi_ev.xform import mllr_solver
from kaldi_ev.xform.map_solver import leaf_shifts, map_offsets

_SHRINK_FRAMES = 100.0  # of a regression towards no change, and of a class's towards the global one
_CLASS_SHRINK_FRAMES = 500.0


class Regressor:
    """Estimates a speaker's regressions (C, D, D + 1), one for each class of Gaussians."""

    def __init__(self, gmm: Gmm, num_classes: int) -> None:
        self.gmm = gmm
        self.classes = np.zeros(gmm.num_gaussians, np.int32)
        if num_classes > 1:
            self.classes[:] = cluster(gmm.means, gmm.variances, num_classes)
        self.members = [members for _, members in groups(self.classes)]
        self._priors = [mllr_solver.prior_curvature(gmm, members, gmm.means[members]) for members in self.members]

    def __call__(self, stats: Stats) -> Array:
        gmm = self.gmm
        means = gmm.means[stats.gaussians]
        whole = mllr_solver.estimate(gmm, stats, means, _SHRINK_FRAMES * np.mean(self._priors, axis=0))
        regressions = np.repeat(whole[None], len(self.members), axis=0)
        if len(self.members) > 1:
            rest = stats.centred_on(mllr_solver.offsets(gmm, whole, stats.gaussians))
            for label, rows in groups(self.classes[stats.gaussians]):
                prior = _CLASS_SHRINK_FRAMES * self._priors[label]
                regressions[label] += mllr_solver.estimate(gmm, rest.select(rows), means[rows], prior)
        return regressions.astype(np.float32)


@dataclass(frozen=True)
class References:
    """Offsets are MAP estimates worth `tau` frames about a smooth guess; `tau` None keeps the guess alone.

    The guess comes from `regressions` (S, C, D, D + 1) or from `shifts` (S, labels, D), by `labels` (G).
    """

    store: StatsStore
    tau: float | None
    labels: Array | None = None
    regressions: Array | None = None
    shifts: Array | None = None

    @staticmethod
    def of(
        store: StatsStore, options: TrainOptions, tree: Tree, regressor: Regressor, given: Sequence[Array | None]
    ) -> References:
        """The kind that `options` name. `given` are the speakers' regressions, where they are known."""
        kind = options.reference or ("mllr" if options.space.startswith("mllr") else "mllr+map")
        if kind == "smap":
            return References.structural(store, tree, options.tau)
        if kind in ("map", "ml"):  # with "ml", the one frame keeps a barely seen Gaussian finite
            return References(store, options.tau if kind == "map" else 1.0)
        regressions = [
            known if known is not None and len(known) == len(regressor.members) else regressor(store.speaker(s))
            for s, known in enumerate(progress(given, len(store), "the references' regressions"))
        ]
        return References(store, None if kind == "mllr" else options.tau, regressor.classes, np.stack(regressions))

    @staticmethod
    def structural(store: StatsStore, tree: Tree, tau: float) -> References:
        shifts = np.stack([leaf_shifts(tree, store.speaker(s), tau) for s in range(len(store))])
        return References(store, tau, tree.leaf, shifts=shifts)

    def guess(self, block: slice) -> Array:
        """(S, n, D)"""
        gmm = self.store.gmm
        if self.labels is not None and self.shifts is not None:
            return self.shifts[:, self.labels[block]]
        shape = (len(self.store), block.stop - block.start, gmm.dim)
        if self.labels is None or self.regressions is None:
            return np.zeros(shape, np.float32)
        points, matrices = with_ones(gmm.means[block]), self.regressions.swapaxes(2, 3)
        out = points @ matrices[:, 0]
        for label, rows in groups(self.labels[block]):
            if label:
                out[:, rows] = points[rows] @ matrices[:, label]
        out /= gmm.deviations[block]
        return out

    def offsets(self, block: slice) -> Array:
        """(S, n, D)"""
        offsets = self.guess(block)
        if self.tau is not None:
            for speaker, mine in enumerate(offsets):
                seen = self.store.within(speaker, block)
                mine[seen.gaussians] = map_offsets(seen.count, seen.first, mine[seen.gaussians], self.tau)
        return offsets
