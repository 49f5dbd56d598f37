"""`smllr`: estimates a regression for each node of a tree of Gaussians with enough frames (Lauri et al. 2003)."""

from kaldi_ev.methods import mllr
from kaldi_ev.methods.method import Method
from kaldi_ev.methods.method_inputs import MethodInputs
from kaldi_ev.model.voice import Voice
from kaldi_ev.stats.moments import Stats

_NODE_PRIOR_COUNT = 1000.0  # frames that hold a node's regression towards the one above


def estimate(inputs: MethodInputs, stats: Stats, voice: Voice) -> Voice:
    """`voice` after a global regression, and a further one from each Gaussian's deepest tree node with enough frames.

    Enough is --mllr-threshold, and with fewer in all `voice` is returned unchanged. A prior holds each regression
    towards no change, unless --prior=false.
    """
    prior_count = _NODE_PRIOR_COUNT if inputs.options.prior else 0
    return mllr.regress(stats, voice, prior_count, inputs.options.mllr_threshold, inputs.models.tree)


METHOD = Method("smllr", estimate, options=("mllr_threshold", "prior"))
