"""`si`: does not adapt."""

from kaldi_ev.methods.method import Method
from kaldi_ev.methods.method_inputs import MethodInputs
from kaldi_ev.model.voice import Voice
from kaldi_ev.stats.moments import Stats


def estimate(inputs: MethodInputs, stats: Stats, voice: Voice) -> Voice:
    """`voice`, unchanged."""
    return voice


METHOD = Method("si", estimate)
