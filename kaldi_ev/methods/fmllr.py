"""`fmllr`: a feature transform towards final.mdl. After another method, that method's voice is its prior."""

from __future__ import annotations

from kaldi_ev import fmllr
from kaldi_ev.fmllr import TransformStats
from kaldi_ev.methods.context import Context
from kaldi_ev.stats import Stats
from kaldi_ev.voice import Voice


def prior_frames(frames: float) -> float:
    """What the prior is worth against `frames` real ones.

    The frames of a few words cover few sounds, and a full transform fits those words and not the
    speaker. So the prior is all but rigid for one utterance, and eases to 1,000 frames.
    """
    return 1000 * (1 + (2000 / max(frames, 100)) ** 2)


def _observed(context: Context, stats: Stats) -> TransformStats:
    return TransformStats.observed(stats, context.gmm, context.target)


def _voice(context: Context, voice: Voice, observed: TransformStats, total: TransformStats, sweeps: int) -> Voice:
    transform = fmllr.solve(total, context.options.fmllr_update_type, sweeps)
    gain = observed.objective(transform) - observed.objective(fmllr.identity(context.gmm.dim))
    return Voice(context.target, transform=transform, weights=voice.weights, transform_gain=gain)


def with_prior(context: Context, stats: Stats, voice: Voice, frames: float) -> Voice:
    """Adds the statistics that `frames` frames of typical speech, spoken by `voice`, would give."""
    gaussians, share = context.typical_speech
    source = voice.means(gaussians), context.gmm.variances[gaussians]
    target = context.target.means[gaussians], context.target.variances[gaussians]
    prior = TransformStats.expected(frames * share, source, target)
    observed = _observed(context, stats)
    return _voice(context, voice, observed, observed + prior, sweeps=6)


def estimate(context: Context, stats: Stats, voice: Voice) -> Voice:
    """On its own this is Kaldi's gmm-est-fmllr: no change until there are enough frames.

    A speaker left without a transform keeps the model for untransformed features.
    """
    if voice.shift:
        return with_prior(context, stats, voice, prior_frames(stats.total))
    observed = _observed(context, stats)
    enough = stats.total > context.options.fmllr_min_count and fmllr.is_solvable(observed)
    if enough and context.options.fmllr_update_type != "none":
        return _voice(context, voice, observed, observed, sweeps=40)
    return Voice(context.gmm, transform=fmllr.identity(context.gmm.dim))
