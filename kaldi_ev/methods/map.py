"""`map`: each Gaussian's own mean, with the voice so far as its prior (Gauvain and Lee 1994)."""

from __future__ import annotations

from kaldi_ev.methods.method import Method, MethodInputs
from kaldi_ev.model.voice import Voice
from kaldi_ev.stats.moments import Stats
from kaldi_ev.xform.map_solver import map_offsets


def update(stats: Stats, voice: Voice, prior_count: float) -> Voice:
    offsets = voice.offsets().copy()
    offsets[stats.gaussians] = map_offsets(stats.count, stats.first, offsets[stats.gaussians], prior_count)
    return voice.moved(offsets)


def estimate(inputs: MethodInputs, stats: Stats, voice: Voice) -> Voice:
    return update(stats, voice, inputs.options.tau)


METHOD = Method("map", estimate, options=("tau",))
