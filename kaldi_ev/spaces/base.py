"""The interface between the adaptation methods and the spaces of eigenvoices."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from kaldi_ev.model.gmm import Gmm
from kaldi_ev.util.arrays import Array, Index


@dataclass(frozen=True)
class Space:
    """A space of K eigenvoices over the Gaussians of `gmm`.

    `eigenvalues` (M, K) is the reference speakers' variance along each eigenvoice, and `coordinates` (S, M, K) is each
    reference speaker's weights. M is the number of segments: 1 unless the space is segmented. Weights are scaled so
    that they have unit variance over the reference speakers.
    """

    gmm: Gmm
    eigenvalues: Array
    coordinates: Array


@dataclass(frozen=True)
class AdditiveSpace(Space, ABC):
    """A space in which a speaker's mean offsets are a centre plus V w, for eigenvoices V and weights w.

    Offsets are in standard deviations. `project` and `curvature` give the two sums that the estimate of w needs
    (docs/auto.md, "Stage 1").
    """

    @abstractmethod
    def centre_at(self, which: Index) -> Array:
        """The mean offsets (n, D) of the space's centre, for the Gaussians `which`."""

    @abstractmethod
    def expand(self, weights: Array, which: Index) -> Array:
        """V w: the mean offsets (n, D) that `weights` (M, K) add to the centre, for the Gaussians `which`."""

    @abstractmethod
    def project(self, gaussians: Array, values: Array) -> Array:
        """V' values: the dot product of each eigenvoice with `values` (n, D), a row for each Gaussian. Gives (M, K)."""

    @abstractmethod
    def curvature(self, gaussians: Array, count: Array) -> Array:
        """V' diag(count) V: the matrices (M, K, K) of the weights' normal equations, for occupancies `count` (n)."""

    def offsets(self, weights: Array, which: Index) -> Array:
        """The mean offsets (n, D) of the speaker with `weights` (M, K), for the Gaussians `which`."""
        return self.centre_at(which) + self.expand(weights, which)
