"""Likelihoods for rescoring a lattice, which visits few of the pdfs at each frame."""

from collections.abc import Iterator

import numpy as np

from kaldi_ev.model.gmm import FRAME_BLOCK, expand
from kaldi_ev.model.voice import Voice
from kaldi_ev.stats.batches import in_pieces
from kaldi_ev.stats.gselect import Gselect
from kaldi_ev.stats.posteriors import Utterance
from kaldi_ev.util.arrays import Array

# Rules a path out, and yet a lattice's sums of it stay exact enough in single precision.
UNSCORED = -1000.0


def likes_for_rescoring(voice: Voice, utterance: Utterance) -> Iterator[Array]:
    """Yield an utterance's log-likelihoods (frames, pdfs) under `voice`, in blocks, without the Jacobian.

    Only the pairs of a frame and a pdf that its posteriors name are scored, and all other places hold UNSCORED. With no
    posteriors, or in a kernel space, everything is scored.
    """
    if voice.kernel or not utterance.posteriors:
        yield from voice.likes(utterance.feats)
        return
    gmm = voice.gmm
    for piece in in_pieces(utterance, FRAME_BLOCK):
        assert piece.posteriors is not None
        likes = np.full((len(piece.feats), gmm.num_pdfs), UNSCORED, np.float32)
        frame, pdf = np.divmod(np.unique(piece.posteriors.frame * gmm.num_pdfs + piece.posteriors.label), gmm.num_pdfs)
        mixtures = Gselect.of(gmm, frame, pdf, np.ones(len(pdf), np.float32))
        scores = mixtures.scores(expand(voice.features(piece.feats)), voice.score_table)
        likes[frame, pdf] = mixtures.gauss_post(scores).log_likes
        yield likes
