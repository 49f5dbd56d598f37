"""One update of a speaker's transform during speaker-adaptive training."""

from collections.abc import Sequence

import numpy as np

from kaldi_ev.adapt.em_loop import Adaptation, AdaptationResult
from kaldi_ev.model.voice import Voice
from kaldi_ev.stats.posteriors import Utterance
from kaldi_ev.util.arrays import Array
from kaldi_ev.xform.fmllr_solver import TransformStats, identity


def further_transform(
    adaptation: Adaptation, utterances: Sequence[Utterance], earlier: Array | None
) -> AdaptationResult:
    """The transform to apply after a speaker's `earlier` one, or the identity if that or their speech is unusable.

    Kaldi's training composes the two. The prior is on the composed transform, so that is what we estimate, with the
    Gaussian posteriors that `earlier` gives. A prior on each further one would let them add up to no prior at all.
    """
    models = adaptation.inputs.models
    unchanged = AdaptationResult(adaptation.unadapted, transform=identity(models.sat_model.dim))
    voice = Voice(models.sat_model, transform=earlier)
    if earlier is None or not np.isfinite(voice.log_jacobian):
        return unchanged
    stats = adaptation.accumulate(utterances, voice)
    if not stats.total or (composed := adaptation.estimate(stats).transform) is None:
        return unchanged
    observed = TransformStats.observed(stats, models.si_model, models.sat_model)
    square = np.vstack([earlier, np.eye(earlier.shape[1])[-1]])
    gain = observed.objective(composed) - observed.objective(earlier)
    return AdaptationResult(adaptation.unadapted, stats.total, gain, composed @ np.linalg.inv(square))
