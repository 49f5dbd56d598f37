"""`map`: moves each Gaussian's mean towards its own frames (Gauvain and Lee 1994)."""

from kaldi_ev import tuning
from kaldi_ev.methods.method import Method
from kaldi_ev.methods.method_inputs import MethodInputs
from kaldi_ev.model.voice import Voice
from kaldi_ev.stats.moments import Stats
from kaldi_ev.util.arrays import Array
from kaldi_ev.xform.map_solver import map_offsets, pooled, smoothed_offsets


def update(stats: Stats, voice: Voice, prior_count: float) -> Voice:
    """`voice` with each seen Gaussian's mean moved towards its frames. The old mean is worth `prior_count` frames.

    `stats` are about the means of `voice.gmm`, not the voice's moved ones. The transform, variances and weights stay.
    """
    offsets = voice.offsets().copy()
    offsets[stats.gaussians] = map_offsets(stats.count, stats.first, offsets[stats.gaussians], prior_count)
    return voice.moved(offsets)


def details(inputs: MethodInputs, stats: Stats, voice: Voice) -> Array:
    """The offsets (G, D) that MAP adds to `voice`, smoothed from the phone down, so that unheard Gaussians move too."""
    gmm, levels = voice.gmm, inputs.models.phone_and_state_of_pdf
    *prior_counts, gaussian_prior_count = tuning.CROSS_PRIOR_COUNTS[-2 - len(levels) :]
    rest = stats.centred_on(voice.offsets(stats.gaussians))
    of_pdfs = pooled(gmm.pdf_of[rest.gaussians], gmm.num_pdfs, rest.count, rest.first)
    offsets = smoothed_offsets(*of_pdfs, levels, prior_counts)[gmm.pdf_of]
    offsets[rest.gaussians] = map_offsets(rest.count, rest.first, offsets[rest.gaussians], gaussian_prior_count)
    return offsets


def estimate(inputs: MethodInputs, stats: Stats, voice: Voice) -> Voice:
    """`voice` after a MAP update of its means, with the prior count --tau."""
    return update(stats, voice, inputs.options.tau)


METHOD = Method("map", estimate, options=("tau",))
