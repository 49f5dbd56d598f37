"""Eigenvoices of environments: how rooms, noises and microphones move the si model. See docs/auto.md."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kaldi_ev.model.gmm import Gmm
from kaldi_ev.spaces.packed import PackedBasis
from kaldi_ev.util.arrays import Array, Index, apply_affine, with_ones

MOST_SEVERITY = 2.0  # few simulated environments lie beyond this, so the variances stop following there


@dataclass(frozen=True)
class Environments:
    """K directions in which an environment moves the means of `gmm`. Weights of zero are the training speech's.

    A direction is one of the `regressions` (D + 1, K, D), in feature units, plus a remainder that each pdf's Gaussians
    share. The `remainders` (P, D, K) are in standard deviations. The first weight says how bad the environment is, and
    `log_factors` (P, D) is what one unit of it adds to the log variances.
    """

    gmm: Gmm
    regressions: Array
    remainders: PackedBasis
    log_factors: Array

    def directions(self, gaussians: Array) -> Array:
        """Each direction as mean offsets of the `gaussians`, (K, n, D)."""
        gmm = self.gmm
        moves = with_ones(gmm.means[gaussians]) @ self._by_direction
        moves /= gmm.deviations_of(gaussians)
        moves += self.remainders[gmm.pdf_of[gaussians]].transpose(2, 0, 1)
        return moves

    def shift(self, weights: Array) -> Callable[[Index], Array]:
        """A function that gives any Gaussians' mean offsets (n, D), in the environment with these `weights` (K)."""
        gmm, weights = self.gmm, weights.astype(np.float32)
        regression, of_pdfs = weights @ self.regressions, self.remainders.expand(np.arange(gmm.num_pdfs), weights)

        def offsets(which: Index) -> Array:
            moves = apply_affine(regression.T, gmm.means[which])
            moves /= gmm.deviations_of(which)
            moves += of_pdfs.take(gmm.pdf_of[which], 0)
            return moves

        return offsets

    def variance_factors(self, weights: Array) -> Array:
        """What the environment with these `weights` multiplies each pdf's variances by, (P, D)."""
        return np.exp(np.float32(np.clip(weights[0], 0, MOST_SEVERITY)) * self.log_factors)

    @cached_property
    def _by_direction(self) -> Array:
        return np.ascontiguousarray(self.regressions.swapaxes(0, 1))
