"""--space=tied: eigenvoices that take little room, because neighbouring Gaussians share them.

An eigenvoice is a regression that moves all the Gaussians, plus a remainder for each pdf. See "The tied space" in
docs/methods.md.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kaldi_ev.spaces import pca
from kaldi_ev.spaces.fit_pca import speaker_components
from kaldi_ev.spaces.packed import PackedBasis
from kaldi_ev.spaces.products import Products
from kaldi_ev.spaces.references import References
from kaldi_ev.spaces.segments import Segments
from kaldi_ev.spaces.transforms import TransformSpace, mixed_regressions
from kaldi_ev.util.arrays import Array, Index, blocks, compact, with_ones
from kaldi_ev.util.progress import progress
from kaldi_ev.xform.map_solver import map_offsets, pooled


@dataclass(frozen=True)
class TiedSpace(TransformSpace):
    """A space of regressions, to which each pdf adds mean offsets that all its Gaussians share.

    `pdf_centre` (P, D) and `pdf_basis` (P, D, K) are those offsets, in standard deviations, for the centre and for the
    eigenvoices. `AdditiveSpace` describes the methods and their shapes.
    """

    pdf_centre: Array
    pdf_basis: PackedBasis

    def _pdfs(self, which: Index) -> tuple[Array, Array]:
        """The distinct pdfs of the Gaussians `which`, and each Gaussian's place among them."""
        return compact(self.gmm.pdf_of[which], self.gmm.num_pdfs)

    def centre_at(self, which: Index) -> Array:
        return super().centre_at(which) + self.pdf_centre.take(self.gmm.pdf_of[which], 0)

    def expand(self, weights: Array, which: Index) -> Array:
        pdfs, place = self._pdfs(which)
        return super().expand(weights, which) + self.pdf_basis.expand(pdfs, weights[0]).take(place, 0)

    def offsets(self, weights: Array, which: Index) -> Array:
        pdfs, place = self._pdfs(which)
        offsets = self._apply(self.centre + self._weighted(weights), which)
        offsets += (self.pdf_centre[pdfs] + self.pdf_basis.expand(pdfs, weights[0])).take(place, 0)
        return offsets

    def project(self, gaussians: Array, values: Array) -> Array:
        pdfs, place = self._pdfs(gaussians)
        _, sums = pooled(place, len(pdfs), np.ones(len(place)), values)
        return super().project(gaussians, values) + self.pdf_basis.project(pdfs, sums)

    def curvature(self, gaussians: Array, count: Array) -> Array:
        return self._products.total(gaussians, count.astype(np.float32))[None]

    def eigenvoices(self, gaussians: Array) -> Array:
        """The eigenvoices (n, D, K) of the `gaussians`, as mean offsets."""
        gmm, size = self.gmm, self.basis.shape[-1]
        moves = np.empty((len(gaussians), size, gmm.dim), np.float32)
        for label, rows in self._by_class(gaussians):
            moves[rows] = (with_ones(gmm.means[gaussians[rows]]) @ self._side_by_side[label]).reshape(-1, size, gmm.dim)
        moves /= gmm.deviations_of(gaussians)[:, None]
        moves += self.pdf_basis[gmm.pdf_of[gaussians]].swapaxes(1, 2)
        return moves.swapaxes(1, 2)

    @cached_property
    def _side_by_side(self) -> Array:
        """Each class's K regressions as one matrix (D + 1, K x D), so that one product applies them all."""
        return np.ascontiguousarray(self.basis.transpose(0, 2, 3, 1)).reshape(len(self.basis), self.gmm.dim + 1, -1)

    @cached_property
    def _products(self) -> Products:
        return Products(self.eigenvoices, self.gmm.num_gaussians, self.basis.shape[-1], np.int16)


def _remainder(references: References, speaker: int) -> Array:
    """What a speaker's regression leaves unexplained in each pdf, (P, D): a MAP estimate whose prior is no offset."""
    gmm, stats = references.store.gmm, references.store.speaker(speaker)
    guess = references.guess(stats.gaussians, slice(speaker, speaker + 1))[0]
    count, first = pooled(gmm.pdf_of[stats.gaussians], gmm.num_pdfs, stats.count, stats.centred_on(guess).first)
    return map_offsets(count, first, np.zeros_like(first), references.tau or 0.0)


def fit_tied(references: References, segments: Segments, measure: str, count: int) -> TiedSpace:
    """Fit a tied space of `count` eigenvoices to references that are made by MLLR and MAP.

    The speakers get the weights that `fit_pca` would give them, for one segment and that `measure`. An eigenvoice is
    the mean of their regressions and remainders, each times its speaker's weight.
    """
    gmm, speakers = references.store.gmm, len(references.store)
    assert references.labels is not None and references.regressions is not None
    values, coordinates = speaker_components(references, segments, measure, count)
    centre, basis = mixed_regressions(references.regressions, coordinates[:, 0])
    mixing = (with_ones(coordinates[:, 0]) / speakers).astype(np.float32)
    sums, every = np.zeros((gmm.num_pdfs, gmm.dim, count + 1), np.float32), list(blocks(speakers, pca.CHUNK // 4))
    for some in progress(every, len(every), "the eigenvoices, chunks of speakers"):
        remainders = np.stack([_remainder(references, speaker) for speaker in range(speakers)[some]])
        sums += np.tensordot(remainders, mixing[some], (0, 0))
    of_pdfs = sums[..., -1].copy(), PackedBasis.of(sums[..., :-1])
    return TiedSpace(gmm, values, coordinates, references.labels, centre, basis, *of_pdfs)
