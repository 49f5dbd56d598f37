"""`smap`: shifts the means down a tree of Gaussians, by structural MAP (Shinoda and Lee 2001)."""

from kaldi_ev.methods import map as map_
from kaldi_ev.methods.method import Method
from kaldi_ev.methods.method_inputs import MethodInputs
from kaldi_ev.model.voice import Voice
from kaldi_ev.stats.moments import Stats
from kaldi_ev.xform.map_solver import leaf_shifts


def estimate(inputs: MethodInputs, stats: Stats, voice: Voice) -> Voice:
    """`voice` with its means shifted by MAP at each level of the Gaussian tree, and then at each Gaussian.

    A node's prior is its parent's shift, worth --structural-tau frames, so unseen Gaussians move with their neighbours.
    The last step, at each Gaussian, has that prior count too: --tau is not used.
    """
    tau, tree = inputs.options.structural_tau, inputs.models.tree
    shifts = leaf_shifts(tree, stats.centred_on(voice.offsets(stats.gaussians)), tau)
    return map_.update(stats, voice.moved(voice.offsets() + shifts[tree.leaf]), tau)


METHOD = Method("smap", estimate, options=("structural_tau",))
