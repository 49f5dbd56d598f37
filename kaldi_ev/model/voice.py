"""An adapted speaker, whatever the method that found it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from kaldi_ev.model.gmm import Gmm, PdfScorer
from kaldi_ev.util.arrays import ALL, Array, Index, apply_affine


class KernelLikelihoods(Protocol):
    """A speaker in a kernel space, who has likelihoods and no means."""

    def gains(self, feats: Array, gaussians: Array) -> Array: ...

    def likes(self, feats: Array) -> Iterator[Array]: ...


@dataclass(frozen=True, eq=False)
class Voice:
    """Frames pass through `transform` (D, D + 1), if there is one, and meet `gmm` with moved means.

    `shift` gives the offsets of any Gaussians, in standard deviations; nothing is computed for
    Gaussians that nobody asks about. `widened`, if set, is `gmm` with the variances to use.
    `weights` are the eigenvoice weights.
    """

    gmm: Gmm
    shift: Callable[[Index], Array] | None = None
    transform: Array | None = None
    weights: Array | None = None
    widened: Gmm | None = None
    kernel: KernelLikelihoods | None = None
    transform_gain: float = 0.0
    shift_gain: float | None = None  # of the auxiliary function, where the method has it at hand

    def moved(
        self, shift: Callable[[Index], Array] | Array, weights: Array | None = None, gain: float | None = None
    ) -> Voice:
        """This voice with other offsets: a function of the Gaussians, or an array (G, D)."""
        shift = shift if callable(shift) else shift.astype(np.float32, copy=False).__getitem__
        weights = self.weights if weights is None else weights
        return replace(self, shift=shift, weights=weights, kernel=None, shift_gain=gain)

    def carried_to(self, other: Gmm) -> Voice:
        """The same transform, shifts and widening on a model whose Gaussians pair with ours, as after MMI."""
        gmm, widened = self.gmm, None
        if self.widened:
            widened = other.with_variances(other.variances * (self.widened.variances / gmm.variances))
        carried = replace(self, gmm=other, widened=widened)
        return carried.moved(self.offsets() * gmm.deviations / other.deviations) if self.shift else carried

    def offsets(self, which: Index = ALL) -> Array:
        if self.shift is None:
            return np.zeros_like(self.gmm.means[which])
        if isinstance(which, slice) or "_all_offsets" in vars(self) or 3 * len(which) > self.gmm.num_gaussians:
            return self._all_offsets[which]
        return self.shift(which)

    @cached_property
    def _all_offsets(self) -> Array:
        return np.asarray(self.shift(ALL) if self.shift else self.offsets(), np.float32)

    def means(self, which: Index = ALL) -> Array:
        return self.gmm.moved(self.offsets(which), which)

    def model(self) -> Gmm:
        """The adapted model, for features that have been through `transform`."""
        gmm = self.widened or self.gmm
        return Gmm(gmm.weights, self.means(), gmm.variances, gmm.sizes)

    def score_table(self, which: Index = ALL) -> Array:
        if self.shift is None and self.widened is None:
            return self.gmm.score_table(which)
        return (self.widened or self.gmm).score_table(which, self.means(which))

    def features(self, feats: Array) -> Array:
        return feats if self.transform is None else apply_affine(self.transform, feats)

    @cached_property
    def log_jacobian(self) -> float:
        """What a frame's log-likelihood gains from the transform's change of volume."""
        return 0.0 if self.transform is None else float(np.linalg.slogdet(self.transform[:, :-1])[1])

    @cached_property
    def _scorer(self) -> PdfScorer:
        return PdfScorer(self.gmm, self.score_table())

    def likes(self, feats: Array) -> Iterator[Array]:
        """Log-likelihoods of all the pdfs, in pieces (t, P), from speaker-independent features."""
        return self.kernel.likes(feats) if self.kernel else self._scorer(self.features(feats))

    def log_likelihoods(self, feats: ArrayLike) -> Array:
        """Log-likelihoods (T, P) of speaker-independent features (T, D). As in Kaldi, without the Jacobian."""
        feats = self.gmm.frames(feats)
        return np.concatenate([np.zeros((0, self.gmm.num_pdfs), np.float32), *self.likes(feats)])
