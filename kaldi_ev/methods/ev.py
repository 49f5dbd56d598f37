"""`ev` and `robust-ev`: a point in the eigenspace."""

from __future__ import annotations

from kaldi_ev.methods import kernel
from kaldi_ev.methods.context import Context
from kaldi_ev.methods.mled import locate
from kaldi_ev.spaces.kernel import KernelSpace
from kaldi_ev.stats import Stats
from kaldi_ev.voice import Voice


def plain(context: Context, stats: Stats, voice: Voice) -> Voice:
    """Means that an earlier method moved become one more basis vector (Lauri et al. 2003, section 4.2)."""
    space = context.space(voice)
    if isinstance(space, KernelSpace):
        return kernel.estimate(context, space, stats, robust=False)
    point = locate(context, context.additive_space(voice), stats, voice if voice.shift else None)
    return voice.moved(point.offsets, point.vector, point.gain)


def robust(context: Context, stats: Stats, voice: Voice) -> Voice:
    """Interpolates with the unadapted model (Kwok, Mak and Ho 2003, equation 9).

    w0 x unadapted + (1 - w0) x (centre + V w) is linear in w0 and (1 - w0) w, so these are found together.
    """
    space = context.space(voice)
    if isinstance(space, KernelSpace):
        return kernel.estimate(context, space, stats, robust=True)
    point = locate(context, context.additive_space(voice), stats, voice, bounded=True)
    return voice.moved(point.offsets, point.vector, point.gain)
