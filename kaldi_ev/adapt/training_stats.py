"""The statistics of one training speaker, from which an eigenspace is fitted."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from kaldi_ev import tuning
from kaldi_ev.methods import fmllr
from kaldi_ev.methods.method_inputs import AdaptableModels, MethodInputs
from kaldi_ev.model.tree import Tree
from kaldi_ev.model.voice import Voice
from kaldi_ev.options import AdaptOptions, TrainOptions
from kaldi_ev.spaces.build import SpeakerStats, TrainingModels
from kaldi_ev.spaces.references import ReferenceMaker, Regressor
from kaldi_ev.spaces.trust import PieceGradients
from kaldi_ev.stats.accumulator import ExtraStats, StatsAccumulator
from kaldi_ev.stats.batches import in_pieces
from kaldi_ev.stats.moments import Stats
from kaldi_ev.stats.posteriors import Utterance
from kaldi_ev.util.arrays import Array
from kaldi_ev.util.gains import Gains, warn_of_fall
from kaldi_ev.xform.fmllr_solver import TransformStats

_CONVERGED = 0.01  # gain per frame


class TrainingAccumulator:
    """Call it with a training speaker's aligned utterances to get their statistics."""

    def __init__(self, system: TrainingModels, options: TrainOptions) -> None:
        models = AdaptableModels(system.si_model, system.sat_model, None, system.silence_pdfs)
        self._inputs, self._unweighted = MethodInputs(models, AdaptOptions()), models.pdf_weights(1.0)
        self._options, self.gains = options, Gains()
        self._regressors = [Regressor(gmm, options.regression_classes) for gmm in (system.si_model, system.sat_model)]

    def __call__(self, utterances: Sequence[Utterance], transform: Array | None = None, name: str = "") -> SpeakerStats:
        """The speaker's statistics before and after their fMLLR `transform`, which is estimated if it is not given.

        Gaussian posteriors come from the transformed features, as in SAT, so that a speaker's frames go to the
        Gaussians of the right sound and not to those of like speakers.
        """
        inputs = self._inputs
        si_model, sat_model = inputs.models.si_model, inputs.models.sat_model
        voice = Voice(sat_model, transform=transform)
        if transform is None:
            accumulator = StatsAccumulator(si_model, inputs.pdf_weights, utterances)
            stats, _ = accumulator.accumulate(Voice(si_model), ExtraStats(sat_model))
            prior_count = tuning.TRAINING_PRIOR_SHARE * fmllr.prior_count_for(stats.total)
            voice = fmllr.with_prior(inputs, stats, Voice(si_model), prior_count)
        assert voice.transform is not None
        accumulator = StatsAccumulator(si_model, self._unweighted, utterances)
        si, log_like = accumulator.accumulate(voice)
        sat, log_likes = si.transformed(voice.transform, si_model, sat_model), [log_like]
        # Each further iteration takes the posteriors from the speaker's own model, so that the two stay paired.
        while len(log_likes) < self._options.reference_iters and si.total:
            si, log_like = accumulator.accumulate(voice.moved(self._reference(sat)))
            sat = si.transformed(voice.transform, si_model, sat_model)
            log_likes.append(log_like)
            if log_like - log_likes[-2] < _CONVERGED * si.total:
                break
        gains = (np.diff(log_likes) / max(si.total, 1)).tolist()
        self.gains.add(gains, si.total)
        warn_of_fall(f"reference speaker '{name}'", gains)
        regressions = [regressor(stats) for regressor, stats in zip(self._regressors, (si, sat), strict=True)]
        pieces = self._pieces(utterances, voice.transform) if self._options.learn_priors else None
        return SpeakerStats(si, sat, np.stack(regressions), pieces)

    def _pieces(self, utterances: Sequence[Utterance], transform: Array) -> PieceGradients | None:
        """The likelihood's gradient at the speaker's `transform`, for an even sample of pieces of their speech."""
        si_model, sat_model = self._inputs.models.si_model, self._inputs.models.sat_model
        voice, gradients, frames = Voice(sat_model, transform=transform), [], []
        if not np.isfinite(voice.log_jacobian):
            return None
        pieces = [piece for each in utterances if each.posteriors for piece in in_pieces(each, tuning.PIECE_FRAMES)]
        for piece in pieces[:: len(pieces) // tuning.PIECES_A_SPEAKER + 1]:
            accumulator = StatsAccumulator(si_model, self._inputs.pdf_weights, [piece])
            stats, _ = accumulator.accumulate(voice, ExtraStats(sat_model))
            if stats.total >= tuning.FEW_FRAMES:
                gradients.append(TransformStats.observed(stats, si_model, sat_model).gradient(transform))
                frames.append(stats.total)
        return (
            PieceGradients(*(np.array(each, np.float32) for each in (transform, gradients, frames))) if frames else None
        )

    @cached_property
    def _tree(self) -> Tree:
        return Tree.build(self._inputs.models.si_model, self._options.tree_depth)

    def _reference(self, stats: Stats) -> Array:
        """The speaker's reference model for transformed features, as mean offsets (Gaussians, dimensions)."""
        maker = ReferenceMaker(self._regressors[1], self._tree, self._options)
        maker.add(stats)
        return maker.references().offsets(slice(0, maker.store.gmm.num_gaussians))[0]
