"""`rsw`: reference speaker weighting (Hazen and Glass 1997), with the references as the space holds them."""

from __future__ import annotations

import numpy as np

from kaldi_ev.methods import mled
from kaldi_ev.methods.method import Method, Setup
from kaldi_ev.model.voice import Voice
from kaldi_ev.spaces.base import AdditiveSpace
from kaldi_ev.stats.moments import Stats
from kaldi_ev.util.arrays import Array


def _convex(curvature: Array, slope: Array) -> Array:
    """The maximum of slope.m - m' curvature m / 2 over the m that are not negative and sum to one."""
    from scipy.optimize import nnls

    # After whitening, the task is the point of the references' hull nearest to the unconstrained optimum.
    values, vectors = np.linalg.eigh(curvature)
    real = values > 1e-10 * values[-1]
    roots, vectors = np.sqrt(values[real])[:, None], vectors[:, real].T
    corners = roots * vectors - vectors @ slope[:, None] / roots
    system = np.vstack([corners / np.abs(corners).max(initial=1e-12), np.ones(len(slope))])
    mix = nnls(system, np.eye(len(system))[-1], maxiter=50 * len(slope))[0]
    return mix / mix.sum()


def estimate(setup: Setup, stats: Stats, voice: Voice) -> Voice:
    """The likeliest mix of the reference speakers. The means that an earlier method moved are one more, the last.

    Free weights are Kuhn et al.'s (2000, section III-D). Their sum scales the origin.
    """
    space, ridge = setup.additive_space(voice), max(setup.ridge(stats), 1e-6)
    chained, free = bool(voice.shift), setup.options.rsw_weights == "free"
    directions = [mled.towards(space, voice)] * chained + [mled.outwards(space)] * free
    sums = mled.Equations.of(space, stats, directions)
    # Each reference's weights and extras. The mix is found as a step from `even`, which gives the centre.
    points = np.pad(space.coordinates, ((0, int(chained)), (0, 0), (0, 0)))
    extras = np.ones((len(points), len(directions)))
    extras[:-1, : int(chained)] = 0
    flat, coupling = points.reshape(len(points), -1), np.tensordot(points, sums.cross, ((1, 2), (1, 2))) @ extras.T
    curvature = (points.transpose(1, 0, 2) @ sums.matrix).transpose(1, 0, 2).reshape(flat.shape) @ flat.T
    curvature += ridge * flat @ flat.T + coupling + coupling.T
    curvature += extras @ (sums.lengths + ridge * np.eye(len(directions))) @ extras.T
    slope = flat @ sums.vector.ravel() + extras @ sums.slopes
    even = np.pad(np.full(len(space.coordinates), 1 / len(space.coordinates)), (0, int(chained)))
    mix = even + np.linalg.pinv(curvature, 1e-10, hermitian=True) @ slope if free else _convex(curvature, slope)
    point = mled.Point(space, np.tensordot(mix, points, 1), directions, (mix - even) @ extras)
    return voice.moved(point.offsets, mix)


METHOD = Method("rsw", estimate, AdditiveSpace)
