"""The acoustic model as flat arrays, and the likelihoods of all its pdfs."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.native import loops, score_loops
from kaldi_ev.util.arrays import (
    ALL,
    Array,
    Index,
    blocks,
    by_blocks,
    edges,
    even_blocks,
    gaussian_blocks,
    numbers,
    ranges,
    whole_numbers,
)

FRAME_BLOCK = 512
_TILE_GAUSSIANS = 192  # with FRAME_BLOCK, a tile of scores that stays in the processor's cache
MAX_FEATURE = 1e8  # squares and their sums must stay within single precision
LOG_ZERO = -1e10
EXP_FLOOR = -60.0  # exp() of less gives denormal numbers further on, which are slow


def expand(feats: Array) -> Array:
    """Each frame x as [x, x^2, 1], (T, 2D + 1). A Gaussian's log-likelihood is linear in that vector.

    The result is in single precision, whatever `feats` are in.
    """
    dim = feats.shape[1]
    out = np.empty((len(feats), 2 * dim + 1), np.float32)
    out[:, :dim] = feats
    np.square(feats, out=out[:, dim:-1])
    out[:, -1] = 1
    return out


class Gmm:
    """An acoustic model of G diagonal Gaussians: `weights` (G), `means` and `variances` (G, D).

    The first `sizes[0]` of them make pdf 0, the next `sizes[1]` pdf 1, and so on. `starts` (P + 1) has each pdf's first
    Gaussian, and then G. Arrays that make no such model raise KaldiEvError. The three arrays are held in single
    precision, and are not copied if they are in it already, so do not change them afterwards.
    """

    def __init__(self, weights: ArrayLike, means: ArrayLike, variances: ArrayLike, sizes: ArrayLike) -> None:
        self.weights = numbers(weights, "the weights")
        self.means = numbers(means, "the means")
        self.variances = numbers(variances, "the variances")
        self.sizes = whole_numbers(sizes, "the sizes of the pdfs")
        self.starts = edges(self.sizes)
        count = int(self.starts[-1])
        shapes = self.weights.shape, self.means.shape, self.variances.shape
        if self.means.ndim != 2 or shapes != ((count,), *[(count, self.means.shape[1])] * 2):
            raise KaldiEvError(f"weights, means and variances of shapes {shapes} are not {count} Gaussians")
        if not self.means.size or self.sizes.min() < 1 or not self.variances.min() > 0:
            raise KaldiEvError("every pdf needs a Gaussian, and every variance must be positive")
        is_finite = all(np.isfinite(array).all() for array in (self.weights, self.means, self.variances))
        if not is_finite or self.weights.min() < 0:
            raise KaldiEvError("the Gaussians hold NaN, infinity or a negative weight")
        self.num_gaussians, self.dim = self.means.shape
        self.num_pdfs = len(self.sizes)

    def with_variances(self, variances: Array) -> Gmm:
        """A new model with these `variances` (G, D), and the same weights and means."""
        return Gmm(self.weights, self.means, variances, self.sizes)

    def scaled(self, factors: Array) -> Gmm:
        """A model whose variances are these times the positive `factors` (P, D) of their pdfs. It is quick to make."""
        scaled = copy.copy(self)
        for name in ("centre_and_whitening", "fingerprint"):
            vars(scaled).pop(name, None)
        scaled.variances = factors.take(self.pdf_of, 0)
        scaled.variances *= self.variances
        scaled.log_peaks = self.log_peaks - 0.5 * np.log(factors).sum(axis=1)[self.pdf_of]
        return scaled

    def frames(self, feats: ArrayLike) -> Array:
        """A caller's features, checked, as an array (T, D) in single precision."""
        frames = numbers(feats, "the features")
        if frames.ndim != 2 or frames.shape[1] != self.dim:
            raise KaldiEvError(f"the features have the shape {frames.shape}, and the model needs (frames, {self.dim})")
        if not (np.abs(frames) < MAX_FEATURE).all():
            raise KaldiEvError("the features hold NaN, infinity or huge values")
        return frames

    @property
    def deviations(self) -> Array:
        """The standard deviations, (G, D). They are computed anew each time, so for some use `deviations_of`."""
        return np.sqrt(self.variances)

    def deviations_of(self, which: Index) -> Array:
        """The standard deviations (n, D) of the Gaussians `which`."""
        return np.sqrt(self.variances[which])

    def precisions_of(self, gaussians: Array) -> Array:
        """The inverse variances (n, D) of the `gaussians`."""
        rows = self.variances.take(gaussians, 0)
        return np.reciprocal(rows, out=rows)

    @cached_property
    def gaussians(self) -> Array:
        """The Gaussians' numbers, from 0 to G - 1. Indexed with a slice, it turns that into an array."""
        return np.arange(self.num_gaussians, dtype=np.int32)

    @cached_property
    def pdf_of(self) -> Array:
        """The pdf-id of each Gaussian, (G)."""
        return np.repeat(np.arange(self.num_pdfs), self.sizes)

    @cached_property
    def log_weights(self) -> Array:
        """The logarithms of the mixture weights, (G), with LOG_ZERO for a weight of 0."""
        with np.errstate(divide="ignore"):
            return np.maximum(np.log(self.weights), LOG_ZERO)

    @cached_property
    def log_peaks(self) -> Array:
        """Each Gaussian's weighted log-density at its own mean, (G)."""
        volumes = by_blocks(lambda block: np.log(2 * np.pi * self.variances[block]).sum(axis=1), self.num_gaussians)
        return self.log_weights - 0.5 * volumes

    @cached_property
    def centre_and_whitening(self) -> tuple[Array, Array]:
        """The mean (D) of all the model's speech, and the matrix (D, D) that gives that speech unit covariance.

        A pdf counts by its number of Gaussians, since Kaldi gives more to busier ones.
        """
        shares = self.weights.astype(np.float64) * self.sizes[self.pdf_of] + 1e-12
        shares /= shares.sum()
        parts = list(gaussian_blocks(self.num_gaussians))
        centre = np.sum([shares[part] @ self.means[part] for part in parts], axis=0)
        covariance = np.zeros((self.dim, self.dim))
        for part in parts:
            offsets = self.means[part] - centre
            covariance += (offsets.T * shares[part]) @ offsets + np.diag(shares[part] @ self.variances[part])
        return centre, np.linalg.inv(np.linalg.cholesky(covariance))

    def moved(self, offsets: Array, which: Index = ALL) -> Array:
        """The means (n, D), in feature units, of the Gaussians `which` when moved by `offsets` standard deviations."""
        return self.means[which] + self.deviations_of(which) * offsets

    def score_table(self, which: Index = ALL, offsets: Array | None = None, widened: Gmm | None = None) -> Array:
        """A new row (2D + 1) for each of the Gaussians `which`, whose product with `expand(x)` scores the frame x.

        The score is the log-likelihood with the mixture weight. `offsets` (n, D) move the means, as in `moved`. With
        `widened`, the Gaussians are scored with that model's variances.
        """
        gaussians, shape = self.gaussians[which], widened or self
        if loops.library:
            return loops.score_rows(self.means, self.variances, gaussians, offsets, shape.variances, shape.log_peaks)
        means = self.means[which] if offsets is None else self.moved(offsets, which)
        precisions = 1 / shape.variances[which]
        table = np.empty((len(means), 2 * self.dim + 1), np.float32)
        table[:, : self.dim] = linear = means * precisions
        table[:, self.dim : -1] = -0.5 * precisions
        table[:, -1] = shape.log_peaks[which] - 0.5 * np.einsum("gd,gd->g", linear, means)
        return table

    @cached_property
    def tiles(self) -> list[tuple[Array, Array]]:
        """The model in groups that can be scored as one block: pairs of some pdf-ids, and their Gaussians' numbers.

        The pdfs of a group are of one size. Every pdf's first Gaussian comes first, then every pdf's second, and so on.
        """
        tiles = []
        for size in np.unique(self.sizes).tolist():
            same = np.flatnonzero(self.sizes == size)
            for part in blocks(len(same), _TILE_GAUSSIANS // size):
                pdfs = same[part]
                tiles.append((pdfs, (self.starts[pdfs] + np.arange(size)[:, None]).ravel()))
        return tiles

    def gaussians_of(self, pdfs: Array) -> Array:
        """The numbers of the Gaussians that make up the `pdfs`, one pdf after another."""
        return ranges(self.starts[pdfs], self.sizes[pdfs])

    @cached_property
    def fingerprint(self) -> Array:
        """A small array (4, 2D + 1) that identifies the model: projections of its means, variances and sizes.

        Unlike a hash, it survives a copy to text or to double.
        """
        total = np.zeros((4, 2 * self.dim + 1))
        for block in gaussian_blocks(self.num_gaussians):
            waves = np.cos(np.outer([0.0, 0.7, 1.9, 2.6], self.gaussians[block]))
            sizes = self.sizes[self.pdf_of[block], None]
            total += waves @ np.c_[self.means[block] / self.deviations_of(block), np.log(self.variances[block]), sizes]
        return total / self.num_gaussians**0.5

    def matches(self, fingerprint: Array) -> bool:
        """Whether `fingerprint` is this model's, up to rounding."""
        return same_model(self.fingerprint, fingerprint)


def same_model(one: Array, other: Array) -> bool:
    """Whether two `Gmm.fingerprint`s agree, up to rounding."""
    return one.shape == other.shape and np.allclose(one, other, rtol=1e-5, atol=1e-3)


def log_sum_mixtures(scores: Array) -> Array:
    """The log of the summed exponentials of `scores` along the first axis. `scores` is overwritten."""
    if len(scores) == 1:
        return scores[0]
    best = scores.max(axis=0)
    scores -= best
    np.maximum(scores, EXP_FLOOR, out=scores)
    total = np.exp(scores, out=scores).sum(axis=0)
    return np.log(total, out=total) + best


class PdfScorer:
    """Computes the log-likelihoods of every pdf of `gmm`, from a `score_table` of all its Gaussians."""

    def __init__(self, gmm: Gmm, table: Array) -> None:
        self._gmm, self._table = gmm, table

    def __call__(self, feats: Array) -> Iterator[Array]:
        """Yield the log-likelihoods (t, P) for each consecutive block of the frames `feats` (T, D).

        Each block is a new array. The features are not checked: `Gmm.frames` does that.
        """
        for block in even_blocks(len(feats), FRAME_BLOCK):
            frames = expand(feats[block])
            if loops.library:
                yield score_loops.score_pdfs(self._table, self._gmm.starts, frames)
            else:
                yield self._by_tiles(frames)

    @cached_property
    def _tiles(self) -> list[tuple[Array, Array]]:
        return [(pdfs, self._table[gaussians]) for pdfs, gaussians in self._gmm.tiles]

    def _by_tiles(self, expanded: Array) -> Array:
        frames, out = np.ascontiguousarray(expanded.T), np.empty((self._gmm.num_pdfs, len(expanded)), np.float32)
        for pdfs, rows in self._tiles:
            out[pdfs] = log_sum_mixtures((rows @ frames).reshape(-1, len(pdfs), len(expanded)))
        return out.T
