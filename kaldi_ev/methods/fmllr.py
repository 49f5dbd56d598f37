"""`fmllr`: estimates a feature transform (Gales 1998). After another method, that one's result is its prior."""

from kaldi_ev import tuning
from kaldi_ev.methods.method import Method
from kaldi_ev.methods.method_inputs import MethodInputs
from kaldi_ev.model.voice import Voice
from kaldi_ev.stats.moments import Stats
from kaldi_ev.util.arrays import Array
from kaldi_ev.xform.fmllr_solver import TransformStats, identity, is_solvable, solve
from kaldi_ev.xform.transform_prior import TransformPrior


def prior_count_for(count: float) -> float:
    """The strength in frames of the transform's fixed prior, for a speaker with `count` frames.

    It is very large for one utterance, and falls as the speech grows (docs/auto.md, "The fixed prior").
    """
    shortfall = tuning.TRANSFORM_EASE_COUNT / max(count, tuning.TRANSFORM_FLOOR_COUNT)
    return tuning.TRANSFORM_PRIOR_COUNT * (1 + shortfall**2)


def _transformed(inputs: MethodInputs, voice: Voice, observed: TransformStats, transform: Array) -> Voice:
    """The voice that is final.mdl behind `transform`, with the transform's gain over the identity."""
    gain = observed.objective(transform) - observed.objective(identity(len(transform)))
    return Voice(inputs.models.sat_model, transform=transform, weights=voice.weights, transform_gain=gain)


def _expected(inputs: MethodInputs, voice: Voice, count: float, factors: Array | None) -> TransformStats:
    """The statistics that `count` frames of typical speech, spoken by `voice`, would give.

    Any `factors` (P, D) multiply the variances of that speech.
    """
    si_model, sat_model = inputs.models.si_model, inputs.models.sat_model
    gaussians, share = inputs.typical_speech
    variances = si_model.variances[gaussians] * (1 if factors is None else factors[si_model.pdf_of[gaussians]])
    target = sat_model.means[gaussians], sat_model.variances[gaussians]
    return TransformStats.expected(count * share, (voice.means(gaussians), variances), target)


def implied(inputs: MethodInputs, voice: Voice, factors: Array | None = None) -> Array:
    """The transform that suits typical speech by `voice`, whose variances are multiplied by any `factors` (P, D)."""
    return solve(_expected(inputs, voice, 1.0, factors), inputs.options.fmllr_update_type, tuning.CENTRE_SWEEPS)


def with_prior(
    inputs: MethodInputs, stats: Stats, voice: Voice, prior_count: float, factors: Array | None = None
) -> Voice:
    """A voice with an fMLLR transform, estimated under the fixed prior (docs/auto.md, "The fixed prior").

    The prior is the statistics of `prior_count` frames of typical speech, as `voice` would speak them, with any
    `factors` as in `implied`. The result is final.mdl behind the transform: of `voice` it keeps the `weights`, and not
    the means.
    """
    observed = TransformStats.observed(stats, inputs.models.si_model, inputs.models.sat_model)
    total = observed + _expected(inputs, voice, prior_count, factors)
    return _transformed(
        inputs, voice, observed, solve(total, inputs.options.fmllr_update_type, tuning.TRANSFORM_SWEEPS)
    )


def with_learnt_prior(inputs: MethodInputs, stats: Stats, voice: Voice, prior: TransformPrior, centre: Array) -> Voice:
    """A voice with a full fMLLR transform, estimated under the learnt `prior` (docs/auto.md, "Stage 2").

    The prior is about the transform `centre`. The result is final.mdl behind the transform: of `voice` it keeps the
    `weights`, and not the means.
    """
    observed = TransformStats.observed(stats, inputs.models.si_model, inputs.models.sat_model)
    return _transformed(inputs, voice, observed, prior.solve(observed, centre))


def estimate(inputs: MethodInputs, stats: Stats, voice: Voice) -> Voice:
    """The voice that is final.mdl behind an fMLLR transform (Gales 1998).

    If an earlier method moved the means, this is `with_prior`, however few the frames: the means serve only as the
    transform's prior. Otherwise it is Kaldi's gmm-est-fmllr, and a speaker with too few or too uniform frames, or any
    with --fmllr-update-type=none, gets the si model behind the identity.
    """
    if voice.shift:
        return with_prior(inputs, stats, voice, prior_count_for(stats.total))
    si_model, options = inputs.models.si_model, inputs.options
    observed = TransformStats.observed(stats, si_model, inputs.models.sat_model)
    if stats.total > options.fmllr_min_count and is_solvable(observed) and options.fmllr_update_type != "none":
        return _transformed(inputs, voice, observed, solve(observed, options.fmllr_update_type))
    return Voice(si_model, transform=identity(si_model.dim))


METHOD = Method("fmllr", estimate, transforms=True, options=("fmllr_update_type", "fmllr_min_count"))
