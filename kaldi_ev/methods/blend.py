"""`blend`: estimates nothing. After fmllr, as in fmllr+blend, it gives the variances that auto decodes with."""

from dataclasses import replace

from kaldi_ev.methods.method import Method
from kaldi_ev.methods.method_inputs import MethodInputs
from kaldi_ev.model.voice import Voice
from kaldi_ev.stats.moments import Stats


def estimate(inputs: MethodInputs, stats: Stats, voice: Voice) -> Voice:
    """`voice` with the variances of `inputs.blended_model`, and the same means and transform. `stats` are unused.

    Those variances replace any that the voice had. If `blended_model` is None, the model's own are used. Without SAT
    there is nothing to blend, so they are only widened.

    A voice that is still on final.alimdl, as when `fmllr` had too few frames, is returned as it is.
    """
    return replace(voice, widened=inputs.blended_model) if voice.gmm is inputs.models.sat_model else voice


METHOD = Method("blend", estimate, options=("variance_blend",))
