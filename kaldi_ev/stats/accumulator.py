"""The E step: from a speaker's features and posteriors to statistics, again under each new voice."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from kaldi_ev import tuning
from kaldi_ev.model.gmm import Gmm, expand
from kaldi_ev.model.voice import Voice
from kaldi_ev.stats.batches import Batch, in_batches
from kaldi_ev.stats.gselect import Gselect
from kaldi_ev.stats.moments import GaussPost, PosteriorMix, Stats, accumulate
from kaldi_ev.stats.pdf_post import PdfPost, mixture_stats
from kaldi_ev.stats.posteriors import Utterance
from kaldi_ev.util.arrays import Array, ranges


@dataclass(frozen=True)
class PdfWeights:
    """Three values for each pdf: two weights for its frames, which play silence down, and its prior probability.

    `given` weights the posteriors that come with an utterance. `ubm` weights those from the model as a UBM, which no
    earlier program can have weighted. `prior` is what turns the model into a UBM.
    """

    given: Array
    ubm: Array
    prior: Array


@dataclass(frozen=True)
class ExtraStats:
    """A request for statistics beyond the counts and first moments.

    With `sat_model`, the E step adds `Stats.outer`, for an fMLLR transform towards that model. With `kernel_terms`, it
    adds what that function gives as `Stats.terms`.
    """

    sat_model: Gmm | None = None
    kernel_terms: Callable[[Array, GaussPost], Array] | None = None


def _gauss_post(gselect: Gselect, feats: Array, voice: Voice) -> GaussPost:
    if voice.kernel is None:
        return gselect.gauss_post(gselect.scores(expand(voice.features(feats)), voice.score_table))
    scores = gselect.scores(expand(feats), voice.gmm.score_table)
    return gselect.gauss_post(scores + voice.kernel.gains(feats[gselect.frame], gselect.needed[gselect.place]))


class StatsAccumulator:
    """Holds one speaker's utterances, and makes their statistics against `gmm` anew for each EM iteration.

    `posterior_mix` says which posteriors to use: by default the utterances' own, unpruned. Utterances without
    posteriors are left out, unless all come from the UBM. The UBM's posteriors are taken at every `ubm_step`th frame,
    which then counts for that many.
    """

    def __init__(
        self,
        gmm: Gmm,
        weights: PdfWeights,
        utterances: Sequence[Utterance],
        posterior_mix: PosteriorMix | None = None,
        ubm_step: int = 1,
    ) -> None:
        self._gmm, self._weights, self._mix = gmm, weights, posterior_mix or PosteriorMix()
        self._ubm_step = ubm_step
        ubm_alone = self._mix.ubm_weight == 1
        self._batches = in_batches(utt for utt in utterances if utt.posteriors or ubm_alone)
        self._gselects: dict[Batch, Gselect] = {}
        self._frame_weights: dict[Batch, Array] = {}
        self._only = self._pdf_post(self._batches[0]) if len(self._batches) == 1 and not ubm_alone else None

    def accumulate(self, voice: Voice, extra: ExtraStats | None = None) -> tuple[Stats, float]:
        """The speaker's statistics with the Gaussian posteriors of `voice`, and the total log-likelihood under it.

        The statistics are always of the untransformed features, about the means of `gmm`: `voice` only shares the
        frames among the Gaussians. `extra` asks for more than counts and first moments. Both results are weighted by
        the `PdfWeights`, and the log-likelihood includes the transform's Jacobian.

        Gaussian posteriors that came with the utterances are used only while `voice` is unadapted. The log-likelihood
        is then NaN, since nothing is scored.
        """
        ubm_weight, extra = self._mix.ubm_weight, extra or ExtraStats()
        total, log_like = Stats.empty(self._gmm.dim), 0.0
        for batch in self._batches:
            parts = [self._from_given(batch, voice, extra)] if ubm_weight < 1 else []
            if ubm_weight > 0:
                parts.append(self._from_ubm(batch, voice, extra))
            for stats, part in parts:
                total, log_like = total + stats, log_like + part
        return replace(total, posterior_mix=self._mix), log_like + voice.log_jacobian * total.total

    def _pdf_post(self, batch: Batch) -> tuple[PdfPost, Array | None]:
        least = tuning.LEAST_POSTERIOR if self._mix.prune_posteriors else None
        return batch.pdf_post(self._gmm, self._weights.given, least)

    def _from_given(self, batch: Batch, voice: Voice, extra: ExtraStats) -> tuple[Stats, float]:
        feats, (post, given) = batch.feats(), self._only or self._pdf_post(batch)
        post = replace(post, mass=post.mass * np.float32(1 - self._mix.ubm_weight))
        if voice.shift or voice.transform is not None:
            given = None  # they were for the unadapted model
        if given is None and not extra.kernel_terms:
            return mixture_stats(self._gmm, feats, post, voice, extra.sat_model)
        order = np.argsort(post.frame, kind="stable")
        gselect = Gselect.of(self._gmm, post.frame[order], post.pdf[order], post.mass[order])
        if given is None:
            return self._from_gauss_post(feats, _gauss_post(gselect, feats, voice), extra)
        with np.errstate(divide="ignore"):
            gauss_post = gselect.gauss_post(np.log(given[ranges(post.source[order], gselect.sizes)]))
        return self._from_gauss_post(feats, gauss_post, extra)[0], math.nan

    def _from_ubm(self, batch: Batch, voice: Voice, extra: ExtraStats) -> tuple[Stats, float]:
        gmm, feats = self._gmm, np.ascontiguousarray(batch.feats()[:: self._ubm_step])
        if batch not in self._gselects:
            log_prior = np.log(self._weights.prior).astype(np.float32)[gmm.pdf_of]
            self._gselects[batch] = Gselect.selected(gmm, feats, log_prior, self._weights.ubm[gmm.pdf_of])
        gselect, share = self._gselects[batch], self._mix.ubm_weight * self._ubm_step
        gauss_post = _gauss_post(gselect, feats, voice)
        stats, _ = self._from_gauss_post(feats, gauss_post.scaled(share), extra)
        # Silence counts for little in the likelihood too, with each frame's weight fixed so that iterations compare.
        if batch not in self._frame_weights:
            self._frame_weights[batch] = share * np.bincount(gauss_post.frame, gauss_post.weight, len(feats))
        weights = self._frame_weights[batch]
        return stats, weights @ gauss_post.log_likes + voice.log_jacobian * (weights.sum() - stats.total)

    def _from_gauss_post(self, feats: Array, gauss_post: GaussPost, extra: ExtraStats) -> tuple[Stats, float]:
        stats = accumulate(self._gmm, feats, gauss_post, extra.sat_model)
        if extra.kernel_terms:
            stats = replace(stats, terms=extra.kernel_terms(feats, gauss_post))
        return stats, gauss_post.log_like
