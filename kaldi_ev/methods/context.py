"""What every method may use: the models, the eigenspace and the options."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from kaldi_ev.arrays import Array
from kaldi_ev.errors import KaldiEvError
from kaldi_ev.gmm import Gmm
from kaldi_ev.options import DEFAULT_DISCOUNT, AdaptOptions
from kaldi_ev.spaces.base import AdditiveSpace, Space
from kaldi_ev.spaces.eigenspace import Eigenspace
from kaldi_ev.tree import Tree
from kaldi_ev.voice import Voice

_SAMPLE = 1024


@dataclass(frozen=True)
class Context:
    """`gmm` takes speaker-independent features, and `target` transformed ones.

    They are final.alimdl and final.mdl on a SAT system, and otherwise the same.
    """

    gmm: Gmm
    target: Gmm
    eigenspace: Eigenspace | None
    options: AdaptOptions
    silence_pdfs: Array
    # What the caller wants:
    may_transform: bool = True  # false if it cannot apply a feature transform
    transform_only: bool = False
    # What the EM loop knows of the current speaker:
    blind: float = 0.0  # the share of the posteriors that comes from the Gaussians alone
    supervised: bool = False  # the rest come from the right transcript
    quick: bool = False  # they are lattice posteriors, whose many faint entries may be thinned out
    last: Voice | None = None  # of the previous iteration
    _memo: dict[str, Any] = field(default_factory=dict, repr=False)

    def with_options(self, **changes: Any) -> Context:
        return replace(self, options=replace(self.options, **changes), _memo={})

    def space(self, voice: Voice) -> Space:
        """The space that fits the features which `voice` works on."""
        if self.eigenspace is None:
            raise KaldiEvError(
                f"--method={self.options.method} needs an eigenspace, as in --space=final.ev; "
                "si, map, smap, mllr, smllr and fmllr need none"
            )
        transformed = voice.transform is not None and voice.gmm is self.target
        space = (self.eigenspace.residual if transformed else self.eigenspace.plain).space
        if space is None:
            raise KaldiEvError("this eigenspace has no eigenvoices for transformed features: put fmllr after ev")
        return space

    def additive_space(self, voice: Voice) -> AdditiveSpace:
        space = self.space(voice)
        if not isinstance(space, AdditiveSpace):
            raise KaldiEvError(
                f"--method={self.options.method} does not fit a kernel space. The choices are auto; ev or "
                "robust-ev at the start of a chain; and si, map, smap, mllr, smllr, fmllr"
            )
        return space

    @property
    def ridge(self) -> float:
        """The weight of the eigenvoices' unit prior against the statistics.

        Neighbouring frames are far from independent, and a first pass reinforces its own errors, so
        frames are discounted. Posteriors from the Gaussians alone already understate a speaker,
        and count double.
        """
        if not self.options.prior:
            return 0.0
        discount = self.eigenspace.discount if self.eigenspace else DEFAULT_DISCOUNT
        return 1 / (self.options.discount or min(discount * (1 + self.blind), 1))

    @property
    def tree(self) -> Tree:
        if "tree" not in self._memo:
            self._memo["tree"] = self.eigenspace.tree if self.eigenspace else Tree.build(self.gmm)
        return self._memo["tree"]

    @property
    def pdf_weights(self) -> Array:
        """(P): what a frame of each pdf counts for."""
        if "weights" not in self._memo:
            silent = np.isin(np.arange(self.gmm.num_pdfs), self.silence_pdfs)
            self._memo["weights"] = np.where(silent, self.options.silence_weight, 1).astype(np.float32)
        return self._memo["weights"]

    @property
    def blind_pdf_weights(self) -> Array:
        """Likewise for posteriors from the Gaussians alone, which no earlier program can have weighted."""
        if self.eigenspace is None or len(self.silence_pdfs):
            return self.pdf_weights
        return replace(self, silence_pdfs=self.eigenspace.silence_pdfs, _memo={}).pdf_weights

    @property
    def pdf_priors(self) -> Array:
        """(P). With no eigenspace, Kaldi's habit of giving more Gaussians to busier pdfs stands in."""
        frames = self.eigenspace.occupancy + 1 if self.eigenspace else self.gmm.sizes
        return frames / frames.sum()

    @property
    def typical_speech(self) -> tuple[Array, Array]:
        """A sample of Gaussians that stand for all, and the share of speech that each stands for."""
        if "typical" not in self._memo:
            mass = (self.pdf_priors * np.maximum(self.blind_pdf_weights, 1e-6))[self.gmm.pdf_of] * self.gmm.weights
            edges = np.cumsum(mass, dtype=np.float64)
            drawn = np.searchsorted(edges, (np.arange(_SAMPLE) + 0.5) / _SAMPLE * edges[-1])
            gaussians, times = np.unique(drawn, return_counts=True)
            self._memo["typical"] = gaussians, times / _SAMPLE
        return self._memo["typical"]
