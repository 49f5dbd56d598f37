"""Incremental adaptation, which goes on while a speaker talks (Digalakis 1999)."""

from collections.abc import Sequence
from dataclasses import replace

from kaldi_ev.adapt.em_loop import Adaptation, AdaptationResult
from kaldi_ev.errors import KaldiEvError
from kaldi_ev.stats.moments import PosteriorMix, Stats
from kaldi_ev.stats.posteriors import Utterance


class OnlineState:
    """One speaker's statistics so far, `stats`, and the result that they give, `adapted`.

    To resume a saved state, pass its `stats`, the utterances that it has `heard` (each as "<key> <frames>"), and its
    file's `name` for messages. Statistics that lack what the method needs raise KaldiEvError. `repeats` counts the
    utterances that were passed over because the saved state has them. Estimates are by `adaptation.for_other_speech`,
    so without the learnt transform prior.
    """

    def __init__(
        self, adaptation: Adaptation, stats: Stats | None = None, heard: Sequence[str] = (), name: object = "the state"
    ) -> None:
        self._adaptation = adaptation.for_other_speech
        self.heard = dict.fromkeys(heard)  # each utterance in the statistics, by key and length
        self.repeats = 0
        self._earlier = frozenset(heard)
        self.stats = stats or Stats.empty(adaptation.unadapted.gmm.dim)
        if len(self.stats.gaussians) and not adaptation.chain.can_use(adaptation.inputs, self.stats):
            raise KaldiEvError(f"{name} was saved with another method or space, and lacks what this one needs")
        self.adapted = self._estimate()

    def _estimate(self) -> AdaptationResult:
        adaptation = self._adaptation
        return adaptation.estimate(self.stats) if self.stats.total else AdaptationResult(adaptation.unadapted)

    def add(self, utterance: Utterance, ubm: bool = False) -> None:
        """Add an utterance's statistics, and estimate the voice again.

        The Gaussian posteriors are those of the voice so far, and earlier frames are not visited again. With `ubm`, the
        utterance needs no posteriors. Otherwise one that has none adds nothing, unless the adaptation's source is the
        UBM. An utterance whose key and length the saved state has heard is passed over; one with no key never is.
        """
        if utterance.key:
            label = f"{utterance.key} {len(utterance.feats)}"
            if label in self._earlier:
                self.repeats += 1
                return
            if ubm or self._adaptation.can_adapt_on(utterance):
                self.heard[label] = None
        new = self._adaptation.accumulate([utterance], self.adapted.voice, ubm)
        # One guessed utterance is enough for MAP to learn errors from.
        supervised = all(part.posterior_mix.supervised for part in (self.stats, new) if len(part.gaussians))
        self.stats = replace(self.stats + new, posterior_mix=PosteriorMix(supervised=supervised))
        self.adapted = self._estimate()
