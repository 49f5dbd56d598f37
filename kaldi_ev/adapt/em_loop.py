"""The EM loop that adapts to one speaker. It knows no method: each states what it needs in its `Schedule`."""

from __future__ import annotations

import copy
import itertools
import logging
import sys
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from kaldi_ev import tuning
from kaldi_ev.adapt.cross_validation import cross_validated
from kaldi_ev.adapt.posterior_source import PosteriorSource
from kaldi_ev.adapt.profile import StoredSpeaker
from kaldi_ev.errors import KaldiEvError
from kaldi_ev.methods.chain import Chain
from kaldi_ev.methods.method import VoiceForm
from kaldi_ev.methods.method_inputs import MethodInputs
from kaldi_ev.model.voice import Voice
from kaldi_ev.stats.accumulator import StatsAccumulator
from kaldi_ev.stats.enrolled import Enrolled
from kaldi_ev.stats.moments import PosteriorMix, Stats
from kaldi_ev.stats.posteriors import Utterance
from kaldi_ev.util.arrays import Array
from kaldi_ev.util.gains import TOLERANCE, TOLERANCE_UNDER_A_PRIOR, warn_of_fall

log = logging.getLogger(__name__)
_CHECK_EVERY = 20  # speakers. The last iteration's gain costs a pass of its own, so it is measured on a sample
_ASSUMED = {
    PosteriorSource.TRANSCRIPT: "one state a frame, and are taken for alignments of the right transcript. If a "
    "recogniser made them, give --first-pass=true",
    PosteriorSource.FIRST_PASS: "several states a frame, and are taken for a recogniser's guesses. If they are of the "
    "right transcript, give --first-pass=false",
}


@dataclass(frozen=True)
class AdaptationResult:
    """A speaker's adapted `voice`, with the figures that go into the log.

    `gain` is the auxiliary function's total rise over `frames`. `gains` has each iteration's likelihood gain per frame.
    """

    voice: Voice
    frames: float = 0.0
    gain: float = 0.0
    transform: Array | None = None
    gains: tuple[float, ...] = ()


class Adaptation:
    """Adapts to one speaker after another, by the method that `inputs.options` names.

    `form` is what the caller can use of a voice. With `with_transform`, each result has a feature transform even if the
    method only moves means. `ubm_step` is that of a `StatsAccumulator`.
    """

    def __init__(
        self,
        inputs: MethodInputs,
        source: PosteriorSource = PosteriorSource.TRANSCRIPT,
        form: VoiceForm = VoiceForm.BOTH,
        with_transform: bool = False,
        ubm_step: int = 1,
    ) -> None:
        self.inputs, self.source, self._ubm_step = inputs, source, ubm_step
        self.chain = Chain.parse(inputs.options.method_to_run, form, with_transform)
        self.chain.check(inputs)
        self.adapts = bool(self.chain.steps)  # false for the method `si`, and for a profile alone
        self.unadapted = Voice(inputs.models.si_model)
        self._schedule = self.chain.schedule
        self._speakers = iter(range(sys.maxsize))  # unlike itertools.count, it can be pickled
        self._logged_sources = set[PosteriorSource]()
        self.profile: StoredSpeaker | None = None  # the one that `given` was called with
        self._prior: Enrolled | Stats | None = None
        self._start = AdaptationResult(self.unadapted)

    def adapt(self, utterances: Sequence[Utterance], check_last: bool = False) -> AdaptationResult:
        """Run EM on one speaker's utterances, starting from the unadapted model.

        Each E step measures the gain of the iteration before it. `check_last` adds one to measure the last gain too.
        """
        result, previous_voice, log_likes = self._start, None, []
        if not self.adapts:
            return result
        mix = self.posterior_mix(utterances)
        accumulator = self._accumulator(utterances, mix)
        for remaining in reversed(range(self.iterations(mix))):
            warm_up = self._schedule.warm_up if remaining and result.frames < self._schedule.warm_up_frames else None

            # E step
            needed = self.chain.needed_stats(self.inputs, is_warm_up=bool(warm_up), is_last=not remaining)
            stats, log_like = accumulator.accumulate(result.voice, needed)
            log_likes.append(log_like)
            del result  # its voice is several times the model's size, and so is the next

            # M step
            if warm_up:
                result = AdaptationResult(warm_up(self.inputs, self._with_profile(stats), self.unadapted), stats.total)
            else:
                result = self.estimate(replace(stats, previous_voice=previous_voice))
                previous_voice = result.voice

        if check_last:
            log_likes.append(accumulator.accumulate(result.voice)[1])
        gains = tuple((after - before) / max(result.frames, 1) for before, after in itertools.pairwise(log_likes))
        return replace(result, gains=gains)

    def adapt_speaker(self, speaker: str, utterances: Sequence[Utterance]) -> AdaptationResult:
        """Run `adapt`, and warn by the speaker's name if there was hardly any speech or the likelihood fell."""
        result = self.adapt(utterances, check_last=next(self._speakers) % _CHECK_EVERY == 0)
        if result.frames >= tuning.FEW_FRAMES:
            has_prior = self.inputs.options.prior or self._schedule.always_has_prior
            # A warm-up moves the means, and a transform alone may well fit worse than those.
            gains = (
                result.gains[:1] if self._schedule.warm_up and self.chain.form is VoiceForm.TRANSFORM else result.gains
            )
            warn_of_fall(f"speaker '{speaker}'", gains, TOLERANCE_UNDER_A_PRIOR if has_prior else TOLERANCE)
        elif self.adapts and any(map(self.can_adapt_on, utterances)):  # if on none, the reader has warned
            log.warning("speaker '%s' has %.0f frames of speech; its model is mostly the prior", speaker, result.frames)
        return result

    def accumulate(self, utterances: Sequence[Utterance], voice: Voice, ubm: bool = False) -> Stats:
        """One E step under `voice`: statistics that can be added to others, and then given to `estimate`.

        Unlike `adapt`, this takes the UBM's posteriors or the utterances' own, and neither prunes nor mixes them.
        """
        ubm = ubm or self.source is PosteriorSource.UBM
        accumulator = self._accumulator(utterances, PosteriorMix(float(ubm)))
        stats, _ = accumulator.accumulate(voice, self.chain.needed_stats(self.inputs))
        return replace(
            stats, posterior_mix=PosteriorMix(supervised=not ubm and self.posterior_mix(utterances).supervised)
        )

    def estimate(self, stats: Stats) -> AdaptationResult:
        """One M step: the voice that `stats` give."""
        voice, gain, transform = self.chain.estimate(self.inputs, self._with_profile(stats))
        return AdaptationResult(voice, stats.total, gain, transform)

    def voices(self, voice: Voice, utterances: Sequence[Utterance]) -> Iterable[Voice]:
        """One voice for each utterance, perhaps lazily: the speaker's `voice`, or its cross-validated refinement."""
        has_posteriors = self.source is not PosteriorSource.UBM and any(each.posteriors for each in utterances)
        if self.adapts and has_posteriors and len(utterances) > 1:
            wanted = self.inputs.options.cross_validate
            if wanted is None:  # with a transcript, plain MAP is safe, and the method can do it itself
                wanted = self._schedule.cross_validates and not self.posterior_mix(utterances).supervised
            if wanted:
                return cross_validated(self.inputs, voice, utterances)
        return [voice] * len(utterances)

    def posterior_mix(self, utterances: Sequence[Utterance]) -> PosteriorMix:
        """Which posteriors the E step is to use for this speaker: those given, the UBM's, or a share of each."""
        source, given = self.source, [each.posteriors for each in utterances if each.posteriors]
        if source is PosteriorSource.UBM:
            return PosteriorMix(ubm_weight=1.0)
        is_lattice = any(post.is_soft for post in given)
        if source is PosteriorSource.UNDECLARED:
            source = PosteriorSource.FIRST_PASS if is_lattice else PosteriorSource.TRANSCRIPT
            if given and source not in self._logged_sources:
                self._logged_sources.add(source)
                log.info("the posteriors have %s", _ASSUMED[source])
        prune = is_lattice and self._schedule.prunes_posteriors and self.inputs.options.prior
        if source is not PosteriorSource.FIRST_PASS:
            return PosteriorMix(supervised=source is PosteriorSource.TRANSCRIPT, prune_posteriors=prune)
        frames = sum(float(post.weight @ self.inputs.pdf_weights.given[post.label]) for post in given)
        ubm_weight = self._schedule.ubm_weight(frames) if self._schedule.ubm_weight else 0.0
        return PosteriorMix(ubm_weight, prune_posteriors=prune)

    def iterations(self, mix: PosteriorMix) -> int:
        """The number of EM iterations for a speaker with these posteriors: --num-iters, or else the method's own."""
        if self.inputs.options.num_iters:
            return self.inputs.options.num_iters
        if self.source is PosteriorSource.UNDECLARED and mix.prune_posteriors and not mix.ubm_weight:
            return 1  # as Kaldi's programs give a lattice's posteriors
        if self.source is PosteriorSource.SECOND_PASS:
            return min(self._schedule.iterations, tuning.SECOND_PASS_ITERATIONS)
        return self._schedule.iterations

    def can_adapt_on(self, utterance: Utterance) -> bool:
        """Whether the utterance has posteriors, or needs none."""
        return bool(utterance.posteriors) or self.source is PosteriorSource.UBM

    @cached_property
    def for_other_speech(self) -> Adaptation:
        """A copy for voices that will decode other utterances than their own (docs/auto.md, "For later speech")."""
        if self.inputs.for_other_speech:
            return self
        models, other = self.inputs.models, copy.copy(self)
        if models.eigenspace and (prior := models.eigenspace.transform_prior):
            models = replace(models, eigenspace=replace(models.eigenspace, transform_prior=prior.for_later_speech()))
        other.inputs = MethodInputs(models, self.inputs.options, for_other_speech=True)
        return other

    def of_profile(self, profile: StoredSpeaker) -> AdaptationResult:
        """The voice that a profile alone gives, for the speaker's later speech."""
        stats = self._stats_of(profile)
        return self.for_other_speech.estimate(stats) if stats.total else AdaptationResult(self.unadapted)

    def given(self, profile: StoredSpeaker | None, only: bool = False) -> Adaptation:
        """A copy for one speaker, which refines their `profile`, or with `only` keeps to it. With none, it is this."""
        if not (profile and self.adapts and (stats := self._stats_of(profile)).total):
            return self
        later = self.for_other_speech
        own, as_prior = copy.copy(self), self.chain.steps[0].as_prior
        own.profile = profile
        if only:
            own.adapts, own._start = False, self.of_profile(profile)
        else:
            own._prior = as_prior(later.inputs, stats) if as_prior else stats
        return own

    def _stats_of(self, profile: StoredSpeaker) -> Stats:
        stats = profile.of_model(self.unadapted.gmm).stats
        if len(stats.gaussians) and not self.chain.can_use(self.inputs, stats):
            raise KaldiEvError(f"{profile.name} was saved with another method or space, and lacks what this one needs")
        return stats

    def _with_profile(self, stats: Stats) -> Stats:
        if isinstance(self._prior, Stats):
            return replace(stats + self._prior, posterior_mix=stats.posterior_mix)
        return replace(stats, enrolled=self._prior)

    def _accumulator(self, utterances: Sequence[Utterance], mix: PosteriorMix) -> StatsAccumulator:
        step = min(self._ubm_step, sum(len(each.feats) for each in utterances) // tuning.FEWEST_STEPPED_FRAMES) or 1
        return StatsAccumulator(self.inputs.models.si_model, self.inputs.pdf_weights, utterances, mix, step)
