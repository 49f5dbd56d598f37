"""`rsw`: reference speaker weighting (Hazen and Glass 1997), with the references as the space holds them."""

from __future__ import annotations

import numpy as np

from kaldi_ev.methods.method import Method, Setup
from kaldi_ev.methods.mled import Point, equations
from kaldi_ev.model.voice import Voice
from kaldi_ev.spaces.base import AdditiveSpace
from kaldi_ev.stats.moments import Stats


def estimate(setup: Setup, stats: Stats, voice: Voice) -> Voice:
    """The likeliest mix of the reference speakers with weights that are not negative and sum to one."""
    from scipy.optimize import nnls

    space = setup.additive_space(voice)
    matrix, vector = equations(space, stats, space.centre_at(stats.gaussians))
    values, vectors = np.linalg.eigh(matrix + max(setup.ridge(stats), 1e-6) * np.eye(vector.shape[1]))
    roots = np.sqrt(np.maximum(values, 1e-6))
    # After whitening, the task is the point of the references' hull nearest to the unconstrained optimum.
    best = np.einsum("mkj,mk->mj", vectors, vector) / roots
    corners = (np.einsum("mkj,smk->smj", vectors, space.coordinates) * roots - best).reshape(-1, best.size).T
    system = np.vstack([corners / max(np.abs(corners).max(), 1e-12), np.ones(corners.shape[1])])
    mix = nnls(system, np.eye(len(system))[-1], maxiter=50 * system.shape[1])[0]
    mix /= mix.sum()
    return voice.moved(Point(space, np.tensordot(mix, space.coordinates, 1)).offsets, mix)


METHOD = Method("rsw", estimate, AdditiveSpace)
