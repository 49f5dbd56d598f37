"""`map`: moves each Gaussian's mean towards its own frames (Gauvain and Lee 1994)."""

from kaldi_ev.methods.method import Method
from kaldi_ev.methods.method_inputs import MethodInputs
from kaldi_ev.model.voice import Voice
from kaldi_ev.stats.moments import Stats
from kaldi_ev.xform.map_solver import map_offsets


def update(stats: Stats, voice: Voice, prior_count: float) -> Voice:
    """`voice` with each seen Gaussian's mean moved towards its frames. The old mean is worth `prior_count` frames.

    `stats` are about the means of `voice.gmm`, not the voice's moved ones. The transform, variances and weights stay.
    """
    offsets = voice.offsets().copy()
    offsets[stats.gaussians] = map_offsets(stats.count, stats.first, offsets[stats.gaussians], prior_count)
    return voice.moved(offsets)


def estimate(inputs: MethodInputs, stats: Stats, voice: Voice) -> Voice:
    """`voice` after a MAP update of its means, with the prior count --tau."""
    return update(stats, voice, inputs.options.tau)


METHOD = Method("map", estimate, options=("tau",))
