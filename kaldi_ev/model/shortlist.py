"""Scoring less of a large model: one Gaussian for each pdf picks the pdfs that are worth scoring in full."""

from collections.abc import Iterator

import numpy as np

from kaldi_ev import tuning
from kaldi_ev.model.gmm import FRAME_BLOCK, Gmm, PdfScorer, expand
from kaldi_ev.native import loops, score_loops
from kaldi_ev.util.arrays import Array, even_blocks


def is_large(gmm: Gmm) -> bool:
    """Whether the model has so many Gaussians, in all and for a pdf, that a shortlist saves much of a decode's time."""
    return gmm.num_gaussians >= max(tuning.LARGE_MODEL_GAUSSIANS, tuning.LARGE_MODEL_MIXTURE * gmm.num_pdfs)


def merged_pdfs(gmm: Gmm, table: Array) -> Array:
    """A score table (P, 2D + 1) of one Gaussian for each pdf, with the mean and the variance of its whole mixture.

    `table` is a `Gmm.score_table` of all the Gaussians, which may be adapted. `gmm` gives their weights.
    """
    dim, firsts = gmm.dim, gmm.starts[:-1]
    weights = gmm.weights + np.float32(1e-10)
    weights /= np.add.reduceat(weights, firsts)[gmm.pdf_of]
    if loops.library:
        moments = loops.mixture_moments(table, weights, gmm.starts)
    else:
        variances = -0.5 / table[:, dim:-1]
        means = table[:, :dim] * variances
        moments = np.add.reduceat(weights[:, None] * np.c_[means, means**2 + variances], firsts)
    means, squares = moments[:, :dim], moments[:, dim:]
    variances = np.maximum(squares - means**2, 1e-6 * squares)  # rounding must leave them positive
    return Gmm(np.ones(len(means)), means, variances, np.ones(len(means))).score_table()


def rough_scores(merged: Array, expanded: Array, share: float) -> tuple[Array, Array]:
    """The frames' scores (T, P) under `merged_pdfs`, and the least (T) that is among each frame's best `share`."""
    rough = expanded @ merged.T
    place = int((1 - share) * len(merged))
    return rough, np.partition(rough, place, axis=1)[:, place].copy()


class ShortlistScorer:
    """Like a `PdfScorer`, but exact only for each frame's likeliest pdfs. The others get their `rough_scores`."""

    def __init__(self, gmm: Gmm, table: Array) -> None:
        self._gmm, self._table, self._merged = gmm, table, merged_pdfs(gmm, table)
        self._exact = PdfScorer(gmm, table)

    def __call__(self, feats: Array) -> Iterator[Array]:
        """Yield the log-likelihoods (t, P) for each consecutive block of the frames `feats` (T, D)."""
        for block in even_blocks(len(feats), FRAME_BLOCK):
            expanded = expand(feats[block])
            likes, least = rough_scores(self._merged, expanded, tuning.SHORTLIST_SHARE)
            if loops.library:
                score_loops.score_shortlist(self._table, self._gmm.starts, expanded, likes, least)
            else:  # the same result, though no sooner
                (exact,) = self._exact(feats[block])
                np.copyto(likes, exact, where=likes >= least[:, None])
            yield likes
