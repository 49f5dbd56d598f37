"""Incremental adaptation, which goes on while a speaker talks (Digalakis 1999)."""

from collections.abc import Sequence
from dataclasses import replace

from kaldi_ev.adapt.em_loop import Adaptation, AdaptationResult
from kaldi_ev.errors import KaldiEvError
from kaldi_ev.stats.moments import PosteriorMix, Stats
from kaldi_ev.stats.posteriors import Utterance


class OnlineState:
    """One speaker's statistics so far, `stats`, and the result that they give, `adapted`.

    To resume a saved state, pass its `stats` and the utterances that it has `heard`. Those are then not added again,
    but counted in `repeats`.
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
        """Add an utterance's statistics, gathered under the voice so far, and estimate the voice again."""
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
