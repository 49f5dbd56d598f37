"""`sev`: estimates weights for each node of a tree of Gaussians with enough frames (Lauri et al. 2003)."""

from kaldi_ev.methods import ev, mled
from kaldi_ev.methods.method import EIGENVOICE_SCHEDULE, Method
from kaldi_ev.methods.method_inputs import MethodInputs
from kaldi_ev.model.tree import groups
from kaldi_ev.model.voice import Voice
from kaldi_ev.spaces.base import AdditiveSpace
from kaldi_ev.stats.moments import Stats
from kaldi_ev.util.arrays import ALL


def estimate(inputs: MethodInputs, stats: Stats, voice: Voice) -> Voice:
    """A voice in which each Gaussian follows the eigenvoice weights of its deepest node with --sev-threshold frames.

    A node of the Gaussian tree gets its weights from all the frames under it, with a prior centred on the root's. The
    root's weights are the ones reported. They serve for Gaussians with no such node, and for every Gaussian if there
    are under --sev-trigger frames in all. The result replaces the means of `voice`, as in `ev.estimate`.
    """
    space, options, tree = inputs.additive_space(voice), inputs.options, inputs.models.tree
    directions, ridge = ev.extra_directions(inputs, voice), inputs.ridge(stats)
    root = mled.solve(space, stats, ridge, directions)
    if stats.total < options.sev_trigger:
        return voice.moved(root.offsets, ev.reported_weights(inputs, root), root.gain)
    offsets = root.offsets(ALL)
    for node, members in groups(tree.classes(stats.gaussians, stats.count, options.sev_threshold)):
        if node > 1:
            seen = stats.select(tree.under(node, stats.gaussians))
            offsets[members] = mled.solve(space, seen, ridge, directions, near=root).offsets(members)
    return voice.moved(offsets, ev.reported_weights(inputs, root))


METHOD = Method(
    "sev",
    estimate,
    AdditiveSpace,
    EIGENVOICE_SCHEDULE,
    options=("prior", "discount", "origin_weight", "sev_threshold", "sev_trigger"),
)
