"""Kernel eigenvoices (Kwok, Mak and Ho 2003): PCA under a composite Gaussian kernel.

With z a frame and d_i reference i's mean, both in standard deviations from the unadapted mean, a
Gaussian's kernel is exp(-beta |z - d_i|^2). A speaker is a mix c of the references in the kernel's
feature space, and equation 6 of the paper then reads

    log-likelihood = unadapted log-likelihood + log(sum_i c_i r_i) / (2 beta),
    r_i = exp(beta (2 z.d_i - |d_i|^2)).

That grows without bound with the length of the mix, whereas the image of any real mean has length 1. So we
divide the sum by that length, Gaussian by Gaussian. As beta goes to 0 this gives linear eigenvoices.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kaldi_ev.model.gmm import FRAME_BLOCK, expand, log_sum_mixtures
from kaldi_ev.model.tree import cluster
from kaldi_ev.spaces.base import Space
from kaldi_ev.spaces.pca import principal
from kaldi_ev.spaces.references import References
from kaldi_ev.stats.moments import GaussPost
from kaldi_ev.util.arrays import Array, Index, blocks, with_ones

KERNEL_FLOOR = 0.02
_MAX_EXPONENT = 40.0
_PREIMAGE_STEPS = 6
_LEAST_POSTERIOR = 1e-3
LEAST_SQUARE = 1e-6  # of a length, which only rounding can take to 0


def guarded_log(value: Array) -> Array:
    """The logarithm of `value`, continued below KERNEL_FLOOR so that zero and negative values stay finite.

    `value` is a speaker's kernel value as a share of the references' mean one. Some c_i are negative, so it may not be
    positive. Below the floor the logarithm is mirrored about that point: still smooth and falling, but finite, so that
    one stray frame cannot veto a speaker.
    """
    logs = np.log(np.maximum(value, 2 * KERNEL_FLOOR - value))
    return np.where(value < KERNEL_FLOOR, 2 * math.log(KERNEL_FLOOR) - logs, logs)


def _squared_distances(points: Array) -> Array:
    """The squared distances (n, N, N) between all pairs of points, within each of n sets of `points` (n, N, D)."""
    products = points @ np.ascontiguousarray(points.transpose(0, 2, 1))
    norms = np.diagonal(products, axis1=1, axis2=2)
    return np.maximum(norms[:, None] + norms[..., None] - 2 * products, 0)


@dataclass(frozen=True)
class KernelSpace(Space):
    """A space of kernel eigenvoices, with the kernel's parameter `beta`.

    `references` (G, N, D) holds the mean offsets of N reference speakers, and `mixing` (N, K) their coordinates.
    Weights w give the mix c = (1 + `mixing` w) / N. `start` (K) are the weights of the unadapted model (equation 8).
    """

    references: Array
    mixing: Array
    start: Array
    beta: float

    @cached_property
    def reach(self) -> Array:
        """The largest absolute value that each weight has among the reference speakers, (K)."""
        return np.abs(self.coordinates[:, 0]).max(axis=0)

    @cached_property
    def lengths(self) -> Array:
        """For each Gaussian, the quadratic form (G, K + 2, K + 2) that gives a mix's length in the feature space.

        With p = [weights, unadapted share, 1], the squared length is 1 + p' `lengths` p. A mix sums to 1, so the 1 can
        be taken out of each kernel value, which keeps a small beta exact.
        """
        size, count = self.mixing.shape
        mixes = np.zeros((size + 1, count + 2), np.float32)  # over the references, and last the unadapted model
        mixes[:-1] = np.c_[self.mixing, -np.ones(size), np.ones(size)] / size
        mixes[-1, -2] = 1
        out = np.empty((len(self.references), count + 2, count + 2), np.float32)
        for block in blocks(len(out), (1 << 18) // size**2):
            points = np.pad(self.references[block], ((0, 0), (0, 1), (0, 0)))
            out[block] = mixes.T @ np.expm1(-np.float32(self.beta) * _squared_distances(points)) @ mixes
        return out

    def ratios(self, feats: Array, gaussians: Array) -> Array:
        """Each reference's kernel value over the unadapted model's, (Q, N): r_i in the module's docstring.

        Row q is for the frame `feats[q]` and the Gaussian `gaussians[q]`. The exponents are clipped against overflow.
        """
        out = np.empty((len(gaussians), len(self.mixing)), np.float32)
        for block in blocks(len(gaussians), 128):
            which = gaussians[block]
            points = (feats[block] - self.gmm.means[which]) / self.gmm.deviations_of(which)
            references = self.references[which]
            out[block] = np.einsum("qnd,qnd->qn", references, 2 * points[:, None] - references)
        return np.exp(np.clip(self.beta * out, -_MAX_EXPONENT, _MAX_EXPONENT))

    def terms(self, feats: Array, post: GaussPost) -> Array:
        """The statistics that estimate the weights: a row of K + 2 for each pair of a frame and a Gaussian in `post`.

        With r the pair's `ratios`, a row has the pair's posterior, then r `mixing` / sum(r), which is B / A of equation
        5 for each eigenvoice, then 1 / mean(r) - 1, which is the like for the step from the references' centre to the
        unadapted model. Pairs with a tiny posterior are left out.
        """
        keep = post.weight > _LEAST_POSTERIOR
        ratios = self.ratios(feats[post.frame[keep]], post.gaussian[keep])
        total = ratios.sum(axis=1, keepdims=True)
        columns = [post.weight[keep, None], ratios @ self.mixing / total, len(self.mixing) / total - 1]
        return np.concatenate(columns, axis=1).astype(np.float32)


@dataclass(frozen=True)
class KernelSpeaker:
    """An adapted speaker in a kernel space: eigenvoice `weights` (K), and a share `unadapted` of the unadapted model.

    With equation 9's w0 and w, `unadapted` is w0 and `weights` are (1 - w0) w. `normalise` divides the mix by its
    length in the feature space, as the module's docstring says.
    """

    space: KernelSpace
    weights: Array
    unadapted: float = 0.0
    normalise: bool = True

    @property
    def mix(self) -> Array:
        """Each reference's share in this speaker, (N): c in the module's docstring.

        The shares add up to 1 - `unadapted`, and some may be negative.
        """
        mixing = self.space.mixing
        return ((1 - self.unadapted + mixing @ self.weights) / len(mixing)).astype(np.float32)

    @property
    def _mix_and_mean(self) -> Array:
        """Two rows (2, N), whose products with r are the speaker's sum and the references' mean."""
        return np.stack([self.mix, np.full_like(self.mix, 1 / len(self.mix))])

    @cached_property
    def _length_terms(self) -> Array:
        """What dividing by the length adds to each Gaussian's log-likelihood, (G)."""
        if not self.normalise:
            return np.zeros(self.space.gmm.num_gaussians, np.float32)
        point = np.append(self.weights, [self.unadapted, 1]).astype(np.float32)
        excess = (self.space.lengths.reshape(-1, len(point)) @ point).reshape(-1, len(point)) @ point
        return -np.log1p(np.maximum(excess, LEAST_SQUARE - 1)) / (4 * self.space.beta)

    def _log_ratio(self, mixed: Array, mean: Array) -> Array:
        """The log-likelihood gained over the unadapted model (equation 6), from the products of `_mix_and_mean`."""
        mean = np.maximum(mean, 1e-20)
        return (guarded_log((mixed + self.unadapted) / mean) + np.log(mean)) / (2 * self.space.beta)

    def gains(self, feats: Array, gaussians: Array) -> Array:
        """What the speaker adds to the unadapted log-likelihood of each frame `feats[q]` under `gaussians[q]`."""
        mixed, mean = self._mix_and_mean @ self.space.ratios(feats, gaussians).T
        return self._log_ratio(mixed, mean) + self._length_terms[gaussians]

    def likes(self, feats: Array) -> Iterator[Array]:
        """The exact log-likelihoods of all the pdfs, as a matrix (t, P) for each consecutive block of the frames."""
        space, gmm, sums = self.space, self.space.gmm, self._mix_and_mean
        for block in blocks(len(feats), 2 * FRAME_BLOCK):
            expanded, points = expand(feats[block]).T, np.ascontiguousarray(with_ones(feats[block]).T)
            out = np.empty((gmm.num_pdfs, points.shape[1]), np.float32)
            for pdfs, gaussians in gmm.tiles:
                references = space.references[gaussians]
                centres = (gmm.means[gaussians] / gmm.deviations_of(gaussians))[:, None]
                constant = -np.einsum("gnd,gnd->gn", references, references + 2 * centres)[..., None]
                slopes = 2 * references / gmm.deviations_of(gaussians)[:, None]
                rows = space.beta * np.concatenate([slopes, constant], 2)
                mixed = np.empty((len(gaussians), 2, points.shape[1]), np.float32)
                for part in blocks(len(gaussians), 4):
                    exponents = rows[part].reshape(-1, len(points)) @ points
                    if exponents.max() > _MAX_EXPONENT:
                        np.minimum(exponents, _MAX_EXPONENT, out=exponents)
                    mixed[part] = sums @ np.exp(exponents, out=exponents).reshape(-1, sums.shape[1], points.shape[1])
                scores = gmm.score_table(gaussians) @ expanded + self._log_ratio(mixed[:, 0], mixed[:, 1])
                scores += self._length_terms[gaussians, None]
                out[pdfs] = log_sum_mixtures(scores.reshape(-1, len(pdfs), points.shape[1]))
            yield out.T

    def preimage(self, which: Index) -> Array:
        """Ordinary mean offsets (n, D) that approximate this speaker, for the Gaussians `which`.

        They are those whose image in the feature space lies nearest, by the fixed-point rule of Mika et al. (1999).
        """
        references, mix, beta = self.space.references[which], self.mix, self.space.beta
        norms = np.einsum("gnd,gnd->gn", references, references)
        offsets = np.zeros((len(references), references.shape[2]), np.float32)
        for _ in range(_PREIMAGE_STEPS):
            exponents = beta * (2 * (references @ offsets[..., None])[..., 0] - norms)
            pull = mix * np.exp(np.clip(exponents, -_MAX_EXPONENT, _MAX_EXPONENT))
            total = pull.sum(axis=1, keepdims=True) + self.unadapted
            # Where the kernel value is low the rule overshoots, so there it is a short step uphill.
            step = ((pull[:, None] @ references)[:, 0] - total * offsets) / np.maximum(1.5 * total, 1)
            offsets += np.clip(step, -1, 1) * (total > 0)  # with none, the rule would run away
        return offsets


def fit_kernel(references: References, count: int, most: int | None, beta: float | None, units: str) -> KernelSpace:
    """Fit a space of at most `count` eigenvoices by kernel PCA of the references (the paper's sections 3 and 4.1).

    Every reference costs a pass over the model when decoding, so if there are more than `most`, similar ones are
    averaged down to that many. N references allow N - 1 eigenvoices. If `beta` is None, it is set from the references'
    spread. `units` say how PCA measures the speakers' distances: "means" for feature units, or "deviations".
    Likelihoods are always in deviations.
    """
    store, gmm = references.store, references.store.gmm
    group = _cluster_speakers(references, most) if most and len(store) > most else np.arange(len(store))
    averaging = (group == np.arange(group.max() + 1)[:, None]) / np.bincount(group)[:, None]
    points = np.empty((gmm.num_gaussians, len(averaging), gmm.dim), np.float32)
    for block in store.sweep("the references"):
        points[block] = np.tensordot(averaging.astype(np.float32), references.offsets(block), 1).transpose(1, 0, 2)
    sample = slice(None, None, len(points) // 1000 + 1)
    spread = points[sample].var(axis=1)
    if beta is None:  # one over the mean squared distance between references; at 1/2 a kernel is the Gaussian itself
        beta = 1 / max(2 * float(spread.sum(axis=1).mean()), 2)
    scale = np.ones(gmm.means.shape)
    if units == "means" and spread.any():  # with the same mean distance, so that beta keeps its sense
        scale = gmm.deviations * np.sqrt(spread.sum(dtype=np.float64) / (spread * gmm.variances[sample]).sum())
    gram, unadapted = np.zeros((len(averaging),) * 2), np.zeros(len(averaging))
    for block in blocks(len(points), (1 << 20) // len(gram) ** 2):
        part = points[block] * scale[block, None]
        gram += np.exp(-beta * _squared_distances(part)).sum(axis=0)
        unadapted += np.exp(-beta * np.einsum("gnd,gnd->gn", part, part)).sum(axis=0)
    values, mixing = principal(gram, min(count, len(gram) - 1))
    start = (unadapted - gram.mean(axis=1)) @ mixing / (len(gram) * np.maximum(values, 1e-12))
    return KernelSpace(gmm, values[None], mixing[group, None], points, mixing, start, beta)


def _cluster_speakers(references: References, count: int) -> Array:
    """A label (S) for each reference speaker, which puts similar speakers into at most `count` clusters."""
    gram = np.zeros((len(references.store),) * 2)
    for block in references.store.sweep("the speakers' distances"):
        flat = references.offsets(block).reshape(len(gram), -1)
        gram += flat @ flat.T
    values, coordinates = principal(gram, count)
    points = coordinates * np.sqrt(values / max(values.sum(), 1e-12))
    return cluster(points, np.ones_like(points), count)
