"""The one EM loop: accumulate statistics under the current voice, then estimate a better voice."""

from __future__ import annotations

import copy
import itertools
import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from kaldi_ev import tuning
from kaldi_ev.adapt.cross_validation import cross_validated
from kaldi_ev.methods import auto, fmllr
from kaldi_ev.methods.chain import Chain
from kaldi_ev.methods.method import Output, Setup
from kaldi_ev.model.voice import Voice
from kaldi_ev.spaces.kernel import KernelSpace
from kaldi_ev.stats.accumulator import ExtraStats, StatsAccumulator
from kaldi_ev.stats.moments import Origin, Stats
from kaldi_ev.stats.posteriors import Utterance
from kaldi_ev.util.arrays import Array
from kaldi_ev.util.gains import TOLERANCE, TOLERANCE_UNDER_A_PRIOR, Gains, warn_of_fall

log = logging.getLogger(__name__)
FEW_FRAMES = 25.0
_CHECK_EVERY = 20  # speakers. The last iteration's gain costs a pass of its own, so it is measured on a sample
_ASSUMED = {
    True: "one state a frame, and are taken for alignments of the right transcript. If a recogniser made them, "
    "give --first-pass=true",
    False: "several states a frame, and are taken for a recogniser's guesses. If they are of the right transcript, "
    "give --first-pass=false",
}


@dataclass(frozen=True)
class Adapted:
    """`gain` is the rise of the auxiliary function over `frames` weighted frames, and `gains` are each iteration's
    rise of the log-likelihood, per frame. `transform` is the voice's own, or one that stands in for its means."""

    voice: Voice
    frames: float
    gain: float
    transform: Array | None = None
    gains: tuple[float, ...] = ()


class Adaptation:
    """Adapts with the method of `setup.options`.

    `posteriors` says where those given come from: a "transcript"; a "first-pass", which `auto` trusts
    less; a "second-pass", whose model was adapted already; "either", to take soft ones for a first pass;
    or "none", to use the Gaussians alone.
    With `with_transform`, a method that gives no transform is the prior of one, from its last statistics.
    """

    def __init__(
        self, setup: Setup, posteriors: str = "transcript", output: Output = Output.BOTH, with_transform: bool = False
    ) -> None:
        self.setup = setup
        self.posteriors = posteriors
        self.chain = Chain.parse(setup.options.method, output)
        self.chain.check(setup)
        self.unadapted = Voice(setup.models.ali_model)
        space = setup.space(self.unadapted) if self.chain.uses_space else None
        self._kernel = space if isinstance(space, KernelSpace) else None
        self._adds_transform = with_transform and self.adapts and not self.chain.transforms
        self._speakers, self._assumed = itertools.count(), set[bool]()
        final_model = setup.models.final_model if self.chain.transforms or self._adds_transform else None
        self._extra = ExtraStats(final_model, self._kernel.terms if self._kernel else None)

    @property
    def adapts(self) -> bool:
        return bool(self.chain.steps)

    @cached_property
    def for_other_speech(self) -> Adaptation:
        """This adaptation under the transform's fixed prior, for a voice that will meet other utterances than its own.

        The learnt prior lets a transform follow the very utterances that gave it, which does not carry over.
        """
        models, other = self.setup.models, copy.copy(self)
        if models.eigenspace:
            eigenspace = replace(models.eigenspace, transform_prior=None)
            other.setup = Setup(replace(models, eigenspace=eigenspace), self.setup.options)
        return other

    def can_use(self, stats: Stats) -> bool:
        """Whether statistics that were accumulated earlier have all that this method needs."""
        if self._kernel and (stats.terms is None or stats.terms.shape[1] != len(self._kernel.start) + 2):
            return False
        return self._extra.final_model is None or stats.outer is not None

    def estimate(self, stats: Stats) -> Adapted:
        voice, gain = self.chain.estimate(self.setup, stats)
        adds = self._adds_transform and stats.outer is not None
        return Adapted(
            voice, stats.total, gain, (fmllr.estimate(self.setup, stats, voice) if adds else voice).transform
        )

    def accumulate(self, utterances: Sequence[Utterance], voice: Voice, ubm: bool = False) -> Stats:
        """One pass: statistics that can be added to others and given to `estimate`."""
        ubm = ubm or self.posteriors == "none"
        stats, _ = self._accumulator(utterances, Origin(float(ubm))).accumulate(voice, self._extra)
        return replace(stats, origin=Origin(supervised=not ubm and self.origin_for(utterances).supervised))

    def _accumulator(self, utterances: Sequence[Utterance], origin: Origin) -> StatsAccumulator:
        return StatsAccumulator(self.setup.models.ali_model, self.setup.pdf_weights, utterances, origin)

    def origin_for(self, utterances: Sequence[Utterance]) -> Origin:
        """Which posteriors this speaker's statistics are to come from."""
        if self.posteriors == "none":
            return Origin(ubm_weight=1.0)
        given = [utterance.posteriors for utterance in utterances if utterance.posteriors]
        soft = any(post.is_soft for post in given)
        if self.posteriors == "either" and given and (not soft) not in self._assumed:
            self._assumed.add(not soft)
            log.info("the posteriors have %s", _ASSUMED[not soft])
        prune = soft and self.chain.uses_space and self.setup.options.prior
        if self.posteriors == "transcript" or (self.posteriors == "either" and not soft):
            return Origin(supervised=True, prune_posteriors=prune)
        if self.posteriors == "second-pass":
            return Origin(prune_posteriors=prune)
        count = sum(float(post.weight @ self.setup.pdf_weights.given[post.label]) for post in given)
        return Origin(auto.ubm_weight(count) if self.chain.is_auto else 0.0, prune_posteriors=prune)

    def iterations(self, origin: Origin) -> int:
        """Lattice posteriors get one, as in Kaldi's programs, unless the caller says they are a first pass."""
        if self.setup.options.num_iters:
            return self.setup.options.num_iters
        if origin.prune_posteriors and self.posteriors == "either" and not origin.ubm_weight:
            return 1
        if self.chain.is_auto and self.posteriors != "second-pass":
            return tuning.ITERATIONS
        return 1 + self.chain.uses_space

    def adapt(self, utterances: Sequence[Utterance], check_last: bool = False) -> Adapted:
        """Each E step measures the iteration before it. `check_last` adds one for the last."""
        adapted = Adapted(self.unadapted, 0.0, 0.0)
        if not self.adapts:
            return adapted
        origin = self.origin_for(utterances)
        accumulator, log_likes = self._accumulator(utterances, origin), []
        for left in reversed(range(self.iterations(origin))):
            early = left and self.chain.is_auto and adapted.frames < tuning.STAGE_ONE_COUNT
            extra = replace(self._extra, final_model=None) if early or (left and self._adds_transform) else self._extra
            stats, log_like = accumulator.accumulate(adapted.voice, extra)
            log_likes.append(log_like)
            if early:
                adapted = Adapted(auto.stage_one(self.setup, stats, self.unadapted), stats.total, 0.0)
            else:
                adapted = self.estimate(replace(stats, origin=origin))
                origin = replace(origin, previous=adapted.voice)
        if check_last:
            log_likes.append(accumulator.accumulate(adapted.voice)[1])
        gains = tuple((after - before) / max(adapted.frames, 1) for before, after in itertools.pairwise(log_likes))
        return replace(adapted, gains=gains)

    def voices(self, voice: Voice, utterances: Sequence[Utterance]) -> Iterable[Voice]:
        """The voice for each of the utterances that gave `voice`."""
        if len(utterances) > 1 and self._cross_validates(utterances):
            return cross_validated(self.setup, voice, utterances)
        return [voice] * len(utterances)

    def _cross_validates(self, utterances: Sequence[Utterance]) -> bool:
        """With a transcript, auto has moved single Gaussians already."""
        if not self.adapts or self.posteriors == "none" or not any(each.posteriors for each in utterances):
            return False
        wanted = self.setup.options.cross_validate
        return self.chain.is_auto and not self.origin_for(utterances).supervised if wanted is None else wanted

    def adapt_speaker(self, speaker: str, utterances: Sequence[Utterance]) -> Adapted:
        """As `adapt`, with a warning if the result rests on the prior, or if the likelihood fell."""
        adapted = self.adapt(utterances, next(self._speakers) % _CHECK_EVERY == 0)
        if adapted.frames >= FEW_FRAMES:
            prior = self.setup.options.prior or self.chain.is_auto
            # auto's early iterations move the means, and a transform alone may well fit worse than those.
            gains = adapted.gains[:1] if self.chain.is_auto and self.chain.output is Output.TRANSFORM else adapted.gains
            warn_of_fall(f"speaker '{speaker}'", gains, TOLERANCE_UNDER_A_PRIOR if prior else TOLERANCE)
        usable = [utt for utt in utterances if utt.posteriors or self.posteriors == "none"]
        if self.adapts and usable and adapted.frames < FEW_FRAMES:  # with none, the reader has warned
            log.warning(
                "speaker '%s' has %.0f frames of speech; its model is mostly the prior",
                speaker,
                adapted.frames,
            )
        return adapted


class Totals:
    """The likelihood gain over all speakers, for a command's closing line."""

    def __init__(self) -> None:
        self.speakers, self.frames, self.gain = 0, 0.0, 0.0
        self.iterations = Gains()

    def add(self, adapted: Adapted) -> None:
        self.speakers += 1
        self.frames += adapted.frames
        self.gain += adapted.gain
        self.iterations.add(adapted.gains, adapted.frames)

    def __str__(self) -> str:
        gain = self.gain / max(self.frames, 1)
        return f"log-likelihood gain {gain:.4f} per frame over {self.frames:.0f} frames, {self.speakers} speakers"
