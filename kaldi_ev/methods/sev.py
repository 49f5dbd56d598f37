"""`sev`: eigenvoice weights for each well-fed node of the Gaussian tree (Lauri, Illina and Fohr 2003)."""

from __future__ import annotations

from kaldi_ev.arrays import ALL
from kaldi_ev.methods.context import Context
from kaldi_ev.methods.mled import locate
from kaldi_ev.stats import Stats
from kaldi_ev.tree import groups
from kaldi_ev.voice import Voice


def estimate(context: Context, stats: Stats, voice: Voice) -> Voice:
    """A node's prior is centred on the root's weights, which are the ones reported."""
    space, options, tree = context.additive_space(voice), context.options, context.tree
    anchor = voice if voice.shift else None
    root = locate(context, space, stats, anchor)
    if stats.total < options.sev_trigger:
        return voice.moved(root.offsets, root.vector, root.gain)
    offsets = root.offsets(ALL)
    for node, members in groups(tree.classes(stats.gaussians, stats.count, options.sev_threshold)):
        if node > 1:
            seen = stats.select(tree.under(node, stats.gaussians))
            offsets[members] = locate(context, space, seen, anchor, near=root).offsets(members)
    return voice.moved(offsets, root.vector)
