"""Everything that training learns: the contents of final.ev."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from kaldi_ev.arrays import Array
from kaldi_ev.gmm import Gmm
from kaldi_ev.spaces.base import Space
from kaldi_ev.tree import Tree


@dataclass(frozen=True)
class View:
    """What is known about one model. `widening` (G, D) fits its variances to speakers that it never saw."""

    gmm: Gmm
    space: Space | None
    widening: Array | None

    @cached_property
    def shape(self) -> Gmm | None:
        gmm = self.gmm
        return None if self.widening is None else Gmm(gmm.weights, gmm.means, gmm.variances * self.widening, gmm.sizes)


@dataclass(frozen=True)
class Eigenspace:
    """`plain` describes speakers on speaker-independent features. `residual` describes what still sets
    them apart after a feature transform, on final.mdl. `occupancy` (P) is each pdf's training frames."""

    plain: View
    residual: View
    tree: Tree
    occupancy: Array
    silence_pdfs: Array
    speakers: list[str]
    discount: float
    options: dict[str, Any]

    def __str__(self) -> str:
        count = self.plain.space.eigenvalues.shape[1] if self.plain.space else 0
        return f"{count} eigenvoices from {len(self.speakers)} speakers"
