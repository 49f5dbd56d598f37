"""One speaker's frames, ready to be shared among the Gaussians again under each new voice."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kaldi_ev.arrays import Array, blocks, edges
from kaldi_ev.gmm import Gmm, expand
from kaldi_ev.methods.context import Context
from kaldi_ev.posteriors import Posteriors, Utterance
from kaldi_ev.sharing import Candidates
from kaldi_ev.spaces.kernel import KernelSpace
from kaldi_ev.stats import Shares, Stats, accumulate
from kaldi_ev.voice import Voice

_BATCH_FRAMES = 4096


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


@dataclass(frozen=True)
class _Batch:
    """Pieces of utterances that are scored together. Batches bound the memory, however long the speech."""

    context: Context
    pieces: list[tuple[Array, Posteriors | None]]

    def feats(self) -> Array:
        return np.concatenate([feats for feats, _ in self.pieces])

    def guided(self) -> tuple[Candidates, Array | None]:
        """The candidates that the posteriors name, and the Gaussians' shares if those were given too."""
        starts = edges([len(feats) for feats, _ in self.pieces])
        parts = [(start, post) for start, (_, post) in zip(starts, self.pieces, strict=False) if post]
        label = np.concatenate([post.label for _, post in parts])
        scale = self.context.pdf_weights[label]
        weight = np.concatenate([post.weight for _, post in parts]) * scale
        frame = np.concatenate([post.frame + start for start, post in parts])
        given = [post.gaussian_weight for _, post in parts if post.gaussian_weight is not None]
        if given:
            candidates = Candidates.of(self.context.gmm, frame, label, weight)
            return candidates, np.concatenate(given) * np.repeat(scale, candidates.sizes)
        used = weight > 0
        return Candidates.of(self.context.gmm, frame[used], label[used], weight[used]), None

    @cached_property
    def shortlist(self) -> Candidates:
        gmm = self.context.gmm
        log_prior = np.log(self.context.pdf_priors).astype(np.float32)[gmm.pdf_of]
        return Candidates.selected(gmm, self.feats(), log_prior, self.context.pdf_weights[gmm.pdf_of])


def _shares(candidates: Candidates, feats: Array, voice: Voice) -> Shares:
    if voice.kernel is None:
        return candidates.shares(candidates.scores(expand(voice.features(feats)), voice.score_table))
    scores = candidates.scores(expand(feats), voice.gmm.score_table)
    return candidates.shares(
        scores + voice.kernel.gains(feats[candidates.frame], candidates.needed[candidates.place])
    )


class Evidence:
    """With `context.blind` at 1 the utterances need no posteriors; otherwise those without are left out."""

    def __init__(self, context: Context, utterances: Sequence[Utterance]) -> None:
        self._context = context
        self._batches: list[_Batch] = []
        size = _BATCH_FRAMES
        for utterance in utterances:
            if utterance.posteriors is None and context.blind < 1:
                continue
            for frames in blocks(len(utterance.feats), _BATCH_FRAMES):
                if size + frames.stop - frames.start > _BATCH_FRAMES:
                    self._batches.append(_Batch(context, []))
                    size = 0
                whole = utterance.posteriors
                posteriors = _cut(whole, frames) if whole and len(utterance.feats) > _BATCH_FRAMES else whole
                self._batches[-1].pieces.append((utterance.feats[frames], posteriors))
                size += frames.stop - frames.start
        self._only = self._batches[0].guided() if len(self._batches) == 1 and context.blind < 1 else None

    def _all_shares(self, voice: Voice) -> Iterator[tuple[Array, Shares]]:
        blind = self._context.blind
        unadapted = voice.shift is None and voice.transform is None
        for batch in self._batches:
            feats = batch.feats()
            if blind < 1:
                candidates, given = self._only or batch.guided()
                shares = (
                    candidates.given(given)
                    if given is not None and unadapted
                    else _shares(candidates, feats, voice)
                )
                yield feats, shares.scaled(1 - blind)
            if blind > 0:
                yield feats, _shares(batch.shortlist, feats, voice).scaled(blind)

    def collect(
        self, voice: Voice, target: Gmm | None = None, kernel: KernelSpace | None = None
    ) -> tuple[Stats, float]:
        """The statistics with frames shared as `voice` would, and their log-likelihood under it.

        `target` and `kernel` ask for what a feature transform and a kernel space need besides.
        """
        total, log_like = Stats.empty(self._context.gmm.dim), 0.0
        for feats, shares in self._all_shares(voice):
            stats = accumulate(self._context.gmm, feats, shares, target)
            total += replace(stats, terms=kernel.terms(feats, shares)) if kernel else stats
            log_like += shares.log_like
        return total, log_like + voice.log_jacobian * total.total
