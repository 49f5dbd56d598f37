"""The solver that the eigenvoice methods share: MLED (Kuhn et al. 2000, equation 8), with a prior."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from kaldi_ev.model.voice import Voice
from kaldi_ev.spaces.base import AdditiveSpace
from kaldi_ev.stats.enrolled import WeightEvidence
from kaldi_ev.stats.moments import Stats
from kaldi_ev.util.arrays import Array, Index

# Under a prior, Gaussians with less than this are not worth their memory traffic.
_LEAST_COUNT, _LEAST_PRUNED_COUNT = 0.02, 0.2


def regularised_solve(matrix: Array, vector: Array, ridge: float) -> Array:
    """Solve (matrix + ridge I) x = vector, for each of a stack of systems.

    With no ridge the matrix may be singular, and a pseudo-inverse is used.
    """
    if ridge:
        return np.linalg.solve(matrix + ridge * np.eye(vector.shape[-1]), vector[..., None])[..., 0]
    scale = np.sqrt(np.maximum(np.diagonal(matrix, axis1=-2, axis2=-1), 1e-30))
    balanced = matrix / scale[..., None] / scale[..., None, :]
    return (np.linalg.pinv(balanced, 1e-6, hermitian=True) @ (vector / scale)[..., None])[..., 0] / scale


Direction = Callable[[Index], Array]  # one more basis vector, as offsets (n, D) of any Gaussians
Directions = Callable[[Array], Array]  # several of them at once, (E, n, D)


def towards(space: AdditiveSpace, voice: Voice) -> Direction:
    """The direction from the space's centre to the means of `voice`, as a function of the Gaussians."""
    return lambda which: voice.offsets(which) - space.centre_at(which)


def outwards(space: AdditiveSpace) -> Direction:
    """The direction from all-zero means to the space's centre. Going along it changes the origin's weight from 1."""
    return lambda which: space.gmm.means[which] / space.gmm.deviations_of(which) + space.centre_at(which)


@dataclass(frozen=True)
class SpacePoint:
    """A speaker in a space: the centre, plus the eigenvoices times `weights`, plus the `directions` times `extras`.

    `gain` is the rise of the auxiliary function over the unadapted model, where the solver has it at hand.
    """

    space: AdditiveSpace
    weights: Array
    directions: Sequence[Direction] = ()
    extras: Array = field(default_factory=lambda: np.zeros(0))
    gain: float | None = None

    def offsets(self, which: Index) -> Array:
        """This speaker's offsets (n, D) from the model's means, in standard deviations, for the Gaussians `which`."""
        offsets = self.space.offsets(self.weights, which)
        for extra, direction in zip(self.extras, self.directions, strict=True):
            offsets += np.float32(extra) * direction(which)
        return offsets


@dataclass(frozen=True)
class MledEquations:
    """The auxiliary function as a quadratic in the eigenvoice weights w and the extra directions' weights x.

    Its value at the space's centre is `at_centre`, and from there it rises by w.`vector` - w' `matrix` w / 2 +
    x.`slopes` - x' `lengths` x / 2 - x' `cross` w. `matrix` and `vector` are the two sides of equation 8. There are M
    segments, K eigenvoices and E extra directions.
    """

    at_centre: float
    matrix: Array  # (M, K, K)
    vector: Array  # (M, K)
    cross: Array  # (E, M, K)
    lengths: Array  # (E, E)
    slopes: Array  # (E)

    @staticmethod
    def of(
        space: AdditiveSpace, stats: Stats, directions: Sequence[Direction] = (), more: Directions | None = None
    ) -> MledEquations:
        """Sum the quadratic's coefficients from a speaker's statistics. Any `more` directions come after the others."""
        parts = (vars(MledEquations._of_block(space, part, directions, more)).values() for part in stats.blocks())
        sums: list[Any] = [sum(terms) for terms in zip(*parts, strict=True)]
        return MledEquations(*sums)

    def joined(self, earlier: WeightEvidence | None) -> MledEquations:
        """These equations with the evidence of any `earlier` speech, which has no say in the extra directions."""
        if not earlier:
            return self
        return replace(self, matrix=self.matrix + earlier.matrix, vector=self.vector + earlier.vector)

    @staticmethod
    def _of_block(
        space: AdditiveSpace, stats: Stats, directions: Sequence[Direction], more: Directions | None
    ) -> MledEquations:
        gaussians, centre = stats.gaussians, space.centre_at(stats.gaussians)
        rest = stats.centred_on(centre).first
        vector = space.project(gaussians, rest)
        ways = np.array([way(gaussians) for way in directions], np.float64).reshape(len(directions), *rest.shape)
        if more:
            ways = np.concatenate([ways, more(gaussians)]) if directions else more(gaussians)
        slopes = np.tensordot(ways, rest.astype(ways.dtype)).astype(np.float64)
        roots = np.sqrt(stats.count)[:, None].astype(ways.dtype)
        ways *= roots  # in place, since the environments make this a job's largest temporary array
        cross = np.array([space.project(gaussians, roots * way) for way in ways]).reshape(-1, *vector.shape)
        flat = ways.reshape(len(ways), rest.size)
        lengths = (flat @ flat.T).astype(np.float64)
        return MledEquations(
            stats.gain(centre), space.curvature(gaussians, stats.count), vector, cross, lengths, slopes
        )


def _heavy(stats: Stats, ridge: float) -> Stats:
    """`stats` without the Gaussians that have too few frames to matter under a prior."""
    if not ridge:
        return stats
    pruned = stats.posterior_mix.prune_posteriors and not stats.posterior_mix.ubm_weight
    return stats.select(np.flatnonzero(stats.count > (_LEAST_PRUNED_COUNT if pruned else _LEAST_COUNT)))


def evidence(space: AdditiveSpace, stats: Stats) -> WeightEvidence:
    """What `stats` say of the weights."""
    sums = MledEquations.of(space, stats)
    return WeightEvidence(sums.matrix, sums.vector)


def solve(
    space: AdditiveSpace,
    stats: Stats,
    ridge: float,
    directions: Sequence[Direction] = (),
    near: SpacePoint | None = None,
    earlier: WeightEvidence | None = None,
) -> SpacePoint:
    """The most probable point of the space, and of any extra `directions`, given a speaker's statistics.

    `ridge` weights a unit Gaussian prior on all the weights, which is centred on `near`, or else on the space's centre.
    With 0 the estimate is by maximum likelihood. Otherwise Gaussians with a small fraction of a frame are left out. The
    point has a `gain` only if there are no `directions`. `near` must have an extra weight for each direction. `earlier`
    is from other speech of the speaker's.
    """
    sums = MledEquations.of(space, _heavy(stats, ridge), directions)
    weights, extras = _solution(sums.joined(earlier), ridge, near)
    if directions:
        return SpacePoint(space, weights, directions, extras)
    gain = np.vdot(sums.vector - (sums.matrix @ weights[..., None])[..., 0] / 2, weights)
    return SpacePoint(space, weights, gain=sums.at_centre + float(gain))


def solve_with(
    more: Directions,
    space: AdditiveSpace,
    stats: Stats,
    ridge: float,
    directions: Sequence[Direction],
    earlier: WeightEvidence | None = None,
) -> tuple[SpacePoint, Array]:
    """As `solve`, with `more` directions that are no part of the point. Their weights are the second result."""
    sums = MledEquations.of(space, _heavy(stats, ridge), directions, more)
    weights, extras = _solution(sums.joined(earlier), ridge)
    return SpacePoint(space, weights, directions, extras[: len(directions)]), extras[len(directions) :]


def _solution(sums: MledEquations, ridge: float, near: SpacePoint | None = None) -> tuple[Array, Array]:
    """The weights of the eigenvoices, and those of the extra directions, at the top of the quadratic and the prior."""
    weights = regularised_solve(sums.matrix, sums.vector + ridge * near.weights if near else sums.vector, ridge)
    if not len(sums.slopes):
        return weights, sums.slopes
    # The extra weights couple the segments. Eliminating the others leaves one equation for each.
    responses = np.array([regularised_solve(sums.matrix, cross, ridge) for cross in sums.cross])
    curvature = sums.lengths + ridge * np.eye(len(sums.slopes)) - np.einsum("emk,fmk->ef", sums.cross, responses)
    slopes = sums.slopes - np.tensordot(sums.cross, weights) + (ridge * near.extras if near else 0)
    scale = np.sqrt(np.maximum(np.diag(sums.lengths), 1e-30))
    values, vectors = np.linalg.eigh(curvature / np.outer(scale, scale))
    new = vectors[:, values > 1e-5]  # what the eigenvoices span already gets no weight
    extras = new @ (new.T @ (slopes / scale) / values[values > 1e-5]) / scale
    return weights - np.tensordot(extras, responses, 1), extras
