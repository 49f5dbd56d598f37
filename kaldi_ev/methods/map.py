"""`map` and `smap`: each Gaussian's own mean, with the voice so far as its prior."""

from __future__ import annotations

from kaldi_ev.methods.context import Context
from kaldi_ev.smap import leaf_shifts, map_offsets
from kaldi_ev.stats import Stats
from kaldi_ev.voice import Voice


def about(stats: Stats, voice: Voice, tau: float) -> Voice:
    offsets = voice.offsets().copy()
    offsets[stats.gaussians] = map_offsets(stats.count, stats.first, offsets[stats.gaussians], tau)
    return voice.moved(offsets)


def plain(context: Context, stats: Stats, voice: Voice) -> Voice:
    return about(stats, voice, context.options.tau)


def structural(context: Context, stats: Stats, voice: Voice) -> Voice:
    """Shifts flow down the Gaussian tree, so unseen Gaussians move with their neighbours."""
    tau, tree = context.options.structural_tau, context.tree
    shifts = leaf_shifts(tree, stats.about(voice.offsets(stats.gaussians)), tau)
    return about(stats, voice.moved(voice.offsets() + shifts[tree.leaf]), tau)
