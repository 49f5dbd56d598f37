"""`ev`: a point in the eigenspace (Kuhn et al. 2000)."""

from __future__ import annotations

from kaldi_ev.methods import kev, mled
from kaldi_ev.methods.method import Method, Setup
from kaldi_ev.model.voice import Voice
from kaldi_ev.spaces.base import Space
from kaldi_ev.spaces.kernel import KernelSpace
from kaldi_ev.stats.moments import Stats


def estimate(setup: Setup, stats: Stats, voice: Voice) -> Voice:
    """Means that an earlier method moved become one more basis vector (Lauri et al. 2003, section 4.2)."""
    space = setup.space(voice)
    if isinstance(space, KernelSpace):
        return kev.solve(space, stats, setup.ridge(stats), robust=False)
    point = mled.solve(setup.additive_space(voice), stats, setup.ridge(stats), voice if voice.shift else None)
    return voice.moved(point.offsets, point.vector, point.gain)


METHOD = Method("ev", estimate, Space)
