"""`robust-ev`: eigenvoices interpolated with the unadapted model (Kwok, Mak and Ho 2003, equation 9)."""

from __future__ import annotations

from kaldi_ev.methods import kev, mled
from kaldi_ev.methods.method import Method, Setup
from kaldi_ev.model.voice import Voice
from kaldi_ev.spaces.base import Space
from kaldi_ev.spaces.kernel import KernelSpace
from kaldi_ev.stats.moments import Stats


def estimate(setup: Setup, stats: Stats, voice: Voice) -> Voice:
    """w0 x unadapted + (1 - w0) x (centre + V w) is linear in w0 and (1 - w0) w, so these are found together."""
    space = setup.space(voice)
    if isinstance(space, KernelSpace):
        return kev.solve(space, stats, setup.ridge(stats), robust=True)
    point = mled.solve(setup.additive_space(voice), stats, setup.ridge(stats), voice, bounded=True)
    return voice.moved(point.offsets, point.vector, point.gain)


METHOD = Method("robust-ev", estimate, Space)
