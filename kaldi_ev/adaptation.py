"""The one EM loop: share the frames under the current voice, then estimate a better voice."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

from kaldi_ev.evidence import Evidence, Wanted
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

    `posteriors` says where those given come from: a "transcript"; a "first-pass", which `auto` trusts
    less; "either", to take soft ones for a first pass; or "none", to use the Gaussians alone.
    """

    def __init__(self, context: Context, posteriors: str = "transcript") -> None:
        self.context = context
        self.posteriors = posteriors
        self.chain = Chain.parse(context.options.method)
        self.chain.check(context)
        self._is_auto = self.chain.names[:1] == ("auto",)
        space = context.eigenspace.plain.space if context.eigenspace and self.chain.uses_space else None
        kernel = space if isinstance(space, KernelSpace) else None
        self._wanted = Wanted(context.target if self.chain.transforms(context) else None, kernel)

    @property
    def adapts(self) -> bool:
        return bool(self.chain.names)

    def can_use(self, stats: Stats) -> bool:
        """Whether statistics that were collected earlier have all that this method needs."""
        kernel = self._wanted.kernel
        if kernel and (stats.terms is None or stats.terms.shape[1] != len(kernel.start) + 2):
            return False
        return self._wanted.target is None or stats.outer is not None

    def estimate(self, stats: Stats, context: Context | None = None) -> Adapted:
        voice, gain = self.chain.estimate(context or self.context, stats)
        return Adapted(voice, stats.total, gain)

    def collect(self, utterances: Sequence[Utterance], voice: Voice, blind: bool = False) -> Stats:
        """One pass: statistics that can be added to others and given to `estimate`."""
        context = replace(self.context, blind=float(blind or self.posteriors == "none"))
        return Evidence(context, utterances).collect(voice, self._wanted)[0]

    def _context_for(self, utterances: Sequence[Utterance]) -> Context:
        context = self.context
        if self.posteriors == "none":
            return replace(context, blind=1.0)
        given = [utterance.posteriors for utterance in utterances if utterance.posteriors]
        soft = any(post.is_soft for post in given)
        context = replace(context, quick=soft and self.chain.uses_space and context.options.prior)
        if self.posteriors == "transcript" or (self.posteriors == "either" and not soft):
            return replace(context, supervised=True)
        if not self._is_auto:
            return context
        frames = sum(float(post.weight @ context.pdf_weights[post.label]) for post in given)
        return replace(context, blind=auto.blind_share(frames))

    def _iterations(self, context: Context) -> int:
        """Lattice posteriors get one, as in Kaldi's programs, unless the caller says they are a first pass."""
        if context.options.num_iters:
            return context.options.num_iters
        if context.quick and self.posteriors == "either" and not context.blind:
            return 1
        return 3 if self._is_auto else 1 + self.chain.uses_space

    def adapt(self, utterances: Sequence[Utterance]) -> Adapted:
        voice = Voice(self.context.gmm)
        if not self.adapts:
            return Adapted(voice, 0.0, 0.0)
        context = self._context_for(utterances)
        evidence, frames = Evidence(context, utterances), 0.0
        for _ in range(self._iterations(context) - 1):
            if self._is_auto and frames < _COARSE_FRAMES:
                stats, _ = evidence.collect(voice, replace(self._wanted, target=None))
                voice, frames = auto.coarse(context, stats, Voice(context.gmm)), stats.total
            else:
                voice = self.estimate(evidence.collect(voice, self._wanted)[0], context).voice
                context = replace(context, last=voice)
        return self.estimate(evidence.collect(voice, self._wanted)[0], context)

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
