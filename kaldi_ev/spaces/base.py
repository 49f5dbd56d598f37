"""What the methods need from a space whose speakers are sums of eigenvoices."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

from kaldi_ev.model.gmm import Gmm
from kaldi_ev.util.arrays import Array, Index


@dataclass(frozen=True)
class Space:
    """`eigenvalues` is (M, K) and `coordinates`, the reference speakers' weights, (S, M, K).

    M is the number of segments: 1 unless the space is segmented. Weights are scaled so that they
    have unit variance over the reference speakers.
    """

    gmm: Gmm
    eigenvalues: Array
    coordinates: Array


@dataclass(frozen=True)
class AdditiveSpace(Space, ABC):
    """A speaker's mean offsets, in standard deviations, are a centre plus V w."""

    @abstractmethod
    def centre_at(self, which: Index) -> Array:
        """The centre's offsets, (n, D)."""

    @abstractmethod
    def expand(self, weights: Array, which: Index) -> Array:
        """V w, (n, D), for `weights` (M, K)."""

    @abstractmethod
    def project(self, gaussians: Array, values: Array) -> Array:
        """V' values, (M, K), for `values` (n, D)."""

    @abstractmethod
    def curvature(self, gaussians: Array, count: Array) -> Array:
        """V' diag(count) V, (M, K, K)."""

    def offsets(self, weights: Array, which: Index) -> Array:
        return self.centre_at(which) + self.expand(weights, which)
