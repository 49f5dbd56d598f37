"""All the work that training does for one speaker."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from kaldi_ev import tuning
from kaldi_ev.methods import fmllr
from kaldi_ev.methods.method import Models, Setup
from kaldi_ev.model.voice import Voice
from kaldi_ev.options import AdaptOptions
from kaldi_ev.spaces.build import SpeakerStats, System
from kaldi_ev.spaces.references import Regressor
from kaldi_ev.stats.accumulator import ExtraStats, StatsAccumulator
from kaldi_ev.stats.posteriors import Utterance
from kaldi_ev.util.arrays import Array


class TrainingAccumulator:
    def __init__(self, system: System, regression_classes: int) -> None:
        models = Models(system.ali_model, system.final_model, None, system.silence_pdfs)
        self._setup, self._unweighted = Setup(models, AdaptOptions()), models.pdf_weights(1.0)
        self._regressors = [Regressor(gmm, regression_classes) for gmm in (system.ali_model, system.final_model)]

    def __call__(self, utterances: Sequence[Utterance], transform: Array | None = None) -> SpeakerStats:
        """Gaussian posteriors come from the transformed features, as in SAT, so that a speaker's frames
        go to the Gaussians of the right sound and not to those of like speakers."""
        setup = self._setup
        ali_model, final_model = setup.models.ali_model, setup.models.final_model
        voice = Voice(final_model, transform=transform)
        if transform is None:
            accumulator = StatsAccumulator(ali_model, setup.pdf_weights, utterances)
            stats, _ = accumulator.accumulate(Voice(ali_model), ExtraStats(final_model))
            prior_count = tuning.TRAINING_PRIOR_SHARE * fmllr.prior_count_for(stats.total)
            voice = fmllr.with_prior(setup, stats, Voice(ali_model), prior_count)
        assert voice.transform is not None
        si, _ = StatsAccumulator(ali_model, self._unweighted, utterances).accumulate(voice)
        both = si, si.transformed(voice.transform, ali_model, final_model)
        regressions = [regressor(stats) for regressor, stats in zip(self._regressors, both, strict=True)]
        return SpeakerStats(*both, np.stack(regressions))
