"""What a method is given besides a speaker's statistics: the models, their eigenspace, and the options."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from kaldi_ev import tuning
from kaldi_ev.errors import KaldiEvError
from kaldi_ev.model.gmm import Gmm
from kaldi_ev.model.tree import Tree
from kaldi_ev.model.voice import Voice
from kaldi_ev.options import AdaptOptions
from kaldi_ev.spaces.base import AdditiveSpace, Space
from kaldi_ev.spaces.eigenspace import Eigenspace, ModelSpace
from kaldi_ev.stats.accumulator import PdfWeights
from kaldi_ev.stats.moments import Stats
from kaldi_ev.util.arrays import Array, by_blocks


@dataclass(frozen=True, eq=False)
class AdaptableModels:
    """The models to adapt, with their eigenspace if they have one, and what is known of their pdfs.

    `si_model` takes speaker-independent features, and `sat_model` transformed ones. They are final.alimdl and final.mdl
    on a SAT system, and otherwise the same object. `silence_pdfs` are those that the silence weight applies to.
    `phone_and_state_of_pdf` is empty, or two arrays (P) of labels that group the pdfs: by phone, and by state of a
    phone. The labels are only for grouping, and are not Kaldi's phone-ids or pdf-classes.
    """

    si_model: Gmm
    sat_model: Gmm
    eigenspace: Eigenspace | None
    silence_pdfs: Array
    phone_and_state_of_pdf: tuple[Array, ...] = ()

    @staticmethod
    def of(eigenspace: Eigenspace) -> AdaptableModels:
        """The models of an eigenspace, with its silence."""
        return AdaptableModels(eigenspace.si.gmm, eigenspace.sat.gmm, eigenspace, eigenspace.silence_pdfs)

    @cached_property
    def tree(self) -> Tree:
        """The binary tree over the Gaussians: the eigenspace's, or else one that is built now."""
        return self.eigenspace.tree if self.eigenspace else Tree.build(self.si_model)

    def pdf_weights(self, silence_weight: float) -> PdfWeights:
        """For each pdf, what a frame of it counts for, and its prior probability.

        A frame counts for `silence_weight` in the `silence_pdfs`, and for 1 elsewhere. If there are no `silence_pdfs`,
        the UBM's weights use the eigenspace's. The priors follow the training occupancies. With no eigenspace they
        follow the mixtures' sizes, since Kaldi gives more Gaussians to busier pdfs.
        """
        pdfs, eigenspace = np.arange(self.si_model.num_pdfs), self.eigenspace
        known = eigenspace.silence_pdfs if eigenspace and not len(self.silence_pdfs) else self.silence_pdfs
        given, ubm = (
            np.where(np.isin(pdfs, s), silence_weight, 1).astype(np.float32) for s in (self.silence_pdfs, known)
        )
        frames = eigenspace.occupancy + 1 if eigenspace else self.si_model.sizes
        return PdfWeights(given, ubm, frames / frames.sum())


@dataclass(frozen=True, eq=False)
class MethodInputs:
    """The models and the options, which every method is given and which are the same for every speaker of a run.

    `for_other_speech` says that a voice will decode other utterances than those that gave it.
    """

    models: AdaptableModels
    options: AdaptOptions
    for_other_speech: bool = False

    def with_options(self, **changes: Any) -> MethodInputs:
        """A copy with some of the options changed."""
        return replace(self, options=replace(self.options, **changes))

    def without_environments(self) -> MethodInputs:
        """A copy that adapts as if no speakers had been simulated."""
        eigenspace = self.models.eigenspace and replace(self.models.eigenspace, environments=None)
        return replace(self, models=replace(self.models, eigenspace=eigenspace))

    def space(self, voice: Voice) -> Space:
        """The space to go on in from `voice`: the sat space once it has a transform, and else the si space."""
        eigenspace = self.models.eigenspace
        if eigenspace is None:
            raise KaldiEvError(
                f"--method={self.options.method} needs an eigenspace, as in --space=final.ev; "
                "auto, si, map, smap, mllr, smllr and fmllr need none"
            )
        transformed = voice.transform is not None and voice.gmm is self.models.sat_model
        space = (eigenspace.sat if transformed else eigenspace.si).space
        if space is None:
            raise KaldiEvError("this eigenspace has no eigenvoices for transformed features: put fmllr after ev")
        return space

    def additive_space(self, voice: Voice) -> AdditiveSpace:
        """As `space`, for a method that cannot work in a kernel space: that raises KaldiEvError."""
        space = self.space(voice)
        if not isinstance(space, AdditiveSpace):
            raise KaldiEvError(
                f"--method={self.options.method} does not fit a kernel space. The choices are auto; ev or "
                "robust-ev at the start of a chain; and si, map, smap, mllr, smllr, fmllr"
            )
        return space

    def ridge(self, stats: Stats) -> float:
        """The weight of the eigenvoice weights' prior against `stats`, or 0 with --prior=false.

        It is one over the discount d of docs/auto.md, "Stage 1", which is what a frame counts for. That is --discount
        if given. Otherwise it is the eigenspace's, raised with the UBM's share of the posteriors to at most 1.
        """
        if not self.options.prior:
            return 0.0
        discount = self.models.eigenspace.discount if self.models.eigenspace else tuning.DISCOUNT
        discount *= 1 + (tuning.UBM_DISCOUNT_FACTOR - 1) * stats.posterior_mix.ubm_weight
        return 1 / (self.options.discount or min(discount, 1))

    @cached_property
    def pdf_weights(self) -> PdfWeights:
        """The pdfs' frame weights and priors, with the silence weight of the options."""
        return self.models.pdf_weights(self.options.silence_weight)

    @cached_property
    def blended_model(self) -> Gmm | None:
        """final.mdl with variances between its own and final.alimdl's, both widened. None if nothing would change.

        The blend is geometric, and --variance-blend is final.alimdl's share. It is scaled back to final.mdl's average
        over speech, so that it wants the same LM weight, unless the eigenspace has no learnt priors. With a share of 0,
        or without SAT, the variances are only widened. See docs/auto.md, "Variances".
        """
        si_model, sat_model, eigenspace = self.models.si_model, self.models.sat_model, self.models.eigenspace
        share = self.options.variance_blend
        if not share or si_model is sat_model:
            return eigenspace.sat.widened if eigenspace else None
        unwidened = ModelSpace(si_model, None, None), ModelSpace(sat_model, None, None)
        si, sat = (eigenspace.si, eigenspace.sat) if eigenspace else unwidened

        def blend(block: slice) -> Array:
            own = sat.variances_of(block)
            return own * (si.variances_of(block) / own) ** np.float32(share)

        variances = by_blocks(blend, sat_model.num_gaussians)
        if not eigenspace or eigenspace.transform_prior:  # an older final.ev keeps the variances that it had
            gaussians, speech = self.typical_speech
            excess = speech @ np.log(variances[gaussians] / sat_model.variances[gaussians]).mean(axis=1)
            variances *= np.float32(np.exp(-excess))
        return sat_model.with_variances(variances)

    @cached_property
    def typical_speech(self) -> tuple[Array, Array]:
        """The numbers of a sample of Gaussians, drawn by occupancy, and the share of speech that each stands for.

        The sample is even, not random, and silence counts only by its weight. The shares add up to 1.
        """
        gmm, weights, size = self.models.si_model, self.pdf_weights, tuning.TYPICAL_GAUSSIANS
        edges = np.cumsum((weights.prior * np.maximum(weights.ubm, 1e-6))[gmm.pdf_of] * gmm.weights, dtype=np.float64)
        drawn = np.searchsorted(edges, (np.arange(size) + 0.5) / size * edges[-1])
        gaussians, times = np.unique(drawn, return_counts=True)
        return gaussians, times / size
