"""`map` and `smap`: each Gaussian's own mean, with the voice so far as its prior."""

from __future__ import annotations

import numpy as np

from kaldi_ev.arrays import Array
from kaldi_ev.methods.context import Context
from kaldi_ev.smap import leaf_shifts, map_offsets
from kaldi_ev.stats import Stats
from kaldi_ev.voice import Voice


def _map(stats: Stats, voice: Voice, prior: Array, tau: float) -> Voice:
    offsets = np.array(prior, np.float32)
    offsets[stats.gaussians] = map_offsets(stats.count, stats.first, prior[stats.gaussians], tau)
    return voice.moved(offsets)


def plain(context: Context, stats: Stats, voice: Voice) -> Voice:
    return _map(stats, voice, voice.offsets(), context.options.tau)


def structural(context: Context, stats: Stats, voice: Voice, tau: float | None = None) -> Voice:
    """Shifts flow down the Gaussian tree, so unseen Gaussians move with their neighbours."""
    tau = context.options.tau if tau is None else tau
    rest = stats.about(voice.offsets(stats.gaussians))
    prior = voice.offsets() + leaf_shifts(context.tree, rest, tau)[context.tree.leaf]
    return _map(stats, voice, prior, tau)
