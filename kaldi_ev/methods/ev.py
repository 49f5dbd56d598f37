"""`ev`: estimates the weights of the eigenvoices (Kuhn et al. 2000)."""

import numpy as np

from kaldi_ev.methods import kev, mled
from kaldi_ev.methods.method import EIGENVOICE_SCHEDULE, Method
from kaldi_ev.methods.method_inputs import MethodInputs
from kaldi_ev.model.voice import Voice
from kaldi_ev.spaces.base import Space
from kaldi_ev.spaces.kernel import KernelSpace
from kaldi_ev.stats.enrolled import WeightEvidence
from kaldi_ev.stats.moments import Stats
from kaldi_ev.util.arrays import Array


def extra_directions(inputs: MethodInputs, voice: Voice) -> list[mled.Direction]:
    """The basis vectors that get a weight besides the eigenvoices.

    There is one towards `voice` if an earlier method moved its means, and one along the space's centre with
    --origin-weight (Lauri, Illina and Fohr 2003, sections 4.2 and 3.1).
    """
    space = inputs.additive_space(voice)
    return [mled.towards(space, voice)] * bool(voice.shift) + [mled.outwards(space)] * inputs.options.origin_weight


def reported_weights(inputs: MethodInputs, point: mled.SpacePoint) -> Array:
    """The vector for --output=weights: the eigenvoices' weights, then any of the earlier method and of the origin.

    The eigenvoices' come one segment after another. The origin's is the whole weight of the space's centre in the
    means, so it is 1 where nothing has moved.
    """
    weights = np.append(point.weights, point.extras)
    if inputs.options.origin_weight:
        weights[-1] += 1 - point.extras[:-1].sum()
    return weights


def estimate(inputs: MethodInputs, stats: Stats, voice: Voice, earlier: WeightEvidence | None = None) -> Voice:
    """The voice at the most probable point of the eigenspace, by MLED or, in a kernel space, by gradient ascent.

    The point replaces the means of `voice`. If an earlier method moved those, they are one more direction with a weight
    of its own. The voice's `weights` are the `reported_weights`. `earlier` is as in `mled.solve`.
    """
    space = inputs.space(voice)
    if isinstance(space, KernelSpace):
        return kev.solve(inputs, space, stats, robust=False)
    directions = extra_directions(inputs, voice)
    point = mled.solve(inputs.additive_space(voice), stats, inputs.ridge(stats), directions, earlier=earlier)
    return voice.moved(point.offsets, reported_weights(inputs, point), point.gain)


METHOD = Method(
    "ev", estimate, Space, EIGENVOICE_SCHEDULE, options=("prior", "discount", "origin_weight", "kernel_normalise")
)
