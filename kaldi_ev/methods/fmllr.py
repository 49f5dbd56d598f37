"""`fmllr`: a feature transform towards final.mdl. After another method, that method's voice is its prior."""

from __future__ import annotations

from kaldi_ev import tuning
from kaldi_ev.methods.method import Method, Setup
from kaldi_ev.model.voice import Voice
from kaldi_ev.stats.moments import Stats
from kaldi_ev.xform.fmllr_solver import KALDI_SWEEPS, TransformStats, identity, is_solvable, solve


def prior_count_for(count: float) -> float:
    """What the prior is worth against `count` real frames: all but rigid for one utterance, and easing with more."""
    shortfall = tuning.TRANSFORM_EASE_COUNT / max(count, tuning.TRANSFORM_FLOOR_COUNT)
    return tuning.TRANSFORM_PRIOR_COUNT * (1 + shortfall**2)


def _solved(setup: Setup, voice: Voice, observed: TransformStats, total: TransformStats, sweeps: int) -> Voice:
    transform = solve(total, setup.options.fmllr_update_type, sweeps)
    gain = observed.objective(transform) - observed.objective(identity(len(transform)))
    return Voice(setup.models.final_model, transform=transform, weights=voice.weights, transform_gain=gain)


def with_prior(setup: Setup, stats: Stats, voice: Voice, prior_count: float) -> Voice:
    """Adds the statistics that `prior_count` frames of typical speech, spoken by `voice`, would give."""
    ali_model, final_model = setup.models.ali_model, setup.models.final_model
    gaussians, share = setup.typical_speech
    source = voice.means(gaussians), ali_model.variances[gaussians]
    target = final_model.means[gaussians], final_model.variances[gaussians]
    prior = TransformStats.expected(prior_count * share, source, target)
    observed = TransformStats.observed(stats, ali_model, final_model)
    return _solved(setup, voice, observed, observed + prior, tuning.TRANSFORM_SWEEPS)


def estimate(setup: Setup, stats: Stats, voice: Voice) -> Voice:
    """On its own this is Kaldi's gmm-est-fmllr: no change until there are enough frames.

    A speaker left without a transform keeps the model for untransformed features.
    """
    if voice.shift:
        return with_prior(setup, stats, voice, prior_count_for(stats.total))
    ali_model, options = setup.models.ali_model, setup.options
    observed = TransformStats.observed(stats, ali_model, setup.models.final_model)
    if stats.total > options.fmllr_min_count and is_solvable(observed) and options.fmllr_update_type != "none":
        return _solved(setup, voice, observed, observed, KALDI_SWEEPS)
    return Voice(ali_model, transform=identity(ali_model.dim))


METHOD = Method("fmllr", estimate, transforms=True)
