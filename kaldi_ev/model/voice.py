"""An adapted speaker, whatever the method that found it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from kaldi_ev.model.gmm import Gmm, PdfScorer
from kaldi_ev.model.shortlist import ShortlistScorer, is_large
from kaldi_ev.util.arrays import ALL, Array, Index, apply_affine, by_blocks


class KernelLikelihoods(Protocol):
    """A speaker in a kernel space, who has likelihoods and no means."""

    def gains(self, feats: Array, gaussians: Array) -> Array:
        """What the speaker adds to the unadapted log-likelihood of each frame `feats[q]` under `gaussians[q]`."""

    def likes(self, feats: Array) -> Iterator[Array]:
        """The log-likelihoods of all the pdfs, as a matrix (t, P) for each consecutive block of the frames."""


@dataclass(frozen=True, eq=False)
class Voice:
    """An adapted speaker: `gmm` with moved means, and perhaps a feature `transform` [A b], (D, D + 1), before it.

    `shift` gives the mean offsets of any Gaussians, in standard deviations; nothing is computed for Gaussians that
    nobody asks about. `weights` are the eigenvoice weights. `widened`, if set, is `gmm` with the variances to use.
    `kernel`, if set, gives the likelihoods in place of the means. `transform_gain` and `shift_gain` are what the two
    add to the auxiliary function; the second is None unless the method had it at hand.
    """

    gmm: Gmm
    shift: Callable[[Index], Array] | None = None
    transform: Array | None = None
    weights: Array | None = None
    widened: Gmm | None = None
    kernel: KernelLikelihoods | None = None
    transform_gain: float = 0.0
    shift_gain: float | None = None

    def __getstate__(self) -> dict[str, Any]:
        """What pickle keeps: the offsets in place of the method's function that gives them, and nothing cached."""
        state = {field.name: getattr(self, field.name) for field in fields(self)}
        return state | {"shift": self.shift and self._all_offsets.__getitem__}

    def moved(
        self, shift: Callable[[Index], Array] | Array, weights: Array | None = None, gain: float | None = None
    ) -> Voice:
        """A copy of this voice whose mean offsets are `shift`: a function of the Gaussians, or an array (G, D).

        `shift` replaces the old offsets, and is not added to them. Any `kernel` is dropped, and the transform and
        variances stay. The old `weights` stay unless new ones are given. `gain` becomes the `shift_gain`.
        """
        shift = shift if callable(shift) else shift.astype(np.float32, copy=False).__getitem__
        weights = self.weights if weights is None else weights
        return replace(self, shift=shift, weights=weights, kernel=None, shift_gain=gain)

    def carried_to(self, other: Gmm) -> Voice:
        """This adaptation applied to the model `other`, whose Gaussians pair with those of `gmm`, as after MMI.

        The transform stays, the means move as far in feature units, and the variances widen by the same factors. A
        `kernel` is dropped for the means that approximate it.
        """
        gmm, widened = self.gmm, None
        if self.widened:
            widened = other.with_variances(other.variances * (self.widened.variances / gmm.variances))
        carried = replace(self, gmm=other, widened=widened)
        return carried.moved(self.offsets() * gmm.deviations / other.deviations) if self.shift else carried

    def offsets(self, which: Index = ALL) -> Array:
        """How far the means of the Gaussians `which` have moved, in standard deviations, (n, D).

        The result may be a view of an array that the voice keeps, so do not write to it.
        """
        if self.shift is None:
            return np.zeros_like(self.gmm.means[which])
        if "_all_offsets" in vars(self) or 3 * len(self.gmm.gaussians[which]) > self.gmm.num_gaussians:
            return self._all_offsets[which]
        return self.shift(which)

    @cached_property
    def _all_offsets(self) -> Array:
        shift = self.shift
        assert shift is not None
        return by_blocks(lambda block: np.asarray(shift(block), np.float32), self.gmm.num_gaussians)

    def means(self, which: Index = ALL) -> Array:
        """The adapted means of the Gaussians `which`, in feature units, (n, D)."""
        return self.gmm.moved(self.offsets(which), which)

    def model(self) -> Gmm:
        """The model with the adapted means and any widened variances, for features that have been through `transform`.

        With a `kernel`, its means only approximate the speaker.
        """
        gmm = self.widened or self.gmm
        return Gmm(gmm.weights, self.means(), gmm.variances, gmm.sizes)

    def score_table(self, which: Index = ALL) -> Array:
        """The rows of `Gmm.score_table` for the Gaussians `which`, with the adapted means and variances."""
        if self.shift is None:
            return self.gmm.score_table(which, widened=self.widened)
        gaussians = self.gmm.gaussians[which]

        def rows_of(block: slice) -> Array:
            some = block if which is ALL else gaussians[block]
            return self.gmm.score_table(some, self.offsets(some), self.widened)

        return by_blocks(rows_of, len(gaussians))

    def features(self, feats: Array) -> Array:
        """The frames (T, D) after the voice's transform, or unchanged if it has none."""
        return feats if self.transform is None else apply_affine(self.transform, feats)

    @cached_property
    def log_jacobian(self) -> float:
        """log abs(det A) of the transform, or 0: what its change of volume adds to a frame's log-likelihood."""
        return 0.0 if self.transform is None else float(np.linalg.slogdet(self.transform[:, :-1])[1])

    @cached_property
    def _scorer(self) -> PdfScorer:
        return PdfScorer(self.gmm, self.score_table())

    @cached_property
    def _shortlist_scorer(self) -> ShortlistScorer:
        return ShortlistScorer(self.gmm, self.score_table())

    def likes(self, feats: Array, shortlist: bool = False) -> Iterator[Array]:
        """Yield the log-likelihoods (t, P) of all the pdfs for each block of the speaker-independent `feats`.

        The voice's transform, if any, is applied, and its `log_jacobian` is not added. A `kernel` gets the frames
        untransformed. `log_likelihoods` also checks the features, and joins the blocks. With `shortlist`, a large
        model's unlikely pdfs get only rough scores.
        """
        if self.kernel:
            return self.kernel.likes(feats)
        scorer = self._shortlist_scorer if shortlist and is_large(self.gmm) else self._scorer
        return scorer(self.features(feats))

    def log_likelihoods(self, feats: ArrayLike) -> Array:
        """Log-likelihoods (T, P) of speaker-independent features (T, D). As in Kaldi, without the Jacobian."""
        feats = self.gmm.frames(feats)
        return np.concatenate([np.zeros((0, self.gmm.num_pdfs), np.float32), *self.likes(feats)])
