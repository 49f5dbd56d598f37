"""Reference speakers: a full set of mean offsets for each training speaker, made block by block.

A speaker touches few of a triphone model's Gaussians. With MAP alone, PCA would model which words
were read; a regression first moves every Gaussian, and MAP then adds the detail.
"""

from dataclasses import dataclass

import numpy as np

from kaldi_ev.model.gmm import Gmm
from kaldi_ev.model.tree import Tree, cluster, groups
from kaldi_ev.options import TrainOptions
from kaldi_ev.spaces.stats_store import Rows, Scratch, StatsStore
from kaldi_ev.stats.moments import Stats
from kaldi_ev.util.arrays import ALL, Array, Index, with_ones
from kaldi_ev.xform import mllr_solver
from kaldi_ev.xform.map_solver import leaf_shifts, map_offsets

_SHRINK_FRAMES = 100.0  # of a regression towards no change, and of a class's towards the global one
_CLASS_SHRINK_FRAMES = 500.0


class Regressor:
    """Estimates a speaker's MLLR regressions, one for each of at most `num_classes` clusters of Gaussians.

    `classes` (G) has each Gaussian's class, and `members` each class's Gaussians.
    """

    def __init__(self, gmm: Gmm, num_classes: int) -> None:
        self.gmm = gmm
        self.classes = np.zeros(gmm.num_gaussians, np.int32)
        if num_classes > 1:
            self.classes[:] = cluster(gmm.means, gmm.variances, num_classes)
        self.members = [members for _, members in groups(self.classes)]
        self._priors = [mllr_solver.prior_curvature(gmm, members, gmm.means[members]) for members in self.members]

    def __call__(self, stats: Stats) -> Array:
        """The speaker's regression for each class, (C, D, D + 1), as its MLLR matrix minus the identity.

        A global regression is held towards no change by a prior. Each class's is held towards that, and includes it.
        """
        means = self.gmm.means[stats.gaussians]
        whole = mllr_solver.estimate(self.gmm, stats, means, _SHRINK_FRAMES * np.mean(self._priors, axis=0))
        regressions = np.repeat(whole[None], len(self.members), axis=0)
        if len(self.members) > 1:
            rest = stats.centred_on(mllr_solver.offsets(self.gmm, whole, stats.gaussians))
            for label, rows in groups(self.classes[stats.gaussians]):
                prior = _CLASS_SHRINK_FRAMES * self._priors[label]
                regressions[label] += mllr_solver.estimate(self.gmm, rest.select(rows), means[rows], prior)
        return regressions.astype(np.float32)


@dataclass(frozen=True)
class References:
    """The reference speakers' mean offsets, computed on demand from their statistics in `store`.

    Offsets are MAP estimates whose prior is a smooth guess, worth `tau` frames. With `tau` None they are the guess
    alone. The guess comes from each speaker's MLLR `regressions` (S, C, D, D + 1) or tree `shifts` (S, nodes, D), and
    is zero with neither. `labels` (G) has each Gaussian's class or node.

    Offsets and `shifts` are in standard deviations. A regression is an MLLR matrix minus the identity.
    """

    store: StatsStore
    tau: float | None
    labels: Array | None = None
    regressions: Array | Rows | None = None
    shifts: Array | Rows | None = None

    def guess(self, which: Index, speakers: slice = ALL) -> Array:
        """The smooth guess of the mean offsets, before MAP, for the chosen `speakers` and Gaussians: (S, n, D)."""
        gmm = self.store.gmm
        if self.labels is not None and self.shifts is not None:
            return self.shifts[speakers][:, self.labels[which]]
        if self.labels is None or self.regressions is None:
            return np.zeros((len(range(len(self.store))[speakers]), *gmm.means[which].shape), np.float32)
        points, matrices = with_ones(gmm.means[which]), self.regressions[speakers].swapaxes(2, 3)
        out = points @ matrices[:, 0]
        for label, rows in groups(self.labels[which]):
            if label:
                out[:, rows] = points[rows] @ matrices[:, label]
        out /= gmm.deviations_of(which)
        return out

    def offsets(self, which: Index, speakers: slice = ALL) -> Array:
        """The mean offsets of the chosen `speakers` and Gaussians, (S, n, D).

        `which` is a slice with both its ends, or a sorted array of Gaussians.
        """
        offsets = self.guess(which, speakers)
        if self.tau is not None:
            for speaker, own in zip(range(len(self.store))[speakers], offsets, strict=True):
                seen = self.store.within(speaker, which)
                own[seen.gaussians] = map_offsets(seen.count, seen.first, own[seen.gaussians], self.tau)
        return offsets


class ReferenceMaker:
    """Takes the speakers' statistics one by one, and makes the kind of reference that `options` name."""

    def __init__(
        self, regressor: Regressor, tree: Tree, options: TrainOptions, scratch: Scratch = lambda: None
    ) -> None:
        self.store, self._guesses = StatsStore(regressor.gmm, scratch()), Rows(scratch())
        self._regressor, self._tree, self._tau = regressor, tree, options.tau
        self._kind = options.reference or ("mllr" if options.kind_of_space().startswith("mllr") else "mllr+map")

    def add(self, stats: Stats, regression: Array | None = None) -> None:
        """Store one more speaker's statistics, and estimate their smooth guess if the kind of reference has one.

        `regression` (C, D, D + 1) saves estimating the speaker's regressions. It is ignored if the references use none,
        or another number of classes.
        """
        self.store.add(stats)
        if self._kind == "smap":
            self._guesses.extend(leaf_shifts(self._tree, self.store.speaker(len(self.store) - 1), self._tau)[None])
        elif "mllr" in self._kind:
            if regression is None or len(regression) != len(self._regressor.members):
                regression = self._regressor(self.store.speaker(len(self.store) - 1))
            self._guesses.extend(regression[None].astype(np.float32))

    def references(self) -> References:
        """The references of the speakers who were added."""
        store, kind = self.store, self._kind
        if kind == "smap":
            return References(store, self._tau, self._tree.leaf, shifts=self._guesses)
        if kind in ("map", "ml"):  # with "ml", the one frame keeps a barely seen Gaussian finite
            return References(store, self._tau if kind == "map" else 1.0)
        return References(store, None if kind == "mllr" else self._tau, self._regressor.classes, self._guesses)
