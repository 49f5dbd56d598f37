"""`auto`: one estimator that grows with the speech. docs/auto.md has the equations.

Every stage always runs, under a prior that is the stage before. With little speech a stage stays
at its prior, so nothing switches, and nothing dips where one stage takes over from another.
"""

from __future__ import annotations

from dataclasses import replace

from kaldi_ev.arrays import apply_affine
from kaldi_ev.methods import ev, fmllr, mllr
from kaldi_ev.methods import map as map_
from kaldi_ev.methods.context import Context
from kaldi_ev.stats import Stats
from kaldi_ev.voice import Voice

_DETAIL_SHARE = 0.1  # of the transform's prior weight, for that of a single Gaussian's MAP
_MOST_BLIND_FRAMES = 1200.0


def blind_share(frames: float) -> float:
    """How far to trust posteriors from the Gaussians alone over those of a first pass.

    They cannot reinforce a wrong hypothesis, which matters most when that one hypothesis is all there is.
    """
    return 0.6 * min(max((_MOST_BLIND_FRAMES - frames) / 900, 0.0), 1.0)


def coarse(context: Context, stats: Stats, voice: Voice) -> Voice:
    """The first stage alone: enough to share the frames better for the next iteration."""
    voice = ev.plain(context, stats, voice)
    return replace(voice, shape=context.eigenspace.plain.shape if context.eigenspace else None)


def _transformed(context: Context, stats: Stats, first: Voice, hold: float) -> tuple[Stats, Voice]:
    """The second and third stages, and the statistics as the third sees them."""
    voice = fmllr.with_prior(context, stats, first, hold)
    assert voice.transform is not None and context.eigenspace is not None
    target, residual = context.target, context.eigenspace.residual
    after = stats.transformed(voice.transform, context.gmm, target)
    # Two estimates of what the transform leaves unexplained: the first stage's means carried through
    # it, and eigenvoices of transformed speakers. The first fades as the transform leaves its prior.
    trust = hold / (hold + stats.total)
    offsets = (apply_affine(voice.transform, first.means()) - target.means) / target.deviations
    if residual.space:
        second = ev.plain(context, after, voice).offsets()
        offsets = trust / 2 * offsets + (1 - trust / 2) * second
    else:
        offsets *= trust
    return after, replace(voice.moved(offsets), shape=residual.shape)


def estimate(context: Context, stats: Stats, voice: Voice) -> Voice:
    """Where the caller cannot apply a feature transform, a regression of the means takes its place."""
    voice, hold = coarse(context, stats, voice), fmllr.prior_frames(stats.total)
    if context.transform_only:
        return fmllr.with_prior(context, stats, voice, hold)
    if context.may_transform:
        stats, voice = _transformed(context, stats, voice, hold)
    else:
        voice = mllr.shrunk(stats, voice, hold)
    # Without a transcript, single Gaussians would learn the first pass's errors.
    return map_.about(stats, voice, _DETAIL_SHARE * hold) if context.supervised else voice
