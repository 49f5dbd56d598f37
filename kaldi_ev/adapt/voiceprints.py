"""An utterance's voiceprint: its channel, and its eigenvoice weights from one pass."""

from collections.abc import Sequence

import numpy as np

from kaldi_ev import tuning
from kaldi_ev.adapt.em_loop import Adaptation
from kaldi_ev.adapt.posterior_source import PosteriorSource
from kaldi_ev.methods.method_inputs import AdaptableModels, MethodInputs
from kaldi_ev.options import AdaptOptions
from kaldi_ev.spaces.eigenspace import Eigenspace
from kaldi_ev.speakers.excerpts import Excerpt
from kaldi_ev.speakers.plda import Voiceprints
from kaldi_ev.stats.posteriors import Utterance
from kaldi_ev.util.arrays import Array


class VoiceprintMaker:
    """Makes voiceprints in one eigenspace, the same way in training and in use. No option changes them.

    A stored PLDA is of these very vectors, so a change to them needs a new array in final.ev.
    """

    def __init__(self, eigenspace: Eigenspace) -> None:
        assert eigenspace.si.space is not None
        gmm = eigenspace.si.gmm
        inputs = MethodInputs(AdaptableModels.of(eigenspace), AdaptOptions("ev", num_iters=1))
        self._adaptation, self._segments = Adaptation(inputs, PosteriorSource.UBM), len(eigenspace.si.space.eigenvalues)
        self._model_mean = ((inputs.pdf_weights.prior[gmm.pdf_of] * gmm.weights) @ gmm.means).astype(np.float32)

    def vector(self, excerpt: Excerpt) -> Array:
        """The excerpt's channel, and then its weights, with the first eigenvoice of every segment first.

        The excerpt's own mean is replaced by the model's, so the result is the same whoever's mean was removed before.
        """
        feats = excerpt.feats - excerpt.feats.mean(axis=0) + self._model_mean
        weights = self._adaptation.adapt([Utterance("", feats)]).voice.weights
        assert weights is not None
        by_eigenvoice = weights.reshape(self._segments, -1).T.ravel()
        return np.r_[excerpt.channel(), by_eigenvoice[: tuning.MOST_VOICEPRINT_WEIGHTS]].astype(np.float32)

    def gap(self, excerpt: Excerpt) -> Array:
        """The `vector` of the excerpt's first half, less that of its second. A single frame is both its halves."""
        first, second = excerpt.halves()
        return self.vector(first or second) - self.vector(second)

    def voiceprints(self, excerpts: Sequence[Excerpt]) -> Voiceprints:
        """The `vector` and the length of each of the `excerpts`."""
        return Voiceprints(np.array([self.vector(each) for each in excerpts]), np.array(list(map(len, excerpts))))
