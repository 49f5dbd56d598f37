"""One speaker's frames, ready to be shared among the Gaussians again under each new voice."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kaldi_ev.arrays import Array, blocks, edges, ranges
from kaldi_ev.gmm import Gmm, expand
from kaldi_ev.methods.context import Context
from kaldi_ev.mixtures import Entries, mixture_stats
from kaldi_ev.posteriors import Posteriors, Utterance
from kaldi_ev.sharing import Candidates
from kaldi_ev.spaces.kernel import KernelSpace
from kaldi_ev.stats import Shares, Stats, accumulate
from kaldi_ev.voice import Voice

_BATCH_FRAMES = 8192
_LEAST_MASS = 0.7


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

    def guided(self) -> tuple[Entries, Array | None]:
        """The entries of the posteriors, and any Gaussian posteriors, into which `source` then points."""
        starts = edges([len(feats) for feats, _ in self.pieces])
        parts = [(start, post) for start, (_, post) in zip(starts, self.pieces, strict=False) if post]
        label = np.concatenate([post.label for _, post in parts])
        weight = np.concatenate([post.weight for _, post in parts]) * self.context.pdf_weights[label]
        frame = np.concatenate([post.frame + start for start, post in parts])
        given = [post.gaussian_weight for _, post in parts if post.gaussian_weight is not None]
        entries = Entries.of(self.context.gmm, frame, label, weight, merge=not given)
        if self.context.quick:
            entries = entries.thinned(_LEAST_MASS)
        if not given:
            return entries, None
        sizes = self.context.gmm.sizes[label]
        return replace(entries, source=edges(sizes)[entries.source]), np.concatenate(given)

    @cached_property
    def shortlist(self) -> Candidates:
        gmm = self.context.gmm
        log_prior = np.log(self.context.pdf_priors).astype(np.float32)[gmm.pdf_of]
        return Candidates.selected(gmm, self.feats(), log_prior, self.context.blind_pdf_weights[gmm.pdf_of])


def _shares(candidates: Candidates, feats: Array, voice: Voice) -> Shares:
    if voice.kernel is None:
        return candidates.shares(candidates.scores(expand(voice.features(feats)), voice.score_table))
    scores = candidates.scores(expand(feats), voice.gmm.score_table)
    return candidates.shares(scores + voice.kernel.gains(feats[candidates.frame], candidates.needed[candidates.place]))


@dataclass(frozen=True)
class Wanted:
    """Asks for what a feature transform towards `target`, and what a `kernel` space, need besides."""

    target: Gmm | None = None
    kernel: KernelSpace | None = None


def _pair_stats(gmm: Gmm, feats: Array, shares: Shares, wanted: Wanted) -> tuple[Stats, float]:
    stats = accumulate(gmm, feats, shares, wanted.target)
    return replace(stats, terms=wanted.kernel.terms(feats, shares)) if wanted.kernel else stats, shares.log_like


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

    def _guided(self, batch: _Batch, voice: Voice, wanted: Wanted) -> tuple[Stats, float]:
        gmm, feats = self._context.gmm, batch.feats()
        entries, given = self._only or batch.guided()
        entries = replace(entries, mass=entries.mass * np.float32(1 - self._context.blind))
        if voice.shift or voice.transform is not None:
            given = None  # they were for the unadapted model
        if given is None and not wanted.kernel:
            return mixture_stats(gmm, feats, entries, voice, wanted.target)
        order = np.argsort(entries.frame, kind="stable")
        candidates = Candidates.of(gmm, entries.frame[order], entries.pdf[order], entries.mass[order])
        if given is None:
            return _pair_stats(gmm, feats, _shares(candidates, feats, voice), wanted)
        with np.errstate(divide="ignore"):
            shares = candidates.shares(np.log(given[ranges(entries.source[order], candidates.sizes)]))
        return _pair_stats(gmm, feats, shares, wanted)

    def collect(self, voice: Voice, wanted: Wanted | None = None) -> tuple[Stats, float]:
        """The statistics with frames shared as `voice` would, and their log-likelihood under it."""
        gmm, blind, wanted = self._context.gmm, self._context.blind, wanted or Wanted()
        total, log_like = Stats.empty(gmm.dim), 0.0
        for batch in self._batches:
            parts = [self._guided(batch, voice, wanted)] if blind < 1 else []
            if blind > 0:
                feats = batch.feats()
                parts.append(_pair_stats(gmm, feats, _shares(batch.shortlist, feats, voice).scaled(blind), wanted))
            for stats, part in parts:
                total, log_like = total + stats, log_like + part
        return total, log_like + voice.log_jacobian * total.total
