"""One update of a speaker's transform during speaker-adaptive training."""

from collections.abc import Sequence

import numpy as np

from kaldi_ev.adapt.em_loop import Adaptation
from kaldi_ev.model.voice import Voice
from kaldi_ev.stats.posteriors import Utterance
from kaldi_ev.util.arrays import Array
from kaldi_ev.xform.fmllr_solver import TransformStats, identity


def further_transform(
    adaptation: Adaptation, utterances: Sequence[Utterance], earlier: Array | None
) -> tuple[Array, float, float]:
    """Estimate the transform to apply after a speaker's `earlier` one. Returns it, its total gain, and the frames.

    The `utterances` have untransformed features, and the gain is the auxiliary function's over `earlier`. The result is
    the identity and two zeros if `earlier` is None or singular, if there is no speech, or if the method gives no
    transform.

    Kaldi's training composes the two. The prior is on the composed transform, so that is what we estimate, with the
    Gaussian posteriors that `earlier` gives. A prior on each further one would let them add up to no prior at all.
    """
    models = adaptation.inputs.models
    unchanged = identity(models.sat_model.dim)
    voice = Voice(models.sat_model, transform=earlier)
    if earlier is None or not np.isfinite(voice.log_jacobian):
        return unchanged, 0.0, 0.0
    stats = adaptation.accumulate(utterances, voice)
    if not stats.total or (composed := adaptation.estimate(stats).transform) is None:
        return unchanged, 0.0, 0.0
    observed = TransformStats.observed(stats, models.si_model, models.sat_model)
    square = np.vstack([earlier, np.eye(earlier.shape[1])[-1]])
    return composed @ np.linalg.inv(square), observed.objective(composed) - observed.objective(earlier), stats.total
