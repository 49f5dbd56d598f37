"""The one EM loop: accumulate statistics under the current voice, then estimate a better voice."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

from kaldi_ev import tuning
from kaldi_ev.methods import auto
from kaldi_ev.methods.chain import Chain
from kaldi_ev.methods.method import Output, Setup
from kaldi_ev.model.voice import Voice
from kaldi_ev.spaces.kernel import KernelSpace
from kaldi_ev.stats.accumulator import ExtraStats, StatsAccumulator
from kaldi_ev.stats.moments import Origin, Stats
from kaldi_ev.stats.posteriors import Utterance

log = logging.getLogger(__name__)
FEW_FRAMES = 25.0


@dataclass(frozen=True)
class Adapted:
    """`gain` is the rise of the auxiliary function over `frames` weighted frames."""

    voice: Voice
    frames: float
    gain: float


class Adaptation:
    """Adapts with the method of `setup.options`.

    `posteriors` says where those given come from: a "transcript"; a "first-pass", which `auto` trusts
    less; "either", to take soft ones for a first pass; or "none", to use the Gaussians alone.
    """

    def __init__(self, setup: Setup, posteriors: str = "transcript", output: Output = Output.BOTH) -> None:
        self.setup = setup
        self.posteriors = posteriors
        self.chain = Chain.parse(setup.options.method, output)
        self.chain.check(setup)
        self.unadapted = Voice(setup.models.ali_model)
        space = setup.space(self.unadapted) if self.chain.uses_space else None
        self._kernel = space if isinstance(space, KernelSpace) else None
        final_model = setup.models.final_model if self.chain.transforms else None
        self._extra = ExtraStats(final_model, self._kernel.terms if self._kernel else None)

    @property
    def adapts(self) -> bool:
        return bool(self.chain.steps)

    def can_use(self, stats: Stats) -> bool:
        """Whether statistics that were accumulated earlier have all that this method needs."""
        if self._kernel and (stats.terms is None or stats.terms.shape[1] != len(self._kernel.start) + 2):
            return False
        return self._extra.final_model is None or stats.outer is not None

    def estimate(self, stats: Stats) -> Adapted:
        voice, gain = self.chain.estimate(self.setup, stats)
        return Adapted(voice, stats.total, gain)

    def accumulate(self, utterances: Sequence[Utterance], voice: Voice, ubm: bool = False) -> Stats:
        """One pass: statistics that can be added to others and given to `estimate`."""
        origin = Origin(ubm_weight=float(ubm or self.posteriors == "none"))
        return replace(self._accumulator(utterances, origin).accumulate(voice, self._extra)[0], origin=Origin())

    def _accumulator(self, utterances: Sequence[Utterance], origin: Origin) -> StatsAccumulator:
        return StatsAccumulator(self.setup.models.ali_model, self.setup.pdf_weights, utterances, origin)

    def origin_for(self, utterances: Sequence[Utterance]) -> Origin:
        """Which posteriors this speaker's statistics are to come from."""
        if self.posteriors == "none":
            return Origin(ubm_weight=1.0)
        given = [utterance.posteriors for utterance in utterances if utterance.posteriors]
        soft = any(post.is_soft for post in given)
        prune = soft and self.chain.uses_space and self.setup.options.prior
        if self.posteriors == "transcript" or (self.posteriors == "either" and not soft):
            return Origin(supervised=True, prune_posteriors=prune)
        count = sum(float(post.weight @ self.setup.pdf_weights.given[post.label]) for post in given)
        return Origin(auto.ubm_weight(count) if self.chain.is_auto else 0.0, prune_posteriors=prune)

    def iterations(self, origin: Origin) -> int:
        """Lattice posteriors get one, as in Kaldi's programs, unless the caller says they are a first pass."""
        if self.setup.options.num_iters:
            return self.setup.options.num_iters
        if origin.prune_posteriors and self.posteriors == "either" and not origin.ubm_weight:
            return 1
        return tuning.ITERATIONS if self.chain.is_auto else 1 + self.chain.uses_space

    def adapt(self, utterances: Sequence[Utterance]) -> Adapted:
        adapted = Adapted(self.unadapted, 0.0, 0.0)
        if not self.adapts:
            return adapted
        origin = self.origin_for(utterances)
        accumulator = self._accumulator(utterances, origin)
        for left in reversed(range(self.iterations(origin))):
            if left and self.chain.is_auto and adapted.frames < tuning.STAGE_ONE_COUNT:
                stats, _ = accumulator.accumulate(adapted.voice, replace(self._extra, final_model=None))
                adapted = Adapted(auto.stage_one(self.setup, stats, self.unadapted), stats.total, 0.0)
            else:
                stats, _ = accumulator.accumulate(adapted.voice, self._extra)
                adapted = self.estimate(replace(stats, origin=origin))
                origin = replace(origin, previous=adapted.voice)
        return adapted

    def adapt_speaker(self, speaker: str, utterances: Sequence[Utterance]) -> Adapted:
        """As `adapt`, with a warning if the result rests on the prior."""
        adapted = self.adapt(utterances)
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

    def add(self, adapted: Adapted) -> None:
        self.speakers += 1
        self.frames += adapted.frames
        self.gain += adapted.gain

    def __str__(self) -> str:
        gain = self.gain / max(self.frames, 1)
        return f"log-likelihood gain {gain:.4f} per frame over {self.frames:.0f} frames, {self.speakers} speakers"
