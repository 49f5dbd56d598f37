"""Statistics from posteriors over pdfs, with two small matrix products for each pdf in use.

This is the fast path of the E step. Sorting the entries by pdf lets BLAS score all of a pdf's frames
at once, and sum them up again, without ever listing the pairs of a frame and a Gaussian.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kaldi_ev.model.gmm import EXP_FLOOR, Gmm, expand
from kaldi_ev.model.voice import Voice
from kaldi_ev.stats.moments import Stats, from_sums, transform_outer
from kaldi_ev.util.arrays import Array, edges, with_ones

_WIDTH = 16  # mixtures are padded to a multiple of this, so that few calls normalise them all


@dataclass(frozen=True)
class PdfPost:
    """Weighted pairs of a frame and a pdf, ordered by pdf. `source` is each one's place in the input."""

    frame: Array
    pdf: Array
    mass: Array
    source: Array

    @staticmethod
    def of(gmm: Gmm, frame: Array, pdf: Array, mass: Array, merge: bool = True) -> PdfPost:
        """From entries in frame order. With `merge`, those of one frame and one pdf become one."""
        order = np.argsort(pdf.astype(np.uint16) if gmm.num_pdfs < 1 << 16 else pdf, kind="stable")
        order = order[mass[order] > 0]
        frame, pdf, mass = frame[order], pdf[order], mass[order]
        if merge and len(order):
            new = np.ones(len(order), bool)
            new[1:] = (frame[1:] != frame[:-1]) | (pdf[1:] != pdf[:-1])
            starts = np.flatnonzero(new)
            return PdfPost(frame[starts], pdf[starts], np.add.reduceat(mass, starts), order[starts])
        return PdfPost(frame, pdf, mass, order)

    def pruned(self, least: float) -> PdfPost:
        """Entries lighter than `least` give way to an even sample of them that has the same mass."""
        light = self.mass < least
        steps = np.floor(np.cumsum(self.mass * light, dtype=np.float64) / least + 0.5)
        light[1:] &= steps[1:] == steps[:-1]
        light[:1] &= steps[:1] == 0
        keep = np.flatnonzero(~light)
        return PdfPost(self.frame[keep], self.pdf[keep], np.maximum(self.mass[keep], least), self.source[keep])


def mixture_stats(gmm: Gmm, feats: Array, post: PdfPost, voice: Voice, final_model: Gmm | None) -> tuple[Stats, float]:
    """Statistics against `gmm` with the Gaussian posteriors of `voice`, and their log-likelihood."""
    sizes = np.bincount(post.pdf, minlength=gmm.num_pdfs)
    pdfs = np.flatnonzero(sizes)
    gaussians = gmm.gaussians_of(pdfs)
    table = voice.score_table(gaussians)
    scored = expand(voice.features(feats)).take(post.frame, 0)
    points = with_ones(feats).take(post.frame, 0)
    sums = np.empty((len(gaussians), gmm.dim + 1), np.float32)
    precisions = None if final_model is None else 1 / final_model.variances[gaussians]
    weighted = np.empty((0 if final_model is None else len(points), gmm.dim), np.float32)

    rows, columns = edges(gmm.sizes[pdfs]), edges(sizes[pdfs])
    widths = -(-gmm.sizes[pdfs] // _WIDTH)
    log_like = 0.0
    for width in set(widths.tolist()):
        members = np.flatnonzero(widths == width)
        places = edges(sizes[pdfs[members]])
        posteriors = np.full((gmm.sizes[pdfs[members]].max(), places[-1]), -np.inf, np.float32)
        bounds = (
            rows[members],
            rows[members + 1],
            columns[members],
            columns[members + 1],
            places[:-1],
            places[1:],
        )
        work = [
            (slice(a, b), slice(c, d), posteriors[: b - a, e:f]) for a, b, c, d, e, f in np.stack(bounds, 1).tolist()
        ]
        for mixture, frames, part in work:
            np.matmul(table[mixture], scored[frames].T, part)
        log_like += _normalise(posteriors, post.mass[np.repeat(widths == width, sizes[pdfs])])
        for mixture, frames, part in work:
            np.matmul(part, points[frames], sums[mixture])
            if precisions is not None:
                np.matmul(part.T, precisions[mixture], weighted[frames])
    outer = None if final_model is None else transform_outer(feats, *_by_frame(post.frame, weighted))
    return from_sums(gmm, gaussians, sums, outer), log_like


def _normalise(scores: Array, mass: Array) -> float:
    """Turn each column into posteriors that sum to its `mass`, in place. Gives the total log-likelihood."""
    best = scores.max(axis=0)
    scores -= best
    np.exp(np.maximum(scores, EXP_FLOOR, out=scores), out=scores)
    total = scores.sum(axis=0)
    scores *= mass / total
    return float(mass.astype(np.float64) @ (best + np.log(total)))


def _by_frame(frame: Array, values: Array) -> tuple[Array, Array]:
    """The distinct frames, and the sum of `values` (E, D) for each."""
    order = np.argsort(frame, kind="stable")
    frames, starts, counts = np.unique(frame[order], return_index=True, return_counts=True)
    sums = values[order[starts]]
    for rank in range(1, int(counts.max(initial=0))):
        more = np.flatnonzero(counts > rank)
        sums[more] += values[order[starts[more] + rank]]
    return frames, sums
