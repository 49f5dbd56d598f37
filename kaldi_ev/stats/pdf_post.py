"""Statistics from posteriors over pdfs: the fast path of the E step, which lists no pairs of frames and Gaussians."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from kaldi_ev.model.gmm import EXP_FLOOR, Gmm, expand
from kaldi_ev.model.voice import Voice
from kaldi_ev.native import loops
from kaldi_ev.native.rows import add_rows
from kaldi_ev.stats.moments import Stats, from_sums, transform_outer
from kaldi_ev.util.arrays import Array, compact, edges, gaussian_blocks, with_ones

_WIDTH = 16  # mixtures are padded to a multiple of this, so that few calls normalise them all


@dataclass(frozen=True)
class PdfPost:
    """Posteriors over pdfs, as entries of a `frame`, a `pdf` and a weight `mass`, sorted by pdf.

    `source` is each entry's index in the arrays that `of` was given.
    """

    frame: Array
    pdf: Array
    mass: Array
    source: Array

    @staticmethod
    def of(gmm: Gmm, frame: Array, pdf: Array, mass: Array, merge: bool = True) -> PdfPost:
        """Sort entries by pdf, and drop those whose mass is not positive.

        With `merge`, entries of one frame and pdf become one, with their summed mass and the `source` of the first.
        That needs the entries in the order of their frames, since only neighbours within a pdf are merged.
        """
        order = np.argsort(pdf.astype(np.uint16) if gmm.num_pdfs < 1 << 16 else pdf, kind="stable")
        order = order[mass[order] > 0]
        frame, pdf, mass = frame[order], pdf[order], mass[order]
        if merge and len(order):
            new = np.ones(len(order), bool)
            new[1:] = (frame[1:] != frame[:-1]) | (pdf[1:] != pdf[:-1])
            starts = np.flatnonzero(new)
            return PdfPost(frame[starts], pdf[starts], np.add.reduceat(mass, starts), order[starts])
        return PdfPost(frame, pdf, mass, order)

    def blocks(self, gmm: Gmm) -> list[PdfPost]:
        """The entries in parts, each of whole pdfs that have about one of the `gaussian_blocks` between them."""
        pdfs, _ = compact(self.pdf, gmm.num_pdfs)
        bounds = edges(gmm.sizes[pdfs])
        firsts = np.searchsorted(bounds[:-1], [block.start for block in gaussian_blocks(bounds[-1])])
        cuts = np.append(np.searchsorted(self.pdf, pdfs), len(self.pdf))[[*firsts, -1]].tolist()
        parts = (slice(start, stop) for start, stop in pairwise(cuts) if start < stop)
        return [PdfPost(self.frame[part], self.pdf[part], self.mass[part], self.source[part]) for part in parts]

    def pruned(self, least: float) -> PdfPost:
        """Fewer entries, of about the same total mass.

        Entries of mass `least` or more all stay. Of the lighter ones an even sample stays, each raised to `least`.
        """
        light = self.mass < least
        steps = np.floor(np.cumsum(self.mass * light, dtype=np.float64) / least + 0.5)
        light[1:] &= steps[1:] == steps[:-1]
        light[:1] &= steps[:1] == 0
        keep = np.flatnonzero(~light)
        return PdfPost(self.frame[keep], self.pdf[keep], np.maximum(self.mass[keep], least), self.source[keep])


def mixture_stats(gmm: Gmm, feats: Array, post: PdfPost, voice: Voice, sat_model: Gmm | None) -> tuple[Stats, float]:
    """The statistics of `feats` against `gmm`, and their total log-likelihood, given posteriors over pdfs.

    `voice`, with its transform, divides each pdf's posterior among its Gaussians. The statistics are still of the
    untransformed `feats`. The log-likelihood is under `voice`, weighted by the posteriors, and without the Jacobian.
    With `sat_model`, `Stats.outer` is made too.
    """
    scored, points = expand(voice.features(feats)), with_ones(feats)
    gaussians = gmm.gaussians_of(compact(post.pdf, gmm.num_pdfs)[0])
    count, first = np.empty(len(gaussians), np.float32), np.empty((len(gaussians), gmm.dim), np.float32)
    weighted = np.zeros((0 if sat_model is None else len(feats), gmm.dim), np.float32)
    log_like, rows = 0.0, slice(0, 0)
    for part in post.blocks(gmm):
        pdfs, place = compact(part.pdf, gmm.num_pdfs)
        rows = slice(rows.stop, rows.stop + gmm.sizes[pdfs].sum())
        table = voice.score_table(gaussians[rows])
        precisions = None if sat_model is None else sat_model.precisions_of(gaussians[rows])
        if loops.library:
            entries = part.frame, edges(gmm.sizes[pdfs])[place], gmm.sizes[part.pdf], part.mass
            sums, part_weighted, part_like = loops.sum_mixtures(table, scored, points, entries, precisions)
        else:
            sums, part_weighted, part_like = _sum_mixtures(gmm, part, table, scored, points, precisions)
        stats = from_sums(gmm, gaussians[rows], sums, None)
        count[rows], first[rows] = stats.count, stats.first
        weighted += part_weighted
        log_like += part_like
    outer = None
    if sat_model is not None:
        used, _ = compact(post.frame, len(feats))
        outer = transform_outer(feats, used, weighted[used])
    return Stats(gaussians, count, first, outer), log_like


def _sum_mixtures(
    gmm: Gmm, post: PdfPost, table: Array, scored: Array, points: Array, precisions: Array | None
) -> tuple[Array, Array, float]:
    """The sum of `points` for each row of `table`, the sum of any `precisions` for each frame, and the log-likelihood.

    Entries are sorted by pdf, so BLAS scores all of a pdf's frames at once, and sums them up again.
    """
    sizes, count = np.bincount(post.pdf, minlength=gmm.num_pdfs), len(points)
    pdfs, scored, points = np.flatnonzero(sizes), scored.take(post.frame, 0), points.take(post.frame, 0)
    sums = np.empty((len(table), gmm.dim + 1), np.float32)
    weighted = np.empty((0 if precisions is None else len(points), gmm.dim), np.float32)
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
    if precisions is not None:
        weighted = add_rows(weighted, np.arange(len(points)), np.ones(len(points)), post.frame, count)
    return sums, weighted, log_like


def _normalise(scores: Array, mass: Array) -> float:
    """Turn each column into posteriors that sum to its `mass`, in place. Gives the total log-likelihood."""
    best = scores.max(axis=0)
    scores -= best
    np.exp(np.maximum(scores, EXP_FLOOR, out=scores), out=scores)
    total = scores.sum(axis=0)
    scores *= mass / total
    return float(mass.astype(np.float64) @ (best + np.log(total)))
