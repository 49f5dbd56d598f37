"""The solver that the eigenvoice methods share: MLED (Kuhn et al. 2000, equation 8), with a prior."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kaldi_ev.model.voice import Voice
from kaldi_ev.spaces.base import AdditiveSpace
from kaldi_ev.stats.moments import Stats
from kaldi_ev.util.arrays import Array, Index

# Under a prior, Gaussians with less than this are not worth their memory traffic.
_LEAST_COUNT, _LEAST_PRUNED_COUNT = 0.02, 0.2


def regularised_solve(matrix: Array, vector: Array, ridge: float) -> Array:
    """(matrix + ridge I)^-1 vector, over leading axes. With no ridge, the shortest of the solutions."""
    if ridge:
        return np.linalg.solve(matrix + ridge * np.eye(vector.shape[-1]), vector[..., None])[..., 0]
    scale = np.sqrt(np.maximum(np.diagonal(matrix, axis1=-2, axis2=-1), 1e-30))
    balanced = matrix / scale[..., None] / scale[..., None, :]
    return (np.linalg.pinv(balanced, 1e-6, hermitian=True) @ (vector / scale)[..., None])[..., 0] / scale


@dataclass(frozen=True)
class Point:
    """A speaker: the space's centre, plus V `weights`, plus `extra` times the way from the centre to `anchor`."""

    space: AdditiveSpace
    weights: Array
    anchor: Voice | None = None
    extra: float = 0.0
    gain: float | None = None

    def offsets(self, which: Index) -> Array:
        offsets = self.space.offsets(self.weights, which)
        if self.anchor:
            offsets += np.float32(self.extra) * (self.anchor.offsets(which) - self.space.centre_at(which))
        return offsets

    @property
    def vector(self) -> Array:
        return np.append(self.weights, self.extra) if self.anchor else self.weights.ravel()


def equations(space: AdditiveSpace, stats: Stats, centre: Array) -> tuple[Array, Array]:
    """The two sides of equation 8, (M, K, K) and (M, K). `centre` is the space's, at the Gaussians seen."""
    rest = stats.centred_on(centre)
    return space.curvature(stats.gaussians, stats.count), space.project(stats.gaussians, rest.first)


def solve(
    space: AdditiveSpace,
    stats: Stats,
    ridge: float,
    anchor: Voice | None = None,
    near: Point | None = None,
    bounded: bool = False,
) -> Point:
    """The most probable point. The prior is centred on `near`, or on the centre; `bounded` keeps extra in [0, 1]."""
    if ridge:
        pruned = stats.origin.prune_posteriors and not stats.origin.ubm_weight
        stats = stats.select(np.flatnonzero(stats.count > (_LEAST_PRUNED_COUNT if pruned else _LEAST_COUNT)))
    centre = space.centre_at(stats.gaussians)
    matrix, vector = equations(space, stats, centre)
    weights = regularised_solve(matrix, vector + ridge * near.weights if near else vector, ridge)
    if anchor is None:
        gain = np.vdot(vector - (matrix @ weights[..., None])[..., 0] / 2, weights)
        return Point(space, weights, gain=stats.gain(centre) + float(gain))
    # The extra weight couples the segments. Eliminating the others leaves one equation for it.
    way = anchor.offsets(stats.gaussians) - centre
    weighted = stats.count[:, None] * way
    cross = space.project(stats.gaussians, weighted)
    response = regularised_solve(matrix, cross, ridge)
    length = np.vdot(weighted, way)
    curvature = length + ridge - np.vdot(cross, response)
    slope = np.vdot(stats.centred_on(centre).first, way) - np.vdot(cross, weights) + ridge * (near.extra if near else 0)
    extra = float(slope / curvature) if curvature > 1e-5 * length else 0.0
    if bounded:
        extra = min(max(extra, 0.0), 1.0)
    return Point(space, weights - extra * response, anchor, extra)
