"""The one EM loop: share the frames under the current voice, then estimate a better voice."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

from kaldi_ev.evidence import Evidence
from kaldi_ev.methods import auto
from kaldi_ev.methods.chain import Chain
from kaldi_ev.methods.context import Context
from kaldi_ev.posteriors import Utterance
from kaldi_ev.spaces.kernel import KernelSpace
from kaldi_ev.stats import Stats
from kaldi_ev.voice import Voice

log = logging.getLogger(__name__)
FEW_FRAMES = 25.0
_COARSE_FRAMES = 1000.0  # below this, the later stages of `auto` hardly change how frames are shared


@dataclass(frozen=True)
class Adapted:
    """`gain` is the rise of the auxiliary function over `frames` weighted frames."""

    voice: Voice
    frames: float
    gain: float


class Adaptation:
    """Adapts with the method of `context.options`.

    `posteriors` says what to make of those given: "trusted" uses them as they are, "first-pass" lets
    `auto` blend in posteriors from the Gaussians alone, and "none" uses only those.
    """

    def __init__(self, context: Context, posteriors: str = "trusted") -> None:
        self.context = context
        self.posteriors = posteriors
        self.chain = Chain.parse(context.options.method)
        self.chain.check(context)
        self._is_auto = self.chain.names[:1] == ("auto",)
        space = context.eigenspace.plain.space if context.eigenspace and self.chain.uses_space else None
        self._kernel = space if isinstance(space, KernelSpace) else None
        self._target = context.target if self.chain.transforms(context) else None

    @property
    def adapts(self) -> bool:
        return bool(self.chain.names)

    def can_use(self, stats: Stats) -> bool:
        """Whether statistics that were collected earlier have all that this method needs."""
        if self._kernel and (stats.terms is None or stats.terms.shape[1] != len(self._kernel.start) + 2):
            return False
        return self._target is None or stats.outer is not None

    def estimate(self, stats: Stats, context: Context | None = None) -> Adapted:
        voice, gain = self.chain.estimate(context or self.context, stats)
        return Adapted(voice, stats.total, gain)

    def collect(self, utterances: Sequence[Utterance], voice: Voice) -> Stats:
        """One pass: statistics that can be added to others and given to `estimate`."""
        context = replace(self.context, blind=float(self.posteriors == "none"))
        return Evidence(context, utterances).collect(voice, self._target, self._kernel)[0]

    def _blind_share(self, utterances: Sequence[Utterance]) -> float:
        if self.posteriors == "none":
            return 1.0
        if self.posteriors == "trusted" or not self._is_auto:
            return 0.0
        given = [utterance.posteriors for utterance in utterances if utterance.posteriors]
        return auto.blind_share(
            sum(float(post.weight @ self.context.pdf_weights[post.label]) for post in given)
        )

    def adapt(self, utterances: Sequence[Utterance]) -> Adapted:
        voice = Voice(self.context.gmm)
        if not self.adapts:
            return Adapted(voice, 0.0, 0.0)
        context = replace(self.context, blind=self._blind_share(utterances))
        evidence = Evidence(context, utterances)
        iterations = context.options.num_iters or (3 if self._is_auto else 1 + self.chain.uses_space)
        frames = 0.0
        for _ in range(iterations - 1):
            coarse = self._is_auto and frames < _COARSE_FRAMES
            stats, _ = evidence.collect(voice, None if coarse else self._target, self._kernel)
            frames = stats.total
            voice = (
                auto.coarse(context, stats, Voice(context.gmm))
                if coarse
                else self.estimate(stats, context).voice
            )
        return self.estimate(evidence.collect(voice, self._target, self._kernel)[0], context)

    def adapt_speaker(self, speaker: str, utterances: Sequence[Utterance]) -> Adapted:
        """As `adapt`, with a warning if the result rests on the prior."""
        adapted = self.adapt(utterances)
        if self.adapts and adapted.frames < FEW_FRAMES:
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
