"""A speaker's frames in pieces of bounded size, so that memory does not grow with the length of the speech."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from kaldi_ev.model.gmm import Gmm
from kaldi_ev.stats.pdf_post import PdfPost
from kaldi_ev.stats.posteriors import Posteriors, Utterance
from kaldi_ev.util.arrays import Array, blocks, edges, even_blocks

BATCH_FRAMES = 8192


def _cut(posteriors: Posteriors, frames: slice) -> Posteriors:
    start, stop = np.searchsorted(posteriors.frame, [frames.start, frames.stop])
    entries = slice(start, stop)
    cut = Posteriors(
        frames.stop - frames.start,
        posteriors.frame[entries] - frames.start,
        posteriors.label[entries],
        posteriors.weight[entries],
    )
    if posteriors.sizes is None or posteriors.gaussian_weight is None:
        return cut
    bounds = edges(posteriors.sizes)
    return replace(cut, gaussian_weight=posteriors.gaussian_weight[bounds[start] : bounds[stop]])


@dataclass(frozen=True, eq=False)
class Batch:
    """Utterances, or pieces of long ones, that are scored together. Each is its features and its posteriors."""

    pieces: list[tuple[Array, Posteriors | None]] = field(default_factory=list)

    def feats(self) -> Array:
        """The frames of all the pieces, one after another."""
        return np.concatenate([feats for feats, _ in self.pieces])

    def pdf_post(self, gmm: Gmm, pdf_weights: Array, least: float | None) -> tuple[PdfPost, Array | None]:
        """The batch's posteriors over pdfs, times `pdf_weights` (P); and its Gaussian posteriors, or None.

        With `least`, lighter entries are thinned. An entry's `source` is where its Gaussian posteriors start.
        """
        starts = edges([len(feats) for feats, _ in self.pieces])
        parts = [(start, post) for start, (_, post) in zip(starts, self.pieces, strict=False) if post]
        label = np.concatenate([post.label for _, post in parts])
        weight = np.concatenate([post.weight for _, post in parts]) * pdf_weights[label]
        frame = np.concatenate([post.frame + start for start, post in parts])
        given = [post.gaussian_weight for _, post in parts if post.gaussian_weight is not None]
        post = PdfPost.of(gmm, frame, label, weight, merge=not given)
        if least:
            post = post.pruned(least)
        if not given:
            return post, None
        return replace(post, source=edges(gmm.sizes[label])[post.source]), np.concatenate(given)


def in_pieces(utterance: Utterance, most_frames: int) -> list[Utterance]:
    """Cut an utterance, with its posteriors, into the fewest even pieces of at most `most_frames`."""
    size, whole = len(utterance.feats), utterance.posteriors
    if size <= most_frames:
        return [utterance] if size else []
    spans = even_blocks(size, most_frames)
    return [Utterance(utterance.key, utterance.feats[span], whole and _cut(whole, span)) for span in spans]


def in_batches(utterances: Iterable[Utterance]) -> list[Batch]:
    """Pack the utterances, in order, into batches of at most BATCH_FRAMES frames. A longer one is cut."""
    batches: list[Batch] = []
    size = BATCH_FRAMES
    for utterance in utterances:
        for frames in blocks(len(utterance.feats), BATCH_FRAMES):
            if size + frames.stop - frames.start > BATCH_FRAMES:
                batches.append(Batch())
                size = 0
            whole = utterance.posteriors
            posteriors = _cut(whole, frames) if whole and len(utterance.feats) > BATCH_FRAMES else whole
            batches[-1].pieces.append((utterance.feats[frames], posteriors))
            size += frames.stop - frames.start
    return batches
