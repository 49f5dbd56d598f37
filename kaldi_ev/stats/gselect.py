"""Gaussian selection, and Gaussian posteriors over what it selects."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from kaldi_ev.model.gmm import EXP_FLOOR, FRAME_BLOCK, Gmm, expand
from kaldi_ev.model.shortlist import is_large, merged_pdfs, rough_scores
from kaldi_ev.native import loops, score_loops
from kaldi_ev.native.rows import dot_rows
from kaldi_ev.stats.moments import GaussPost
from kaldi_ev.tuning import GSELECT_BEAM, GSELECT_COUNT, GSELECT_SHORTLIST_SHARE
from kaldi_ev.util.arrays import Array, blocks, compact, edges, even_blocks, ranges

_NEGLIGIBLE = 1e-7  # of a group's weight: below single precision


def best_gaussians(table: Array, expanded: Array) -> tuple[Array, Array]:
    """Select each frame's likeliest Gaussians. Returns how many each frame keeps, and their numbers.

    A frame keeps at most GSELECT_COUNT, within GSELECT_BEAM of its best log-likelihood. The numbers are in one flat
    array, frame after frame, with the best first. `table` is a `Gmm.score_table`, and `expanded` has the frames after
    `gmm.expand`.
    """
    if loops.library:
        return score_loops.select_gaussians(table, expanded, GSELECT_COUNT, GSELECT_BEAM)
    return _joined(_best_of(expanded[block] @ table.T) for block in _numpy_blocks(table, expanded))


def best_shortlisted_gaussians(gmm: Gmm, table: Array, merged: Array, expanded: Array) -> tuple[Array, Array]:
    """As `best_gaussians`, but only from the pdfs that score best under `merged`, the `shortlist.merged_pdfs`."""

    def best_in(block: slice) -> tuple[Array, Array]:
        frames = expanded[block]
        rough, least = rough_scores(merged, frames, GSELECT_SHORTLIST_SHARE)
        if loops.library:
            return score_loops.select_from_shortlist(
                table, gmm.starts, frames, rough, least, GSELECT_COUNT, GSELECT_BEAM
            )
        return _best_of(np.where((rough >= least[:, None])[:, gmm.pdf_of], frames @ table.T, -np.inf))

    parts = even_blocks(len(expanded), 2 * FRAME_BLOCK) if loops.library else _numpy_blocks(table, expanded)
    return _joined(map(best_in, parts))


def _numpy_blocks(table: Array, expanded: Array) -> Iterable[slice]:
    """Blocks of frames whose scores under all the Gaussians take little memory."""
    return blocks(len(expanded), max((1 << 19) // len(table), 32))


def _best_of(scores: Array) -> tuple[Array, Array]:
    """The selection of `best_gaussians`, from the `scores` (T, G)."""
    best = scores.max(axis=1)
    near = np.flatnonzero(scores >= best[:, None] - GSELECT_BEAM)
    frame, gaussian = np.divmod(near, scores.shape[1])
    order = np.argsort(frame * 2 * GSELECT_BEAM + (best[frame] - scores.ravel()[near]))
    keep = order[np.arange(len(near)) - np.searchsorted(frame, frame) < GSELECT_COUNT]
    return np.bincount(frame[keep], minlength=len(scores)), gaussian[keep]


def _joined(selections: Iterable[tuple[Array, Array]]) -> tuple[Array, Array]:
    """One selection from those of consecutive blocks of frames."""
    sizes, gaussians = zip((np.zeros(0, np.int64), np.zeros(0, np.int32)), *selections, strict=True)
    return np.concatenate(sizes), np.concatenate(gaussians)


@dataclass(frozen=True)
class Gselect:
    """The (frame, Gaussian) pairs to score, in groups. The pairs of a group compete for its posterior `mass`.

    A group is the mixture of one pdf at one frame or, with no transcript, the Gaussians selected for a frame. `sizes`
    has each group's number of pairs. `frame` and `needed[place]` are each pair's frame and Gaussian. `log_prior` is
    added to a needed Gaussian's score, and `scale` multiplies its posterior.
    """

    frame: Array
    needed: Array
    place: Array
    sizes: Array
    mass: Array
    log_prior: Array | None = None
    scale: Array | None = None

    @staticmethod
    def of(gmm: Gmm, frame: Array, pdf: Array, mass: Array) -> Gselect:
        """A group for each entry (`frame[i]`, `pdf[i]`, `mass[i]`) of pdf posteriors, with all that pdf's Gaussians."""
        sizes = gmm.sizes[pdf]
        pdfs, pdf_place = compact(pdf, gmm.num_pdfs)
        place = ranges(edges(gmm.sizes[pdfs])[pdf_place], sizes)
        return Gselect(np.repeat(frame, sizes), gmm.gaussians_of(pdfs), place, sizes, mass)

    @staticmethod
    def selected(gmm: Gmm, feats: Array, log_prior: Array, scale: Array) -> Gselect:
        """A group of mass 1 for each frame, with its `best_gaussians` in the whole model, whatever their pdf.

        `log_prior` (G) is added to each Gaussian's score, both now and in `gauss_post`. `scale` (G) plays no part in
        selecting, and multiplies the posteriors later. Of a large model, only the likeliest pdfs are searched.
        """
        table = gmm.score_table()
        table[:, -1] += log_prior
        if is_large(gmm):
            merged = merged_pdfs(gmm, table)
            merged[:, -1] += log_prior[gmm.starts[:-1]]
            sizes, gaussian = best_shortlisted_gaussians(gmm, table, merged, expand(feats))
        else:
            sizes, gaussian = best_gaussians(table, expand(feats))
        frame, mass = np.repeat(np.arange(len(feats)), sizes), np.ones(len(feats), np.float32)
        needed, place = compact(gaussian, len(table))
        return Gselect(frame.astype(np.int32), needed, place, sizes, mass, log_prior[needed], scale[needed])

    def _kept(self, weight: Array, log_likes: Array) -> GaussPost:
        keep = np.flatnonzero(weight)
        place, weight = self.place[keep], weight[keep]
        if self.scale is not None:
            weight = weight * self.scale[place]
        return GaussPost(self.frame[keep], self.needed[place], weight, float(self.mass @ log_likes), log_likes)

    def gauss_post(self, scores: Array) -> GaussPost:
        """The Gaussian posteriors that the pairs' log-likelihoods, `scores`, give once any `log_prior` is added.

        Each group's posteriors add up to its `mass`, and are then multiplied by any `scale`. Negligible pairs are
        dropped. The result's `log_likes` has the log of each group's summed likelihoods, and its `log_like` is their
        sum weighted by `mass`. Neither is scaled.
        """
        if not len(self.sizes):
            return self._kept(np.zeros(0, np.float32), np.zeros(0))
        if self.log_prior is not None:
            scores = scores + self.log_prior[self.place]
        starts = edges(self.sizes)[:-1]
        best = np.maximum.reduceat(scores, starts)
        weight = np.exp(np.maximum(scores - np.repeat(best, self.sizes), EXP_FLOOR))
        total = np.add.reduceat(weight, starts)
        weight[weight < _NEGLIGIBLE] = 0
        weight *= np.repeat(self.mass / total, self.sizes)
        return self._kept(weight, (best + np.log(total)).astype(np.float64))

    def scores(self, expanded: Array, table_of: Callable[[Array], Array]) -> Array:
        """Each pair's log-likelihood, with the mixture weight and without `log_prior`.

        `expanded` has the frames after `gmm.expand`. `table_of` gives the rows of a `Gmm.score_table` for an array of
        Gaussians.
        """
        return dot_rows(table_of(self.needed), self.place, expanded, self.frame)
