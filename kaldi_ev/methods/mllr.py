"""`mllr` and `smllr`: regressions of the voice's means, one for all or one for each well-fed tree node."""

from __future__ import annotations

import numpy as np

from kaldi_ev import mllr
from kaldi_ev.arrays import Array
from kaldi_ev.methods.context import Context
from kaldi_ev.stats import Stats
from kaldi_ev.tree import Tree, groups
from kaldi_ev.voice import Voice

_GUARD_FRAMES = 1e-5  # keeps the equations solvable when few Gaussians were seen
_NODE_PRIOR_FRAMES = 1000.0


def _regress(tree: Tree, stats: Stats, voice: Voice, threshold: float, hold: float) -> Voice:
    """A node below the root refines the root's regression. Each is held to no change by `hold` frames."""
    classes = tree.classes(stats.gaussians, stats.count, threshold)
    if not classes.any():
        return voice
    gmm, means, offsets = voice.gmm, voice.means(), voice.offsets().copy()
    everyone = np.arange(gmm.num_gaussians)

    def step(node: int) -> Array:
        seen = stats.select(tree.under(node, stats.gaussians))
        below = everyone[tree.under(node, everyone)]
        below = below[:: len(below) // 1000 + 1]
        prior = max(hold, _GUARD_FRAMES) * mllr.prior_curvature(gmm, below, means[below])
        return mllr.estimate(gmm, seen.about(offsets[seen.gaussians]), means[seen.gaussians], prior)

    offsets += mllr.offsets(gmm, step(1), means=means)
    steps = [(members, step(node)) for node, members in groups(classes) if node > 1]
    for members, regression in steps:
        offsets[members] += mllr.offsets(gmm, regression, members, means[members])
    return voice.moved(offsets)


def shrunk(stats: Stats, voice: Voice, hold: float, threshold: float = 0) -> Voice:
    """One regression for all the Gaussians."""
    return _regress(Tree(np.ones(voice.gmm.num_gaussians, np.int32), 0), stats, voice, threshold, hold)


def plain(context: Context, stats: Stats, voice: Voice) -> Voice:
    """Maximum likelihood, as in Kaldi's gmm-est-regtree-mllr with one class."""
    return shrunk(stats, voice, 0, context.options.mllr_threshold)


def structural(context: Context, stats: Stats, voice: Voice) -> Voice:
    """Lauri, Illina and Fohr (2003), section 2."""
    hold = _NODE_PRIOR_FRAMES if context.options.prior else 0
    return _regress(context.tree, stats, voice, context.options.mllr_threshold, hold)
