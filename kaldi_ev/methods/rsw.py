"""`rsw`: mixes the training speakers, as the space holds them (Hazen and Glass 1997)."""

import numpy as np

from kaldi_ev.methods import mled
from kaldi_ev.methods.method import EIGENVOICE_SCHEDULE, Method
from kaldi_ev.methods.method_inputs import MethodInputs
from kaldi_ev.model.voice import Voice
from kaldi_ev.spaces.base import AdditiveSpace
from kaldi_ev.stats.moments import Stats
from kaldi_ev.util.arrays import Array


def _convex(axes: Array, curvature: Array, slope: Array) -> Array:
    """The convex mix m that maximises slope.x - x' curvature x / 2, where x = m `axes`."""
    from scipy.optimize import nnls

    # After whitening, the task is the point of the references' hull nearest to the unconstrained optimum.
    values, vectors = np.linalg.eigh(curvature)
    real = values > 1e-10 * values[-1]
    roots, vectors = np.sqrt(values[real])[:, None], vectors[:, real].T
    corners = roots * vectors @ axes.T - vectors @ slope[:, None] / roots
    system = np.vstack([corners / np.abs(corners).max(initial=1e-12), np.ones(len(axes))])
    mix = nnls(system, np.eye(len(system))[-1], maxiter=50 * len(axes))[0]
    return mix / mix.sum()


def estimate(inputs: MethodInputs, stats: Stats, voice: Voice) -> Voice:
    """The voice that is the likeliest weighted mix of the reference speakers. Its `weights` are the mix.

    The references are as the eigenvoices represent them, and the eigenvoice weights' prior applies unless
    --prior=false. Means that an earlier method moved are one more reference, the last. The mix is convex by default.
    With --rsw-weights=free it is that of Kuhn et al. (2000, section III-D), and its sum scales the origin.
    """
    space, ridge = inputs.additive_space(voice), max(inputs.ridge(stats), 1e-6)
    chained, free = bool(voice.shift), inputs.options.rsw_weights == "free"
    directions = [mled.towards(space, voice)] * chained + [mled.outwards(space)] * free
    sums = mled.MledEquations.of(space, stats, directions)
    # Each reference's weights and extras. The mix is found as a step from `even`, which gives the centre.
    points = np.pad(space.coordinates, ((0, int(chained)), (0, 0), (0, 0)))
    extras = np.ones((len(points), len(directions)))
    extras[:-1, : int(chained)] = 0
    # Few directions of the mix change the model, so the equations are set up along those `axes` alone.
    axes = np.linalg.svd(np.c_[points.reshape(len(points), -1), extras], full_matrices=False)[0]
    steps, more = np.tensordot(axes, points, (0, 0)), axes.T @ extras
    flat, coupling = steps.reshape(len(steps), -1), np.tensordot(steps, sums.cross, ((1, 2), (1, 2))) @ more.T
    curvature = (steps.transpose(1, 0, 2) @ sums.matrix).transpose(1, 0, 2).reshape(flat.shape) @ flat.T
    curvature += ridge * flat @ flat.T + coupling + coupling.T
    curvature += more @ (sums.lengths + ridge * np.eye(len(directions))) @ more.T
    slope = flat @ sums.vector.ravel() + more @ sums.slopes
    even = np.pad(np.full(len(space.coordinates), 1 / len(space.coordinates)), (0, int(chained)))
    if free:
        mix = even + axes @ np.linalg.pinv(curvature, 1e-10, hermitian=True) @ slope
    else:
        mix = _convex(axes, curvature, slope)
    point = mled.SpacePoint(space, np.tensordot(mix, points, 1), directions, (mix - even) @ extras)
    return voice.moved(point.offsets, mix)


METHOD = Method("rsw", estimate, AdditiveSpace, EIGENVOICE_SCHEDULE, options=("prior", "discount", "rsw_weights"))
