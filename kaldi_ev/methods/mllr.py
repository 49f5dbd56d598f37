"""`mllr`: moves all the means by one linear regression (Leggetter and Woodland 1995)."""

import numpy as np

from kaldi_ev.methods.method import Method
from kaldi_ev.methods.method_inputs import MethodInputs
from kaldi_ev.model.tree import Tree, groups
from kaldi_ev.model.voice import Voice
from kaldi_ev.stats.moments import Stats
from kaldi_ev.util.arrays import Array
from kaldi_ev.xform import mllr_solver

_GUARD_FRAMES = 1e-5  # keeps the equations solvable when few Gaussians were seen


def regress(stats: Stats, voice: Voice, prior_count: float, threshold: float = 0, tree: Tree | None = None) -> Voice:
    """`voice` with its means moved by MLLR. It is returned unchanged if there are under `threshold` frames.

    One global regression moves all the means. With a `tree`, each Gaussian then gets one further regression: that of
    its deepest node with `threshold` frames, unless this is the root. A node's is estimated from all the frames under
    it, on what the global one left. Each regression is held towards no change by a prior of `prior_count` frames.

    `stats` are about the unmoved means of `voice.gmm`. The voice's transform is kept but not applied, so if it has one,
    they must already be those of the transformed features (`Stats.transformed`).
    """
    tree = tree or Tree(np.ones(voice.gmm.num_gaussians, np.int32), 0)
    classes = tree.classes(stats.gaussians, stats.count, threshold)
    if not classes.any():
        return voice
    gmm, means, offsets = voice.gmm, voice.means(), voice.offsets().copy()
    everyone = np.arange(gmm.num_gaussians)

    def step(node: int) -> Array:
        seen = stats.select(tree.under(node, stats.gaussians))
        below = everyone[tree.under(node, everyone)]
        below = below[:: len(below) // 1000 + 1]
        prior = max(prior_count, _GUARD_FRAMES) * mllr_solver.prior_curvature(gmm, below, means[below])
        return mllr_solver.estimate(gmm, seen.centred_on(offsets[seen.gaussians]), means[seen.gaussians], prior)

    offsets += mllr_solver.offsets(gmm, step(1), means=means)
    steps = [(members, step(node)) for node, members in groups(classes) if node > 1]
    for members, regression in steps:
        offsets[members] += mllr_solver.offsets(gmm, regression, members, means[members])
    return voice.moved(offsets)


def estimate(inputs: MethodInputs, stats: Stats, voice: Voice) -> Voice:
    """`voice` after one global regression by maximum likelihood, as in gmm-est-regtree-mllr with one class.

    With under --mllr-threshold frames, `voice` is returned unchanged. If it has a transform, `stats` must be those of
    the transformed features, as a chain gives them.
    """
    return regress(stats, voice, 0, inputs.options.mllr_threshold)


METHOD = Method("mllr", estimate, options=("mllr_threshold",))
