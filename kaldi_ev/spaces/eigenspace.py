"""Everything that training learns: the contents of final.ev."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from kaldi_ev.model.gmm import Gmm
from kaldi_ev.model.probe import Probe
from kaldi_ev.model.tree import Tree
from kaldi_ev.spaces.base import Space
from kaldi_ev.spaces.environments import Environments
from kaldi_ev.spaces.widening import coded, decoded
from kaldi_ev.speakers.plda import Plda
from kaldi_ev.util.arrays import Array, Index, by_blocks
from kaldi_ev.xform.transform_prior import TransformPrior


@dataclass(frozen=True)
class ModelSpace:
    """One model, si or sat, with what training learnt for it: its `space` and its `widening`. Either may be None.

    `widening` (G, D) has the factors that fit the model's variances to speakers that it never saw. They may be
    `widening.coded`.
    """

    gmm: Gmm
    space: Space | None
    widening: Array | None

    def variances_of(self, which: Index) -> Array:
        """The variances (n, D) of the Gaussians `which`, widened if there is a widening."""
        return self.gmm.variances[which] * (1 if self.widening is None else decoded(self.widening[which]))

    def rounded(self) -> ModelSpace:
        """A copy whose widening takes a byte an element."""
        return self if self.widening is None else replace(self, widening=coded(decoded(self.widening)))

    @cached_property
    def widened(self) -> Gmm | None:
        """The model with its variances widened, or None if there is no widening."""
        if self.widening is None:
            return None
        return self.gmm.with_variances(by_blocks(self.variances_of, self.gmm.num_gaussians))


@dataclass(frozen=True)
class Eigenspace:
    """The result of training: the two models' spaces, the Gaussian tree and the learnt priors.

    `si` describes speakers on speaker-independent features. `sat` describes what still sets them apart after a feature
    transform, on final.mdl. `occupancy` (P) is each pdf's training frames, `speakers` names the references, and
    `options` are those of training. `discount` is what a frame counts for against the weights' prior (d0 in
    docs/auto.md, "Stage 1"). The fields that are None are those that training had nothing to learn from. `features`
    has the options that made the raw features, by the name of their config file, if training knew them.
    """

    si: ModelSpace
    sat: ModelSpace
    tree: Tree
    occupancy: Array
    silence_pdfs: Array
    speakers: list[str]
    discount: float
    options: dict[str, Any]
    transform_prior: TransformPrior | None = None
    plda: Plda | None = None
    probe: Probe | None = None
    environments: Environments | None = None
    features: dict[str, dict[str, str]] = field(default_factory=dict)

    def rounded(self) -> Eigenspace:
        """A copy whose widening and transform prior take less room."""
        prior = self.transform_prior and self.transform_prior.in_half_precision()
        return replace(self, si=self.si.rounded(), sat=self.sat.rounded(), transform_prior=prior)

    def __str__(self) -> str:
        count = self.si.space.eigenvalues.shape[1] if self.si.space else 0
        return f"{count} eigenvoices from {len(self.speakers)} speakers"
